"""Noise and checksums that depend on the position of an entry, and not on how the rows are split."""

import numpy as np

from perk_dist.arrays import Array
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team


def _mix(x: Array) -> Array:
    """The SplitMix64 output function."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def _positions(rows: Array, columns: Array | int) -> Array:
    return rows.astype(np.uint64) ^ _mix(np.atleast_1d(columns).astype(np.uint64))


def random_bits(indices: Array, column: int) -> Array:
    """64 for each index. Not collective."""
    return _mix(_positions(indices, column))


def noise(layout: Layout, columns: int, first: int = 0) -> Array:
    """Returns this rank's rows of so many columns of a fixed pseudo-random matrix, from the `first` on.

    Its entries have mean 0 and variance 1. Not collective.
    """
    X = np.empty((layout.count, columns), order="F")
    for j in range(columns):
        X[:, j] = random_bits(layout.indices, first + j).view(np.int64) * (3**0.5 / 2**63)
    return X


def _digest(rows: Array, columns: Array | int, values: Array) -> int:
    if values.dtype.kind == "c":
        return _digest(rows, columns, values.real) + _digest(rows, ~np.asarray(columns), values.imag)
    bits = np.ascontiguousarray(values, dtype=float).view(np.uint64)
    return int(_mix(_mix(_positions(rows, columns)) ^ bits).sum(dtype=np.uint64))


def _total(team: Team, digest: int) -> str:
    return f"{team.fold(digest, int.__add__) % 2**64:016x}"


def checksum(layout: Layout, X: Array) -> str:
    """Of a tall block. Collective."""
    return _total(layout.team, sum(_digest(layout.indices, j, column) for j, column in enumerate(X.T)))


def sparse_checksum(team: Team, rows: Array, columns: Array, values: Array) -> str:
    """Of the nonzero entries of a sparse matrix. Collective."""
    keep = values != 0
    return _total(team, _digest(rows[keep], columns[keep], values[keep]))
