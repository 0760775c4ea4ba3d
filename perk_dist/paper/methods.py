"""The projected exponential Runge-Kutta methods for X' = L X + G(t, X), where L X = A X + X B.

In the paper's symbols, with P_Y the projection on the tangent space at Y and T the truncation to low rank:

    G_nj    = P_{Y_nj}[G(t_n + c_j h, Y_nj)]
    Y_ni    = T(exp(c_i h L) Y_n + h sum_j a_ij(h L) G_nj)
    Y_{n+1} = T(exp(h L) Y_n + h sum_i b_i(h L) G_ni)

Each method below states the arguments of T, and `projected_step` takes the step. In the code exp(c) is exp(c h L), and
phi(k, c) is phi_k(c h L).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from perk_dist.arrays import Array
from perk_dist.flows.steps.flow import Step
from perk_dist.integrate.settings import Settings
from perk_dist.reduced.tableaus import RK3, RK4, Row, Scheme, Y_n, exp, h_G, phi

h_G_n1 = h_G(1)
h_G_n2 = h_G(2)


def euler() -> Scheme:
    """Returns projected exponential Euler.

    Its error is estimated by Runge's method with c2 = 1, which takes one more stage.
    """
    Y_next = exp(1) @ Y_n + phi(1) @ h_G_n1
    return Scheme(order=1, stages=(), result=Y_next, error=phi(2) @ (h_G_n2 - h_G_n1), error_order=2, probes=(Y_next,))


def runge(c2: float) -> Scheme:
    """Returns projected exponential Runge. Its error is estimated by its distance from Euler's method."""
    Y_n2 = exp(c2) @ Y_n + c2 * phi(1, c2) @ h_G_n1
    correction = 1 / c2 * phi(2) @ (h_G_n2 - h_G_n1)
    Y_next = exp(1) @ Y_n + phi(1) @ h_G_n1 + correction
    return Scheme(order=2, stages=(Y_n2,), result=Y_next, error=correction, error_order=2)


def runge_phi1(c2: float) -> Scheme:
    """Returns the non-strict variant, which needs no phi_2.

    It has order 2 in the classical sense, but not in the stiff one.
    """
    Y_n2 = exp(c2) @ Y_n + c2 * phi(1, c2) @ h_G_n1
    correction = 1 / (2 * c2) * phi(1) @ (h_G_n2 - h_G_n1)
    Y_next = exp(1) @ Y_n + phi(1) @ h_G_n1 + correction
    return Scheme(order=2, stages=(Y_n2,), result=Y_next, error=correction, error_order=2)


# Each takes the node c2, which only the two-stage methods use.
METHODS: dict[str, Callable[[float], Scheme]] = {
    "euler": lambda _: euler(),
    "runge": runge,
    "runge-phi1": runge_phi1,
    "rk3": lambda _: RK3,
    "rk4": lambda _: RK4,
}


def schemes(settings: Settings) -> dict[str, Scheme]:
    """Returns the schemes by name, with the user's own."""
    own = {"tableau": settings.scheme} if settings.scheme else {}
    return {name: method(settings.c2) for name, method in METHODS.items()} | own


class Iterate(NamedTuple):
    """Coordinates S, and their singular value decomposition if they were truncated."""

    S: Array
    svd: Any = None  # `Factors`, or for more modes `Hosvd`


# T, the truncation to low rank.
Truncate = Callable[[Array], Iterate]


class Slope(NamedTuple):
    G: Array
    # The mean rate at which the part of G outside the tangent space would move the solution in the step.
    normal_rate: float = 0.0


class StageSpace(Protocol):
    """The Krylov spaces in which one step is taken. Arrays are coordinates in them."""

    # If not, G does not depend on the stages, and they need not be computed.
    depends_on_state: bool

    def slope(self, t: float, Y: Iterate, measure: bool = False) -> Slope:
        """Returns P_Y[G(t, Y)]. With `measure`, what the projection leaves out is measured too."""

    def holding(self, operands: list[Array]) -> list[Array]:
        """Makes the spaces fit for phi-functions of these operands, and returns their coordinates in those."""

    def combine(self, row: Row, operands: Sequence[Array]) -> Array:
        """Returns the row applied to (Y_n, h G_n1, h G_n2, ...), by the Galerkin projection of L."""

    def truncated(self, Z: Array, T: Truncate) -> Iterate:
        """Returns T(Z), the same on all processes. Where G needs no projection, Z itself will do."""


def projected_step(
    method: Scheme, space: StageSpace, T: Truncate, t_n: float, Y_n: Iterate, h: float, estimate: bool
) -> Step:
    """Takes one step, up to the last truncation. With `estimate`, it also takes the stages that only that needs."""
    G_n1 = space.slope(t_n, Y_n, measure=True)
    operands = [Y_n.S, h * G_n1.G]
    Y_ni = Y_n
    for row in method.stages + (method.probes if estimate else ()):
        if space.depends_on_state:
            operands = space.holding(operands)
            Y_ni = space.truncated(space.combine(row, operands), T)
        G_ni = space.slope(t_n + row.node * h, Y_ni).G
        operands = [*operands, h * G_ni]
    operands = space.holding(operands)
    Y_next = space.combine(method.result, operands)
    error = space.combine(method.error, operands) if len(operands) >= len(method.error.weights) else None
    return Step(Y_next, error, h * G_n1.normal_rate)
