"""Solves with I - tau J on a core, where J is as much of the Jacobian as can be inverted cheaply. Local."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, norm, one_norm
from perk_dist.cores.products import Operator, dense, in_mode, multi_mode_dot, outer
from perk_dist.reduced.galerkin import SOUND, LinearPart
from perk_dist.reduced.sylvester import ShiftedSolve
from perk_dist.reduced.terms import ReducedProduct

Map = Callable[[Array], Array]


class Preconditioner(NamedTuple):
    """An approximate inverse of I - tau J."""

    solve: Map
    linearised: LinearPart | None = None  # the part of J that has the Sylvester form, if there is one unknown
    coupling: float = 0.0  # tau times the norm of the products that couple the modes
    setup: float = 0.0  # what it has cost to invert those too, in iterations; zero if they are left out


def resolvent(modes: LinearPart, products: Sequence[ReducedProduct], t: float, S: Array, tau: float) -> Preconditioner:
    """Returns the resolvent of the `modes` of an equation that has been linearised at S, with these products."""
    coupling = [(term.factor(t), term.matrices) for term in products if _couples(term)]
    if not coupling:
        return Preconditioner(sylvester_resolvent(modes, tau), modes)
    size = tau * sum(term.stiffness(t, S) for term in products if _couples(term))
    if not modes.symmetric and all(mode.symmetric for mode in modes):
        return Preconditioner(_diagonal_resolvent(modes, tau, coupling, S), modes, size)
    return Preconditioner(sylvester_resolvent(modes, tau), modes, size)


def sylvester_resolvent(modes: LinearPart, tau: float) -> Map:
    """Returns the map from R to the Z with Z - tau L Z = R. As a preconditioner it needs only a few digits."""
    if not tau:
        return lambda R: R
    solve = ShiftedSolve(modes, 1 / tau, sound=SOUND ** (2 / len(modes)))
    return lambda R: solve(R) / tau


def _couples(term: ReducedProduct) -> bool:
    """Returns whether it is left out of the Sylvester part."""
    return term.cancels or len(term.acting) > 1


def _diagonal_resolvent(
    modes: LinearPart, tau: float, products: list[tuple[complex, Sequence[Operator | None]]], S: Array
) -> Map:
    """Returns a resolvent for symmetric modes that has the diagonals of the products in their eigenvectors too.

    Those are the eigenvectors of a mode's operator together with its factors of the products, as S weighs them.
    """
    S = S / (norm(S) or 1.0)
    vectors = []
    for k, mode in enumerate(modes):
        H = mode.matrix
        for factor, matrices in products:
            if (own := matrices[k]) is not None:
                weight = np.vdot(S, multi_mode_dot(S, [*matrices[:k], None, *matrices[k + 1 :]]))
                H = H + in_mode(factor * weight, k) * dense(own)
        stiffer = one_norm(H - mode.matrix) > one_norm(mode.matrix)
        vectors.append(np.linalg.eigh(H + adjoint(H))[1] if stiffer else mode.diagonalised[1])

    def diagonals(matrices: Sequence[Array | None]) -> list[Array]:
        pairs = zip(matrices, vectors)
        return [np.ones(len(Z)) if M is None else np.einsum("ij,ij->j", Z.conj(), M @ Z) for M, Z in pairs]

    linear = outer(np.add, diagonals([mode.matrix for mode in modes])).real
    rates = linear + sum(factor * outer(np.multiply, diagonals(matrices)) for factor, matrices in products)
    factors = 1 / (1 - tau * (rates - np.maximum(rates.real - np.maximum(linear, 0.0), 0.0)))
    inverses = [*map(adjoint, vectors)]
    return lambda Z: multi_mode_dot(factors * multi_mode_dot(Z, inverses), vectors)
