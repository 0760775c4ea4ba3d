"""Exponential Runge-Kutta methods. Stage i is exp(c_i h L) Y + h sum_j a_ij(h L) G_j."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perk_dist.arrays import Array


@dataclass(frozen=True)
class Weight:
    """A sum of terms (factor, k, c), each factor * phi_k(c h L)."""

    terms: tuple[tuple[float, int, float], ...] = ()

    def __add__(self, other: "Weight") -> "Weight":
        return Weight(self.terms + other.terms)

    def __rmul__(self, scalar: float) -> "Weight":
        return Weight(tuple((scalar * factor, k, c) for factor, k, c in self.terms))

    def __sub__(self, other: "Weight") -> "Weight":
        return self + -1 * other


def phi(k: int, c: float = 1.0) -> Weight:
    return Weight(((1.0, k, c),))


ZERO = Weight()


@dataclass(frozen=True)
class Row:
    """The weights of h G_1, h G_2, ... in a stage at the node c. A row without a node leaves out exp(c h L) Y."""

    c: float | None
    weights: tuple[Weight, ...]

    @cached_property
    def by_node(self) -> dict[float, Array]:
        """For each c, the factors of phi_k(c h L), by k, on (Y, h G_1, h G_2, ...)."""
        terms = [(1.0, 0, self.c, 0)] if self.c else []
        terms += [(*term, j) for j, weight in enumerate(self.weights, 1) for term in weight.terms]
        tables = {}
        for node in dict.fromkeys(c for _, _, c, _ in terms):
            tables[node] = np.zeros((1 + max(k for _, k, c, _ in terms if c == node), 1 + len(self.weights)))
        for factor, k, c, j in terms:
            tables[c][k, j] += factor
        return tables


def row(c: float | None, *weights: Weight) -> Row:
    return Row(c, weights)


@dataclass(frozen=True)
class Tableau:
    order: int
    stages: tuple[Row, ...]  # after the first, which is Y itself
    result: Row
    error: Row  # the difference from an embedded method
    error_order: int  # its power of h
    probes: tuple[Row, ...] = ()  # further stages that only `error` needs


def euler(_: float) -> Tableau:
    result = row(1, phi(1))
    return Tableau(1, (), result, row(None, -1 * phi(2), phi(2)), 2, probes=(result,))


def _two_stage(c2: float, b2: Weight) -> Tableau:
    return Tableau(2, (row(c2, c2 * phi(1, c2)),), row(1, phi(1) - b2, b2), row(None, -1 * b2, b2), 2)


def runge(c2: float) -> Tableau:
    return _two_stage(c2, 1 / c2 * phi(2))


def runge_phi1(c2: float) -> Tableau:
    """The paper's non-strict method: second order with phi_1 alone, though not in the stiff sense."""
    return _two_stage(c2, 1 / (2 * c2) * phi(1))


# These integrate the parabola through G at the start, the middle and the end of the step.
_START, _MIDDLE, _END = phi(1) - 3 * phi(2) + 4 * phi(3), 4 * phi(2) - 8 * phi(3), 4 * phi(3) - phi(2)
_HALF_EULER = row(1 / 2, 1 / 2 * phi(1, 1 / 2))


def rk3(_: float) -> Tableau:
    """Meets the conditions of Hochbruck and Ostermann (2005) for stiff order 3. Its nodes see the whole step."""
    a32 = 2 * phi(2) + 2 * phi(2, 1 / 2)
    stages = (_HALF_EULER, row(1, phi(1) - a32, a32))
    return Tableau(3, stages, row(1, _START, _MIDDLE, _END), row(None, _END, -2 * _END, _END), 3)


def rk4(_: float) -> Tableau:
    """The five-stage method (5.19) of Hochbruck and Ostermann (2005). The estimate is the defect at 3/4."""
    half, c = 1 / 2, 3 / 4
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
    return Tableau(4, stages, row(1, _START, ZERO, ZERO, _END, _MIDDLE), defect, 4, probes=(probe,))


# Each takes the node c2, which only the two-stage methods use.
METHODS: dict[str, Callable[[float], Tableau]] = {
    "euler": euler,
    "runge": runge,
    "runge-phi1": runge_phi1,
    "rk3": rk3,
    "rk4": rk4,
}
