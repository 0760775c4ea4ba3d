"""The solution of a small Riccati equation with constant data at any time, by the doubling algorithm."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from perk_dist.arrays import EPS, Array, finite, norm, one_norm
from perk_dist.cores.truncation import Factors
from perk_dist.errors import BlowUpError
from perk_dist.flows.exact.doubling import FlowMap, Riccati
from perk_dist.parallel.deadline import overdue, stop_for
from perk_dist.reduced.phi import TAYLOR_RADIUS

# An unstable eigenvector makes G_t grow like the square of P, and I + Y G_t as ill conditioned.
# This much growth costs six digits.
MOST_GROWTH = 1e3
# Times that differ by less than this part of the later one differ by rounding.
SAME_TIME = 16 * EPS
# Steps that shrink below this part of the time show that the solution escapes to infinity.
ESCAPE_DIGITS = 1e-10


class Escape(BlowUpError):
    """The solution is infinite at a finite time, or overflows there."""

    def __init__(self, time: float, overflow: bool = False) -> None:
        super().__init__(time, overflow)
        self.time = time
        self.overflow = overflow


class Doublings:
    """The flows over the times unit * 2^j, each composed of two of the one before."""

    def __init__(self, equation: Riccati, unit: float, may_escape: bool) -> None:
        self.equation = equation
        self.unit = unit
        self.may_escape = may_escape
        self.bottom = -max(0, math.ceil(math.log2(max(unit * equation.rate / TAYLOR_RADIUS, 1.0))))
        self.top: float = math.inf  # found on the way up
        self._flows: dict[int, FlowMap] = {}

    def reach(self, j: int) -> int:
        """Returns the largest i <= j for which the flow over unit * 2^i is well conditioned."""
        for i in count(self.bottom + 1):
            if i > min(j, self.top):
                break
            if i not in self._flows:
                stop_for(overdue())
                half = self[i - 1]
                whole = half.after(half)
                if _unsound(half, whole) or (self.may_escape and half.escapes(half.Y)):
                    self.top = i - 1
                else:
                    self._flows[i] = whole
        return int(min(j, self.top))

    def __getitem__(self, j: int) -> FlowMap:
        if j not in self._flows:
            assert j <= self.bottom
            self._flows[j] = self.equation.short_flow(self.unit * 2.0**j)
        return self._flows[j]

    def digits(self, t: float, slack: float) -> Iterator[FlowMap | None]:
        """Yields flows whose times add up to t within the `slack`, and None for one above the top."""
        while t + slack >= self.unit * 2.0**self.bottom and t > slack:
            j = math.floor(math.log2((t + slack) / self.unit))
            yield self[j] if self.reach(j) == j else None
            t -= self.unit * 2.0**j
        if t > slack:
            yield self.equation.short_flow(t)


def _unsound(half: FlowMap, whole: FlowMap) -> bool:
    before = half.growth
    after = whole.growth
    if not (finite(whole.Y) and after < 1e140):
        return True
    # Exponential growth squares the norm, where a transient only multiplies it.
    return whole.G is not None and after > MOST_GROWTH and after > math.sqrt(MOST_GROWTH) * before


class RiccatiFlow:
    """Times count from the start, and `horizon` is the unit of the doublings."""

    def __init__(self, equation: Riccati, start: Factors, horizon: float) -> None:
        self.equation = equation
        self.start = start
        self.horizon = horizon
        self.may_escape = equation.G is not None and not (
            equation.K is equation.H and all(map(_semidefinite, (equation.W, equation.G, start.matrix)))
        )
        self.doublings = self._first = Doublings(equation, horizon, self.may_escape)
        self.t = 0.0
        self.S = start.matrix
        self._centre: Array | None = None  # the doublings belong to S minus this
        self._stride: tuple[float, FlowMap | None] = (0.0, None)

    def at(self, t: float) -> Array:
        """Returns the solution at the time t, or raises `Escape`. Ascending times are cheapest."""
        if t < self.t:
            self.t = 0.0
            self.S = self.start.matrix
            self.doublings = self._first
            self._centre = None
        if t > self.t and self._centre is None:
            self._leap(t)
        if t - self.t > SAME_TIME * t and not self._stride_to(t):
            self._march(t)
        return self.S

    def _leap(self, t: float) -> None:
        """Goes straight from the start to the last doubled time before t, so that rounding errors do not add up."""
        j = self.doublings.reach(math.floor(math.log2(t / self.horizon * (1 + SAME_TIME))))
        time = self.horizon * 2.0**j
        flow = self.doublings[j]
        repeats = self.t and abs(t - self.t - self._stride[0]) <= SAME_TIME * t and 2 * self.t > t
        if time <= self.t or repeats or (self.may_escape and flow.escapes(self.start.matrix)):
            return
        if finite(S := flow.of_factors(self.start)):
            self.t = time
            self.S = S

    def _stride_to(self, t: float) -> bool:
        """Equal steps, as between output times, share one flow."""
        length, flow = self._stride
        if abs(t - self.t - length) > SAME_TIME * t or self.may_escape:
            self._stride = (t - self.t, None)
            return False
        if flow is None:
            for digit in self.doublings.digits(length, SAME_TIME * t):
                if digit is None:
                    return False
                flow = digit if flow is None else digit.after(flow)
            self._stride = (length, flow)
        return flow is not None and self._apply(flow, t)

    def _march(self, t: float) -> None:
        highest: float = math.inf
        while (left := t - self.t) > SAME_TIME * t:
            wanted = math.floor(math.log2((left + SAME_TIME * t) / self.horizon))
            j = self.doublings.reach(int(min(wanted, highest)))
            rest = wanted < self.doublings.bottom and j == wanted
            step = left if rest else self.horizon * 2.0**j
            before = self.S
            if not self._apply(self.doublings.equation.short_flow(left) if rest else self.doublings[j], self.t + step):
                if step < ESCAPE_DIGITS * self.t or not step:
                    raise Escape(self.t + step, overflow=norm(self.S) > 1e200)
                highest = j - 1
                continue
            highest += 1
            if j == self.doublings.top < wanted:
                if (abs(self.S - before) <= 16 * EPS * abs(self.S)).all():
                    # The unstable eigenvectors are exactly at rest.
                    self.t = t
                elif self.equation.G is not None:
                    # The feedback that has built up by now may have tamed the eigenvectors that ended the doubling.
                    self._centre = self.S
                    self._stride = (0.0, None)
                    self.doublings = Doublings(self.equation.about(self.S), self.horizon, self.may_escape)
        self.t = t

    def _apply(self, flow: FlowMap, t: float) -> bool:
        S = self.S if self._centre is None else self.S - self._centre
        if (self.may_escape and flow.escapes(S)) or not finite(S := flow(S)):
            return False
        self.t = t
        self.S = S if self._centre is None else S + self._centre
        return True


def _semidefinite(M: Array) -> bool:
    """Returns whether M is semidefinite up to rounding, in any units."""
    scales = np.sqrt(abs(M.diagonal()) + EPS * one_norm(M) * EPS)
    scales[scales == 0] = 1.0
    scaled = M / scales / scales[:, None]
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).min(initial=0) >= -100 * EPS * len(M))
