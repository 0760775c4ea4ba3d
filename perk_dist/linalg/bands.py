"""Banded matrices, with periodic corners: bands[width + k, i] is the entry k places right of the diagonal in row i."""

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.parallel.layout import Layout

WIDEST_BAND = 16


def bands_of(layout: Layout, rows: sparse.csr_matrix) -> Array | None:
    """None if the band is too wide. Collective."""
    local = np.repeat(np.arange(layout.count, dtype=rows.indices.dtype), np.diff(rows.indptr))
    offsets = rows.indices - local - rows.indices.dtype.type(layout.start)
    corners = np.flatnonzero(abs(offsets) > layout.size // 2)
    offsets[corners] -= np.sign(offsets[corners]) * layout.size
    width = int(layout.team.max(int(abs(offsets).max(initial=1))))
    if width > WIDEST_BAND:
        return None
    bands = np.zeros((2 * width + 1, layout.count))
    bands[offsets + width, local] = rows.data
    return bands


def shifted_bands(pole: complex, E: Array | None, A: Array) -> Array:
    """Of pole E - A. For a complex pole, of the real matrix with real and imaginary parts interleaved."""
    mass = np.ones((1, 1)) if E is None else E
    width, reach = max(len(A), len(mass)) // 2, len(mass) // 2
    real = np.zeros((2 * width + 1, A.shape[1]))
    np.negative(A, out=real[width - len(A) // 2 :][: len(A)])
    real[width - reach : width + reach + 1] += pole.real * mass
    if not pole.imag:
        return real
    middle = max(2 * width, 2 * reach + 1)
    both = np.zeros((2 * middle + 1, 2 * A.shape[1]))
    both[middle - 2 * width : middle + 2 * width + 1 : 2] = np.repeat(real, 2, axis=1)
    both[middle - 2 * reach + 1 : middle + 2 * reach + 2 : 2, 0::2] = -pole.imag * mass
    both[middle - 2 * reach - 1 : middle + 2 * reach : 2, 1::2] = pole.imag * mass
    return both


def gershgorin_bound(layout: Layout, bands: Array) -> float:
    """No eigenvalue has a larger real part. Collective."""
    diagonal = bands[len(bands) // 2]
    return float(layout.team.max((abs(bands).sum(axis=0) - abs(diagonal) + diagonal).max(initial=-np.inf)))
