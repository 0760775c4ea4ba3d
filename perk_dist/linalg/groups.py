"""Groups of ranks that each hold a whole matrix, so that they can solve with it side by side. All collective."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order

from perk_dist.arrays import Array
from perk_dist.errors import PerkError
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.tall import beside, empty
from perk_dist.parallel.layout import Layout, even_rows

T = TypeVar("T")
# A pattern with more entries is not gathered to be looked at, and is taken for that of a cube.
LARGEST_PATTERN = 50_000_000
# Factorisations may take this part of the memory, and a group must have room for this many.
MEMORY_PART, FEWEST_KEPT = 0.4, 3


class Fill(NamedTuple):
    """What a sparse factorisation will take, roughly."""

    bytes: float
    operations: float

    @classmethod
    def of(cls, layout: Layout, pattern: sparse.csr_matrix, symmetric: bool) -> "Fill":
        """Nested dissection with separators of w nodes fills in w^2 entries with w^3 operations (George, 1973).

        The factors before them are those of squares and cubes, where w is the widest level of a search.
        """
        team, n = layout.team, layout.size
        entries, width = int(team.sum(pattern.nnz)), n ** (2 / 3)
        if entries <= LARGEST_PATTERN:
            parts = team.comm.gather((np.diff(pattern.indptr), pattern.indices))
            width = team.decide(_widest_level, parts)
        copies = 1 if symmetric else 3
        return cls(8 * copies * (15 * width**2 + 8 * entries), copies * 20.0 * width**3)


def _widest_level(parts: list[tuple[Array, Array]]) -> float:
    """Of a breadth-first search. Rows that reach much of the matrix are eliminated last, so they are left out."""
    counts, columns = (np.concatenate(arrays) for arrays in zip(*parts))
    n = len(counts)
    graph = sparse.csr_matrix((np.ones(len(columns)), columns, np.append(0, np.cumsum(counts))), (n, n))
    if (crowded := counts > 10 * n**0.5 + 100).any():
        graph = graph[~crowded][:, ~crowded]
    if not graph.shape[0]:
        return n / 3
    order, parents = breadth_first_order(graph, int(np.argmax(np.diff(graph.indptr))))
    depth, node = 1, order[-1]
    while (node := parents[node]) >= 0:
        depth += 1
    return min(1.5 * len(order) / depth, n / 3) + int(crowded.sum())


class Groups:
    """As many as have room for factorisations of this size. There may be just one, the whole team."""

    def __init__(self, layout: Layout, fill: Fill) -> None:
        team = self.team = layout.team
        room = MEMORY_PART * team.memory / (fill.bytes or 1.0)
        self.count = int(min(max(room * team.size / FEWEST_KEPT, 1), team.size))
        self.room = room * (team.size // self.count)  # for so many factorisations in each group
        self.index = team.rank * self.count // team.size
        self.layout = layout if self.count == 1 else Layout.even(team.group(self.count), layout.size)
        self._rows = team.comm.allgather(layout.rows)
        self._members = [rank * self.count // team.size for rank in range(team.size)]
        self._group_rows = [
            even_rows(layout.size, rank - self._members.index(group), self._members.count(group))
            for rank, group in enumerate(self._members)
        ]

    def copy(self, M: Matrix) -> Matrix:
        """This group's."""
        if self.count == 1:
            return M
        rows, own = M.csr(), self._rows[self.team.rank]
        parts = self.team.comm.alltoall([rows[_within(own, theirs)] for theirs in self._group_rows])
        return Matrix(M.cleanup, self.layout, sparse.vstack(parts, "csr"))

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

    def share_columns(self, solve: Callable[[Array], Array], B: Array, groups: Sequence[int] = ()) -> Array:
        """With a solver that these groups have, or all."""
        groups = groups or range(self.count)
        parts = np.array_split(B, max(min(len(groups), B.shape[1]), 1), axis=1)
        found = self.solve(parts, groups, lambda _, part: solve(part))
        return beside(*found) if len(found) > 1 else found[0]

    def first_rank(self, group: int) -> int:
        """Not collective."""
        return self._members.index(group)

    def _of(self, group: int) -> list[slice]:
        return [rows if member == group else slice(0, 0) for rows, member in zip(self._group_rows, self._members)]

    def _move(self, X: Array, old: list[slice], new: list[slice]) -> Array:
        """From one split of the rows to another."""
        had, gets, width = old[self.team.rank], new[self.team.rank], X.shape[1]
        places = [_within(gets, theirs) for theirs in old]
        parts = self.team.exchange(
            [X[_within(had, theirs)].ravel("F") for theirs in new], [(p.stop - p.start) * width for p in places]
        )
        moved = empty(gets.stop - gets.start, width, X.dtype)
        for place, part in zip(places, parts):
            moved[place] = part.reshape(place.stop - place.start, width, order="F")
        return moved


def _within(own: Any, other: Any) -> slice:
    """The rows of `own` that `other` has too, counted from the first of `own`."""
    return slice(*(min(max(end, own.start), own.stop) - own.start for end in (other.start, other.stop)))
