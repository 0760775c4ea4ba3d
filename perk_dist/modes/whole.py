"""A mode that is not reduced. All collective."""

from functools import cached_property

import numpy as np

from perk_dist.arrays import Array, adjoint
from perk_dist.cores.products import Operator, compact
from perk_dist.errors import BlowUpError
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers.groups import whole_rows
from perk_dist.modes.enrichment import Progress
from perk_dist.modes.estimate import Estimate
from perk_dist.modes.mode import Mode
from perk_dist.modes.transport import Transport


class WholeMode(Mode):
    """A mode whose basis spans all states. It leaves no residual, so it has no sketch and no solve, and never grows.

    This class is for a pencil with an inner product of its own, in which the unit vectors are made orthonormal.
    """

    grows = False

    def __init__(self, pencil: Pencil, unit: float) -> None:
        super().__init__(pencil, unit)
        self.hold_states(np.arange(pencil.layout.size))

    def restrict(self, C: Array) -> None:
        """Nothing is left out of a whole mode, so C is the identity."""

    def enrich(self, estimate: Estimate, atol: float, transport: Transport, progress: Progress) -> None:
        pass

    def respond_to(self, loads: Array) -> None:
        pass

    def add_growing_vectors(self, rate: float) -> None:
        pass

    def tune(self, slowest: float) -> None:
        pass


class UnitMode(WholeMode):
    """A mode whose basis is the identity. Coordinates are the states, and every process has the sparse operators.

    That keeps their exact zeros, and every entry's own accuracy.
    """

    unit_vectors = True

    def hold_states(self, indices: Array) -> None:
        self._resize(len(indices))

    @cached_property
    def Q(self) -> Array:
        """Only what is dense in any case asks for it."""
        layout = self.pencil.layout
        return np.eye(layout.count, layout.size, layout.start, self.pencil.dtype, order="F")

    def lend(self) -> Array:
        return self.Q

    def coordinates(self, X: Array) -> Array:
        return self.team.whole(X).astype(np.result_type(X, self.pencil.dtype), copy=False)

    def lift(self, C: Array) -> Array:
        return np.array(C[self.pencil.layout.rows], np.result_type(C, self.pencil.dtype), order="F")

    def embed(self, X: Array, atol: float) -> Array:
        if not np.isfinite(C := self.coordinates(X)).all():
            raise BlowUpError("a block of vectors overflowed")
        return C

    def metric(self) -> Operator | None:
        return self.derived("metric", lambda: self.pencil.units.whole(self.team)[0])

    def _project(self, A: Matrix, symmetric: bool) -> Operator:
        def whole() -> Operator:
            if A.shell or self.pencil.composed:
                H = self.coordinates(A @ self.Q)
            else:
                H = whole_rows(self.team, A.csr()).astype(self.pencil.dtype)
            return compact((H + adjoint(H)) / 2 if symmetric else H)

        return self.derived(A, whole)


def whole_mode(pencil: Pencil, unit: float) -> WholeMode:
    return WholeMode(pencil, unit) if pencil.energy else UnitMode(pencil, unit)
