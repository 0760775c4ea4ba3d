"""The exact flow and the steady state of a tensor equation with constant sources alone. All collective.

The core is then phi-functions of the projected modes, applied to the start and the sources. So it needs no steps, and
no second run: as in `ExactRun`, the bases grow in rounds, and a comparison of those tells the error.
"""

import math
from collections.abc import Generator, Iterator

from perk_dist.arrays import EPS, Array, norm, pad
from perk_dist.cores.truncation import Truncation, singular_values
from perk_dist.equations.system import System
from perk_dist.errors import BlowUpError, NoSteadyStateError
from perk_dist.flows.steady.newton import SETTLED, Accuracy, refined
from perk_dist.flows.steady.obstacles import Obstacle
from perk_dist.integrate.causes import AMPLIFIED, missed
from perk_dist.integrate.direct.rounds import Rounds, relative_change
from perk_dist.integrate.direct.steady import REDUCED_PART, NeedsSteps
from perk_dist.integrate.run import OUTPUT_SHARE, Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.linalg.tucker import Tucker
from perk_dist.modes.estimate import Sample
from perk_dist.reduced.galerkin import abscissa
from perk_dist.reduced.preconditioners import sylvester_resolvent
from perk_dist.reduced.tableaus import phi, row
from perk_dist.spaces.kept import ErrorEstimate, KeptSpace
from perk_dist.spaces.outputs import Output, TuckerOutput
from perk_dist.spaces.small_blocks import MOST_UNKNOWNS
from perk_dist.spaces.view import View
from perk_dist.spaces.witnesses import cause

# Each round keeps a core for each output, so with more outputs steps take less memory.
MOST_EXACT_OUTPUTS = 16
# Before the last output, the residual is sampled at times that fall by this ratio.
SAMPLE_RATIO = 4.0
_EXACT = row(1, phi(1))

Cores = dict[float, Array]


def has_exact_tensor_flow(system: System, settings: Settings, initial: Tucker) -> bool:
    """Whether this run serves it."""
    constant = len(system.sources) == len(system.terms) and not system.time_functions
    if len(system.pencils) < 3 or system.names or not constant or len(settings.outputs) > MOST_EXACT_OUTPUTS:
        return False
    if settings.duration == math.inf:  # only steps find what a neutral mode keeps of a start
        return not initial.core.any()
    # Oscillations may fill a mode, and a small tensor is then better off with steps in whole modes.
    large = math.prod(side.layout.size for side in system.pencils) > MOST_UNKNOWNS
    return large or all(side.symmetric for side in system.pencils)


