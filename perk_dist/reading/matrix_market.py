"""Matrix Market. SciPy's reader rejects several spellings that users' files have."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import product
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.reading.limits import check_memory
from perk_dist.reading.text import FORTRAN_EXPONENTS

BANNER = re.compile(r"\s*%+\s*matrixmarket\b", re.IGNORECASE)
_MARKS = b"\n .-+eE"
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(text: IO[str]) -> Any:
    return _read(text, quickly=True)


def _read(text: IO[str], quickly: bool) -> Any:
    banner = next(line for line in text if line.strip())
    words = [*BANNER.sub("", banner).lower().split(), "general"]
    if len(words) < 4 or words[0] not in ("matrix", "vector") or words[1] not in ("coordinate", "array"):
        raise ValueError(f"its banner {banner.strip()[:80]!r} is not that of a Matrix Market matrix")
    kind, storage, field, symmetry = words[:4]
    if field not in ("real", "double", "complex", "integer", "unsigned-integer", "pattern") or symmetry not in _MIRROR:
        raise ValueError(f"its banner has an unknown field or symmetry: {field} {symmetry}")
    lines = (line.translate(FORTRAN_EXPONENTS) for line in text if line.strip() and not line.lstrip().startswith("%"))
    sizes = next(lines, "").partition("%")[0].split()
    if kind == "vector":
        sizes.insert(1, "1")
    if len(sizes) != 2 + (storage == "coordinate") or not all(size.isdigit() for size in sizes):
        raise ValueError("its line of sizes is missing or malformed")
    shape, mirror = (int(sizes[0]), int(sizes[1])), _MIRROR[symmetry]
    if mirror and shape[0] != shape[1]:
        raise ValueError(f"it is {symmetry} but {shape[0]} x {shape[1]}")
    width, hermitian = {"pattern": 0, "complex": 2}.get(field, 1), symmetry == "hermitian"
    if quickly and kind == "matrix" and width == 1 and (storage == "coordinate" or not mirror):
        check_memory(64 * (int(sizes[2]) + max(shape)) if sizes[2:] else 64 * shape[0] * shape[1], _declared(sizes))
        if (X := _plainly_written(text.read().encode(), storage, sizes)) is None:
            text.seek(0)
            return _read(text, quickly=False)
        return X if storage == "array" else _mirrored(X.tocsr(), mirror, False)
    if storage == "array":
        return _array(lines, shape, mirror, width, hermitian)
    check_memory(64 * (int(sizes[2]) + max(shape)), _declared(sizes))
    table = _table(lines, int(sizes[2]), 1 + (kind == "matrix") + width)
    table = np.insert(table, 1, 1, axis=1) if kind == "vector" else table
    return from_triplets(table[:, :2], _values(table[:, 2:]), shape, mirror, hermitian)


def _declared(sizes: list[str]) -> str:
    return " x ".join(sizes[:2]) + (f" with {sizes[2]} entries" if sizes[2:] else " entries")


def _plainly_written(body: bytes, storage: str, sizes: list[str]) -> Any:
    """By SciPy, which is thirty times as fast, but drops what it cannot parse. So None unless each line is plain."""
    indices = b"  " * (storage == "coordinate")
    exponents = (b"", b"e", b"e-", b"e+", b"E", b"E-", b"E+")
    plain = [b"", *(indices + b"".join(parts) for parts in product((b"", b"-"), (b"", b"."), exponents))]
    # Without its digits a line is plain if each three characters in a row occur in plain text too.
    sample = b"\n".join(b"\n".join(pair) for pair in product(plain, repeat=2))
    shapes = body.translate(None, b"0123456789")
    if shapes.translate(None, _MARKS) or _triples(shapes).translate(None, _triples(sample)):
        return None
    codes = np.frombuffer(body, np.uint8)
    before_minus = codes[np.flatnonzero(codes[1:] == ord("-"))]
    if not (np.isin(before_minus, list(b" \neE")).all() and body.endswith(b"\n") and all(map(int, sizes))):
        return None
    header = f"%%MatrixMarket matrix {storage} real general\n{' '.join(sizes)}\n"
    try:
        return scipy.io.mmread(io.BytesIO(header.encode() + body), spmatrix=True)
    except (ValueError, OverflowError):
        return None


def _triples(shapes: bytes) -> bytes:
    """Each three marks in a row as a number in base 6, which fits a byte. e and E count as one mark."""
    x = np.frombuffer((b"\n\n" + shapes + b"\n").translate(bytes.maketrans(_MARKS, b"\0\1\2\3\4\5\5")), np.uint8)
    return bytes(36 * x[:-2] + 6 * x[1:-1] + x[2:])


def _values(table: Array) -> Array:
    """From no column for a pattern, one, or real and imaginary parts."""
    if table.shape[1] == 2:
        return table[:, 0] + 1j * table[:, 1]
    return table[:, 0] if table.shape[1] else np.ones(len(table))


def _table(lines: Iterator[str], count: int, width: int) -> Array:
    try:
        with warnings.catch_warnings(action="ignore"):  # no entries are no fault
            table = np.loadtxt(lines, comments="%", ndmin=2)
    except ValueError as error:
        hint = "; decimal commas are not allowed" if re.search(r"\d,\d", str(error)) else ""
        raise ValueError(f"an entry is malformed: {str(error).partition(';')[0].rstrip('.')}{hint}") from None
    table = table.reshape(-1, width) if width == 1 or not table.size else table
    if table.shape[1] != width:
        raise ValueError(f"its entries have {table.shape[1]} numbers each, but should have {width}")
    if len(table) != count:
        raise ValueError(
            f"it declares {count} entries, but holds {len(table)}" + "; is it truncated?" * (len(table) < count)
        )
    return table


def _array(lines: Iterator[str], shape: tuple[int, int], mirror: int, width: int, hermitian: bool) -> Array:
    (m, n), width = shape, max(width, 1)
    check_memory(16 * width * m * n, f"{m} x {n} entries")
    if not mirror:
        return _values(_table(lines, m * n, width)).reshape(shape, order="F")
    X = np.zeros(shape, complex if width > 1 else float)
    columns, rows = np.triu_indices(n, mirror < 0)
    X[rows, columns] = _values(_table(lines, len(rows), width))
    return X + mirror * np.tril(X.conj() if hermitian else X, -1).T


def from_triplets(
    indices: Array, values: Array, shape: tuple[int, int], mirror: int = 0, hermitian: bool = False
) -> sparse.csr_matrix:
    """Indices count from 1. One triangle is mirrored with the sign `mirror`, and conjugated if `hermitian`."""
    if (bad := ((indices < 1) | (indices > shape) | (indices != np.floor(indices))).any(axis=1)).any():
        i, j = indices[bad][0]
        raise ValueError(f"the index ({i:g}, {j:g}) is outside 1..{shape[0]} x 1..{shape[1]}")
    return _mirrored(sparse.csr_matrix((values, tuple(indices.T.astype(np.int64) - 1)), shape), mirror, hermitian)


def _mirrored(X: sparse.csr_matrix, mirror: int, hermitian: bool) -> sparse.csr_matrix:
    if not mirror:
        return X
    off = X - sparse.diags(X.diagonal())
    if abs(off).multiply(abs(off.T)).count_nonzero():
        raise ValueError("it is declared symmetric, but stores entries in both triangles")
    return sparse.csr_matrix(X + mirror * (off.conj() if hermitian else off).T)
