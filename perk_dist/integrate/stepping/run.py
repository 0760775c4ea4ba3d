"""What all runs that take steps share: the loop over the steps, their truncation, and their outputs."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Generator, Iterator
from typing import NamedTuple

from perk_dist.arrays import Array, hermitian_part, norm
from perk_dist.cores.truncation import ROUNDING, Iterate, Truncation, singular_values
from perk_dist.equations.system import System
from perk_dist.errors import ComputationError
from perk_dist.flows.steps.flow import Step
from perk_dist.integrate.causes import dropped_too_much
from perk_dist.integrate.run import OUTPUT_SHARE, Record, Start, State, resolved
from perk_dist.integrate.settings import DEFAULT_TOLERANCE, Settings
from perk_dist.integrate.stepping.step_control import AdaptiveSteps, FixedSteps, StepControl
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.reduced.galerkin import abscissa
from perk_dist.spaces.outputs import Output, TuckerOutput
from perk_dist.spaces.view import View


class Outcome(NamedTuple):
    """The end of a step. The errors are relative, and NaN where there is no estimate."""

    Y: Iterate
    step_error: float
    dropped: float
    rank: int
    norm: float
    krylov_error: float = math.nan


class SteppingRun(ABC):
    """A `Run` whose subclasses say how a step is attempted. All collective."""

    saves_enrichment = False
    # Whether each step is truncated to the rank tolerance, so that the factors of the output are the whole state.
    # Otherwise only what is put out is truncated, if the rank is free.
    holds_factors = False
    # Whether the user has set the size of the Krylov spaces, which no tolerance then changes.
    fixed_spaces = False

    def __init__(
        self, system: System, settings: Settings, state: State, start: Start, bases: Bases[Basis],
        time_scale: float | None = None,
    ) -> None:  # fmt: skip
        """`time_scale` sets the first step, and defaults to the length of the span."""
        self.system, self.settings, self.state, self.team, self.bases = system, settings, state, system.team, bases
        self.truncates = self.holds_factors or settings.max_rank is not None
        self._view: View | None = None
        self._begin(start)
        pieces = {} if settings.step else resolved(system, settings)
        # The relative errors of the time functions: their own noise, and that from rounding the times of the stages.
        self.unresolved = max((piece.error for piece in pieces.values()), default=0.0)
        self.clock_error = max((piece.clock_error for piece in pieces.values()), default=0.0)
        self._breaks = {t for piece in pieces.values() for t in piece.breaks[1:-1].tolist()}
        self._breaks |= set() if settings.step else {t for term in system.terms for t in term.features.breaks}
        self._stops = sorted({*settings.outputs, *self._breaks})
        self.step_control: StepControl = (
            FixedSteps(settings, settings.step)
            if settings.step
            else AdaptiveSteps(settings, time_scale or settings.duration, state.h)
        )

    @abstractmethod
    def _attempt(self, following: float, h: float) -> Generator[Record, None, Outcome | None]:
        """The step h to the time `following`, or None if it is rejected. Yields while it works on the bases."""

    def _after_step(self) -> None:  # noqa: B027
        """Once the state has advanced."""

    def again(self, start: Start) -> Start:
        """For another pass, with what this one has learned."""
        return start

    def affords_entrywise(self) -> bool:
        """Returns whether a run with whole modes and explicit steps fits, and is within reach after what it spent."""
        return False

    def rounding_error(self) -> float:
        """The relative error in the state that no basis would remove, as far as it is known."""
        return 0.0

    def rough_tail(self) -> float:
        """The relative error of the state from frequencies that its bases have given up."""
        return 0.0

    def _begin(self, start: Start) -> None:
        bases, kept = self.bases, self.bases.shape
        self.Y = Iterate(bases.embedded(start.X, start.arrays))
        if self.truncates:
            self.Y, dropped = self.team.decide(self.settings.truncation(bases.symmetric), self.Y.S)
            assert self.Y.svd
            self._note_truncation(dropped / (norm(self.Y.S) or 1.0), len(self.Y.svd.s))
            if any(size > own + len(self.Y.svd.s) for size, own in zip(bases.shape, kept)):
                bases.restrict(used := bases.in_use([self.Y.S], ROUNDING * norm(self.Y.S)))
                self.Y = self.Y.restricted(used)

    def output(self) -> Output:
        if not self._view or self._view.version != self.bases.version:
            self._view = View(self.bases, self.system)
        rtol, Y = OUTPUT_SHARE * self.settings.rank_tolerance, self.Y.padded(*self.bases.shape)
        truncation = self.settings.truncation(self.bases.symmetric, rtol)
        kind = TuckerOutput if self.system.is_tensor else Output
        return kind(self._view, self.state.t, lambda: Y.S, truncation, Y.svd if self.holds_factors else None)

    def arrays(self) -> dict[str, Array]:
        return {} if self.holds_factors else self.bases.state_arrays(self.Y.S)

    def steps(self) -> Iterator[Record]:
        state = self.state
        while state.t < self.settings.span[1]:
            stop = self._stops[bisect_right(self._stops, state.t)]
            following, h = self.step_control.propose(state.t, stop)
            try:
                outcome = yield from self._attempt(following, h)
            except ComputationError as error:
                where = "we found no steady state within reach: " if self.settings.duration == math.inf else ""
                error.args = (f"{where}in the step from t = {state.t:g}: {error}",)
                raise
            if not outcome:
                state.rejected += 1
                continue
            state.dropped *= self._fading(h, norm(outcome.Y.S))
            self.Y, state.t, state.h, state.steps = outcome.Y, following, self.step_control.h, state.steps + 1
            self._note_truncation(outcome.dropped, outcome.rank)
            self._after_step()
            size = self._columns()
            yield Record(
                state.t, h, outcome.rank, size, outcome.step_error, outcome.dropped, outcome.krylov_error, outcome.norm
            )

    def _columns(self) -> int:
        """Of the largest basis."""
        return max(self.bases.shape)

    def _ahead(self, following: float) -> float:
        """The time from the end of the step to the next output; zero if it passes one."""
        return max(self.settings.outputs[bisect_right(self.settings.outputs, self.state.t)] - following, 0.0)

    def _room(self) -> float:
        """The distance between the stops before and after the present time."""
        place = bisect_right(self._stops, self.state.t)
        return self._stops[place] - (self._stops[place - 1] if place else self.settings.span[0])

    def _length(self, following: float, h: float) -> float:
        """h, or a rounding error less: the last stage must not see beyond a jump of a time function."""
        while following in self._breaks and self.state.t + h >= following:
            h -= math.ulp(following)
        return max(h, 0.0)

    def _truncation(self, share: float) -> Truncation:
        """Of a step that may spend this `share` of the rank tolerance."""
        rtol = self.settings.rank_tolerance * share if self.holds_factors else 0.0
        return self.settings.truncation(self.bases.symmetric, rtol)

    def _outcome(self, start: Array, step: Step, truncation: Truncation) -> Outcome:
        """Local."""
        bases, Z, error = self.bases, step.end, step.error
        if self.truncates:
            Y, dropped = truncation(Z)
            rank = len(Y.svd.s) if Y.svd else 0
        else:
            Y, dropped = Iterate(hermitian_part(Z) if bases.symmetric else Z), 0.0
            rank = self._rank(Y.S)
        measures = (norm, bases.users_norm) if bases.scaled else (norm,)
        step_error = math.nan
        if error is not None:
            step_error = max(
                (e := measure(error)) / (measure(Y.S) or measure(start) or e or 1.0) for measure in measures
            )
        size = norm(Y.S) or norm(start) or 1.0
        return Outcome(Y, step_error, (dropped + step.projected_out) / size, rank, measures[-1](Y.S))

    def _rank(self, S: Array) -> int:
        """That an output of this untruncated state would have. Local."""
        output = Truncation(self.bases.symmetric, OUTPUT_SHARE * self.settings.rank_tolerance)
        return output.rank(singular_values(S, self.bases.symmetric))

    def _fading(self, h: float, size: float) -> float:
        """How much the linear part shrinks an old error in one step, relative to the solution."""
        if not (self.state.dropped and size):
            return 1.0
        rate = abscissa(self.bases.linear_part())
        return min(1.0, math.exp(min(h * rate, 0.0)) * norm(self.Y.S) / size)

    def _note_truncation(self, error: float, rank: int) -> None:
        state, settings = self.state, self.settings
        if rank != settings.max_rank and not settings.mode_ranks:
            return
        state.dropped += error
        if state.dropped > state.most_dropped:
            state.most_dropped = state.dropped
            if not settings.check and state.dropped > (
                settings.tolerance or settings.rank_tolerance or DEFAULT_TOLERANCE
            ):
                state.warnings["rank"] = dropped_too_much(settings.mode_ranks or settings.max_rank, state.dropped)
