"""Models that both we and the peers solve. It needs only NumPy and SciPy."""

import io
from functools import reduce
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sparse
from scipy.special import gammaln

KERR_END = 2.0


def kerr(levels):
    """H, the jump and the start of a driven Kerr cavity. A coherent state at a quarter of the levels decays."""
    n, mean = np.arange(levels), levels / 4
    a = sparse.diags(np.sqrt(n[1:]), 1)
    H = sparse.diags(n * (n - 1) / (2 * mean) - n) + mean**0.5 / 4 * (a + a.T)
    return H.tocsr(), (0.5**0.5 * a).tocsr(), np.exp((n * np.log(mean) - mean - gammaln(n + 1)) / 2)


def system(model):
    """A, B, C and E from the files with this stem, or of a square with so many points on a side."""
    if isinstance(model, int):
        return heated(model, 2)
    return [scipy.io.mmread(io.BytesIO(Path(f"{model}.{name}").read_bytes())).tocsr() for name in "ABCE"]


def heated(side, dimensions):
    """A, B, C and E of heat in a square or cube, with a heater in one corner and a sensor in the opposite one."""
    line = (side + 1.0) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
    A = reduce(sparse.kronsum, [line] * dimensions).tocsr()
    B = reduce(np.kron, [1.0 * (np.arange(side) < side / 2)] * dimensions)
    return A, sparse.csr_matrix(100 * B[:, None]), sparse.csr_matrix(B[None, ::-1] / B.sum()), None
