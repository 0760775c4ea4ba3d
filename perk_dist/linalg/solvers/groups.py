"""Groups of ranks that each hold a whole matrix, so that they can solve with it side by side. All collective."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.errors import PerkError
from perk_dist.linalg.blocks.tall import beside
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.solvers.fill import Fill
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team

T = TypeVar("T")
# Factorisations may take this part of the memory.
MEMORY_PART = 0.4
# A group must have room for this many, or it would make them anew all the time.
FEWEST_KEPT = 3


def dealt_rows(team: Team, rows: sparse.csr_matrix, starts: Array, stops: Array) -> sparse.csr_matrix:
    """Rank r gets the own rows from starts[r] to stops[r] of every rank, one below the other."""
    lengths = team.deal(np.diff(rows.indptr).astype(np.int64), stops - starts, starts)[0]
    first = rows.indptr[starts]
    counts = rows.indptr[stops] - rows.indptr[starts]
    columns, values = (team.deal(part, counts, first)[0] for part in (rows.indices.astype(np.int64), rows.data))
    return sparse.csr_matrix((values, columns, np.append(0, np.cumsum(lengths))), (len(lengths), rows.shape[1]))


def whole_rows(team: Team, rows: sparse.csr_matrix) -> sparse.csr_matrix:
    """Returns the whole matrix on every rank."""
    return dealt_rows(team, rows, np.zeros(team.size, int), np.full(team.size, rows.shape[0]))


class Groups:
    """As many as have room for factorisations of this size. There may be just one, the whole team."""

    def __init__(self, layout: Layout, fill: Fill, memory_part: float = MEMORY_PART) -> None:
        team = self.team = layout.team
        room = memory_part * team.memory / (fill.bytes or 1.0)
        self.count = int(min(max(room * team.size / FEWEST_KEPT, 1), team.size))
        self.room = room * (team.size // self.count)  # for so many factorisations in each group
        self.index = team.rank * self.count // team.size
        self.layout = layout if self.count == 1 else Layout.even(team.group(self.count), layout.size)
        self._members = np.arange(team.size) * self.count // team.size
        # The first row and the end of each rank: in the whole team, and in its group.
        self._rows, self._group_rows = (team.table([own.start, own.stop]) for own in (layout, self.layout))

    def copy(self, M: Matrix) -> Matrix:
        """Returns this group's copy of M."""
        if self.count == 1:
            return M
        starts, stops = _within(self._rows[self.team.rank], self._group_rows)
        return Matrix(M.cleanup, self.layout, dealt_rows(self.team, M.csr(), starts, stops))

    def each(self, work: Callable[[], T]) -> T:
        """Lets every group work for itself, and raises the error of one on all."""
        if self.count == 1:
            return work()
        with self.team.together("a group's solve failed", local=True):
            try:
                with self.layout.team.together("a group's solve failed"):
                    result = work()
            except PerkError as error:  # so far only its own group knows of it
                raise type(error)(*error.args) from error
        return result

    def solve(
        self, blocks: Sequence[Array], groups: Sequence[int], solve: Callable[[int, Array], Array]
    ) -> list[Array]:
        """Group groups[j] calls solve(j, blocks[j]), whose result must have the block's shape and type."""
        if self.count == 1:
            return [solve(j, B) for j, B in enumerate(blocks)]
        with self.team.phase("solve"):
            moved = [self._move(B, self._rows, self._of(group)) for B, group in zip(blocks, groups)]
            found = self.each(lambda: [solve(j, B) if groups[j] == self.index else B for j, B in enumerate(moved)])
            return [self._move(X, self._of(group), self._rows) for X, group in zip(found, groups)]

    def share_columns(self, solve: Callable[[Array], Array], B: Array) -> Array:
        """With a solver that all groups have."""
        groups = range(self.count)
        parts = np.array_split(B, max(min(len(groups), B.shape[1]), 1), axis=1)
        found = self.solve(parts, groups, lambda _, part: solve(part))
        return beside(*found) if len(found) > 1 else found[0]

    def first_rank(self, group: int) -> int:
        """Returns the lowest rank of this group. Not collective."""
        return int(np.searchsorted(self._members, group))

    def _of(self, group: int) -> Array:
        return self._group_rows * (self._members == group)[:, None]

    def _move(self, X: Array, old: Array, new: Array) -> Array:
        """Moves a tall block from one split of the rows to another."""
        starts, stops = _within(old[self.team.rank], new)
        return np.asfortranarray(self.team.deal(X, stops - starts, starts)[0])


def _within(own: Array, others: Array) -> Array:
    """Returns where the rows of `own` that each of the others has too begin and end, from the first of `own`."""
    return (others.clip(*own) - own[0]).T
