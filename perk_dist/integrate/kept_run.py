"""Steps in bases that are kept: the flow proposes a step, and the bases grow until they suffice for it."""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

from perk_dist.arrays import norm
from perk_dist.cores.truncation import Iterate
from perk_dist.equations.system import System
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.flows.steps.catalogue import FLOWS
from perk_dist.flows.steps.exponential import ExponentialFlow
from perk_dist.flows.steps.flow import Flow, Step
from perk_dist.flows.steps.implicit import ImplicitFlow
from perk_dist.integrate.run import Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import Assessment, BasisControl, Trial
from perk_dist.integrate.stepping.flow_choice import Choice
from perk_dist.integrate.stepping.run import Outcome, SteppingRun
from perk_dist.integrate.stepping.seeds import LEAST_SEED, find_seed, follow_seed, tightening
from perk_dist.integrate.stepping.settling import Settling
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.tableaus import RK4
from perk_dist.spaces.invariants import hold_invariants
from perk_dist.spaces.kept import KeptSpace

# Stages are computed to this part of their tolerance.
STAGE_PART = 0.003


class Try(NamedTuple):
    """What all processes learn of a try at a step."""

    outcome: Outcome | None = None  # None if the step was not taken
    assessment: Assessment | None = None  # None if it was not accurate enough
    choice: Choice | None = None  # of the flow, in a run that chooses


class ControlledRun(SteppingRun):
    """Has a flow, and a control for each set of kept bases."""

    controls: Sequence[BasisControl]
    _asked: Settings  # before any seed has tightened them

    def _use(self, flow: str) -> None:
        rtol, self.state.flow = STAGE_PART * (self.settings.tolerance or self.settings.krylov_tolerance), flow
        duration = self.settings.duration if self.settings.duration < math.inf else 0.0  # a steady state forgets errors
        before = vars(self).get("flow")
        self.flow: Flow = ExponentialFlow(RK4) if flow == "rk4" else FLOWS[flow](rtol, duration)
        if isinstance(before, ImplicitFlow) and isinstance(self.flow, ImplicitFlow):
            self.flow.iterations = before.iterations
        self.step_control.orders = self.flow.order, self.flow.error_order

    def _heed_seed(self) -> None:
        """Sets the inner tolerances for the seed as it is now."""
        asked = self._asked
        if not (asked.tolerance and asked.resolved_for):
            return
        factor = min(max(tightening(self.state, asked.resolved_for), LEAST_SEED / 10 / asked.tolerance), 1.0)
        if factor < 1 or self.settings is not asked:
            self.settings = asked.tightened(factor) if factor < 1 else asked
            self.step_control.tolerance = factor * asked.tolerance
            for control in self.controls:
                control.tolerance = self.settings.krylov_tolerance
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


class KeptRun(ControlledRun):
    """With the flow that its state names, and the modes that its state says are whole."""

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        """Collective."""
        self.space = KeptSpace(
            system, start.symmetric, settings.duration, settings.given_poles, state.whole,
            holds_factors=self.holds_factors,
        )  # fmt: skip
        self.basis_control = BasisControl(self.space, settings)
        self.controls = [self.basis_control]
        if settings.duration == math.inf:
            hold_invariants(self.space.bases, total=True)
        super().__init__(system, settings, state, start, self.space.bases, self.basis_control.horizon(settings.span[0]))
        self._settling = Settling(settings, system) if settings.duration == math.inf else None
        self._use(state.flow or settings.method)
        self._asked = settings
        if settings.resolved_for and not state.steps:
            find_seed(self.basis_control, state, self.bases.fit(self.Y.S), settings.resolved_for)
        self._heed_seed()
        self.bases.restore(start.learned)

    def rounding_error(self) -> float:
        return self.basis_control.rounding()

    def _advance(self, equation: ReducedEquation, t: float, h: float, share: float) -> Step:
        """One step from the state, which may spend this `share` of the tolerances."""
        return self.flow.step(equation, t, self.Y.S, h)

    def _attempt(self, following: float, h: float) -> Generator[Record, None, Outcome | None]:
        basis_control, t = self.basis_control, self.state.t
        share, size = self.step_control.share(h, self.state.steps), norm(self.Y.S)
        # What keeps the trace is a contraction, under which no small direction can take over.
        # A tensor cannot afford to keep those, and relies on the check.
        may_drop = self.truncates or self.system.trace is not None or len(self.bases) > 2
        self.Y = basis_control.prepare(t, self.Y, may_drop)
        while True:
            try:
                trial, (outcome, assessment, _) = self._try(following, h, share)
            except BlowUpError as error:
                if basis_control.stabilise(t, self.Y, h):
                    continue
                self.step_control.recover(t, h, size, error)
                return None
            if not outcome:
                return None
            if assessment:
                if (krylov_error := basis_control.conclude(trial, assessment)) is None:
                    yield Record(t, 0.0, outcome.rank, max(self.bases.shape), math.nan, math.nan, math.nan, size)
                    continue
                self._note_krylov(krylov_error)
                outcome = outcome._replace(krylov_error=krylov_error)
            return outcome if self.step_control.accepts(t, h, outcome.step_error, size, share) else None

    def _try(self, following: float, h: float, share: float) -> tuple[Trial, Try]:
        """Unless a term communicates, it takes one exchange. Each process keeps its own step."""
        self.Y = self.Y.padded(*self.bases.shape)
        t, S = self.state.t, self.Y.S
        trials = [Trial(t, self._length(following, h), self._ahead(following), S, Step(S, None), S)]
        if self.space.collective:
            found = self._try_alone(trials, share)
        else:
            self.space.ready()
            found = self.team.settle("a step failed", lambda: self._try_alone(trials, share))
        return trials[-1]._replace(kept=found.outcome.Y.S if found.outcome else S), found

    def _try_alone(self, trials: list[Trial], share: float) -> Try:
        """Appends the trial with its step. The bases are assessed if that is accurate enough."""
        (t, h, _, S, *_), equation = trials[-1], self.space.equation()
        equation.rounding = STAGE_PART * self.settings.krylov_tolerance * share
        with self.team.phase("reduced"), self.team.together("a step failed", local=not self.space.collective):
            step = self._advance(equation, t, h, share)
            outcome = self._outcome(S, step, self._truncation(share))
        outcome = self.team.share(outcome)
        trials.append(trials[-1]._replace(step=step, kept=outcome.Y.S))
        tolerated = self.step_control.tolerates(t, h, outcome.step_error, norm(S), share)
        return Try(outcome, self.basis_control.assess(trials[-1]) if tolerated else None)

    def _after_step(self) -> None:
        if self.state.t == self.settings.span[1]:
            self.basis_control.check_domain(self.state.t, self.Y.S)
        if self.basis_control.latest and self.settings is not self._asked:
            follow_seed(self.team, self.state, self.basis_control.latest.start, self.Y.S)
            self._heed_seed()
        if self._settling and self.team.share(self._settling.has_died_out(self.Y.S)):
            self.Y = Iterate(0 * self.Y.S)
        if self._settling and self._settling.settled(self.basis_control, self.state, self.Y.S):
            self.state.t = math.inf
