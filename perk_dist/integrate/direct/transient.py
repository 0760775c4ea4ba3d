"""Reduced equations with an exact flow: by doubling for matrices, and by phi-functions in any number of modes."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from perk_dist.arrays import Array, finite, norm
from perk_dist.cores.products import outer
from perk_dist.equations.system import System, Systems
from perk_dist.errors import BlowUpError
from perk_dist.flows.exact.flow import ExactFlow
from perk_dist.flows.exact.riccati import Escape
from perk_dist.flows.steady.newton import slowest_rate
from perk_dist.integrate.direct.solver import NOISY, Candidate, ExactSolver
from perk_dist.integrate.run import OutOfReach, Start, State, resolved
from perk_dist.integrate.settings import Settings
from perk_dist.modes.facing import Sample
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.reduced.tableaus import phi, row
from perk_dist.spaces.remnants import remnant_error
from perk_dist.spaces.small_blocks import MOST_UNKNOWNS

# More outputs than this are watched through the samples among which they lie.
MOST_WATCHED = 4
# Waves are sampled at so many evenly spaced times.
EVEN_SAMPLES = 8
# The part of the tolerance that the quadrature of a source may spend on each interval, and eigenvectors in all.
QUADRATURE_PART = 1e-4
# The work of a linear run with whole modes, in cubes of their size.
LINEAR_CUBES = 250
# That of a Riccati equation.
RICCATI_CUBES = 700
# What each time function adds.
RESPONSE_CUBES = 600
# That of one round.
ROUND_CUBES = 200

_EXACT = row(1, phi(1))


def watched_times(outputs: Sequence[float], rate: float, even: int) -> tuple[list[float], list[float]]:
    """Returns the times at which a solution is sampled, and those at which rounds are compared.

    Transients live on a logarithmic scale of time, back to one over the fastest `rate`, and waves on an `even` one.
    """
    end = outputs[-1]
    by_proxy = len(outputs) > MOST_WATCHED
    depth = math.ceil(math.log2(max(end * rate, 16, 2 * end / outputs[0] * by_proxy)))
    times = {end / 2**j for j in range(1, depth + 1) if j % 2 == 0 or (by_proxy and end / 2**j > outputs[0] / 2)}
    times |= {end * j / even for j in range(1, even + 1)}
    watched = sorted(t for t in times if t > outputs[0] / 2) if by_proxy else [*outputs]
    return sorted({*times, *watched}), watched


class _Transient(ExactSolver):
    """The flow runs on the first process alone, and only that one gets the samples."""

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        self.outputs = [t - settings.span[0] for t in settings.outputs if t > settings.span[0]]
        self._latest: tuple[ReducedEquation, Candidate] | None = None
        super().__init__(system, settings, state, start)

    @abstractmethod
    def _after(self, equation: ReducedEquation, elapsed: float) -> Array:
        """Returns the core so long after the start. Local."""

    @abstractmethod
    def _trajectory(self, equation: ReducedEquation) -> Candidate:
        """Returns the solution with its samples. Local."""

    def solve(self) -> Candidate:
        def brief(found: Candidate) -> Candidate:
            return found._replace(samples=(), linearised=LinearPart())

        equation = self.space.equation()
        with self.team.phase("reduced"):
            self._latest = equation, self.team.decide(self._trajectory, equation, brief=brief, helped=True)
        return self._latest[1]

    def core_at(self, elapsed: float) -> Array:
        equation = self.space.equation()
        if self._latest and self._latest[0] is equation and elapsed in self._latest[1].cores:
            return self._latest[1].cores[elapsed]
        with self.team.phase("reduced"):
            return self.team.decide(self._after, equation, elapsed, helped=True)

    def _candidate(self, equation: ReducedEquation, points: dict[float, Array], watched: Sequence[float]) -> Candidate:
        """Returns the candidate with the cores at these times. Local.

        Each core counts in the estimate at the `watched` times after it.
        """
        last = points[max(points)] if points else self.bases.fit(self.start)
        modes = equation.linearised(self.settings.span[0], last)
        cores = {t: points[t] for t in sorted(watched) if t in points}
        sizes = {t: norm(S) for t, S in cores.items() if S.any()}
        samples = []
        for t, S in points.items():
            # An output that has underflowed may have done so because the bases lack the slow eigenvectors.
            felt = [(later - t, size) for later, size in sizes.items() if later >= t] or [(0.0, norm(S))]
            samples += [Sample(S, 1 / t, 1 / t, felt)] if S.any() else []
        rates = outer(np.add, [mode.values for mode in modes])
        norms = [(0.0, norm(self.start)), *((t, norm(S)) for t, S in points.items())]
        return Candidate(cores, slowest_rate(rates, self.space.resolution), samples, modes, norms=norms)

    def conclude(self, candidate: Candidate, errors: Array) -> Array | None:
        """Whole modes keep the digits of each entry. They take over if too few are left in the bases."""
        rounding = self.rounding(candidate)
        remnants = np.zeros_like(errors)
        for j, (t, S) in enumerate(candidate.cores.items()):
            norms = {before: size for before, size in candidate.norms if before <= t}
            remnants[j] = remnant_error(self.space, S, norms, rounding, self.tolerance)
        errors = errors + rounding + remnants
        if remnants.any() and errors.max() > self.tolerance / 2 and self._affords_whole_modes():
            self.state.whole = [True] * len(self.bases)
            return None
        return errors

    def _affords_whole_modes(self) -> bool:
        """Returns whether this solver could go on in whole modes. Local."""
        return False


class Doubling(_Transient):
    """Solves a linear matrix equation with any sources, or a Riccati equation with constant data."""

    reason = "exact; the equation is linear with sources alone, or a Riccati equation with constant data"

    @staticmethod
    def suits(system: System, settings: Settings, initial: Any) -> bool:
        return system.has_exact_flow and settings.duration < math.inf

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        begin = settings.span[0]
        watched = watched_times([t - begin for t in settings.outputs if t > begin], 0.0, EVEN_SAMPLES)[1]
        self.pieces = resolved(Systems([system]), settings, sorted({*settings.outputs, *(begin + t for t in watched)}))
        self.unresolved = max((pieces.error for pieces in self.pieces.values()), default=0.0)
        self.rows = settings.fewest_steps
        self._flow = lru_cache(1)(self._make)
        self._cubes = RICCATI_CUBES if system.quadratic else LINEAR_CUBES + RESPONSE_CUBES * min(len(self.pieces), 4)
        super().__init__(system, settings, state, start)

    def embedded(self) -> Array:
        self.factors = self.bases.embed(self.initial)
        return self.factors.matrix

    def whole_modes(self, first: bool = False) -> list[bool]:
        if not first:
            self.whole_choice.count_round(self.bases, ROUND_CUBES)
        if self.rounds.nearly_done:
            return self.state.whole
        return self.whole_choice.for_dense_work([] if first else [self.space], self.state.whole, self._cubes)

    def _affords_whole_modes(self) -> bool:
        return self.whole_choice.affords_dense_work(self._cubes)

    def _make(self, equation: ReducedEquation, jitter: bool = False) -> ExactFlow:
        start = self.factors.padded(*equation.shape)
        return ExactFlow(equation, start, self.settings.duration, self.pieces, QUADRATURE_PART * self.tolerance, jitter)

    def _after(self, equation: ReducedEquation, elapsed: float) -> Array:
        return self._flow(equation).after(elapsed)

    def _trajectory(self, equation: ReducedEquation) -> Candidate:
        flow = self._flow(equation)
        times, watched = watched_times(self.outputs, flow.equation.rate, EVEN_SAMPLES)
        points = {}
        try:
            for t in times:
                points[t] = flow.after(t)
        except Escape as escape:
            before = escape.time / 2, 0.95 * escape.time
            with suppress(Escape):
                for t in before:
                    points[t] = flow.after(t)
            how = "overflows" if escape.overflow else "blows up: it escapes to infinity"
            failure = f"the solution {how} at t = {self.settings.span[0] + escape.time:.7g}"
            found = self._candidate(equation, points, [*watched, *before])
            return found._replace(failure=failure, reached=escape.time, overflows=escape.overflow)
        found = self._candidate(equation, points, watched)
        # A source that varies starts transients at any time, which are like those that it would start at the beginning.
        size = max(map(norm, found.cores.values()))
        early = [t for t in times if size and t < times[-1] / EVEN_SAMPLES]
        cores = [(t, flow.leave(response.transient(t))) for response in flow.responses for t in early]
        more = [Sample(S, 1 / t, 1 / t, [(0.0, max(norm(S), size))]) for t, S in cores if finite(S)]
        return found._replace(samples=[*found.samples, *more])

    def rates(self) -> Array | None:
        """Returns each mode's slowest decay and fastest swing, in the open loop and in the one that X closes."""
        assert self.state.output_errors
        if len(self.outputs) <= MOST_WATCHED or self.pieces or self.state.output_errors.failure:
            return None
        equation = self.space.equation()
        S = self.core_at(self.settings.duration)

        def find() -> Array:
            loops = equation.modes, equation.linearised(self.settings.span[0], S)
            pairs = [pair for left, right in loops for pair in ((left, right), (right, left))]
            return np.concatenate([own.values.real + other.abscissa + 2j * own.values.imag for own, other in pairs])

        return self.team.decide(find)

    def verify(self, candidate: Candidate, amplified: bool) -> Array | float:
        """Returns how far the solution moves if the data changes by rounding, and by the time functions' noise."""
        if candidate.failure or not (amplified or self.unresolved > NOISY * self.tolerance):
            return 0.0
        equation = self.space.equation()

        def again() -> dict[float, Array]:
            flow = self._make(equation, jitter=True)
            try:
                # By way of the same times, since one leap over a deep decay keeps fewer digits.
                points = {t: flow.after(t) for t, _ in candidate.norms if t}
                return {t: points[t] for t in candidate.cores}
            except Escape:
                return {t: 0 * S for t, S in candidate.cores.items()}

        with self.team.phase("reduced"):
            return self.changes(candidate, candidate._replace(cores=self.team.decide(again, helped=True)))


