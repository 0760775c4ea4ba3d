"""Which run solves a problem. All collective."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from perk_dist.cores.train import FEW_MODES
from perk_dist.equations.parameters import Family, main_mode
from perk_dist.equations.posing import explore
from perk_dist.equations.preparation import prepared
from perk_dist.equations.system import System, Systems
from perk_dist.equations.terms.features import Search
from perk_dist.equations.viscosity import viscosities
from perk_dist.integrate.check import CheckedRun
from perk_dist.integrate.direct.run import DirectRun
from perk_dist.integrate.direct.solver import ExactSolver
from perk_dist.integrate.direct.span import FlowOverSpan
from perk_dist.integrate.direct.steady import SteadyState, TensorSteadyState
from perk_dist.integrate.direct.transient import Doubling, PhiFunctions
from perk_dist.integrate.family_run import FamilyRun
from perk_dist.integrate.run import Run, Start, State
from perk_dist.integrate.settings import KEPT_SPACES, PROJECTED_METHODS, Settings
from perk_dist.integrate.stepping.algebraic_control import AlgebraicControl, consistent
from perk_dist.integrate.stepping.basis_control import BasisControl
from perk_dist.integrate.stepping.methods import FlowMethod, Method
from perk_dist.integrate.stepping.run import SteppingRun
from perk_dist.integrate.stepping.stops import Stops
from perk_dist.integrate.stepping.wave_control import WaveControl
from perk_dist.integrate.trains import choice as formats
from perk_dist.integrate.trains.steady import TrainSteadyState
from perk_dist.integrate.trains.steps import SWEEPS, SweepMethod, TrainControl
from perk_dist.integrate.whole_choice import WholeChoice
from perk_dist.linalg.lowrank import LowRank
from perk_dist.paper.methods import schemes
from perk_dist.paper.rebuilt import RebuiltSpace
from perk_dist.paper.steps import ProjectedMethod
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.invariants import hold_invariants
from perk_dist.spaces.kept import KeptSpace
from perk_dist.spaces.small_blocks import FEW_UNKNOWNS
from perk_dist.spaces.trains import TrainSpace

# A start that was computed from solves fits the constraints to about this.
CONSISTENT = 1e-9
# The reduced solvers that need no steps. The first that suits an equation is tried first.
EXACT_SOLVERS: list[type[ExactSolver]] = [Doubling, SteadyState, TrainSteadyState, TensorSteadyState, PhiFunctions]
# A step of a train samples the time at five stages, so a run takes this part of the least number of steps.
TRAIN_STEPS_PART = 0.25


def runs_to_try(systems: Systems, settings: Settings, state: State, start: Start) -> Iterator[Run]:
    """Yields the cheapest run that may solve the problem, and another for each that raises `OutOfReach`."""
    team = systems.team
    explore(systems, Search(settings.span, settings.time_tolerance, settings.max_step), start.initial)
    systems = formats.with_format(systems, settings, start.initial, _wants_train(systems[0], settings, start))

    def made_ready(products: bool, viscous: bool = True) -> Systems:
        return Systems(prepared(own, settings.span, products, start.initial[own.names[0]], viscous) for own in systems)

    in_rounds = _suits_rounds(systems, settings, state)
    ready = made_ready(settings.solves_products, viscous=not in_rounds)
    system = systems[0]
    initial = start.initial[system.names[0]]
    _note_inconsistent_start(ready[0], state, initial)
    team.check_deadline()
    team.log(f"bases: {'one for both sides, as X stays Hermitian' if system.hermitian else 'one for each mode'}")
    # A checkpoint of steps goes on with steps, unless there is an exact flow.
    is_free = settings.method == "auto" or (settings.duration == math.inf and system.is_linear)
    if is_free and system.alone and (system.has_exact_flow or state.flow in (None, "exact")):
        if solver := next((own for own in EXACT_SOLVERS if own.suits(system, settings, initial)), None):
            team.log(f"flow: {solver.reason}")
            yield DirectRun(solver(ready[0], settings, state, start))
        elif not system.as_train and (main := _main_mode(system, settings)) is not None:
            team.log(f"flow: exact, fibre by fibre; the equation is linear, and all modes but {main} are parameters")
            yield FamilyRun(Family(system, main, initial), settings, state, start.values[system.names[0]])
        if system.has_exact_flow:
            return
        state.whole = []
    if in_rounds:
        whole = WholeChoice(ready, settings, start)
        state.whole = whole.after_step([], state)
        if not (state.whole and all(state.whole)):
            team.log("flow: steps over the whole span in each round, until two rounds agree")
            yield DirectRun(FlowOverSpan(ready, settings, state, start, whole))
            # Its bases stay behind. Those that have not converged are rough, and would bound the steps.
            start = start._replace(spent=whole.spent)
        if not (state.whole and all(state.whole)) and any(any(viscosities(own, settings.duration)) for own in systems):
            ready = made_ready(settings.solves_products)
    if state.flow == "exact":  # of a run that could not go on, whose arrays are only bases
        state.flow = None
        start = start._replace(arrays={})
    why = "no exact flow or linear solve serves these terms" if settings.method == "auto" else "as the settings ask"
    team.log(f"flow: steps by the method {settings.method} in {settings.krylov} spaces; {why}")
    if not settings.check:
        yield stepping_run(ready, settings, state, start)
        return
    theirs = ready if settings.solves_products or system.has_exact_flow else made_ready(True)
    exact = theirs[0].has_exact_flow

    def companion(settings: Settings, state: State, start: Start) -> SteppingRun | DirectRun:
        if not exact:
            return stepping_run(theirs, settings, state, start)
        solver = Doubling if settings.duration < math.inf else SteadyState
        return DirectRun(solver(theirs[0], settings, state, start))

    yield CheckedRun(partial(stepping_run, ready), companion, exact, settings, state, start)


def _wants_train(system: System, settings: Settings, start: Start) -> bool:
    """Returns whether the core should be a train.

    A family tests all values of a few parameters, which sweeps would not do. But sweeps solve for a steady state with
    products in any number of modes, where an array would have to step towards it.
    """
    if len(system.pencils) <= FEW_MODES and _main_mode(system, settings) is not None:
        return False
    initial = start.initial[system.names[0]]
    is_solved = len(system.pencils) > 2 and TrainSteadyState.suits(replace(system, as_train=True), settings, initial)
    return formats.prefers_train(system) or (is_solved and bool(system.products))


def _suits_rounds(systems: Systems, settings: Settings, state: State) -> bool:
    """Returns whether steps may be repeated in rounds.

    A term of the user's own does tall work in each of them. The residual of a wave resonates, and never dies away.
    """
    free = settings.method == "auto" and settings.leaves_bases_free and settings.duration < math.inf
    suits = all(system.order < 2 and not system.as_train for system in systems)
    suits = suits and not any(term.collective for term in systems.terms)
    return free and suits and not state.steps


def _main_mode(system: System, settings: Settings) -> int | None:
    """Returns the mode beside which all others are parameters, if it pays to treat them so."""
    large = math.prod(layout.size for layout in system.layouts) > FEW_UNKNOWNS
    return main_mode(system) if large and settings.leaves_bases_free else None


def stepping_run(systems: Systems, settings: Settings, state: State, start: Start) -> SteppingRun:
    """Returns the run with the spaces and the method that the settings ask for."""
    whole = WholeChoice(systems, settings, start)
    stops = Stops(systems, settings)
    state.whole = whole.after_step([], state)
    if systems[0].as_train:
        train = TrainSpace(systems[0], settings.duration, settings.given_poles, state.whole)
        settings = replace(settings, fewest_steps=math.ceil(TRAIN_STEPS_PART * settings.fewest_steps))
        state.flow = SWEEPS
        fields = Fields([train])
        cores = fields.embed(start.values, start.arrays)
        run = SteppingRun(
            fields, SweepMethod(train), [TrainControl(train, settings)], whole, stops, settings, state, cores
        )
        fields.restore(start.learned)
        return run
    state.flow = None if state.flow == SWEEPS else state.flow
    method: Method = ProjectedMethod()
    if settings.method not in PROJECTED_METHODS or not systems[0].alone:
        method = FlowMethod(schemes(settings))
    if settings.krylov in KEPT_SPACES:
        fields = Fields([KeptSpace(own, settings.duration, settings.given_poles, state.whole) for own in systems])
    else:
        fields = Fields([RebuiltSpace(systems[0], settings)])
    controls: list[BasisControl] = []
    for space in fields.evolving:
        if settings.duration == math.inf:
            hold_invariants(space.bases, total=True)
        is_wave = space.system.order == 2
        controls.append(
            WaveControl(space, settings, whole.fits) if is_wave else BasisControl(space, settings, method.holds_factors)
        )
    controls += [AlgebraicControl(space, settings, fields) for space in fields.algebraic]
    cores = consistent(fields, settings, state.t, fields.embed(start.values, start.arrays))
    run = SteppingRun(fields, method, controls, whole, stops, settings, state, cores)
    fields.restore(start.learned)
    return run


def _note_inconsistent_start(system: System, state: State, X: LowRank) -> None:
    if any(side.restricts for side in system.pencils):
        U, V = (s.units.users_state(s.consistent(s.units.state(F))) for s, F in zip(system.pencils, (X.U, X.V)))
        if (moved := system.team.share(X.distance(replace(X, U=U, V=V)) / (X.norm() or 1.0))) > CONSISTENT:
            state.warnings["start"] = (
                f"the start does not fit the constraints; it was projected, which moved it by {moved:.1e} of its norm"
            )
