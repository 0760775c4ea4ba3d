"""The linear terms of a reduced equation as one map, for flows that only evaluate it. Local.

A sparse operator acts on a later mode only after the core has been transposed, and each term makes arrays of its own. A
single sparse matrix on vec(S) does neither, which makes it three times as fast for the usual stencils.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np

from perk_dist.arrays import Array, product
from perk_dist.cores.products import Operator
from perk_dist.reduced import work
from perk_dist.reduced.factorised import on_vec
from perk_dist.reduced.terms import ReducedProduct

# A term with more entries in a row of its matrix on vec(S) is cheaper mode by mode.
MOST_ROW_ENTRIES = 12
# So is one with a matrix of which more than this part is not zero, whether that is held as an array or not.
DENSE_PART = 0.15


class LinearMap:
    """S -> L S + the sum of the products."""

    def __init__(self, operators: Sequence[Operator], products: Sequence[ReducedProduct], symmetric: bool) -> None:
        """L has these `operators` in the modes. With `symmetric`, S and its image are Hermitian."""
        self.shape = tuple(H.shape[0] for H in operators)
        acting = [j for j, H in enumerate(operators) if abs(H).sum()] or [0]
        own = [[H if k == j else None for k, H in enumerate(operators)] for j in acting]
        self.terms = terms = [*map(ReducedProduct, own), *products]
        self._by_mode = [term for term in terms if self._row_entries(term) > MOST_ROW_ENTRIES]
        self._on_vec = [term for term in terms if term not in self._by_mode]
        # Of a Hermitian matrix only the upper triangle is computed.
        self._halved = symmetric and not self._by_mode

    def __call__(self, t: float, S: Array) -> Array:
        images = [(term, product(M, S.reshape(-1, 1))) for term, M in self._matrices]
        parts = [term.time(t) * image if term and term.time else image for term, image in images]
        if not self._halved:
            return reduce(np.add, [*(part.reshape(S.shape) for part in parts), *(term(t, S) for term in self._by_mode)])
        upper = reduce(np.add, parts).ravel()
        return np.concatenate([upper, upper.conj()]).take(self._mirror)

    @cached_property
    def _mirror(self) -> Array:
        """The place of each entry among those of the upper triangle and their conjugates."""
        places = np.empty(self.shape, int)
        (i, j) = np.triu_indices(self.shape[0])
        places[j, i] = np.arange(len(i), 2 * len(i))
        places[i, j] = np.arange(len(i))
        return places

    def work(self, S: Array) -> float:
        entries = (
            sum(map(self._row_entries, self._on_vec)) * S.size * (1 if S.dtype == float else 2.5) / (1 + self._halved)
        )
        varying = sum(bool(term.time) for term in self._on_vec)
        return work.SPARSE_ENTRY * entries + work.passes(S, 2 + 2 * varying) + sum(t.work(S) for t in self._by_mode)

    def _row_entries(self, term: ReducedProduct) -> float:
        matrices = term.acting.values()
        counts = [np.count_nonzero(M) if isinstance(M, np.ndarray) else M.nnz for M in matrices]
        if not counts or any(count > DENSE_PART * prod(M.shape) for count, M in zip(counts, matrices)):
            return np.inf
        return prod(count / (M.shape[0] or 1) for count, M in zip(counts, matrices))

    @cached_property
    def _matrices(self) -> list[tuple[ReducedProduct | None, Any]]:
        """Each term that varies in time has a matrix of its own, and all others are summed into one."""
        found: list[tuple[ReducedProduct | None, Any]] = [(t, self._matrix(t)) for t in self._on_vec if t.time]
        if constant := [self._matrix(term) for term in self._on_vec if not term.time]:
            found.append((None, sum(constant[1:], constant[0])))
        return found

    def _matrix(self, term: ReducedProduct) -> Operator:
        M = on_vec(term.scale, term.matrices, self.shape)
        return M[np.ravel_multi_index(np.triu_indices(self.shape[0]), self.shape)] if self._halved else M
