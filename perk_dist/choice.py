"""Which run solves a problem. All collective."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from perk_dist.arrays import Array
from perk_dist.equations.parameters import Family, main_mode
from perk_dist.equations.posing import explore
from perk_dist.equations.preparation import prepared
from perk_dist.equations.system import System
from perk_dist.equations.terms.features import Search
from perk_dist.integrate.check import CheckedRun, MakeRun
from perk_dist.integrate.choosing_run import ChoosingRun
from perk_dist.integrate.direct.run import ExactRun
from perk_dist.integrate.direct.steady import NeedsSteps, SteadyRun
from perk_dist.integrate.family_run import FamilyRun
from perk_dist.integrate.fields_run import FieldsRun
from perk_dist.integrate.run import Record, Run, Start, State
from perk_dist.integrate.settings import KEPT_SPACES, PROJECTED_METHODS, Settings
from perk_dist.integrate.tensor_run import ExactTensorRun, has_exact_tensor_flow
from perk_dist.linalg.lowrank import LowRank
from perk_dist.paper.methods import schemes
from perk_dist.paper.runs import ProjectedRun, RebuiltRun
from perk_dist.spaces.outputs import Output
from perk_dist.spaces.small_blocks import FEW_UNKNOWNS

# A start that was computed from solves fits the constraints to about this.
CONSISTENT = 1e-9


def start_run(system: System, settings: Settings, state: State, start: Start) -> Run:
    """The flow that the settings ask for, checked if they ask for that."""
    explore(system, Search(settings.span, settings.time_tolerance, settings.max_step), start.initial)
    ready = prepared(system, settings.span, settings.solves_products, start.initial)
    _note_inconsistent_start(ready, state, start.initial)
    system.team.check_deadline()
    log = system.team.log
    log(f"bases: {'one for both sides, as X stays Hermitian' if start.symmetric else 'one for each mode'}")

    def with_steps(start: Start) -> Run:
        if state.flow == "exact":  # of a run that could not go on, or of a checkpoint with fewer outputs
            state.flow = None
        fields = partial(FieldsRun, schemes=schemes(settings)) if system.names else None
        kind = fields or _stepping_run(settings)
        why = "no exact flow or linear solve serves these terms" if settings.method == "auto" else "as the settings ask"
        log(f"flow: steps by the method {settings.method} in {settings.krylov} spaces; {why}")
        if not settings.check:
            return kind(ready, settings, state, start)
        alike = settings.solves_products or system.has_exact_flow
        return CheckedRun(
            (kind, fields or ChoosingRun),
            [ready, ready if alike else prepared(system, settings.span, True, start.initial)],
            settings,
            state,
            start,
        )

    exact = settings.method == "auto" and system.has_exact_flow
    if exact and settings.duration < math.inf:
        log("flow: exact; the equation is linear with sources alone, or a Riccati equation with constant data")
        return ExactRun(ready, settings, state, start)
    free = settings.method == "auto" and not (settings.max_rank or settings.poles) and state.flow in (None, "exact")
    if free and has_exact_tensor_flow(system, settings, start.initial):
        log("flow: exact; the tensor equation is linear, with constant sources alone")
        return _SolvedOrStepped(ExactTensorRun(ready, settings, state, start), lambda: with_steps(start))
    large = math.prod(side.layout.size for side in system.pencils) > FEW_UNKNOWNS
    if free and large and (main := main_mode(system)) is not None:
        log(f"flow: exact, fibre by fibre; the equation is linear, and all modes but {main} are parameters")
        run = FamilyRun(Family(system, main, start.initial), settings, state, start.X)
        return _SolvedOrStepped(run, lambda: with_steps(start))
    if settings.duration < math.inf or system.is_tensor:
        return with_steps(start)
    if exact or (system.is_linear and state.flow in (None, "exact")):  # a checkpoint of steps goes on with steps
        log("flow: none; the equation is linear or a Riccati equation, so its steady state is solved for")
        fresh = Start(start.initial, start.initial, {}, start.symmetric)
        return _SolvedOrStepped(SteadyRun(ready, settings, state, start), lambda: with_steps(fresh))
    return with_steps(start)


def _stepping_run(settings: Settings) -> MakeRun:
    if settings.krylov not in KEPT_SPACES:
        return RebuiltRun
    return ProjectedRun if settings.method in PROJECTED_METHODS else ChoosingRun


def _note_inconsistent_start(system: System, state: State, X: LowRank) -> None:
    if any(side.restricts for side in system.pencils):
        U, V = (s.units.users_state(s.consistent(s.units.state(F))) for s, F in zip(system.pencils, (X.U, X.V)))
        if (moved := system.team.share(X.distance(replace(X, U=U, V=V)) / (X.norm() or 1.0))) > CONSISTENT:
            state.warnings["start"] = (
                f"the start does not fit the constraints; it was projected, which moved it by {moved:.1e} of its norm"
            )


class _SolvedOrStepped:
    """Solves for a steady state, or for a tensor at once. Where that turns out to be beyond reach, it takes steps."""

    def __init__(self, run: Run, with_steps: Callable[[], Run]) -> None:
        self.run, self.state, self._with_steps = run, run.state, with_steps
        self.saves_enrichment = run.saves_enrichment

    def steps(self) -> Iterator[Record | None]:
        try:
            yield from self.run.steps()
            return
        except NeedsSteps:
            self.saves_enrichment = False
        self.run = self._with_steps()
        yield from self.run.steps()

    def output(self) -> Output:
        return self.run.output()

    def arrays(self) -> dict[str, Array]:
        return self.run.arrays()
