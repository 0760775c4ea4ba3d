"""Models that both we and the peers solve. It needs only NumPy and SciPy."""

import io
from functools import reduce
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from scipy.special import gammaln

KERR_END, DRIFT_END = 2.0, 1.0


def kerr(levels):
    """H, the jump and the start of a driven Kerr cavity. A coherent state at a quarter of the levels decays."""
    n, mean = np.arange(levels), levels / 4
    a = sparse.diags(np.sqrt(n[1:]), 1)
    H = sparse.diags(n * (n - 1) / (2 * mean) - n) + mean**0.5 / 4 * (a + a.T)
    return H.tocsr(), (0.5**0.5 * a).tocsr(), np.exp((n * np.log(mean) - mean - gammaln(n + 1)) / 2)


def system(model):
    """A, B, C and E from a .mat file or the files with this stem, or of a square with so many points on a side."""
    if isinstance(model, int):
        return heated(model, 2)
    if model.endswith(".mat"):
        return [scipy.io.loadmat(model).get(name) for name in "ABCE"]
    return [scipy.io.mmread(io.BytesIO(Path(f"{model}.{name}").read_bytes())).tocsr() for name in "ABCE"]


def heated(side, dimensions):
    """A, B, C and E of heat in a square or cube, with a heater in one corner and a sensor in the opposite one."""
    line = (side + 1.0) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
    A = reduce(sparse.kronsum, [line] * dimensions).tocsr()
    B = reduce(np.kron, [1.0 * (np.arange(side) < side / 2)] * dimensions)
    return A, sparse.csr_matrix(100 * B[:, None]), sparse.csr_matrix(B[None, ::-1] / B.sum()), None


def spots(rows, side, dimensions, count, width, convection=0.0):
    """These rows of A, and B and C, for heat in a square or cube whose inputs and outputs are Gaussian spots."""
    line = (side + 1.0) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
    wind = convection * (side + 1) / 2 * sparse.diags([1.0, -1.0], [-1, 1], (side, side))
    A = reduce(sparse.kronsum, [line + wind, *[line] * (dimensions - 1)]).tocsr()[rows]
    x = (np.indices((side,) * dimensions).reshape(dimensions, -1).T[:, ::-1] + 1) / (side + 1)
    centres = (np.random.default_rng(seed).uniform(0.15, 0.85, (count, dimensions)) for seed in (1, 2))
    B, C = (np.column_stack([np.exp(-((x - c) ** 2).sum(1) / width) for c in each]) for each in centres)
    return A, 100 * B, 100 * C.T / len(x)


def drift(modes):
    """A of the Ornstein-Uhlenbeck process dx = -A x dt + dW, in which each coordinate drives the one before."""
    return np.diag(1 + 0.1 * np.arange(modes)) + 0.4 * np.eye(modes, k=1)


def drift_samples(modes):
    return np.random.default_rng(0).standard_normal((2000, modes)).clip(-4, 4)


def drift_density(points):
    """Of that process at DRIFT_END, from the standard Gaussian."""
    A = drift(points.shape[1])
    limit, P = scipy.linalg.solve_continuous_lyapunov(A, np.eye(len(A))), scipy.linalg.expm(-DRIFT_END * A)
    C = limit + P @ (np.eye(len(A)) - limit) @ P.T
    return np.exp(-np.einsum("pi,ij,pj->p", points, np.linalg.inv(C), points) / 2) / np.linalg.det(2 * np.pi * C) ** 0.5
