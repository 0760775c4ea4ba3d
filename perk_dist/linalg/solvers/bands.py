"""Banded matrices, with periodic corners: bands[width + k, i] is the entry k places right of the diagonal in row i."""

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array, narrowed
from perk_dist.parallel.layout import Layout

# The work of the banded solver grows with the square of the width, so wider bands go to a sparse solver.
WIDEST_BAND = 16


def bands_of(layout: Layout, rows: sparse.csr_matrix) -> Array | None:
    """Returns the bands of these rows, or None if there are too many. Collective."""
    local = np.repeat(np.arange(layout.count, dtype=rows.indices.dtype), np.diff(rows.indptr))
    offsets = rows.indices - local - rows.indices.dtype.type(layout.start)
    corners = np.flatnonzero(abs(offsets) > layout.size // 2)
    offsets[corners] -= np.sign(offsets[corners]) * layout.size
    width = int(layout.team.max(int(abs(offsets).max(initial=1))))
    if width > WIDEST_BAND:
        return None
    bands = np.zeros((2 * width + 1, layout.count), rows.dtype)
    bands[offsets + width, local] = rows.data
    return bands


def shifted_bands(pole: complex, E: Array | None, A: Array) -> Array:
    """Returns the bands of pole E - A."""
    mass = narrowed(pole) * (np.ones((1, 1)) if E is None else E)
    width = max(len(A), len(mass)) // 2
    reach = len(mass) // 2
    bands = np.zeros((2 * width + 1, A.shape[1]), np.result_type(mass, A))
    np.negative(A, out=bands[width - len(A) // 2 :][: len(A)])
    bands[width - reach : width + reach + 1] += mass
    return bands


def gershgorin_bound(layout: Layout, bands: Array) -> float:
    """No eigenvalue has a larger real part. Collective."""
    diagonal = bands[len(bands) // 2]
    return float(layout.team.max((abs(bands).sum(axis=0) - abs(diagonal) + diagonal.real).max(initial=-np.inf)))
