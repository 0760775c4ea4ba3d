"""Noise and checksums that depend on the position of an entry, and not on how the rows are split."""

import numpy as np

from perk_dist.arrays import Array
from perk_dist.digests import as_checksum, block_digest, digest, random_bits
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team


def noise(layout: Layout, columns: int, first: int = 0) -> Array:
    """Returns this rank's rows of so many columns of a fixed pseudo-random matrix, from the `first` on.

    Its entries have mean 0 and variance 1. Not collective.
    """
    X = np.empty((layout.count, columns), order="F")
    for j in range(columns):
        X[:, j] = random_bits(layout.indices, first + j).view(np.int64) * (3**0.5 / 2**63)
    return X


def checksum(layout: Layout, X: Array) -> str:
    """Returns the checksum of a tall block. Collective."""
    return as_checksum(layout.team.fold(block_digest(X, layout.start), int.__add__))


def sparse_checksum(team: Team, rows: Array, columns: Array, values: Array) -> str:
    """Returns the checksum of the nonzero entries of a sparse matrix. Collective."""
    keep = values != 0
    return as_checksum(team.fold(digest(rows[keep], columns[keep], values[keep]), int.__add__))
