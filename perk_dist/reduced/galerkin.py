"""The Galerkin projection of one mode's operator."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, is_complex, norm
from perk_dist.cores.products import Operator, PerMode, dense
from perk_dist.factorisations import eigh, qr

# Beyond this ratio of its Ritz values, eigh loses more than 1e-10 of the slowest.
GRADED = 1e6
# Eigenvectors with this condition number still have four good digits on both sides together.
SOUND = 1e6


class Galerkin:
    """M^-1 H, with H = Q^H A Q and M = Q^H E Q (None without a mass matrix)."""

    def __init__(self, H: Operator, M: Array | None, symmetric: bool, real: bool | None = None) -> None:
        """A sparse H is made dense only where its eigenvalues are asked for. `real` defaults to the type of H."""
        self._given = H
        self.M = M
        self.size = H.shape[0]
        self.symmetric = symmetric or not self.size
        self.real = not is_complex(H) if real is None else real

    @cached_property
    def H(self) -> Array:
        return dense(self._given).astype(float if self.real else complex, copy=False)

    @cached_property
    def matrix(self) -> Array:
        return self.H if self.M is None else np.linalg.solve(self.M, self.H)

    @property
    def operator(self) -> Operator:
        """`matrix`, for products."""
        return self._given if self.M is None else self.matrix

    @cached_property
    def diagonalised(self) -> tuple[Array, Array, Array]:
        """Ritz values, vectors Z and Z^-1 of a symmetric side."""
        if self.M is None or self.H.size == 0:
            values, Z = eigh(self.H)
        else:
            values, Z = scipy.linalg.eigh(self.H, self.M, check_finite=False)
        if values.size and abs(values[0]) > GRADED * abs(values[-1]):
            with suppress(np.linalg.LinAlgError):
                values, Z = self._slow_values_kept(values[-1] + abs(values[-1]) + 1e3 * EPS * abs(values[0]))
        return values, Z, adjoint(Z) if self.M is None else adjoint(Z) @ self.M

    def _slow_values_kept(self, shift: float) -> tuple[Array, Array]:
        """eigh errs by eps ||H|| in every value. A Cholesky factor has only the square root of that range."""
        if self.M is None:
            Z, s, _ = np.linalg.svd(np.linalg.cholesky(shift * np.eye(len(self.H)) - self.H))
            return shift - s**2, Z
        unweight = np.linalg.inv(np.linalg.cholesky(self.M))
        Z, s, _ = np.linalg.svd(unweight @ np.linalg.cholesky(shift * self.M - self.H))
        return shift - s**2, adjoint(unweight) @ Z

    @cached_property
    def values(self) -> Array:
        return self.diagonalised[0] if self.symmetric else self.pairs[0]

    @cached_property
    def abscissa(self) -> float:
        return float(self.values.real.max()) if self.H.size else 0.0

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Ritz values and vectors. Without symmetry the vectors may be nearly dependent."""
        values, Z = self.diagonalised[:2] if self.symmetric else np.linalg.eig(self.matrix)
        return values, Z / np.linalg.norm(Z, axis=0)

    @cached_property
    def inverse_vectors(self) -> Array:
        """The inverse is huge if the vectors are dependent."""
        vectors = self.pairs[1]
        return np.linalg.inv(vectors + EPS * np.random.default_rng(0).standard_normal(vectors.shape))

    @property
    def eigenbasis(self) -> tuple[Array, Array, Array]:
        """Like `diagonalised`, for any side."""
        return self.diagonalised if self.symmetric else (*self.pairs, self.inverse_vectors)

    @cached_property
    def condition(self) -> float:
        """The condition number of the eigenvectors is estimated from the rows of their inverse."""
        return 1.0 if self.symmetric else float(np.linalg.norm(self.inverse_vectors, axis=1).max())

    @cached_property
    def schur(self) -> tuple[Array, Array]:
        """Ritz values, the slowest first, and the Schur vectors of the adjoint in that order."""
        if self.symmetric:
            values = self.values
            Z = adjoint(self.diagonalised[2])
        elif self.condition < SOUND:
            values = self.pairs[0]
            Z = adjoint(self.inverse_vectors)
        else:
            values, Z = np.linalg.eig(adjoint(self.matrix))
            values = values.conj()
        order = np.argsort(-values.real, kind="stable")
        return values[order], qr(Z[:, order])[0]

    @cached_property
    def triangular(self) -> tuple[Array, Array, Array]:
        """The upper triangular T, Z and Z^-1 of Z T Z^-1. Balancing permutes too, so what is triangular stays exact."""
        balanced, D = scipy.linalg.matrix_balance(self.matrix)
        T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced)) if self.real else scipy.linalg.schur(balanced)
        return T, D @ U, adjoint(U) @ (D.T / abs(D).max(axis=0)[:, None] ** 2)

    def plus(self, change: Array | complex) -> "Galerkin":
        """Returns the projection with a matrix, or a multiple of the identity, added to M^-1 H."""
        if isinstance(change, np.ndarray):
            H = self.matrix + change
            return Galerkin(H, None, self.symmetric and self.M is None and norm(H - adjoint(H)) <= 100 * EPS * norm(H))
        if not change:
            return self
        moved = Galerkin(
            self.H + change * (np.eye(len(self.H)) if self.M is None else self.M),
            self.M,
            self.symmetric and not change.imag,
        )
        if moved.symmetric:
            moved.diagonalised = (self.values + change, *self.diagonalised[1:])
        elif not self.symmetric:
            moved.pairs = (self.values + change, self.pairs[1])
            moved.inverse_vectors = self.inverse_vectors
        return moved


# The operator L S = sum_k S x_k H_k, which for a matrix is H S + S K^H.
LinearPart = PerMode[Galerkin]


def abscissa(modes: LinearPart) -> float:
    """Returns the largest real part of an eigenvalue of L."""
    return sum(mode.abscissa for mode in modes)
