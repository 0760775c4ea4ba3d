"""Steps in bases that are kept: the flow proposes a step, and the bases grow until they suffice for it."""

import math
from collections.abc import Generator

from perk_dist.arrays import norm
from perk_dist.equations.system import System
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.flows.catalogue import FLOWS
from perk_dist.flows.equation import ReducedEquation
from perk_dist.flows.exponential import ExponentialFlow
from perk_dist.flows.flow import Flow, Step
from perk_dist.flows.tableaus import RK4
from perk_dist.integrate.basis_control import Assessment, BasisControl, Trial
from perk_dist.integrate.run import Record, Start, State
from perk_dist.integrate.seeds import LEAST_SEED, find_seed, follow_seed, tightening
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.settling import Settling
from perk_dist.integrate.stepping_run import Outcome, SteppingRun
from perk_dist.spaces.invariants import hold_invariants
from perk_dist.spaces.kept import KeptSpace

# An implicit step costs about five explicit ones, and a run takes some twenty. So it pays once stability alone would
# force this many explicit steps.
EXPLICIT_STEPS = 100
# Stiffness changes slowly, and costs a third of a step to find. So it is found once in this many steps.
STIFFNESS_INTERVAL = 4
# Stages are computed to this part of their tolerance.
STAGE_PART = 0.003


class KeptRun(SteppingRun):
    """Under the method auto it starts with the exponential flow, and changes to the implicit one if g is stiff."""

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        """Collective."""
        self.space = KeptSpace(system, start.symmetric, settings.duration, settings.given_poles)
        self.basis_control = BasisControl(self.space, settings)
        if settings.duration == math.inf:
            hold_invariants(self.space.bases, total=True)
        super().__init__(system, settings, state, start, self.space.bases, self.basis_control.horizon(settings.span[0]))
        self._settling = Settling(settings, system) if settings.duration == math.inf else None
        self._use(state.flow or ("rk4" if settings.method == "auto" else settings.method))
        self._asked = settings
        if settings.resolved_for and not state.steps:
            find_seed(self.basis_control, state, self.bases.fit(self.Y.S), settings.resolved_for)
        self._heed_seed()

    def rounding_error(self) -> float:
        return self.basis_control.rounding()

    def _use(self, flow: str) -> None:
        rtol, self.state.flow = STAGE_PART * (self.settings.tolerance or self.settings.krylov_tolerance), flow
        self.flow: Flow = ExponentialFlow(RK4) if flow == "rk4" else FLOWS[flow](rtol)
        self.step_control.orders = self.flow.order, self.flow.error_order

    def _advance(self, equation: ReducedEquation, t: float, h: float, share: float) -> Step:
        """One step from the state, which may spend this `share` of the tolerances."""
        return self.flow.step(equation, t, self.Y.S, h)

    def _attempt(self, following: float, h: float) -> Generator[Record, None, Outcome | None]:
        basis_control, t = self.basis_control, self.state.t
        share, size = self.step_control.share(h, self.state.steps), norm(self.Y.S)
        # What keeps the trace is a contraction, under which no small direction can take over.
        self.Y = basis_control.prepare(t, self.Y, self.truncates or self.system.trace is not None)
        while True:
            try:
                trial, outcome, assessment = self._try(t, self._length(following, h), self._ahead(following), share)
            except BlowUpError as error:
                if basis_control.stabilise(t, self.Y, h):
                    continue
                self.step_control.recover(t, h, size, str(error))
                return None
            if assessment:
                if (krylov_error := basis_control.conclude(trial, assessment)) is None:
                    yield Record(t, 0.0, outcome.rank, max(self.bases.shape), math.nan, math.nan, math.nan, size)
                    continue
                self._note_krylov(krylov_error)
                outcome = outcome._replace(krylov_error=krylov_error)
            return outcome if self.step_control.accepts(t, h, outcome.step_error, size, share) else None

    def _try(self, t: float, h: float, ahead: float, share: float) -> tuple[Trial, Outcome, Assessment | None]:
        """The bases are assessed if the step is short enough. Unless a term communicates, it takes one exchange."""
        trials = []

        def work() -> tuple[Outcome, Assessment | None, str | None]:
            trial, outcome = self._step(t, h, ahead, share)
            trials.append(trial)
            tolerated = self.step_control.tolerates(t, h, outcome.step_error, norm(self.Y.S), share)
            return outcome, self.basis_control.assess(trial) if tolerated else None, self.state.flow

        if self.space.collective:
            outcome, assessment, flow = work()
        else:
            self.space.ready()
            outcome, assessment, flow = self.team.settle("a step failed", work)
        if flow and flow != self.state.flow:
            self._use(flow)
        return trials[0]._replace(kept=outcome.Y.S), outcome, assessment

    def _step(self, t: float, h: float, ahead: float, share: float) -> tuple[Trial, Outcome]:
        equation = self.space.equation()
        self.Y = self.Y.padded(*self.bases.shape)
        equation.rounding = STAGE_PART * self.settings.krylov_tolerance * share
        if self.settings.method == "auto" and self.state.flow != "implicit" and self._stiff(equation, t):
            self._use("implicit")
        with self.team.phase("reduced"), self.team.together("a step failed", local=not self.space.collective):
            step = self._advance(equation, t, h, share)
            outcome = self._outcome(self.Y.S, step, self._truncation(share))
        outcome = self.team.share(outcome)
        return Trial(t, h, ahead, self.Y.S, step.end, outcome.Y.S, step.linearised, step.quadrature), outcome

    def _stiff(self, equation: ReducedEquation, t: float) -> bool:
        if self.state.steps % STIFFNESS_INTERVAL:
            return False
        with self.team.together("a term failed", local=True):
            rate = equation.stiffness(t, self.Y.S)
        remaining = self.settings.span[1] - t
        if stiff := self.team.share(remaining == math.inf or rate * remaining > EXPLICIT_STEPS):
            self.team.log(
                f"flow: implicit from t = {t:g}; G has rates up to {rate:.1e}, and a time of {remaining:g} is left"
            )
        return stiff

    def _after_step(self) -> None:
        if self.basis_control.latest and self.settings is not self._asked:
            follow_seed(self.team, self.state, self.basis_control.latest.start, self.Y.S)
            self._heed_seed()
        if self._settling and self._settling.settled(self.basis_control, self.state, self.Y.S):
            self.state.t = math.inf

    def _heed_seed(self) -> None:
        """Sets the inner tolerances for the seed as it is now."""
        asked = self._asked
        if not (asked.tolerance and asked.resolved_for):
            return
        factor = min(max(tightening(self.state, asked.resolved_for), LEAST_SEED / 10 / asked.tolerance), 1.0)
        if factor < 1 or self.settings is not asked:
            self.settings = asked.tightened(factor) if factor < 1 else asked
            self.basis_control.tolerance, self.step_control.tolerance = (
                self.settings.krylov_tolerance,
                factor * asked.tolerance,
            )
            self._use(self.state.flow or "")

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
