"""What the loop of steps asks of a method, and the method that takes its steps by a flow."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from perk_dist.arrays import Array
from perk_dist.flows.steps.catalogue import FLOWS
from perk_dist.flows.steps.exponential import ExponentialFlow
from perk_dist.flows.steps.flow import Flow, Step
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.flow_choice import Choice, FlowChoice
from perk_dist.reduced.tableaus import Scheme
from perk_dist.spaces.fields import Fields

# Stages are computed to this part of their tolerance.
STAGE_PART = 0.003
# A step may exceed the stable one by this factor, as it does to reach an output time.
OVERSTEP = 1.15


class Attempt(NamedTuple):
    """A step that is asked for."""

    t: float
    h: float
    share: float  # the part of the tolerances that it may spend
    ahead: float  # the time from its end to the next output
    wanted: float  # the step that accuracy would allow
    room: float  # the time between the stops before and after it
    overhead: float  # the work that the run spends round it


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

    def __init__(self, settings: Settings, schemes: Mapping[str, Scheme], noise: float) -> None:
        """`schemes` are the exponential methods by name, and `noise` is the relative error of the time functions."""
        self.schemes = schemes
        self.choice = FlowChoice(settings, noise)

    def use(self, flow: str, settings: Settings) -> tuple[int, int]:
        self.name = flow
        self.settings = settings
        rtol = STAGE_PART * (settings.tolerance or settings.krylov_tolerance)
        duration = settings.duration if settings.duration < math.inf else 0.0  # a steady state forgets its errors
        self.flow: Flow = ExponentialFlow(self.schemes[flow]) if flow in self.schemes else FLOWS[flow](rtol, duration)
        return self.flow.order, self.flow.error_order

    def step(self, fields: Fields, cores: dict[str, Array], attempt: Attempt) -> tuple[Choice, Step | None]:
        """It declines if the flow is to change, or would not be stable."""
        t, h, share, _, wanted, room, overhead = attempt
        dynamics = fields.dynamics(t, cores, h, STAGE_PART * self.settings.krylov_tolerance * share)
        S = dynamics.packed(cores)
        choice = fields.team.share(self.choice(dynamics, t, S, self.name, wanted, room, overhead))
        unstable = self.name == "explicit" and not self.settings.step and h > OVERSTEP * choice.cost.stable_step
        if unstable or choice.flow != self.name:
            return choice, None
        step = self.flow.step(dynamics, t, S, h)
        self.choice.evaluations = step.evaluations or self.choice.evaluations
        return choice, step.unpacked(dynamics)
