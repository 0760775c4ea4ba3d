"""phi-functions of the reduced operator L S = sum_k S x_k H_k."""

from functools import lru_cache
from math import factorial, prod

import numpy as np

from perk_dist.arrays import EPS, Array, one_norm
from perk_dist.cores import PerMode, kronecker_sum, multi_mode_dot, outer
from perk_dist.flows.galerkin import LinearPart, abscissa

HIGHEST = 3
PHI_SERIES_RADIUS, PHI_SERIES_TERMS = 0.25, 12
_SERIES = [1 / factorial(j + HIGHEST) for j in range(14)]


def phi_values(z: Array, highest: int = HIGHEST) -> Array:
    """phi_0(z), ..., phi_highest(z), entry by entry."""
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
        """sum_k phi_k(tau L) Z[k], between `enter` and `leave`."""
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
        """sum_k phi_k(tau L) Z[k]: the solution at s = 1 of S' = tau L S + g(s), with derivatives Z[1:] of g at 0."""
        *shorter, whole = self._squared(tau)
        result = multi_mode_dot(Z[0], whole)
        if len(Z) == 1:
            return result
        g, delta = Z[1:], 0.5 ** len(shorter)
        # w[j] is the response at the time delta to the j-th derivative of g.
        w = term = delta * g
        scaled = [delta * tau * H for H in self.matrices]
        for m in range(2, PHI_SERIES_TERMS + len(g) + 1):
            term = np.array([kronecker_sum(S, scaled) for S in term]) / m
            if m <= len(g):
                term[: 1 - m] += delta**m / factorial(m) * g[m - 1 :]
            w = w + term
        for exponentials in shorter:
            doubled = np.array([multi_mode_dot(S, exponentials) for S in w]) + w
            for j in range(1, len(g)):
                doubled[:-j] += delta**j / factorial(j) * w[j:]
            w, delta = doubled, 2 * delta
        return result + w[0]


def evenly_shifted(modes: LinearPart) -> PerMode[Array]:
    """Matrices with the same L, such that no exponential overflows where their product does not."""
    if modes.symmetric or max(mode.abscissa for mode in modes) < 0:
        return modes.each(lambda mode: mode.matrix)
    mean = abscissa(modes) / len(modes)
    return modes.each(lambda mode: mode.matrix + (mean - mode.abscissa) * np.eye(len(mode.H)))


def _squarings(tau: float, matrices: PerMode[Array]) -> list[tuple[Array, ...]]:
    """For j = ..., 1, 0, the modes' exponentials over the time tau / 2^j."""
    reach = tau * sum(map(one_norm, matrices))
    squarings = int(np.ceil(np.log2(max(reach / PHI_SERIES_RADIUS, 1.0))))
    return list(zip(*matrices.each(lambda H: _exponentials(tau * H, squarings))))


def _exponentials(A: Array, squarings: int) -> list[Array]:
    """exp(A / 2^j) for j = squarings, ..., 0."""
    identity, scaled = np.eye(len(A)), A * 0.5**squarings
    D = scaled / PHI_SERIES_TERMS
    for m in range(PHI_SERIES_TERMS - 1, 0, -1):
        D = (scaled + scaled @ D) / m
    squares = [identity + D]
    for _ in range(squarings):
        if abs(squares[-1]).sum(axis=0).max(initial=0) < 0.5:
            squares.append(squares[-1] @ squares[-1])  # every mode has decayed, and exp - I would now lose them
        else:
            D = 2 * D + D @ D  # exp - I keeps the slow modes, which I + D rounds away
            squares.append(identity + D)
    return squares


def diagonalising_error(modes: LinearPart, tau: float) -> float:
    """What rounding in the eigenvectors and eigenvalues of modes without symmetry may add to a step."""
    general = [mode for mode in modes if not mode.symmetric]
    condition = prod(mode.condition for mode in general)
    return EPS * condition * sum(1 + tau * abs(mode.values).max() for mode in general)
