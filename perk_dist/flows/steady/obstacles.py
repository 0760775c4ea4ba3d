"""What may stand in the way of a steady state, as a reduced equation shows it.

A projection can have modes that the user's matrices lack. So these are suspects, and `spaces.witnesses` proves them.
"""

from typing import Literal, NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part, narrowed, norm
from perk_dist.flows.exact.doubling import Riccati, solve
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import Galerkin
from perk_dist.reduced.terms import ReducedQuadratic

# An eigenvector is a suspect if the inputs or the weights have less than this part of their norm on it.
FAINT = 1e-5
# Rounding splits a double eigenvalue by about this part of the matrix's norm.
SPLIT = EPS**0.5
# Only so many suspects, the faintest, are passed on, as each has to be confirmed.
MOST_SUSPECTS = 4


class Eigenpair(NamedTuple):
    """An eigenvalue of one side, and the coordinates of its eigenvector."""

    value: complex
    vector: Array


class Obstacle(NamedTuple):
    """The `rate` is an eigenvalue of the linear equation; for a Riccati equation, of its left side."""

    # grows, persists: an eigenvector that grows; one that neither decays nor rests. With a pair for each side.
    # may grow: one whose eigenvalue is too ill conditioned to tell.
    # unreached, unseen: by the inputs, with a right eigenvector; by the weights, with a left one.
    # indefinite: the Popov function changes its inertia at the imaginary rate.
    kind: Literal["grows", "may grow", "persists", "unreached", "unseen", "indefinite"]
    rate: complex
    pairs: tuple[Eigenpair, ...] = ()


def nearest_pair(side: Galerkin, value: complex) -> Eigenpair:
    values, vectors = side.pairs
    j = int(np.argmin(abs(values - value)))
    return Eigenpair(complex(values[j]), vectors[:, j, None])


def survives_rounding(side: Galerkin, value: complex, margin: float) -> bool:
    """Returns whether the eigenvalue moves by less than `margin` as the entries change in their last digits."""
    H = side.matrix * (1 + 8 * EPS * np.random.default_rng(0).standard_normal(side.matrix.shape))
    return side.symmetric or bool(abs(np.linalg.eigvals(H) - value).min() < margin)


def source_of(equation: ReducedEquation) -> Array:
    """Returns the sum of the constant sources."""
    terms = [term.W for term in equation.sources if not term.time]
    return sum(terms, np.zeros(equation.shape, equation.dtype))


def hidden_vectors(equation: ReducedEquation, quadratic: ReducedQuadratic, resolution: float) -> list[Obstacle]:
    """Returns the eigenvectors without decay that no input reaches, and undamped ones that no weight sees (Hautus)."""
    side = equation.modes.left
    N = quadratic.left.N
    if side.abscissa < -resolution:
        return []
    B = quadratic.inputs(0.0)[0]
    seen = np.hstack([source_of(equation), *([] if N is None else [N])])
    found = [
        (part, Obstacle("unreached", pair.value, (pair,))) for part, pair in _faint_pairs(side, B, -resolution, np.inf)
    ]
    mirrored = side if side.symmetric else Galerkin(adjoint(side.matrix), None, False)
    found += [
        (part, Obstacle("unseen", pair.value.conjugate(), (pair,)))
        for part, pair in _faint_pairs(mirrored, seen, -resolution, resolution)
    ]
    return [obstacle for _, obstacle in sorted(found, key=lambda entry: entry[0])[:MOST_SUSPECTS]]


def _faint_pairs(side: Galerkin, B: Array, low: float, high: float) -> list[tuple[float, Eigenpair]]:
    """Returns the eigenpairs with a real part in [low, high] and a tiny B^H v, each with the relative size of that."""
    values, vectors = side.pairs
    B = B / (norm(B) or 1.0)
    found = []
    left = (low <= values.real) & (values.real <= high) & ((values.imag >= 0) | (not side.real))
    while left.any():
        value = complex(values[j := int(np.argmax(left))])
        copies = abs(values - value) <= SPLIT * abs(value) + abs(low)
        left &= ~copies
        pair = Eigenpair(value, vectors[:, j, None]) if copies.sum() == 1 else _hautus_vector(side.matrix, B, value)
        found.append(pair)
    # Rounding scatters the eigenvalues of a Jordan block, which at zero is common: a free mass has one.
    if not side.symmetric:
        found.append(_hautus_vector(side.matrix, B, 0.0))
    scale = norm(side.matrix) or 1.0
    exact = [pair for pair in found if norm(side.matrix @ pair.vector - pair.value * pair.vector) <= 1e3 * EPS * scale]
    return [(part, pair) for pair in exact if (part := norm(adjoint(B) @ pair.vector)) < FAINT]


def _hautus_vector(H: Array, B: Array, value: complex) -> Eigenpair:
    """Returns the v that comes closest to H v = value v and B^H v = 0."""
    shifted = (H - narrowed(value) * np.eye(len(H))) / (norm(H) or 1.0)
    return Eigenpair(value, adjoint(np.linalg.svd(np.vstack([shifted, adjoint(B)]), full_matrices=False)[2][-1:]))


def indefinite_frequencies(equation: ReducedEquation, riccati: Riccati) -> list[Obstacle]:
    """The Popov function can change its inertia only at the Hamiltonian's imaginary eigenvalues."""
    assert riccati.G is not None
    values = np.linalg.eigvals(np.block([[-adjoint(riccati.K), riccati.G], [riccati.W, riccati.H]]))
    crossings = np.unique(values.imag[abs(values.real) <= SPLIT**0.5 * abs(values)])
    between = sorted(((crossings[1:] + crossings[:-1]) / 2).tolist(), key=abs)
    return [Obstacle("indefinite", 1j * omega) for omega in between if popov_is_indefinite(equation, omega)][:1]


def popov_is_indefinite(equation: ReducedEquation, omega: float) -> bool:
    """Returns whether R + N^H g + g^H N + g^H W g, with g = (i omega - H)^-H B, has another inertia than R.

    A stabilising solution would factorise it as F^H R F, so that none exists then.
    """
    quadratic = equation.quadratic
    assert quadratic
    weight = quadratic.R_inverse
    N = quadratic.left.N
    shifted = 1j * omega * np.eye(equation.shape[0]) - equation.modes.left.matrix
    g = solve(adjoint(shifted), quadratic.inputs(0.0)[0] @ weight + 0j)
    cross = 0.0 if N is None else 2 * adjoint(N @ weight) @ g
    popov = hermitian_part(weight + cross + adjoint(g) @ source_of(equation) @ g)  # between two factors R^-1
    if not np.isfinite(popov).all():
        return False
    values = np.linalg.eigvalsh(popov)
    signs = np.linalg.eigvalsh(weight)
    clear = SPLIT * max(abs(values).max(), abs(signs).max())
    return any((side * values > clear).sum() > (side * signs > 0).sum() for side in (1, -1))