class ExactTensorRun:
    """It always flows from the initial value, and times count from there. It may raise `NeedsSteps`."""

    saves_enrichment = True

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        assert settings.tolerance
        self.system, self.settings, self.state, self.team = system, settings, state, system.team
        self.tolerance, state.flow = settings.tolerance, "exact"
        self.space = KeptSpace(system, False, settings.duration, settings.given_poles)
        self.bases, self.outputs = self.space.bases, {t - settings.span[0]: t for t in settings.outputs}
        self.initial = self.bases.embedded(start.initial, {})
        self.bases.restore(start.arrays)
        self.truncation = Truncation(False, OUTPUT_SHARE * settings.rank_tolerance)

    def _at(self, t: float) -> Array:
        """Local, once the space has its equation."""
        equation, S = self.space.equation(), self.bases.fit(self.initial)
        if t == math.inf:
            return self._limit()
        # Eigenvectors err relative to the start, which may be far larger than what is left of it.
        equation.rounding = 0.0 if S.any() else REDUCED_PART * self.tolerance
        try:
            return equation.combine(_EXACT, [S, t * equation.g(0.0, S)], t) if t else S
        except BlowUpError:  # steps tell when it does, or whether only these bases are unstable
            raise NeedsSteps from None

    def _limit(self) -> Array:
        """S with L S + G = 0. It is one implicit step, so long that the start is forgotten, with refinement."""
        equation, resolution = self.space.equation(), self.space.resolution
        S, rate = self.bases.fit(self.initial), abscissa(equation.modes)
        if rate > resolution and all(mode.symmetric for mode in equation.modes):  # their eigenvalues are no lower
            raise NoSteadyStateError(
                f"there is no steady state: {cause(Obstacle('grows', rate, ()), resolution)} or more"
            )
        if rate >= -resolution or not S.size:
            raise NeedsSteps
        h = 1 / (EPS * -rate)
        resolvent = sylvester_resolvent(equation.modes, h)
        accuracy = Accuracy(resolution, REDUCED_PART * self.tolerance, lambda S, D: norm(D) / (norm(S) or 1.0))
        limit, error = refined(S, lambda S: h * resolvent(equation.slope(0.0, S)), accuracy)
        if limit is None or error > self.tolerance / 4:
            raise NeedsSteps
        return limit

    def _core(self, t: float) -> Array:
        self.space.equation()
        with self.team.phase("reduced"):
            return self.team.decide(self._at, t)

    def output(self) -> Output:
        S = self._core(self.state.t - self.settings.span[0])
        return TuckerOutput(View(self.bases, self.system), self.state.t, lambda: S, self.truncation)

    def arrays(self) -> dict[str, Array]:
        return {} if self.state.t == self.settings.span[1] else self.bases.saved()

    def steps(self) -> Iterator[Record]:
        state = self.state
        error = (yield from self._enrich()) + self.truncation.rtol
        state.error_estimate = max(state.error_estimate or 0.0, error)
        if error > self.tolerance:
            state.warnings["error"] = missed(self.tolerance, error, AMPLIFIED)
        for elapsed, t in self.outputs.items():
            if t > state.t:
                S = self.bases.users_core(self._core(elapsed))
                rank = self.truncation.rank(self.team.decide(singular_values, S, False))
                h, state.t, state.steps = t - state.t, t, state.steps + 1
                yield Record(t, h, rank, max(self.bases.shape), 0.0, 0.0, error, norm(S))

    def _slowest(self) -> float:
        """The rate at which errors are forgotten, or that of the span."""
        end = self.settings.duration
        return 1 / end if end < math.inf else self.team.share(-abscissa(self.bases.linear_part()))

    def _samples(self, watched: Cores) -> list[Sample]:
        """At the outputs, and back to the time of the fastest transient. Each counts at the outputs after it."""
        end, modes = self.settings.duration, self.bases.linear_part()
        if end == math.inf:
            return [Sample(S, 0.0, self._slowest() / SETTLED, [(0.0, norm(S))]) for S in watched.values() if S.any()]
        fastest = sum(abs(mode.values).max(initial=0) for mode in modes)
        depth = self.team.share(math.ceil(math.log(max(end * fastest, 2.0), SAMPLE_RATIO)))
        times = {end / SAMPLE_RATIO**j for j in range(1, depth + 1)}
        if not all(mode.symmetric for mode in modes):  # waves live on an even scale of time
            times |= {end / 2, 3 * end / 4}
        cores = watched | {t: self._core(t) for t in sorted(times - watched.keys(), reverse=True)}
        sizes, samples = {t: norm(S) for t, S in watched.items() if S.any()}, []
        for t, S in cores.items():
            felt = [(later - t, size) for later, size in sizes.items() if later >= t] or [(0.0, norm(S))]
            samples += [Sample(S, 1 / t, 1 / t, felt)] if S.any() else []
        return samples

    def _enrich(self) -> Generator[Record, None, float]:
        """Returns the relative error at the worst output."""
        space, rounds, searched = self.space, Rounds[Cores](len(self.bases), self.settings), False
        while True:
            watched = {t: self._core(t) for t in self.outputs if t}
            if not (samples := self._samples(watched)):
                return 0.0
            space.tune(self._slowest())
            estimated = space.estimate(samples, modes := space.equation().modes)
            if rounds.reached(estimated):
                lacked_modes, searched = not searched and space.add_growing_modes(1 / self.settings.duration), True
                if lacked_modes:
                    continue
                error = self._compared(watched, estimated, rounds)
                if (
                    not estimated.error
                    or error <= self.tolerance / 2
                    or (error < math.inf and rounds.stuck(estimated, error))
                ):
                    return error + space.projection_rounding(watched[max(watched)], modes, self._slowest())
                rounds.aim_lower(estimated, error)
            rounds.add(estimated, watched)
            space.enrich(estimated, rounds.aims)
            if rounds.may_pause:
                yield Record(self.state.t, 0.0, 0, max(self.bases.shape), math.nan, math.nan, estimated.error, math.nan)

    def _compared(self, watched: Cores, estimated: ErrorEstimate, rounds: Rounds[Cores]) -> float:
        """The error, from the change since a round with a clearly larger residual. Infinite if there was none."""
        if not (coarse := rounds.coarse(estimated)):
            return math.inf if estimated.error else rounds.least_error(estimated)
        change = relative_change(self.bases, self.system)
        worst = self.team.share(max(change(S, S - pad(coarse.solution[t], *S.shape)) for t, S in watched.items()))
        return max(rounds.least_error(estimated), worst * coarse.remaining_part(estimated))
