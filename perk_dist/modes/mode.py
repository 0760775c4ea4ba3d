"""What a space asks of one direction of X."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from perk_dist.arrays import Array
from perk_dist.cores.products import Operator, dense
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.basis import Basis
from perk_dist.modes.enrichment import Progress
from perk_dist.modes.estimate import Estimate
from perk_dist.modes.facing import ModeSketch
from perk_dist.modes.transport import Transport


class Mode(Basis, ABC):
    """One direction of X, of size m, with its pencil (A, E) and a basis Q of shape (m, k) that is kept through the run.

    As a `Basis` it takes tall blocks to coordinates (`embed`, `coordinates`) and back (`lift`), and gives the
    projections H = Q^H A Q and Q^H M Q of shape (k, k) (`galerkin`, `projected`). Those leave the residuals
    M Q - E Q (Q^H M Q). A mode also says how large these are (`sketch`), and grows to make them smaller (the other
    methods). Growth appends columns, so coordinates stay valid once they are padded with zeros. All is collective.
    """

    def __init__(self, pencil: Pencil, unit: float) -> None:
        super().__init__(pencil)
        self.unit = unit
        self.operators: list[Matrix] = []  # besides A, that have been projected

    def projected(self, operator: Matrix) -> Operator:
        """From now on the sketch covers this operator too."""
        if operator not in self.operators:
            self.operators.append(operator)
            self._forget_sketch()
        return super().projected(operator)

    def sketch(self) -> ModeSketch:
        """Returns the residuals in small matrices, from which `estimate` finds the error of any trajectory."""

        def make() -> ModeSketch:
            projected: dict[Hashable, Array] = {M: dense(self.projected(M)) for M in self.operators}
            means = [self.pencil.means.get(M, 0.0) for M in self.operators]
            return self._sketched(projected, means)

        return self.derived("sketch", make)

    def _forget_sketch(self) -> None:
        self._derived.pop("sketch", None)

    def _sketched(self, projected: dict[Hashable, Array], means: list[complex]) -> ModeSketch:
        """Returns a sketch without any residual."""
        none = np.zeros((0, self.size * (1 + len(projected))))
        return ModeSketch(self.galerkin(), self.unit, projected, means, none, none)

    def filter_for(self, X: Array) -> None:
        """Lets `smooth` keep the band of the tall block X and of its error, for each operator that carries it."""

    def smooth(self, X: Array) -> Array:
        """Returns the tall block X without the frequencies that lie far beyond those of the solution."""
        return X

    @abstractmethod
    def enrich(self, estimate: Estimate, atol: float, transport: Transport, progress: Progress) -> None:
        """Makes one round of growth, which aims to bring this estimate of its error down to atol."""

    @abstractmethod
    def respond_to(self, loads: Array) -> None:
        """Takes up the main directions of (p E - A)^-1 loads for poles p from slow to fast. In the user's units."""

    @abstractmethod
    def add_growing_vectors(self, rate: float) -> None:
        """Takes up the eigenvectors whose values have a real part above `rate`."""

    @abstractmethod
    def tune(self, slowest: float) -> None:
        """Keeps `unit` fit for a solution whose slowest rate is this."""
