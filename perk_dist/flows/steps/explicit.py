"""An explicit Runge-Kutta method of high order, for equations that are not stiff."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from perk_dist.arrays import Array, finite, norm, pad
from perk_dist.errors import BlowUpError
from perk_dist.flows.steps.flow import Dynamics, Step

# A step of Dormand and Prince's method of order 8 evaluates so many slopes.
STAGES = 12
# The region of stability reaches 6.4 on the negative axis and 5.9 on the imaginary one. This leaves room for an
# estimate of the spectral radius that is too low.
STABLE_RADIUS = 5.5


@cache
def _tableau() -> Any:
    """Returns SciPy's class with the coefficients. It is imported on first use, as that takes a tenth of a second."""
    from scipy.integrate import DOP853

    return DOP853


class ExplicitFlow:
    """The method of order 8 by Dormand and Prince, with the error estimate of Hairer, Norsett and Wanner (1993).

    For each evaluation it is as stable on the negative axis as the usual method of order 5, and far more so on the
    imaginary one. It needs only products with the operators, so those of a whole mode stay sparse.
    """

    # The estimate is about the method's own local error.
    order = 8
    error_order = 9

    def __init__(self, rtol: float = 0.0, duration: float = 0.0) -> None:
        """Ignores both arguments, as the stages are exact and the control of the steps adds up the local errors."""

    def step(self, equation: Dynamics, t: float, S: Array, h: float) -> Step:
        stages = _Stages(equation, t, S, h)
        tableau = _tableau()
        for c, row in zip(tableau.C, tableau.A):
            stages.add(c, row)
        end = stages.combined(1.0, tableau.B)
        fifth = stages.combined(0.0, tableau.E5[:STAGES])
        third = stages.combined(0.0, tableau.E3[:STAGES])
        if not equation.share(finite(end)):
            raise BlowUpError("the solution overflows")
        error = fifth * (norm(fifth) / (math.hypot(norm(fifth), norm(third) / 10) or 1.0))
        return Step(end, error, between=stages.between)


class _Stages:
    """The start of a step and its slopes, in one array."""

    def __init__(self, equation: Dynamics, t: float, S: Array, h: float) -> None:
        self.equation = equation
        self.t = t
        self.h = h
        self.count = 0
        self.operands = np.empty((1 + _tableau().D.shape[1], *S.shape), equation.dtype)
        self.operands[0] = S
        # Real weights act on the real and imaginary parts of complex slopes.
        self._flat = self.operands.reshape(len(self.operands), S.size).view(float)

    def combined(self, start: float, weights: Sequence[float] | Array) -> Array:
        total = np.append(start, self.h * np.array(weights)) @ self._flat[: 1 + len(weights)]
        return total.view(self.operands.dtype).reshape(self.operands.shape[1:])

    def add(self, c: float, row: Sequence[float]) -> None:
        self.operands[1 + self.count] = self.equation.slope(self.t + c * self.h, self.combined(1.0, row[: self.count]))
        self.count += 1

    def between(self, x: float) -> Array:
        """Returns the solution at t + x h."""
        tableau = _tableau()
        for c, row in zip((1.0, *tableau.C_EXTRA), (tableau.B, *tableau.A_EXTRA)) if self.count == STAGES else ():
            self.add(c, row)
        first, last = np.eye(self.count)[[0, STAGES]]
        change = pad(tableau.B, self.count)
        weights = np.zeros(self.count)
        coefficients = [change, first - change, 2 * change - first - last, *tableau.D]
        for j, coefficient in enumerate(reversed(coefficients)):  # Horner's rule, in x and 1 - x by turns
            weights = (weights + coefficient) * (1 - x if j % 2 else x)
        return self.combined(1.0, weights)
