"""Whether a Hermitian matrix with a positive diagonal is positive definite. All collective."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from perk_dist.arrays import norm
from perk_dist.linalg.blocks.tall import inner
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.solvers.fill import Fill
from perk_dist.linalg.solvers.groups import MEMORY_PART
from perk_dist.linalg.solvers.shifts import solver_for
from perk_dist.linalg.solvers.strategies import SolveError
from perk_dist.parallel.hashing import noise

# The mass matrix of a mesh takes tens of iterations. One that needs more than this holds a stiffness.
MASS_ITERATIONS = 500
# So does one with a Rayleigh quotient below this, at a unit diagonal.
MILD = 1e-10


def is_mildly_definite(E: Matrix) -> bool:
    """Conjugate gradients solve for a random vector only if the matrix is definite, and soon only if it is mild."""
    try:
        x = solver_for(E, "definite_", mass=True, iterations=MASS_ITERATIONS)(b := noise(E.rows, 1))
    except SolveError:
        return False
    # For a small singular matrix they may end on a huge multiple of its null vector.
    return E.team.share(abs(inner(E.team, x, b)) > MILD * abs(inner(E.team, x, E.diagonal() * x))).item()


def has_positive_pivots(E: Matrix) -> bool:
    """Returns whether a factorisation has positive pivots alone. It says no if that would not fit one rank."""
    rows = E.csr()
    team = E.team
    if Fill.of(E.rows, rows, False).bytes > MEMORY_PART * team.memory:
        return False
    return team.decide(_has_positive_pivots, team.gather(rows))


def _has_positive_pivots(parts: list[sparse.csr_matrix]) -> bool:
    E = sparse.vstack(parts)
    scaling = sparse.diags(E.diagonal().real ** -0.5)
    E = sparse.csc_matrix(scaling @ E @ scaling)
    try:
        factors = splu(E, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    if not (np.array_equal(factors.perm_r, factors.perm_c) and (factors.U.diagonal().real > 0).all()):
        return False
    # Rounding may leave a singular matrix with positive pivots, but then it does not give back its own solution.
    x = factors.solve(np.random.default_rng(0).standard_normal(E.shape[0]).astype(E.dtype)) / 3
    return norm(factors.solve(E @ x) - x) < 1e-3 * norm(x)
