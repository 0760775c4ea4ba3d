"""A rational Krylov basis that is kept through the run, with what its error estimate needs. All collective.

Behind Q lie a few more orthonormal columns, the frontier F, such that (p E - A)^-1 M Q = [Q F] T_M for a fixed pole p,
for M = E and for each other operator M of the equation. So the residual, smoothed by that resolvent, is known without
tall work; and F holds the next Krylov vectors for that pole.
"""

from collections.abc import Hashable, Sequence
from itertools import cycle

import numpy as np

from perk_dist.arrays import EPS, Array, complement, dominant, norm, pad
from perk_dist.krylov.basis import Basis
from perk_dist.krylov.enrichment import Enrichment, Promotion, promotion
from perk_dist.krylov.estimate import Frequency, Side
from perk_dist.linalg.inputs import identity_rows
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import beside, column_scales, combine, inner

# Up to this many rows the basis would soon be complete anyway. Unit vectors then keep every entry's own accuracy.
WHOLE_SPACE = 24
# The rounding errors of a solve.
NOISE = 1e-14


class KeptBasis(Basis):
    def __init__(self, pencil: Pencil, pole: float, poles: Sequence[complex] = ()) -> None:
        """`pole` is p, and the unit of the grid of poles. `poles` are the user's, which replace that grid."""
        super().__init__(pencil)
        self.unit = self._p = pole
        self.poles = cycle(poles) if poles else None
        self._T: dict[Matrix | None, Array] = {None: np.zeros((0, 0))}  # None stands for p E
        self._negligible = 1.0
        self._grams: list[Array] = []  # on the leading columns of F; see Frequency
        if pencil.layout.size <= WHOLE_SPACE:
            self.block.fill(identity_rows(pencil.layout).toarray())
            self._resize(self.block.size)

    def embed(self, X: Array, atol: float) -> Array:
        C = self.block.absorb(X, atol)
        outside = C[self.size :]
        if plan := self.team.decide(promotion, outside, max(atol, 8 * EPS * norm(C))):
            C = np.vstack([C[: self.size], plan.reflect(outside)])
            self._promote(plan)
        return C[: self.size]

    def projected(self, operator: Matrix) -> Array:
        """From now on the estimate covers this operator too."""
        self._T.setdefault(operator, np.zeros((0, 0)))
        return super().projected(operator)

    def retune(self, pole: float) -> None:
        """Discards the frontier, and goes on with another p."""
        self.unit, self.block.size, self._grams = pole, self.size, []
        self._T = dict.fromkeys(self._T, np.zeros((0, 0)))
        self._derived.pop("side", None)

    def side(self, negligible: float) -> Side:
        """What the estimate needs. It will not see a residual below `negligible` times the solution."""
        if 30 * negligible < self._negligible:
            self._negligible = negligible
            self.retune(self.unit)
        return self.derived("side", self._side)

    def _side(self) -> Side:
        k, galerkin = self.size, self.galerkin()
        if not self.whole and any(T.shape[1] < k for T in self._T.values()):
            self._extend_frontier()
        outside = {operator: pad(T, self.block.size, k)[k:] for operator, T in self._T.items()}
        T_E = outside.pop(None) / self._p
        projected: dict[Hashable, Array] = {M: self.projected(M) for M in outside if M}
        smoothed: dict[Hashable, Array] = {M: T - T_E @ projected[M] for M, T in outside.items()}
        smoothed[None] = self._p * T_E - T_E @ galerkin.matrix
        return Side(galerkin, self._p, smoothed, projected, [self.pencil.means.get(M, 0.0) for M in outside if M])

    def _extend_frontier(self) -> None:
        """Brings T up to date with Q, in one block for all operators."""
        resolvent, images, scales = self.pencil.resolvent(self.unit, self.unit), [], []
        self._p = p = resolvent.pole.real
        for operator, T in self._T.items():
            X = self.Q[:, T.shape[1] :]
            images.append(image := resolvent.solve(operator @ X) if operator else resolvent(X))
            if operator:
                lengths = np.sqrt(abs(self.team.sum(np.einsum("ij,ij->j", image, self.block.weighted(image)))))
                scales.append(np.where(lengths > 0, lengths, 1.0))
            else:
                scales.append(np.full(X.shape[1], 1 / max(p, abs(p - self.galerkin().abscissa))))
        block, scale = images[0] if len(images) == 1 else beside(*images), np.concatenate(scales)
        del images, image
        block /= scale
        new = self.block.absorb(block, max(NOISE, self._negligible)) * scale
        for (operator, T), C in zip(self._T.items(), np.split(new, np.cumsum([*map(len, scales)]), axis=1)):
            self._T[operator] = np.hstack([pad(T, len(C)), C if operator else p * C])

    def measure_frequency(self, side: Side) -> None:
        """Lets the estimate tell how fast A is on the frontier."""
        if side.frequency is None:
            self._measure()
            count, symmetric = len(side.smoothed[None]), self.pencil.symmetric
            stiffness, *mass = (G[:count, :count] for G in self._grams)
            side.frequency = Frequency(stiffness, mass[0] if mass else np.eye(count), 1.0 if symmetric else 0.5)

    def _measure(self) -> None:
        """Brings the Gram matrices up to date with the frontier."""
        with self.team.phase("galerkin"):
            F, pencil = self.block.columns[:, self.size :], self.pencil
            known = len(self._grams[0]) if self._grams and not (pencil.A.shell or (pencil.E and pencil.E.shell)) else 0
            if pencil.symmetric:
                new = [-inner(self.team, F, pencil.A @ F[:, known:])]
            else:
                new = [_normal_gram(M, F, known) for M in (pencil.A, pencil.E) if M]
            for index, columns in enumerate(new):
                new[index] = G = pad(
                    self._grams[index][:known, :known] if known else columns[:0, :0], *[len(columns)] * 2
                ).copy()
                G[:, known:], G[known:] = columns, columns.T
            self._grams = new

    def enrich(self, plan: Enrichment) -> None:
        k = self.size
        if plan.promotion:
            self._promote(plan.promotion)
        if not plan.solves:
            return
        with self.team.phase("orthogonalise"):
            # One pass over Q for all poles, and for the real and imaginary parts.
            z = np.hstack([part for solve in plan.solves for z in solve.coordinates for part in _parts(z)])
            lifted, first = combine(self.Q[:, :k], z), 0
        new = []
        for pole, coordinates, changes in plan.solves:
            B = []
            for operator, z in zip(self._T, coordinates):
                width = z.shape[1] * len(_parts(z))
                X, first = lifted[:, first : first + width], first + width
                B.append(operator @ X if operator else self.pencil.mass(X))
            total = sum(B[1:], B[0])
            total = total[:, : width // 2] + 1j * total[:, width // 2 :] if pole.imag else total
            pencil = self.pencil.varied(tuple((c, M) for c, M in zip(changes, list(self._T)[1:]) if c and M))
            new += _parts(pencil.resolvent(pole, self.unit).solve(total))
        del lifted, X, B, total
        with self.team.phase("orthogonalise"):
            X = beside(*new)
            del new
            X /= column_scales(self.team, X)
        self.embed(X, 0.0)

    def _promote(self, plan: Promotion) -> None:
        k = self.size
        for operator, T in self._T.items():
            T = self._T[operator] = pad(T, self.block.size).copy()
            T[k:] = plan.reflect(T[k:])
        width, count = plan.V.shape[1], len(plan.V)
        if self._grams and len(self._grams[0]) < count:
            self._measure()
        self._grams = [plan.reflect(plan.reflect(G).T)[width:, width:] for G in self._grams]
        self.block.reflect(plan.V, plan.W, first=k)
        self._resize(k + width)

    def _rotate(self, C: Array) -> None:
        """What leaves Q joins the frontier, so that no solve is repeated."""
        rotation, images = self.team.decide(_restart, [pad(T, self.block.size) for T in self._T.values()], C)
        self._T, self._grams = dict(zip(self._T, images)), []
        self.block.rotate(rotation)


def _normal_gram(M: Matrix, F: Array, known: int) -> Array:
    """The columns of (M F)^T M F from `known` on."""
    image = M @ F[:, known:]
    return inner(M.team, F, M.transposed_times(image)) if known else inner(M.team, image, image)


def _parts(X: Array) -> list[Array]:
    return [X.real, X.imag] if np.iscomplexobj(X) else [X]


def _restart(images: list[Array], C: Array) -> tuple[Array, list[Array]]:
    """The combinations of [Q F] that form Q C and its frontier, and the new T."""
    kept = pad(C, len(images[0]))
    if any(T.shape[1] < len(C) for T in images):
        return kept, [np.zeros((0, 0)) for _ in images]
    rest, images = complement(kept), [T @ C for T in images]
    reached = np.hstack([rest.T @ T / (norm(T) or 1.0) for T in images])
    rotation = np.hstack([kept, rest @ dominant(reached, NOISE)])
    return rotation, [rotation.T @ T for T in images]
