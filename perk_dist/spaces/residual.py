"""The residual of a steady state from its tall factors, apart from the projected operators. Collective."""

from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint
from perk_dist.equations.system import System
from perk_dist.equations.terms.term import Factored
from perk_dist.linalg.blocks.tall import combine, inner, tall_norm
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.parallel.hashing import noise
from perk_dist.reduced.equation import ReducedEquation

# Random columns that give the residual's norm to about 40 %, and its main directions.
PROBES = 4


class Residual(NamedTuple):
    # Its norm over the sum of those of its terms, with each operator at its own norm. The error of X is at least this.
    backward_error: float
    directions: list[Array]  # for each side, random combinations of its columns, as right-hand sides of the user's


def residual_of(system: System, X: LowRank, symmetric: bool) -> Residual:
    """Returns the residual in the user's units, for an equation with sources, products and a quadratic term."""
    team = system.team
    (left, right) = system.pencils
    AU, EU, left_norms = images = _images(left, X.U)
    AV, EV, right_norms = images if symmetric and X.V is X.U else _images(right, X.V)
    terms = [Factored(team, AU * X.s, EV), Factored(team, EU * X.s, AV)]
    scale = float(np.linalg.norm(X.s)) * (left_norms[0] * right_norms[1] + left_norms[1] * right_norms[0])
    for source in system.sources:
        terms.append(
            Factored(
                team, _consistent(left, source.factors.left) @ source.core, _consistent(right, source.factors.right)
            )
        )
    for product in system.products:
        _, L, R = product.value(0.0, X)
        terms.append(Factored(team, _consistent(left, L), _consistent(right, R)))
    views = [(right.layout, Factored.times)] + [(left.layout, Factored.adjoint_times)] * (not symmetric)
    directions = []
    for (layout, multiply), order in zip(views, (1, -1)):
        probes = noise(layout, PROBES) / PROBES**0.5
        parts = [multiply(term, probes) for term in terms]
        if system.quadratic:
            parts.append(-_quadratic_times(system, X.s, [(left, X.U, EU), (right, X.V, EV)][::order], probes))
        directions.append(np.asfortranarray(sum(parts)))
    scale += sum(tall_norm(team, part) for part in parts[2:])
    return Residual(tall_norm(team, directions[-1]) / (scale or 1.0), directions)


def projected_residual(bases: Bases[Basis], equation: ReducedEquation, S: Array) -> Array:
    """Returns the reduced residual, with A applied to the solution's own columns.

    The projection of A errs by eps times its fastest rate, which may exceed the slow rates that make up S.
    """
    with bases.team.phase("galerkin"):
        images = [
            inner(bases.team, basis.Q, basis.pencil.tested @ basis.lift(core))
            for basis, core in zip(bases.distinct, (S, adjoint(S)))
        ]
    return sum((term(0.0, S) for term in equation.terms), images[0] + adjoint(images[-1]))


def _images(side: Pencil, U: Array) -> tuple[Array, Array, list[float]]:
    """Returns A U and E U, and the norms of A and E on a random vector, or on U if they are larger there."""
    x = side.consistent(noise(side.layout, 1))
    size = tall_norm(side.team, side.units.users_state(x)) or 1.0
    state = side.units.state(U)
    AU = side.users_operator(state)
    EU = side.users_mass(state)
    norms = [tall_norm(side.team, image) / size for image in (side.users_operator(x), side.users_mass(x))]
    return AU, EU, [max(rough, tall_norm(side.team, image)) for rough, image in zip(norms, (AU, EU))]


def _consistent(side: Pencil, F: Array) -> Array:
    """Returns a right-hand side as it acts once any constraints have taken their part."""
    return side.users_mass(side.load(F)) if side.restricts else F


def _quadratic_times(system: System, s: Array, sides: list[tuple[Pencil, Array, Array]], probes: Array) -> Array:
    """Returns (E X B + S) R^-1 (B^H X E^H + S^H) times the probes.

    Each side comes with its factor of X, and E times that.
    """
    team = system.team
    quadratic = system.quadratic
    ((own, U, EU), (other, V, EV)) = sides
    assert quadratic
    X_probes = combine(U, s[:, None] * inner(team, EV, probes))
    if quadratic.wide:
        return combine(EU, s[:, None] * inner(team, V, quadratic.wide @ quadratic.gain(0.0, X_probes)))
    B_own, B_other = (side.units.state(side.seen(quadratic.B[0])) for side in (own, other))
    gain = inner(team, B_own, X_probes)
    gain = quadratic.R_inverse @ (
        gain if quadratic.S is None else gain + inner(team, _consistent(other, quadratic.S), probes)
    )
    product = combine(EU, s[:, None] * (inner(team, V, B_other) @ gain))
    return product if quadratic.S is None else product + combine(_consistent(own, quadratic.S), gain)
