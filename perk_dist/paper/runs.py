"""The runs of the paper's methods, whose state is a truncated singular value decomposition. All collective."""

from collections.abc import Generator

from perk_dist.arrays import norm
from perk_dist.equations.system import System
from perk_dist.errors import BlowUpError
from perk_dist.flows.steps.flow import Step
from perk_dist.integrate.kept_run import KeptRun
from perk_dist.integrate.run import Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.run import Outcome, SteppingRun
from perk_dist.paper.methods import projected_step, schemes
from perk_dist.paper.rebuilt import RebuiltSpace, RebuiltStages
from perk_dist.paper.tangent import KeptStages, has_full_rank
from perk_dist.reduced.equation import ReducedEquation


class ProjectedRun(KeptRun):
    """In the adaptive spaces, which are kept from step to step."""

    holds_factors = True

    def _use(self, flow: str) -> None:
        self.state.flow, self.method = flow, schemes(self.settings)[flow]
        self.step_control.orders = self.method.order, self.method.error_order

    def _advance(self, equation: ReducedEquation, t: float, h: float, share: float) -> Step:
        settings = self.settings
        stages = KeptStages(equation, h, has_full_rank(self.Y, settings.max_rank, settings.krylov_tolerance * share))
        return projected_step(self.method, stages, self._truncation(share), t, self.Y, h, estimate=not settings.step)


class RebuiltRun(SteppingRun):
    """In the paper's polynomial, extended or rational spaces, which are built anew for each stage."""

    holds_factors = True
    fixed_spaces = True

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        self.space = RebuiltSpace(system, start.symmetric, settings)
        super().__init__(system, settings, state, start, self.space.bases)
        state.flow = state.flow or settings.method
        self.method = schemes(settings)[state.flow]
        self.step_control.orders = self.method.order, self.method.error_order

    def _attempt(self, following: float, h: float) -> Generator[Record, None, Outcome | None]:
        yield from ()  # no work is done apart from the step
        t, share, size = self.state.t, self.step_control.share(h, self.state.steps), norm(self.Y.S)
        try:
            outcome = self._step(t, self._length(following, h), self._ahead(following), share)
        except BlowUpError as error:
            self.step_control.recover(t, h, size, error)
            return None
        return outcome if self.step_control.accepts(t, h, outcome.step_error, size, share) else None

    def _step(self, t: float, h: float, ahead: float, share: float) -> Outcome:
        settings, bases, T = self.settings, self.bases, self._truncation(share)
        Y, rtol = self.Y.padded(*bases.shape), settings.krylov_tolerance * share
        stages = RebuiltStages(self.space, Y.S, h, ahead, rtol, has_full_rank(Y, settings.max_rank, rtol))
        try:
            with self.team.phase("reduced"), self.team.together("a step failed"):
                step = projected_step(self.method, stages, T, t, Y, h, estimate=not settings.step)
                outcome = self._outcome(bases.fit(stages.start), step, T)
        finally:  # a rejected step starts again in the bases that it leaves
            self.Y = self.team.decide(settings.truncation(bases.symmetric), bases.fit(stages.start))[0]
        return self.team.share(outcome)
