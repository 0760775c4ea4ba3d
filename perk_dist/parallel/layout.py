"""Which rows a rank owns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.parallel.team import Team


@dataclass(frozen=True)
class Layout:
    team: Team
    size: int
    start: int
    stop: int

    @classmethod
    def even(cls, team: Team, size: int) -> "Layout":
        """Returns PETSc's default split. Not collective."""
        rows = even_rows(size, team.rank, team.size)
        return cls(team, size, rows.start, rows.stop)

    @classmethod
    def stacked(cls, team: Team, count: int) -> "Layout":
        """Each rank has `count` rows. Collective."""
        start = team.before(count)
        return cls(team, int(team.sum(count)), start, start + count)

    @property
    def count(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def indices(self) -> Array:
        return np.arange(self.start, self.stop)

    def matches(self, other: "Layout") -> bool:
        """Returns whether both split the rows alike. Collective."""
        return self.team.all(self == other)

    def fetch(self, X: Array, indices: Array) -> Array:
        """Returns a few rows of the tall X, on every rank. Collective."""
        mine = (self.start <= indices) & (indices < self.stop)
        rows = np.zeros((len(indices), X.shape[1]), X.dtype)
        rows[mine] = X[indices[mine] - self.start]
        return self.team.sum(rows)

    def at_columns(self, x: Array, indices: Array) -> Array:
        """Returns rows of the tall x, at each rank's own choice of global indices. Collective."""
        mine = (self.start <= indices) & (indices < self.stop)
        ghosts, place = np.unique(indices[~mine], return_inverse=True)
        asked, counts = self.team.deal(ghosts.astype(np.int64), self.owned(ghosts))
        values = np.empty((len(indices), *x.shape[1:]), x.dtype)
        values[mine] = x[indices[mine] - self.start]
        values[~mine] = self.team.deal(x[asked - self.start], counts)[0][place]
        return values

    @cached_property
    def stops(self) -> Array:
        """The row after the last one of each rank. Collective the first time."""
        return self.team.table(self.stop)

    def owned(self, indices: Array) -> Array:
        """Returns how many of these ascending indices each rank owns. Collective."""
        return np.diff(np.searchsorted(indices, self.stops), prepend=0)

    def collected(self, entries: sparse.coo_matrix) -> sparse.csr_matrix:
        """Returns this rank's rows of the sum of a whole matrix from each rank. Collective."""
        order = np.argsort(entries.row, kind="stable")
        counts = self.owned(entries.row[order])
        data = entries.data.astype(complex if self.team.max(int(np.iscomplexobj(entries.data))) else float)
        parts = entries.row.astype(np.int64), entries.col.astype(np.int64), data
        i, j, values = (self.team.deal(part[order], counts)[0] for part in parts)
        return sparse.csr_matrix((values, (i - self.start, j)), (self.count, entries.shape[1]))


def even_rows(size: int, rank: int, ranks: int) -> slice:
    share, extra = divmod(size, ranks)
    start = rank * share + min(rank, extra)
    return slice(start, start + share + (rank < extra))
