"""The projection on the tangent space of the matrices of fixed rank, in coordinates. Local."""

from collections.abc import Sequence

from perk_dist.arrays import Array, adjoint, norm
from perk_dist.flows.equation import ReducedEquation
from perk_dist.flows.tableaus import Row, h_G, phi
from perk_dist.flows.truncation import Factors, Iterate, Truncation
from perk_dist.paper.methods import Slope

# Applied to (G, G) it gives phi_1(h L) G: the mean rate at which a constant source G moves the solution in a step.
MEAN_RESPONSE = phi(1) @ h_G(1)


def normal_part(G: Array, Y: Factors) -> Array:
    """G - P_Y[G] = (I - U U^H) G (I - V V^H), for Y = U diag(s) V^H."""
    outside: Array = G - Y.U @ (adjoint(Y.U) @ G)
    return outside - (outside @ Y.V) @ adjoint(Y.V)


def has_full_rank(Y: Iterate, max_rank: int | None, rtol: float) -> bool:
    """Only then is G projected: the projection is blind to the normal part, from which a lower rank must grow.

    Weights below the accuracy `rtol` of the bases are noise, and do not count.
    """
    return bool(Y.svd and len(Y.svd.s) == max_rank and abs(Y.svd.s[-1]) >= rtol * abs(Y.svd.s[0]))


class KeptStages:
    """The `StageSpace` of a step h in bases that are kept, and do not change within it."""

    def __init__(self, equation: ReducedEquation, h: float, tangent: bool) -> None:
        """With `tangent`, G is projected."""
        self.equation, self.h, self.tangent = equation, h, tangent
        self.depends_on_state = equation.depends_on_state
        # Sources and the quadratic term of a Riccati equation stay in the bases, so the rank cannot run away.
        self._in_bases = all(term.structure.in_bases for term in equation.terms)

    def slope(self, t: float, Y: Iterate, measure: bool = False) -> Slope:
        """The sum is projected and not its terms, whose normal parts may cancel."""
        G = self.equation.g(t, Y.S)
        if self._in_bases or not (self.tangent and Y.svd):
            return Slope(G)
        normal = normal_part(G, Y.svd)
        return Slope(G - normal, norm(self.combine(MEAN_RESPONSE, [normal, normal])) if measure and self.h else 0.0)

    def holding(self, operands: list[Array]) -> list[Array]:
        return operands

    def combine(self, row: Row, operands: Sequence[Array]) -> Array:
        return self.equation.combine(row, operands, self.h)

    def truncated(self, Z: Array, T: Truncation) -> Iterate:
        return Iterate(Z) if self._in_bases else self.equation.agree(T(Z)[0])
