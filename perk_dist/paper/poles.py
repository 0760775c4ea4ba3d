"""The poles of the paper's rational Krylov spaces. A complex pole stands for its conjugate pair. Local."""

from functools import cache
from itertools import cycle

import numpy as np
import scipy.linalg

from perk_dist.modes.poles import Poles, poles_at

# Beyond this degree the best approximation of the exponential is lost in rounding.
LARGEST_DEGREE = 14


def poles_for(choice: Poles, size: int, h: float) -> list[complex]:
    """Returns the poles for `size` blocks and the step h. The `choice` is "repeated", "optimal" or the user's own."""
    if isinstance(choice, str):
        return {"repeated": repeated_poles, "optimal": optimal_poles}[choice](size, h)
    return cycled([*poles_at(choice, h)], size)


def repeated_poles(size: int, h: float) -> list[complex]:
    """Returns the paper's pole k / sqrt(2) of h A, for a space of k blocks."""
    return [size / (2**0.5 * h)] * (size - 1)


def optimal_poles(size: int, h: float) -> list[complex]:
    """Returns poles of the near-best rational approximation of exp(h x) for x <= 0, for a space of `size` blocks."""
    rounds, degree = divmod(size - 1, LARGEST_DEGREE)
    return [pole / h for pole in rounds * _best_poles(LARGEST_DEGREE) + _best_poles(degree)]


@cache
def _best_poles(degree: int) -> list[complex]:
    """Returns the poles of the best rational approximation to the exponential on the negative axis.

    They are found by the Caratheodory-Fejer method (Trefethen, Weideman and Schmelzer, BIT 46, 2006).
    """
    if degree == 0:
        return []
    stretch = 9.0  # x = stretch (u - 1) / (u + 1) maps (-1, 1] to the negative axis
    chebyshev = np.polynomial.chebyshev.chebinterpolate(lambda u: np.exp(stretch * (u - 1) / (u + 1)), 200)
    vector = np.linalg.svd(scipy.linalg.hankel(chebyshev[1:76]))[2][degree]
    roots = np.roots(vector)
    outer = roots[np.argsort(-abs(roots))[:degree]]
    return [complex(pole) for pole in stretch * ((outer - 1) / (outer + 1)) ** 2 if pole.imag >= 0]


def cycled(poles: list[complex], size: int) -> list[complex]:
    """Returns the given poles in turn, until the space has `size` blocks."""
    chosen = []
    blocks = 1
    supply = cycle(poles)
    while blocks < size:
        chosen.append(next(supply))
        blocks += 2 if chosen[-1].imag else 1
    return chosen
