"""Which flow takes the next step under the method auto. Local.

It is the one with the least work for a unit of time. The explicit flow has the cheapest and most accurate steps, so a
more stable one is tried only while stability bounds the step. That is left again unless its steps grow enough to pay.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from perk_dist.arrays import Array
from perk_dist.flows.steps.costs import Cost, SpectralRadius, flow_costs, nonlinear_rate
from perk_dist.flows.steps.flow import Dynamics
from perk_dist.flows.steps.implicit import USUAL_EVALUATIONS
from perk_dist.integrate.settings import MOST_STEPS, Settings
from perk_dist.reduced.equation import ReducedEquation

# Rates change slowly, and cost a third of a step to find. So they are found once in this many steps.
RATE_INTERVAL = 6
# Stability is taken to bound a step that is at least this part of the longest stable one.
BOUND_PART = 0.6
# A flow that has not been tried is hoped to cross the span in this many steps.
HOPED_STEPS = 25
# One that was left is trusted with twice its last step each time the work of so many of its steps has been spent.
FORGETTING_STEPS = 8
# Counts of work are rough, so a change must promise a gain; a larger one where that rests on a hope for long steps.
LEAST_SURE_GAIN, LEAST_HOPED_GAIN = 1.5, 3.0
# The large weights of order 8 magnify the noise of time functions. At this much of it beside the tolerance the
# exponential flow takes over, unless its step costs more than the second number of explicit ones.
ROUGH_NOISE, ROUGH_STEPS = 1e-3, 100


class Choice(NamedTuple):
    flow: str
    cost: Cost
    reason: str = ""  # for a change


class FlowChoice:
    def __init__(self, settings: Settings, noise: float) -> None:
        """`noise` is the relative error in the values of the time functions."""
        self.settings, self._noisy = settings, noise > ROUGH_NOISE * (settings.tolerance or 1.0)
        self.evaluations: float = USUAL_EVALUATIONS  # of the latest implicit step
        self._radii = defaultdict[Sequence[str], SpectralRadius](SpectralRadius)
        self._parts: Sequence[ReducedEquation] = ()  # for which the rates were found
        self._age = 0  # so many steps ago
        self._rates: list[tuple[float, float]] = []
        self._seen: dict[str, float] = {}  # the step that each flow took when it was left, as far as we trust that
        self._steps = [0.0]  # that the present flow has asked for, at each new time
        self._t = -math.inf  # of the latest try
        self._tried_work = self._taken_work = 0.0  # of that try, and of the latest step that was taken

    def __call__(
        self, equation: Dynamics, t: float, S: Array, flow: str, h: float, room: float, overhead: float
    ) -> Choice:
        """`flow` asks for the step h. `room` is the time between outputs, and `overhead` the work round any step."""
        costs = self._costs(equation, t, S, h)
        if self.settings.method != "auto" or self.settings.duration == math.inf:
            return Choice(flow, costs.get(flow, costs["implicit"]))
        self._note_try(t, h, flow, costs)
        affordable = costs["rk4"].setup + costs["rk4"].work < ROUGH_STEPS * costs["explicit"].work
        if flow == "explicit" and self._noisy and affordable:
            return self._leave(flow, h, Choice("rk4", costs["rk4"], "a time function is too noisy for a high order"))

        def rate(name: str, step: float | None = None) -> float:
            """Work for a unit of time, at this step or else at the one that we hope for."""
            cost, untried = costs[name], name != flow and name not in self._seen
            step = step or min(self._seen.get(name, math.inf), self.settings.duration / HOPED_STEPS)
            step = min(step, cost.stable_step, math.inf if name == "explicit" else room)
            return (cost.work + overhead) / step + untried * cost.setup / (self.settings.span[1] - t)

        limit, place = self.settings.stable_part * costs[flow].stable_step, [*costs].index(flow)
        bound = h >= BOUND_PART * limit
        settled = len(self._steps) > 2 and h <= 2 * self._steps[0]
        # Stiffness also shortens steps below their limit, by lowering the order. So the limit is what has to be beaten.
        for name in sorted([*costs][place + 1 :], key=rate) if bound or settled else ():
            if LEAST_HOPED_GAIN * rate(name) < rate(flow, limit):
                reason = f"stability bounds the steps of {flow} to {limit:.1e}"
                return self._leave(flow, math.inf if bound else h, Choice(name, costs[name], reason))
        # At the limit of its stability the exponential flow is less accurate than the implicit one.
        explicit = not self._noisy and costs["explicit"].stable_step > self.settings.duration / MOST_STEPS
        usable = {"explicit": explicit, "rk4": h < costs["rk4"].stable_step}
        now = rate(flow, h if bound or settled else max(h, self.settings.duration / HOPED_STEPS))
        # Bases that have just been compressed must grow again to what a step of this length passes through.
        now *= max(1.0, (self._taken_work + overhead) / (costs[flow].work + overhead))
        for name in sorted([*costs][:place], key=rate):
            if usable[name] and LEAST_SURE_GAIN * rate(name) < now:
                return self._leave(flow, h, Choice(name, costs[name], f"steps of {h:.1e} do not pay for {flow}"))
        return Choice(flow, costs[flow])

    def _costs(self, equation: Dynamics, t: float, S: Array, h: float) -> dict[str, Cost]:
        """Returns those of each flow. The work of the fields adds up, and the least stable one bounds the step."""
        if equation.parts != self._parts or self._age % RATE_INTERVAL == 0:
            cores = equation.unpacked(S)
            coupling = equation.coupling_rate(t, S)
            self._parts = equation.parts
            self._age = 0
            self._rates = [
                (self._radii[part.names](part, t), max(nonlinear_rate(part, t, cores), coupling ** len(part.names)))
                for part in equation.parts
            ]
        self._age += 1
        each = [flow_costs(part, t, h, *rates, self.evaluations) for part, rates in zip(self._parts, self._rates)]
        return {name: reduce(Cost.beside, (own[name] for own in each)) for name in each[0]}

    def _note_try(self, t: float, h: float, flow: str, costs: dict[str, Cost]) -> None:
        earlier, self._tried_work = self._tried_work, costs[flow].work
        if t == self._t:
            return
        self._taken_work = earlier
        self._t, self._steps = t, [*self._steps[-2:], h]
        for name, step in self._seen.items():
            doublings = min(costs[flow].work / (FORGETTING_STEPS * costs[name].work), 1.0)
            self._seen[name] = min(step * 2**doublings, self.settings.duration)

    def _leave(self, flow: str, step: float, choice: Choice) -> Choice:
        """`step` is the one to which accuracy has held this flow."""
        self._seen[flow], self._steps, self._taken_work = step, [0.0], 0.0
        return choice
