"""The optimal regulator and the optimal filter, in the plant's own time. All collective.

Each is a Riccati equation. That of the regulator runs backwards from the horizon, so it is solved in the time to go.
A simulation asks for the gain at thousands of times that nobody knows beforehand. So the gain is kept at the Chebyshev
points of some panels and interpolated, and a panel is divided once a time in it is asked for and it proves too coarse.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from perk_dist.arrays import Array
from perk_dist.control.equations import Discrete, Gram, riccati
from perk_dist.cores.truncation import ROUNDING
from perk_dist.equations.equation import Equation, equation_team
from perk_dist.equations.preparation import prepared
from perk_dist.equations.system import assemble
from perk_dist.equations.terms.quadratic import Quadratic
from perk_dist.equations.time.varying import Varying, parts_of
from perk_dist.errors import InputError
from perk_dist.integrate.settings import DEFAULT_TOLERANCE, number, positive
from perk_dist.linalg.lowrank import LowRank, as_gain, from_rows
from perk_dist.linalg.operators.inputs import adjoint_of, factor_rows
from perk_dist.solver import solve
from perk_dist.storage.result import Result

# The gain is a polynomial of this degree on each panel.
PANEL_DEGREE = 12
# Where a panel's points lie in [0, 1].
PANEL_POINTS = (1 - np.cos(np.pi * np.arange(PANEL_DEGREE + 1) / PANEL_DEGREE)) / 2
# The ends of the panels into which an interval is divided. Transients are fastest at its start.
PANEL_ENDS = np.concatenate([[0.0], 2.0 ** np.arange(-8, -3), np.arange(1, 9) / 8])
# A panel that has been divided so often holds a jump. The gain is then solved for at the very time.
MOST_DIVISIONS = 4
# These options are for the first solve alone, and not for those that divide a panel.
RECORDING = ("times", "out", "resume", "checkpoint_seconds", "wall_seconds", "callback", "observables", "grid", "save")


class OptimalGain:
    """What `lqr` and `kalman` return.

    result: the `Result` of the Riccati equation. Its `final` is the X of the least cost (E x)^H X (E x) from t = 0 on,
        or the covariance of the filter's error at the horizon. A regulator's times count back from the horizon.
    horizon: the end of the plant's time.

    >>> regulator = lqr(np.zeros((1, 1)), [[1]], [[1]], horizon=1)
    >>> print(f"{regulator.gain(0.25)[0, 0]:.4f}")  # tanh(0.75)
    0.6351
    """

    def __init__(
        self, equation: Equation, start: LowRank | None, horizon: float, is_filter: bool, options: Mapping[str, Any]
    ) -> None:
        self.horizon = horizon
        self._is_filter = is_filter
        self._team = equation_team(equation)
        self._tolerance = options.get("tolerance") or DEFAULT_TOLERANCE
        plain = {key: value for key, value in options.items() if key not in RECORDING}
        self._solve = lambda times: solve(equation, (0, times[-1]), start, times=times, save="feedback", **plain)
        self._ends = (horizon * PANEL_ENDS).tolist() if horizon < math.inf else []
        own = [self._elapsed(t) for t in options.get("times", ())]
        first = {"save": "feedback", **options, "times": sorted({*own, *_points(self._ends)})}
        self.result: Result = solve(equation, (0, horizon), start, **first)
        self._panels = [_Panel(a, b, self.result.feedback, 0) for a, b in pairwise(self._ends)]

    def gain(self, t: float = 0.0) -> LowRank:
        """Returns K in u = -K x, or L in E z' = A z + L (y - C z), at any t from 0 to the horizon. Collective."""
        if not self._team.all(self._team.share(t) == t or t != t):
            raise InputError("the processes have asked for the gain at different times")
        elapsed = self._elapsed(t)
        K = self._interpolated(elapsed) if self._panels else self.result.feedback[math.inf].truncated(ROUNDING)
        return as_gain(K.H if self._is_filter else K)

    def _elapsed(self, t: Any) -> float:
        """Returns the time of the Riccati equation. An integrator may overstep the horizon by a rounding error."""
        t = number(t, "the time of a gain")
        slack = ROUNDING * self.horizon if self.horizon < math.inf else 0.0
        if not -slack <= t <= self.horizon + slack:
            raise InputError(f"there is no gain at t = {t:g}; the horizon runs from 0 to {self.horizon:g}")
        t = min(max(t, 0.0), self.horizon)
        return t if self._is_filter or self.horizon == math.inf else self.horizon - t

    def _interpolated(self, elapsed: float) -> LowRank:
        while True:
            place = max(bisect_left(self._ends, elapsed) - 1, 0)
            panel = self._panels[place]
            if elapsed in (panel.start, panel.end):
                return panel.gains[elapsed].truncated(ROUNDING)
            K = panel.at(elapsed)
            if self._team.share(panel.error() <= self._tolerance * K.norm()):
                return K
            if panel.divisions == MOST_DIVISIONS:
                return self._solve([elapsed]).feedback[elapsed].truncated(ROUNDING)
            ends = [*(panel.start + (panel.end - panel.start) * PANEL_ENDS[:-1]).tolist(), panel.end]
            gains = self._solve(_points(ends)).feedback
            self._ends[place : place + 2] = ends
            self._panels[place : place + 1] = [_Panel(a, b, gains, panel.divisions + 1) for a, b in pairwise(ends)]

    def __repr__(self) -> str:
        return f"<OptimalGain: of a {'filter' if self._is_filter else 'regulator'}, up to t = {self.horizon:g}>"


