"""What a linear equation conserves, such as a mass. All collective.

The Galerkin projection conserves the inner product of X with Y only if the bases hold Y. Otherwise it leaks, and its
steady state is zero or infinite.
"""

import numpy as np

from perk_dist.arrays import Array, adjoint
from perk_dist.equations.system import System
from perk_dist.equations.terms.term import Factored
from perk_dist.linalg.blocks.tall import beside, tall_norm
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.eigenvectors import PRODUCT_ROUNDING, left_null_vectors, polished, typical_norm
from perk_dist.parallel.hashing import noise

# An invariant comes from inverse iteration, which leaves this part of the terms that should cancel on it.
CONSERVED = 1e-8


def hold_invariants(bases: Bases[Basis], total: bool) -> None:
    """Pins each side's left null vectors; and with `total` the vector of ones, by which terms may conserve the sum."""
    for basis in bases.distinct:
        pencil = basis.pencil
        if not (basis.whole or pencil.restricts):
            ones = pencil.units.users_equation(np.ones((pencil.layout.count, int(total))))
            basis.pinned["invariants"] = basis.embed_columns(beside(left_null_vectors(pencil), ones))


def hold_null_spaces(bases: Bases[Basis]) -> None:
    """Pins the null vectors of each side and of its adjoint, so that the projection is singular just as they are."""
    hold_invariants(bases, total=False)
    for basis in (basis for basis in bases.projecting if not basis.pencil.symmetric):
        left = basis.lift(basis.pinned["invariants"][0])
        if left.shape[1]:
            basis.pinned["null vectors"] = basis.embed_columns(polished(basis.pencil, 0.0, left))


def is_invariant(system: System, bases: Bases[Basis], Y: Array) -> bool:
    """Returns whether the adjoint of the equation, with its products, takes Q Y P^H to zero."""
    team = system.team
    (left, right) = (basis.pencil for basis in bases)
    pairs: list[tuple[complex, Matrix | None, Matrix | None]] = [(1.0, left.A, None), (1.0, None, right.A)]
    for term in system.products:
        L, R = term.matrices
        pairs.append((term.factor(0.0), L and left.operator(L), R and right.operator(R)))
    if any(M and M.shell for _, *matrices in pairs for M in matrices):  # which need not offer its transpose
        return False
    U = bases.left.lift(Y)
    V = bases.right.Q
    probes = noise(right.layout, 2) / 2**0.5

    def image(M: Matrix | None, basis: Basis, F: Array) -> Array:
        return M.adjoint_times(F) if M else basis.pencil.mass(F)

    parts = [
        Factored(team, np.conj(factor) * image(L, bases.left, U), image(R, bases.right, V)).times(probes)
        for factor, L, R in pairs
    ]
    rounding = PRODUCT_ROUNDING * (typical_norm(left) + typical_norm(right)) * tall_norm(team, U)
    allowed = rounding + CONSERVED * sum(tall_norm(team, part) for part in parts)
    return team.share(tall_norm(team, np.asarray(sum(parts))) <= allowed)


def trace_weights(system: System, bases: Bases[Basis]) -> Array | None:
    """Returns T such that the trace of X is that of T S, if the equation keeps it and these bases would leak it."""
    if system.trace is None or not bases.symmetric or bases.left.whole:
        return None
    return np.eye(bases.left.size) if (R := bases.left.metric()) is None else adjoint(R) @ R
