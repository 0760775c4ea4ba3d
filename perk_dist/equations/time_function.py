"""Scalar functions of time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.errors import ComputationError, InputError, describe
from perk_dist.flows.pieces import SCAN_POINTS, Pieces, resolve

MOST_SCAN_POINTS = 10**7


class TimeFunction:
    """The user's function of t, checked at each call. Local; the caller makes its errors collective."""

    def __init__(self, function: Callable[[float], float], owner: str) -> None:
        if not callable(function):
            raise InputError(f"the time of {owner} must be a function of t")
        self.function, self.owner = function, owner
        # Terms with equal keys vary alike.
        self.key: Any = getattr(function, "text", None) or function
        self.knots: Array = np.asarray(getattr(function, "knots", ()), float)
        self._pieces: dict[tuple[Any, ...], Pieces] = {}

    def __call__(self, t: float) -> float:
        try:
            value = float(self.function(t))
        except (Exception, SystemExit) as error:
            what = f"the time function of {self.owner}"
            raise ComputationError(f"{what} failed at t = {t:g}: {describe(error)}") from error
        if not math.isfinite(value):
            raise ComputationError(f"the time function of {self.owner} is {value} at t = {t:g}")
        return value

    def times(self, other: "TimeFunction | None") -> "TimeFunction":
        if other is None:
            return self
        product = TimeFunction(lambda t: self(t) * other(t), self.owner)
        product.key, product.knots = (self.key, other.key), np.union1d(self.knots, other.knots)
        return product

    def pieces(self, span: tuple[float, float], rtol: float, spacing: float | None = None) -> Pieces:
        """Every feature wider than `spacing`, or than the usual part of the span, is resolved."""
        if (key := (span, rtol, spacing)) not in self._pieces:
            points = max(SCAN_POINTS, min(math.ceil((span[1] - span[0]) / (spacing or math.inf)), MOST_SCAN_POINTS))
            self._pieces[key] = resolve(self._at_each, *span, rtol, self.knots, points)
        return self._pieces[key]

    def _at_each(self, times: Array) -> Array:
        if getattr(self.function, "vectorised", False):
            values = np.broadcast_to(self.function(times), times.shape)  # type: ignore[arg-type]
            if np.isfinite(values).all():
                return values
        return np.array([self(t) for t in times.tolist()])


def product_of(first: TimeFunction | None, second: TimeFunction | None) -> TimeFunction | None:
    return first.times(second) if first else second


def samples(time: TimeFunction | None, times: Sequence[float]) -> list[list[float]]:
    """For a fingerprint."""
    return [[time(t) if time else 1.0] for t in times]


def name_of(function: Any) -> str:
    """An expression's text, or a function's name."""
    return str(getattr(function, "text", None) or getattr(function, "__name__", type(function).__name__))
