"""Products with tall blocks: this rank's rows, in Fortran order. Rows are taken in chunks that stay in cache."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.blas import dgemm, zgemm

from perk_dist.arrays import Array, is_complex
from perk_dist.parallel.team import Team

# Tall blocks are worked on in chunks of so many rows, which stay in the cache and keep temporaries small.
CHUNK_ROWS = 4096
# A product of matrices first copies the wide one. For up to this many columns, one product each is up to twice as fast.
SINGLE_COLUMNS = 3


def chunks(rows: int, size: int = CHUNK_ROWS, first: int = 0) -> Iterator[slice]:
    return (slice(start, min(start + size, rows)) for start in range(first, rows, size))


def empty(rows: int, columns: int, dtype: DTypeLike = float) -> Array:
    return np.empty((rows, columns), dtype, order="F")


def beside(*blocks: Array) -> Array:
    return np.concatenate([block.T for block in blocks]).T


def _times(A: Array, B: Array) -> Array:
    """Returns A B, for an A that stays in cache."""
    return (A @ B.T[:, :, None])[:, :, 0].T if B.shape[1] <= SINGLE_COLUMNS else A @ B


def inner(team: Team, X: Array, Y: Array) -> Array:
    """Returns X^H Y. Collective."""
    local = _times(X[:CHUNK_ROWS].T, Y[:CHUNK_ROWS].conj())  # Y is mostly the narrower
    for rows in chunks(len(X), first=CHUNK_ROWS):
        local += _times(X[rows].T, Y[rows].conj())
    return team.sum(local).conj()


def combine(X: Array, C: Array, out: Array | None = None) -> Array:
    """Returns X C. `out` may overlap X."""
    out = empty(len(X), C.shape[1], np.result_type(X, C)) if out is None else out
    for rows in chunks(len(X)):
        if C.shape[1] <= SINGLE_COLUMNS:
            out[rows] = _times(X[rows], C)
        else:
            np.matmul(C.T, X[rows].T, out=out[rows].T)
    return out


def subtract(Y: Array, X: Array, C: Array) -> None:
    """Subtracts X C from Y, in place."""
    if C.shape[1] > SINGLE_COLUMNS and C.size and Y.size and Y.flags.f_contiguous and X.flags.f_contiguous:
        (zgemm if is_complex(Y) else dgemm)(-1.0, X, C, 1.0, Y, overwrite_c=True)
    elif C.size:
        for rows in chunks(len(X)):
            Y[rows] -= _times(X[rows], C)


def column_scales(team: Team, X: Array) -> Array:
    """Returns the largest real or imaginary part in each column, or 1 for a zero column. Collective."""
    X = split(X) if is_complex(X) else X
    largest = team.max(np.maximum(X.max(axis=0, initial=0), -X.min(axis=0, initial=0)))
    return np.where(largest > 0, largest, 1.0)


def tall_norm(team: Team, X: Array) -> float:
    """Returns the Frobenius norm, free of overflow in the squares; NaN or infinite if an entry is. Collective."""
    X = split(X) if is_complex(X) else X
    square = float(team.sum(np.einsum("ij,ij->", X, X)))
    if 1e-280 < square < 1e280 or np.isnan(square):
        return square**0.5
    scale = float(column_scales(team, X.reshape(-1, 1, order="A"))[0])
    return scale * float(team.sum(np.square(X / scale).sum())) ** 0.5


def row_squares(X: Array) -> Array:
    return np.asarray(sum(np.einsum("ij,ij->i", part, part) for part in ((X.real, X.imag) if is_complex(X) else (X,))))


def split(X: Array) -> Array:
    """Returns real rows, with the real and imaginary parts interleaved. That is how they lie in memory."""
    return np.ascontiguousarray(X.T, complex).view(float).T


def join(Y: Array) -> Array:
    """Undoes `split`."""
    return np.ascontiguousarray(Y.T).view(complex).T


def by_parts(real_map: Callable[[Array], Array], X: Array) -> Array:
    """Applies a real linear map to a block that may be complex."""
    if not is_complex(X):
        return real_map(X)
    both = real_map(beside(X.real, X.imag))
    Y = empty(len(both), X.shape[1], complex)
    Y.real = both[:, : X.shape[1]]
    Y.imag = both[:, X.shape[1] :]
    return Y
