"""Exponential Runge-Kutta methods on the reduced equation, with no truncation."""

from perk_dist.arrays import Array
from perk_dist.flows.steps.flow import Dynamics, Step
from perk_dist.reduced.tableaus import Scheme


class ExponentialFlow:
    """Exact for the linear part, and explicit in g."""

    def __init__(self, tableau: Scheme) -> None:
        self.order = tableau.order
        self.error_order = tableau.error_order
        self.tableau = tableau

    def step(self, equation: Dynamics, t: float, S: Array, h: float) -> Step:
        tableau = self.tableau
        operands = [S, h * equation.g(t, S)]
        for row in tableau.stages + tableau.probes:
            stage = equation.combine(row, operands, h) if equation.depends_on_state else S
            operands.append(h * equation.g(t + row.node * h, stage))
        return Step(equation.combine(tableau.result, operands, h), equation.combine(tableau.error, operands, h))
