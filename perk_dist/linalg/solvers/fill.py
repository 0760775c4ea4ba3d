"""What a sparse factorisation would take, from a search through the pattern in which each rank sees its own rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.parallel.layout import Layout

# A search that ends early has begun in a small block beside the mesh, so up to this many are begun.
SEARCHES = 8
# A level is an exchange between the ranks. A graph with more is long, and taken to be no wider further on.
MOST_LEVELS = 1000


class Fill(NamedTuple):
    """Roughly. Nested dissection with separators of w nodes fills in w^2 entries with w^3 operations (George, 1973)."""

    bytes: float
    operations: float

    @classmethod
    def of(cls, layout: Layout, pattern: sparse.csr_matrix, symmetric: bool) -> "Fill":
        """The factors are those of squares and cubes. LU takes twice the memory of Cholesky's method. Collective."""
        entries = int(layout.team.sum(pattern.nnz))
        width = _separator(layout, pattern)
        cholesky = cls(8 * (15 * width**2 + 10 * entries), 20.0 * width**3)
        return cholesky if symmetric else cholesky._by_lu()

    def doubled(self, symmetric: bool) -> "Fill":
        """Returns the fill of the complex matrix on that pattern, as an unsymmetric real one of twice the size."""
        real = self._by_lu() if symmetric else self
        return Fill(4 * real.bytes, 8 * real.operations)

    def _by_lu(self) -> "Fill":
        return Fill(2 * self.bytes, 3 * self.operations)


def _separator(layout: Layout, pattern: sparse.csr_matrix) -> float:
    """Returns the size of a separator, from the widest level of breadth-first searches through half of the graph."""
    team = layout.team
    n = layout.size
    # Rows that reach much of the matrix are eliminated last, so they are left out.
    seen = np.diff(pattern.indptr) > 10 * n**0.5 + 100
    reached = crowded = int(team.sum(seen.sum()))
    widest = 0
    levels = 0
    random = np.random.default_rng(0)
    for _ in range(SEARCHES):
        if 2 * reached > n or levels > MOST_LEVELS:
            break
        unseen = np.flatnonzero(~seen)
        place = int(random.integers(n - reached)) - team.before(len(unseen))
        front = unseen[place : place + 1] if place >= 0 else unseen[:0]
        while (width := int(team.sum(len(front)))) and 2 * reached <= n and levels <= MOST_LEVELS:
            seen[front] = True
            widest = max(widest, width)
            reached = reached + width
            levels = levels + 1
            front = _neighbours(layout, pattern, front)
            front = front[~seen[front]]
    # A search from the inside goes both ways, so its levels are wider than a cut.
    return min(widest / 1.5, n / 3) + crowded


def _neighbours(layout: Layout, pattern: sparse.csr_matrix, rows: Array) -> Array:
    """Returns this rank's neighbours of the rows of all ranks. Both count from its first row."""
    starts = pattern.indptr[rows]
    counts = pattern.indptr[rows + 1] - pattern.indptr[rows]
    places = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    found = np.unique(pattern.indices[places]).astype(np.int64)
    return np.unique(layout.team.deal(found, layout.owned(found))[0]) - layout.start
