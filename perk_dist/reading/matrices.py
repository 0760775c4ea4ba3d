"""Reads a matrix file onto the ranks. All collective."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import Rows, check_index_range, matrix_of
from perk_dist.parallel.layout import even_rows
from perk_dist.parallel.team import Team
from perk_dist.reading.detect import find, map_file, read_whole, reading
from perk_dist.reading.limits import check_memory
from perk_dist.reading.mapped import MappedSparse
from perk_dist.reading.tables import Context
from perk_dist.reading.triplets import check_both_triangles, triangles


def read_small(team: Team, folder: Path, text: str, context: Context) -> Rows:
    """Returns the whole matrix on every rank. The first one's `context` gets any notes."""

    def read() -> Any:
        file = find(folder, text)
        with reading(file):
            return read_whole(file, context)

    return Rows(team.decide(read), text)


def read_split(team: Team, folder: Path, text: str, context: Context, axis: int = 0, length: int | None = None) -> Rows:
    """Returns this rank's rows, or columns for axis 1. A vector of the expected `length` may lie either way."""
    file = team.decide(find, folder, text)
    with team.together(text, InputError, local=True), reading(file):
        X = map_file(file)
        mapped = X is not None
        if team.rank == 0 and not mapped:
            X = read_whole(file, context)
    if isinstance(X, MappedSparse):
        check_index_range(text, max(X.shape))
        own = even_rows(X.shape[axis], team.rank, team.size)
        before = team.before(0 if axis else X.entries_in(own))
        with team.together(text, InputError, local=True), reading(file):
            part = X.read_columns(own) if axis else X.read_rows(own, before)
        if context.both_triangles and not file.symmetry and X.shape[0] == X.shape[1]:
            counts = team.sum(triangles(part, own.start))
            with reading(file):
                check_both_triangles(counts)
        return Rows(part, text)
    with team.together(text, InputError, local=True):
        if X is not None:
            X = _oriented(X, text, axis, length)
            check_index_range(text, max(X.shape))
            with reading(file):
                if mapped:
                    check_memory(8 * X.size / team.size, f"an array of shape {X.shape}")
                part = _part(X, axis, team.rank, team.size)
    if not mapped and team.rank:
        part = team.large.recv(source=0)
    elif not mapped:
        for rank in range(1, team.size):
            team.large.send(_part(X, axis, rank, team.size), rank)
    return Rows(part, text)


def _oriented(X: Any, name: str, axis: int, length: int | None) -> Any:
    if X.ndim > 2:
        matrix_of(X[:0], name)
    X = X if X.ndim == 2 else X.reshape((1, -1) if axis else (-1, 1))
    return X.T if X.shape[axis] == 1 and X.shape[1 - axis] == length else X


def _part(X: Any, axis: int, rank: int, ranks: int) -> Any:
    own = even_rows(X.shape[axis], rank, ranks)
    part = X[:, own] if axis else X[own]
    return part if sparse.issparse(part) else np.array(part, order="C" if axis else "F")
