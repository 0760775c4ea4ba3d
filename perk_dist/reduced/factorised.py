"""I - tau J as one matrix on vec(S), factorised. Local.

Where stiff products act on several modes, as in a kinetic equation near its diffusion limit, no operator of the
Sylvester form is close to the Jacobian, and the iteration on the stages of an implicit step hardly converges.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import prod

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from perk_dist.arrays import Array
from perk_dist.cores.products import Operator, dense, in_mode
from perk_dist.errors import BlowUpError

# The linear map from a core S to factor * S x_0 M_0 x_1 M_1 ..., where None is the identity.
Summand = tuple[complex, Sequence[Operator | None]]

# A multiply-add of a sparse factorisation costs about so many of a dense product.
SPARSE_FACTORISATION = 10.0
# Assembling one term of a dense matrix costs so much for each entry.
DENSE_ASSEMBLY = 30.0
# The factors may have so many entries, which take about a gigabyte.
MOST_FACTOR_ENTRIES = 1e8


def factorisation_work(summands: Sequence[Summand], shape: Sequence[int]) -> float:
    """Returns the work of `factorised`, as `flows.work` counts it. It is infinite if the factors would be too large."""
    return min(_works(summands, shape))


def _works(summands: Sequence[Summand], shape: Sequence[int]) -> tuple[float, float]:
    """Returns the work of a dense factorisation, and that of a sparse one as the narrowest band would take it."""
    size = prod(shape)
    widths = [_bandwidth([matrices[mode] for _, matrices in summands]) * size / n for mode, n in enumerate(shape)]
    band = min(widths)
    by_dense = size**3 / 3 + DENSE_ASSEMBLY * len(summands) * size**2
    by_sparse = SPARSE_FACTORISATION * size * band**2
    return (
        by_dense if size**2 <= MOST_FACTOR_ENTRIES else np.inf,
        by_sparse if size * band <= MOST_FACTOR_ENTRIES else np.inf,
    )


def _bandwidth(matrices: Sequence[Operator | None]) -> int:
    """Returns the number of diagonals on and above the main one that these matrices fill, in their best order."""
    patterns = [abs(sparse.csr_matrix(M)) for M in matrices if M is not None]
    pattern = sum(patterns[1:], patterns[0])
    order = reverse_cuthill_mckee(pattern)
    entries = pattern[order][:, order].tocoo()
    return 1 + int(abs(entries.row - entries.col).max(initial=0))


def on_vec(factor: complex, matrices: Sequence[Operator | None], shape: Sequence[int]) -> sparse.csr_matrix:
    """Returns one summand as a sparse matrix on the entries of the core in C's order."""
    parts = [
        sparse.identity(n) if M is None else sparse.coo_matrix(in_mode(M, k))
        for k, (M, n) in enumerate(zip(matrices, shape))
    ]
    return factor * reduce(lambda a, b: sparse.kron(a, b, "coo"), parts).tocsr()


def factorised(summands: Sequence[Summand], S: Array, tau: float) -> Callable[[Array], Array]:
    """Returns the map from R to Z with Z - tau J Z = R, for the sum J and for cores of the shape and type of S."""
    by_dense, by_sparse = _works(summands, S.shape)
    if by_sparse < by_dense:
        M = sparse.identity(S.size, S.dtype) - tau * sum(on_vec(*summand, S.shape) for summand in summands)
        try:
            factors = splu(M.tocsc())
        except RuntimeError as error:
            raise BlowUpError("the matrix of the implicit stages is singular") from error
        return lambda R: factors.solve(R.ravel()).reshape(S.shape)
    M = np.eye(S.size, dtype=S.dtype)
    for factor, matrices in summands:
        parts = [np.eye(n) if H is None else in_mode(dense(H), k) for k, (H, n) in enumerate(zip(matrices, S.shape))]
        M -= reduce(np.kron, parts[1:], tau * factor * parts[0])
    lu = scipy.linalg.lu_factor(M.T, overwrite_a=True, check_finite=False)  # which is in LAPACK's order
    return lambda R: scipy.linalg.lu_solve(lu, R.ravel(), trans=1, check_finite=False).reshape(S.shape)
