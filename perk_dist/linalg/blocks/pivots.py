"""Rows that represent a tall block."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from perk_dist.arrays import Array
from perk_dist.linalg.blocks.tall import chunks
from perk_dist.parallel.layout import Layout

Candidates = tuple[Array, Array]


def _winners(indices: Array, rows: Array) -> Candidates:
    order = np.arange(len(rows))
    if rows.size:
        for i, j in enumerate(get_lapack_funcs("getrf", (rows,))(rows)[1]):
            order[i], order[j] = order[j], order[i]
    order = order[: rows.shape[1]]
    return indices[order], rows[order]


def _play(*entrants: Candidates) -> Candidates:
    return _winners(*map(np.concatenate, zip(*entrants)))


def pivot_rows(layout: Layout, Q: Array) -> Array:
    """Returns global indices at which Q interpolates well: the DEIM rows, by a tournament of LU pivots. Collective."""
    indices = layout.indices
    heats = [_winners(indices[rows], Q[rows]) for rows in chunks(len(Q))]
    return layout.team.fold(_play((indices[:0], Q[:0]), *heats), _play)[0]
