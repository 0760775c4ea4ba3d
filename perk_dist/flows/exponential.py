"""The projected exponential Runge-Kutta methods of Carrel and Vandereycken (arXiv:2312.00172)."""

from collections.abc import Sequence
from typing import NamedTuple

from perk_dist.arrays import Array, pad
from perk_dist.flows.equation import ReducedEquation
from perk_dist.flows.galerkin import Galerkin
from perk_dist.flows.tableaus import Row, Tableau
from perk_dist.flows.truncation import Iterate, Truncation


class Step(NamedTuple):
    start: Array  # in the bases in which the step ended
    end: Array  # not truncated
    error: Array | None  # the difference from the embedded method
    unseen: float = 0.0  # the norm of what the projection on the tangent space kept out
    linearised: tuple[Galerkin, Galerkin] | None = None  # if the flow has it
    quadrature: Sequence[tuple[float, float, Array]] = ()  # an implicit step's weights, times and stages


class ExponentialFlow:
    """Exact for the linear part, and explicit in g."""

    def __init__(self, tableau: Tableau, estimate: bool) -> None:
        """With `estimate`, the stages that only the error estimate needs are taken too."""
        self.order, self.error_order, self.tableau = tableau.order, tableau.error_order, tableau
        self.stages = tableau.stages + (tableau.probes if estimate else ())

    def step(
        self, equation: ReducedEquation, t: float, Y: Iterate, h: float, truncation: Truncation | None = None,
        tangent: bool = False,
    ) -> Step:  # fmt: skip
        """`truncation` applies to the stages, and with `tangent` g is projected on their tangent spaces."""
        first = equation.slope(t, Y, tangent, h)
        operands = [Y.S, h * first.G]
        for stage in self.stages:
            assert stage.c
            if equation.depends_on_state:
                operands, Z = _stage(equation, stage, operands, h)
                Y = equation.agree(truncation(Z)[0]) if truncation and not equation.in_bases else Iterate(Z)
            operands = [*operands, h * equation.slope(t + stage.c * h, Y, tangent).G]
        operands, Z = _stage(equation, self.tableau.result, operands, h)
        estimated = len(operands) > len(self.tableau.error.weights)
        error = equation.combine(self.tableau.error, operands, h) if estimated else None
        return Step(pad(operands[0], *Z.shape), Z, error, h * first.unseen)


def _stage(equation: ReducedEquation, stage: Row, operands: list[Array], h: float) -> tuple[list[Array], Array]:
    operands = equation.prepare(operands, h)
    return operands, equation.combine(stage, operands, h)
