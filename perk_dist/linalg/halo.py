"""The part of a sparse product that needs other ranks' rows, with one exchange for a whole block."""

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.parallel.layout import Layout


class Halo:
    """The entries of a rank's `rows` outside its diagonal block. PETSc would exchange each column alone. Collective."""

    def __init__(self, columns: Layout, rows: sparse.csr_matrix) -> None:
        self.team, entries = columns.team, rows.tocoo()
        outside = (entries.col < columns.start) | (columns.stop <= entries.col)
        self._border, i = np.unique(entries.row[outside], return_inverse=True)
        ghosts, j = np.unique(entries.col[outside].astype(np.int64), return_inverse=True)
        self._block = sparse.csr_matrix((entries.data[outside], (i, j)), (len(self._border), len(ghosts)))
        self._borrowed = columns.owned(ghosts)
        asked, self._lent = self.team.deal(ghosts, self._borrowed)
        self._asked = asked - columns.start

    def add_product(self, X: Array, Y: Array) -> None:
        """Y += (those entries) X, for real blocks."""
        Y[self._border] += self._block @ self.team.swap(X[self._asked], self._lent, self._borrowed)

    def add_transposed_product(self, X: Array, Y: Array) -> None:
        np.add.at(Y, self._asked, self.team.swap(self._block.T @ X[self._border], self._borrowed, self._lent))
