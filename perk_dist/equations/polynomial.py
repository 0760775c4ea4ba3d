"""Entrywise polynomials of a low-rank matrix.

The d-th entrywise power of sum_i s_i u_i v_i^T is a sum over the monomials of degree d in the columns of U and of V.
There are too many to store, so each product makes them anew for one chunk of rows at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import comb

import numpy as np

from perk_dist.arrays import Array
from perk_dist.equations.term import Sides, TallTerm, Term
from perk_dist.errors import ComputationError
from perk_dist.linalg.inputs import real_matrix
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.tall import chunks, empty
from perk_dist.parallel.team import Team

CHUNK_ENTRIES = 1 << 18
MOST_MONOMIALS = 2_000_000


@dataclass(frozen=True, eq=False)
class Polynomial(Term):
    """G = sum_d coefficients[d] * X**d, entry by entry, exactly."""

    coefficients: Sequence[float]

    def bind(self, sides: Sides) -> TallTerm:
        c = np.trim_zeros(real_matrix(self.coefficients, "polynomial").ravel(), "b")
        team = sides.left.team
        return TallTerm(True, lambda _: ["polynomial", *map(repr, c.tolist())], lambda t, X, _: _Value(team, c, X))


class _Value:
    def __init__(self, team: Team, coefficients: Array, X: LowRank) -> None:
        self.team, self.X, self.degree = team, X, max(len(coefficients) - 1, 0)
        count = comb(X.rank + self.degree, self.degree)
        if count > MOST_MONOMIALS:
            raise ComputationError(
                f"a polynomial of degree {self.degree} has {count} monomials at rank {X.rank};"
                " limit the rank, or give it as an entrywise function"
            )
        steps, degrees, multiplicities = _recipe(X.rank, self.degree)
        powers = np.ones(count)
        for i, source, target in steps:
            powers[target] = X.s[i] * powers[source]
        self.weights = (np.append(coefficients, 0.0)[degrees] * multiplicities * powers)[:, None]

    def times(self, V: Array) -> Array:
        return self._product(self.X.U, self.X.V, V)

    def transposed_times(self, U: Array) -> Array:
        return self._product(self.X.V, self.X.U, U)

    def _product(self, left: Array, right: Array, block: Array) -> Array:
        C = np.zeros((len(self.weights), block.shape[1]))
        for rows, monomials in _monomials(right, self.degree):
            C += monomials @ block[rows]
        C = (self.weights * self.team.sum(C)).T
        product = empty(len(left), block.shape[1])
        for rows, monomials in _monomials(left, self.degree):
            np.matmul(C, monomials, out=product[rows].T)
        return product


@lru_cache(maxsize=16)
def _recipe(rank: int, degree: int) -> tuple[list[tuple[int, slice, slice]], Array, Array]:
    """Steps (i, source, target) that make monomials[target] = u_i * monomials[source]; degrees; multiplicities."""
    steps = []
    degrees, multiplicities = [0], np.ones(1)
    lowest, repeats = np.array([rank]), np.zeros(1)  # each monomial's lowest column, and its power
    begin = 0
    for d in range(1, degree + 1):
        end = len(degrees)
        for i in range(rank):
            source = slice(begin + int(np.searchsorted(lowest[begin:end], i)), end)
            power = np.where(lowest[source] == i, repeats[source] + 1, 1)
            steps.append((i, source, slice(len(degrees), len(degrees) + len(power))))
            degrees += [d] * len(power)
            multiplicities = np.append(multiplicities, multiplicities[source] * d / power)
            lowest, repeats = np.append(lowest, np.full(len(power), i)), np.append(repeats, power)
        begin = end
    return steps, np.array(degrees), multiplicities


def _monomials(U: Array, degree: int) -> Iterator[tuple[slice, Array]]:
    """Chunks of rows of U, each with its monomials as the rows of one reused array."""
    steps, degrees, _ = _recipe(U.shape[1], degree)
    width = max(CHUNK_ENTRIES // len(degrees), min(64, MOST_MONOMIALS // len(degrees)))
    store = np.empty((len(degrees), min(width, len(U))))
    store[0] = 1.0
    for rows in chunks(len(U), width):
        columns, monomials = U[rows].T, store[:, : rows.stop - rows.start]
        for i, source, target in steps:
            np.multiply(columns[i], monomials[source], out=monomials[target])
        yield rows, monomials
