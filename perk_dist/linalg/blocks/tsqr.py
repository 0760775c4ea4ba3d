"""Rank-revealing QR of a tall block: Householder reflections on a tree, inside each rank and across the ranks."""

import numpy as np
from scipy.linalg.lapack import dgeqrt, zgeqrt

from perk_dist.arrays import Array, is_complex, rank_for
from perk_dist.errors import BlowUpError
from perk_dist.linalg.blocks.tall import chunks, empty
from perk_dist.parallel.team import Team

# A leaf of the tree has about so many entries, which fit in the cache.
LEAF_ENTRIES = 1 << 16


class _Leaf:
    """X = Q R for a block that fits in cache, with Q = I - V T V^H. X is overwritten."""

    def __init__(self, X: Array) -> None:
        width = min(X.shape)
        self.T: Array
        both, self.T = (
            (zgeqrt if is_complex(X) else dgeqrt)(width, X, overwrite_a=True)[:2] if width else (X, X[:0, :0])
        )
        upper = np.arange(width)[:, None] <= np.arange(X.shape[1])
        self.R: Array = np.where(upper, both[:width], 0.0)
        self.V = both[:, :width]
        self.V[:width] = np.where(upper[:, :width], np.eye(width), self.V[:width])

    def expand(self, C: Array, out: Array) -> None:
        """Writes Q C to `out`. As C has only the leading rows, that takes one tall product where LAPACK makes two."""
        np.matmul(-C.T @ self.V[: len(C)].conj() @ self.T.T, self.V.T, out=out.T)
        out[: len(C)] += C


class _Tree:
    """X = Q R from the factorisations of its leaves and of their stacked triangles."""

    def __init__(self, X: Array, leaf_rows: int) -> None:
        self.rows = list(chunks(len(X), leaf_rows))
        self.leaves = []
        width = X.shape[1]
        store = np.empty(X.size, X.dtype)  # one allocation, as page faults cost a third of the arithmetic
        for rows in self.rows:
            leaf = store[rows.start * width : rows.stop * width].reshape(width, -1).T
            leaf[:] = X[rows]
            self.leaves.append(_Leaf(leaf))
        self.top = _factorise(np.vstack([leaf.R for leaf in self.leaves]))
        self.R: Array = self.top.R

    def expand(self, C: Array, out: Array) -> None:
        heights = np.cumsum([len(leaf.R) for leaf in self.leaves])
        stacked = empty(heights[-1], C.shape[1], C.dtype)
        self.top.expand(C, stacked)
        for leaf, rows, part in zip(self.leaves, self.rows, np.split(stacked, heights[:-1])):
            leaf.expand(part, out[rows])


def _factorise(X: Array) -> _Leaf | _Tree:
    width = X.shape[1]
    leaf_rows = max(16 * width, LEAF_ENTRIES // width)
    return _Leaf(np.array(X, order="F")) if len(X) <= leaf_rows else _Tree(X, leaf_rows)


def _reveal(R: Array, atol: float, rtol: float) -> tuple[Array, Array]:
    if not np.isfinite(R).all():
        raise BlowUpError("a block of vectors overflowed")
    U, s, Vt = np.linalg.svd(R, full_matrices=False)
    rank = rank_for(s, max(atol, rtol * s.max(initial=0)))
    return U[:, :rank], s[:rank, None] * Vt[:rank]


def tsqr(team: Team, X: Array, atol: float = 0.0, rtol: float = 0.0, out: Array | None = None) -> tuple[Array, Array]:
    """Returns X = Q R up to the tolerances, where Q is orthonormal and R has orthogonal rows of descending norm.

    Q is the leading columns of `out`, which may be X. Collective.
    """
    if X.shape[1] == 0:
        return X, np.zeros((0, 0), X.dtype)
    local = _factorise(X)
    R = local.R
    merges = []
    for child in team.children:
        merge = _Leaf(np.asfortranarray(np.vstack([R, team.receive(child)])))
        merges.append((child, len(R), merge))
        R = merge.R
    if team.parent is not None:
        team.send(R, team.parent)
    C, R = team.decide(_reveal, R, atol, rtol)
    if team.parent is not None:
        C = team.receive(team.parent)
    for child, own, merge in reversed(merges):
        both = empty(len(merge.V), len(R), R.dtype)
        merge.expand(C, both)
        team.send(both[own:], child)
        C = both[:own]
    Q = empty(len(X), len(R), R.dtype) if out is None else out[:, : len(R)]
    local.expand(C, Q)
    return Q, R
