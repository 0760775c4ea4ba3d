"""What the solvers share that are exact in time: bases that grow where the estimate asks, and the way to outputs."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array, norm, pad
from perk_dist.equations.system import System, Systems
from perk_dist.errors import ComputationError
from perk_dist.integrate.causes import AMPLIFIED, TOO_NOISY, missed, too_small
from perk_dist.integrate.direct.dense_output import Blend, DenseOutput
from perk_dist.integrate.direct.rounds import SAFETY, Rounds, relative_change
from perk_dist.integrate.run import OUTPUT_SHARE, OutputErrors, Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.whole_choice import WholeChoice
from perk_dist.modes.bases import Bases
from perk_dist.modes.facing import Sample
from perk_dist.modes.mode import Mode
from perk_dist.modes.readout import Measure
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.kept import ErrorEstimate, KeptSpace
from perk_dist.spaces.outputs import Output, Snapshot

# The singular values of a core of this size take some milliseconds.
LARGE_CORE = 200
# A time function that errs by this part of the tolerance has noise, which a source that cancels itself would magnify.
NOISY = 1e-4


class Candidate(NamedTuple):
    """A solution for the whole span in the present bases. Times count from the start."""

    cores: dict[float, Array]  # at the outputs, or at times that stand for them; rounds are compared there
    slowest: float  # the slowest rate of the linearised equation that is not zero
    # For the estimate of the residual. Only the first process needs these two.
    samples: Sequence[Sample] = ()
    linearised: LinearPart = LinearPart()
    failure: str | None = None  # why the solution ends early, if it does
    reached: float = math.inf  # the time at which it does
    overflows: bool = False  # whether the failure is an overflow, whose time need not be accurate
    norms: Sequence[tuple[float, float]] = ()  # times with the norms of the solution, from the start on


class ExactSolver(ABC):
    """A `ReducedSolver` for one field. It never steps from a stored state, so no checkpoint costs accuracy.

    A subclass provides `suits`, `solve` and `core_at`. The other methods from there on refine what a round does. All is
    collective.
    """

    # What the log says of this choice.
    reason = "exact"
    # The history gets at least so many rows.
    rows = 1
    # The relative error of the data that no basis removes.
    unresolved = 0.0
    space_class = KeptSpace

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        assert settings.tolerance
        self.system = system
        self.settings = settings
        self.state = state
        self.team = system.team
        self.tolerance = settings.tolerance
        self.initial = start.initial[system.names[0]]
        self.whole_choice = WholeChoice(Systems([system]), settings, start)
        self.rounds: Rounds[Candidate] = Rounds(0, settings)
        state.whole = self.whole_modes(first=True)
        self.space = self.space_class(system, settings.duration, settings.given_poles, state.whole, self.first_states())
        self.name = system.names[0]
        self.fields = Fields([self.space])
        self.rule = settings.truncation(self.bases.symmetric, OUTPUT_SHARE)
        self._outputs = zlib.crc32(repr(settings.outputs).encode())
        self._dense: DenseOutput | None = None
        self._singular_values = np.zeros(0)
        self._ranked = -math.inf  # the elapsed time of those
        self.begin()
        restored = self.fields.restore(start.arrays)
        if not (restored and state.output_errors and state.output_errors.outputs_checksum == self._outputs):
            state.output_errors = None
        state.flow = "exact"
        if state.output_errors and state.t > settings.span[0]:
            self.S = Blend.of(self.core_at(state.t - settings.span[0]))
        elif state.t > settings.span[0]:
            self.S = Blend.of(self.fields.embed(start.values, {})[self.name])
        else:
            self.S = Blend.of(self.start)

    @property
    def may_pause(self) -> bool:
        return self.rounds.may_pause

    def snapshot(self) -> Snapshot:
        S = self.S if len(self.S.nodes) > 1 else Blend.of(self.space.bases.fit(self.S()))
        measures = self.measures(S()) if self.state.t == math.inf else []
        return Snapshot(self.state.t, {self.name: Output(self.space, self.state.t, S, self.rule, measures)})

    def arrays(self) -> dict[str, Array]:
        return {} if self.state.t == self.settings.span[1] else self.fields.saved([self.space])

    def round(self) -> Generator[Record, None, bool]:
        """The bases suffice once the residual is small, and an earlier round shows that it is not amplified."""
        yield from ()
        state = self.state
        if state.output_errors:
            return True
        if (candidate := self.solve()) and (errors := self._errors(candidate)) is not None:
            norms = [self.bases.users_norm(S) for S in candidate.cores.values()]
            reached = self.settings.span[0] + min(candidate.reached, self.settings.duration)
            times = [*candidate.cores]
            state.output_errors = OutputErrors(self._outputs, times, errors.tolist(), norms, candidate.failure, reached)
        return bool(state.output_errors)

    def make_whole(self, which: Sequence[bool]) -> None:
        self.S = Blend.of(self.fields.make_whole(which, {self.name: self.S()})[self.name])
        self.begin()

    def _errors(self, candidate: Candidate) -> Array | None:
        """Returns the errors of a solution that suffices or can get no better. Otherwise it extends the bases."""
        space = self.space
        rounds = self.rounds
        shape = space.bases.shape
        space.tune(candidate.slowest)
        estimated = space.estimate(candidate.samples, candidate.linearised)
        if rounds.reached(estimated):
            first = not rounds.searched
            rounds.searched = True
            if self.add_lacking_vectors(first):
                return None
            errors, amplified = self._compared(candidate, estimated)
            stuck = errors.max() < math.inf and (candidate.overflows or rounds.stuck(estimated, errors.max()))
            if stuck or errors.max() <= self.tolerance / 2 or not estimated.error:
                errors = np.maximum(errors, self.verify(candidate, amplified))
                if stuck or errors.max() <= self.tolerance / 2 or space.bases.shape == shape:
                    return self.conclude(candidate, errors)
            rounds.aim_lower(estimated, errors.max())
        rounds.add(estimated, candidate._replace(samples=(), linearised=LinearPart()))
        if space.bases.shape == shape:
            space.enrich(estimated, rounds.aims)
        self.after_growth(shape)
        return None

    def _compared(self, candidate: Candidate, estimated: ErrorEstimate) -> tuple[Array, bool]:
        """Returns the errors from the change since a round with a clearly larger residual, and whether it is amplified.

        They are infinite if there is a residual, and no such round.
        """
        rounds = self.rounds
        errors = np.full(len(candidate.cores) or 1, rounds.least_error(estimated))
        if not (coarse := rounds.coarse(estimated)):
            return errors + (math.inf if estimated.error else 0.0), True
        changes = self.changes(candidate, coarse.solution)
        amplified = changes.max() > SAFETY * max(coarse.residuals) or not estimated.error
        return np.maximum(errors, changes * coarse.remaining_part(estimated)), amplified

    def read_off(self) -> Generator[Record, None, bool]:
        state = self.state
        settings = self.settings
        found = state.output_errors
        assert found
        longest = min(settings.duration / self.rows, settings.max_step or math.inf)
        for first, stop in pairwise((settings.span[0], *settings.outputs)):
            if found.failure and stop >= found.reached:
                raise ComputationError(found.failure)
            count = math.ceil((stop - first) / longest * (1 - 1e-9)) if stop < math.inf else 1
            for row in range(1, count + 1):
                if (t := stop if row == count else first + row * (stop - first) / count) > state.t:
                    yield self._advance(t, found if row == count else None)
        return True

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
        duration = self.settings.duration
        users_core = self.space.bases.users_core
        if not self._dense and (rates := self.rates()) is not None:
            rtol = OUTPUT_SHARE * self.settings.krylov_tolerance
            self._dense = DenseOutput(self.team, self.core_at, users_core, duration, rtol, rates)
        if self._dense and elapsed < duration and (found := self._dense(elapsed, gap)):
            return found[0], found[1]()
        S = self.core_at(elapsed)
        return Blend.of(S), users_core(S)

    def _note(self, error: float, dropped: float, limited: bool) -> None:
        state = self.state
        tolerance = self.tolerance
        total = error + max(dropped, self.rule.rtol) + self.unresolved
        if total > max(state.error_estimate or 0.0, tolerance):
            cause = TOO_NOISY if self.unresolved > NOISY * tolerance else AMPLIFIED
            cause = too_small(self.rule.most) if limited and dropped > error else cause
            state.warnings["error"] = missed(tolerance, total, cause)
        state.error_estimate = max(state.error_estimate or 0.0, total)

    @property
    def bases(self) -> Bases[Mode]:
        return self.space.bases

    def first_states(self) -> Sequence[Array]:
        """Returns for each mode the states whose unit vectors its basis starts with, or nothing."""
        return ()

    def begin(self) -> None:
        """Starts the rounds: at first, and once modes have become whole."""
        self.rounds = Rounds(len(self.bases.distinct), self.settings)
        self.start = self.embedded()

    def embedded(self) -> Array:
        """Extends the bases by the initial value, and returns its core."""
        return self.space.format.embed(self.bases, self.initial, {})

    def whole_modes(self, first: bool = False) -> list[bool]:
        """Returns for each mode whether it should be whole, before the first round and after each."""
        return self.state.whole

    @staticmethod
    @abstractmethod
    def suits(system: System, settings: Settings, initial: Any) -> bool:
        """Returns whether it can solve this equation of one field from this start. Local."""

    @abstractmethod
    def solve(self) -> Candidate | None:
        """Returns the solution; or None, after it has extended bases in which there was none."""

    @abstractmethod
    def core_at(self, elapsed: float) -> Array:
        """Returns the core of the latest solution at any time. It is asked for ascending times."""

    def rates(self) -> Array | None:
        """Returns the eigenvalues that could be aliased, if the solution may be interpolated between times."""
        return None

    def add_lacking_vectors(self, first: bool) -> bool:
        """Extends the bases by eigenvectors that the small residuals do not show. Returns whether there were any."""
        return first and self.space.add_growing_vectors(1 / self.settings.duration)

    def changes(self, new: Candidate, old: Candidate) -> Array:
        """Returns at each of their times the relative change of X or of a readout, in the user's units."""
        change = relative_change(self.bases, self.system)
        if new.failure or old.failure:
            shift = abs(new.reached - old.reached) / new.reached if new.failure and old.failure else 1.0
            return np.full(len(new.cores) or 1, shift)
        pairs = [(S, old.cores[t]) for t, S in new.cores.items()]
        return self.team.decide(lambda: np.array([change(S, S - pad(before, *S.shape)) for S, before in pairs]))

    def verify(self, candidate: Candidate, amplified: bool) -> Array | float:
        """Returns the error that rounds cannot see. It may extend the bases, and then more rounds can follow.

        `amplified` says that the rounds have differed by more than their residuals would explain.
        """
        return 0.0

    def conclude(self, candidate: Candidate, errors: Array) -> Array | None:
        """Returns these errors with that of rounding; or None, if the solution will not do and modes become whole."""
        return errors + self.rounding(candidate)

    def rounding(self, candidate: Candidate) -> float:
        """Returns the relative error from rounding in the bases, if nothing amplifies it."""
        last = [*candidate.cores.values()][-1:] or [self.bases.fit(self.start)]
        rate = 1 / self.settings.duration or candidate.slowest
        return self.space.projection_rounding(last[0], candidate.linearised, rate)

    def after_growth(self, before: tuple[int, ...]) -> None:
        """Follows a growth of the bases from this shape."""

    def measures(self, S: Array) -> list[Measure]:
        """Returns what the truncation of an output must keep small, besides the change of X and of its readouts."""
        return []
