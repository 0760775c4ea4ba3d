"""phi-functions of the reduced operator L S = H S + S K^H."""

from functools import lru_cache
from math import factorial, prod

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, one_norm
from perk_dist.flows.galerkin import Galerkin

HIGHEST = 3
PHI_SERIES_RADIUS, PHI_SERIES_TERMS = 0.25, 12
_SERIES = np.array([1 / factorial(j + HIGHEST) for j in range(14)])


def phi_values(z: Array) -> Array:
    """phi_0(z), ..., phi_3(z), entry by entry."""
    small = abs(z) < 0.5
    values = np.empty((HIGHEST + 1, *z.shape), z.dtype)
    safe = np.where(small, 1.0, z)
    values[0] = np.exp(z)
    for k in range(1, HIGHEST + 1):
        values[k] = (values[k - 1] - 1 / factorial(k - 1)) / safe
    # That recurrence cancels near zero, where it is stable downwards.
    near = z[small]
    series = np.vander(near, len(_SERIES), increasing=True) @ _SERIES
    for k in range(HIGHEST, 0, -1):
        values[k][small] = series
        series = 1 / factorial(k - 1) + near * series
    return values


class Diagonalised:
    """In the eigenvectors of both sides."""

    def __init__(self, left: Galerkin, right: Galerkin) -> None:
        (a, self.P, self.P_inverse), (b, R, R_inverse) = left.eigenbasis, right.eigenbasis
        self.R, self.R_inverse, self.real = adjoint(R), adjoint(R_inverse), left.real
        rates = a[:, None] + b.conj()
        self._values = lru_cache(maxsize=4)(lambda tau: phi_values(tau * rates))

    def enter(self, S: Array) -> Array:
        return self.P_inverse @ S @ self.R_inverse

    def leave(self, modes: Array) -> Array:
        S = self.P @ modes @ self.R
        return S.real if self.real else S

    def __call__(self, tau: float, Z: Array) -> Array:
        """sum_k phi_k(tau L) Z[k], between `enter` and `leave`."""
        return np.einsum("kij,kij->ij", self._values(tau)[: len(Z)], Z)


class Squared:
    """For any sides, by scaling and squaring at a cost that grows like log ||tau L||."""

    def __init__(self, left: Galerkin, right: Galerkin) -> None:
        self.H, self.K = H, K = evenly_shifted(left, right)
        self._squared = lru_cache(maxsize=4)(lambda tau: _squarings(tau, H, K))

    def enter(self, S: Array) -> Array:
        return S

    leave = enter

    def __call__(self, tau: float, Z: Array) -> Array:
        """sum_k phi_k(tau L) Z[k]: the solution at s = 1 of S' = tau L S + g(s), with derivatives Z[1:] of g at 0."""
        left, right = self._squared(tau)
        result = left[-1] @ Z[0] @ adjoint(right[-1])
        if len(Z) == 1:
            return result
        g, delta = Z[1:], 0.5 ** (len(left) - 1)
        # w[j] is the response at the time delta to the j-th derivative of g.
        w = term = delta * g
        H, K = delta * tau * self.H, delta * tau * self.K
        for m in range(2, PHI_SERIES_TERMS + len(g) + 1):
            term = (H @ term + term @ adjoint(K)) / m
            if m <= len(g):
                term[: 1 - m] += delta**m / factorial(m) * g[m - 1 :]
            w = w + term
        for E_left, E_right in zip(left[:-1], right[:-1]):
            doubled = E_left @ w @ adjoint(E_right) + w
            for j in range(1, len(g)):
                doubled[:-j] += delta**j / factorial(j) * w[j:]
            w, delta = doubled, 2 * delta
        return result + w[0]


def evenly_shifted(left: Galerkin, right: Galerkin) -> tuple[Array, Array]:
    """H and K with the same L, such that neither exponential overflows where their product does not."""
    if left is right or max(left.abscissa, right.abscissa) < 0:
        return left.matrix, right.matrix
    shift = (left.abscissa - right.abscissa) / 2
    return left.matrix - shift * np.eye(len(left.H)), right.matrix + shift * np.eye(len(right.H))


def _squarings(tau: float, H: Array, K: Array) -> tuple[list[Array], list[Array]]:
    reach = tau * (one_norm(H) + one_norm(K))
    squarings = int(np.ceil(np.log2(max(reach / PHI_SERIES_RADIUS, 1.0))))
    left = _exponentials(tau * H, squarings)
    return left, left if K is H else _exponentials(tau * K, squarings)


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


def diagonalising_error(left: Galerkin, right: Galerkin, tau: float) -> float:
    """What rounding in the eigenvectors and eigenvalues of sides without symmetry may add to a step."""
    sides = [side for side in (left, right) if not side.symmetric]
    condition = prod(side.condition for side in sides)
    return EPS * condition * sum(1 + tau * abs(side.values).max() for side in sides)
