"""Truncation of coordinates to low rank. Small and local."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, norm, rank_for


class Point(NamedTuple):
    """Coordinates U diag(s) V^T with orthonormal U and V. If symmetric, V is U and s has signs."""

    U: Array
    s: Array
    V: Array

    @property
    def matrix(self) -> Array:
        return (self.U * self.s) @ self.V.T


def untruncated(Z: Array) -> Point:
    """Z as a point whose U is not orthonormal, which only `matrix` may be asked of."""
    return Point(Z, np.ones(Z.shape[1]), np.eye(Z.shape[1]))


def truncate(Z: Array, symmetric: bool, rtol: float = 0.0, most: int | None = None) -> tuple[Point, float]:
    """The lowest rank within rtol of Z, but no more than `most`; and the norm of what was dropped."""
    if symmetric:
        s, U = np.linalg.eigh((Z + Z.T) / 2)
        order = np.argsort(-abs(s))
        s, U = s[order], U[:, order]
    else:
        try:
            U, s, Vt = np.linalg.svd(Z, full_matrices=False)
        except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices
            U, s, Vt = scipy.linalg.svd(Z, full_matrices=False, lapack_driver="gesvd")
    rank = min(rank_for(abs(s), max(rtol, 8 * EPS) * norm(s)), most or len(s))
    U = U[:, :rank]
    return Point(U, s[:rank], U if symmetric else Vt[:rank].T), norm(s[rank:])
