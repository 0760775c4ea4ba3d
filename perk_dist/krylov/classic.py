"""The paper's polynomial, extended and rational block Krylov spaces, built anew for each stage."""

from collections.abc import Callable, Sequence

import numpy as np

from perk_dist.arrays import EPS, Array, dominant, norm, pad
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import column_scales, tall_norm


class ClassicBasis(Basis):
    """`poles` maps the step to the poles of a rational space; a complex one stands for its conjugate pair."""

    def __init__(self, pencil: Pencil, kind: str, order: int, poles: Callable[[float], Sequence[complex]]) -> None:
        super().__init__(pencil, energy=False)
        self.kind, self.order, self.poles = kind, order, poles
        pencil.resolvents.capacity = max(pencil.resolvents.capacity, order)

    def rebuild(self, operands: list[Array], h: float, ahead: float) -> Array:
        """From the operands' columns, which span Q C for the C returned. `ahead` is the time to the next output."""
        C = self.team.decide(_span, operands, self.size)
        self.restrict(C)
        start = slice(0, self.size)
        if self.kind == "rational":
            self._rational(start, self.poles(h), 1 / h)
        else:
            self._polynomial(start)
        if self.kind == "extended":
            self._rational(start, [0.0] * self.order, 1 / (h + ahead))
        return C

    def _polynomial(self, block: slice) -> None:
        for _ in range(self.order - 1):
            block = self._append(self.pencil.solve_mass(self.pencil.A @ self.Q[:, block]))

    def _rational(self, block: slice, poles: Sequence[complex], scale: float) -> None:
        for pole in self.listed(poles):
            first, *second = self.parts(self.pencil.solve(pole, self.pencil.mass(self.Q[:, block]), scale)[0])
            block = self._append(first)
            if second and (added := self._append(second[0])).stop > added.start:
                block = added

    def _append(self, X: Array) -> slice:
        first = self.size
        X /= column_scales(self.team, X)
        self.embed(X, 20 * EPS * tall_norm(self.team, X))
        return slice(first, self.size)


def _span(operands: list[Array], size: int) -> Array:
    return dominant(np.hstack([pad(S, size) / (norm(S) or 1.0) for S in operands]), 20 * EPS)
