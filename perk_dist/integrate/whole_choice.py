"""Which modes are taken whole under krylov = "auto". Collective unless it says otherwise.

The work of a run with whole modes can be foreseen, and that of a projected one cannot. So a run begins projected and
counts its work. It changes once it has fallen behind the whole run by a part of all that this would take. It then never
costs much more than the whole run, and far less wherever the solution has low rank.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import repeat
from operator import and_
from statistics import fmean

from perk_dist.equations.system import Systems
from perk_dist.flows.steps.costs import MOST_DECOMPOSED, Cost, Rates, algebraic_costs, flow_costs
from perk_dist.flows.steps.explicit import STAGES
from perk_dist.integrate.run import Start, State
from perk_dist.integrate.settings import PROJECTED_METHODS, Settings
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers.options import has_options
from perk_dist.linalg.tucker import as_tucker
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.reduced import work
from perk_dist.reduced.terms import Cores
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.kept import KeptSpace
from perk_dist.spaces.space import Space

# A projected run may fall behind by this part of the work of the whole one.
BEHIND_PART = 0.25
# A run whose steps are not bound by stability takes about so many.
HOPED_STEPS = 25
# The calls round a step.
STEP_CALLS = 80
# Those of the estimate of the bases, for each operator.
ESTIMATE_CALLS = 400
# A round of growth, with its solves and its estimate, makes about so many calls of NumPy.
ROUND_CALLS = 2500
# Any projected run takes at least so many rounds.
FEWEST_ROUNDS = 4
# Its tall work is about that of multiplying the basis by so many columns.
TALL_COLUMNS = 200
# A mode of up to so many rows is short: its dense operators cost little.
SHORT_MODE = 256
# It may be whole by itself beside a mode that is so many times as long.
LONGER = 4
# That happens once its basis has this part of its size.
FILLED_PART = 1 / 3
# In a train, a mode of up to so many rows is whole from the start. Growing a basis would take longer.
SHORT_TRAIN_MODE = 64
# With this part of all entries, a core and its dense operators cost as much as the whole X with sparse ones.
FILLED_CORE = 1 / 4
# A run holds about so many cores at once.
HELD_CORES = 150
# And about so many dense operators.
HELD_OPERATORS = 100
# With its companion it may fill this part of the memory.
WHOLE_MEMORY_PART = 0.5
# Making unit vectors orthonormal and projecting on them takes so many cubes of their number.
DENSE_SETUP_CUBES = 10.0
# The cheapest slope takes so many passes over the entries.
LEAST_PASSES = 8


# Where nothing else gives the answer, a run may cost so many times what has been spent, and a minute more.
LAST_RESORT = 30.0
LEAST_LAST_RESORT = 1e12


def _is_dense(pencil: Pencil) -> bool:
    """Returns whether the operators of its whole mode are dense."""
    return bool(pencil.energy or pencil.composed or pencil.A.shell)


def step_overhead(fields: Fields, cores: Cores, estimates: bool) -> float:
    """Returns the work that a run spends round a step, if it `estimates` the error of the bases or not. Local."""
    total = STEP_CALLS * work.CALL
    for space in fields.spaces:
        S = cores[space.system.names[0]]
        estimate = (ESTIMATE_CALLS * work.CALL + 10 * work.change_of_basis(S)) * (1 + len(space.system.products))
        total += work.passes(S, 10) + estimate * (estimates and not space.bases.whole)
    return total


class WholeChoice:
    """Counts the work that a run has `spent`, and tells for each mode whether it should be whole in all fields."""

    def __init__(self, systems: Systems, settings: Settings, start: Start) -> None:
        team = systems.team
        self.systems = systems
        self.settings = settings
        self.real = systems[0].real
        self.spent = start.spent + FEWEST_ROUNDS * ROUND_CALLS * work.CALL
        by_mode = [*zip(*(system.pencils for system in systems))]
        self.sizes = [max(pencil.layout.size for pencil in own) for own in by_mode]
        self._start_ranks = [*map(max, zip(*(as_tucker(X).ranks for X in start.initial.values())))]
        self._counted: dict[Space, tuple[int, ...]] = {}  # the versions of the bases whose growth has been counted
        # Poles and options for the solver ask for Krylov spaces. A limit on the rank and the paper's methods need the
        # factors of X all the time, which a whole core does not have.
        free = settings.krylov == "auto" and settings.leaves_bases_free and settings.method not in PROJECTED_METHODS
        free = free and team.all(not any(has_options(pencil.prefix) for pencil in systems[0].pencils))
        self.allowed = [free and not any(pencil.restricts for pencil in own) for own in by_mode]
        # So does a user's own term. For a matrix they stay cheap as long as the shorter mode keeps its basis.
        self._factorises = any(term.collective for term in systems.terms)
        if self._factorises:
            is_longer = [len(self.sizes) == 2 and size > min(self.sizes) for size in self.sizes]
            self.allowed = [*map(and_, self.allowed, is_longer)]
        held = HELD_CORES + len(settings.times) * (settings.save != "expectations")
        entries = held * sum(math.prod(layout.size for layout in own.layouts) for own in systems.by_name.values())
        dense = [n for n, own in zip(self.sizes, by_mode) if max(self.sizes) <= MOST_DECOMPOSED or _is_dense(own[0])]
        entries += HELD_OPERATORS * sum(n**2 for n in dense)
        decomposes = any(system.algebraic and not system.auxiliary for system in systems)
        self.fits = all(self.allowed) and not (decomposes and max(self.sizes) > MOST_DECOMPOSED)
        self.fits = self.fits and not systems[0].as_train
        self.fits = self.fits and 2 * entries * (8 if self.real else 16) <= WHOLE_MEMORY_PART * team.memory

    def count_round(self, bases: Bases[Basis], cubes: float = 0.0) -> None:
        """Counts a growth, all that is derived from the bases anew, and more work in `cubes` of their size. Local."""
        for mode in bases.distinct:
            k = mode.size
            tall = TALL_COLUMNS * mode.pencil.layout.size * k * mode.grows
            small = cubes * k**3 / len(bases.distinct) + 2 * work.eigenvectors(k, mode.pencil.symmetric, True)
            calls = ROUND_CALLS * (1 if mode.pencil.symmetric else 2)  # oscillations need new poles in each round
            self.spent += calls * work.CALL + (1 if self.real else 3) * (tall + small)

    def _choose(self, spaces: Sequence[Space], already: Sequence[bool], affordable: Callable[[], float]) -> list[bool]:
        """Returns the answer for each mode, or none if it is no for all. Beyond the `affordable` work it is yes."""
        shapes = [space.bases.shape for space in spaces if not space.system.algebraic]
        held = [*map(max, zip(*shapes))] or self._start_ranks
        filled = math.prod(map(min, held, self.sizes)) / math.prod(self.sizes) >= FILLED_CORE
        if (already and all(already)) or (self.fits and (filled or self.spent > affordable())):
            return [True] * len(self.sizes)
        modes = zip(already or repeat(False), self.allowed, self.sizes, held)
        which = [was or (allowed and self._is_cheap(size, columns)) for was, allowed, size, columns in modes]
        return which if any(which) else []

    def _is_cheap(self, size: int, columns: int) -> bool:
        """Returns whether a mode of this size, whose basis has so many columns, should be whole by itself. Local."""
        is_filled = FILLED_PART * size <= columns
        if self.systems[0].as_train:  # whose work grows with the sum of the sizes, and not with their product
            return size <= SHORT_TRAIN_MODE or (size <= SHORT_MODE and is_filled)
        # Each growth repeats a step, which a user's own term makes dearer than the rows of a short mode do.
        return size <= SHORT_MODE and (self._factorises or (is_filled and LONGER * size <= max(self.sizes)))

    def for_dense_work(self, spaces: Sequence[Space], already: Sequence[bool], cubes: float) -> list[bool]:
        """Chooses for a run that with whole modes takes so many times the cube of their size."""
        return self._choose(spaces, already, lambda: BEHIND_PART * self._dense_work(cubes))

    def _dense_work(self, cubes: float) -> float:
        if max(self.sizes) > MOST_DECOMPOSED:
            return math.inf
        return cubes * fmean(size**3 for size in self.sizes) * (1 if self.real else 3)

    def affords_dense_work(self, cubes: float) -> bool:
        """Returns whether such a run fits, and is not out of all proportion. Local."""
        return self.fits and self._dense_work(cubes) <= LAST_RESORT * self.spent + LEAST_LAST_RESORT

    def after_step(self, spaces: Sequence[Space], state: State, patience: float = 1.0) -> list[bool]:
        """Counts any growth of these spaces, of which there are none at first, and chooses for a run with steps.

        The run may fall behind by `patience` times as much as usual.
        """
        for space in spaces:
            if self._counted.setdefault(space, space.bases.version) != space.bases.version:
                self._counted[space] = space.bases.version
                self.count_round(space.bases)
        return self._choose(spaces, state.whole, lambda: patience * self._affordable(state))

    @cached_property
    def _costs(self) -> dict[str, Cost]:
        """The costs of a step with whole modes by each flow that may be used, without terms that read other fields."""
        settings = self.settings
        t = settings.span[0]
        chooses = settings.method == "auto" and settings.duration < math.inf
        flow = "explicit" if settings.method == "explicit" else "implicit"
        each = []
        for system in self.systems:
            if system.algebraic:
                each.append(algebraic_costs([layout.size for layout in system.layouts], system.auxiliary))
                continue
            alone = replace(system, terms=[term for term in system.terms if system.alone or not term.fields])
            equation = KeptSpace(alone, settings.duration, whole=[True] * len(self.sizes)).equation()
            with system.team.together("a product failed", local=True):
                # It takes as long as several steps to find, and bounds the explicit flow alone.
                radius = Rates().of_linear_terms(equation, t) if chooses or flow == "explicit" else 0.0
                each.append(flow_costs(equation, min(settings.duration / HOPED_STEPS, 1e100), radius))
        # Nothing foretells how long the exponential steps may be under a product.
        names = (
            ["explicit", "implicit" if any(system.products for system in self.systems) else "rk4"]
            if chooses
            else [flow]
        )
        costs = {name: reduce(Cost.beside, (own[name] for own in each)) for name in names}
        return self.systems.team.share(costs)

    def _affordable(self, state: State) -> float:
        """Returns the work beyond which a projected run is too far behind. A whole one would take its steps too."""
        settings = self.settings
        # This much is known without a look at the operators, which costs about as much as a step.
        least = HOPED_STEPS * STAGES * LEAST_PASSES * work.ENTRY * math.prod(self.sizes) * len(self.systems)
        least += sum(DENSE_SETUP_CUBES * n**3 for n, own in zip(self.sizes, self.systems[0].pencils) if _is_dense(own))
        if self.spent < BEHIND_PART * least:
            return math.inf

        def cheapest(duration: float, steps: float) -> float:
            found = [math.inf]
            for flow, (step_work, stable_step, setup) in self._costs.items():
                # Only the explicit flow steps over output times.
                stops = 0 if flow == "explicit" else bisect_right(settings.times, settings.span[0] + duration)
                stable_steps = duration / stable_step if stable_step < math.inf else 0
                found.append(setup + step_work * max(steps, stops, stable_steps, 1))
            return min(found)

        taken = max(state.steps - bisect_right(settings.times, state.t), 0)
        steps = settings.duration / settings.step if settings.step else max(taken, HOPED_STEPS)
        return cheapest(state.t - settings.span[0], taken) + BEHIND_PART * cheapest(settings.duration, steps)

    def affords_entrywise(self) -> bool:
        """Returns whether a run with whole modes and explicit steps fits, and is not out of all proportion."""
        if not (self.fits and (cost := self._costs.get("explicit"))):
            return False
        steps = max(self.settings.duration / cost.stable_step, HOPED_STEPS)
        return cost.work * steps <= LAST_RESORT * self.spent + LEAST_LAST_RESORT
