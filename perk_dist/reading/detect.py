"""Finds a matrix file and its format, by content."""

import bz2
import gzip
import lzma
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist.errors import InputError
from perk_dist.reading.archives import read_hdf5_mat, read_mat, read_npz
from perk_dist.reading.limits import check_memory
from perk_dist.reading.mapped import NPY_MAGIC, MappedSparse, map_npy, map_petsc, petsc_index_type
from perk_dist.reading.matrix_market import BANNER, read_matrix_market
from perk_dist.reading.text import as_text, read_table

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


class MatrixFile(NamedTuple):
    path: Path
    variable: str | None
    origin: str  # as the user wrote it


def find(folder: Path, text: str) -> MatrixFile:
    """`text` is FILE or FILE:VARIABLE, relative to the folder."""
    name, _, variable = text.rpartition(":")
    for candidate, inside in [(text, None), *([(name, variable.strip())] if name else [])]:
        if path := _existing(folder / Path(candidate).expanduser()):
            return MatrixFile(path, inside, text)
    raise InputError(f"the file {folder / (name or text)} does not exist")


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
    """An array or MappedSparse that reads on demand; None for the formats that must be read whole."""
    with file.path.open("rb") as stream:
        mapper = _mapper(stream.read(8))
    return mapper(np.asarray(np.memmap(file.path, np.uint8, "r"))) if mapper and not file.variable else None


def read_whole(file: MatrixFile) -> Any:
    """An array or CSR matrix, of the type that the file has."""
    with ExitStack() as files:
        stream: IO[bytes] = files.enter_context(file.path.open("rb"))
        head = stream.read(8)
        stream.seek(0)
        for magic, unpack in _UNPACKERS.items():
            if head.startswith(magic):
                stream = files.enter_context(unpack(stream))
        X = _parse(stream, file.variable)
    if isinstance(X, MappedSparse):
        return X.read_rows(slice(0, X.shape[0]), 0)
    if sparse.issparse(X):
        check_memory(64 * max(X.shape), f"a matrix of shape {X.shape}")
        return sparse.csr_matrix(X)
    return X


def _parse(stream: IO[bytes], variable: str | None) -> Any:
    head = stream.read(128)
    stream.seek(0)
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"PK"):
        return read_npz(stream, variable)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[124:] in (b"\0\2IM", b"\2\0MI"):
        if head.startswith(b"\x89HDF"):
            raise ValueError("it is HDF5 but not a MATLAB v7.3 file, so the order of its axes is unknown")
        return read_hdf5_mat(stream, variable)
    if head[124:] in (b"\0\1IM", b"\1\0MI") or (variable and head[1:4] == b"\0\0\0"):  # v4 has no signature
        return read_mat(stream, variable)
    if variable:
        raise ValueError("only .mat and .npz files hold named variables")
    if mapper := _mapper(head):
        return mapper(np.frombuffer(stream.read(), np.uint8))
    if head.startswith(b"\x80"):
        raise ValueError("it is a pickle, which is never loaded")
    text = as_text(stream)
    is_matrix_market = BANNER.match(text.read(4096))
    text.seek(0)
    return read_matrix_market(text) if is_matrix_market else read_table(text)
