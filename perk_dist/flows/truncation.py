"""Coordinates as factors, and their truncation to low rank."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part, norm, pad, rank_for

# Singular values below this part of the norm are rounding errors.
ROUNDING = 8 * EPS


class Factors(NamedTuple):
    """U diag(s) V^H. From `decompose`, U and V are orthonormal; if symmetric, V is U and s has signs."""

    U: Array
    s: Array
    V: Array

    @property
    def matrix(self) -> Array:
        return (self.U * self.s) @ adjoint(self.V)

    def leading(self, rank: int) -> "Factors":
        U = self.U[:, :rank]
        return Factors(U, self.s[:rank], U if self.V is self.U else self.V[:, :rank])

    def padded(self, rows: int, columns: int) -> "Factors":
        U = pad(self.U, rows)
        return Factors(U, self.s, U if self.V is self.U and rows == columns else pad(self.V, columns))


class Iterate(NamedTuple):
    """Coordinates S, and their singular value decomposition if they were truncated."""

    S: Array
    svd: Factors | None = None

    def padded(self, rows: int, columns: int) -> "Iterate":
        """In bases that have grown."""
        if self.S.shape == (rows, columns):
            return self
        return Iterate(pad(self.S, rows, columns), self.svd and self.svd.padded(rows, columns))

    def restricted(self, C: Array, D: Array) -> "Iterate":
        """In the bases Q C and P D, which must hold it."""
        return Iterate(
            adjoint(C) @ self.S @ D, self.svd and Factors(adjoint(C) @ self.svd.U, self.svd.s, adjoint(D) @ self.svd.V)
        )


@dataclass(frozen=True)
class Truncation:
    """To the lowest rank within `rtol`, but to no more than `most`."""

    symmetric: bool
    rtol: float = 0.0
    most: int | None = None

    def __call__(self, Z: Array) -> tuple[Iterate, float]:
        """Also returns the norm of what was dropped."""
        whole = decompose(Z, self.symmetric)
        kept = whole.leading(self.rank(whole.s))
        return Iterate(kept.matrix, kept), norm(whole.s[len(kept.s) :])

    def rank(self, s: Array) -> int:
        return min(rank_for(abs(s), max(self.rtol, ROUNDING) * norm(s)), self.most or len(s))


def decompose(Z: Array, symmetric: bool) -> Factors:
    """With weights of descending modulus."""
    if symmetric:
        s, U = np.linalg.eigh(hermitian_part(Z))
        order = np.argsort(-abs(s))
        U = U[:, order]
        return Factors(U, s[order], U)
    try:
        U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices
        U, s, Vt = scipy.linalg.svd(Z, full_matrices=False, lapack_driver="gesvd")
    return Factors(U, s, adjoint(Vt))


def singular_values(Z: Array, symmetric: bool) -> Array:
    return np.sort(abs(np.linalg.eigvalsh(Z)))[::-1] if symmetric else np.linalg.svd(Z, compute_uv=False)
