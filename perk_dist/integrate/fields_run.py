"""Steps of several fields at once. All collective.

Each coupled field has kept bases of its own, which are controlled as those of a single equation are. The value and the
rate of a wave share theirs. One flow advances all the cores.
"""

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.cores.products import multi_mode_dot
from perk_dist.cores.truncation import Iterate, Truncation, singular_values
from perk_dist.equations.system import System
from perk_dist.errors import BlowUpError
from perk_dist.flows.steps.exponential import ExponentialFlow
from perk_dist.flows.steps.flow import Step
from perk_dist.integrate.choosing_run import ESTIMATE_CALLS, OVERSTEP, RANK_WORK_PART, STEP_CALLS
from perk_dist.integrate.kept_run import STAGE_PART, ControlledRun
from perk_dist.integrate.run import OUTPUT_SHARE, Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import Assessment, BasisControl, Trial
from perk_dist.integrate.stepping.flow_choice import Choice, FieldsFlowChoice
from perk_dist.integrate.stepping.run import Outcome
from perk_dist.integrate.stepping.seeds import find_seed, follow_seed
from perk_dist.integrate.stepping.wave_control import RESTING_PART, WaveControl, response_time
from perk_dist.integrate.whole_choice import WholeChoice, WholeRunWork
from perk_dist.modes.bases import Field
from perk_dist.reduced import work
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.fields import FieldEquations, WaveEquation
from perk_dist.reduced.tableaus import Scheme
from perk_dist.spaces.kept import KeptSpace
from perk_dist.spaces.outputs import FieldsOutput, Output, TuckerOutput
from perk_dist.spaces.view import View


class _Try(NamedTuple):
    """What all processes learn of a try at a step."""

    choice: Choice
    outcome: Outcome | None = None  # None if the step was not taken
    ends: Sequence[Array] = ()  # the cores
    assessments: Sequence[Assessment] = ()  # for each control; none if the step was not accurate enough


