"""The coefficients of exponential Runge-Kutta methods, written as formulas in phi-functions of h L.

A stage is exp(c_i h L) Y_n + h sum_j a_ij(h L) G_j. So exp(c) @ Y_n + c * phi(1, c) @ h_G(1) is an Euler step over c h.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from numbers import Real
from typing import Any

import numpy as np

from perk_dist.arrays import Array


@dataclass(frozen=True)
class Combination:
    """A linear combination of (Y_n, h G_1, h G_2, ...)."""

    coefficients: tuple[float, ...]

    def __sub__(self, other: "Combination") -> "Combination":
        return Combination(tuple(a - b for a, b in zip_longest(self.coefficients, other.coefficients, fillvalue=0.0)))


Y_n = Combination((1.0,))


def h_G(j: int) -> Combination:
    """Returns h times the slope at the stage j, which counts from 1."""
    return Combination((0.0,) * j + (1.0,))


@dataclass(frozen=True)
class Weight:
    """A sum of terms (factor, k, c), each factor * phi_k(c h L)."""

    terms: tuple[tuple[float, int, float], ...] = ()

    __array_ufunc__ = None  # so that a NumPy number leaves its product to us

    def __add__(self, other: "Weight") -> "Weight":
        return Weight(self.terms + other.terms) if isinstance(other, Weight) else NotImplemented

    def __mul__(self, scalar: Any) -> "Weight":
        if isinstance(scalar, Real):
            return Weight(tuple((float(scalar) * factor, k, c) for factor, k, c in self.terms))
        return NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, scalar: float) -> "Weight":
        return self * (1 / scalar)

    def __neg__(self) -> "Weight":
        return self * -1

    def __sub__(self, other: "Weight") -> "Weight":
        return self + -other

    def __matmul__(self, operand: Combination) -> "Row":
        return Row(tuple(a * self if a else ZERO for a in operand.coefficients))


def phi(k: int, c: float = 1.0) -> Weight:
    """phi_k(c h L), as a coefficient of a `Tableau`. Such can be added, subtracted and scaled by numbers.

    k: 0 to 3, where phi_0(z) = exp(z) and phi_k+1(z) = (phi_k(z) - 1 / k!) / z.
    c: the part of the step h.

    >>> midpoint = Tableau([0, 0.5], [[phi(1, 0.5) / 2]], [phi(1) - 2 * phi(2), 2 * phi(2)], order=2)
    """
    return Weight(((1.0, k, c),))


def exp(c: float) -> Weight:
    """Returns exp(c h L)."""
    return phi(0, c)


ZERO = Weight()


@dataclass(frozen=True)
class Row:
    """The weights of (Y_n, h G_1, h G_2, ...) in a stage, in the result, or in an error estimate."""

    weights: tuple[Weight, ...]

    def __add__(self, other: "Row") -> "Row":
        return Row(tuple(a + b for a, b in zip_longest(self.weights, other.weights, fillvalue=ZERO)))

    @property
    def node(self) -> float:
        """The c of a stage that starts with exp(c h L) Y_n."""
        ((_, _, c),) = self.weights[0].terms
        return c

    @cached_property
    def by_node(self) -> dict[float, Array]:
        """Each node c has a table of the factors of phi_k(c h L): a row for each k, a column for each operand."""
        terms = [(*term, j) for j, weight in enumerate(self.weights) for term in weight.terms]
        tables = {}
        for node in dict.fromkeys(c for _, _, c, _ in terms):
            tables[node] = np.zeros((1 + max(k for _, k, c, _ in terms if c == node), len(self.weights)))
        for factor, k, c, j in terms:
            tables[c][k, j] += factor
        return tables


def row(c: float | None, *weights: Weight) -> Row:
    """Returns a row from its node and the weights of h G_1, h G_2, ... Without a node it leaves out Y_n."""
    return Row((exp(c) if c else ZERO, *weights))


@dataclass(frozen=True)
class Scheme:
    """A method as the flows take it."""

    order: int
    stages: tuple[Row, ...]  # after the first, which is Y itself
    result: Row
    error: Row  # the difference from an embedded method
    error_order: int  # its power of h
    probes: tuple[Row, ...] = ()  # further stages that only `error` needs


# These integrate the parabola through G at the start, the middle and the end of the step.
_START = phi(1) - 3 * phi(2) + 4 * phi(3)
_MIDDLE = 4 * phi(2) - 8 * phi(3)
_END = 4 * phi(3) - phi(2)
_HALF_EULER = row(1 / 2, 1 / 2 * phi(1, 1 / 2))


def _rk3() -> Scheme:
    """Meets the conditions of Hochbruck and Ostermann (2005) for stiff order 3. Its nodes see the whole step."""
    a32 = 2 * phi(2) + 2 * phi(2, 1 / 2)
    stages = (_HALF_EULER, row(1, phi(1) - a32, a32))
    return Scheme(3, stages, row(1, _START, _MIDDLE, _END), row(None, _END, -2 * _END, _END), 3)


def _rk4() -> Scheme:
    """Returns the five-stage method (5.19) of Hochbruck and Ostermann (2005). The estimate is the defect at 3/4."""
    half = 1 / 2
    c = 3 / 4
    a52 = half * phi(2, half) - phi(3) + 1 / 4 * phi(2) - half * phi(3, half)
    a54 = 1 / 4 * phi(2, half) - a52
    stages = (
        _HALF_EULER,
        row(half, half * phi(1, half) - phi(2, half), phi(2, half)),
        row(1, phi(1) - 2 * phi(2), phi(2), phi(2)),
        row(half, half * phi(1, half) - 2 * a52 - a54, a52, a52, a54),
    )
    p1, p2, p3 = (c**k * phi(k, c) for k in (1, 2, 3))
    probe = row(c, p1 - 3 * p2 + 4 * p3, ZERO, ZERO, 4 * p3 - p2, 4 * p2 - 8 * p3)
    defect = row(None, 1 / 8 * phi(1), ZERO, ZERO, -3 / 8 * phi(1), -3 / 4 * phi(1), phi(1))
    return Scheme(4, stages, row(1, _START, ZERO, ZERO, _END, _MIDDLE), defect, 4, probes=(probe,))


RK3 = _rk3()
RK4 = _rk4()
