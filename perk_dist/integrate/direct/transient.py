"""The exact flow's trajectory in the present bases, sampled for the space's estimate."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array, finite, norm
from perk_dist.cores.truncation import Factors
from perk_dist.flows.exact.flow import ExactFlow
from perk_dist.flows.exact.pieces import Pieces
from perk_dist.flows.exact.riccati import Escape
from perk_dist.integrate.settings import Settings
from perk_dist.modes.estimate import Sample
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.spaces.kept import KeptSpace

# More outputs than this are watched through the samples among which they lie.
MOST_WATCHED = 4
EVEN_SAMPLES = 8
# The part of the tolerance that the quadrature of a source may spend on each interval, and the doublings in all.
QUADRATURE_PART = 1e-4


class Trajectory(NamedTuple):
    """Times count from the start."""

    watched: dict[float, Array]  # the solution at the outputs, or at times that stand for them
    last: Array
    reached: float
    failure: str | None = None  # why there is no solution beyond that time
    slowest: float = 0.0  # the slowest rate of the linearised equation
    overflows: bool = False  # whether the failure is an overflow, whose time need not be accurate


class TrajectorySampler:
    """Collective. The flow itself runs on the first rank alone, and only that rank gets the samples."""

    def __init__(self, space: KeptSpace, initial: Factors, settings: Settings, pieces: Mapping[Any, Pieces]) -> None:
        self.space, self.team, self.initial, self.settings, self.pieces = space, space.team, initial, settings, pieces
        self.outputs = [t - settings.span[0] for t in settings.outputs if t > settings.span[0]]
        self.by_proxy = len(self.outputs) > MOST_WATCHED
        self.slack = 1e-14 * settings.duration
        self._flow: tuple[ReducedEquation, ExactFlow] | None = None
        self._latest: Trajectory | None = None
        self._sampled: ReducedEquation | None = None
        self._modes, self._samples = LinearPart(), list[Sample]()

    def _make(self, equation: ReducedEquation, jitter: bool = False) -> ExactFlow:
        assert self.settings.tolerance
        start, rtol = self.initial.padded(*equation.shape), QUADRATURE_PART * self.settings.tolerance
        return ExactFlow(equation, start, self.settings.duration, self.pieces, rtol, jitter)

    def _current(self, equation: ReducedEquation) -> ExactFlow:
        if not self._flow or self._flow[0] is not equation:
            self._flow = equation, self._make(equation)
        return self._flow[1]

    def solution(self, elapsed: float) -> Array:
        equation = self.space.equation()
        if self._latest and self._sampled is equation and elapsed in self._latest.watched:
            return self._latest.watched[elapsed]
        with self.team.phase("reduced"):
            return self.team.decide(lambda: self._current(equation).after(elapsed), helped=True)

    def rates(self, S: Array) -> Array:
        """Of the open loop and of the one that S closes: for each mode, its slowest decay and fastest swing."""
        equation = self.space.equation()

        def find() -> Array:
            loops = equation.modes, equation.linearised(self.settings.span[0], S)
            pairs = [pair for left, right in loops for pair in ((left, right), (right, left))]
            return np.concatenate([own.values.real + other.abscissa + 2j * own.values.imag for own, other in pairs])

        return self.team.decide(find)

    def jittered(self) -> Trajectory:
        """The latest trajectory again, for data that differs by rounding."""
        assert self._latest and self._sampled
        latest, equation = self._latest, self._sampled

        def again() -> Trajectory:
            flow = self._make(equation, jitter=True)
            try:
                watched = {t: flow.after(t) for t in latest.watched}
            except Escape:
                watched = {t: 0 * S for t, S in latest.watched.items()}
            return latest._replace(watched=watched)

        with self.team.phase("reduced"):
            return self.team.decide(again, helped=True)

    def __call__(self) -> tuple[Trajectory, LinearPart, list[Sample]]:
        equation = self._sampled = self.space.equation()
        self._modes, self._samples = equation.modes, list[Sample]()
        with self.team.phase("reduced"):
            self._latest = self.team.decide(self._transient, equation, helped=True)
        assert self._latest
        return self._latest, self._modes, self._samples

    def _linearise(self, equation: ReducedEquation, S: Array) -> float:
        """Sets the modes, and returns the slowest rate that is not zero."""
        self._modes = equation.linearised(self.settings.span[0], S)
        rates = abs(self._modes[0].schur[0][:, None] + self._modes[1].schur[0].conj())
        return float(rates[rates > self.space.resolution].min(initial=math.inf))

    def _transient(self, equation: ReducedEquation) -> Trajectory:
        flow, outputs, end = self._current(equation), self.outputs, self.outputs[-1]
        # Transients live on a logarithmic scale of time, and waves on an even one.
        depth = math.ceil(math.log2(max(end * flow.equation.rate, 2 * EVEN_SAMPLES)))
        by_proxy = len(outputs) > MOST_WATCHED
        depth = max(depth, math.ceil(math.log2(end / outputs[0])) + 1) if by_proxy else depth
        early = [end / 2**j for j in range(4, depth + 1) if j % 2 == 0 or (by_proxy and end / 2**j > outputs[0] / 2)]
        times = sorted({*early, *(end * j / EVEN_SAMPLES for j in range(1, EVEN_SAMPLES + 1))})
        watch = {t for t in times if t > outputs[0] / 2} if by_proxy else set(outputs)
        points, reached, failure, overflows = dict[float, Array](), end, None, False
        try:
            for t in sorted({*times, *watch}):
                points[t] = flow.after(t)
        except Escape as escape:
            reached, when = escape.time, f"t = {self.settings.span[0] + escape.time:.7g}"
            failure = (
                f"the solution overflows at {when}"
                if escape.overflow
                else f"the solution blows up: it escapes to infinity at {when}"
            )
            overflows = escape.overflow
            for t in (reached / 2, 0.95 * reached):
                try:
                    points[t] = flow.after(t)
                    watch.add(t)
                except Escape:
                    break
        points = dict(sorted(points.items()))
        last = points[max(points)] if points else self.initial.padded(*equation.shape).matrix
        slowest = self._linearise(equation, last)
        watched = {t: S for t, S in points.items() if t in watch}
        sizes = {t: norm(S) for t, S in watched.items() if S.any()}
        for t, S in points.items():
            # An output that has underflowed may have done so because the bases lack the slow modes.
            if S.any():
                felt = [(later - t, at) for later, at in sizes.items() if later >= t] or [(0.0, norm(S))]
                self._samples.append(Sample(S, 1 / t, 1 / t, felt))
        # A source that varies starts transients at any time, which are like those that it would start at the beginning.
        for response in flow.responses if sizes else ():
            for t in early:
                if finite(S := flow.leave(response.transient(t))):
                    self._samples.append(Sample(S, 1 / t, 1 / t, [(0.0, max(norm(S), *sizes.values()))]))
        return Trajectory(watched, last, reached, failure, slowest, overflows)
