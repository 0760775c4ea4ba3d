"""Large dense products and solves of the first rank, shared by columns with the ranks that would else wait for it.

The helpers only compute, and decide nothing, so they need not round as the first rank does.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from perk_dist.arrays import Array

# With fewer columns for each, sending the matrix takes about as long as the product.
HELPER_COLUMNS = 96
# The first rank sends to each in turn, so more would wait for their work.
MOST_HELPERS = 7
_at_hand: list["Helpers"] = []


class Helpers:
    """The ranks of one node, of which the first gives out the work."""

    def __init__(self, node: Any) -> None:
        """Takes the communicator of the node, so that the flows can import this file without MPI."""
        self.comm = node
        self.count = min(node.size - 1, MOST_HELPERS)

    def serve(self) -> None:
        """Computes what the first rank sends, until that leaves `at_hand`."""
        while self.comm.rank <= self.count and (task := self.comm.recv(source=0)):
            function, A, B = task
            try:
                outcome = function(A, B)
            except Exception as error:
                outcome = error
            self.comm.send(outcome, 0)

    @contextmanager
    def at_hand(self) -> Iterator[None]:
        _at_hand.append(self)
        try:
            yield
        finally:
            _at_hand.pop()
            for rank in range(1, self.count + 1):
                self.comm.send(None, rank)

    def share(self, function: Callable[[Array, Array], Array], A: Array, B: Array, count: int) -> Array:
        own, *theirs = np.array_split(B, count + 1, axis=1)
        for rank, columns in enumerate(theirs, 1):
            self.comm.send((function, A, np.ascontiguousarray(columns)), rank)
        try:
            first = function(A, own)
        finally:
            others = [self.comm.recv(source=rank) for rank in range(1, count + 1)]
        for outcome in others:
            if isinstance(outcome, Exception):
                raise outcome
        return np.hstack([first, *others])


def by_columns(function: Callable[[Array, Array], Array], A: Array, B: Array) -> Array:
    """Returns function(A, B), which treats each column of B alone. Any helpers at hand share a large one."""
    count = min(_at_hand[-1].count, min(*A.shape, B.shape[1]) // HELPER_COLUMNS - 1) if _at_hand else 0
    return _at_hand[-1].share(function, A, B, count) if count > 0 else function(A, B)


def times(A: Array, B: Array) -> Array:
    """Returns A B."""
    return by_columns(np.matmul, A, B)
