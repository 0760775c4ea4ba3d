"""Counts of work, by which flows and whole modes are chosen. Local.

The unit is one multiply-add in a product of real dense matrices, of which a core does some 15 in a nanosecond. Counts
need be right only within a factor of two. Unlike the clock, they are the same on every process and in every run.
"""

import numpy as np

from perk_dist.arrays import Array, is_complex
from perk_dist.cores.products import Operator

# The work of a call of NumPy, with the Python round it.
CALL = 3e4
# The work of one pass over an entry.
ENTRY = 10.0
# The work of a multiply-add in a sparse product.
SPARSE_ENTRY = 15.0
# The eigenvectors of a real symmetric matrix take so many cubes of its size.
SYMMETRIC_EIGENVECTORS = 8.0
# Those of any other take so many, with their inverse.
GENERAL_EIGENVECTORS = 50.0
# The singular values of a real k x l matrix with k >= l, times k l^2.
SINGULAR_VALUES = 15.0


def passes(S: Array, count: float = 1.0) -> float:
    """Returns the work of so many entrywise operations on an array like S."""
    return count * (CALL + ENTRY * S.size * (1 + is_complex(S)))


def mode_product(S: Array, M: Operator | None) -> float:
    if M is None:
        return 0.0
    if isinstance(M, np.ndarray):
        return 2 * CALL + S.size * len(M) * 4 ** is_complex(S)
    return passes(S, 3) + SPARSE_ENTRY * M.nnz * S.size / M.shape[1] * (1 + is_complex(S))


def change_of_basis(S: Array) -> float:
    """Returns the work of a dense product in every mode."""
    return sum(2 * CALL + S.size * size * 4 ** is_complex(S) for size in S.shape)


def eigenvectors(size: int, symmetric: bool, real: bool) -> float:
    return (SYMMETRIC_EIGENVECTORS if symmetric else GENERAL_EIGENVECTORS) * size**3 * (1 if real else 3) + 20 * CALL


def singular_values(S: Array) -> float:
    """Returns the work of the singular values of a matrix, or of those of every unfolding of a tensor."""
    sizes = S.shape if S.ndim > 2 else [min(S.shape)]
    return SINGULAR_VALUES * S.size * sum(sizes) * 3 ** is_complex(S)
