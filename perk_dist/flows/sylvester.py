"""Small algebraic Sylvester equations H S + S K^H + W = 0, also where pairs of modes neither grow nor decay."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import ztrsen, ztrsyl

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part, product
from perk_dist.flows.galerkin import Galerkin, LinearPart

# Eigenvectors of this condition number leave a solve eight digits, and refinement does the rest.
WELL_CONDITIONED = 1e4


class _Form(NamedTuple):
    """The matrix Z T Z^-1, with an upper triangular T. A diagonal T is held as a vector."""

    T: Array
    Z: Array
    inverse: Array

    @property
    def values(self) -> Array:
        return self.T if self.T.ndim == 1 else self.T.diagonal()

    def halved(self) -> "_Form":
        """Of a real matrix: with one of each pair of conjugate modes, which gives the real part of what both would."""
        if self.T.ndim > 1:
            return self
        kept = self.T.imag >= 0
        return _Form(self.T[kept], self.Z[:, kept] * (1 + (self.T[kept].imag > 0)), self.inverse[kept])

    def split(self, marked: Array) -> tuple["_Form", "_Form"]:
        """Its parts on the invariant subspaces of the marked eigenvalues and of the others."""
        if self.T.ndim == 1:
            first, second = (_Form(self.T[part], self.Z[:, part], self.inverse[part]) for part in (marked, ~marked))
            return first, second
        k = int(marked.sum())
        T, U, *_ = ztrsen(marked, self.T, np.eye(len(marked)), job="N")
        Z, inverse = self.Z @ U, adjoint(U) @ self.inverse
        Y = _triangular_solve(T[:k, :k], -T[k:, k:], -T[:k, k:], "N")  # removes the coupling
        return (
            _Form(T[:k, :k], Z[:, :k], inverse[:k] - Y @ inverse[k:]),
            _Form(T[k:, k:], Z[:, k:] + Z[:, :k] @ Y, inverse[k:]),
        )


class Sylvester:
    """The operator L S = H S + S K^H. A pair of modes is neutral if its rate has a real part within `resolution` of 0.

    Where there are such pairs, L is inverted on the complement of the modes that take part in them.
    """

    def __init__(self, modes: LinearPart, resolution: float = -1.0) -> None:
        self.real, self.symmetric = modes.left.real, modes.symmetric
        forms = modes.each(_form)
        self.values = forms[0].values, forms[-1].values
        self.rates = self.values[0][:, None] + self.values[1].conj()
        self.resolution = resolution if resolution < 0 else resolution + 8 * EPS * abs(self.rates).max(initial=0)
        self.neutral = abs(self.rates.real) <= self.resolution
        self._blocks, self._neutral_block = [(forms[0], forms[-1])], None
        if self.neutral.any():
            own, other = forms[0].split(self.neutral.any(axis=1)), forms[-1].split(self.neutral.any(axis=0))
            self._neutral_block, *self._blocks = [(a, b) for a in own for b in other]
        if self.real:
            self._blocks = [(a.halved(), b) for a, b in self._blocks]

    def solve(self, R: Array) -> Array:
        """S with L S + R = 0, but for the neutral pairs, on which S is zero."""
        S = np.zeros(R.shape)
        for a, b in self._blocks:
            S = S - a.Z @ (_triangular_solve(a.T, b.T, product(a.inverse, R) @ adjoint(b.inverse)) @ adjoint(b.Z))
        return self._typed(S + self._on_neutral_modes(R, neutral=False))

    def neutral_part(self, S: Array) -> Array:
        """The spectral projection on the neutral pairs."""
        return self._typed(np.zeros(S.shape) + self._on_neutral_modes(S, neutral=True))

    def _on_neutral_modes(self, R: Array, neutral: bool) -> Array | float:
        """The part of R on the neutral pairs; or the solution on the other pairs of the same modes."""
        if not self._neutral_block:
            return 0.0
        a, b = self._neutral_block
        if (abs((a.values[:, None] + b.values.conj()).real) <= self.resolution).all():  # there may be Jordan blocks
            return a.Z @ (a.inverse @ R @ adjoint(b.inverse)) @ adjoint(b.Z) if neutral else 0.0
        a, b = _diagonal(a), _diagonal(b)
        rates = a.values[:, None] + b.values.conj()
        marked = abs(rates.real) <= self.resolution
        factors = marked if neutral else ~marked / np.where(marked, 1.0, -rates)
        return a.Z @ (factors * (a.inverse @ R @ adjoint(b.inverse))) @ adjoint(b.Z)

    def _typed(self, S: Array) -> Array:
        S = S.real if self.real else S.astype(complex, copy=False)
        return hermitian_part(S) if self.symmetric else S


def _form(side: Galerkin) -> _Form:
    """By eigenvectors where those are sound, else the Schur form of Bartels and Stewart (1972)."""
    if side.condition < WELL_CONDITIONED:
        return _Form(*side.eigenbasis)
    # Balancing also permutes, so that what is triangular stays exact.
    balanced, D = scipy.linalg.matrix_balance(side.matrix)
    T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced)) if side.real else scipy.linalg.schur(balanced)
    return _Form(T, D @ U, adjoint(U) @ (D.T / abs(D).max(axis=0)[:, None] ** 2))


def _diagonal(form: _Form) -> _Form:
    if form.T.ndim == 1:
        return form
    values, Z, inverse = Galerkin(form.T, None, False).eigenbasis
    return _Form(values, form.Z @ Z, inverse @ form.inverse)


def _triangular_solve(A: Array, B: Array, R: Array, transpose: str = "C") -> Array:
    """S with A S + S B^H = R for upper triangular or diagonal A and B; with `transpose` "N", A S + S B = R."""
    if not R.size:
        return R
    if A.ndim == B.ndim == 1:
        return R / (A[:, None] + B.conj())
    S, scale, _ = ztrsyl(*(np.diag(M) if M.ndim == 1 else M for M in (A, B)), R, tranb=transpose)
    return S / scale
