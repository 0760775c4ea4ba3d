"""What a step of each flow costs on a reduced equation, and how long stability lets it be. Local."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.cores.products import outer
from perk_dist.flows.steps.explicit import STABLE_RADIUS, STAGES
from perk_dist.flows.steps.implicit import USUAL_EVALUATIONS
from perk_dist.reduced import work
from perk_dist.reduced.equation import ReducedEquation

# The classical Runge-Kutta method is stable up to 2.8 on both axes. This leaves room for a rate that is too low.
RK4_RADIUS = 2.5
# Scaling and squaring takes the place of one change of basis with about so many.
SQUARINGS = 40
# From a random start, so many steps of the power method get within a fifth of the spectral radius.
FIRST_ITERATIONS = 6
# From the last vector, so many keep it there.
LATER_ITERATIONS = 2
# Eigenvectors of a matrix with fewer rows are found in about the time of a step.
FEW_ROWS = 128
# Beyond this many they take many minutes and gigabytes, which leaves the explicit flow.
MOST_DECOMPOSED = 3200


class Cost(NamedTuple):
    work: float  # of a step
    stable_step: float
    setup: float = 0.0  # the work before the first step

    def beside(self, other: "Cost") -> "Cost":
        """Returns the cost of two fields."""
        return Cost(self.work + other.work, min(self.stable_step, other.stable_step), self.setup + other.setup)


class _PowerMethod:
    """Finds the spectral radius of a linear map on cores that changes slowly. A norm would be far larger for a wave."""

    def __init__(self) -> None:
        self._V = np.zeros(0)

    def __call__(self, linear_map: Callable[[Array], Array], equation: ReducedEquation) -> float:
        V = self._V
        count = LATER_ITERATIONS
        if V.shape != equation.shape or not V.any():
            V = np.random.default_rng(0).uniform(-1, 1, equation.shape).astype(equation.dtype)
            count = FIRST_ITERATIONS
        growths = [norm(V)]
        for _ in range(count):
            V = linear_map(V / (growths[-1] or 1.0))
            growths.append(norm(V))
        self._V = V
        # A wave passes its norm to and fro between value and rate, so only two iterations together show the frequency.
        return math.sqrt(growths[-1]) * math.sqrt(growths[-2])


class Rates:
    """Follows the fastest rates of a reduced equation, which bound the steps."""

    def __init__(self) -> None:
        self._linear = _PowerMethod()
        self._products = _PowerMethod()

    def of_linear_terms(self, equation: ReducedEquation, t: float) -> float:
        """Returns the spectral radius of the linear part with the products."""
        if not equation.products and all(isinstance(mode.operator, np.ndarray) for mode in equation.modes):
            return float(abs(outer(np.add, [mode.values for mode in equation.modes])).max(initial=0))
        return self._linear(partial(equation.linear_map, t), equation)

    def of_products(self, equation: ReducedEquation, t: float) -> float:
        """Returns the fastest rate of the products alone.

        It is far below their norms where their mean has been moved into L.
        """
        products = equation.products
        if not any(term.cancels for term in products):
            return sum(term.stiffness(t, np.zeros(0)) for term in products)
        return self._products(lambda V: reduce(np.add, (term(t, V) for term in products)), equation)


def flow_costs(
    equation: ReducedEquation,
    h: float,
    rate: float,
    product_rate: float = 0.0,
    evaluations: float = USUAL_EVALUATIONS,
) -> dict[str, Cost]:
    """Returns the cost of each flow for steps near h, where an implicit one makes so many `evaluations`.

    `rate` is the fastest of the equation, and `product_rate` that of its products alone. In an equation of second order
    they are the squares of frequencies.
    """
    order = len(equation.names)
    S = np.broadcast_to(np.zeros((), equation.dtype), equation.shape)
    modes = equation.modes
    g = work.passes(S, 3) + sum(term.work(S) for term in equation.terms)
    slope = equation.linear_map.work(S) + work.passes(S) + sum(term.work(S) for term in equation.others)
    explicit = Cost(STAGES * (slope + work.passes(S, 4)), STABLE_RADIUS / rate ** (1 / order) if rate else math.inf)
    if max(S.shape) > MOST_DECOMPOSED:
        return {"explicit": explicit} | dict.fromkeys(("rk4", "implicit"), Cost(math.inf, math.inf))
    eigenvectors = sum(work.eigenvectors(mode.size, mode.symmetric, mode.real) for mode in modes.distinct)
    # Eigenvectors without symmetry are complex. Sparse operators have not been decomposed, so we assume the worst.
    there_and_back = 2 * work.change_of_basis(S if all(mode.symmetric for mode in modes) else S.astype(complex))
    known = all(mode.symmetric or isinstance(mode.operator, np.ndarray) or mode.size < FEW_ROWS for mode in modes)
    phi = there_and_back * (
        1 if known and equation.is_diagonalised(h**order) else SQUARINGS if order == 1 else math.inf
    )
    closed_loop = equation.quadratic or any(len(term.acting) == 1 and not term.cancels for term in equation.products)
    # An exponential method is explicit in the products. Beyond their limit its errors are rough, and so are the bases
    # that grow from them.
    rk4_step = RK4_RADIUS / product_rate ** (1 / order) if product_rate else math.inf
    return {
        "explicit": explicit,
        "rk4": Cost(6 * g + 7 * (phi + work.passes(S, 25)), rk4_step, eigenvectors),
        "implicit": Cost(
            evaluations * (slope + there_and_back + work.passes(S, 20)) + eigenvectors * bool(closed_loop),
            math.inf,
            eigenvectors,
        ),
    }


def algebraic_costs(shape: Sequence[int], is_formula: bool) -> dict[str, Cost]:
    """Returns what an algebraic field with a core of this shape adds to a step of each flow."""
    S = np.broadcast_to(0.0, shape)
    solve = work.passes(S, 10) + (0 if is_formula else 2 * work.change_of_basis(S))
    setup = 0.0 if is_formula else sum(work.eigenvectors(size, True, True) for size in shape)
    evaluations = {"explicit": STAGES, "rk4": 6, "implicit": USUAL_EVALUATIONS}
    return {flow: Cost(count * solve, math.inf, setup) for flow, count in evaluations.items()}
