"""A scalar function of time as a piecewise polynomial, whose pieces end at its jumps and kinks.

A function is resolved to the accuracy that is asked for, or else to the noise that its values have: from the rounding
of t, from single precision, or from anything else that shorter pieces do not remove.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from perk_dist.arrays import EPS, UNDERFLOW, Array, norm
from perk_dist.errors import ComputationError
from perk_dist.parallel.deadline import overdue, stop_for

# A function of time is a polynomial of this degree on each piece, which holds a period of a sine to ten digits.
DEGREE = 16
# The terms of a Legendre series, for which the response of the equation is known exactly.
MOMENTS = 8
# Each round of enrichment asks for the series on the same intervals, of which there are some hundreds.
KEPT_SERIES = 2048
# A feature that touches none of so many evenly spaced points is not seen.
SCAN_POINTS = 4096
# The user may ask for a finer scan, up to so many points, which take some seconds.
MOST_SCAN_POINTS = 10**7
# So many take a quarter of a minute. Whatever needs more is noise.
MOST_PIECES = 100_000
# Halving a piece divides the error at a kink by 2, and that of a smooth function by far more. Noise stays.
LEAST_GAIN = 4.0
# Interpolation magnifies noise, and a piece's error is the worst of many samples.
NOISE_MARGIN = 8.0
# A pole holds a part of the function's integral within the last digits of t; an integrable singularity hardly any.
POLE_PART = 1e-3
# On fewer points, the calls of a recurrence take longer than the cosines that it saves.
FEW_POINTS = 200

# Where in a piece noise is looked for: at no simple fractions, and so often that a train of pulses will miss one.
_WINDOWS = np.arange(1, 9) * (5**0.5 - 1) / 2 % 1
_NODES = chebyshev.chebpts2(DEGREE + 1)
_PARTS = (_NODES + 1) / 2
_DEGREES = np.arange(DEGREE + 1.0)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))
# Exact for a piece times a polynomial of its own degree.
_GAUSS = legendre.leggauss(DEGREE + 1)


def legendre_basis(x: Array) -> Array:
    """Returns the polynomials that are orthonormal on [0, 1], as columns."""
    return legendre.legvander(2 * x - 1, MOMENTS - 1) * np.sqrt(2 * np.arange(MOMENTS) + 1)


def _chebyshev_basis(x: Array) -> Array:
    """Returns T_k(x) = cos(k arccos x) on [-1, 1], along a last axis."""
    if x.size > FEW_POINTS:
        return chebyshev.chebvander(x, DEGREE)
    return np.cos(np.multiply.outer(np.arccos(x), _DEGREES))


def _chebyshev_sum(x: Array, coefficients: Array) -> Array:
    return chebyshev.chebval(x, coefficients) if x.size > FEW_POINTS else _chebyshev_basis(x) @ coefficients


class Expansion(NamedTuple):
    """The expansion of a function on an interval."""

    coefficients: Array  # in `legendre_basis`
    tail: float  # the root mean square of what they leave
    peak: float  # the largest modulus of the function


class Piece(NamedTuple):
    """The Chebyshev interpolant on [start, end)."""

    start: float
    end: float
    coefficients: Array
    error: float  # the largest difference from the function that was seen
    size: float  # the largest modulus
    slope: float  # the median modulus of the derivative, which a jump does not raise
    steep: tuple[float, float] | None  # neighbouring nodes between which most of the change happens


class Pieces:
    """The pieces of a span in their order. Time counts from the start, so that a late start costs no digits."""

    def __init__(self, pieces: list[Piece]) -> None:
        self.breaks = np.array([pieces[0].start, *(piece.end for piece in pieces)])  # on the user's clock
        self.pieces = pieces
        self._elapsed = self.breaks - self.breaks[0]
        self._series: dict[tuple[float, float], Expansion] = {}
        self.duration = float(self._elapsed[-1])
        self.coefficients = np.array([piece.coefficients for piece in pieces])
        _, weights, values = self.quadrature(0.0, self.duration)
        self.integral = self.duration * float(weights @ abs(values))  # of the modulus
        self.peak = float(abs(values).max())
        lengths = np.diff(self.breaks) / (self.integral or 1.0)
        # Relative to that integral: what the pieces leave unresolved, and what a step errs by as it rounds its times.
        self.error = float(lengths @ [piece.error for piece in pieces]) / NOISE_MARGIN
        self.clock_error = float(lengths @ [piece.slope * _tick(piece.start, piece.end) for piece in pieces]) / 4

    def quadrature(self, a: float, b: float) -> tuple[Array, Array, Array]:
        """Points and weights on [0, 1], which stands for [a, b], and the function's values there."""
        last = len(self.coefficients) - 1
        breaks = self._elapsed
        first = min(max(int(np.searchsorted(breaks, a, "right")) - 1, 0), last)
        which = np.arange(first, min(max(int(np.searchsorted(breaks, b)) - 1, first), last) + 1)
        starts = breaks[which, None]
        ends = breaks[which + 1, None]
        low = np.maximum(starts, a)
        high = np.minimum(ends, b)
        offsets = (high - low) * (_GAUSS[0] + 1) / 2
        within = np.clip(2 * (low - starts + offsets) / np.where(ends > starts, ends - starts, 1.0) - 1, -1, 1)
        values = np.einsum("ijk,ik->ij", _chebyshev_basis(within), self.coefficients[which])
        length = (b - a) or 1.0
        return ((low - a + offsets) / length).ravel(), ((high - low) / length * _GAUSS[1] / 2).ravel(), values.ravel()

    def series(self, a: float, b: float) -> Expansion:
        if (a, b) not in self._series:
            if len(self._series) >= KEPT_SERIES:
                self._series.clear()
            x, w, values = self.quadrature(a, b)
            basis = legendre_basis(x)
            coefficients = (w * values) @ basis
            tail = norm(np.sqrt(w) * (values - basis @ coefficients))
            self._series[a, b] = Expansion(coefficients, tail, float(abs(values).max()))
        return self._series[a, b]

    def jittered(self, random: np.random.Generator) -> "Pieces":
        """Returns the pieces as other samples of the same noise might give them. That spreads over all coefficients."""
        draws = random.standard_normal(self.coefficients.shape) / (2 * math.sqrt(DEGREE + 1))
        return Pieces([p._replace(coefficients=p.coefficients + p.error * z) for p, z in zip(self.pieces, draws)])


