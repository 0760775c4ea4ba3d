"""Coordinates as factors, and their truncation to low rank."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part, norm, pad, rank_for
from perk_dist.cores.hosvd import Hosvd, cuts, hosvd
from perk_dist.factorisations import eigh

# Singular values below this part of the norm are rounding errors.
ROUNDING = 8 * EPS


class Factors(NamedTuple):
    """U diag(s) V^H. From `decompose`, U and V are orthonormal; if symmetric, V is U and s has signs."""

    U: Array
    s: Array
    V: Array

    @property
    def matrix(self) -> Array:
        return (self.U * self.s).dot(adjoint(self.V))

    def leading(self, rank: int) -> "Factors":
        U = self.U[:, :rank]
        return Factors(U, self.s[:rank], U if self.V is self.U else self.V[:, :rank])

    def padded(self, rows: int, columns: int) -> "Factors":
        U = pad(self.U, rows)
        return Factors(U, self.s, U if self.V is self.U and rows == columns else pad(self.V, columns))


@dataclass(frozen=True)
class Truncation:
    """The rule to keep the lowest rank within `rtol`, but no more than `most`, or in each mode than its own rank."""

    symmetric: bool
    rtol: float = 0.0
    most: int | None = None
    mode_ranks: tuple[int, ...] = ()

    def of_matrix(self, Z: Array) -> tuple[Factors, float]:
        """Returns the truncated singular value decomposition, and the norm of what was dropped."""
        whole = decompose(Z, self.symmetric)
        rank = self.rank(whole.s)
        return whole.leading(rank), norm(whole.s[rank:])

    def of_tensor(self, Z: Array) -> tuple[Hosvd, float]:
        """Returns the truncated higher-order SVD, and the norm of what was dropped. The modes share the tolerance."""
        most = self.mode_ranks or ([self.most] * Z.ndim if self.most else [])
        return hosvd(Z, replace(self, rtol=self.rtol / cuts(Z) ** 0.5, most=None).rank, most)

    def rank(self, s: Array) -> int:
        return min(rank_for(abs(s), max(self.rtol, ROUNDING) * norm(s)), self.most or len(s))


def decompose(Z: Array, symmetric: bool) -> Factors:
    """Returns the singular value or eigenvalue decomposition, with weights of descending modulus."""
    if symmetric:
        s, U = eigh(hermitian_part(Z))
        order = (-abs(s)).argsort()
        U = U.take(order, axis=1)
        return Factors(U, s[order], U)
    if len(Z) < Z.shape[1]:  # LAPACK takes half as long again for a wide matrix
        V, s, U = decompose(adjoint(Z), False)
        return Factors(U, s, V)
    try:
        U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices
        U, s, Vt = scipy.linalg.svd(Z, full_matrices=False, lapack_driver="gesvd")
    return Factors(U, s, adjoint(Vt))
