"""A run of the exact flow: the bases are enriched for the whole span at once, and then each time is read off."""

import math
import zlib
from collections.abc import Generator, Iterator
from itertools import pairwise

import numpy as np

from perk_dist.arrays import Array, norm, pad
from perk_dist.cores.truncation import Truncation, singular_values
from perk_dist.equations.system import System
from perk_dist.errors import ComputationError
from perk_dist.integrate.causes import AMPLIFIED, TOO_NOISY, missed, too_small
from perk_dist.integrate.direct.dense_output import Blend, DenseOutput
from perk_dist.integrate.direct.rounds import SAFETY, Rounds, relative_change
from perk_dist.integrate.direct.transient import Trajectory, TrajectorySampler
from perk_dist.integrate.run import OUTPUT_SHARE, OutputErrors, Record, Start, State, resolved
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.whole_choice import WholeChoice
from perk_dist.modes.bases import Bases
from perk_dist.modes.mode import Mode
from perk_dist.spaces.kept import ErrorEstimate, KeptSpace
from perk_dist.spaces.outputs import Output
from perk_dist.spaces.view import View

# A time function that errs by this part of the tolerance has noise, which a source that cancels itself would magnify.
NOISY = 1e-4
# The singular values of a core of this size take some milliseconds.
LARGE_CORE = 200
# The work of a run in cubes of the size of its modes, and what each time function adds; and that of one round.
LINEAR_CUBES, RICCATI_CUBES, RESPONSE_CUBES, ROUND_CUBES = 250, 700, 600, 200