def scan_points(span: tuple[float, float], spacing: float | None) -> int:
    """Returns how many points see any feature that is wider than `spacing`, or than the usual scan's."""
    return max(SCAN_POINTS, min(math.ceil((span[1] - span[0]) / (spacing or math.inf)), MOST_SCAN_POINTS))


def resolve(
    function: Callable[[Array], Array], start: float, end: float, rtol: float, knots: Array, points: int = SCAN_POINTS,
    negligible: float = 0.0,
) -> Pieces:  # fmt: skip
    """Bisects until each piece fits the function, also at the scan's points, and then merges neighbours.

    knots: times at which the function is known to have a kink.
    negligible: a relative error above `rtol` that is put up with where bisection stops gaining.
    """
    fitter = Fitter(function, start, end, rtol, points, negligible)
    pieces = bisected(fitter, [start, *knots[(start < knots) & (knots < end)].tolist(), end], MOST_PIECES)
    result = Pieces(pieces)
    _refuse_poles(pieces, result.integral, fitter.scanned_peak)
    return result


def bisected(fitter: "Fitter", edges: Sequence[float], most: int) -> list[Piece]:
    """Returns pieces that fit between each two of the edges. After `most` of them, the rest stay as they are."""
    pieces = list[Piece]()
    for edge, following in pairwise(edges):
        first = len(pieces)
        todo = [(fitter.fit(edge, following), 0.0)]
        while todo:
            stop_for(overdue())
            piece, noise = todo.pop()
            if not fitter.fits(piece, noise) and len(pieces) < most and fitter.divisible(piece):
                middle = fitter.jump(piece) or (piece.start + piece.end) / 2
                halves = fitter.fit(middle, piece.end), fitter.fit(piece.start, middle)
                noise = fitter.noise(piece, halves)
                todo += [(half, noise) for half in halves]
                continue
            # Bisection leaves a row of ever shorter pieces on each side of a kink.
            while len(pieces) > first and fitter.fits(merged := fitter.fit(pieces[-1].start, piece.end), noise):
                piece = merged
                pieces.pop()
            pieces.append(piece)
    return pieces


def _tick(a: float, b: float) -> float:
    """Returns the spacing of floating-point times in [a, b]."""
    return math.ulp(max(abs(a), abs(b)))


def _refuse_poles(pieces: list[Piece], integral: float, scanned_peak: float) -> None:
    """Raises next to a pole, where the values are far above those of the scan, and the last digit of t changes them."""
    highest = max(pieces, key=lambda piece: piece.size)
    unsure = highest.size * _tick(highest.start, highest.end)
    if highest.size > scanned_peak / POLE_PART and unsure > POLE_PART * integral:
        raise ComputationError(
            f"a time function has a pole at t = {highest.start:.9g}, where it reaches {highest.size:.1e};"
            " end the span before it"
        )


