"""The paper's polynomial, extended and rational block Krylov spaces, built anew for each stage.

Rounding errors must not become Krylov directions, or the result would depend on the order of sums, and so on the number
of processes. So the columns of a block keep their weights, under which those errors have the same size in all of them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, norm, pad, rank_for
from perk_dist.linalg.blocks.tall import column_scales, combine, tall_norm
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.basis import Basis
from perk_dist.reduced.galerkin import Galerkin

# A direction counts as genuine if it has three digits above the rounding errors of the products that made it.
KRYLOV_NOISE = 1e3 * EPS
# What is given up as noise may be this part of the error that the space has, or may have. The operator magnifies it.
NOISE_SHARE = 1e-4


class ClassicBasis(Basis):
    """`poles` maps the step to the poles of a rational space; a complex one stands for its conjugate pair."""

    def __init__(self, pencil: Pencil, kind: str, order: int, poles: Callable[[float], Sequence[complex]]) -> None:
        super().__init__(pencil, energy=False)
        self.kind = kind
        self.order = order
        self.poles = poles
        pencil.resolvents.capacity = max(pencil.resolvents.capacity, order)
        self._sensitivity = np.zeros((0, 0))  # takes coordinates to the noise that subtracting them leaves, over eps
        self._weights = np.zeros(0)  # of the columns of the first block
        self._allowed = self._dropped = 0.0  # the most of a block that may be given up as noise, and that was
        self._last = 0  # the first column of the latest block

    def start_from(self, operands: list[Array]) -> Array:
        """Restricts Q to the Q C that spans the columns of the operands, and returns C."""
        C, self._weights = self.team.decide(_span, operands, self.size)
        self.restrict(C)
        return C

    def build(self, h: float, ahead: float, rtol: float) -> None:
        """Extends the first block to the space for a step h, which ends `ahead` of the next output.

        A space that is so accurate that the noise would show is built again with it. Its result then depends on
        rounding by no more than its small error.
        """
        weights = self._weights
        self._extend(weights, h, ahead, math.inf)
        if self._dropped > NOISE_SHARE * rtol:
            error = self.team.decide(_last_block_weight, self.galerkin(), weights, self._last, h)
            if self._dropped > (allowed := NOISE_SHARE * max(error, rtol)):
                self.restrict(np.eye(self.size, len(weights)))
                self._extend(weights, h, ahead, allowed)

    def _extend(self, weights: Array, h: float, ahead: float, allowed: float) -> None:
        start = self.Q * weights
        self._sensitivity = np.diag(1 / weights)
        self._allowed = allowed
        self._dropped = 0.0
        self._last = self.size
        if self.kind == "rational":
            self._rational(start, self.poles(h), 1 / h)
        else:
            self._polynomial(start)
        if self.kind == "extended":
            self._rational(start, [0.0] * self.order, 1 / (h + ahead))

    def _polynomial(self, block: Array) -> None:
        for _ in range(self.order - 1):
            if not block.shape[1]:  # the space is invariant
                break
            block = self._append(self.pencil.solve_mass(self.pencil.A @ block))

    def _rational(self, block: Array, poles: Sequence[complex], scale: float) -> None:
        for pole in self.listed(poles):
            if not block.shape[1]:
                break
            solved = self.pencil.solve(pole, self.pencil.mass(block), scale)[0]
            first, *second = [self._append(part) for part in self.parts(solved)]
            block = second[0] if second and second[0].shape[1] else first

    def _append(self, X: Array) -> Array:
        """Extends Q by what X has above its noise, and returns that as orthogonal columns with their weights.

        A column that was normalised from the weight w errs by eps / w, and passes that on to what it is taken out of.
        """
        self._last = first = self.size
        if self._allowed < KRYLOV_NOISE:  # rounding errors are kept in any case, so weak columns lose nothing
            X /= column_scales(self.team, X)
        X /= tall_norm(self.team, X) or 1.0
        noise = self.team.share(KRYLOV_NOISE * max(1.0, norm(self._sensitivity @ self.coordinates(X))))
        C = self.embed(X, atol := min(noise, max(self._allowed, 20 * EPS)))
        if self.size - first < X.shape[1] and not self.whole:
            self._dropped = max(self._dropped, atol)
        U, s, _ = self.team.decide(partial(np.linalg.svd, full_matrices=False), C[first:])
        self._sensitivity = scipy.linalg.block_diag(self._sensitivity, adjoint(U / s))
        return combine(self.Q[:, first:], U * s)


def _span(operands: list[Array], size: int) -> tuple[Array, Array]:
    """Returns orthonormal coordinates that span the operands, each scaled to norm 1; and their weights."""
    U, s, _ = np.linalg.svd(np.hstack([pad(S, size) / (norm(S) or 1.0) for S in operands]), full_matrices=False)
    kept = rank_for(s, KRYLOV_NOISE)
    return U[:, :kept], s[:kept]


def _last_block_weight(galerkin: Galerkin, weights: Array, last: int, h: float) -> float:
    """Returns how much of exp(h H) times the first block lies in the last, the usual sign of a Krylov error."""
    values, Z, inverse = galerkin.eigenbasis
    decay = np.exp(h * (values - galerkin.abscissa))
    return min(norm(Z[last:] * decay @ (inverse[:, : len(weights)] * weights)) / norm(weights), 1.0)
