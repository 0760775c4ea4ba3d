"""Solves with I - tau J on a core, where J is as much of the Jacobian as can be inverted cheaply. Local."""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dtrsyl, ztrsyl

from perk_dist.arrays import Array, adjoint, norm, one_norm
from perk_dist.cores import Operator, dense, in_mode, multi_mode_dot, outer
from perk_dist.flows.galerkin import SOUND, LinearPart
from perk_dist.flows.phi import Diagonalised
from perk_dist.flows.terms import ReducedProduct

Map = Callable[[Array], Array]


class Resolvent(NamedTuple):
    """An approximate inverse of I - tau J."""

    solve: Map
    linearised: LinearPart | None = None  # the part of J that has the Sylvester form, if there is one unknown
    coupling: float = 0.0  # tau times the norm of the products that couple the modes
    setup: float = 0.0  # what it has cost to invert those too, in iterations; zero if they are left out


def resolvent(modes: LinearPart, products: Sequence[ReducedProduct], t: float, S: Array, tau: float) -> Resolvent:
    """Returns the resolvent of the `modes` of an equation that has been linearised at S, with these products."""
    coupling = [(term.factor(t), term.matrices) for term in products if _couples(term)]
    if not coupling:
        return Resolvent(sylvester_resolvent(modes, tau), modes)
    size = tau * sum(term.stiffness(t, S) for term in products if _couples(term))
    if not modes.symmetric and all(mode.symmetric for mode in modes):
        return Resolvent(_diagonal_resolvent(modes, tau, coupling, S), modes, size)
    return Resolvent(sylvester_resolvent(modes, tau), modes, size)


def sylvester_resolvent(modes: LinearPart, tau: float) -> Map:
    """R -> Z with Z - tau L Z = R: in eigenvectors where those are sound, else by Bartels and Stewart."""
    if prod(mode.condition for mode in modes) < SOUND**2:
        diagonalised = Diagonalised(modes)
        factors = 1 / (1 - tau * diagonalised.rates)
        return lambda S: diagonalised.leave(factors * diagonalised.enter(S))
    if len(modes) > 2:
        shifted = (np.eye(mode.size) / len(modes) - tau * mode.matrix for mode in modes)
        triangles, vectors = zip(*(scipy.linalg.schur(M, "complex") for M in shifted))
        plain = [in_mode(T, mode) for mode, T in enumerate(triangles)]

        def substitute(S: Array) -> Array:
            Z = multi_mode_dot(_substituted(plain, multi_mode_dot(S, map(adjoint, vectors)), 0.0), vectors)
            return Z.real if modes[0].real else Z

        return substitute
    (T, U), (T_right, V) = (scipy.linalg.schur(np.eye(len(mode.H)) / 2 - tau * mode.matrix) for mode in modes)

    def by_schur_forms(S: Array) -> Array:
        Z, scale, _ = (
            (dtrsyl if modes[0].real else ztrsyl)(T, T_right, adjoint(U) @ S @ V, tranb="C") if S.size else (S, 1.0, 0)
        )
        return U @ (Z / scale) @ adjoint(V)

    return by_schur_forms


def _substituted(triangles: Sequence[Array], R: Array, shift: complex) -> Array:
    """Z with shift Z + sum_k Z x_k T_k = R, for upper triangular T_k and nothing conjugated: slice by slice."""
    T, *later = triangles
    if len(later) == 1 and R.size:
        Z, scale, _ = ztrsyl(T + shift * np.eye(len(T)), later[0].conj(), R, tranb="C")
        return Z / scale
    Z = np.zeros(R.shape, complex)
    for i in reversed(range(len(T) if R.size else 0)):
        Z[i] = _substituted(later, R[i] - np.tensordot(T[i, i + 1 :], Z[i + 1 :], 1), shift + T[i, i])
    return Z


def _couples(term: ReducedProduct) -> bool:
    """Whether it is left out of the Sylvester part."""
    return term.cancels or len(term.acting) > 1


def _diagonal_resolvent(
    modes: LinearPart, tau: float, products: list[tuple[complex, Sequence[Operator | None]]], S: Array
) -> Map:
    """Like `sylvester_resolvent` for symmetric modes, with the diagonals of the products in their eigenvectors.

    Those are the eigenvectors of a mode's operator together with its factors of the products, as S weighs them.
    """
    S, vectors = S / (norm(S) or 1.0), []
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
