"""The marginals of a train, and its mass. Local.

`rows[k]` is the matrix of one row that sums over mode k, in the coordinates of that mode.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.cores.train import Train


def marginals(S: Train, rows: Sequence[Array]) -> list[Array]:
    """Returns for each mode the coordinates of the sum over all the others."""
    summed = [(row @ G)[:, 0] for row, G in zip(rows, S)]
    before = accumulate(summed[:-1], np.matmul, initial=np.ones(1))
    after = [*accumulate((M.T for M in summed[:0:-1]), np.matmul, initial=np.ones(1))][::-1]
    return [np.tensordot(left, G, 1) @ right for left, G, right in zip(before, S, after)]


def with_mass(S: Train, rows: Sequence[Array], mass: float) -> Train:
    """Returns the train closest to S that has this mass, and whose marginals are those of S scaled to it.

    Scaling S itself would move its peak by the whole of the loss. With u_k the broadest vector of mass one and p_k the
    marginal of that mass, the least change is a multiple of u x u x ... + sum_k u x ... x (p_k - u_k) x ... x u.
    """
    own = marginals(S, rows)
    present = (rows[0] @ own[0]).item()
    if not present > 0:
        return S
    cores = []
    for row, marginal in zip(rows, own):
        u = row[0] / norm(row) ** 2
        cores.append(np.array([[u, marginal / present - u], [0 * u, u]]).transpose(0, 2, 1))
    cores[0] = (mass - present) * cores[0][:1]
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return S + Train(cores)
