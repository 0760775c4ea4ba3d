"""The loop of rounds: the bases grow until they suffice for the whole span, and then each time is read off."""

import math
import zlib
from collections.abc import Generator, Iterator
from itertools import pairwise

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.errors import ComputationError
from perk_dist.integrate.causes import AMPLIFIED, TOO_NOISY, missed, too_small
from perk_dist.integrate.direct.dense_output import Blend, DenseOutput
from perk_dist.integrate.direct.rounds import SAFETY, Rounds
from perk_dist.integrate.direct.solver import Candidate, ReducedSolver
from perk_dist.integrate.direct.transient import NOISY
from perk_dist.integrate.run import OUTPUT_SHARE, OutputErrors, Record, Start, working
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.kept import ErrorEstimate
from perk_dist.spaces.outputs import Output, Snapshot

# The singular values of a core of this size take some milliseconds.
LARGE_CORE = 200


class DirectRun:
    """It never steps from a stored state, so no truncation and no checkpoint costs accuracy. All is collective."""

    saves_enrichment = True

    def __init__(self, solver: ReducedSolver, start: Start) -> None:
        self.solver = solver
        self.settings = settings = solver.settings
        self.state = state = solver.state
        self.space = space = solver.space
        self.team = solver.team
        self.name = solver.system.names[0]
        self.fields = Fields([space])
        self.rule = settings.truncation(space.bases.symmetric, OUTPUT_SHARE)
        self._outputs = zlib.crc32(repr(settings.outputs).encode())
        self._dense: DenseOutput | None = None
        self._singular_values = np.zeros(0)
        self._ranked = -math.inf  # the elapsed time of those
        restored = self.fields.restore(start.arrays)
        if not (restored and state.output_errors and state.output_errors.outputs_checksum == self._outputs):
            state.output_errors = None
        state.flow = "exact"
        if state.t == settings.span[0]:
            self.S = Blend.of(solver.start)
        elif state.output_errors:
            self.S = Blend.of(solver.core_at(state.t - settings.span[0]))
        else:
            self.S = Blend.of(self.fields.embed(start.values, {})[self.name])

    def snapshot(self) -> Snapshot:
        S = self.S if len(self.S.nodes) > 1 else Blend.of(self.space.bases.fit(self.S()))
        measures = self.solver.measures(S()) if self.state.t == math.inf else []
        return Snapshot(self.state.t, {self.name: Output(self.space, self.state.t, S, self.rule, measures)})

    def arrays(self) -> dict[str, Array]:
        return {} if self.state.t == self.settings.span[1] else self.fields.saved([self.space])

    def steps(self) -> Iterator[Record]:
        state = self.state
        settings = self.settings
        state.output_errors = found = state.output_errors or (yield from self._rounds())
        longest = min(settings.duration / self.solver.rows, settings.max_step or math.inf)
        for first, stop in pairwise((settings.span[0], *settings.outputs)):
            if found.failure and stop >= found.reached:
                raise ComputationError(found.failure)
            count = math.ceil((stop - first) / longest * (1 - 1e-9)) if stop < math.inf else 1
            for row in range(1, count + 1):
                if (t := stop if row == count else first + row * (stop - first) / count) > state.t:
                    yield self._advance(t, found if row == count else None)

    def _rounds(self) -> Generator[Record, None, OutputErrors]:
        """Goes on until the residual is small, and the change from an earlier round shows that it is not amplified."""
        solver = self.solver
        space = self.space
        rounds = Rounds[Candidate](len(space.bases.distinct), self.settings)
        while True:
            if (candidate := solver.solve(rounds)) and (errors := self._round(candidate, rounds)) is not None:
                break
            self.state.whole = solver.whole_modes(rounds)
            if space.lacks_whole(self.state.whole):
                self.S = Blend.of(self.fields.make_whole(self.state.whole, {self.name: self.S()})[self.name])
                solver.begin()
                rounds = Rounds(len(space.bases.distinct), self.settings)
            if rounds.may_pause:
                yield working(self.state.t, self.fields.columns, rounds.residual)
        norms = [space.bases.users_norm(S) for S in candidate.cores.values()]
        reached = self.settings.span[0] + min(candidate.reached, self.settings.duration)
        return OutputErrors(self._outputs, [*candidate.cores], errors.tolist(), norms, candidate.failure, reached)

    def _round(self, candidate: Candidate, rounds: Rounds[Candidate]) -> Array | None:
        """Returns the errors of a solution that suffices or can get no better. Otherwise it extends the bases."""
        solver = self.solver
        space = self.space
        shape = space.bases.shape
        space.tune(candidate.slowest)
        estimated = space.estimate(candidate.samples, candidate.linearised)
        if rounds.reached(estimated):
            first, rounds.searched = not rounds.searched, True
            if solver.add_lacking_modes(first):
                return None
            errors, amplified = self._compared(candidate, estimated, rounds)
            stuck = errors.max() < math.inf and (candidate.overflows or rounds.stuck(estimated, errors.max()))
            if stuck or errors.max() <= solver.tolerance / 2:
                errors = np.maximum(errors, solver.verify(candidate, amplified))
                if stuck or errors.max() <= solver.tolerance / 2 or space.bases.shape == shape:
                    return solver.conclude(candidate, errors)
            if not estimated.error and space.bases.shape == shape:
                return solver.conclude(candidate, errors)
            rounds.aim_lower(estimated, errors.max())
        rounds.add(estimated, candidate._replace(samples=(), linearised=LinearPart()))
        if space.bases.shape == shape:
            space.enrich(estimated, rounds.aims)
        solver.after_growth(rounds, shape)
        return None

    def _compared(
        self, candidate: Candidate, estimated: ErrorEstimate, rounds: Rounds[Candidate]
    ) -> tuple[Array, bool]:
        """Returns the errors from the change since a round with a clearly larger residual, and whether it is amplified.

        They are infinite if there is a residual, and no such round.
        """
        errors = np.full(len(candidate.cores) or 1, rounds.least_error(estimated))
        if not (coarse := rounds.coarse(estimated)):
            return errors + (math.inf if estimated.error else 0.0), True
        changes = self.solver.changes(candidate, coarse.solution)
        amplified = changes.max() > SAFETY * max(coarse.residuals) or not estimated.error
        return np.maximum(errors, changes * coarse.remaining_part(estimated)), amplified

    def _advance(self, t: float, found: OutputErrors | None) -> Record:
        """Moves the state to the time t. What the rounds have `found` is given if that is an output time."""
        state = self.state
        space = self.space
        elapsed = t - self.settings.span[0]
        h = t - state.t
        self.S, core = self._solution(elapsed, h)
        state.t = t
        state.h = h
        state.steps += 1
        with self.team.phase("reduced"):
            size = self.team.share(space.format.norm(core))
            # The rank changes slowly, and costs more than the flow. Among dense outputs it is found anew only so often.
            ratio = 1 + 1 / 16 if min(core.shape) < LARGE_CORE else 4
            if self.rule.most or t == self.settings.span[1] or elapsed >= ratio * self._ranked:
                self._singular_values = self.team.decide(space.format.singular_values, core, space.bases.symmetric)
                self._ranked = elapsed
        rank = self.rule.rank(s := self._singular_values)
        dropped = norm(s[rank:]) / (norm(s) or 1.0)
        error = found.at(elapsed, size) if found else math.nan
        if found:
            self._note(error, dropped, rank == self.rule.most)
        return Record(t, h, rank, self.fields.columns, 0.0, dropped, error, size)

    def _solution(self, elapsed: float, gap: float) -> tuple[Blend, Array]:
        """Returns the coordinates, and their core in the user's units."""
        solver = self.solver
        duration = self.settings.duration
        users_core = self.space.bases.users_core
        if not self._dense and (rates := solver.rates()) is not None:
            rtol = OUTPUT_SHARE * self.settings.krylov_tolerance
            self._dense = DenseOutput(self.team, solver.core_at, users_core, duration, rtol, rates)
        if self._dense and elapsed < duration and (found := self._dense(elapsed, gap)):
            return found[0], found[1]()
        S = solver.core_at(elapsed)
        return Blend.of(S), users_core(S)

    def _note(self, error: float, dropped: float, limited: bool) -> None:
        state = self.state
        tolerance = self.solver.tolerance
        total = error + max(dropped, self.rule.rtol) + self.solver.unresolved
        if total > max(state.error_estimate or 0.0, tolerance):
            cause = TOO_NOISY if self.solver.unresolved > NOISY * tolerance else AMPLIFIED
            cause = too_small(self.rule.most) if limited and dropped > error else cause
            state.warnings["error"] = missed(tolerance, total, cause)
        state.error_estimate = max(state.error_estimate or 0.0, total)
