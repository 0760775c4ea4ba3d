"""Choices of poles. In a real basis, and in any list of them, a complex pole stands for its conjugate pair. Local."""

import math
from collections.abc import Callable, Iterable
from numbers import Complex
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.errors import CallError, InputError, describe

# The name of a rule, a list, or a function of the step that gives a list.
Poles = str | tuple[complex, ...] | Callable[[float], Any]

# Real poles lie on a geometric grid with this ratio, so that a few factorisations span all rates and are reused.
GRID_RATIO = 16.0
# Along the imaginary axis, however light the damping.
POLES_PER_OCTAVE = 64


def grid_poles(unit: float, rates: Array) -> Array:
    """Returns the nearest poles of a coarse grid, on which factorisations are reused.

    A pole q leaves |r - q| / |r + q| of an error that the pole r would remove, so the grid is geometric along the real
    axis, and spaced like the real part along the imaginary one.
    """
    real = unit * GRID_RATIO ** np.round(np.log(np.maximum(rates.real / unit, 1.0)) / math.log(GRID_RATIO))
    spacing = 2 * np.maximum(real, abs(rates.imag) / POLES_PER_OCTAVE)
    spacing = unit * 2.0 ** np.round(np.log2(spacing / unit))
    return real + 1j * spacing * np.round(rates.imag / spacing)


def pole_list(poles: Any) -> tuple[complex, ...]:
    """Returns the user's poles, once they are checked."""
    given = list(poles) if isinstance(poles, Iterable) and not isinstance(poles, str) else []
    if not given or not all(isinstance(pole, Complex) and np.isfinite(complex(pole)) for pole in given):
        raise InputError(f"poles must be a list of finite numbers, not {poles!r}")
    return tuple(without_conjugates([complex(pole) for pole in given]))


def poles_at(poles: Any, h: float) -> tuple[complex, ...]:
    """Returns the poles for the step h, from a checked list or from the user's function."""
    if not callable(poles):
        return tuple(poles)
    try:
        given = poles(h)
    except Exception as error:
        raise CallError(f"the function of the poles failed for the step {h:g}: {describe(error)}") from error
    return pole_list(given)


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
