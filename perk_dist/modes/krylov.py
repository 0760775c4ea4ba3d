"""A rational Krylov basis that is kept through the run, and grows by solves at new poles. All collective."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import cycle, islice

import numpy as np

from perk_dist.arrays import Array, narrowed
from perk_dist.linalg.blocks.tall import beside, combine, empty, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.eigenvectors import growing_vectors, polished
from perk_dist.modes.enrichment import POLES_PER_ROUND, Progress, Solve, enrichment, on_residual
from perk_dist.modes.estimate import Estimate
from perk_dist.modes.facing import ModeSketch
from perk_dist.modes.mode import Mode
from perk_dist.modes.poles import GRID_RATIO, grid_poles
from perk_dist.modes.sketches import Sketches
from perk_dist.modes.transport import LowPass, Transport, path

# A response to a residual takes so many poles, from slow to fast.
RESPONSE_POLES = 3
# With so many directions at each it shows its effect to a digit or so, for a third of the columns of a round.
RESPONSE_DIRECTIONS = 2
# An iterative solve errs by a part of the error that it removes, and what it leaves is hard to remove later. So that is
# held this far below the aim, which may yet be lowered.
SOLVE_MARGIN = 1e-4
# Each solve that is looser than this would add a direction to the residual, which the estimate has to solve for.
LOOSEST_SOLVE = 1e-8
# Most runs come to need so many poles above that of the estimate.
POLES_AHEAD = 2
# The error of a solution swings up to so many times as fast in space as that does.
ERROR_BAND = 2.0
# A pole stays this many times above the rates that rounding cannot tell from zero, so that its solves are sound.
CLEAR_OF_ROUNDING = 30.0


class KrylovMode(Mode):
    def __init__(self, pencil: Pencil, unit: float, poles: Sequence[complex] = ()) -> None:
        """`unit` is p, and the unit of the grid of poles. `poles` are the user's, which replace that grid."""
        super().__init__(pencil, unit)
        self.poles = cycle(self.listed(poles)) if poles else None
        self._poles_per_round = min(len(poles), POLES_PER_ROUND)
        self._low_pass = LowPass(pencil)
        self._sketches: Sketches | None = None
        self._ahead: list[Array] = []

    def _forget_sketch(self) -> None:
        super()._forget_sketch()
        self._sketches = None

    def tune(self, slowest: float) -> None:
        wanted = max(slowest, CLEAR_OF_ROUNDING * self.pencil.resolution)
        # The estimate is loose for eigenvectors far slower than p. A quarter leaves room for them to slow down further.
        if self.team.share(0 < 4 * wanted < self.unit):
            self.unit = self.team.share(wanted / 4)
            self._forget_sketch()

    def add_growing_vectors(self, rate: float) -> None:
        if not self.whole and (vectors := growing_vectors(self.pencil, rate, self.unit)).shape[1]:
            self.embed(vectors, 1e-3)  # enrichment refines an eigenvector once it has a Ritz value
            if rate < 0:  # but not a neutral one that the data does not excite
                self.embed(polished(self.pencil, 0.0, vectors), 0.0)

    def _sketched(self, projected: dict[Hashable, Array], means: list[complex]) -> ModeSketch:
        galerkin = self.galerkin()
        if self.whole or not self.size:
            return super()._sketched(projected, means)
        if not self._sketches:
            self._solve_ahead()
            self._sketches = Sketches(self.pencil, self.operators, self._low_pass, self.unit)
        residuals = self._sketches.residuals(self.Q, galerkin.matrix, [*projected.values()])
        return ModeSketch(galerkin, self._sketches.pole, projected, means, *residuals)

    def _solve_ahead(self) -> None:
        """While one group factorises for the estimate, idle ones solve at the next poles, for the first growth."""
        count = 0 if self.poles else min(self.pencil.resolvents.idle_groups(self.unit), POLES_AHEAD)
        if count:
            poles = [self.unit * GRID_RATIO**j for j in range(count + 1)]
            B = self.pencil.mass(self.Q[:, :1])
            solved = dict(self.pencil.solve_each(poles, [B] * len(poles), self.unit))
            self._ahead = [solved[j] for j in sorted(solved)]

    def enrich(self, estimate: Estimate, atol: float, transport: Transport, progress: Progress) -> None:
        sketch = self.sketch()
        size = self.size
        how = "paths of its columns"
        transport = Transport() if self.pencil.viscous else transport
        for j, number in transport.wave_numbers:
            self._admit(self.operators[j], number)
        for x, speeds, frequency in transport.characteristics if not self.poles else ():
            pencil = self.pencil.varied(tuple((c, M) for c, M in zip(speeds.tolist(), self.operators) if c))
            # What the basis misses of a column leaves a residual that is larger by the frequency.
            self.embed(path(pencil, self.lift(x), frequency, 1 / self.unit), atol * self.unit / frequency)
        if self.size == size:
            given = [*islice(self.poles or (), self._poles_per_round)]
            with self.team.phase("reduced"):
                plan = self.team.decide(enrichment, sketch, estimate, atol, self.unit, given, progress)
            with self.pencil.roughly(
                min(SOLVE_MARGIN * atol / estimate.error, LOOSEST_SOLVE) * self.pencil.is_iterative
            ):
                self.embed_columns(self.smooth(self._solved(plan)))
            how = "poles " + ", ".join(f"{narrowed(solve.pole):.3g}" for solve in plan)
        if self._ahead:
            self.embed_columns(beside(*self._ahead))
            self._ahead = []
        self.team.log(
            f"growth: the {self.pencil.prefix[:-1]} basis from {size} to {self.size} columns, as its error"
            f" is estimated at {estimate.error:.1e} for an aim of {atol:.1e}; {how}"
        )

    def _admit(self, L: Matrix, wave_number: float) -> None:
        if self._low_pass.admit(L, wave_number, self.unit):
            self._forget_sketch()

    def filter_for(self, X: Array) -> None:
        for L in filter(self._low_pass.filters, self.operators):
            image = L @ X
            sizes = self.team.share([tall_norm(self.team, block) for block in (X, image, L @ image)])
            if sizes[1]:  # a ripple on a constant has a tiny |L X| / |X|; for a Gaussian the two ratios agree
                self._admit(L, ERROR_BAND * max(sizes[1] / sizes[0], sizes[2] / sizes[1] / 3**0.5))

    def smooth(self, X: Array) -> Array:
        """Only what X has outside the basis is filtered. 2 F - F F changes a low frequency by its fourth power."""
        if not self._low_pass:
            return X
        once = self._low_pass(X - self.lift(self.coordinates(X)))
        return 2 * once - self._low_pass(once)

    def _solved(self, solves: Sequence[Solve]) -> Array:
        """Returns the solutions side by side, as a tall block."""
        matrices = [*self.operators]
        if self.pencil.is_iterative:
            matrices = [*matrices, self.pencil.A]
            solves = self.team.decide(on_residual, self.sketch(), solves)
        with self.team.phase("orthogonalise"):
            # One pass over Q for all poles, and for the real and imaginary parts.
            lifted = combine(
                self.Q, np.hstack([part for solve in solves for z in solve.coordinates for part in self.parts(z)])
            )
        count = 1 + len(matrices)
        new = empty(len(lifted), lifted.shape[1] // count, lifted.dtype) if matrices else lifted
        first = 0
        tasks: dict[tuple[complex, ...], list[tuple[complex, Array, Array]]] = defaultdict(list)
        for pole, coordinates, changes in solves:
            paired = self.real and bool(pole.imag)
            width = coordinates[0].shape[1] * (1 + paired)
            blocks = [lifted[:, count * first + j * width :][:, :width] for j in range(count)]
            B = sum((M @ X for M, X in zip(matrices, blocks[1:])), self.pencil.mass(blocks[0]))
            B = B[:, : width // 2] + 1j * B[:, width // 2 :] if paired else B
            tasks[tuple(changes) if any(changes) else ()].append((pole, B, new[:, first : first + width]))
            first += width
        for changes, alike in tasks.items():
            pencil = self.pencil.varied(tuple((change, M) for change, M in zip(changes, self.operators) if change))
            poles, loads, places = zip(*alike)
            for j, X in pencil.solve_each(poles, loads, self.unit):
                np.concatenate(self.parts(X), axis=1, out=places[j])
        return new

    def respond_to(self, loads: Array) -> None:
        if self.whole:
            return
        pencil = self.pencil
        fastest = self.team.share(float(abs(self.galerkin().values).max(initial=0)))
        spread = grid_poles(self.unit, np.geomspace(self.unit, max(fastest, self.unit), RESPONSE_POLES))
        poles = [next(self.poles)] if self.poles else np.unique(spread).tolist()
        U, R = tsqr(self.team, loads)
        B = pencil.mass(pencil.load(U[:, : min(len(R), RESPONSE_DIRECTIONS)]))
        if B.shape[1]:
            solved = dict(pencil.solve_each(poles, [B] * len(poles), self.unit))
            self.embed_columns(beside(*(part for j in sorted(solved) for part in self.parts(solved[j]))))

    def restrict(self, C: Array) -> None:
        if self._sketches:
            self._sketches.restrict(C)
        super().restrict(C)
