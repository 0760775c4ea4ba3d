"""What a run asks of a flow that takes steps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from perk_dist.arrays import Array
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.reduced.preconditioners import Preconditioner
from perk_dist.reduced.tableaus import Row
from perk_dist.reduced.terms import Cores

T = TypeVar("T")


class Step(NamedTuple):
    """The result of one step. All arrays are coordinates, with the shape of the start."""

    end: Any  # not truncated
    error: Any  # an estimate of the error in `end`, if the flow has made one
    projected_out: float = 0.0  # the norm of what a projection on the tangent space has kept out of `end`
    linearised: LinearPart | None = None  # `equation.linearised` at the start, if the flow has it
    quadrature: Sequence[tuple[float, float, Any]] = ()  # the weights, times and stages of an implicit step
    between: Callable[[float], Any] | None = None  # takes x to the solution at t + x h, if the flow has dense output
    evaluations: float = 0.0  # what an implicit step has cost, in iterations on its stages

    def unpacked(self, equation: "Dynamics", t: float, h: float) -> "Step":
        """Returns the same step from t over h, with the cores of all fields by name in the place of each array."""
        between = self.between
        end = equation.at(t + h, self.end)
        return self._replace(
            end=end,
            error=None if self.error is None else equation.change(t + h, self.end, end, self.error),
            quadrature=[(weight, time, equation.at(time, stage)) for weight, time, stage in self.quadrature],
            between=between and (lambda x: equation.at(t + x * h, between(x))),
        )


class Dynamics(Protocol):
    """What the built-in flows ask of S' = L S + g(t, S): a `ReducedEquation`, or several fields in one vector."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    depends_on_state: bool  # whether g does

    @property
    def parts(self) -> Sequence[ReducedEquation]:
        """The equations of the fields."""

    def packed(self, cores: Cores) -> Array:
        """Returns the S of these cores, which may be from smaller bases."""

    def unpacked(self, S: Array) -> dict[str, Array]:
        """Undoes `packed`."""

    def at(self, t: float, S: Array) -> dict[str, Array]:
        """Returns the cores of all fields, also of the algebraic ones, for S at the time t."""

    def change(self, t: float, S: Array, cores: Cores, D: Array) -> dict[str, Array]:
        """Returns what a small change D of S does to its `cores`."""

    def coupling_rate(self, t: float, S: Array) -> float:
        """Returns about the fastest rate at which the fields act on each other."""

    def g(self, t: float, S: Array) -> Array: ...

    def slope(self, t: float, S: Array) -> Array:
        """Returns L S + g(t, S)."""

    def combine(self, row: Row, operands: Sequence[Array], h: float) -> Array:
        """Returns the row of an exponential tableau, applied to (S, h g_1, h g_2, ...).

        The stages of a step share the transforms of their operands, so the caller must not change an operand in place.
        """

    def resolvent(self, t: float, S: Array, tau: float, affordable: float) -> Preconditioner:
        """Returns an approximate inverse of I - tau J for the Jacobian J at S. It may cost so many iterations."""

    def share(self, value: T) -> T: ...


class Flow(Protocol):
    """A one-step method for the reduced equation S' = L S + g(t, S), where S has one axis for each mode.

    It sees small arrays only, and never communicates. A term may do so inside `equation.g`, so all processes must call
    that equally often: pass any condition that decides a branch through `equation.share`.
    """

    order: int
    # The power of h in `Step.error`. If it is order + 1, the estimate is of the method's own local error.
    error_order: int

    def step(self, equation: Dynamics, t: float, S: Array, h: float) -> Step:
        """Advances S from t to t + h. Raises BlowUpError where a shorter step may succeed."""
