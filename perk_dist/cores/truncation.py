"""Coordinates as factors, and their truncation to low rank."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part, norm, pad, rank_for
from perk_dist.cores.hosvd import Hosvd, hosvd, mode_svd
from perk_dist.cores.products import multi_mode_dot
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

    def mapped(self, matrices: Sequence[Array]) -> "Factors":
        return Factors(matrices[0] @ self.U, self.s, matrices[1] @ self.V)


class Iterate(NamedTuple):
    """Coordinates S, and their singular value decomposition if they were truncated."""

    S: Array
    svd: Any = None  # `Factors`, or for more modes `Hosvd`

    def padded(self, *shape: int) -> "Iterate":
        """In bases that have grown."""
        if self.S.shape == shape:
            return self
        return Iterate(pad(self.S, *shape), self.svd and self.svd.padded(*shape))

    def restricted(self, kept: Sequence[Array]) -> "Iterate":
        """In the bases Q_k kept[k], which must hold it."""
        inverses = [*map(adjoint, kept)]
        return Iterate(multi_mode_dot(self.S, inverses), self.svd and self.svd.mapped(inverses))


@dataclass(frozen=True)
class Truncation:
    """To the lowest rank within `rtol`, but to no more than `most`; or in each mode of a tensor, than its own."""

    symmetric: bool
    rtol: float = 0.0
    most: int | None = None
    mode_ranks: tuple[int, ...] = ()

    def __call__(self, Z: Array) -> tuple[Iterate, float]:
        """Also returns the norm of what was dropped."""
        if Z.ndim > 2:
            tucker, dropped = self.by_modes(Z)
            return Iterate(tucker.matrix, tucker), dropped
        whole = decompose(Z, self.symmetric)
        kept = whole.leading(self.rank(whole.s))
        return Iterate(kept.matrix, kept), norm(whole.s[len(kept.s) :])

    def by_modes(self, Z: Array) -> tuple[Hosvd, float]:
        """The squares of the modes' errors add up."""
        most = self.mode_ranks or ([self.most] * Z.ndim if self.most else [])
        return hosvd(Z, replace(self, rtol=self.rtol / Z.ndim**0.5).rank, most)

    def rank(self, s: Array) -> int:
        return min(rank_for(abs(s), max(self.rtol, ROUNDING) * norm(s)), self.most or len(s))


def decompose(Z: Array, symmetric: bool) -> Factors:
    """With weights of descending modulus."""
    if symmetric:
        s, U = eigh(hermitian_part(Z))
        order = (-abs(s)).argsort()
        U = U.take(order, axis=1)
        return Factors(U, s[order], U)
    try:
        U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices
        U, s, Vt = scipy.linalg.svd(Z, full_matrices=False, lapack_driver="gesvd")
    return Factors(U, s, adjoint(Vt))


def singular_values(Z: Array, symmetric: bool) -> Array:
    """With more than two modes, the largest of the first values of all modes, then of the second ones, and so on."""
    if Z.ndim > 2:
        return np.max([pad(mode_svd(Z, mode)[1], max(Z.shape)) for mode in range(Z.ndim)], axis=0)
    return np.sort(abs(np.linalg.eigvalsh(Z)))[::-1] if symmetric else np.linalg.svd(Z, compute_uv=False)
