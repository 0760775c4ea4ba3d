"""The response of a linear equation to sources time(t) W, by quadrature against the exponential.

On an interval a source is replaced by its Legendre series, whose response is exact. The error is the product of two
tails: that of the time function, and that of the kernel exp((t - s) L) W. So intervals can be long where either is
smooth, and the kernel is smooth except just before t. The work on matrices does not grow with the swings.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre

from perk_dist.arrays import EPS, Array, adjoint, norm, one_norm
from perk_dist.flows.exact.pieces import MOMENTS, Pieces, legendre_basis
from perk_dist.reduced.phi import TAYLOR_RADIUS, TAYLOR_TERMS, Exponential

T = TypeVar("T")
# A source's own moments take some 200 matrices of memory, and make each further time cheap. More sources share theirs.
FEW_SOURCES = 4


@cache
def _tables() -> tuple[Array, Array, Array]:
    """Returns the polynomials on each half of [0, 1] in the half's own; and their moments against (1 - x)^j / j!."""
    x, w = legendre.leggauss(2 * MOMENTS)
    x = (x + 1) / 2
    w = w / 2
    early, late = (legendre_basis((x + half) / 2).T * w @ legendre_basis(x) for half in (0, 1))
    powers = np.array([(1 - x) ** j / math.factorial(j) for j in range(TAYLOR_TERMS)])
    return early, late, powers * w @ legendre_basis(x)


class _ByLength(Generic[T]):
    """Remembers a function of h for the lengths h 2^j, and for the two latest such families."""

    def __init__(self, make: Callable[[float], T]) -> None:
        self._make = make
        self._families: Callable[[float], dict[int, T]] = lru_cache(maxsize=2)(lambda _: {})

    def __call__(self, h: float) -> T:
        mantissa, exponent = math.frexp(h * (1 + 2.0**-41))
        family = self._families(round(mantissa, 12))
        if exponent not in family:
            family[exponent] = self._make(h)
        return family[exponent]


class Propagator(NamedTuple):
    """S -> left S right^H. It also takes a stack of matrices."""

    left: Array
    right: Array

    def __call__(self, S: Array) -> Array:
        return self.left @ S @ adjoint(self.right)

    def after(self, first: "Propagator") -> "Propagator":
        return Propagator(self.left @ first.left, self.right @ first.right)


class Semigroup:
    """exp(h L) for L S = H S + S K^H, by squaring. All sources share it."""

    def __init__(self, H: Array, K: Array) -> None:
        self.H = H
        self.K = K
        self._rate = one_norm(H) + one_norm(K)
        self._exponentials = _ByLength(self._squared)

    def __call__(self, h: float) -> Propagator:
        left, right = self._exponentials(h)
        return Propagator(left.P, right.P)

    def is_short(self, h: float) -> bool:
        """Returns whether a Taylor series serves."""
        return h * self._rate <= TAYLOR_RADIUS

    def generator(self, S: Array) -> Array:
        return self.H @ S + S @ adjoint(self.K)

    def _squared(self, h: float) -> tuple[Exponential, Exponential]:
        sides = (self.H,) if self.K is self.H else (self.H, self.K)
        if self.is_short(h):
            found = [Exponential.of_small(h * M) for M in sides]
        else:
            found = [half.after(half) for half in self._exponentials(h / 2)[: len(sides)]]
        return found[0], found[-1]


class _Interval(NamedTuple):
    """An interval of length h, with the Legendre coefficients of the sources that it integrates, and else zeros."""

    h: float
    later: Propagator | None  # from its end to the time that was asked for
    coefficients: Array  # sources x MOMENTS

    def carried(self, S: Array) -> Array:
        return self.later(S) if self.later else S


