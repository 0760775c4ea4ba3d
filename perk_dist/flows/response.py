"""The response of a linear equation to a source time(t) W, by quadrature against the exponential.

On an interval the source is replaced by its Legendre series, whose response is exact. The error is the product of two
tails: that of the time function, and that of the kernel exp((t - s) L) W. So intervals can be long where either is
smooth, and the kernel is smooth except just before t. The work on matrices does not grow with the swings.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from perk_dist.arrays import EPS, Array, adjoint, norm, one_norm
from perk_dist.flows.doubling import TAYLOR_RADIUS, Exponential
from perk_dist.flows.pieces import Pieces

MOMENTS = 8
TAYLOR_TERMS = 10


def legendre_basis(x: Array) -> Array:
    """The polynomials that are orthonormal on [0, 1], as columns."""
    return legendre.legvander(2 * x - 1, MOMENTS - 1) * np.sqrt(2 * np.arange(MOMENTS) + 1)


@cache
def _tables() -> tuple[Array, Array, Array]:
    """The polynomials on each half of [0, 1] in the half's own; and their moments against (1 - x)^j / j!."""
    x, w = legendre.leggauss(2 * MOMENTS)
    x, w = (x + 1) / 2, w / 2
    early, late = (legendre_basis((x + half) / 2).T * w @ legendre_basis(x) for half in (0, 1))
    powers = np.array([(1 - x) ** j / math.factorial(j) for j in range(TAYLOR_TERMS)])
    return early, late, powers * w @ legendre_basis(x)


class _Rung(NamedTuple):
    """For an interval of one length: the exponentials, and the response at its end to each polynomial."""

    left: Exponential
    right: Exponential
    moments: Array


class Response:
    """Of S' = H S + S K^H + time(t) W, from zero. Times count from the start of the time function."""

    def __init__(self, H: Array, K: Array, W: Array, time: Pieces, rtol: float) -> None:
        self.H, self.K, self.W, self.time, self.rtol = H, K, W, time, rtol
        self.t, self.S = 0.0, np.zeros(W.shape)
        self._rate = one_norm(H) + one_norm(K)
        self._ladders: Callable[[float], dict[int, _Rung]] = lru_cache(maxsize=2)(lambda _: {})

    def at(self, t: float) -> Array:
        """Cheapest for ascending times, and for steps in the ratio of powers of 2."""
        if t < self.t:
            self.t, self.S = 0.0, np.zeros(self.W.shape)
        if t > self.t:
            h = t - self.t
            rung = self.rung(h)
            carried = rung.left.P @ self.S @ adjoint(rung.right.P)
            a = self.time.start + self.t
            floor = EPS * self.time.size(a, a + h) * norm(rung.moments[0])
            # Each pass finds the size of the result, which says how accurate the next must be.
            size, S = math.inf, carried + self._integral(a, h, None, math.inf)
            while size > 4 * max(norm(S), floor):
                size = max(norm(S), floor)
                S = carried + self._integral(a, h, None, max(self.rtol * size, floor))
            self.t, self.S = t, S
        return self.S

    def _integral(self, a: float, h: float, later: tuple[Array, Array] | None, atol: float) -> Array:
        """The part from [a, a + h], carried to the end by the exponentials `later`."""
        rung = self.rung(h)

        def carried(S: Array) -> Array:
            return S if later is None else later[0] @ S @ adjoint(later[1])

        x, w, values = self.time.quadrature(a, a + h)
        basis = legendre_basis(x)
        coefficients = (w * values) @ basis
        tail = math.sqrt(w @ abs(values - basis @ coefficients) ** 2)
        resolved = h * self._rate <= TAYLOR_RADIUS or h <= 64 * math.ulp(a + h)
        if resolved or not tail * max(norm(carried(S)) for S in rung.moments[-2:]) > atol:
            return carried(np.tensordot(coefficients, rung.moments, 1))
        half = self.rung(h / 2)
        earlier = (half.left.P, half.right.P) if later is None else (later[0] @ half.left.P, later[1] @ half.right.P)
        return self._integral(a, h / 2, earlier, atol) + self._integral(a + h / 2, h / 2, later, atol)

    def rung(self, h: float) -> _Rung:
        mantissa, exponent = math.frexp(h * (1 + 2.0**-41))
        ladder = self._ladders(round(mantissa, 12))
        if exponent not in ladder:
            ladder[exponent] = self._taylor(h) if h * self._rate <= TAYLOR_RADIUS else _doubled(self.rung(h / 2))
        return ladder[exponent]

    def _taylor(self, h: float) -> _Rung:
        powers: list[Array] = [h * self.W]
        for _ in range(1, TAYLOR_TERMS):
            powers.append(h * self.H @ powers[-1] + powers[-1] @ (h * adjoint(self.K)))
        left = Exponential.of_small(h * self.H)
        right = left if self.K is self.H else Exponential.of_small(h * self.K)
        return _Rung(left, right, np.tensordot(_tables()[2].T, powers, 1))


def _doubled(half: _Rung) -> _Rung:
    early, late, _ = _tables()
    moments = half.left.P @ np.tensordot(early, half.moments, 1) @ adjoint(half.right.P) + np.tensordot(
        late, half.moments, 1
    )
    left = half.left.after(half.left)
    return _Rung(left, left if half.right is half.left else half.right.after(half.right), moments)