def _points(ends: Sequence[float]) -> list[float]:
    """Returns the Chebyshev points of the panels between these ends."""
    inside = [(a + (b - a) * PANEL_POINTS[1:-1]).tolist() for a, b in pairwise(ends)]
    return sorted({*ends, *(t for points in inside for t in points)})


class _Panel:
    """The polynomial through the `gains` at the Chebyshev points of an interval."""

    # Takes the values at the points to the coefficients of the Chebyshev polynomials.
    coefficients = np.linalg.inv(chebyshev.chebvander(2 * PANEL_POINTS - 1, PANEL_DEGREE))

    def __init__(self, start: float, end: float, gains: Mapping[float, LowRank], divisions: int) -> None:
        self.start = start
        self.end = end
        self.gains = gains
        self.divisions = divisions
        self._values: list[LowRank] = []
        self._error: float | None = None

    def _combined(self, weights: Array) -> LowRank:
        self._values = self._values or [self.gains[t].truncated(ROUNDING) for t in _points([self.start, self.end])]
        return reduce(add, (weight * K for weight, K in zip(weights.tolist(), self._values)))

    def at(self, t: float) -> LowRank:
        x = 2 * (t - self.start) / (self.end - self.start) - 1
        return self._combined(chebyshev.chebvander(x, PANEL_DEGREE)[0] @ self.coefficients).truncated(ROUNDING)

    def error(self) -> float:
        """Returns the norm of the last two coefficients, which are larger than the error where the series converges."""
        if self._error is None:
            self._error = sum(self._combined(weights).norm() for weights in self.coefficients[-2:])
        return self._error


def lqr(
    A: Any, B: Any, C: Any, *, E: Any = None, Q: Any = 1.0, R: Any = 1.0, S: Any = None, terminal: Any = None,
    horizon: float = math.inf, discrete: bool = False, comm: Any = None, **options: Any,
) -> OptimalGain:  # fmt: skip
    """The regulator u = -K x for E x' = A x + B u, which makes the cost least. Collective.

    The cost is the integral of (C x)^H Q (C x) + u^H R u + 2 x^H S u, plus |terminal x(horizon)|^2.

    A, B, C, E, Q, R, S, comm: as for `riccati`. A `Varying` is given in the plant's own time.
    terminal: the weight of the last state, given as C is; None for no such cost.
    horizon: the end of the plant's time, which starts at 0. An infinite one gives a constant gain.
    discrete: whether the plant is E x[k+1] = A x[k] + B u[k], with a sum as the cost. The horizon must be infinite.
    options: those of `solve`, such as `tolerance`, which holds for the gain.

    >>> regulator = lqr(np.zeros((1, 1)), [[2]], [[1]], R=4)
    >>> print(np.asarray(regulator.gain()).round(4))
    [[0.5]]
    """
    horizon = _checked_horizon(horizon)
    equation, start = regulator_equation(A, B, C, E, Q, R, S, terminal, (0.0, horizon), discrete, comm)
    return OptimalGain(equation, start, horizon, False, options)


