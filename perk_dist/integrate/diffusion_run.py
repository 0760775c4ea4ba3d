"""The exact flow of a tensor equation with symmetric operators and constant sources. All collective.

In the eigenvectors of the projected modes each entry of the core has an equation of its own. So it needs no steps, and
no second run: as in `ExactRun`, the bases grow in rounds, and a comparison of those tells the error.
"""

import math
from collections.abc import Generator, Iterator

from perk_dist.arrays import Array, norm, pad
from perk_dist.equations.system import System
from perk_dist.flows.tableaus import phi, row
from perk_dist.flows.truncation import Truncation, singular_values
from perk_dist.integrate.causes import AMPLIFIED, missed
from perk_dist.integrate.rounds import Rounds, relative_change
from perk_dist.integrate.run import OUTPUT_SHARE, Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.modes.estimate import Sample
from perk_dist.spaces.kept import KeptSpace
from perk_dist.spaces.outputs import Output, TuckerOutput
from perk_dist.spaces.view import View

# Each round keeps a core for each output, so with more outputs steps take less memory.
MOST_EXACT_OUTPUTS = 16
# Before the last output, the residual is sampled at times that fall by this ratio.
SAMPLE_RATIO = 4.0
_EXACT = row(1, phi(1))

Cores = dict[float, Array]


def is_diffusion(system: System, settings: Settings) -> bool:
    """Whether this run serves it."""
    constant = len(system.sources) == len(system.terms) and not system.time_functions
    symmetric = len(system.pencils) > 2 and all(side.symmetric for side in system.pencils) and not system.names
    return constant and symmetric and settings.duration < math.inf and len(settings.outputs) <= MOST_EXACT_OUTPUTS


class DiffusionRun:
    """It always flows from the initial value. Times count from there."""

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
        return equation.combine(_EXACT, [S, t * equation.g(0.0, S)], t) if t else S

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

    def _samples(self, watched: Cores) -> list[Sample]:
        """At the outputs, and back to the time of the fastest transient. Each counts at the outputs after it."""
        end, fastest = self.settings.duration, sum(abs(mode.values).max(initial=0) for mode in self.bases.linear_part())
        depth = self.team.share(math.ceil(math.log(max(end * fastest, 2.0), SAMPLE_RATIO)))
        cores = watched | {t: self._core(t) for t in (end / SAMPLE_RATIO**j for j in range(1, depth + 1))}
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
            estimated = space.estimate(samples, modes := space.equation().modes)
            if rounds.reached(estimated):
                lacked_modes, searched = not searched and space.add_growing_modes(1 / self.settings.duration), True
                if lacked_modes:
                    continue
                coarse = rounds.coarse(estimated)
                error = rounds.least_error(estimated)
                if coarse:
                    change = relative_change(self.bases, self.system)
                    changes = [change(S, S - pad(coarse.solution[t], *S.shape)) for t, S in watched.items()]
                    error = max(error, self.team.share(max(changes)) * coarse.remaining_part(estimated))
                elif estimated.error:
                    error = math.inf
                if (
                    not estimated.error
                    or error <= self.tolerance / 2
                    or (error < math.inf and rounds.stuck(estimated, error))
                ):
                    return error + space.projection_rounding(watched[max(watched)], modes, 1 / self.settings.duration)
                rounds.aim_lower(estimated, error)
            rounds.add(estimated, watched)
            space.enrich(estimated, rounds.aims)
            if rounds.may_pause:
                yield Record(self.state.t, 0.0, 0, max(self.bases.shape), math.nan, math.nan, estimated.error, math.nan)
