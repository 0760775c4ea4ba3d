"""Factors of a dense matrix. Collective."""

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm, rank_for
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import combine, inner, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.linalg.operators.inputs import LARGEST_BASIS, beyond_reach
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout


def compress(rows: Layout, columns: Layout, X: Array) -> LowRank:
    """Factors of the dense X (this rank's rows), exact up to rounding in any units, from a sketch. Collective."""
    team = rows.team
    width = 16
    left, right = _equilibrate(rows, X)
    X = X / left[:, None] / right
    floor = 100 * EPS * tall_norm(team, X)
    while True:
        sketch = noise(Layout(team, columns.size, 0, columns.size), width)
        Q = tsqr(team, combine(X, sketch), rtol=EPS)[0]
        W = inner(team, X, Q)
        if width >= 2 * min(rows.size, columns.size) or tall_norm(team, X - Q @ adjoint(W)) <= floor:
            break
        if Q.shape[1] > LARGEST_BASIS:
            raise InputError(beyond_reach("the initial value", Q.shape[1]))
        team.check_deadline()
        width *= 2
    V, s, Ut = team.decide(lambda: np.linalg.svd(W, full_matrices=False))
    rank = rank_for(s, 8 * EPS * norm(s))
    V = np.asfortranarray((V[:, :rank] * right[:, None])[columns.rows])
    return from_rows(rows, columns, combine(Q, adjoint(Ut[:rank])) * left[:, None], s[:rank], V)


def _equilibrate(rows: Layout, X: Array) -> tuple[Array, Array]:
    """Powers of 2 that bring the largest entry of each row and column near 1 (Ruiz, 2001)."""
    left = np.ones(len(X))
    right = np.ones(X.shape[1])
    size: Array = abs(X)
    # Units do not spread further than this. Smaller entries are the tails of a profile, and would add to its rank.
    size += 1e-32 * rows.team.max(size.max(initial=0))
    for _ in range(8):
        down = size.max(axis=1, initial=0)
        across = rows.team.max(size.max(axis=0, initial=0))
        down, across = (np.exp2(np.round(np.log2(np.where(x > 0, x, 1.0)) / 2)) for x in (down, across))
        if rows.team.all((down == 1).all() and (across == 1).all()):
            break
        size /= down[:, None]
        size /= across
        left = left * down
        right = right * across
    return left, right
