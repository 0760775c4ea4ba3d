"""A scalar function of time as a piecewise polynomial, whose pieces end at its jumps and kinks."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from perk_dist.arrays import EPS, Array

DEGREE = 16
# A feature that touches none of so many evenly spaced points is not seen.
SCAN_POINTS = 4096
MOST_PIECES = 100_000

_NODES = chebyshev.chebpts2(DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))
# Exact for a piece times a polynomial of its own degree.
_GAUSS = legendre.leggauss(DEGREE + 1)


class Piece(NamedTuple):
    start: float
    end: float
    coefficients: Array


class Pieces:
    """`error` is the integral of what the pieces leave unresolved, relative to that of the function's modulus."""

    def __init__(self, pieces: list[Piece], error: float = 0.0) -> None:
        self.breaks = np.array([pieces[0].start, *(piece.end for piece in pieces)])
        self.coefficients = np.array([piece.coefficients for piece in pieces])
        self.start, self.end, self.error = float(self.breaks[0]), float(self.breaks[-1]), error

    def quadrature(self, a: float, b: float) -> tuple[Array, Array, Array]:
        """Points and weights on [0, 1], which stands for [a, b], and the function's values there."""
        last = len(self.coefficients) - 1
        first = min(max(int(np.searchsorted(self.breaks, a, "right")) - 1, 0), last)
        which = np.arange(first, min(max(int(np.searchsorted(self.breaks, b)) - 1, first), last) + 1)
        starts, ends = self.breaks[which, None], self.breaks[which + 1, None]
        low, high = np.maximum(starts, a), np.minimum(ends, b)
        offsets = (high - low) * (_GAUSS[0] + 1) / 2
        within = np.clip(2 * (low - starts + offsets) / (ends - starts) - 1, -1, 1)
        values = np.einsum("ijk,ik->ij", chebyshev.chebvander(within, DEGREE), self.coefficients[which])
        length = (b - a) or 1.0
        return ((low - a + offsets) / length).ravel(), ((high - low) / length * _GAUSS[1] / 2).ravel(), values.ravel()

    def size(self, a: float, b: float) -> float:
        """The largest modulus."""
        return float(abs(self.quadrature(a, b)[2]).max())

    def mean_modulus(self) -> float:
        _, w, values = self.quadrature(self.start, self.end)
        return float(w @ abs(values))


def resolve(
    function: Callable[[Array], Array], start: float, end: float, rtol: float, knots: Array, points: int = SCAN_POINTS
) -> Pieces:
    """By bisection until each piece fits the function, also at the scan's points. Neighbours are then merged.

    `knots` are times at which the function is known to have a kink.
    """
    scan = start + (end - start) * (np.arange(points) + 0.5) / points
    seen = function(scan)
    largest = float(abs(seen).max())

    def fit(a: float, b: float) -> tuple[Piece, float, bool]:
        """The interpolant on [a, b), its error, and whether that is small enough."""
        nonlocal largest
        values = function(np.clip(a + (b - a) * (_NODES + 1) / 2, a, np.nextafter(b, a)))
        coefficients, inside = _FIT @ values, slice(*np.searchsorted(scan, [a, b]))
        error = abs(coefficients[-2:]).max()
        if inside.stop > inside.start:
            at_scan = chebyshev.chebval(2 * (scan[inside] - a) / (b - a) - 1, coefficients)
            error = max(error, abs(at_scan - seen[inside]).max())
        size = float(abs(values).max())
        largest = max(largest, size)
        # Growth and decay count relative to the piece itself, until it is so short that rounding must be to blame.
        noise = 64 * EPS * largest if b - a < 16 * (end - start) / points else 0.0
        return Piece(a, b, coefficients), error, error <= max(rtol * size, noise)

    pieces: list[Piece] = []
    unresolved = 0.0
    edges = [start, *knots[(start < knots) & (knots < end)].tolist(), end]
    for edge, following in pairwise(edges):
        todo, first = [(edge, following)], len(pieces)
        while todo:
            a, b = todo.pop()
            piece, error, fits = fit(a, b)
            if not fits and len(pieces) < MOST_PIECES and b - a > math.ulp(EPS * (end - start)):
                todo += [((a + b) / 2, b), (a, (a + b) / 2)]
                continue
            unresolved += 0.0 if fits else error * (b - a)
            # Bisection leaves a row of ever shorter pieces on each side of a jump.
            while len(pieces) > first and (merged := fit(pieces[-1].start, b))[2]:
                piece = merged[0]
                pieces.pop()
            pieces.append(piece)
    result = Pieces(pieces)
    result.error = unresolved / ((end - start) * result.mean_modulus() or 1.0)
    return result
