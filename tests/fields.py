"""Equations with fluxes, potentials and several fields on periodic grids, and their dense solutions by SciPy."""

import numpy as np
import scipy.sparse as sparse
from scipy.integrate import solve_ivp


def periodic(n):
    """The points on 2 pi, and central differences for the first and the second derivative."""
    h, shift = 2 * np.pi / n, sparse.eye(n, k=1) + sparse.eye(n, k=1 - n)
    return h * np.arange(n), (shift - shift.T).tocsr() / (2 * h), (shift + shift.T - 2 * sparse.eye(n)).tocsr() / h**2


def dense_fields(slopes, end, starts, method="DOP853", rtol=1e-9):
    """`slopes` takes t and the arrays of the fields, and returns theirs."""
    starts = np.array(starts)
    scales = np.array([abs(X).max() or 1.0 for X in starts]).reshape(-1, *[1] * (starts.ndim - 1))

    def flat(t, z):
        return (np.array(slopes(t, *(scales * z.reshape(starts.shape)))) / scales).ravel()

    found = solve_ivp(flat, (0, end), (starts / scales).ravel(), method, [end], rtol=rtol, atol=rtol * 1e-2)
    return scales * found.y[:, -1].reshape(starts.shape)
