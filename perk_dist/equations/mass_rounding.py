"""What rounding in an ill-conditioned mass matrix leaves in a solution. Collective.

A state u along its small eigenvalues has a product E u that cancels, so the last digits of the entries of E decide it.
Every run and every companion shares those errors, so no comparison shows them.
"""

import math
from contextlib import ExitStack

import numpy as np

from perk_dist.arrays import EPS, Array, norm
from perk_dist.cores.products import in_mode, unfold
from perk_dist.equations.system import System
from perk_dist.linalg.blocks.tall import row_squares
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.tucker import Tucker, as_tucker

# A sum of rounded terms errs by half an EPS of their root sum of squares. Making bases orthonormal takes several.
SUM_ROUNDING = 4 * EPS


def mass_rounding(system: System, X: LowRank | Tucker) -> float:
    """Returns the relative error of a solution with orthonormal factors."""
    X = as_tucker(X)
    errors = []
    for mode, (side, U) in enumerate(zip(system.pencils, X.factors)):
        if side.E and not side.E.shell:
            s = np.linalg.norm(unfold(X.held_core, mode), axis=1)
            errors.append(norm(s * _cancellation(side.E, in_mode(U, mode))) / (norm(s) or 1.0))
    return system.team.share(SUM_ROUNDING * math.hypot(*errors))


def _cancellation(E: Matrix, U: Array) -> Array:
    """Returns for each column u the norm of all the terms E_ij u_j over that of E u, with each row of E scaled to 1."""
    rows = abs(E.csr())
    sizes = np.asarray(rows.max(axis=1).todense()).reshape(-1, 1) if rows.shape[0] else np.ones((0, 1))
    scales = 1 / np.where(sizes > 0, sizes, 1.0)
    with ExitStack() as cleanup:
        squares = Matrix(cleanup, E.rows, rows.multiply(scales).power(2).tocsr())
        terms = (squares @ np.asfortranarray(abs(U) ** 2)).sum(axis=0)
    terms, sums = E.team.sum([terms, row_squares((scales * (E @ U)).T)])
    return np.sqrt(terms / np.where(sums > 0, sums, np.inf))
