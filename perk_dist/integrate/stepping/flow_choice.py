"""Which flow takes the next step under the method auto. Local.

It is the one with the least work for a unit of time. How long a step a flow can take is hard to foresee, so a rival has
to show it: it tries the step at which it would be clearly cheaper, and takes over only if that is accurate enough.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from perk_dist.arrays import Array
from perk_dist.flows.steps.costs import Cost, Rates, flow_costs
from perk_dist.flows.steps.flow import Dynamics
from perk_dist.flows.steps.implicit import USUAL_EVALUATIONS
from perk_dist.integrate.settings import MOST_STEPS, Settings
from perk_dist.reduced.equation import ReducedEquation

# Rates change slowly, and cost a third of a step to find. So they are found once in this many steps.
RATE_INTERVAL = 6
# Counts of work are rough, so a rival must be cheaper by this factor.
RIVAL_GAIN = 1.5
# A trial may cost this part of the work that is still to come.
TRIAL_PART = 0.2
# A rival that has lost waits for the work of so many of its steps, unless its task has become twice as easy.
WAITED_STEPS = 8
# Or for this part of all work so far, if that is more. So the flow changes only a few times however long the run is.
WAITED_PART = 0.25


class Attempt(NamedTuple):
    """A step that is asked for."""

    t: float
    h: float
    share: float  # the part of the tolerances that it may spend
    ahead: float  # the time from its end to the next output
    wanted: float  # the step that accuracy would allow
    room: float  # the time between the stops before and after it
    overhead: float  # the work that the run spends round it


class Choice(NamedTuple):
    flow: str
    cost: Cost
    reason: str = ""  # for a change


class FlowChoice:
    def __init__(self) -> None:
        self.evaluations: float = USUAL_EVALUATIONS  # of the latest implicit step
        self._radii = defaultdict[Sequence[str], Rates](Rates)
        self._parts: Sequence[ReducedEquation] = ()  # for which the rates were found
        self._age = 0  # so many steps ago
        self._rates: list[tuple[float, float]] = []  # of each part, and of its products
        self._lost: dict[str, tuple[float, float]] = {}  # the step at which a rival has lost, and the work it waits for
        self._latest = deque[tuple[float, float]](maxlen=3)  # the times and wanted steps of the latest tries
        self._spent = 0.0

    def __call__(
        self, equation: Dynamics, S: Array, flow: str, attempt: Attempt, settings: Settings,
        trial: Callable[[str, float], float],
    ) -> Choice:  # fmt: skip
        """`trial` takes a step by a flow and throws it away. It returns the step that this flow would take next."""
        t, _, _, _, h, room, overhead = attempt
        costs = self._costs(equation, t, S, h)
        if not settings.chooses_flow:
            return Choice(flow, costs.get(flow, costs["implicit"]))
        self._spent += costs[flow].work + overhead
        if (t, h) not in self._latest:  # as it is once the bases have grown
            self._latest.append((t, h))

        def longest(name: str) -> float:
            stable = settings.stable_part * costs[name].stable_step
            return min(stable, settings.longest_step, math.inf if name == "explicit" else room)

        step = min(h, longest(flow))
        shortest = min(settings.duration / MOST_STEPS, room)
        if step < shortest and costs["implicit"].work < math.inf:
            return Choice("implicit", costs["implicit"], f"steps of {step:.1e} would never cross the span")
        if step == h and (len(self._latest) < 3 or h > 2 * self._latest[0][1]):  # the steps are still growing
            return Choice(flow, costs[flow])
        rate = (costs[flow].work + overhead) / step
        for name in sorted(costs.keys() - {flow}, key=lambda name: (costs[name].work, name)):
            cost = costs[name]
            needed = max(RIVAL_GAIN * (cost.work + overhead) / rate, shortest)
            affordable = cost.setup + cost.work < TRIAL_PART * rate * (settings.span[1] - t)
            too_long, waited_for = self._lost.get(name, (math.inf, 0.0))
            is_due = 2 * needed < too_long or self._spent > waited_for
            if not equation.share(affordable and is_due and needed <= longest(name)):
                continue
            reached = min(trial(name, needed), longest(name))
            cost = self._costs(equation, t, S, h)[name]
            if equation.share(RIVAL_GAIN * (cost.work + overhead) <= rate * reached):
                self._lose(flow, 2 * step, costs[flow])
                self._latest.clear()
                return Choice(name, cost, f"steps of {step:.1e} by {flow} cost more")
            self._lose(name, needed, cost)
        return Choice(flow, costs[flow])

    def _costs(self, equation: Dynamics, t: float, S: Array, h: float) -> dict[str, Cost]:
        """Returns the cost of each flow. The work of the fields adds up, and the least stable one bounds the step."""
        if equation.parts != self._parts or self._age % RATE_INTERVAL == 0:
            cores = equation.at(t, S)
            coupling = equation.coupling_rate(t, S)
            self._parts = equation.parts
            self._age = 0
            self._rates = []
            for part in equation.parts:
                rates = self._radii[part.names]
                nonlinear = max(part.nonlinear_rate(t, cores), coupling ** len(part.names))
                self._rates.append((rates.of_linear_terms(part, t) + nonlinear, rates.of_products(part, t)))
        self._age += 1
        each = [flow_costs(part, h, *rates, self.evaluations) for part, rates in zip(self._parts, self._rates)]
        return {name: reduce(Cost.beside, (own[name] for own in each)) for name in each[0]}

    def _lose(self, flow: str, step: float, cost: Cost) -> None:
        self._lost[flow] = step, self._spent + max(WAITED_STEPS * cost.work, WAITED_PART * self._spent)