class PhiFunctions(_Transient):
    """Solves a tensor equation with constant sources alone, as S(t) = exp(t L) S(0) + t phi_1(t L) G."""

    reason = "exact; the tensor equation is linear, with constant sources alone"

    @staticmethod
    def suits(system: System, settings: Settings, initial: Any) -> bool:
        # Oscillations may fill a mode, and a small tensor is then better off with steps in whole modes.
        is_large = math.prod(layout.size for layout in system.layouts) > MOST_UNKNOWNS
        is_smooth = is_large or all(side.symmetric for side in system.pencils)
        return system.is_plain_tensor and settings.leaves_bases_free and settings.duration < math.inf and is_smooth

    def _after(self, equation: ReducedEquation, elapsed: float) -> Array:
        S = self.bases.fit(self.start)
        # Eigenvectors err relative to the start, which may be far larger than what is left of it.
        equation.rounding = 0.0 if S.any() else QUADRATURE_PART * self.tolerance
        try:
            return equation.combine(_EXACT, [S, elapsed * equation.g(0.0, S)], elapsed)
        except BlowUpError as error:  # steps tell when it does, or whether only these bases are unstable
            raise OutOfReach(str(error)) from None

    def _trajectory(self, equation: ReducedEquation) -> Candidate:
        fastest = sum(abs(mode.values).max(initial=0) for mode in equation.modes)
        smooth = all(mode.symmetric for mode in equation.modes) and len(self.outputs) <= MOST_WATCHED
        times, watched = watched_times(self.outputs, fastest, 1 if smooth else EVEN_SAMPLES)
        return self._candidate(equation, {t: self._after(equation, t) for t in times}, watched)
