"""A user's exponential Runge-Kutta method. Local."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from perk_dist.errors import InputError
from perk_dist.reduced.phi import HIGHEST
from perk_dist.reduced.tableaus import ZERO, Row, Scheme, Weight, phi, row

# Coefficients that were typed with so many digits pass as consistent.
CONSISTENT_DIGITS = 9


@dataclass(frozen=True, eq=False)
class Tableau:
    """An explicit exponential Runge-Kutta method of your own, as the `method` of `solve`. Not collective.

    With L X = A X + X B, its stages are Y_i = exp(c_i h L) Y + h sum_j a_ij G(t + c_j h, Y_j), and its result is
    exp(h L) Y + h sum_j b_j G(t + c_j h, Y_j). They are projected and truncated as those of the paper's methods are.

    c: the s nodes. The first is 0, and the others lie in (0, 1].
    a: a row for each node after the first, with a coefficient for each stage before it. Each is a sum of multiples of
        `phi`, or 0.
    b: the s coefficients of the result.
    order: its order, by which steps are chosen under a tolerance.
    embedded: the b of a method of one order less, for the estimate of a step's error. The default is Euler's method.

    >>> runge = Tableau(c=[0, 1], a=[[phi(1)]], b=[phi(1) - phi(2), phi(2)], order=2)
    >>> equation = Equation(-np.eye(2), terms=[Source([1, 1], time=lambda t: t)])
    >>> print(f"{solve(equation, (0, 1), step=0.5, method=runge).final[0, 0]:.4f}")  # exact for such a source
    0.2838
    """

    c: Sequence[float]
    a: Sequence[Sequence[Any]]
    b: Sequence[Any]
    order: int
    embedded: Sequence[Any] | None = None
    scheme: Scheme = field(init=False, repr=False)

    def __post_init__(self) -> None:
        c = [*map(float, self.c)]
        a = [*self.a]
        if not c or c[0] != 0 or not all(0 < node <= 1 for node in c[1:]):
            raise InputError(f"the first node of a tableau must be 0, and the others must lie in (0, 1], not {c}")
        if not (self.order >= 1 and self.order == int(self.order)):
            raise InputError(f"the order of a tableau must be a whole number from 1, not {self.order!r}")
        a = a[1:] if len(a) == len(c) and not any(a[0]) else a  # with the empty row of the first stage
        if len(a) != len(c) - 1:
            raise InputError(f"a tableau of {len(c)} nodes needs {len(c) - 1} rows in a, not {len(a)}")
        stages = tuple(row(c[i], *_weights(given, i, c[i], f"row {i} of a")) for i, given in enumerate(a, 1))
        b = _weights(self.b, len(c), 1.0, "b")
        result = row(1, *b)
        order = int(self.order)
        if len(c) == 1:  # it has no lower order, so G at its end tells its error
            scheme = Scheme(1, stages, result, row(None, -phi(2), phi(2)), 2, probes=(result,))
        else:
            lower = [phi(1)] if self.embedded is None else _weights(self.embedded, len(c), 1.0, "embedded")
            error: Row = row(None, *(high - low for high, low in zip_longest(b, lower, fillvalue=ZERO)))
            scheme = Scheme(order, stages, result, error, 2 if self.embedded is None else max(order, 2))
        object.__setattr__(self, "scheme", scheme)


def _weights(given: Sequence[Any], count: int, node: float, name: str) -> list[Weight]:
    """Returns the weights of the first `count` stages. For L = 0 they must add up to the node."""
    if not isinstance(given, Sequence) or not all(isinstance(weight, Weight) or weight == 0 for weight in given):
        raise InputError(f"{name} must be a list of which each entry is 0 or a sum of multiples of phi(k, c)")
    if any(given[count:]):
        raise InputError(f"{name} has more than {count} coefficient(s); the method must be explicit")
    weights: list[Any] = [weight or ZERO for weight in [*given, *[0] * count][:count]]
    terms = [term for weight in weights for term in weight.terms]
    for _, k, c in terms:
        if not (k in range(HIGHEST + 1) and 0 < c <= 1):
            raise InputError(f"{name} has phi({k}, {c:g}); k must be 0 to {HIGHEST}, and c must lie in (0, 1]")
    if round((total := sum(factor / math.factorial(k) for factor, k, _ in terms)) - node, CONSISTENT_DIGITS):
        raise InputError(f"the tableau is not consistent: at L = 0, {name} adds up to {total:.10g} and not to {node:g}")
    return weights