class ExactRun:
    saves_enrichment = True

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        """Collective. It always flows from the initial value, so no truncation and no checkpoint costs accuracy."""
        assert settings.tolerance
        self.system, self.settings, self.state, self.team = system, settings, state, system.team
        self.tolerance, state.flow = settings.tolerance, "exact"
        self.start, self.pieces = start, resolved(system, settings)
        self.whole_choice = WholeChoice(system, settings, start)
        state.whole = self._wanted_whole(None)
        self.space = KeptSpace(system, start.symmetric, settings.duration, settings.given_poles, state.whole)
        self._embed_start()
        if not self.bases.restore(start.arrays):
            state.output_errors = None
        if start.X is not start.initial:
            self.S = Blend.of(self.bases.coordinates(start.X).matrix)
        self.truncation = Truncation(start.symmetric, OUTPUT_SHARE * settings.rank_tolerance, settings.max_rank)
        self._dense: DenseOutput | None = None
        self._view: View | None = None
        self._s, self._ranked = np.zeros(0), -math.inf  # singular values, and their time
        self._outputs = zlib.crc32(repr(settings.outputs).encode())

    def _embed_start(self) -> None:
        self.bases, start = self.space.bases, self.start
        initial = self.bases.embed(start.initial)
        self.sampler = TrajectorySampler(self.space, initial, self.settings, self.pieces)
        self.S = Blend.of(initial.matrix)

    def _wanted_whole(self, bases: Bases[Mode] | None) -> list[bool]:
        cubes = RICCATI_CUBES if self.system.quadratic else LINEAR_CUBES + RESPONSE_CUBES * min(len(self.pieces), 4)
        return self.whole_choice.for_dense_work(bases, self.state.whole, cubes)

    def view(self) -> View:
        if not self._view or self._view.version != self.bases.version:
            self._view = View(self.bases, self.system)
        return self._view

    def output(self) -> Output:
        S = self.S if len(self.S.nodes) > 1 else Blend.of(self.bases.fit(self.S()))
        return Output(self.view(), self.state.t, S, self.truncation)

    def arrays(self) -> dict[str, Array]:
        if self.state.t == self.settings.span[1]:
            return {}
        return self.bases.saved()

    def steps(self) -> Iterator[Record]:
        state, settings = self.state, self.settings
        if not (state.output_errors and state.output_errors.outputs_checksum == self._outputs):
            state.output_errors = None
            state.output_errors = yield from self._enrich()
        assert state.output_errors
        failure, reached = state.output_errors.failure, state.output_errors.reached
        longest = min(settings.duration / settings.fewest_steps, settings.max_step or math.inf)
        for first, stop in pairwise((settings.span[0], *settings.outputs)):
            if failure and stop >= reached:
                raise ComputationError(failure)
            count = math.ceil((stop - first) / longest * (1 - 1e-9))
            for row in range(1, count + 1):
                if (t := stop if row == count else first + row * (stop - first) / count) > state.t:
                    yield self._advance(t, row == count)

    def _advance(self, t: float, is_output: bool) -> Record:
        state, bases, most, start = self.state, self.bases, self.settings.max_rank, self.settings.span[0]
        assert state.output_errors
        h = t - state.t
        self.S, core = self._solution(t - start, h)
        state.t, state.h, state.steps = t, h, state.steps + 1
        with self.team.phase("reduced"):
            size = self.team.share(norm(core))
            # The rank changes slowly, and costs more than the flow. Among dense outputs it is found anew only so often.
            ratio = 1 + 1 / 16 if min(core.shape) < LARGE_CORE else 4
            if most or t == self.settings.span[1] or t - start >= ratio * (self._ranked - start):
                self._s = self.team.decide(singular_values, core, bases.symmetric)
                self._ranked = t
        rank = self.truncation.rank(self._s)
        dropped, error = norm(self._s[rank:]) / (norm(self._s) or 1.0), math.nan
        if is_output:
            # Between the times that were compared, the absolute error is taken to be no larger than at those.
            times, errors, sizes = state.output_errors.times, state.output_errors.errors, state.output_errors.norms
            after = min(int(np.searchsorted(times, t - start - self.sampler.slack)), len(times) - 1)
            near = [max(after - 1, 0), after] if self.sampler.by_proxy else [after]
            error = max(errors[i] for i in near) * max(1.0, min(sizes[i] for i in near) / size if size else 0.0)
            self._note(error, dropped, rank == most)
        return Record(t, h, rank, max(bases.shape), 0.0, dropped, error, size)

    def _solution(self, elapsed: float, gap: float) -> tuple[Blend, Array]:
        """The coordinates, and their core in the user's units."""
        sampler, duration = self.sampler, self.settings.duration
        assert self.state.output_errors
        if sampler.by_proxy and elapsed < duration and not (self.pieces or self.state.output_errors.failure):
            if not self._dense:
                rtol = OUTPUT_SHARE * self.settings.krylov_tolerance
                rates = sampler.rates(sampler.solution(duration))
                self._dense = DenseOutput(self.team, sampler.solution, self.bases.users_core, duration, rtol, rates)
            if found := self._dense(elapsed, gap):
                return found[0], found[1]()
        S = sampler.solution(elapsed)
        return Blend.of(S), self.bases.users_core(S)

    def _note(self, error: float, dropped: float, limited: bool) -> None:
        state, worst = self.state, self.state.error_estimate or 0.0
        unresolved = max((pieces.error for pieces in self.pieces.values()), default=0.0)
        if (total := error + max(dropped, self.truncation.rtol) + unresolved) > max(worst, self.tolerance):
            cause = AMPLIFIED
            if limited and dropped > error:
                cause = too_small(self.settings.max_rank)
            elif unresolved > NOISY * self.tolerance:
                cause = TOO_NOISY
            state.warnings["error"] = missed(self.tolerance, total, cause)
        state.error_estimate = max(worst, total)

    def _enrich(self) -> Generator[Record, None, OutputErrors]:
        """Until the residual is small, and the change from an earlier round shows that it is not amplified."""
        space, rounds, searched = self.space, Rounds[Trajectory](len(self.bases.distinct), self.settings), False
        while True:
            self.whole_choice.count_round(self.bases, ROUND_CUBES)
            if not rounds.nearly_done:
                self.state.whole = self._wanted_whole(self.bases)
            if space.lacks_whole(self.state.whole):
                space.make_whole(self.state.whole)
                self._embed_start()
                rounds = Rounds(len(self.bases.distinct), self.settings)
            trajectory, modes, samples = self.sampler()
            space.tune(trajectory.slowest)
            estimated = space.estimate(samples, modes)
            if rounds.reached(estimated):
                lacked_modes = not searched and space.add_growing_modes(1 / self.settings.duration)
                searched = True
                if lacked_modes:
                    continue
                errors = self._errors(estimated, trajectory, rounds)
                worst = max(errors)
                final = not estimated.error or (
                    worst < math.inf and (trajectory.overflows or rounds.stuck(estimated, worst))
                )
                if final or worst <= self.tolerance / 2:
                    break
                rounds.aim_lower(estimated, worst)
            rounds.add(estimated, trajectory)
            space.enrich(estimated, rounds.aims)
            if rounds.may_pause:
                size = max(self.bases.shape)
                yield Record(self.state.t, 0.0, 0, size, math.nan, math.nan, estimated.error, norm(self.S()))
        rounding = space.projection_rounding(trajectory.last, modes, 1 / self.settings.duration)
        return OutputErrors(
            self._outputs,
            list(trajectory.watched),
            [error + rounding for error in errors],
            [self.bases.users_norm(S) for S in trajectory.watched.values()],
            trajectory.failure,
            self.settings.span[0] + trajectory.reached,
        )

    def _errors(self, estimated: ErrorEstimate, trajectory: Trajectory, rounds: Rounds[Trajectory]) -> list[float]:
        """At the watched times. Infinite if there is a residual, and no coarse round to compare with."""
        coarse = rounds.coarse(estimated)
        if estimated.error and not coarse:
            return [math.inf]
        errors = np.full(len(trajectory.watched) or 1, rounds.least_error(estimated))
        amplified = True
        if coarse:
            changes = self._changes(trajectory, coarse.solution)
            errors = np.maximum(errors, changes * coarse.remaining_part(estimated))
            amplified = changes.max() > SAFETY * max(coarse.residuals)
        noisy = any(pieces.error > NOISY * self.tolerance for pieces in self.pieces.values())
        if (amplified or noisy or not estimated.error) and not trajectory.failure:
            errors = np.maximum(errors, self._changes(trajectory, self.sampler.jittered()))
        return errors.tolist()

    def _changes(self, new: Trajectory, old: Trajectory) -> Array:
        """Relative, of X and of its readouts, in the user's units."""
        change = relative_change(self.bases, self.system)
        if new.failure or old.failure:
            alike = new.failure and old.failure
            shift = abs(new.reached - old.reached) / new.reached if alike else 0.0
            return np.full(len(new.watched) or 1, shift if alike else 1.0)
        return self.team.decide(
            lambda: np.array([change(S, S - pad(old.watched[t], *S.shape)) for t, S in new.watched.items()])
        )
