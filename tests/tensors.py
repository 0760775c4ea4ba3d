"""Tensor equations on the Kronecker matrix, by SciPy."""

from functools import reduce

import numpy as np
import scipy.sparse as sparse
from scipy.integrate import solve_ivp


def kron(shape, matrices):
    """X -> X x_k matrices[k], on X.ravel()."""
    return reduce(sparse.kron, [sparse.csr_matrix(matrices.get(k, sparse.eye(n))) for k, n in enumerate(shape)]).tocsr()


def kronecker_sum(operators):
    return sum(kron([A.shape[0] for A in operators], {k: A}) for k, A in enumerate(operators))


def outer(vectors):
    return reduce(np.multiply.outer, vectors)


def bumps(shape, centre=0.4, width=0.03):
    return [np.exp(-((np.arange(1, n + 1) / (n + 1) - centre - 0.1 * k) ** 2) / width) for k, n in enumerate(shape)]


def by_scipy(slope, end, X0, rtol=1e-9):
    """`slope` takes and gives vectors."""
    found = solve_ivp(slope, (0, end), X0.ravel(), "DOP853", [end], rtol=rtol, atol=rtol * 1e-3)
    return found.y[:, -1].reshape(X0.shape)


def miss(T, reference):
    return np.linalg.norm(T.dense() - reference) / np.linalg.norm(reference)
