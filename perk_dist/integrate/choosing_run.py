"""Steps in kept bases under our own methods, which choose the flow and the whole modes as they go. All collective."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Generator

from perk_dist.arrays import Array
from perk_dist.cores.products import multi_mode_dot
from perk_dist.cores.truncation import Iterate
from perk_dist.equations.system import System
from perk_dist.flows.steps.flow import Step
from perk_dist.integrate.kept_run import KeptRun, Try
from perk_dist.integrate.run import Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import Trial
from perk_dist.integrate.stepping.flow_choice import FlowChoice
from perk_dist.integrate.stepping.run import Outcome
from perk_dist.integrate.whole_choice import WholeChoice, WholeRunWork
from perk_dist.modes.bases import Bases
from perk_dist.modes.mode import Mode
from perk_dist.reduced import work

# The rank in the history is found anew once that takes less than this part of the work since the last time.
RANK_WORK_PART = 0.05
# The calls round a step, and those of the estimate of the bases for each operator.
STEP_CALLS, ESTIMATE_CALLS = 80, 400
# A step may exceed the stable one by this factor, as it does to reach an output time.
OVERSTEP = 1.15
# Dense output costs a third of a step more. It is used where a step passes so many output times.
PASSED_OUTPUTS = 2


class ChoosingRun(KeptRun):
    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        self.whole_choice = WholeChoice(system, settings, start)
        self._whole_run, self._taken = WholeRunWork(system, settings, start.symmetric), 0
        state.whole = self._wanted_whole(None, state)
        if settings.method == "auto" and not state.flow:
            state.flow = "explicit" if settings.duration < math.inf else "implicit"
        super().__init__(system, settings, state, start)
        self.flow_choice = FlowChoice(settings, self.unresolved + self.clock_error)
        self._counted = self.bases.version
        self._stable_step = math.inf
        self._last_rank, self._unranked = 0, math.inf  # the work since that rank was found
        self._long_step: tuple[Trial, Outcome] | None = None  # that reaches beyond the state

    def again(self, start: Start) -> Start:
        # The steps of a truncated state are many, and cheaper in small bases.
        learned = {} if self.truncates else self.basis_control.learned()
        return start._replace(learned=learned, spent=self.whole_choice.spent)

    def affords_entrywise(self) -> bool:
        return self.whole_choice.within_reach(self._whole_run.explicit_work)

    def _attempt(self, following: float, h: float) -> Generator[Record, None, Outcome | None]:
        """Output times that lie close together are read off one long step."""
        if not (self._long_step and following <= self._long_step[0].t + self._long_step[0].h):
            self._long_step, beyond = None, self._beyond_outputs()
            outcome = yield from super()._attempt(*(beyond or (following, h)))
            self.step_control.limit(self._stable_step)
            self._taken += bool(outcome)
            if not (beyond and outcome and self.basis_control.latest):
                return outcome
            self._long_step = self.basis_control.latest, outcome
        (t, h, _, start, step, _), outcome = self._long_step

        def read() -> Outcome:
            S = step.between((following - t) / h) if step.between else start  # only the first process need have it
            return self._outcome(start, Step(S, None), self._truncation(0.0))._replace(
                step_error=outcome.step_error, krylov_error=outcome.krylov_error
            )

        with self.team.phase("reduced"):
            return self.team.settle("a step failed", read)

    def _beyond_outputs(self) -> tuple[float, float] | None:
        """The next time and step as if there were no output times, where the flow can give those in between."""
        if self.state.flow != "explicit" or self.settings.step or self.truncates or self.space.collective:
            return None
        t, end = self.state.t, self.settings.span[1]
        following, h = self.step_control.propose(t, min((stop for stop in self._breaks if stop > t), default=end))
        passed = bisect_left(self.settings.outputs, following) - bisect_right(self.settings.outputs, t)
        return (following, h) if passed >= PASSED_OUTPUTS else None

    def _try(self, following: float, h: float, share: float) -> tuple[Trial, Try]:
        self._adapt_modes()
        if following == self.settings.span[1]:
            self._unranked = math.inf
        trial, found = super()._try(following, h, share)
        assert found.choice
        flow, cost, reason = found.choice
        if flow != self.state.flow:
            self._use(flow)
            self.team.log(f"flow: {flow} from t = {self.state.t:g}; {reason}")
        self._stable_step = cost.stable_step if flow == "explicit" else math.inf
        if found.outcome:
            self.whole_choice.spent += cost.work + self._overhead()
            self._unranked += cost.work + self._overhead()
        return trial, found

    def _try_alone(self, trials: list[Trial], share: float) -> Try:
        """No step is taken if the flow is to change, or would not be stable."""
        (t, h, _, S, *_), equation, flow = trials[-1], self.space.equation(), self.state.flow or ""
        with self.team.phase("reduced"), self.team.together("a term failed", local=not self.space.collective):
            choice = self.flow_choice(equation, t, S, flow, self.step_control.h, self._room(), self._overhead())
        choice = self.team.share(choice)
        unstable = flow == "explicit" and not self.settings.step and h > OVERSTEP * choice.cost.stable_step
        if unstable or choice.flow != flow:
            return Try(choice=choice)
        found = super()._try_alone(trials, share)
        if flow == "implicit":
            self.flow_choice.evaluations = trials[-1].step.evaluations
        return found._replace(choice=choice)

    def _overhead(self) -> float:
        """The work round a step."""
        estimate = (ESTIMATE_CALLS * work.CALL + 10 * work.change_of_basis(self.Y.S)) * (1 + len(self.system.products))
        return STEP_CALLS * work.CALL + work.passes(self.Y.S, 10) + estimate * (not self.bases.whole)

    def _rank(self, S: Array) -> int:
        """That of a whole core can cost more than its step."""
        if work.singular_values(S) <= RANK_WORK_PART * self._unranked:
            self._last_rank, self._unranked = super()._rank(S), 0.0
        return self._last_rank

    def _wanted_whole(self, bases: Bases[Mode] | None, state: State) -> list[bool]:
        choice = self.whole_choice
        return choice(bases, state.whole, lambda: self._whole_run.affordable(choice.spent, state.t, self._taken))

    def _adapt_modes(self) -> None:
        """Counts any growth, and makes those modes whole for which that has become cheaper."""
        if self._counted != self.bases.version:
            self.whole_choice.count_round(self.space.bases)
        self.state.whole = self._wanted_whole(self.space.bases, self.state)
        if self.space.lacks_whole(self.state.whole):
            S = multi_mode_dot(self.bases.fit(self.Y.S), self.space.make_whole(self.state.whole))
            self.bases, self.basis_control.latest = self.space.bases, None
            self.Y = Iterate(self.team.share(S))
        self._counted = self.bases.version
