"""Scalar functions of time."""

import cmath
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.errors import CallError, ComputationError, InputError, describe
from perk_dist.flows.exact.faint import cut_where_faint
from perk_dist.flows.exact.pieces import Pieces, resolve, scan_points

# The part of the tolerance to which a function is resolved. It is small, because a source can cancel itself.
TIME_PART = 1e-5
# Noise below this part of the tolerance is counted in the estimate, and not looked into.
NOISE_PART = 0.1
# A function is taken to be real if it returns no complex number at so many times.
TYPE_PROBES = 129
# In radians over the span: low enough for the quadrature of one piece, and in no simple ratios.
MOMENT_FREQUENCIES = (0.0, 1.9, 4.3, 7.1, 10.7)


class Formula(ABC):
    """A function from a problem file, of which more is known than of the user's code. It takes arrays."""

    text: str  # the same for two formulas only if they are the same function
    knots: Sequence[float] | Array = ()  # the times at which it has kinks or jumps

    @abstractmethod
    def __call__(self, *arguments: Any) -> Any: ...


class UsersFunction:
    """The user's function of t, checked at each call. Local; the caller makes its errors collective."""

    def __init__(self, function: Callable[[float], complex], owner: str) -> None:
        if not callable(function):
            raise InputError(f"the time of {owner} must be a function of t")
        self.function = function
        self.what = f"the time function of {owner}"
        self.formula: Formula | None = function if isinstance(function, Formula) else None
        self.key: Any = self.formula.text if self.formula else _hashable(function)
        self.real = False  # until it has been probed

    def __call__(self, t: float) -> complex:
        try:
            value = self.function(t)
            value = complex(value) if not isinstance(value, float) and np.iscomplexobj(value) else float(value)  # type: ignore
        except (Exception, SystemExit) as error:
            raise CallError(f"{self.what} failed at t = {t:g}: {describe(error)}") from error
        if not cmath.isfinite(value):
            raise ComputationError(f"{self.what} is {value} at t = {t:g}")
        if self.real and value.imag:
            raise ComputationError(f"{self.what} is complex at t = {t:g} alone; let it return a complex number always")
        return value.real if self.real else value

    def at_each(self, times: Array) -> Array:
        """The values are checked all at once. If one is at fault, the single calls find it and name it."""
        with suppress(Exception, SystemExit):
            values = self._unchecked(times)
            if np.isfinite(values).all() and not (self.real and values.imag.any()):
                return values if values.imag.any() else values.real
        return np.array([self(t) for t in times.tolist()])

    def _unchecked(self, times: Array) -> Array:
        if self.formula:
            return np.broadcast_to(self.formula(times), times.shape)
        return np.fromiter(map(self.function, times.tolist()), complex, len(times))

    def looks_real(self, span: tuple[float, float]) -> bool:
        for t in probe_times(span):
            with suppress(ComputationError):  # the run reports it, if it ever asks for that time
                if isinstance(self(t), complex):
                    return False
        return True


class TimeFunction:
    """A product of the user's functions, each with whether it is conjugated. Local."""

    def __init__(self, factors: list[tuple[UsersFunction, bool]]) -> None:
        self.factors = factors
        self.knots: Array = np.concatenate(
            [np.asarray(f.formula.knots if f.formula else (), float) for f, _ in factors]
        )
        self._pieces: dict[tuple[Any, ...], Pieces] = {}

    @classmethod
    def of(cls, function: Callable[[float], complex], owner: str) -> "TimeFunction":
        if isinstance(function, TimeFunction):
            return function
        return cls([(UsersFunction(function, owner), False)])

    def __call__(self, t: float) -> complex:
        return math.prod(f(t).conjugate() if conjugated else f(t) for f, conjugated in self.factors)  # type: ignore

    def conjugate(self) -> "TimeFunction":
        return TimeFunction([(f, not conjugated) for f, conjugated in self.factors])

    @property
    def key(self) -> Hashable:
        """Terms with equal keys vary alike."""
        return frozenset(Counter((f.key, conjugated and not f.real) for f, conjugated in self.factors).items())

    @property
    def real(self) -> bool:
        return self.key == self.conjugate().key

    def pieces(self, span: tuple[float, float], tolerance: float, spacing: float | None = None) -> Pieces:
        """Returns the pieces for a result within `tolerance`.

        They show any feature wider than `spacing` or the scan's.
        """
        if (key := (span, tolerance, spacing)) not in self._pieces:
            points = scan_points(span, spacing)
            knots = np.unique(self.knots)
            self._pieces[key] = resolve(self._at_each, *span, _rtol(tolerance), knots, points, NOISE_PART * tolerance)
        return self._pieces[key]

    def pieces_at(
        self, outputs: Sequence[float], span: tuple[float, float], tolerance: float, spacing: float | None
    ) -> Pieces:
        """Returns the `pieces`, cut where they are not accurate relative to the function's value at an output."""
        found = self.pieces(span, tolerance, spacing)
        return cut_where_faint(found, self._at_each, np.array(outputs), _rtol(tolerance), NOISE_PART * tolerance)

    def moments(self, span: tuple[float, float], tolerance: float, spacing: float | None) -> list[float] | None:
        """Integrals of its pieces against cosines, which any pulse or shift of a jump changes. None if it fails."""
        try:
            x, weights, values = self.pieces(span, tolerance, spacing).quadrature(0.0, span[1] - span[0])
        except ComputationError:
            return None
        found = np.cos(np.outer(MOMENT_FREQUENCIES, x)) @ (weights * values)
        return [float(weights @ abs(values)), *found.real.tolist(), *found.imag.tolist()]

    def _at_each(self, times: Array) -> Array:
        first, *others = (f.at_each(times).conj() if conjugated else f.at_each(times) for f, conjugated in self.factors)
        return math.prod(others, start=first)


def _rtol(tolerance: float) -> float:
    """Returns the relative accuracy of a piece. Interpolation in doubles reaches no further than 1e-13."""
    return max(TIME_PART * tolerance, 1e-13)


def _hashable(function: Any) -> Hashable:
    try:
        hash(function)
    except TypeError:
        return id(function)
    return function


def probe_times(span: tuple[float, float], count: int = TYPE_PROBES) -> list[float]:
    return np.linspace(span[0], span[1] if span[1] < math.inf else span[0] + 1, count).tolist()


def product_of(first: TimeFunction | None, second: TimeFunction | None) -> TimeFunction | None:
    return TimeFunction(first.factors + second.factors) if first and second else first or second


def samples(time: TimeFunction | None, times: Sequence[float]) -> list[list[float]]:
    """Returns the values at these times, for a fingerprint."""
    return [np.array([time(t) if time else 1.0]).view(float).tolist() for t in times]


def name_of(function: Any) -> str:
    """Returns an expression's text, or a function's name."""
    return (
        function.text if isinstance(function, Formula) else str(getattr(function, "__name__", type(function).__name__))
    )
