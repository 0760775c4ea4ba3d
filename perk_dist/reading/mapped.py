"""The formats of which a rank can read just its own part: .npy and PETSc binary. Buffers are arrays of bytes."""

import io
import math
from typing import IO, Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array

NPY_MAGIC = b"\x93NUMPY"
# PETSc's binary files start with this number for a matrix.
MAT_ID = 1211216
# And with this one for a vector.
VEC_ID = 1211214
_SCAN_ROWS = 1 << 16


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    return shape, fortran, dtype


def map_npy(buffer: Array, variable: str | None = None) -> Array:
    if variable:
        raise ValueError("a .npy file holds no named variables")
    stream = io.BytesIO(buffer[:65536].tobytes())
    shape, fortran, dtype = npy_header(stream)
    return _view(buffer, stream.tell(), dtype, math.prod(shape)).reshape(shape, order="F" if fortran else "C")


def _view(buffer: Array, offset: int, dtype: Any, count: int) -> Array:
    end = offset + count * np.dtype(dtype).itemsize
    if count < 0 or end > len(buffer):
        raise ValueError(f"its header declares {end} bytes, but it has {len(buffer)}: it is truncated or too large")
    return buffer[offset:end].view(dtype)


def petsc_index_type(head: bytes) -> str | None:
    """Returns the type of the indices, or None unless the bytes start a PETSc matrix or vector."""
    return next((f">i{size}" for size in (4, 8) if int.from_bytes(head[:size], "big") in (MAT_ID, VEC_ID)), None)


class MappedSparse:
    def __init__(self, shape: tuple[int, int], lengths: Array, columns: Array, values: Array) -> None:
        self.shape = shape
        self.lengths = lengths
        self.columns = columns
        self.values = values

    def entries_in(self, rows: slice) -> int:
        return int(self.lengths[rows].sum(dtype=np.int64))

    def read_rows(self, rows: slice, entries_before: int) -> sparse.csr_matrix:
        lengths = self.lengths[rows].astype(np.int64)
        starts = np.concatenate([[0], np.cumsum(lengths)])
        entries = slice(entries_before, entries_before + int(starts[-1]))
        columns = self.columns[entries].astype(np.int64)
        complete = rows.stop < self.shape[0] or entries.stop == len(self.columns)
        if (lengths < 0).any() or len(columns) != starts[-1] or not complete:
            raise ValueError("its row lengths do not add up to its number of entries")
        if ((columns < 0) | (columns >= self.shape[1])).any():
            raise ValueError("a column index is out of range")
        return sparse.csr_matrix(
            (self.values[entries].astype(np.result_type(self.values, float)), columns, starts),
            (len(lengths), self.shape[1]),
        )

    def read_columns(self, columns: slice) -> sparse.csr_matrix:
        parts = [sparse.csr_matrix((0, columns.stop - columns.start))]
        before = 0
        scan = max(1, _SCAN_ROWS * self.shape[0] // max(len(self.values), 1))
        for start in range(0, self.shape[0], scan):
            rows = slice(start, start + scan)
            parts.append(self.read_rows(rows, before)[:, columns])
            before += self.entries_in(rows)
        return sparse.vstack(parts, "csr")


def map_petsc(buffer: Array, variable: str | None = None) -> Array | MappedSparse:
    """Returns the object at the position `variable`, from 1; or else the only one, or vectors side by side."""
    objects = list[Any]()
    offsets = [0]
    while not objects or petsc_index_type(buffer[offsets[-1] :][:8].tobytes()):
        X, end = _petsc_object(buffer[offsets[-1] :])
        objects.append(X)
        offsets.append(offsets[-1] + end)
    if offsets[-1] < len(buffer) and not variable:
        raise ValueError(
            f"{len(buffer) - offsets[-1]} bytes that are no matrix or vector follow; add :1 to read the first"
        )
    first = objects[0]
    if variable and variable.isdigit() and 1 <= int(variable) <= len(objects):
        return objects[int(variable) - 1]
    if len(objects) == 1 and not variable:
        return first
    if (
        not variable
        and isinstance(first, np.ndarray)
        and first.ndim == 1
        and all(X.shape == first.shape for X in objects)
    ):
        return np.lib.stride_tricks.as_strided(first, (len(first), len(objects)), (first.itemsize, offsets[1]))
    listed = [
        f"{j}: {' x '.join(map(str, X.shape))} {'matrix' if len(X.shape) > 1 else 'vector'}"
        for j, X in enumerate(objects[:9], 1)
    ]
    raise ValueError(f"it holds {len(objects)} object(s) ({', '.join(listed)}); name one by its position, as in FILE:1")


def _petsc_object(buffer: Array) -> tuple[Array | MappedSparse, int]:
    """Returns the first object, which has indices of either width, and where it ends."""
    index = petsc_index_type(buffer[:8].tobytes())
    width = np.dtype(index).itemsize
    kind, m = _view(buffer, 0, index, 2).tolist()
    if kind == VEC_ID:
        return (values := _scalars(buffer, 2 * width, m)), 2 * width + values.nbytes
    n, count = _view(buffer, 2 * width, index, 2).tolist()
    if count == -1:
        return (values := _scalars(buffer, 4 * width, m * n)).reshape(m, n), 4 * width + values.nbytes
    lengths = _view(buffer, 4 * width, index, m)
    if count == 2**31 - 1 or count < 0:  # more than 32 bits hold: PETSc writes the largest number, or it has wrapped
        count = int(lengths.sum(dtype=np.int64))
    columns = _view(buffer, (4 + m) * width, index, count)
    values = _scalars(buffer, start := (4 + m + count) * width, count)
    return MappedSparse((m, n), lengths, columns, values), start + values.nbytes


def _scalars(buffer: Array, offset: int, count: int) -> Array:
    """The format does not name its scalars, so they are told by where the object ends."""
    for dtype in (">f8", ">c16", ">f4"):
        end = offset + count * np.dtype(dtype).itemsize
        if end == len(buffer) or petsc_index_type(buffer[end : end + 8].tobytes()):
            return _view(buffer, offset, dtype, count)
    return _view(buffer, offset, ">f8", count)


def write_petsc(stream: IO[bytes], matrix: Any) -> None:
    X = sparse.csr_matrix(matrix)
    X.sum_duplicates()
    index = ">i4" if max(*X.shape, X.nnz) < 2**31 else ">i8"
    for part in ([MAT_ID, *X.shape, X.nnz], np.diff(X.indptr), X.indices):
        stream.write(np.asarray(part).astype(index).data)
    stream.write(X.data.astype(">c16" if X.dtype.kind == "c" else ">f8").data)
