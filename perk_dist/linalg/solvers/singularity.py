"""A witness that a pencil is singular, which a failed solve is not. All collective."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.linalg.blocks.tall import column_scales
from perk_dist.linalg.operators.inputs import identity_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.solvers.shifts import on_one_pattern, solver_for
from perk_dist.linalg.solvers.strategies import SolveError
from perk_dist.parallel.hashing import noise

# In units of |A| / |E|. A regular pencil may look singular at one end, as one of a high index does, but not at all.
SHIFTS = (1.7e-8, 2.3e-4, 1.3, 3.1e4)
# The diagonal is moved by this part of each row so that it can be factorised.
NUDGE = 1e-13
# Null vectors lose four digits more.
NULL = 1e-9


def undetermined_unknown(A: Matrix, E: Matrix) -> int | None:
    """Returns the largest entry of a null vector of p E - A, if one is found for each of several p."""
    sizes = [float(A.team.max(abs(M.csr().data).max(initial=0))) or 1.0 for M in (A, E)]
    for shift in SHIFTS:
        with ExitStack() as cleanup:
            x = _null_vector(
                Matrix(cleanup, A.rows, sparse.csr_matrix(shift * sizes[0] / sizes[1] * E.csr() - A.csr()))
            )
        if x is None:
            return None
        moduli = abs(x[:, 0])
    return int(A.team.max(A.rows.indices[moduli == A.team.max(moduli.max(initial=0))].max(initial=-1)))


def _null_vector(M: Matrix) -> Array | None:
    """Looks for one by inverse iteration. Every row of M x must cancel, in any units (Oettli and Prager, 1964)."""
    layout = M.rows
    team = M.team
    rows = M.csr()
    sums = np.asarray(abs(rows).sum(axis=1))
    sums = np.where(sums > 0, sums, 1.0)
    nudged = on_one_pattern(layout, rows + identity_rows(layout).multiply(NUDGE * sums * (3 + noise(layout, 1))))[0]
    try:
        x = solver_for(Matrix(M.cleanup, layout, nudged), "singular_")(sums * noise(layout, 2)[:, 1:])
    except SolveError:
        return None
    x = x / column_scales(team, x)
    x[abs(x) < NULL] = 0
    return x if team.all((abs(M @ x) <= NULL * (M.moduli() @ abs(x))).all()) else None
