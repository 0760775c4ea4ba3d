"""Decompositions that keep the digits of rows and columns whose sizes differ widely. Local."""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dgejsv

from perk_dist.arrays import EPS, Array, adjoint, is_complex, norm, rank_for
from perk_dist.cores.truncation import Factors, decompose

# Each sweep of Ruiz's scaling (2001) halves the logarithms of the rows' largest entries: 1e100 ends at about 2.
RUIZ_SWEEPS = 8
# Rows that are smaller than the largest by less than this keep twelve digits in any decomposition.
WIDE_RANGE = 1e4


def entrywise_decomposition(S: Array, symmetric: bool) -> Factors:
    """Decomposes S into factors that are not orthonormal, but keep the digits of small rows and columns."""
    left = np.ones((len(S), 1))
    right = np.ones((S.shape[1], 1))
    for _ in range(RUIZ_SWEEPS):
        sizes = abs(S / left / right.T)
        down, across = (np.where(x > 0, x, 1.0)[:, None] for x in (sizes.max(1, initial=0), sizes.max(0, initial=0)))
        left = left * np.sqrt(down)
        right = right * np.sqrt(down if symmetric else across)
    Y = decompose(S / left / right.T, symmetric)
    Y = Y.leading(rank_for(abs(Y.s), EPS * norm(Y.s)))
    U = left * Y.U
    return Factors(U, Y.s, U if symmetric else right * Y.V)


def is_graded(R: Array) -> bool:
    """Returns whether a diagonal or triangular factor spreads the sizes of rows beyond what the usual SVD keeps."""
    diagonal = abs(R.diagonal())
    return bool(diagonal.size and diagonal.max() > WIDE_RANGE * diagonal.min())


def graded_svd(Z: Array) -> tuple[Array, Array, Array]:
    """Where rows differ widely in size, Jacobi's method keeps the digits of each (Drmac and Veselic, 2008)."""
    sizes = np.linalg.norm(Z, axis=1)
    if 0 < Z.shape[1] <= len(Z) and sizes.max() > WIDE_RANGE * sizes.min():
        if is_complex(Z):  # SciPy lacks that routine; a pivoted QR of the sorted rows does most of it
            order = np.argsort(-sizes)
            Q, R, pivots = scipy.linalg.qr(Z[order], mode="economic", pivoting=True)
            V, s, Ut = np.linalg.svd(adjoint(R))
            return (Q @ adjoint(Ut))[np.argsort(order)], s, adjoint(V[np.argsort(pivots)])
        s, U, V, work, _, failed = dgejsv(Z, joba=2, jobr=0, jobp=1)
        if not failed:
            return U, s * (work[0] / work[1]), adjoint(V)
    return np.linalg.svd(Z, full_matrices=False)
