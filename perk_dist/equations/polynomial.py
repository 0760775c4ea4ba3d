"""Entrywise polynomials of a low-rank matrix.

The kept bases sample it like any pointwise term. For the paper's spaces it is formed exactly:
the d-th entrywise power of sum_i s_i u_i v_i^H is a sum over the monomials of degree d in the columns of U and of V.
There are too many to store, so each product makes them anew for one chunk of rows at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from math import comb
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array
from perk_dist.equations.sampled import SampledTerm
from perk_dist.equations.term import BoundTerm, Pencils, Term
from perk_dist.errors import ComputationError
from perk_dist.linalg.inputs import check_alike, matrix_of
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.tall import chunks, empty
from perk_dist.parallel.team import Team

CHUNK_ENTRIES = 1 << 19
MOST_MONOMIALS = 2_000_000


@dataclass(frozen=True, eq=False)
class Polynomial(Term):
    """G = sum_d coefficients[d] * X**d, entry by entry. Not collective.

    coefficients: numbers, the lowest degree first.

    >>> equation = Equation(np.zeros((2, 2)), terms=[Polynomial([0, 0, -1])])  # X' = -X**2
    >>> print(f"{solve(equation, (0, 1), np.ones((2, 2))).final[0, 0]:.4f}")
    0.5000
    """

    coefficients: Sequence[complex]

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        check_alike(pencils[0].team, coefficients := matrix_of(self.coefficients, "polynomial"), "polynomial")
        return [_BoundPolynomial(np.trim_zeros(coefficients.ravel(), "b"), pencils)]


class _BoundPolynomial(SampledTerm):
    what = "the polynomial"

    def __init__(self, coefficients: Array, pencils: Pencils) -> None:
        self.real = self.symmetric = not coefficients.imag.any()
        coefficients = coefficients.real if self.real else coefficients
        self.coefficients, self.team = coefficients, pencils[0].team
        self._descending = coefficients[::-1].tolist() or [0.0]

    def entries(self, t: float, X: Array, *more: Array) -> Array:
        """By Horner's rule."""
        highest, *lower = self._descending
        values = X * highest if lower else np.full_like(X, highest)
        for degree, c in enumerate(lower):
            if degree:
                values *= X
            if c:
                values += c
        return values

    def fingerprint(self, times: Sequence[float]) -> Any:
        return ["polynomial", *map(repr, self.coefficients.tolist())]

    def touches(self, mode: int) -> bool:
        return bool(self._descending[-1])

    def value(self, t: float, X: LowRank, atol: float) -> "_Value":
        return _Value(self.team, self.coefficients, X)


class _Value:
    def __init__(self, team: Team, coefficients: Array, X: LowRank) -> None:
        self.team, self.X, degree = team, X, max(len(coefficients) - 1, 0)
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
    """Of `size` monomials, the last are in the polynomial, with these factors. The others only lead to them."""

    size: int
    one: int  # the place of the monomial of degree 0
    steps: list[tuple[int, slice, slice]]  # (i, source, target): monomials[target] = u_i * monomials[source]
    factors: Array


@lru_cache(maxsize=16)
def _recipe(rank: int, coefficients: tuple[complex, ...]) -> _Recipe:
    coefficients = coefficients or (0.0,)
    # Each monomial's multiplicity, its lowest column, and the power of that column; by degree.
    multiplicities, lowest, repeats = [np.ones(1)], np.array([rank]), np.zeros(1)
    sources = []
    for d in range(1, len(coefficients)):
        sources.append(np.searchsorted(lowest, np.arange(rank)))
        parents = np.concatenate([np.arange(0), *(np.arange(first, len(lowest)) for first in sources[-1])])
        columns = np.repeat(np.arange(rank), len(lowest) - sources[-1])
        lowest, repeats = columns, np.where(lowest[parents] == columns, repeats[parents] + 1, 1)
        multiplicities.append(multiplicities[-1][parents] * d / repeats)
    order = sorted(range(len(coefficients)), key=lambda d: coefficients[d] != 0)
    ends = list(accumulate(len(multiplicities[d]) for d in order))
    starts, steps = dict(zip(order, [0, *ends])), []
    for d, firsts in enumerate(sources):
        target, size = starts[d + 1], len(multiplicities[d])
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
        columns, monomials = U[rows].T, store[:, : rows.stop - rows.start]
        usual = np.setbufsize(64)  # NumPy would copy rows that are shorter than its buffer, at a third of the time
        try:
            for i, source, target in recipe.steps:
                np.multiply(columns[i], monomials[source], out=monomials[target])
        finally:
            np.setbufsize(usual)
        yield rows, monomials[recipe.size - len(recipe.factors) :]
