"""Choices of poles. In a real basis, and in any list of them, a complex pole stands for its conjugate pair. Local."""

import math
from functools import cache
from itertools import cycle

import numpy as np
import scipy.linalg

from perk_dist.arrays import Array

# Beyond this degree the best approximation of the exponential is lost in rounding.
LARGEST_DEGREE = 14
GRID_RATIO = 16.0
# Along the imaginary axis, however light the damping.
POLES_PER_OCTAVE = 64


def grid_poles(unit: float, rates: Array) -> Array:
    """The nearest poles of a coarse grid, on which factorisations are reused.

    A pole q leaves |r - q| / |r + q| of an error that the pole r would remove, so the grid is geometric along the real
    axis, and spaced like the real part along the imaginary one.
    """
    real = unit * GRID_RATIO ** np.round(np.log(np.maximum(rates.real / unit, 1.0)) / math.log(GRID_RATIO))
    spacing = 2 * np.maximum(real, abs(rates.imag) / POLES_PER_OCTAVE)
    spacing = unit * 2.0 ** np.round(np.log2(spacing / unit))
    return real + 1j * spacing * np.round(rates.imag / spacing)


def repeated_poles(size: int, h: float) -> list[complex]:
    """The paper's pole k / sqrt(2) of h A, for a space of k blocks."""
    return [size / (2**0.5 * h)] * (size - 1)


def optimal_poles(size: int, h: float) -> list[complex]:
    """Poles of the near-best rational approximation of exp(h x) for x <= 0, for a space of `size` blocks."""
    rounds, degree = divmod(size - 1, LARGEST_DEGREE)
    return [pole / h for pole in rounds * _best_poles(LARGEST_DEGREE) + _best_poles(degree)]


@cache
def _best_poles(degree: int) -> list[complex]:
    """By the Caratheodory-Fejer method (Trefethen, Weideman and Schmelzer, BIT 46, 2006)."""
    if degree == 0:
        return []
    stretch = 9.0  # x = stretch (u - 1) / (u + 1) maps (-1, 1] to the negative axis
    chebyshev = np.polynomial.chebyshev.chebinterpolate(lambda u: np.exp(stretch * (u - 1) / (u + 1)), 200)
    vector = np.linalg.svd(scipy.linalg.hankel(chebyshev[1:76]))[2][degree]
    roots = np.roots(vector)
    outer = roots[np.argsort(-abs(roots))[:degree]]
    return [complex(pole) for pole in stretch * ((outer - 1) / (outer + 1)) ** 2 if pole.imag >= 0]


def without_conjugates(poles: list[complex]) -> list[complex]:
    """Keeps one of each conjugate pair that is listed in full."""
    kept: list[complex] = []
    awaited: list[complex] = []
    for pole in poles:
        if pole in awaited:
            awaited.remove(pole)
        else:
            kept.append(pole)
            awaited += [pole.conjugate()] if pole.imag else []
    return kept


def cycled(poles: list[complex], size: int) -> list[complex]:
    """The given poles in turn, until the space has `size` blocks."""
    chosen, blocks, supply = [], 1, cycle(poles)
    while blocks < size:
        chosen.append(next(supply))
        blocks += 2 if chosen[-1].imag else 1
    return chosen
