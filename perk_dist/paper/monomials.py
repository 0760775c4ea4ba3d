"""An entrywise polynomial of a low-rank matrix, exactly, as the paper's spaces need it.

The d-th entrywise power of sum_i s_i u_i v_i^H is a sum over the monomials of degree d in the columns of U and of V.
There are too many to store, so each product makes them anew for one chunk of rows at a time.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate
from math import comb
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array
from perk_dist.errors import ComputationError
from perk_dist.linalg.blocks.tall import chunks, empty
from perk_dist.linalg.lowrank import LowRank
from perk_dist.parallel.team import Team

# A chunk of so many entries stays in cache.
CHUNK_ENTRIES = 1 << 19
# A product with more takes minutes, even on a small grid.
MOST_MONOMIALS = 2_000_000


class PolynomialValue:
    """The sum of coefficients[d] X**d, as a `Value`. Collective."""

    def __init__(self, team: Team, coefficients: Array, X: LowRank) -> None:
        self.team = team
        self.X = X
        degree = max(len(coefficients) - 1, 0)
        count = comb(X.rank + degree, degree)
        if count > MOST_MONOMIALS:
            raise ComputationError(
                f"a polynomial of degree {degree} has {count} monomials at rank {X.rank};"
                " limit the rank, or give it as an entrywise function"
            )
        self.recipe = _recipe(X.rank, tuple(coefficients))
        self.weights = self.recipe.factors * next(_monomials(X.s[None, :], self.recipe))[1][:, 0]

    def times(self, V: Array) -> Array:
        return self._product(self.X.U, self.weights, self.X.V, V)

    def adjoint_times(self, U: Array) -> Array:
        return self._product(self.X.V, self.weights.conj(), self.X.U, U)

    def _product(self, left: Array, weights: Array, right: Array, block: Array) -> Array:
        C = np.zeros((block.shape[1], len(weights)), left.dtype)
        for rows, monomials in _monomials(right, self.recipe):
            C += block[rows].T.conj() @ monomials.T
        C = self.team.sum(C).conj() * weights
        product = empty(len(left), block.shape[1], left.dtype)
        for rows, monomials in _monomials(left, self.recipe):
            np.matmul(C, monomials, out=product[rows].T)
        return product


class _Recipe(NamedTuple):
    """How a polynomial is built. The last of `size` monomials are in it, and the others only lead to them."""

    size: int
    one: int  # the place of the monomial of degree 0
    steps: list[tuple[int, slice, slice]]  # (i, source, target): monomials[target] = u_i * monomials[source]
    factors: Array


@lru_cache(maxsize=16)
def _recipe(rank: int, coefficients: tuple[complex, ...]) -> _Recipe:
    coefficients = coefficients or (0.0,)
    # Each monomial's multiplicity, its lowest column, and the power of that column; by degree.
    multiplicities = [np.ones(1)]
    lowest = np.array([rank])
    repeats = np.zeros(1)
    sources = []
    for d in range(1, len(coefficients)):
        sources.append(np.searchsorted(lowest, np.arange(rank)))
        parents = np.concatenate([np.arange(0), *(np.arange(first, len(lowest)) for first in sources[-1])])
        columns = np.repeat(np.arange(rank), len(lowest) - sources[-1])
        lowest, repeats = columns, np.where(lowest[parents] == columns, repeats[parents] + 1, 1)
        multiplicities.append(multiplicities[-1][parents] * d / repeats)
    order = sorted(range(len(coefficients)), key=lambda d: coefficients[d] != 0)
    ends = list(accumulate(len(multiplicities[d]) for d in order))
    starts = dict(zip(order, [0, *ends]))
    steps = []
    for d, firsts in enumerate(sources):
        target = starts[d + 1]
        size = len(multiplicities[d])
        for i, first in enumerate(firsts.tolist()):
            steps.append((i, slice(starts[d] + first, starts[d] + size), slice(target, target + size - first)))
            target += size - first
    factors = [coefficients[d] * multiplicities[d] for d in order if coefficients[d]]
    return _Recipe(ends[-1], starts[0], steps, np.concatenate([np.zeros(0), *factors]))


def _monomials(U: Array, recipe: _Recipe) -> Iterator[tuple[slice, Array]]:
    """Chunks of rows of U, each with the polynomial's monomials as the rows of one reused array."""
    width = max(CHUNK_ENTRIES // recipe.size, min(64, MOST_MONOMIALS // recipe.size))
    store = np.empty((recipe.size, min(width, len(U))), U.dtype)
    store[recipe.one] = 1.0
    for rows in chunks(len(U), width):
        columns = U[rows].T
        monomials = store[:, : rows.stop - rows.start]
        usual = np.setbufsize(64)  # NumPy would copy rows that are shorter than its buffer, at a third of the time
        try:
            for i, source, target in recipe.steps:
                np.multiply(columns[i], monomials[source], out=monomials[target])
        finally:
            np.setbufsize(usual)
        yield rows, monomials[recipe.size - len(recipe.factors) :]
