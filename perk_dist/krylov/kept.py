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
        if pencil.layout.size <= WHOLE_SPACE:
            self.block.fill(identity_rows(pencil.layout).toarray())
            self._resize(self.block.size)

    def embed(self, X: Array, atol: float) -> Array:
        C = self.block.absorb(X, atol)
        outside = C[self.size :]
        if plan := self.team.decide(promotion, outside, max(atol, 8 * EPS * norm(C))):
            C = np.vstack([C[: self.size], plan.rotation.T @ outside])
            self._promote(plan)
        return C[: self.size]

    def projected(self, operator: Matrix) -> Array:
        """From now on the estimate covers this operator too."""
        self._T.setdefault(operator, np.zeros((0, 0)))
        return super().projected(operator)

    def retune(self, pole: float) -> None:
        """Discards the frontier, and goes on with another p."""
        self.unit, self.block.size = pole, self.size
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
        for operator, T in self._T.items():
            if T.shape[1] < k and not self.whole:
                new = self._image(operator, self.Q[:, T.shape[1] :])
                self._T[operator] = np.hstack([pad(T, len(new)), new])
        outside = {operator: pad(T, self.block.size, k)[k:] for operator, T in self._T.items()}
        T_E = outside.pop(None) / self._p
        projected: dict[Hashable, Array] = {M: self.projected(M) for M in outside if M}
        smoothed: dict[Hashable, Array] = {M: T - T_E @ projected[M] for M, T in outside.items()}
        smoothed[None] = self._p * T_E - T_E @ galerkin.matrix
        return Side(galerkin, self._p, smoothed, projected)

    def _image(self, operator: Matrix | None, X: Array) -> Array:
        """Extends the frontier, and returns the new columns of T."""
        resolvent, atol = self.pencil.resolvent(self.unit, self.unit), max(NOISE, self._negligible)
        self._p = p = resolvent.pole.real
        if operator is None:
            return p * self.block.absorb(resolvent(X), atol / max(p, abs(p - self.galerkin().abscissa)))
        image = resolvent.solve(operator @ X)
        scales = np.sqrt(self.team.sum(abs(np.einsum("ij,ij->j", image, self.block.weighted(image)))))
        return self.block.absorb(image / np.where(scales > 0, scales, 1.0), atol) * scales

    def measure_frequency(self, side: Side) -> None:
        """Lets the estimate tell how fast A is on the frontier."""
        if side.frequency is None:
            with self.team.phase("galerkin"):
                F, pencil = self.block.columns[:, self.size : self.size + len(side.smoothed[None])], self.pencil
                AF = pencil.A @ F
                if pencil.symmetric:
                    side.frequency = Frequency(-inner(self.team, F, AF), np.eye(F.shape[1]), 1.0)
                else:
                    EF = pencil.mass(F)
                    side.frequency = Frequency(inner(self.team, AF, AF), inner(self.team, EF, EF), 0.5)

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
        for pole, coordinates in plan.solves:
            B = []
            for operator, z in zip(self._T, coordinates):
                width = z.shape[1] * len(_parts(z))
                X, first = lifted[:, first : first + width], first + width
                B.append(operator @ X if operator else self.pencil.mass(X))
            total = sum(B[1:], B[0])
            total = total[:, : width // 2] + 1j * total[:, width // 2 :] if pole.imag else total
            new += _parts(self.pencil.resolvent(pole, self.unit).solve(total))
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
            T[k:] = plan.rotation.T @ T[k:]
        self.block.rotate(plan.rotation, first=k)
        self._resize(k + plan.width)

    def _rotate(self, C: Array) -> None:
        """What leaves Q joins the frontier, so that no solve is repeated."""
        rotation, images = self.team.decide(_restart, [pad(T, self.block.size) for T in self._T.values()], C)
        self._T = dict(zip(self._T, images))
        self.block.rotate(rotation)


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
