"""Small matrices, which are the same on every rank."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)


def norm(S: Array) -> float:
    """The Frobenius norm, free of overflow in the squares."""
    return dnrm2(S.ravel("K")) if S.size else 0.0


def pad(S: Array, rows: int, columns: int | None = None) -> Array:
    """S extended by zeros: the same coordinates in a basis that has grown."""
    shape = (rows, S.shape[1] if columns is None else columns)
    if S.shape == shape:
        return S
    padded = np.zeros(shape)
    padded[: S.shape[0], : S.shape[1]] = S
    return padded


def rank_for(s: Array, atol: float) -> int:
    """The fewest leading values of the descending s that leave a tail of norm at most atol."""
    return int(np.count_nonzero(np.hypot.accumulate(s[::-1]) > atol))


def dominant(S: Array, atol: float) -> Array:
    """Orthonormal columns that span those of S up to atol."""
    U, s, _ = np.linalg.svd(S, full_matrices=False)
    return U[:, : rank_for(s, atol)]
