"""phi-functions of the reduced operator L S = sum_k S x_k H_k."""

from functools import lru_cache
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, one_norm
from perk_dist.cores.products import PerMode, kronecker_sum, multi_mode_dot, outer
from perk_dist.parallel.helpers import times
from perk_dist.reduced.galerkin import LinearPart, abscissa

# The tableaus, of orders up to four, need no phi-function beyond this one.
HIGHEST = 3
# Nine terms of the exponential series are exact to rounding within this radius.
TAYLOR_RADIUS = 0.08
TAYLOR_TERMS = 9
_SERIES = [1 / factorial(j + HIGHEST) for j in range(14)]


def phi_values(z: Array, highest: int = HIGHEST) -> Array:
    """Returns phi_0(z), ..., phi_highest(z), entry by entry."""
    small = abs(z) < 0.5
    values = np.empty((highest + 1, *z.shape), z.dtype)
    safe = np.where(small, 1.0, z)
    np.exp(z, out=values[0])
    for k in range(1, highest + 1):
        np.divide(values[k - 1] - 1 / factorial(k - 1), safe, out=values[k])
    # That recurrence cancels near zero, where it is stable downwards.
    near = z[small]
    series = np.full_like(near, _SERIES[-1])
    for coefficient in _SERIES[-2::-1]:  # Horner's rule, in place
        series *= near
        series += coefficient
    for k in range(HIGHEST, 0, -1):
        if k <= highest:
            values[k][small] = series
        series = 1 / factorial(k - 1) + near * series
    return values


class Exponential(NamedTuple):
    """P, and P - I for as long as that holds slow eigenvectors which P would round away."""

    P: Array
    change: Array | None

    @classmethod
    def near_identity(cls, change: Array) -> "Exponential":
        P = np.eye(len(change)) + change
        # Once every eigenvector has decayed, P - I would lose them in turn.
        return cls(P, None if one_norm(P) < 0.5 else change)

    @classmethod
    def of_small(cls, A: Array) -> "Exponential":
        """Returns exp(A) within the Taylor radius."""
        return cls.near_identity(small_expm1(A))

    def after(self, first: "Exponential", loss: Array | float = 0.0) -> "Exponential":
        """Returns P (first.P - loss)."""
        if self.change is None or first.change is None:
            return Exponential(times(self.P, first.P - loss), None)
        return Exponential.near_identity(self.change + times(self.P, first.change - loss))


def small_expm1(A: Array) -> Array:
    """Returns exp(A) - I within the Taylor radius, by nine terms in four products (Paterson and Stockmeyer)."""
    powers = [A, times(A, A)]
    powers.append(times(powers[1], A))
    groups = [np.asarray(sum(M / factorial(first + j) for j, M in enumerate(powers))) for first in (1, 4, 7)]
    return groups[0] + times(powers[2], groups[1] + times(powers[2], groups[2]))


class Diagonalised:
    """In the eigenvectors of all modes, where L multiplies each entry by its `rates`."""

    def __init__(self, modes: LinearPart) -> None:
        values, self._vectors, self._inverses = zip(*(mode.eigenbasis for mode in modes))
        self.rates = rates = outer(np.add, values)
        self.real = modes[0].real
        self._values = lru_cache(maxsize=4)(lambda tau, highest: phi_values(tau * rates, highest))
        self._highest = 1  # all that Euler's method needs

    def enter(self, S: Array) -> Array:
        return multi_mode_dot(S, self._inverses)

    def leave(self, Z: Array) -> Array:
        S = multi_mode_dot(Z, self._vectors)
        return S.real if self.real else S

    def __call__(self, tau: float, Z: Array) -> Array:
        """Returns sum_k phi_k(tau L) Z[k], between `enter` and `leave`."""
        if len(Z) > 2:
            self._highest = HIGHEST
        return np.einsum("k...,k...->...", self._values(tau, self._highest)[: len(Z)], Z)


class Squared:
    """For any modes, by scaling and squaring at a cost that grows like log ||tau L||."""

    def __init__(self, modes: LinearPart) -> None:
        self.matrices = matrices = evenly_shifted(modes)
        self._squared = lru_cache(maxsize=4)(lambda tau: _squarings(tau, matrices))

    def enter(self, S: Array) -> Array:
        return S

    leave = enter

    def __call__(self, tau: float, Z: Array) -> Array:
        """Returns sum_k phi_k(tau L) Z[k].

        That solves S' = tau L S + g(s) from Z[0] to s = 1, where Z[1:] are the derivatives of g at 0.
        """
        *shorter, whole = self._squared(tau)
        result = multi_mode_dot(Z[0], whole)
        if len(Z) == 1:
            return result
        g = Z[1:]
        delta = 0.5 ** len(shorter)
        # w[j] is the response at the time delta to the j-th derivative of g.
        w = term = delta * g
        scaled = [delta * tau * H for H in self.matrices]
        for m in range(2, TAYLOR_TERMS + len(g) + 1):
            term = np.array([kronecker_sum(S, scaled) for S in term]) / m
            if m <= len(g):
                term[: 1 - m] += delta**m / factorial(m) * g[m - 1 :]
            w = w + term
        for exponentials in shorter:
            doubled = np.array([multi_mode_dot(S, exponentials) for S in w]) + w
            for j in range(1, len(g)):
                doubled[:-j] += delta**j / factorial(j) * w[j:]
            w = doubled
            delta = 2 * delta
        return result + w[0]


def evenly_shifted(modes: LinearPart) -> PerMode[Array]:
    """Matrices with the same L, such that no exponential overflows where their product does not."""
    if modes.symmetric or max(mode.abscissa for mode in modes) < 0:
        return modes.each(lambda mode: mode.matrix)
    mean = abscissa(modes) / len(modes)
    return modes.each(lambda mode: mode.matrix + (mean - mode.abscissa) * np.eye(len(mode.H)))


def _squarings(tau: float, matrices: PerMode[Array]) -> list[tuple[Array, ...]]:
    """Returns for j = ..., 1, 0 the modes' exponentials over the time tau / 2^j."""
    reach = tau * sum(map(one_norm, matrices))
    squarings = int(np.ceil(np.log2(max(reach / TAYLOR_RADIUS, 1.0))))
    return list(zip(*matrices.each(lambda H: _exponentials(tau * H, squarings))))


def _exponentials(A: Array, squarings: int) -> list[Array]:
    """Returns exp(A / 2^j) for j = squarings, ..., 0."""
    squares = [Exponential.of_small(A * 0.5**squarings)]
    for _ in range(squarings):
        squares.append(squares[-1].after(squares[-1]))
    return [square.P for square in squares]


def diagonalising_error(modes: LinearPart, tau: float) -> float:
    """Returns what rounding in the eigenvectors and eigenvalues of modes without symmetry may add to a step."""
    general = [mode for mode in modes if not mode.symmetric]
    condition = prod(mode.condition for mode in general)
    return EPS * condition * sum(1 + tau * abs(mode.values).max() for mode in general)
