"""The one loop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from perk_dist.arrays import norm
from perk_dist.equations.equation import System
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.integrate.control import AdaptiveSteps, FixedSteps
from perk_dist.integrate.field import Field
from perk_dist.integrate.settings import DEFAULT_TOLERANCE, Settings
from perk_dist.integrate.spaces import make_frame
from perk_dist.integrate.step import Step, Stepper
from perk_dist.krylov.basis import Demand
from perk_dist.linalg.lowrank import LowRank, is_symmetric, with_positive_weights

# At a full rank, the normal part of tall terms is measured only at every so many steps.
MEASURE_EVERY = 8


class Record(NamedTuple):
    """One accepted step. The errors are estimates for that step, relative to the norm; NaN where there is none."""

    time: float
    step: float
    rank: int
    basis_size: int
    step_error: float
    truncation_error: float
    krylov_error: float
    norm: float


@dataclass
class State:
    """All that a run needs besides X to go on."""

    t: float
    h: float | None = None
    steps: int = 0
    rejected: int = 0
    dropped: float = 0.0  # by the rank limit; relative, summed over the steps, and fading as errors do
    most_dropped: float = 0.0
    warnings: dict[str, str] = field(default_factory=dict)


class Integration:
    """Advances `state` in place. Collective."""

    def __init__(self, system: System, settings: Settings, state: State, X: LowRank) -> None:
        self.settings, self.state = settings, state
        self.frame = make_frame(system.sides, system.symmetric and is_symmetric(X), settings)
        self.stepper = Stepper(self.frame, Field(self.frame, system.terms, settings.krylov == "adaptive"), settings)
        self.control: FixedSteps | AdaptiveSteps
        if settings.step:
            self.control = FixedSteps(settings, settings.step)
        else:
            self.control = AdaptiveSteps(settings, settings.tolerance or 0.0, self.stepper.tableau, state.h)
            if settings.krylov != "adaptive":
                state.warnings["space"] = (
                    f"the tolerance does not cover the error of the {settings.krylov} Krylov space"
                )
        self.Y, dropped = self.frame.start(X, settings.most_rank)
        self._note_truncation(dropped / (norm(self.Y.s) or 1.0))

    def solution(self) -> LowRank:
        return with_positive_weights(self.frame.lift(self.Y))

    def steps(self) -> Iterator[Record]:
        state = self.state
        for stop in (*self.settings.times, self.settings.span[1]):
            while state.t < stop:
                following, h = self.control.propose(state.t, stop)
                if step := self._attempt(h, stop - following):
                    state.dropped *= self._fading(h, norm(step.Y.s))
                    self.Y, state.t, state.h, state.steps = step.Y, following, self.control.h, state.steps + 1
                    self._note_truncation(step.truncation_error)
                    self._note_krylov(step.krylov_error)
                    yield Record(following, h, len(step.Y.s), self.frame.size, *step[1:], norm(step.Y.s))
                else:
                    self.Y = self.stepper.undo()
                    state.rejected += 1

    def _attempt(self, h: float, ahead: float) -> Step | None:
        state, settings, size = self.state, self.settings, norm(self.Y.s)
        share = self.control.share(h, state.steps)
        demand = Demand(h, ahead, settings.krylov_tolerance, share)
        try:
            step = self.stepper(state.t, self.Y, demand, state.steps % MEASURE_EVERY == 0)
        except BlowUpError as error:
            self.control.recover(state.t, h, size, str(error))
            return None
        except ComputationError as error:
            error.args = (f"in the step from t = {state.t:g}: {error}",)
            raise
        return step if self.control.accepts(state.t, h, step.step_error, size, share) else None

    def _fading(self, h: float, size: float) -> float:
        """How much the linear part shrinks an old error in one step, relative to the solution."""
        if not (self.state.dropped and size):
            return 1.0
        rate = self.frame.left.reduced().abscissa + self.frame.right.reduced().abscissa
        return min(1.0, math.exp(min(h * rate, 0.0)) * norm(self.Y.s) / size)

    def _note_truncation(self, error: float) -> None:
        state, settings = self.state, self.settings
        if len(self.Y.s) != settings.most_rank:
            return
        state.dropped += error
        if state.dropped > max(state.most_dropped, settings.tolerance or settings.rank_tolerance or DEFAULT_TOLERANCE):
            state.most_dropped = state.dropped
            state.warnings["rank"] = (
                f"rank {settings.most_rank} is too small for the solution: what was dropped adds up to"
                f" {state.dropped:.1e} of its norm"
            )

    def _note_krylov(self, error: float) -> None:
        tolerance = self.settings.krylov_tolerance
        if error > tolerance:
            message = (
                f"the Krylov tolerance {tolerance:.1e} is out of reach at t = {self.state.t:g}:"
                f" rounding errors stop the estimate at {error:.1e}"
            )
            if error > 100 * tolerance:
                raise ComputationError(message)
            self.state.warnings.setdefault("krylov", message)
