"""Products with tall blocks: this rank's rows, in Fortran order. Rows are taken in chunks that stay in cache."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.blas import dgemm

from perk_dist.arrays import Array
from perk_dist.parallel.team import Team

CHUNK_ROWS = 4096


def chunks(rows: int, size: int = CHUNK_ROWS, first: int = 0) -> Iterator[slice]:
    return (slice(start, min(start + size, rows)) for start in range(first, rows, size))


def empty(rows: int, columns: int, dtype: DTypeLike = float) -> Array:
    return np.empty((rows, columns), dtype, order="F")


def beside(*blocks: Array) -> Array:
    return np.concatenate([block.T for block in blocks]).T


def inner(team: Team, X: Array, Y: Array) -> Array:
    """X^T Y. Collective."""
    local = X[:CHUNK_ROWS].T @ Y[:CHUNK_ROWS]
    for rows in chunks(len(X), first=CHUNK_ROWS):
        local += X[rows].T @ Y[rows]
    return team.sum(local)


def combine(X: Array, C: Array, out: Array | None = None) -> Array:
    """X C. `out` may overlap X."""
    out = empty(len(X), C.shape[1]) if out is None else out
    for rows in chunks(len(X)):
        np.matmul(C.T, X[rows].T, out=out[rows].T)
    return out


def subtract(Y: Array, X: Array, C: Array) -> None:
    """Y -= X C."""
    if C.size and Y.size and Y.flags.f_contiguous and X.flags.f_contiguous:
        dgemm(-1.0, X, C, 1.0, Y, overwrite_c=True)
    elif C.size:
        Y -= X @ C


def column_scales(team: Team, X: Array) -> Array:
    """The largest modulus in each column, or 1 for a zero column. Collective."""
    largest = team.max(np.maximum(X.max(axis=0, initial=0), -X.min(axis=0, initial=0)))
    return np.where(largest > 0, largest, 1.0)


def tall_norm(team: Team, X: Array) -> float:
    """The Frobenius norm, free of overflow in the squares; NaN or infinite if an entry is. Collective."""
    square = float(team.sum(np.einsum("ij,ij->", X, X)))
    if 1e-280 < square < 1e280 or np.isnan(square):
        return square**0.5
    scale = float(column_scales(team, X.reshape(-1, 1, order="A"))[0])
    return scale * float(team.sum(np.square(X / scale).sum())) ** 0.5