def regulator_equation(
    A: Any, B: Any, C: Any, E: Any, Q: Any, R: Any, S: Any, terminal: Any, span: tuple[float, float], discrete: bool,
    comm: Any,
) -> tuple[Equation, LowRank | None]:  # fmt: skip
    """Returns the Riccati equation of `lqr` and its start. Its time runs through the plant's span the other way."""
    A, B, C = (_backwards(M, sum(span)) for M in (A, B, C))
    equation = riccati(A, B, C, E=E, Q=Q, R=R, S=S, discrete=discrete, comm=comm)
    if terminal is not None and span[1] == math.inf:
        raise InputError("a terminal cost needs a finite horizon")
    return equation, None if terminal is None else _terminal_value(equation, terminal, span)


def kalman(
    A: Any, B: Any, C: Any, *, E: Any = None, Q: Any = 1.0, R: Any = 1.0, horizon: float = math.inf,
    discrete: bool = False, comm: Any = None, **options: Any,
) -> OptimalGain:  # fmt: skip
    """The filter E z' = A z + L (y - C z) for E x' = A x + B w and y = C x + v, with white noises w and v. Collective.

    A, B, C, E, comm: as for `riccati`. A `Varying` is given in the plant's own time.
    Q, R: the intensities of w and of v: numbers, diagonals or Hermitian matrices, whole.
    horizon: the end of the plant's time. The state is known at t = 0. An infinite one gives a constant gain.
    discrete: whether the plant is E x[k+1] = A x[k] + B w[k]. The filter is then the predictor
        E z[k+1] = A z[k] + L (y[k] - C z[k]), and the horizon must be infinite.
    options: those of `solve`, such as `tolerance`, which holds for the gain.

    >>> print(f"{kalman(-np.eye(1), [[1]], [[1]], Q=3).gain()[0, 0]:.4f}")  # the root of 3 - 2 L - L^2
    1.0000
    """
    return OptimalGain(
        filter_equation(A, B, C, E, Q, R, discrete, comm), None, _checked_horizon(horizon), True, options
    )


def filter_equation(A: Any, B: Any, C: Any, E: Any, Q: Any, R: Any, discrete: bool, comm: Any) -> Equation:
    """Returns the Riccati equation of `kalman`, whose feedback is L^H. Not collective."""
    sensors = _adjoint_parts(C) if isinstance(C, Varying) else adjoint_of(C)
    kind = Discrete if discrete else Equation
    return kind(A, None, [Gram(B, False, Q), Quadratic(sensors, R)], E=E, comm=comm)


def _checked_horizon(horizon: Any) -> float:
    return math.inf if horizon == math.inf else positive(horizon, "the horizon")


def _adjoint_parts(C: Varying) -> Varying:
    parts = [part.conjugate() for part in parts_of(C, "C")]
    return Varying([(adjoint_of(part.matrix), part.time or part.scale) for part in parts])


def _backwards(M: Any, horizon: float) -> Any:
    """Returns the matrix as a function of the time to go."""

    def reversed_time(f: Callable[[float], complex]) -> Callable[[float], complex]:
        return lambda to_go: f(horizon - to_go)

    if not isinstance(M, Varying) or horizon == math.inf:
        return M
    parts = parts_of(M, "matrix")
    return Varying([(part.matrix, reversed_time(part.time) if part.time else part.scale) for part in parts])


def _terminal_value(equation: Equation, terminal: Any, span: tuple[float, float]) -> LowRank:
    """Returns the X with E^H X E = terminal^H terminal."""
    equation.check(span, None)
    with ExitStack() as cleanup:
        system = assemble(cleanup, equation_team(equation), equation, span)
        side = prepared(system, span, False).pencils.left
        factor = factor_rows(side.layout, adjoint_of(terminal), "the transpose of terminal", True)
        U = side.units.users_state(side.load(factor))
    return from_rows(side.layout, side.layout, U, np.ones(U.shape[1]), U)
