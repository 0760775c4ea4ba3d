"""This rank's rows of operators and functions on one-dimensional grids. Local."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.linalg.blocks.tall import empty
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.parallel.layout import Layout


def interior_points(layout: Layout) -> Array:
    return (layout.indices + 1) / (layout.size + 1)


def tridiagonal(layout: Layout, stencil: tuple[Array | complex, ...], periodic: bool = False) -> Rows:
    index = np.int32 if 4 * layout.size < 2**31 else np.int64
    columns = layout.indices.astype(index)[:, None] + np.array([-1, 0, 1], index)
    values = np.column_stack([np.broadcast_to(entry, layout.count) for entry in stencil])
    if not periodic:
        values[(columns < 0) | (columns >= layout.size)] = 0.0
    starts = np.arange(0, 3 * layout.count + 1, 3, dtype=index)
    rows = sparse.csr_matrix((values.ravel(), columns.ravel() % layout.size, starts), (layout.count, layout.size))
    rows.eliminate_zeros()
    rows.sum_duplicates()
    return Rows(rows, "built in")


def diffusion(layout: Layout, conductivity: Callable[[Array], Array] = np.ones_like, decay: float = 0.0) -> Rows:
    """Returns d/dx (conductivity d/dx) - decay on (0, 1), with Dirichlet ends."""
    cells = layout.size + 1
    flux = conductivity((np.arange(layout.start, layout.stop + 1) + 0.5) / cells) * float(cells) ** 2
    return tridiagonal(layout, (flux[:-1], -flux[:-1] - flux[1:] - decay, flux[1:]))


def fourier_columns(layout: Layout, count: int) -> Array:
    """Returns the columns 1, sqrt(2) cos(2 pi k x) and sqrt(2) sin(2 pi k x) for k = 1, 2, ..."""
    x = interior_points(layout)
    columns = empty(layout.count, count)
    columns[:, 0] = 1.0
    for j in range(1, count):
        columns[:, j] = np.sqrt(2) * (np.cos if j % 2 else np.sin)(2 * np.pi * ((j + 1) // 2) * x)
    return columns
