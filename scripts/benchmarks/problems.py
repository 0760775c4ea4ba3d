"""Models that both we and the peers solve. It needs only NumPy and SciPy."""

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


def rail(stem):
    """A, B, C and E."""
    return [scipy.io.mmread(open(f"{stem}.{name}", "rb")).tocsr() for name in "ABCE"]


def cube(side):
    """A, B, C and E of heat in a cube, with a heater in one corner and a sensor in the opposite one."""
    line = (side + 1.0) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
    near = 1.0 * (np.arange(side) < side / 2)
    B = np.kron(near, np.kron(near, near))
    return sparse.kronsum(line, sparse.kronsum(line, line), "csr"), B[:, None], B[None, ::-1] / B.sum(), None
