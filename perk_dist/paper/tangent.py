"""The projection on the tangent space of the matrices or tensors of fixed rank, in coordinates. Local."""

from collections.abc import Sequence

import numpy as np

from perk_dist.arrays import Array, adjoint, norm
from perk_dist.cores.hosvd import Hosvd
from perk_dist.cores.products import fold, multi_mode_dot, unfold
from perk_dist.cores.truncation import Factors
from perk_dist.paper.methods import Iterate, Slope, Truncate
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.tableaus import Row, h_G, phi

# Applied to (G, G) it gives phi_1(h L) G: the mean rate at which a constant source G moves the solution in a step.
MEAN_RESPONSE = phi(1) @ h_G(1)


def normal_part(G: Array, Y: Factors) -> Array:
    """Returns G - P_Y[G] = (I - U U^H) G (I - V V^H), for Y = U diag(s) V^H."""
    outside: Array = G - Y.U @ (adjoint(Y.U) @ G)
    return outside - (outside @ Y.V) @ adjoint(Y.V)


def tucker_normal_part(G: Array, Y: Hosvd) -> Array:
    """Returns G - P_Y[G] on the tensors of fixed multilinear rank (Koch and Lubich, 2010).

    A mode of lower rank is left free.
    P_Y[G] is G x_k U_k U_k^H, plus for each mode the part outside U_k whose fibres lie in the row space of the core.
    """
    fixed = [U if at_limit else None for U, at_limit in zip(Y.vectors, Y.at_limit)]
    inverses = [None if U is None else adjoint(U) for U in fixed]
    core = multi_mode_dot(Y.core, [U if own is None else None for U, own in zip(Y.vectors, fixed)])
    tangent = multi_mode_dot(multi_mode_dot(G, inverses), fixed)
    for mode, U in enumerate(fixed):
        if U is not None:
            V = np.linalg.qr(adjoint(unfold(core, mode)))[0]
            W = unfold(multi_mode_dot(G, [*inverses[:mode], None, *inverses[mode + 1 :]]), mode) @ V
            moved = fold((W - U @ (adjoint(U) @ W)) @ adjoint(V), mode, core.shape)
            tangent = tangent + multi_mode_dot(moved, [*fixed[:mode], None, *fixed[mode + 1 :]])
    return G - tangent


def has_full_rank(Y: Iterate, max_rank: int | None, rtol: float) -> bool:
    """Only then is G projected: the projection is blind to the normal part, from which a lower rank must grow.

    Weights below the accuracy `rtol` of the bases are noise, and do not count.
    """
    return bool(Y.svd and len(Y.svd.s) == max_rank and abs(Y.svd.s[-1]) >= rtol * abs(Y.svd.s[0]))


class KeptStages:
    """The `StageSpace` of a step h in bases that are kept, and do not change within it."""

    def __init__(self, equation: ReducedEquation, h: float, tangent: bool) -> None:
        """With `tangent`, G is projected."""
        self.equation = equation
        self.h = h
        self.tangent = tangent
        self.depends_on_state = equation.depends_on_state
        # Sources and the quadratic term of a Riccati equation stay in the bases, so the rank cannot run away.
        self._in_bases = all(term.structure.in_bases for term in equation.terms)

    def slope(self, t: float, Y: Iterate, measure: bool = False) -> Slope:
        """The sum is projected and not its terms, whose normal parts may cancel."""
        G = self.equation.g(t, Y.S)
        if self._in_bases or not (self.tangent and Y.svd):
            return Slope(G)
        normal = (normal_part if G.ndim == 2 else tucker_normal_part)(G, Y.svd)
        return Slope(G - normal, norm(self.combine(MEAN_RESPONSE, [normal, normal])) if measure and self.h else 0.0)

    def holding(self, operands: list[Array]) -> list[Array]:
        return operands

    def combine(self, row: Row, operands: Sequence[Array]) -> Array:
        return self.equation.combine(row, operands, self.h)

    def truncated(self, Z: Array, T: Truncate) -> Iterate:
        return Iterate(Z) if self._in_bases else self.equation.share(T(Z))
