"""What the loop of steps asks of a method, and the method that takes its steps by a flow."""

import math
from collections.abc import Mapping
from typing import Protocol

from perk_dist.arrays import Array, norm
from perk_dist.errors import BlowUpError
from perk_dist.flows.steps.catalogue import FLOWS
from perk_dist.flows.steps.exponential import ExponentialFlow
from perk_dist.flows.steps.flow import Flow, Step
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.flow_choice import Attempt, Choice, FlowChoice
from perk_dist.integrate.stepping.step_control import MOST_SHRINKING, error_target, step_factor
from perk_dist.reduced.tableaus import Scheme
from perk_dist.spaces.fields import Fields

# Stages are computed to this part of their tolerance.
STAGE_PART = 0.003
# A step may exceed the stable one by this factor, as it does to reach an output time.
OVERSTEP = 1.15


class Method(Protocol):
    """Takes steps of all fields. It is local unless their spaces are `collective`."""

    # Whether each step is truncated to the rank tolerance, so that the factors of an output are the whole state.
    holds_factors: bool

    def use(self, flow: str, settings: Settings) -> tuple[int, int]:
        """Goes on with this flow and these tolerances. Returns its order, and the power of h in its error estimate."""

    def step(self, fields: Fields, cores: dict[str, Array], attempt: Attempt) -> tuple[Choice, Step | None]:
        """Returns the flow that it would go on with, and the step from the cores unless it declines to take that.

        The step holds cores by name. A method that changes the bases keeps `cores` current.
        """


class FlowMethod:
    """Advances all cores by one `Flow`. Under the method auto, that is the one with the least work."""

    holds_factors = False

    def __init__(self, schemes: Mapping[str, Scheme]) -> None:
        """`schemes` are the exponential methods by name."""
        self.schemes = schemes
        self.choice = FlowChoice()
        self._flows: dict[str, Flow] = {}

    def use(self, flow: str, settings: Settings) -> tuple[int, int]:
        if not self._flows or settings is not self.settings:
            rtol = STAGE_PART * (settings.tolerance or settings.krylov_tolerance)
            duration = settings.duration if settings.duration < math.inf else 0.0  # a steady state forgets its errors
            self._flows = {name: ExponentialFlow(scheme) for name, scheme in self.schemes.items()}
            self._flows |= {name: make(rtol, duration) for name, make in FLOWS.items()}
        self.name = flow
        self.settings: Settings = settings
        return self._flows[flow].order, self._flows[flow].error_order

    def step(self, fields: Fields, cores: dict[str, Array], attempt: Attempt) -> tuple[Choice, Step | None]:
        """Returns the choice of a flow, and its step; or no step if the flow is to change, or would be unstable."""
        settings = self.settings
        t, h, share, *_ = attempt
        dynamics = fields.dynamics(t, cores, h, settings.krylov_tolerance * share)
        S = dynamics.packed(cores)

        def step_by(name: str, h: float) -> Step:
            step = self._flows[name].step(dynamics, t, S, h)
            self.choice.evaluations = step.evaluations or self.choice.evaluations
            return step

        def trial(name: str, h: float) -> float:
            flow = self._flows[name]
            try:
                step = step_by(name, h)
            except BlowUpError:
                return MOST_SHRINKING * h
            error = norm(step.error) / (norm(step.end) or 1.0)
            order, part = error_target((flow.order, flow.error_order), max(share, h / settings.duration))
            return h * step_factor(error, part * (settings.tolerance or 1.0), order)

        choice = fields.team.share(self.choice(dynamics, S, self.name, attempt, settings, trial))
        unstable = self.name == "explicit" and not settings.step and h > OVERSTEP * choice.cost.stable_step
        if unstable or choice.flow != self.name:
            return choice, None
        return choice, step_by(self.name, h).unpacked(dynamics, t, h)
