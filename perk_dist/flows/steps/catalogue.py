"""The flows that a user can name as the method, besides the paper's."""

from collections.abc import Callable

from perk_dist.flows.steps.explicit import ExplicitFlow
from perk_dist.flows.steps.flow import Flow
from perk_dist.flows.steps.implicit import ImplicitFlow

# Each is made from the relative accuracy to which it should compute its stages, and the time over which errors add up.
FLOWS: dict[str, Callable[[float, float], Flow]] = {"explicit": ExplicitFlow, "implicit": ImplicitFlow}
