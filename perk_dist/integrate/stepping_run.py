"""A run that takes steps: the flow proposes one, and the space judges it and grows until it suffices."""

import math
from bisect import bisect_right
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, hermitian_part, norm
from perk_dist.equations.system import System
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.flows.equation import ReducedEquation
from perk_dist.flows.exponential import ExponentialFlow
from perk_dist.flows.implicit import ImplicitFlow
from perk_dist.flows.tableaus import METHODS
from perk_dist.flows.truncation import ROUNDING, Factors, Iterate, Truncation, singular_values
from perk_dist.integrate.control import AdaptiveSteps, FixedSteps
from perk_dist.integrate.judge import Finding, Judge, Trial
from perk_dist.integrate.run import OUTPUT_SHARE, Record, Start, State, resolved
from perk_dist.integrate.seeds import LEAST_SEED, find_seed, follow_seed, tightening
from perk_dist.integrate.settings import DEFAULT_TOLERANCE, Settings
from perk_dist.integrate.settling import Settling
from perk_dist.krylov.poles import cycled, optimal_poles, repeated_poles
from perk_dist.linalg.lowrank import LowRank
from perk_dist.spaces.invariants import hold_invariants
from perk_dist.spaces.kept import KeptSpace
from perk_dist.spaces.outputs import Output, View
from perk_dist.spaces.rebuilt import RebuiltEquation, RebuiltSpace

# An implicit step costs about five explicit ones, and a run takes some twenty. So it pays once stability alone would
# force this many explicit steps.
EXPLICIT_STEPS = 100
# Stages are computed to this part of their tolerance.
STAGE_PART = 0.003


class _Outcome(NamedTuple):
    """The errors are relative."""

    Y: Iterate
    step_error: float
    dropped: float
    rank: int
    norm: float


