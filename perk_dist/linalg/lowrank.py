"""Low-rank matrices."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, norm
from perk_dist.linalg.tall import beside, column_scales, combine, inner, tall_norm
from perk_dist.linalg.tsqr import tsqr
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of


@dataclass(frozen=True, eq=False)
class LowRank:
    """X = U diag(s) V^T, where U and V are this rank's rows and s is the same on all ranks of `comm` (default: all).

    In a result, U and V have orthonormal columns and s is non-negative and descending. An initial value needs
    neither, and its factors may also be whole.
    """

    U: Array
    s: Array
    V: Array
    comm: Any = field(default=None, repr=False)

    @property
    def rank(self) -> int:
        """The number of columns. Not collective."""
        return len(self.s)

    def norm(self) -> float:
        """The Frobenius norm. Collective."""
        return norm(self._core())

    def distance(self, other: "LowRank") -> float:
        """The Frobenius norm of the difference from a matrix with the same split of rows. Collective."""
        U = beside(self.U, other.U)
        V = U if team_of(self.comm).all(self.V is self.U and other.V is other.U) else beside(self.V, other.V)
        return LowRank(U, np.concatenate([self.s, -other.s]), V, self.comm).norm()

    def dense(self) -> Array:
        """The whole m x n matrix on every rank, for small problems. Collective."""
        U, V = (np.vstack(team_of(self.comm).comm.allgather(factor)) for factor in (self.U, self.V))
        return (U * self.s) @ V.T

    def _core(self) -> Array:
        team = team_of(self.comm)
        left = tsqr(team, self.U)[1]
        right = left if team.all(self.V is self.U) else tsqr(team, self.V)[1]
        return (left * self.s) @ right.T


def is_symmetric(X: LowRank) -> bool:
    """Up to rounding. The rows of U and V must be split alike. Collective."""
    team = team_of(X.comm)
    if team.all(np.array_equal(X.U, X.V)):
        return True
    left, right = column_scales(team, X.U), column_scales(team, X.V)
    R = tsqr(team, beside(X.U / left, X.V / right))[1]
    core = (R[:, : X.rank] * (left * X.s * right)) @ R[:, X.rank :].T
    return team.share(norm(core - core.T) <= 200 * EPS * norm(core))


def with_positive_weights(X: LowRank) -> LowRank:
    """Moves the signs of s into V."""
    return replace(X, s=np.abs(X.s), V=X.V * np.where(X.s < 0, -1.0, 1.0)) if (X.s < 0).any() else X


def compress(rows: Layout, columns: Layout, X: Array) -> LowRank:
    """Factors of the dense X (this rank's rows), exact up to rounding, from a growing sketch. Collective."""
    team, width = rows.team, 16
    floor = 100 * EPS * tall_norm(team, X)
    while True:
        sketch = noise(Layout(team, columns.size, 0, columns.size), width)
        Q = tsqr(team, combine(X, sketch), rtol=EPS)[0]
        W = inner(team, X, Q)
        if width >= 2 * min(rows.size, columns.size) or tall_norm(team, X - Q @ W.T) <= floor:
            return LowRank(Q, np.ones(Q.shape[1]), np.asfortranarray(W[columns.rows]), team.comm)
        width *= 2