class Response:
    """The solution of S' = L S + sum_j times[j](t) W[j], from zero. Times count from the start."""

    def __init__(self, semigroup: Semigroup, W: Array, times: Sequence[Pieces], rtol: float) -> None:
        self.semigroup = semigroup
        self.W = W
        self.times = times
        self.rtol = rtol
        self.t = 0.0
        self.S = np.zeros(W.shape[1:])
        self._peaks = np.array([time.peak or 1.0 for time in times])
        # One sum with random factors stands for all sources where only the smoothness of the kernel is asked for.
        self._mixture = np.append(1.0, np.random.default_rng(0).choice([-1.0, 1.0], len(W) - 1))
        self._typical = np.tensordot(self._mixture * self._peaks, W, 1)
        self._moments = _ByLength(self._typical_moments)

    def at(self, t: float) -> Array:
        """Returns the response at the time t.

        Ascending times are cheapest, and so are steps in the ratio of powers of 2.
        """
        if t < self.t:
            self.t = 0.0
            self.S = np.zeros(self.W.shape[1:])
        if t > self.t:
            a = self.t
            h = t - self.t
            everything = range(len(self.W))
            carried = self.semigroup(h)(self.S)
            # Each pass finds the size of the result, which says how accurate the next must be.
            size = math.inf
            S: Array = carried + self._integral(h, self._intervals(a, h, None, everything, math.inf))
            while size > 4 * norm(S):
                size = norm(S)
                S = carried + self._integral(h, self._intervals(a, h, None, everything, self.rtol * size))
            self.t = t
            self.S = S
        return self.S

    def transient(self, h: float) -> Array:
        """Returns the response after a time h to the strongest sources that can be switched on for so long."""
        coefficients = np.zeros((len(self.W), MOMENTS))
        coefficients[:, 0] = self._mixture * [min(time.peak, time.integral / h) for time in self.times]
        return self._integral(h, iter([_Interval(h, None, coefficients)]))

    def _intervals(
        self, a: float, h: float, later: Propagator | None, sources: Sequence[int], atol: float
    ) -> Iterator[_Interval]:
        """Bisects [a, a + h] for each of these sources until its series errs by less than atol.

        Bisection also ends at the rounding errors of the interval's own response. Those decay with that response, so
        a source that has long been switched off keeps its relative accuracy.
        """
        series = {j: self.times[j].series(a, a + h) for j in sources}
        interval = _Interval(h, later, np.zeros((len(self.W), MOMENTS), self.W.dtype))
        rough = []
        if not (self.semigroup.is_short(h) or h <= 64 * math.ulp(a + h) or atol == math.inf):
            moments = self._moments(h)
            kernel_tail = max(norm(interval.carried(S)) for S in moments[-2:])
            rounding = EPS * norm(interval.carried(moments[0]))
            rough = [
                j
                for j, (_, tail, peak) in series.items()
                if tail / self._peaks[j] * kernel_tail > max(atol, peak / self._peaks[j] * rounding)
            ]
        for j in series.keys() - rough:
            interval.coefficients[j] = series[j].coefficients
        if interval.coefficients.any():
            yield interval
        if rough:
            half = self.semigroup(h / 2)
            yield from self._intervals(a, h / 2, later.after(half) if later else half, rough, atol)
            yield from self._intervals(a + h / 2, h / 2, later, rough, atol)

    def _integral(self, h: float, intervals: Iterator[_Interval]) -> Array:
        """Returns the sum of the responses to intervals whose lengths are h, h / 2, h / 4, ..."""
        if len(self.W) == 1:
            parts = (i.carried(np.tensordot(i.coefficients[0] / self._peaks, self._moments(i.h), 1)) for i in intervals)
            return sum(parts, np.zeros(self.W.shape[1:]))
        # The exponentials commute with L. So the source on an early half can be carried to the late one and added to
        # it, and all sources end up as one polynomial on an interval that is short.
        by_length: dict[float, list[_Interval]] = {}
        for interval in intervals:
            by_length.setdefault(interval.h, []).append(interval)
        (early, late, taylor) = _tables()
        source = np.zeros((MOMENTS, *self.W.shape[1:]))
        while True:
            for interval in by_length.pop(h, ()):
                source = source + interval.carried(np.tensordot(interval.coefficients.T, self.W, 1))
            if self.semigroup.is_short(h):
                break
            h /= 2
            source = self.semigroup(h)(np.tensordot(early.T, source, 1)) + np.tensordot(late.T, source, 1)
        S = np.zeros(self.W.shape[1:])
        for term in np.tensordot(taylor[::-1], source, 1):  # Horner's rule
            S = h * (term + self.semigroup.generator(S))
        return S

    def _typical_moments(self, h: float) -> Array:
        """Returns the responses at the end of an interval to the typical source times each Legendre polynomial."""
        early, late, taylor = _tables()
        if not self.semigroup.is_short(h):
            half = self._moments(h / 2)
            return self.semigroup(h / 2)(np.tensordot(early, half, 1)) + np.tensordot(late, half, 1)
        powers: list[Array] = [h * self._typical]
        for _ in range(1, TAYLOR_TERMS):
            powers.append(h * self.semigroup.generator(powers[-1]))
        return np.tensordot(taylor.T, powers, 1)


def responses(H: Array, K: Array, sources: Sequence[tuple[Array, Pieces]], rtol: float) -> list[Response]:
    """Returns the responses to these pairs of W and its time function, which add up."""
    semigroup = Semigroup(H, K)
    groups = [sources] if len(sources) > FEW_SOURCES else [[pair] for pair in sources]
    return [Response(semigroup, np.array([W for W, _ in group]), [time for _, time in group], rtol) for group in groups]