class SteppingRun:
    saves_enrichment = False

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        """Collective."""
        self.system, self.settings, self.state, self.team = system, settings, state, system.team
        self.space = _space(system, start.symmetric, settings)
        self.bases = self.space.bases
        self.judge = Judge(self.space, settings) if isinstance(self.space, KeptSpace) else None
        # The paper's methods truncate every stage. The others truncate only what they put out, if the rank is free.
        self.paper = settings.method in METHODS
        self.truncates = self.paper or settings.max_rank is not None
        self._view: View | None = None
        if settings.duration == math.inf:
            hold_invariants(self.bases, total=True)
        self._begin(start)
        state.flow = state.flow or ("rk4" if settings.method == "auto" else settings.method)
        pieces = {} if settings.step else resolved(system, settings)
        # The relative errors of the time functions: their own noise, and that from rounding the times of the stages.
        self.unresolved = max((piece.error for piece in pieces.values()), default=0.0)
        self.clock_error = max((piece.clock_error for piece in pieces.values()), default=0.0)
        self._breaks = {t for piece in pieces.values() for t in piece.breaks[1:-1].tolist()}
        self._stops = sorted({*settings.outputs, *self._breaks})
        self._settling = Settling(settings, system) if settings.duration == math.inf else None
        self.control: FixedSteps | AdaptiveSteps
        if settings.step:
            self.control = FixedSteps(settings, settings.step)
        else:
            scale = self.judge.horizon(settings.span[0]) if self.judge else settings.duration
            self.control = AdaptiveSteps(settings, scale, state.h)
        self._use(state.flow)
        self._asked = settings
        if self.judge and settings.resolved_for and not state.steps:
            find_seed(self.judge, state, self.bases.fit(self.Y.S), settings.resolved_for)
        self._heed_seed()

    def _heed_seed(self) -> None:
        """Sets the inner tolerances for the seed as it is now."""
        asked = self._asked
        if not (asked.tolerance and asked.resolved_for and self.judge and isinstance(self.control, AdaptiveSteps)):
            return
        factor = min(max(tightening(self.state, asked.resolved_for), LEAST_SEED / 10 / asked.tolerance), 1.0)
        if factor < 1 or self.settings is not asked:
            self.settings = asked.tightened(factor) if factor < 1 else asked
            self.judge.tolerance, self.control.tolerance = self.settings.krylov_tolerance, factor * asked.tolerance
            self._use(self.state.flow or "")

    def _begin(self, start: Start) -> None:
        bases, X = self.bases, start.X
        if "left" in start.arrays:
            X = LowRank(start.arrays["left"], np.ones(start.arrays["left"].shape[1]), start.arrays["right"])
        kept = bases.shape
        self.Y = Iterate(bases.embed(X).matrix)
        if self.truncates:
            self.Y, dropped = self.team.decide(Truncation(bases.symmetric, 0.0, self.settings.max_rank), self.Y.S)
            assert self.Y.svd
            self._note_truncation(dropped / (norm(self.Y.S) or 1.0), len(self.Y.svd.s))
            if any(size > own + len(self.Y.svd.s) for size, own in zip(bases.shape, kept)):
                bases.restrict(*(used := bases.in_use([self.Y.S], ROUNDING * norm(self.Y.S))))
                self.Y = self.Y.restricted(*used)

    def _use(self, flow: str) -> None:
        settings, self.state.flow = self.settings, flow
        self.flow: ImplicitFlow | ExponentialFlow
        if flow == "implicit":
            self.flow = ImplicitFlow(STAGE_PART * (settings.tolerance or settings.krylov_tolerance))
        else:
            self.flow = ExponentialFlow(METHODS[flow](settings.c2), estimate=not settings.step)
        self.control.orders = self.flow.order, self.flow.error_order

    def output(self) -> Output:
        if not self._view or self._view.version != self.bases.version:
            self._view = View(self.bases, self.system)
        rtol, Y = OUTPUT_SHARE * self.settings.rank_tolerance, self.Y.padded(*self.bases.shape)
        truncation = Truncation(self.bases.symmetric, rtol, self.settings.max_rank)
        return Output(self._view, self.state.t, lambda: Y.S, truncation, Y.svd if self.paper else None)

    def arrays(self) -> dict[str, Array]:
        if self.paper:
            return {}
        identity = np.eye(len(self.Y.S))
        X = self.bases.lift(Factors(identity, identity.diagonal(), adjoint(self.Y.S)))
        return {"left": X.U, "right": X.V}

    def steps(self) -> Iterator[Record]:
        state = self.state
        while state.t < self.settings.span[1]:
            stop = self._stops[bisect_right(self._stops, state.t)]
            following, h = self.control.propose(state.t, stop)
            try:
                found = yield from self._attempt(following, h)
            except ComputationError as error:
                where = "we found no steady state within reach: " if self._settling else ""
                error.args = (f"{where}in the step from t = {state.t:g}: {error}",)
                raise
            if not found:
                state.rejected += 1
                continue
            outcome, krylov_error = found
            state.dropped *= self._fading(h, norm(outcome.Y.S))
            self.Y, state.t, state.h, state.steps = outcome.Y, following, self.control.h, state.steps + 1
            self._note_truncation(outcome.dropped, outcome.rank)
            if self.judge and self.judge.latest and self.settings is not self._asked:
                follow_seed(self.team, state, self.judge.latest.start, self.Y.S)
                self._heed_seed()
            if self.judge and self._settling and self._settling.settled(self.judge, state, self.Y.S):
                state.t = math.inf
            size = max(self.bases.shape)
            yield Record(
                state.t, h, outcome.rank, size, outcome.step_error, outcome.dropped, krylov_error, outcome.norm
            )

    def _attempt(self, following: float, h: float) -> Generator[Record, None, tuple[_Outcome, float] | None]:
        """One step, unless it is rejected."""
        state, settings, judge, t = self.state, self.settings, self.judge, self.state.t
        share, start = self.control.share(h, state.steps), norm(self.Y.S)
        ahead = settings.outputs[bisect_right(settings.outputs, t)] - following
        length = h
        while following in self._breaks and t + length >= following:  # the last stage must not see beyond a jump
            length -= math.ulp(following)
        if judge:
            # What keeps the trace is a contraction, under which no small direction can take over.
            self.Y = judge.prepare(t, self.Y, self.truncates or self.system.trace is not None)
        while True:
            try:
                trial, outcome, finding = self._try(t, max(length, 0.0), ahead, share)
            except BlowUpError as error:
                if judge and judge.stabilise(t, self.Y, h):
                    continue
                self.control.recover(t, h, start, str(error))
                return None
            error_after = math.nan
            if judge and finding:
                if (judged := judge.conclude(trial, finding)) is None:
                    size = max(self.bases.shape)
                    yield Record(t, 0.0, outcome.rank, size, math.nan, math.nan, math.nan, start)
                    continue
                error_after = judged
                self._note_krylov(judged)
            accepted = self.control.accepts(t, h, outcome.step_error, start, share)
            return (outcome, error_after) if accepted else None

    def _try(self, t: float, h: float, ahead: float, share: float) -> tuple[Trial, _Outcome, Finding | None]:
        """The bases are judged if the step is short enough. Unless a term communicates, it takes one exchange."""
        trials = []

        def work() -> tuple[_Outcome, Finding | None, str | None]:
            trial, outcome = self._step(t, h, ahead, share)
            trials.append(trial)
            tolerated = self.control.tolerates(t, h, outcome.step_error, norm(self.Y.S), share)
            return outcome, self.judge.assess(trial) if self.judge and tolerated else None, self.state.flow

        if isinstance(self.space, KeptSpace) and not self.space.collective:
            self.space.ready()
            outcome, finding, flow = self.team.settle("a step failed", work)
        else:
            outcome, finding, flow = work()
        if flow and flow != self.state.flow:
            self._use(flow)
        return trials[0]._replace(kept=outcome.Y.S), outcome, finding

    def _step(self, t: float, h: float, ahead: float, share: float) -> tuple[Trial, _Outcome]:
        settings, space, bases, most = self.settings, self.space, self.bases, self.settings.max_rank
        equation = space.equation() if isinstance(space, KeptSpace) else None
        Y = self.Y = self.Y.padded(*bases.shape)
        rtol = settings.krylov_tolerance * share
        # Columns below the accuracy of the basis are noise, and do not count towards the rank.
        full = Y.svd is not None and len(Y.svd.s) == most and abs(Y.svd.s[-1]) >= rtol * abs(Y.svd.s[0])
        tangent = self.paper and bool(full)
        if isinstance(space, RebuiltSpace):
            equation = RebuiltEquation(space, Y.S, h, ahead, rtol, tangent)
        assert equation
        equation.rounding = STAGE_PART * rtol
        if settings.method == "auto" and self.state.flow != "implicit" and self._stiff(equation, t, h):
            self._use("implicit")
        truncation = Truncation(bases.symmetric, settings.rank_tolerance * share if self.paper else 0.0, most)
        try:
            with self.team.phase("reduced"), self.team.together("a step failed", local=not space.collective):
                step = self.flow.step(equation, t, Y, h, truncation if self.paper else None, tangent)
                outcome = self._outcome(step.start, step.end, step.error, step.unseen, truncation)
        finally:
            if isinstance(equation, RebuiltEquation):  # a rejected step starts again in the bases that it leaves
                self.Y = self.team.decide(Truncation(bases.symmetric, 0.0, most), bases.fit(equation.start))[0]
        outcome = self.team.share(outcome)
        return Trial(t, h, ahead, step.start, step.end, outcome.Y.S, step.linearised, step.quadrature), outcome

    def _stiff(self, equation: ReducedEquation, t: float, h: float) -> bool:
        if self.state.steps % 4:  # stiffness changes slowly, and costs a third of a step to find
            return False
        with self.team.together("a term failed", local=True):
            rate = equation.stiffness(t, self.Y.S)
        left = self.settings.span[1] - t
        return self.team.share(left == math.inf or rate * left > EXPLICIT_STEPS)

    def _outcome(self, start: Array, Z: Array, error: Array | None, unseen: float, truncation: Truncation) -> _Outcome:
        bases = self.bases
        if self.truncates:
            Y, dropped = truncation(Z)
            rank = len(Y.svd.s) if Y.svd else 0
        else:
            Y, dropped = Iterate(hermitian_part(Z) if bases.symmetric else Z), 0.0
            output = Truncation(bases.symmetric, OUTPUT_SHARE * self.settings.rank_tolerance)
            rank = output.rank(singular_values(Y.S, bases.symmetric))
        measures = (norm, bases.users_norm) if bases.scaled else (norm,)
        step_error = math.nan
        if error is not None:
            step_error = max(
                (e := measure(error)) / (measure(Y.S) or measure(start) or e or 1.0) for measure in measures
            )
        size = norm(Y.S) or norm(start) or 1.0
        return _Outcome(Y, step_error, (dropped + unseen) / size, rank, measures[-1](Y.S))

    def _fading(self, h: float, size: float) -> float:
        """How much the linear part shrinks an old error in one step, relative to the solution."""
        if not (self.state.dropped and size):
            return 1.0
        rate = self.bases.left.galerkin().abscissa + self.bases.right.galerkin().abscissa
        return min(1.0, math.exp(min(h * rate, 0.0)) * norm(self.Y.S) / size)

    def _note_truncation(self, error: float, rank: int) -> None:
        state, settings = self.state, self.settings
        if rank != settings.max_rank:
            return
        state.dropped += error
        if state.dropped > state.most_dropped:
            state.most_dropped = state.dropped
            if not settings.check and state.dropped > (
                settings.tolerance or settings.rank_tolerance or DEFAULT_TOLERANCE
            ):
                state.warnings["rank"] = (
                    f"rank {settings.max_rank} is too small for the solution: what was dropped adds up to"
                    f" {state.dropped:.1e} of its norm"
                )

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


def _space(system: System, symmetric: bool, settings: Settings) -> KeptSpace | RebuiltSpace:
    poles, size = settings.poles, settings.krylov_size or 0

    def poles_for(h: float) -> Sequence[complex]:
        if isinstance(poles, str):
            return {"repeated": repeated_poles, "optimal": optimal_poles}[poles](size, h)
        return cycled(list(poles), size)

    if settings.krylov == "adaptive":
        return KeptSpace(system, symmetric, settings.duration, settings.given_poles)
    return RebuiltSpace(system, symmetric, settings.krylov, size, poles_for)
