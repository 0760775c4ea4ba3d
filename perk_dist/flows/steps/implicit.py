"""An L-stable Runge-Kutta method, for equations whose g is stiff."""

import math
from collections.abc import Iterable
from functools import reduce
from math import prod

import numpy as np

from perk_dist.arrays import EPS, Array, norm
from perk_dist.flows.steps.flow import Dynamics, Step
from perk_dist.reduced.anderson import anderson
from perk_dist.reduced.terms import Cores

# ESDIRK4(3)6L[2]SA of Kennedy and Carpenter (2003): order 4, stage order 2, stiffly accurate, with an embedded order 3.
GAMMA = 1 / 4
ROWS = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
EMBEDDED = (
    4586570599 / 29645900160, 0.0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920,
)  # fmt: skip
NODES = (0.0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1.0)
_ERROR = np.subtract((*ROWS[-1], GAMMA), EMBEDDED)
# A step evaluates the equation about so often, unless its preconditioner is poor.
USUAL_EVALUATIONS = 20
# Stages that do not converge cost several short steps in the place of one, and count as so many iterations.
FAILED_ITERATIONS = 1000
# The residual of a stage bounds its error, but is far larger in the stiff eigenvectors.
# So it may exceed the tolerance by this factor.
RESIDUAL_SLACK = 100.0
# An oscillation errs by 3.6 estimates for each radian. The rest is room for the looser companion of the check.
ERROR_PER_RADIAN = 6.0
# The relative step of a difference quotient. It is long, as a stiff operator magnifies the rounding errors.
DIFFERENCE_STEP = 1e-4


class ImplicitFlow:
    """The stages are solved to `rtol` by Anderson's iteration, preconditioned by the Sylvester part of the Jacobian.

    For a linear equation that is GMRES, and it needs no derivative of any term.
    """

    order = error_order = 4

    def __init__(self, rtol: float, duration: float = 0.0) -> None:
        """`duration` is the time over which the errors of the steps add up."""
        self.rtol = max(rtol, 100 * EPS)
        self.duration = duration
        self._latest: tuple[float, float, list[Cores]] = (0.0, 0.0, [])
        self.iterations = 0  # of the latest step whose resolvent left out products

    def step(self, equation: Dynamics, t: float, S: Array, h: float) -> Step:
        stages = [S]
        increments = [h * equation.slope(t, S)]
        resolvent = equation.resolvent(t, S, GAMMA * h, max(self.iterations - USUAL_EVALUATIONS, 0))
        omits_products = resolvent.coupling > 0 == resolvent.setup
        if omits_products:
            self.iterations = FAILED_ITERATIONS + 2 * self.iterations  # unless the stages converge
        # A step that is repeated in larger bases starts from its stages in the smaller ones.
        earlier = self._latest[2] if self._latest[:2] == (t, h) else []
        iterations = 0
        # Without the products, the resolvent may damp a slow eigenvector as if it were stiff.
        # Only the residual shows that.
        rounding = EPS * resolvent.coupling
        rtols = self.rtol + rounding, RESIDUAL_SLACK * self.rtol + 4 * rounding if omits_products else math.inf
        for i, (row, c) in enumerate(zip(ROWS, NODES[1:]), 1):
            known: Array = S + _combination(row, increments)

            def residual(Z: Array, time: float = t + c * h, known: Array = known) -> Array:
                nonlocal iterations
                iterations += 1
                return known - Z + GAMMA * h * equation.slope(time, Z)

            guess = equation.packed(earlier[i]) if earlier else _extrapolated(stages, c)
            guess = guess.astype(equation.dtype, copy=False)
            stages.append(anderson(residual, resolvent.solve, guess, rtols, equation.share))
            increments.append((stages[-1] - known) / GAMMA)
        self._latest = t, h, [*map(equation.unpacked, stages)]
        if omits_products:
            self.iterations = iterations
        # The embedded method is not stiffly accurate, so its stiff error is filtered out (Shampine).
        error = resolvent.solve(_combination(_ERROR, increments))
        error = error * _accumulation(*_swing(equation, t + h, stages[-1], error), h, self.duration)
        quadrature = [(b, t + c * h, Z) for b, c, Z in zip((*ROWS[-1], GAMMA), NODES, stages) if b]
        evaluations = iterations + resolvent.setup
        return Step(stages[-1], error, linearised=resolvent.linearised, quadrature=quadrature, evaluations=evaluations)


def _swing(equation: Dynamics, t: float, S: Array, error: Array) -> tuple[float, float]:
    """Returns the frequency and the rate of decay of the direction `error` under the Jacobian J at S.

    For a unit vector e and a normal J, the square of the frequency is (|J e|^2 - Re <e, J J e>) / 2.
    """
    slope = equation.slope(t, S)

    def jacobian_times(V: Array) -> Array:
        length = DIFFERENCE_STEP * (norm(S) or 1.0) / (norm(V) or 1.0)
        return (equation.slope(t, S + length * V) - slope) / length

    e = error / (norm(error) or 1.0)
    once = jacobian_times(e)
    twice = jacobian_times(once)
    square = (norm(once) ** 2 - np.vdot(e, twice).real) / 2
    return math.sqrt(max(square, 0.0)), -np.vdot(e, once).real


def _accumulation(frequency: float, decay: float, h: float, duration: float) -> float:
    """Returns how many times the error estimate of a step h counts, for an error that swings and decays so.

    The method slowly wipes out an oscillation that its steps do not resolve, and a looser run wipes it out too, so no
    comparison of the two would show that. The errors of the steps add up for as long as the oscillation lasts, but to
    no more than its amplitude.
    """
    if not frequency * h > EPS:
        return 1.0
    radians = frequency * duration / max(decay * duration, 1.0)
    y = frequency * h
    amplitude = 4300 / y**4 + 20 + 1.7 * y  # over the estimate; within 50 % of what the tableau gives for S' = i w S
    return max(1.0, min(ERROR_PER_RADIAN * radians, amplitude))


def _extrapolated(stages: list[Array], c: float) -> Array:
    """Returns the value at the node c of the parabola through the start and the two nearest stages."""
    nearest = [0, *sorted(range(1, len(stages)), key=lambda i: abs(NODES[i] - c))[:2]]
    weights = [prod((c - NODES[j]) / (NODES[i] - NODES[j]) for j in nearest if j != i) for i in nearest]
    return _combination(weights, [stages[i] for i in nearest])


def _combination(weights: Iterable[float], cores: Iterable[Array]) -> Array:
    return reduce(np.add, (weight * core for weight, core in zip(weights, cores)))
