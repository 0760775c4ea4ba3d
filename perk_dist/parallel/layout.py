"""Which rows a rank owns."""

from dataclasses import dataclass

import numpy as np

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
        """PETSc's default split. Not collective."""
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
        """Collective."""
        return self.team.all(self == other)

    def fetch(self, X: Array, indices: Array) -> Array:
        """A few rows of the tall X, on every rank. Collective."""
        mine = (self.start <= indices) & (indices < self.stop)
        rows = np.zeros((len(indices), X.shape[1]), X.dtype)
        rows[mine] = X[indices[mine] - self.start]
        return self.team.sum(rows)

    def at_columns(self, x: Array, indices: Array) -> Array:
        """Rows of the tall x, at each rank's own choice of global indices. Collective."""
        comm, mine = self.team.comm, (self.start <= indices) & (indices < self.stop)
        ghosts, place = np.unique(indices[~mine], return_inverse=True)
        asked = comm.alltoall(np.split(ghosts, np.searchsorted(ghosts, comm.allgather(self.stop)[:-1])))
        values = np.empty((len(indices), *x.shape[1:]), x.dtype)
        values[mine] = x[indices[mine] - self.start]
        values[~mine] = np.concatenate(comm.alltoall([x[wanted - self.start] for wanted in asked]))[place]
        return values


def even_rows(size: int, rank: int, ranks: int) -> slice:
    share, extra = divmod(size, ranks)
    start = rank * share + min(rank, extra)
    return slice(start, start + share + (rank < extra))
