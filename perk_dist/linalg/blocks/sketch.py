"""A random map to a few hundred rows, under which tall vectors keep their norms and angles."""

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.digests import random_bits
from perk_dist.parallel.layout import Layout

# One entry a column is enough into this many rows: the spikes of two vectors hardly ever meet there.
BUCKETS = 1 << 15
# Into fewer rows it takes several (Tropp, Yurtsever, Udell and Cevher, 2019).
ENTRIES = 6


class Sketch:
    """Sparse random signs, which depend on the position of a row and not on the split. Short vectors stay whole."""

    def __init__(self, layout: Layout, rows: int) -> None:
        self.team = layout.team
        self.exact = layout.size <= rows
        self.rows = min(rows, layout.size)
        if self.exact:
            self._maps = [sparse.eye(layout.size, layout.count, -layout.start, format="csc")]
        elif layout.size <= BUCKETS:
            self._maps = [_signs(layout.indices, rows, ENTRIES)]
        else:
            self._maps = [_signs(layout.indices, BUCKETS, 1), _signs(np.arange(BUCKETS), rows, ENTRIES)]

    def __call__(self, X: Array, weights: Array | None = None) -> Array:
        """Returns the sketch of a tall block whose rows are multiplied by the weights. Collective."""
        if len(self._maps) == 1:
            return self.team.sum(self._maps[0] @ (X if weights is None else X * weights))
        folded = np.empty((BUCKETS, X.shape[1]), X.dtype)
        for j, column in enumerate(X.T):
            folded[:, j] = self._maps[0] @ (column if weights is None else column * weights[:, 0])
        return self.team.sum(self._maps[1] @ folded)


def _signs(indices: Array, rows: int, entries: int) -> sparse.csc_matrix:
    bits = np.column_stack([random_bits(indices, rows + j) for j in range(entries)]).ravel()
    values = np.where(bits >> np.uint64(63), entries**-0.5, -(entries**-0.5))
    places = ((bits >> np.uint64(8)) % np.uint64(rows)).astype(np.int32)
    return sparse.csc_matrix((values, places, np.arange(len(indices) + 1) * entries), (rows, len(indices)))
