"""The part of a sparse product that needs other ranks' rows, with one exchange for a whole block."""

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.parallel.layout import Layout


def outside_entries(columns: Layout, rows: sparse.csr_matrix) -> tuple[Array, Array, Array]:
    """Returns row, column and value of each entry of a rank's `rows` outside its diagonal block. Local."""
    places = np.flatnonzero((rows.indices < columns.start) | (columns.stop <= rows.indices))
    return rows.indptr.searchsorted(places, "right") - 1, rows.indices[places], rows.data[places].astype(float)


class Halo:
    """Applies a rank's `outside_entries`. PETSc would exchange each column alone. Collective."""

    def __init__(self, columns: Layout, i: Array, j: Array, values: Array) -> None:
        self.team = columns.team
        self._border, i = np.unique(i, return_inverse=True)
        ghosts, j = np.unique(j.astype(np.int64), return_inverse=True)
        self._block = sparse.csr_matrix((values, (i, j)), (len(self._border), len(ghosts)))
        self._borrowed = columns.owned(ghosts)
        asked, self._lent = self.team.deal(ghosts, self._borrowed)
        self._asked = asked - columns.start

    def add_product(self, X: Array, Y: Array) -> None:
        """Adds the product of those entries with X to Y, for real blocks."""
        Y[self._border] += self._block @ self.team.swap(X[self._asked], self._lent, self._borrowed)

    def add_transposed_product(self, X: Array, Y: Array) -> None:
        np.add.at(Y, self._asked, self.team.swap(self._block.T @ X[self._border], self._borrowed, self._lent))
