"""The loop of steps: a method proposes one, the bases grow until they suffice, and its error sets the next."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Generator, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import LEAST_NORMAL, Array, flushed, hermitian_part, norm
from perk_dist.cores.truncation import ROUNDING, Truncation
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.flows.steps.flow import Step
from perk_dist.integrate.causes import dropped_too_much
from perk_dist.integrate.run import OUTPUT_SHARE, Record, Start, State, working
from perk_dist.integrate.settings import DEFAULT_TOLERANCE, Settings
from perk_dist.integrate.stepping.basis_control import Assessment, BasisControl, Trial
from perk_dist.integrate.stepping.flow_choice import Attempt, Choice
from perk_dist.integrate.stepping.methods import Method
from perk_dist.integrate.stepping.seeds import find_seed, follow_seed, seed_factor
from perk_dist.integrate.stepping.settling import Settling
from perk_dist.integrate.stepping.step_control import AdaptiveSteps, FixedSteps, StepControl
from perk_dist.integrate.stepping.stops import Stops
from perk_dist.integrate.whole_choice import WholeChoice, step_overhead
from perk_dist.reduced.galerkin import abscissa
from perk_dist.reduced.terms import NO_FIELDS, Cores
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.outputs import Snapshot
from perk_dist.spaces.space import Space

# The rank in the history is found anew once that takes less than this part of the work since the last time.
RANK_WORK_PART = 0.05
# Dense output costs a third of a step more. It is used where a step passes so many output times.
PASSED_OUTPUTS = 2


class Outcome(NamedTuple):
    """What all processes learn of a try at a step. Errors are relative, of the worst field, and NaN if unknown."""

    choice: Choice
    cores: Cores = NO_FIELDS  # at its end; none if the method has declined
    step_error: float = math.nan
    dropped: float = 0.0
    rank: int = 0
    norm: float = math.nan
    assessments: Sequence[Assessment] = ()  # for each control; none if the step was not accurate enough
    krylov_error: float = math.nan


class SteppingRun:
    """Advances the `cores` of all fields. Each of the `controls` looks after the bases of one. All is collective."""

    saves_enrichment = False

    def __init__(
        self, fields: Fields, method: Method, controls: Sequence[BasisControl], whole: WholeChoice, stops: Stops,
        settings: Settings, state: State, cores: Cores,
    ) -> None:  # fmt: skip
        self.fields = fields
        self.team = fields.team
        self.method = method
        self.controls = controls
        self.whole = whole
        self.stops = stops
        self.state = state
        self.settings = self._asked = settings  # the first is tightened for a seed
        self.truncates = method.holds_factors or settings.max_rank is not None
        self.cores = fields.completed(state.t, cores)
        self._rank = 0
        self._unranked = math.inf  # the work since that rank was found
        self._trial: Trial | None = None  # of the latest try
        self._long_step: tuple[Trial, Outcome] | None = None  # that reaches beyond the state
        self._settling = Settling(settings, fields) if settings.duration == math.inf else None
        self._stable_step = math.inf
        self.step_control: StepControl
        if settings.step:
            self.step_control = FixedSteps(settings, settings.step)
        else:
            horizon = controls[0].horizon(settings.span[0]) if controls else settings.duration
            self.step_control = AdaptiveSteps(settings, horizon, state.h)
        if self.truncates:
            self.cores, dropped, self._rank = self.team.decide(self._truncated, cores, cores, 0.0)
            self._note_truncation(dropped, self._rank)
            for control in controls:
                self.cores = control.shed(self.cores, self._rank)
        if controls and not (state.steps or fields.spaces[0].system.as_train):
            find_seed(fields, state, self.cores, settings)
        self._use(state.flow or self._first_flow())
        self._heed_seed()

    def _first_flow(self) -> str:
        settings = self.settings
        if not settings.chooses_flow:
            return "implicit" if settings.method == "auto" else settings.method
        # The stages of rk4 lie at halves of a step, which even a coarse clock can tell.
        return "rk4" if self.stops.clock_error > (settings.tolerance or math.inf) else "explicit"

    def _use(self, flow: str) -> None:
        self.state.flow = flow
        self.step_control.orders = self.method.use(flow, self.settings)

    def _heed_seed(self) -> None:
        """Sets the inner tolerances for the seed as it is now."""
        asked = self._asked
        if asked.tolerance and (factor := seed_factor(self.state, asked)) * asked.tolerance != self.settings.tolerance:
            self.settings = asked.tightened(factor) if factor < 1 else asked
            self.step_control.tolerance = factor * asked.tolerance
            for control in self.controls:
                control.tolerance = self.settings.krylov_tolerance
            self._use(self.state.flow or "")

    def again(self, start: Start) -> Start:
        """Returns the start of another pass, with what this one has learned."""
        # Compressed bases fit only the end of the span. The steps of a truncated state are cheaper in small bases.
        spaces = [control.space for control in self.controls if not (control.has_compressed or self.truncates)]
        return start._replace(learned=self.fields.saved(spaces), spent=self.whole.spent)

    def snapshot(self) -> Snapshot:
        def rule(space: Space) -> Truncation:
            if self.method.holds_factors:
                return Truncation(space.bases.symmetric, ROUNDING, self._rank, self.settings.mode_ranks)
            return self.settings.truncation(space.bases.symmetric, OUTPUT_SHARE)

        return self.fields.snapshot(self.state.t, self.cores, rule)

    def arrays(self) -> dict[str, Array]:
        return {} if self.method.holds_factors else self.fields.arrays(self.cores)

    def steps(self) -> Iterator[Record]:
        state = self.state
        while state.t < self.settings.span[1]:
            following, h = self.step_control.propose(state.t, self.stops.after(state.t))
            try:
                outcome = yield from self._advance(following, h)
            except ComputationError as error:
                where = "we found no steady state within reach: " if self._settling else ""
                error.args = (f"{where}in the step from t = {state.t:g}: {error}",)
                raise
            if not outcome:
                state.rejected += 1
                continue
            self._accept(following, h, outcome)
            errors = outcome.step_error, outcome.dropped, outcome.krylov_error
            yield Record(state.t, h, outcome.rank, self.fields.columns, *errors, outcome.norm)

    def _accept(self, following: float, h: float, outcome: Outcome) -> None:
        state = self.state
        before = self.cores
        self.cores = dict(outcome.cores)
        self._rank = outcome.rank
        state.t = following
        state.h = self.step_control.h
        state.steps += 1
        state.dropped *= self._fading(h, before) if state.dropped else 1.0
        self._note_truncation(outcome.dropped, outcome.rank)
        for control in self.controls if following == self.settings.span[1] else ():
            control.check_domain(following, self.cores)
        if self.settings is not self._asked:
            follow_seed(self.fields, state, before, self.cores)
            self._heed_seed()
        if self._settling and self._settling.settled(self.controls, state, before, self.cores):
            state.t = math.inf

    def _advance(self, following: float, h: float) -> Generator[Record, None, Outcome | None]:
        """Returns the outcome at the time `following`, or None if the step h is rejected.

        Output times that lie close together are read off one long step.
        """
        if not (self._long_step and following <= self._long_step[0].t + self._long_step[0].h):
            self._long_step = None
            beyond = self._beyond_outputs()
            outcome = yield from self._attempt(*(beyond or (following, h)))
            self.step_control.limit(self._stable_step, self.stops.room(self.state.t))
            if not (beyond and outcome and self._trial):
                return outcome
            self._long_step = self._trial, outcome
        (t, h, _, start, step, _), outcome = self._long_step

        def read() -> Outcome:
            cores = step.between((following - t) / h) if step.between else start  # only the first process need have it
            found = self._outcome(outcome.choice, following, Step(cores, None), 0.0)
            return found._replace(step_error=outcome.step_error, krylov_error=outcome.krylov_error)

        with self.team.phase("reduced"):
            return self.team.share(read()) if self.fields.collective else self.team.settle("a step failed", read)

    def _beyond_outputs(self) -> tuple[float, float] | None:
        """Returns the next time and step as if there were no output times, if the flow can give those in between."""
        if self.state.flow != "explicit" or self.settings.step or self.truncates:
            return None
        t = self.state.t
        following, h = self.step_control.propose(t, self.stops.break_after(t))
        passed = bisect_left(self.settings.outputs, following) - bisect_right(self.settings.outputs, t)
        return (following, h) if passed >= PASSED_OUTPUTS else None

    def _attempt(self, following: float, h: float) -> Generator[Record, None, Outcome | None]:
        """Tries the step until the bases suffice for it, and yields while it works on those."""
        t = self.state.t
        share = self.step_control.share(h, self.state.steps)
        sizes = self._sizes()
        for control in self.controls:
            self.cores = control.prepare(t, self.cores)
        while True:
            try:
                outcome = self._try(following, h, share)
            except BlowUpError as error:
                if any(control.stabilise(t, self.cores, h) for control in self.controls):
                    continue
                self.step_control.recover(t, h, max(sizes), error)
                return None
            if not (outcome.cores and self._trial):
                return None
            trial = self._trial._replace(kept=outcome.cores)
            errors = self._concluded(trial, outcome.assessments)
            if None not in errors:
                break
            yield working(t, self.fields.columns)
        if errors:
            outcome = outcome._replace(krylov_error=max(filter(None, errors), default=0.0))
            self._note_krylov(outcome.krylov_error)
        return outcome if self.step_control.accepts(t, h, outcome.step_error, min(sizes), share) else None

    def _concluded(self, trial: Trial, assessments: Sequence[Assessment]) -> list[float | None]:
        """Lets each control act on its assessment. An algebraic field waits while those that it may read have grown."""
        errors: list[float | None] = []
        for control, found in zip(self.controls, assessments):
            waits = control.space.system.algebraic and None in errors and found.projection_errors is not None
            errors.append(None if waits else control.conclude(trial, found))
        return errors

    def _sizes(self) -> list[float]:
        """Returns the norms of the unknowns that the user sees. Local."""
        return [space.format.norm(self.cores[name]) for name, space in self.fields.shown.items()]

    def _try(self, following: float, h: float, share: float) -> Outcome:
        """Unless a term communicates, each process takes the step alone, and one exchange gives all the first one's."""
        state = self.state
        fields = self.fields
        if self.controls:
            state.whole = self.whole.after_step(fields.spaces, state)
            self.cores = fields.make_whole(state.whole, self.cores)
            for space in fields.spaces:
                space.ready()
        self.cores = fields.fit(self.cores)
        self._unranked = math.inf if following == self.settings.span[1] else self._unranked
        overhead = step_overhead(fields, self.cores, bool(self.controls))
        length = self.stops.length(state.t, following, h)
        ahead = self.stops.ahead(state.t, following)
        attempt = Attempt(state.t, length, share, ahead, self.step_control.h, self.stops.room(state.t), overhead)
        self._trial = Trial(state.t, length, ahead, self.cores, Step(self.cores, None), self.cores)
        try_alone = partial(self._try_alone, attempt)
        outcome = try_alone() if fields.collective else self.team.settle("a step failed", try_alone)
        flow, cost, reason = outcome.choice
        if flow != state.flow:
            self._use(flow)
            self.team.log(f"flow: {flow} from t = {state.t:g}; {reason}")
        self._stable_step = cost.stable_step if flow == "explicit" or self.settings.chooses_flow else math.inf
        if outcome.cores:
            self.whole.spent += cost.work + overhead
            self._unranked += cost.work + overhead
        return outcome

    def _try_alone(self, attempt: Attempt) -> Outcome:
        """Takes the step, and assesses the bases if it is accurate enough."""
        t, h, share, ahead, *_ = attempt
        with self.team.phase("reduced"), self.team.together("a step failed", local=not self.fields.collective):
            choice, step = self.method.step(self.fields, self.cores, attempt)
            step = step and step._replace(end={name: flushed(Z) for name, Z in step.end.items()})
            outcome = self._outcome(choice, t + h, step, share) if step else Outcome(choice)
        outcome = self.team.share(outcome)
        if not step:
            return outcome
        self._trial = trial = Trial(t, h, ahead, self.cores, step, outcome.cores)
        if not self.step_control.tolerates(t, h, outcome.step_error, min(self._sizes()), share):
            return outcome
        return outcome._replace(assessments=[control.assess(trial) for control in self.controls])

    def _outcome(self, choice: Choice, end: float, step: Step, share: float) -> Outcome:
        """Returns the outcome of a step from the state to the `end`, with this share of the tolerances. Local."""
        fields = self.fields
        if self.truncates:
            cores, dropped, rank = self._truncated(step.end, self.cores, share, step.projected_out)
        else:
            cores = {
                name: hermitian_part(Z) if fields.by_name[name].bases.symmetric else Z for name, Z in step.end.items()
            }
            dropped = 0.0
            rank = self._output_rank(cores)
        sizes = {name: space.bases.users_norm(cores[name]) for name, space in fields.shown.items()}
        error = self._step_error(end, step.error, cores, sizes) if step.error else math.nan
        return Outcome(choice, cores, error, dropped, rank, math.hypot(*sizes.values()))

    def _step_error(self, end: float, errors: Cores, cores: Cores, sizes: Mapping[str, float]) -> float:
        """Returns the largest relative error of an unknown, in balanced units or in the user's. Local.

        The `sizes` are the norms of the `cores` in the user's units.
        """
        least_norms = self.fields.least_norms(end, cores)
        found = []
        for name, space in self.fields.shown.items():
            least = least_norms[name]
            balanced = space.format.norm(cores[name])
            measures = [(space.format.norm, balanced), (space.bases.users_norm, sizes[name])]
            for measure, size in measures[: 1 + space.bases.scaled]:
                error = measure(errors[name])
                size *= max(1.0, least / (balanced or least or 1.0))
                found.append(error / max(size or least or measure(self.cores[name]) or error, LEAST_NORMAL))
        return float(np.max(found))

    def _truncated(
        self, ends: Cores, starts: Cores, share: float, lost: float = 0.0
    ) -> tuple[dict[str, Array], float, int]:
        """Returns the truncated cores, the largest part of one that is dropped or `lost`, and the highest rank.

        Local.
        """
        cores = {}
        parts = []
        ranks = []
        for name, space in self.fields.by_name.items():
            rule = self.settings.truncation(space.bases.symmetric, share * self.method.holds_factors)
            Y, dropped = space.format.truncated(ends[name], rule)
            cores[name] = Y.matrix
            parts.append((dropped + lost) / (norm(Y.s) or space.format.norm(starts[name]) or 1.0))
            ranks.append(len(Y.s))
        return cores, max(parts), max(ranks)

    def _output_rank(self, cores: Cores) -> int:
        """Returns the rank that an output would have; or the last one, if that would cost much of the run. Local."""
        ranking = sum(
            space.format.ranking_work(cores[name]) for name, space in self.fields.by_name.items() if name in cores
        )
        if ranking > RANK_WORK_PART * self._unranked:
            return self._rank
        self._unranked = 0.0
        rule = self.settings.truncation(False, OUTPUT_SHARE)
        named = self.fields.shown.items()
        self._rank = max(rule.rank(s.format.singular_values(cores[name], s.bases.symmetric)) for name, s in named)
        return self._rank

    def _fading(self, h: float, before: Cores) -> float:
        """Returns how much the linear part has shrunk an old error in the step h, relative to the solution."""
        space = self.fields.spaces[0]
        sizes = [max(self.fields.norms(cores).values()) for cores in (before, self.cores)]
        if not (space.system.alone and sizes[1]):
            return 1.0
        return min(1.0, math.exp(min(h * abscissa(space.bases.linear_part()), 0.0)) * sizes[0] / sizes[1])

    def _note_truncation(self, error: float, rank: int) -> None:
        state = self.state
        settings = self.settings
        if rank != settings.max_rank and not settings.mode_ranks:
            return
        state.dropped += error
        if state.dropped > state.most_dropped:
            state.most_dropped = state.dropped
            allowed = settings.tolerance or settings.rank_tolerance or DEFAULT_TOLERANCE
            if not settings.check and state.dropped > allowed:
                state.warnings["rank"] = dropped_too_much(settings.mode_ranks or settings.max_rank, state.dropped)

    def _note_krylov(self, error: float) -> None:
        tolerance = self._asked.krylov_tolerance
        if error > tolerance and not self.settings.check:
            message = (
                f"the Krylov tolerance {tolerance:.1e} is out of reach at t = {self.state.t:g}:"
                f" rounding errors stop the estimate at {error:.1e}"
            )
            if error > 100 * tolerance:
                raise ComputationError(message)
            self.state.warnings.setdefault("krylov", message)
