"""Hashes of entries with their positions, whose sums do not depend on how the rows are split. They need no MPI."""

import numpy as np

from perk_dist.arrays import Array


def _mix(x: Array) -> Array:
    """Returns the output function of SplitMix64."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def random_bits(rows: Array, columns: Array | int) -> Array:
    """Returns 64 fixed pseudo-random bits for each position."""
    return _mix(rows.astype(np.uint64) ^ _mix(np.atleast_1d(columns).astype(np.uint64)))


def digest(rows: Array, columns: Array | int, values: Array) -> int:
    """Returns the sum of the hashes of these entries. The rows and the columns broadcast to the values."""
    if values.dtype.kind == "c":
        return digest(rows, columns, values.real) + digest(rows, ~np.asarray(columns), values.imag)
    bits = np.ascontiguousarray(values, dtype=float).view(np.uint64)
    return int(_mix(random_bits(rows, columns) ^ bits).sum(dtype=np.uint64))


def block_digest(X: Array, first_row: int = 0) -> int:
    """Returns the digest of consecutive rows of a matrix. It reads them in parts that fit a processor's cache."""
    columns = np.arange(X.shape[1])
    count = 1 + (1 << 14) // (1 + len(columns))
    parts = ((start, X[start : start + count]) for start in range(0, len(X), count))
    return sum(digest(first_row + start + np.arange(len(part))[:, None], columns, part) for start, part in parts)


def as_checksum(total: int) -> str:
    return f"{total % 2**64:016x}"
