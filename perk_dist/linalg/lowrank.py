"""Low-rank matrices."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, norm, rank_for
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

    def orthonormal(self) -> "LowRank":
        """The same matrix as a singular value decomposition. Collective."""
        team = team_of(self.comm)
        (U, left), (V, right) = tsqr(team, self.U), tsqr(team, self.V)
        C, s, Dt = team.decide(lambda: np.linalg.svd((left * self.s) @ right.T, full_matrices=False))
        return LowRank(combine(U, C), s, combine(V, Dt.T), self.comm)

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
    """Factors of the dense X (this rank's rows), exact up to rounding in any units, from a sketch. Collective."""
    team, width = rows.team, 16
    left, right = _equilibrate(rows, X)
    X = X / left[:, None] / right
    floor = 100 * EPS * tall_norm(team, X)
    while True:
        sketch = noise(Layout(team, columns.size, 0, columns.size), width)
        Q = tsqr(team, combine(X, sketch), rtol=EPS)[0]
        W = inner(team, X, Q)
        if width >= 2 * min(rows.size, columns.size) or tall_norm(team, X - Q @ W.T) <= floor:
            break
        width *= 2
    V, s, Ut = team.decide(lambda: np.linalg.svd(W, full_matrices=False))
    rank = rank_for(s, 8 * EPS * norm(s))
    V = np.asfortranarray((V[:, :rank] * right[:, None])[columns.rows])
    return LowRank(combine(Q, Ut[:rank].T) * left[:, None], s[:rank], V, team.comm)


def _equilibrate(rows: Layout, X: Array) -> tuple[Array, Array]:
    """Powers of 2 that bring the largest entry of each row and column near 1 (Ruiz, 2001)."""
    left, right = np.ones(len(X)), np.ones(X.shape[1])
    size: Array = abs(X)
    # Units do not spread further than this. Smaller entries are the tails of a profile, and would add to its rank.
    size += 1e-32 * rows.team.max(size.max(initial=0))
    for _ in range(8):
        down, across = size.max(axis=1, initial=0), rows.team.max(size.max(axis=0, initial=0))
        down, across = (np.exp2(np.round(np.log2(np.where(x > 0, x, 1.0)) / 2)) for x in (down, across))
        if rows.team.all((down == 1).all() and (across == 1).all()):
            break
        size /= down[:, None]
        size /= across
        left, right = left * down, right * across
    return left, right
