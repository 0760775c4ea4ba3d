"""Sparse matrices from triplets of row, column and value, and symmetric ones from one triangle."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.reading.limits import check_memory

_ROW_NAME = re.compile(r"(rows?|i|r)([_-]?(ind[a-z]*|idx|id))?", re.I)
_COLUMN_NAME = re.compile(r"(columns?|cols?|j|c)([_-]?(ind[a-z]*|idx|id))?", re.I)


def is_whole(X: Array) -> bool:
    return bool((np.floor(X.real) == X).all())


def triplet_order(lines: list[str]) -> list[int] | None:
    """Returns the places of the row, the column and the value, if one of the lines above a table names those."""
    for line in lines[::-1]:
        names = re.findall(r"[A-Za-z][\w-]*", re.sub(r"(?i)\s+(ind[a-z]*|idx)\b", "", line))
        rows = [j for j, name in enumerate(names) if _ROW_NAME.fullmatch(name)]
        columns = [j for j, name in enumerate(names) if _COLUMN_NAME.fullmatch(name)]
        if len(names) >= 3 and len(rows) == 1 and columns and max(rows[0], columns[0]) <= 1 + (len(names) == 3):
            return [rows[0], columns[0], 3 - rows[0] - columns[0]]
    return None


def may_be_triplets(X: Array) -> bool:
    """Returns whether a table has distinct pairs of indices and values, as a program would list them."""
    if X.shape[1] != 3 or len(X) < 2 or not is_whole(X[:, :2]):
        return False
    indices = X[:, :2].real
    if indices.min() < 0 or len(np.unique(indices, axis=0)) < len(X):
        return False
    ordered = any((np.lexsort(keys) == np.arange(len(X))).all() for keys in (indices.T, indices.T[::-1]))
    if is_whole(X):
        return bool(ordered and indices.max() <= len(X) and X[:, 2].all())
    return bool(ordered or indices.min() >= 1)


def sparse_from_table(X: Array, order: list[int], square: bool) -> sparse.csr_matrix:
    """Indices count from 1, unless one is 0. A first row of sizes gives the shape, and else the largest indices do."""
    if X.shape[1] != 3:
        raise ValueError(f"triplets have 3 columns, but it has {X.shape[1]}")
    if not (is_whole(X[:, order[:2]]) and np.isfinite(X[:, order[:2]]).all()):
        raise ValueError("an index of its triplets is not a whole number")
    first = X[0].real
    has_sizes = len(X) > 1 and is_whole(X[0]) and first[2] >= 0 and (first[:2] >= X[:, order[:2]].real).all()
    if has_sizes and first[2] != len(X) - 1:
        raise ValueError(
            f"its first row seems to declare {first[2]:g} entries, but {len(X) - 1} follow; is it truncated?"
            " If that row is an entry, move it down"
        )
    entries = X[int(has_sizes) :, order]
    indices = entries[:, :2].real + (entries[:, :2].real.min() == 0)
    m, n = first[:2] if has_sizes else [indices.max()] * 2 if square else indices.max(axis=0)
    check_memory(64 * max(m, n), f"a matrix of shape ({m:.0f}, {n:.0f})")
    return from_triplets(indices, entries[:, 2], (max(int(m), 1), max(int(n), 1)))


def from_triplets(indices: Array, values: Array, shape: tuple[int, int]) -> sparse.csr_matrix:
    """The k x 2 indices count from 1. The values of a repeated pair add up."""
    if (bad := ((indices < 1) | (indices > shape) | (indices != np.floor(indices))).any(axis=1)).any():
        i, j = indices[bad][0]
        raise ValueError(f"the index ({i:g}, {j:g}) is outside 1..{shape[0]} x 1..{shape[1]}")
    return sparse.csr_matrix((values, tuple(indices.T.astype(np.int64) - 1)), shape)


def mirrored(X: Any, symmetry: str) -> Any:
    """Returns the "symmetric", "hermitian" or "skew-symmetric" matrix of which X is half. Other words leave X."""
    if symmetry not in ("symmetric", "hermitian", "skew-symmetric"):
        return X
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"it is declared {symmetry}, but is {' x '.join(map(str, X.shape))}")
    X = sparse.csr_matrix(X, dtype=np.result_type(X.dtype, float))
    off_diagonal = X - sparse.diags(X.diagonal())
    if abs(off_diagonal).multiply(abs(off_diagonal.T)).count_nonzero():
        raise ValueError(f"it is declared {symmetry}, but stores entries in both triangles")
    other = off_diagonal.conj().T if symmetry == "hermitian" else off_diagonal.T
    return sparse.csr_matrix(X - other if symmetry == "skew-symmetric" else X + other)


def triangles(rows: Any, first_row: int = 0) -> Array:
    """Returns how many entries these rows of a sparse matrix have below its diagonal, and how many above."""
    entries = rows.tocoo()
    offsets = (entries.col - entries.row - first_row)[entries.data != 0]
    return np.array([(offsets < 0).sum(), (offsets > 0).sum()])


def check_both_triangles(counts: Array) -> None:
    """Raises if the counts of `triangles` show only one. Neither triplets nor PETSc's format mark half a matrix."""
    if np.count_nonzero(counts) == 1:
        raise ValueError(
            f"it holds only the {'lower' if counts[0] else 'upper'} triangle, as finite-element codes save a symmetric"
            " matrix; add :symmetric or :triangular to the file's name"
        )
