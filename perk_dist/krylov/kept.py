"""A rational Krylov basis that is kept through the run, with what its error estimate needs. All collective.

Each operator M of the equation leaves the residual M Q - E Q (Q^H M Q). The basis keeps a random sketch of it, and of
its image under the resolvent (p E - A)^-1 at one fixed pole p. So a new column costs one more solve for each operator,
and the error of a trajectory is estimated from small matrices alone.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import cycle

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, norm, rank_for
from perk_dist.krylov.basis import Basis
from perk_dist.krylov.enrichment import Solve
from perk_dist.krylov.estimate import Side
from perk_dist.krylov.poles import GRID_RATIO, grid_poles
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.sketch import Sketch
from perk_dist.linalg.tall import beside, chunks, column_scales, combine, empty
from perk_dist.linalg.tsqr import tsqr

# Up to this many rows the basis would soon be complete anyway. Unit vectors then keep every entry's own accuracy.
WHOLE_SPACE = 24
# Q takes up as many of the sketch's rows as it has columns. With this many left, norms are right to 20 %.
SKETCH_ROWS, FREE_ROWS = 384, 96
# Columns are solved for in groups of this many bytes, which bounds the memory that it takes.
GROUP_BYTES = 1 << 25
# A response to a residual shows its effect to a digit or so, for a third of the columns of a round of enrichment.
RESPONSE_POLES, RESPONSE_DIRECTIONS = 3, 2


class KeptBasis(Basis):
    def __init__(self, pencil: Pencil, pole: float, poles: Sequence[complex] = (), states: Array | None = None) -> None:
        """`pole` is p, and the unit of the grid of poles. `poles` are the user's, which replace that grid.

        It starts with the unit vectors of the `states`.
        """
        super().__init__(pencil)
        self.unit = self._p = pole
        self.poles = cycle(self.listed(poles)) if poles else None
        self.operators: list[Matrix] = []
        self._sketch = Sketch(pencil.layout, SKETCH_ROWS)
        # By operator, E first: M Q, and its image. And for A: A Q, and Q.
        self._sketches = np.zeros((0, 2, 0, 0))
        if pencil.layout.size <= WHOLE_SPACE and not pencil.restricts:
            states = np.arange(pencil.layout.size)
        if states is not None and len(states):
            self.block.fill(pencil.layout.indices[:, None] == states)
            self._resize(self.block.size)

    def projected(self, operator: Matrix) -> Array:
        """From now on the estimate covers this operator too."""
        if operator not in self.operators:
            self.operators.append(operator)
            self.retune(self.unit)
        return super().projected(operator)

    def retune(self, pole: float) -> None:
        """Goes on with another p."""
        self.unit, self._sketches = pole, np.zeros((0, 2, 0, 0))
        self._derived.pop("side", None)

    def side(self) -> Side:
        """What the estimate needs."""
        return self.derived("side", self._side)

    def _side(self) -> Side:
        k, galerkin, means = self.size, self.galerkin(), [self.pencil.means.get(M, 0.0) for M in self.operators]
        projected: dict[Hashable, Array] = {M: self.projected(M) for M in self.operators}
        if self.whole or not k:
            return Side(galerkin, self._p, projected, means, *np.zeros((2, 0, k * (1 + len(projected)))))
        self._update_sketches()
        with self.team.phase("reduced"):
            rows = self._sketch.rows
            lost = 1.0 if self._sketch.exact else (rows / (rows - k)) ** 0.5
            residuals = self.team.decide(
                _residuals, self._sketches, galerkin.matrix, [*projected.values()], self._p, lost
            )
        return Side(galerkin, self._p, projected, means, *residuals)

    def _update_sketches(self) -> None:
        pencil, (weights, dual) = self.pencil, self.pencil.row_weights
        while not self._sketch.exact and self.size + FREE_ROWS > self._sketch.rows:
            self._sketch = Sketch(pencil.layout, 3 * self._sketch.rows)
            self.retune(self.unit)
        if not (self.poles or self._sketches.size):  # a stiff problem soon needs the next poles of the grid
            pencil.resolvents.expected = [p for j in (1, 2, 3) if (p := self.unit * GRID_RATIO**j) < pencil.stiffness]
        sketch = self._sketch
        group = max(4, GROUP_BYTES * self.team.size // (8 * pencil.layout.size))
        for columns in chunks(self.size, group, first=self._sketches.shape[3]):
            X, new = self.Q[:, columns], []
            with self.team.phase("galerkin"):
                plain = sketch(X, weights)
                for M in (pencil.E, *self.operators):
                    image = M @ X if M else X
                    smoothed, pole = pencil.solve(self.unit, image, self.unit)
                    new.append([sketch(image, dual) if M else plain, sketch(smoothed, weights)])
                    self._p = pole.real
                new.append([sketch(pencil.A @ X, dual), plain])
            self._sketches = np.concatenate([self._sketches, new], axis=3) if columns.start else np.array(new)

    def enrich(self, solves: Sequence[Solve]) -> None:
        with self.team.phase("orthogonalise"):
            # One pass over Q for all poles, and for the real and imaginary parts.
            lifted = combine(
                self.Q, np.hstack([part for solve in solves for z in solve.coordinates for part in self.parts(z)])
            )
        count = 1 + len(self.operators)
        new, first = empty(len(lifted), lifted.shape[1] // count, lifted.dtype) if self.operators else lifted, 0
        tasks: dict[tuple[complex, ...], list[tuple[complex, Array, Array]]] = defaultdict(list)
        for pole, coordinates, changes in solves:
            paired = self.real and bool(pole.imag)
            width = coordinates[0].shape[1] * (1 + paired)
            blocks = [lifted[:, count * first + j * width :][:, :width] for j in range(count)]
            B = sum((M @ X for M, X in zip(self.operators, blocks[1:])), self.pencil.mass(blocks[0]))
            B = B[:, : width // 2] + 1j * B[:, width // 2 :] if paired else B
            tasks[tuple(changes) if any(changes) else ()].append((pole, B, new[:, first : first + width]))
            first += width
        for changes, alike in tasks.items():
            pencil = self.pencil.varied(tuple((change, M) for change, M in zip(changes, self.operators) if change))
            poles, loads, places = zip(*alike)
            for j, X in pencil.solve_each(poles, loads, self.unit):
                np.concatenate(self.parts(X), axis=1, out=places[j])
        del tasks, alike, loads
        with self.team.phase("orthogonalise"):
            new /= column_scales(self.team, new)
        self.embed(new, 0.0)

    def respond_to(self, loads: Array) -> None:
        """Extends Q by solves for the main directions of these right-hand sides, at poles from slow to fast."""
        pencil, fastest = self.pencil, self.team.share(float(abs(self.galerkin().values).max(initial=0)))
        spread = grid_poles(self.unit, np.geomspace(self.unit, max(fastest, self.unit), RESPONSE_POLES))
        poles = [next(self.poles)] if self.poles else np.unique(spread).tolist()
        U, R = tsqr(self.team, loads)
        B = pencil.mass(pencil.load(U[:, : min(len(R), RESPONSE_DIRECTIONS)]))
        if B.shape[1]:
            solved = dict(pencil.solve_each(poles, [B] * len(poles), self.unit))
            self.embed_columns(beside(*(part for j in sorted(solved) for part in self.parts(solved[j]))))

    def restrict(self, C: Array) -> None:
        self._sketches = self._sketches @ C if self._sketches.shape[3] == self.size else np.zeros((0, 2, 0, 0))
        super().restrict(C)


def _residuals(sketches: Array, H: Array, projected: list[Array], p: float, lost: float) -> tuple[Array, Array]:
    """The sketches of the residuals of A and of each other operator, side by side: smoothed and outside Q, and raw."""
    (mass, of_mass), *others, (stiffness, Q) = sketches
    U = np.linalg.qr(Q)[0]

    def outside(X: Array) -> Array:
        X = X - U @ (adjoint(U) @ X)
        return lost * (X - U @ (adjoint(U) @ X))

    # (p E - A)^-1 A Q is p (p E - A)^-1 E Q - Q, which saves its solve.
    of_mass = outside(of_mass)
    smoothed = [p * of_mass - of_mass @ H, *(outside(image) - of_mass @ L for (_, image), L in zip(others, projected))]
    raw = [stiffness - mass @ H, *(product - mass @ L for (product, _), L in zip(others, projected))]
    if others:
        return np.hstack(smoothed), np.hstack(raw)
    return _fewer_rows(smoothed[0]), np.asarray(np.linalg.qr(raw[0], mode="r"))


def _fewer_rows(N: Array) -> Array:
    """With the same norms. In a Krylov space the residual has only as many directions as the space was started from."""
    R, order = scipy.linalg.qr(N, mode="r", pivoting=True, check_finite=False)
    return R[: rank_for(np.linalg.norm(R, axis=1), 50 * EPS * (1 + norm(R)))][:, np.argsort(order)]
