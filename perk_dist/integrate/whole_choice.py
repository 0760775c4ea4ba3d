"""Which modes are taken whole under krylov = "auto". Collective unless it says otherwise.

The work of a run with whole modes can be foreseen, and that of a projected one cannot. So a run begins projected and
counts its work. It changes once it has fallen behind the whole run by a part of all that this would take. It then never
costs much more than the whole run, and far less wherever the solution has low rank.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import repeat
from statistics import fmean

from perk_dist.equations.system import System
from perk_dist.flows.steps.costs import MOST_DECOMPOSED, Cost, SpectralRadius, flow_costs
from perk_dist.flows.steps.explicit import STAGES
from perk_dist.integrate.run import Start
from perk_dist.integrate.settings import PROJECTED_METHODS, Settings
from perk_dist.integrate.stepping.flow_choice import HOPED_STEPS
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers.options import has_options
from perk_dist.modes.bases import Bases
from perk_dist.modes.mode import Mode
from perk_dist.reduced import work
from perk_dist.spaces.kept import KeptSpace

BEHIND_PART = 0.25
# The calls of a round of growth, with its solves and estimate; and the rounds that any projected run takes.
ROUND_CALLS, FEWEST_ROUNDS = 2500, 4
# Its tall work is about that of multiplying the basis by so many columns.
TALL_COLUMNS = 200
# A short mode beside one that is so many times as long is whole once its basis has this part of its size.
SHORT_MODE, LONGER, FILLED_PART = 256, 4, 1 / 3
# With this part of all entries, a core and its dense operators cost as much as the whole X with sparse ones.
FILLED_CORE = 1 / 4
# A run holds about so many cores and dense operators. With its companion it may fill this part of the memory.
HELD_CORES, HELD_OPERATORS, WHOLE_MEMORY_PART = 150, 100, 0.5
# Making unit vectors orthonormal and projecting on them, in cubes of their number; and the cheapest slope, in passes.
DENSE_SETUP_CUBES, LEAST_PASSES = 10.0, 8


# Where nothing else gives the answer, a run may cost so many times what has been spent, and a minute more.
LAST_RESORT = 30.0
LEAST_LAST_RESORT = 1e12


def _is_dense(pencil: Pencil) -> bool:
    """Whether the operators of its whole mode are."""
    return bool(pencil.energy or pencil.composed or pencil.A.shell)


class WholeChoice:
    def __init__(self, system: System, settings: Settings, start: Start) -> None:
        pencils, team = system.pencils, system.team
        starts = start.initial.values() if system.names else [start.initial]
        self._start_ranks = [*map(max, zip(*(X.ranks if system.is_tensor else [X.rank] * 2 for X in starts)))]
        self.sizes, self.real = [pencil.layout.size for pencil in pencils], system.real
        # Poles and options for the solver ask for Krylov spaces. A limit on the rank, the paper's methods and a user's
        # own term need the factors of X all the time, which a whole core does not have.
        free = settings.krylov == "auto" and not (settings.poles or settings.max_rank)
        free = free and settings.method not in PROJECTED_METHODS and not any(term.collective for term in system.terms)
        free = free and team.all(not any(has_options(pencil.prefix) for pencil in pencils))
        self.allowed = [free and not pencil.restricts for pencil in pencils]
        held = (HELD_CORES + len(settings.times) * (settings.save != "expectations")) * (len(system.names) or 1)
        dense = [n for n, pencil in zip(self.sizes, pencils) if max(self.sizes) <= MOST_DECOMPOSED or _is_dense(pencil)]
        entries = held * math.prod(self.sizes) + HELD_OPERATORS * sum(n**2 for n in dense)
        self.fits = all(self.allowed) and 2 * entries * (8 if self.real else 16) <= WHOLE_MEMORY_PART * team.memory
        self.spent = start.spent + FEWEST_ROUNDS * ROUND_CALLS * work.CALL

    def count_round(self, bases: Bases[Mode], cubes: float = 0.0) -> None:
        """Of growth, and of all that is derived from the bases anew; with more work in `cubes` of their size. Local."""
        for mode in bases.distinct:
            k, factor = mode.size, 1 if self.real else 3
            tall = TALL_COLUMNS * mode.pencil.layout.size * k * mode.grows
            small = cubes * k**3 / len(bases.distinct) + 2 * work.eigenvectors(k, mode.pencil.symmetric, True)
            calls = ROUND_CALLS * (1 if mode.pencil.symmetric else 2)  # oscillations need new poles in each round
            self.spent += calls * work.CALL + factor * (tall + small)

    def __call__(
        self, bases: Bases[Mode] | None, already: Sequence[bool], affordable: Callable[[], float]
    ) -> list[bool]:
        """For each mode, or empty for none. Beyond the work that is `affordable`, a projected run is too far behind."""
        held, longest = bases.shape if bases else self._start_ranks, max(self.sizes)
        filled = math.prod(map(min, held, self.sizes)) >= FILLED_CORE * math.prod(self.sizes)
        if (already and all(already)) or (self.fits and (filled or self.spent > affordable())):
            return [True] * len(self.sizes)
        which = [
            was or (allowed and FILLED_PART * size <= columns and size <= min(SHORT_MODE, longest / LONGER))
            for was, allowed, size, columns in zip(already or repeat(False), self.allowed, self.sizes, held)
        ]
        return which if any(which) else []

    def within_reach(self, run_work: Callable[[], float]) -> bool:
        """Returns whether whole modes fit, and a run of this work with them is not out of all proportion."""
        return self.fits and run_work() <= LAST_RESORT * self.spent + LEAST_LAST_RESORT

    def for_dense_work(self, bases: Bases[Mode] | None, already: Sequence[bool], cubes: float) -> list[bool]:
        """Where a run with whole modes takes so many times the cube of their size."""
        whole = cubes * fmean(size**3 for size in self.sizes) * (1 if self.real else 3)
        return self(bases, already, lambda: BEHIND_PART * whole if max(self.sizes) <= MOST_DECOMPOSED else math.inf)


class WholeRunWork:
    """What a run with steps would take if all its modes were whole."""

    def __init__(self, system: System, settings: Settings, symmetric: bool) -> None:
        self.system, self.settings, self.symmetric = system, settings, symmetric
        sizes = [pencil.layout.size for pencil in system.pencils]
        setup = sum(DENSE_SETUP_CUBES * n**3 for n, pencil in zip(sizes, system.pencils) if _is_dense(pencil))
        # Known without a look at the operators, which costs about as much as a step.
        self._least = HOPED_STEPS * STAGES * LEAST_PASSES * work.ENTRY * math.prod(sizes) + setup

    @cached_property
    def _costs(self) -> dict[str, Cost]:
        settings, whole = self.settings, [True] * len(self.system.pencils)
        equation = KeptSpace(self.system, self.symmetric, settings.duration, whole=whole).equation()
        t, h = settings.span[0], min(settings.duration / HOPED_STEPS, 1e100)
        chooses = settings.method == "auto" and settings.duration < math.inf
        flow = "explicit" if settings.method == "explicit" else "implicit"
        with self.system.team.together("a product failed", local=True):
            # It takes as long as several steps to find, and bounds the explicit flow alone.
            radius = SpectralRadius()(equation, t) if chooses or flow == "explicit" else 0.0
            costs = flow_costs(equation, t, h, radius, 0.0, order=self.system.order)
        return self.system.team.share(costs if chooses else {flow: costs[flow]})

    def explicit_work(self) -> float:
        """Returns the work of a whole run by the explicit flow, as far as the linear terms bound its steps."""
        cost = self._costs.get("explicit")
        return cost.work * max(self.settings.duration / cost.stable_step, HOPED_STEPS) if cost else math.inf

    def affordable(self, spent: float, t: float, taken: int) -> float:
        """See `WholeChoice`. The whole run is taken to need at least the steps that the projected one has `taken`."""
        if spent < BEHIND_PART * self._least:
            return math.inf
        settings = self.settings
        steps = settings.duration / settings.step if settings.step else max(taken, HOPED_STEPS)

        def cheapest(duration: float, steps: float) -> float:
            found = [math.inf]
            for flow, (step_work, stable_step, setup) in self._costs.items():
                # Only the explicit flow steps over output times.
                stops = 0 if flow == "explicit" else bisect_right(settings.times, settings.span[0] + duration)
                stable_steps = duration / stable_step if stable_step < math.inf else 0
                found.append(setup + step_work * max(steps, stops, stable_steps, 1))
            return min(found)

        so_far = cheapest(t - settings.span[0], taken)
        return so_far + BEHIND_PART * cheapest(settings.duration, steps)
