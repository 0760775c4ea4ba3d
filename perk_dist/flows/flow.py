"""What a run asks of a flow that takes steps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from perk_dist.arrays import Array
from perk_dist.flows.equation import ReducedEquation
from perk_dist.flows.galerkin import LinearPart


class Step(NamedTuple):
    """The result of one step. All arrays are coordinates, with the shape of the start."""

    end: Array  # not truncated
    error: Array | None  # an estimate of the error in `end`, if the flow has made one
    projected_out: float = 0.0  # the norm of what a projection on the tangent space has kept out of `end`
    linearised: LinearPart | None = None  # `equation.linearised` at the start, if the flow has it
    quadrature: Sequence[tuple[float, float, Array]] = ()  # the weights, times and stages of an implicit step
    between: Callable[[float], Array] | None = None  # takes x to the solution at t + x h, if the flow has dense output


class Flow(Protocol):
    """A one-step method for the reduced equation S' = L S + g(t, S), where S has one axis for each mode.

    It sees small arrays only, and never communicates. A term may do so inside `equation.g`, so all processes must call
    that equally often: pass any condition that decides a branch through `equation.share`.
    """

    order: int
    # The power of h in `Step.error`. If it is order + 1, the estimate is of the method's own local error.
    error_order: int

    def step(self, equation: ReducedEquation, t: float, S: Array, h: float) -> Step:
        """From S at t to t + h. Raises BlowUpError where a shorter step may succeed."""