class FieldsRun(ControlledRun):
    """Its state is `cores`. The controls go with the first fields, in their order."""

    def __init__(
        self, system: System, settings: Settings, state: State, start: Start,
        schemes: Mapping[str, Scheme],
    ) -> None:  # fmt: skip
        """`schemes` are the exponential methods by name."""
        self.parts, self.schemes, self._asked = [*system.parts.values()], schemes, settings
        self.whole_choice, self._taken = WholeChoice(system, settings, start), 0
        alone = (replace(part, terms=[term for term in part.terms if not term.fields]) for part in self.parts)
        self._whole_runs = [WholeRunWork(part, settings, False) for part in alone]
        state.whole = self.whole_choice(None, state.whole, lambda: self._affordable(state.t))
        is_wave = system.order == 2
        duration = response_time(settings) if is_wave else settings.duration
        self.spaces = [KeptSpace(part, False, duration, settings.given_poles, state.whole) for part in self.parts]
        self.fields = [Field(space.bases, np.zeros(0)) for space in self.spaces for _ in range(system.order)]
        self.wave = WaveControl(self.spaces[0], settings, self.fields[1], self.whole_choice.fits) if is_wave else None
        self.controls = [self.wave] if self.wave else [BasisControl(space, settings) for space in self.spaces]
        self.collective = any(space.collective for space in self.spaces)
        super().__init__(system, settings, state, start, self.spaces[0].bases)
        self._use(state.flow or ("explicit" if settings.method == "auto" else settings.method))
        self.flow_choice = FieldsFlowChoice(settings, self.unresolved + self.clock_error)
        self._stable_step, self._last_rank, self._unranked = math.inf, 0, math.inf
        if settings.resolved_for and not (state.steps or is_wave):
            self._find_seed(settings.resolved_for)
        self._heed_seed()
        for j, space in enumerate(self.spaces):
            space.bases.restore(_own(j, start.learned))
        self._counted = [space.bases.version for space in self.spaces]

    def _begin(self, start: Start) -> None:
        self._link()
        starts = enumerate(zip(self.fields, start.X.values()))
        self._show([field.bases.embedded(X, _own(j, start.arrays)) for j, (field, X) in starts])
        self.Y = Iterate(np.zeros(0))

    def _link(self) -> None:
        """Lets the terms of each field see the fields that they name."""
        named = dict(zip(self.system.names, self.fields))
        for j, field in enumerate(self.fields):
            field.bases = self.spaces[j // self.system.order].bases
        for (name, part), space in zip(self.system.parts.items(), self.spaces):
            read = [other for term in part.terms for other in term.fields if other != name]
            space.bases.neighbours = {other: named[other] for other in read}

    def _show(self, cores: Sequence[Array]) -> None:
        """Makes these the state, and what the terms see."""
        for field, S in zip(self.fields, cores):
            field.S = S
        self.cores = [field.core for field in self.fields]

    def _use(self, flow: str) -> None:
        if flow not in self.schemes:
            return super()._use(flow)
        self.state.flow, self.flow = flow, ExponentialFlow(self.schemes[flow])
        self.step_control.orders = self.flow.order, self.flow.error_order

    def again(self, start: Start) -> Start:
        learned = _by_field([control.learned() for control in self.controls])
        return start._replace(learned=learned, spent=self.whole_choice.spent)

    def affords_entrywise(self) -> bool:
        return self.whole_choice.within_reach(lambda: sum(run.explicit_work() for run in self._whole_runs))

    def rough_tail(self) -> float:
        self._show(self.cores)
        return self.wave.tail(self.cores[0]) if self.wave else 0.0

    def arrays(self) -> dict[str, Array]:
        return _by_field([field.bases.state_arrays(field.bases.fit(S)) for field, S in zip(self.fields, self.cores)])

    def output(self) -> Output:
        self._show(self.cores)
        truncation = self.settings.truncation(False, OUTPUT_SHARE * self.settings.rank_tolerance)
        views = [View(space.bases, replace(part, terms=[])) for space, part in zip(self.spaces, self.parts)]
        kind, outputs = TuckerOutput if self.system.is_tensor else Output, {}
        for j, (name, S, least) in enumerate(zip(self.system.names, self.cores, self._least_norms(self.cores))):
            outputs[name] = kind(views[j // self.system.order], self.state.t, S.view, truncation)
            outputs[name].least_norm = least * self.fields[j].bases.users_norm(S) / (norm(S) or 1.0)
        return FieldsOutput(outputs)

    def _least_norms(self, cores: Sequence[Array]) -> list[float]:
        """Errors count against these where a core is smaller. The terms must see these cores."""
        return [RESTING_PART * size for size in self.wave.amplitudes(cores[0])] if self.wave else [0.0] * len(cores)

    def _columns(self) -> int:
        return max(max(space.bases.shape) for space in self.spaces)

    def _fading(self, h: float, size: float) -> float:
        return 1.0

    def _attempt(self, following: float, h: float) -> Generator[Record, None, Outcome | None]:
        t, share = self.state.t, self.step_control.share(h, self.state.steps)
        sizes = [*map(norm, self.cores)]
        self._show(self.cores)
        for field, control in zip(self.fields, self.controls):
            field.S = control.prepare(t, Iterate(field.core), True).S
        self._show([field.S for field in self.fields])
        while True:
            self._adapt_modes()
            try:
                trials, (_, outcome, ends, assessments) = self._try(following, h, share)
            except BlowUpError as error:
                self._show(self.cores)
                if any(control.stabilise(t, Iterate(S), h) for control, S in zip(self.controls, self.cores)):
                    continue
                self.step_control.recover(t, h, max(sizes), error)
                return None
            if not outcome:
                self.step_control.limit(self._stable_step)
                return None
            for field, S in zip(self.fields, ends):
                field.S = S
            errors = [
                control.conclude(trial, found) for control, trial, found in zip(self.controls, trials, assessments)
            ]
            if None in errors:
                yield Record(t, 0.0, outcome.rank, self._columns(), math.nan, math.nan, math.nan, math.hypot(*sizes))
                continue
            accepted = self.step_control.accepts(t, h, outcome.step_error, min(sizes), share)
            self.step_control.limit(self._stable_step)
            if not accepted:
                return None
            self._note_krylov(krylov_error := max(filter(None, errors), default=0.0))
            self._follow_seed(ends)
            self._show(ends)
            self._taken += 1
            for control, S in zip(self.controls, ends) if following == self.settings.span[1] else ():
                control.check_domain(following, S)
            return outcome._replace(krylov_error=krylov_error)

    def _try(self, following: float, h: float, share: float) -> tuple[list[Trial], _Try]:
        """Unless a term communicates, it takes one exchange."""
        t, h = self.state.t, self._length(following, h)
        self._show(self.cores)
        for space in self.spaces:
            space.ready()
        if following == self.settings.span[1]:
            self._unranked = math.inf
        if self.collective:
            found = self._try_alone(t, h, self._ahead(following), share)
        else:
            found = self.team.settle("a step failed", lambda: self._try_alone(t, h, self._ahead(following), share))
        flow, cost, reason = found.choice
        if flow != self.state.flow:
            self.team.log(f"flow: {flow} from t = {t:g}; {reason}")
        self._use(flow)  # anew, as stages in other bases and scales are no guess for the next try
        self._stable_step = cost.stable_step if flow == "explicit" else math.inf
        if found.outcome:
            self.whole_choice.spent += cost.work + self._overhead()
            self._unranked += cost.work + self._overhead()
        return self._trials(t, h, self._ahead(following), found.ends), found

    def _trials(self, t: float, h: float, ahead: float, ends: Sequence[Array]) -> list[Trial]:
        return [Trial(t, h, ahead, S, Step(Z, None), Z) for S, Z in zip(self.cores, ends)]

    def _equations(self, t: float, h: float, share: float) -> FieldEquations:
        """With each field scaled by its size in this step."""
        kind, parts = WaveEquation if self.wave else FieldEquations, [space.equation() for space in self.spaces]
        for part in parts:
            part.rounding = STAGE_PART * self.settings.krylov_tolerance * share
        sizes = [max(norm(S), least) for S, least in zip(self.cores, self._least_norms(self.cores))]
        if not all(sizes := self.team.share(sizes)):
            plain = kind(parts, self.fields, [1.0] * len(sizes))
            slopes = plain.cores(plain.slope(t, plain.joined(self.cores)))
            sizes = self.team.share([size or h * norm(slope) for size, slope in zip(sizes, slopes)])
        return kind(parts, self.fields, [size or min(filter(None, sizes), default=1.0) for size in sizes])

    def _try_alone(self, t: float, h: float, ahead: float, share: float) -> _Try:
        """No step is taken if the flow is to change, or would not be stable."""
        flow = self.state.flow or ""
        with self.team.phase("reduced"), self.team.together("a step failed", local=not self.collective):
            equations = self._equations(t, h, share)
            Z, wanted = equations.joined(self.cores), self.step_control.h
            choice = self.team.share(self.flow_choice(equations, t, Z, flow, wanted, self._room(), self._overhead()))
            unstable = flow == "explicit" and not self.settings.step and h > OVERSTEP * choice.cost.stable_step
            if unstable or choice.flow != flow:
                return _Try(choice)
            step = self.flow.step(cast(ReducedEquation, equations), t, Z, h)
            if flow == "implicit":
                self.flow_choice.evaluations = step.evaluations
            outcome, ends = self._ends(equations, step)
        outcome, ends = self.team.share((outcome, ends))
        for field, S in zip(self.fields, ends):
            field.S = S
        if not self.step_control.tolerates(t, h, outcome.step_error, min(map(norm, self.cores)), share):
            return _Try(choice, outcome, ends)
        pairs = zip(self.controls, self._trials(t, h, ahead, ends))
        return _Try(choice, outcome, ends, [control.assess(trial) for control, trial in pairs])

    def _ends(self, equations: FieldEquations, step: Step) -> tuple[Outcome, list[Array]]:
        """The errors are those of the worst field, each relative to that field. Local."""
        ends = equations.shown(step.end)
        sizes = [max(norm(Z), norm(S), least) for Z, S, least in zip(ends, self.cores, self._least_norms(ends))]
        errors = [math.nan] if step.error is None else [*map(norm, equations.cores(step.error))]
        step_error, dropped = float(np.max([e / (size or e or 1.0) for e, size in zip(errors, sizes)])), 0.0
        for j, size in enumerate(sizes if self.truncates else ()):
            Y, lost = self.settings.truncation(False)(ends[j])
            ends[j], dropped = Y.S, max(dropped, lost / (size or 1.0))
        if self.truncates or sum(map(work.singular_values, ends)) <= RANK_WORK_PART * self._unranked:
            output = Truncation(False, OUTPUT_SHARE * self.settings.rank_tolerance * (not self.truncates))
            self._last_rank, self._unranked = max(output.rank(singular_values(Z, False)) for Z in ends), 0.0
        size = math.hypot(*(field.bases.users_norm(Z) for field, Z in zip(self.fields, ends)))
        return Outcome(self.Y, step_error, dropped, self._last_rank, size), ends

    def _overhead(self) -> float:
        """The work round a step."""
        estimates = [
            (ESTIMATE_CALLS * work.CALL + 10 * work.change_of_basis(S)) * (not field.bases.whole) + work.passes(S, 10)
            for field, S in zip(self.fields, self.cores)
        ]
        return STEP_CALLS * work.CALL + sum(estimates)

    def _affordable(self, t: float) -> float:
        return sum(run.affordable(self.whole_choice.spent, t, self._taken) for run in self._whole_runs)

    def _adapt_modes(self) -> None:
        """Counts any growth, and makes those modes of all fields whole for which that has become cheaper."""
        state = self.state
        for space, counted in zip(self.spaces, self._counted):
            if counted != space.bases.version:
                self.whole_choice.count_round(space.bases)
            state.whole = self.whole_choice(space.bases, state.whole, lambda: self._affordable(state.t))
        self._show(self.cores)
        for j, (space, control) in enumerate(zip(self.spaces, self.controls)):
            if space.lacks_whole(state.whole):
                changes, control.latest = space.make_whole(state.whole), None
                for k in range(j * self.system.order, (j + 1) * self.system.order):
                    self.cores[k] = self.team.share(multi_mode_dot(self.cores[k], changes))
        self._link()
        self._counted = [space.bases.version for space in self.spaces]

    def _find_seed(self, tolerance: float) -> None:
        """The smallest of any field."""
        for control, S in zip(self.controls, self.cores):
            find_seed(control, own := State(self.state.t), S, tolerance)
            if own.seed < self.state.seed:
                self.state.seed, self.state.background_rank = own.seed, own.background_rank

    def _follow_seed(self, ends: Sequence[Array]) -> None:
        """It has grown once it shows in every field that moves."""
        if self.settings is not self._asked:
            states = [replace(self.state) for _ in ends]
            for own, before, S in zip(states, self.cores, ends):
                follow_seed(self.team, own, before, S)
            self.state.seed = min((own.seed for own in states if own.seed > self.state.seed), default=self.state.seed)
            self._heed_seed()


def _by_field(arrays: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    return {f"field{j}_{name}": block for j, own in enumerate(arrays) for name, block in own.items()}


def _own(j: int, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Undoes `_by_field`, for one field."""
    prefix = f"field{j}_"
    return {name.removeprefix(prefix): block for name, block in arrays.items() if name.startswith(prefix)}