class Fitter:
    def __init__(
        self, function: Callable[[Array], Array], start: float, end: float, rtol: float, points: int, negligible: float
    ) -> None:
        self.function = function
        self.duration = end - start
        self.rtol = rtol
        self.negligible = negligible
        self.scan = start + (end - start) * (np.arange(points) + 0.5) / points
        self.seen = function(self.scan)
        self.scanned_peak = float(abs(self.seen).max())
        parts = np.concatenate([self.seen.real, self.seen.imag])
        if np.array_equal(parts, parts.astype(np.float32)):
            self.negligible = max(negligible, 2 * float(np.finfo(np.float32).eps))

    def fit(self, a: float, b: float) -> Piece:
        times = np.minimum(a + (b - a) * _PARTS, math.nextafter(b, a))
        values = self.function(times)
        # The nodes were rounded to the clock. Unless that has merged some, interpolate where they really are.
        gaps = times[1:] - times[:-1]
        coefficients: Array
        if _tick(a, b) > self.rtol * (b - a) / DEGREE and gaps.all():
            coefficients = np.linalg.solve(_chebyshev_basis(2 * (times - a) / (b - a) - 1), values)
        else:
            coefficients = _FIT @ values
        error = max(map(abs, coefficients[-2:].tolist()))
        inside = slice(*self.scan.searchsorted([a, b]).tolist())
        if inside.stop > inside.start:
            at_scan = _chebyshev_sum(2 * (self.scan[inside] - a) / (b - a) - 1, coefficients)
            error = max(error, abs(at_scan - self.seen[inside]).max())
        changes = abs(values[1:] - values[:-1])
        apart = gaps > 0
        slopes = sorted((changes[apart] / gaps[apart]).tolist())
        j = int(changes.argmax())
        slope = slopes[len(slopes) // 2] if len(slopes) > DEGREE // 2 else 0.0
        steep = (float(times[j]), float(times[j + 1])) if changes[j] > changes.sum() / 2 else None
        return Piece(a, b, coefficients, float(error), float(abs(values).max()), float(slope), steep)

    def jump(self, piece: Piece) -> float | None:
        """Returns the first time after a jump.

        Bisection on single values finds it 30 times as fast as that on pieces.
        """
        if not piece.steep:
            return None
        (a, b) = piece.steep
        (before, after) = self.function(np.array(piece.steep))
        height = abs(after - before)
        while abs(after - before) > height / 2:
            if not (a < (middle := (a + b) / 2) < b and b - a > math.ulp(EPS * self.duration)):
                return b
            value = self.function(np.array([middle]))[0]
            if abs(value - before) > abs(after - value):
                b = middle
                after = value
            else:
                a = middle
                before = value
        return None

    def fits(self, piece: Piece, noise: float) -> bool:
        # Growth and decay count relative to the piece itself, until it is so short that rounding must be to blame.
        short = piece.end - piece.start < 16 * self.duration / len(self.scan)
        rounding = 64 * EPS * self.scanned_peak if short else 0.0
        # A function such as cos(w t) rounds its own argument.
        argument = NOISE_MARGIN * piece.slope * _tick(piece.start, piece.end) if short else 0.0
        # A tail that underflows is a staircase, whose steps must not be taken for jumps.
        return piece.error <= max(self.rtol * piece.size, rounding, argument, noise, UNDERFLOW)

    def divisible(self, piece: Piece) -> bool:
        middle = (piece.start + piece.end) / 2
        return piece.start < middle < piece.end and piece.end - piece.start > math.ulp(EPS * self.duration)

    def noise(self, piece: Piece, halves: tuple[Piece, Piece]) -> float:
        """Returns the error that the halves may keep. Unlike a jump or a kink, noise is in both of them."""
        lower = min(half.error for half in halves)
        if lower < piece.error / (LEAST_GAIN * NOISE_MARGIN):
            return 0.0
        if lower <= self.negligible * min(half.size for half in halves):
            return min(NOISE_MARGIN * lower, self.negligible * piece.size)
        # Swings that are not resolved yet look the same, but not on the shortest pieces that we can afford.
        width = max(self.duration / MOST_PIECES, 16 * DEGREE * _tick(piece.start, piece.end))
        room = piece.end - piece.start - width
        if room <= width:
            return 0.0
        tails = []
        for place in _WINDOWS:
            a = piece.start + room * place
            tails.append(NOISE_MARGIN * norm(self.fit(a, a + width).coefficients[DEGREE // 2 :]))
            if tails[-1] < lower / NOISE_MARGIN:
                return 0.0
        return float(np.median(tails))
