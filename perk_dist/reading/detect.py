"""Finds a matrix file and its format, by content."""

import bz2
import gzip
import io
import lzma
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist.errors import InputError
from perk_dist.reading.archives import read_mat, read_npz
from perk_dist.reading.harwell_boeing import BOEING_HEADER, read_harwell_boeing
from perk_dist.reading.hdf5 import read_hdf5
from perk_dist.reading.limits import check_memory
from perk_dist.reading.mapped import NPY_MAGIC, MappedSparse, map_npy, map_petsc, petsc_index_type
from perk_dist.reading.matrix_market import BANNER, read_matrix_market
from perk_dist.reading.octave import OCTAVE_HEADER, read_octave
from perk_dist.reading.tables import Context, read_table
from perk_dist.reading.text import decoded
from perk_dist.reading.triplets import check_both_triangles, mirrored, triangles

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = (
    (0, b"\x80", "it is a pickle, which is never loaded"),
    (257, b"ustar", "it is a tar archive; unpack it first, and name the matrix inside"),
    (0, b"7z\xbc\xaf", "it is a 7z archive; unpack it first"),
    (0, b"Rar!", "it is a RAR archive; unpack it first"),
    (0, b"\x28\xb5\x2f\xfd", "it is packed with zstd; unpack it first"),
    (0, b"\xd0\xcf\x11\xe0", "it is a spreadsheet; save the sheet as CSV"),
    (0, b"version https://git-lfs", "it is a Git LFS pointer, not the file itself; run git lfs pull"),
    (0, b"Octave-1-", "it is in Octave's binary format; save it with -v7 or -text"),
)


class MatrixFile(NamedTuple):
    path: Path
    variable: str | None
    origin: str  # as the user wrote it
    symmetry: str  # "symmetric", "hermitian" or "triangular", if the name ends so


def find(folder: Path, text: str) -> MatrixFile:
    """`text` is FILE or FILE:VARIABLE, relative to the folder, and may end in a word for its symmetry."""
    marked = re.fullmatch(r"(.+)[:+]\s*(symmetric|hermitian|triangular)", text, re.IGNORECASE)
    given, symmetry = (marked[1].rstrip(), marked[2].lower()) if marked else (text, "")
    name, _, variable = given.rpartition(":")
    for candidate, inside in [(given, None), *([(name, variable.strip())] if name else [])]:
        if path := _existing(folder / Path(candidate).expanduser()):
            return MatrixFile(path, inside, text, symmetry)
    if re.search(r"[\\\x00-\x1f]|^[A-Za-z]:/", text):
        raise InputError(
            f"the file {text!r} does not exist; it looks like a Windows path. Write / between folders, and no drive"
        )
    raise InputError(f"the file {folder / (name or given)} does not exist")


def _existing(path: Path) -> Path | None:
    """A file from a system that ignores letter case may be named in another one."""
    if path.exists():
        return path
    parent = _existing(path.parent)
    siblings = parent.iterdir() if parent and parent.is_dir() else ()
    alike = [other for other in siblings if other.name.lower() == path.name.lower()]
    return alike[0] if len(alike) == 1 else None


@contextmanager
def reading(file: MatrixFile) -> Iterator[None]:
    """Whatever a damaged file makes its parser raise becomes one message."""
    try:
        yield
    except Exception as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"cannot read {file.origin}: {cause}") from error


def _mapper(head: bytes) -> Any:
    return map_npy if head.startswith(NPY_MAGIC) else map_petsc if petsc_index_type(head) else None


def map_file(file: MatrixFile) -> Any:
    """Returns an array or MappedSparse that reads on demand; None for the formats that must be read whole."""
    if file.symmetry not in ("", "triangular"):
        return None
    with file.path.open("rb") as stream:
        mapper = _mapper(stream.read(8))
    return mapper(np.asarray(np.memmap(file.path, np.uint8, "r")), file.variable) if mapper else None


def read_whole(file: MatrixFile, context: Context) -> Any:
    """Returns an array or CSR matrix, of the type that the file has."""
    with ExitStack() as files:
        stream: IO[bytes] = files.enter_context(file.path.open("rb"))
        head = stream.read(8)
        stream.seek(0)
        for magic, unpack in _UNPACKERS.items():
            if head.startswith(magic):
                stream = files.enter_context(unpack(stream))
        X, may_be_half = _parse(stream, file.variable, context)
    if isinstance(X, MappedSparse):
        X = X.read_rows(slice(0, X.shape[0]), 0)
    elif sparse.issparse(X):
        check_memory(64 * max(X.shape), f"a matrix of shape {X.shape}")
        X = sparse.csr_matrix(X if X.ndim == 2 else X.reshape(-1, 1))
    if may_be_half and context.both_triangles and not file.symmetry and X.shape[0] == X.shape[1]:
        check_both_triangles(triangles(X))
    return mirrored(X, file.symmetry)


def _parse(stream: IO[bytes], variable: str | None, context: Context) -> tuple[Any, bool]:
    """Returns the matrix, and whether its format lets one triangle stand for a symmetric matrix without saying so."""
    head = stream.read(1024)
    stream.seek(0)
    if not head:
        raise ValueError("it is empty")
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return read_npz(stream, variable), False
    if _is_hdf5(stream):
        return read_hdf5(stream, variable, matlab=head.startswith(b"MATLAB")), False
    if mapper := _mapper(head):
        X = mapper(np.frombuffer(stream.read(), np.uint8), variable)
        return X, isinstance(X, MappedSparse)
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or _is_mat_4(head):
        return read_mat(stream, variable), False
    for offset, magic, refusal in _REFUSED:
        if head[offset:].startswith(magic):
            raise ValueError(refusal)
    text = decoded(stream.read())
    start = text[:4096]
    if OCTAVE_HEADER.match(start):
        return read_octave(io.StringIO(text), variable), False
    if not (BANNER.match(start) or BOEING_HEADER.match(start)):
        X = read_table(text, variable, context)
        return X, sparse.issparse(X)
    if variable:
        raise ValueError("its format holds no named variables")
    return read_matrix_market(text) if BANNER.match(start) else read_harwell_boeing(io.StringIO(text)), False


def _is_hdf5(stream: IO[bytes]) -> bool:
    """Looks for the signature of HDF5 after a user block of 0, 512, 1024, ... bytes; in a packed file, not far."""
    offset = 0
    last = math.inf if isinstance(stream, io.BufferedReader) else 1 << 16
    while offset <= last and stream.seek(offset) == offset and (mark := stream.read(8)) and mark != _HDF5:
        offset = max(2 * offset, 512)
    stream.seek(0)
    return mark == _HDF5


def _is_mat_4(head: bytes) -> bool:
    """Looks for the five small integers and the name that start a MAT file of version 4, which has no signature."""
    for order in "<>" if len(head) > 22 else "":
        kind, rows, columns, imaginary, length = np.frombuffer(head[:20], f"{order}i4").tolist()
        if 0 <= kind <= 1052 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 256:
            return head[19 + length : 20 + length] == b"\0"
    return False
