"""Small algebraic Sylvester equations in any number of modes, also where some rates are zero. Local."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import ztrsen, ztrsyl

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part
from perk_dist.cores.products import multi_mode_dot, others, outer
from perk_dist.reduced.galerkin import Galerkin, LinearPart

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

    def split(self, marked: Array) -> tuple["_Form", "_Form"]:
        """Returns its parts on the invariant subspaces of the marked eigenvalues and of the others."""
        if self.T.ndim == 1:
            first, second = (_Form(self.T[part], self.Z[:, part], self.inverse[part]) for part in (marked, ~marked))
            return first, second
        k = int(marked.sum())
        T, U, *_ = ztrsen(marked, self.T, np.eye(len(marked)), job="N")
        Z = self.Z @ U
        inverse = adjoint(U) @ self.inverse
        Y = _substituted([T[:k, :k], -T[k:, k:]], -T[:k, k:], 0.0, "N")  # removes the coupling
        return (
            _Form(T[:k, :k], Z[:, :k], inverse[:k] - Y @ inverse[k:]),
            _Form(T[k:, k:], Z[:, k:] + Z[:, :k] @ Y, inverse[k:]),
        )

    def diagonalised(self) -> "_Form":
        if self.T.ndim == 1:
            return self
        values, Z, inverse = Galerkin(self.T, None, False).eigenbasis
        return _Form(values, self.Z @ Z, inverse @ self.inverse)


class ShiftedSolve:
    """Takes a core R to the S with shift S - L S = R, where L S = sum_k S x_k H_k.

    The `rates` of L are the sums of one eigenvalue of each mode. One is neutral if its real part is within `resolution`
    of zero, or with `null_only` its modulus. S has no part on neutral rates, and that of R is left out. A mode whose
    eigenvectors have a condition number above `sound` gets the Schur form of Bartels and Stewart (1972).
    """

    def __init__(
        self, modes: LinearPart, shift: float = 0.0, resolution: float = -1.0, sound: float = WELL_CONDITIONED,
        null_only: bool = False,
    ) -> None:  # fmt: skip
        self._null_only = null_only
        self.modes = modes
        self.shift = shift
        forms = modes.each(lambda mode: _form(mode, sound))
        self.values = [form.values for form in forms]
        self.rates = outer(np.add, self.values)
        self.resolution = resolution if resolution < 0 else resolution + 8 * EPS * abs(self.rates).max(initial=0)
        self.neutral = self._are_neutral(self.rates)
        self._blocks: list[Sequence[_Form]] = [forms]
        if any(form.T.ndim > 1 for form in forms) and self.neutral.any():
            axes = range(len(forms))
            first, *rest = product(*(forms[k].split(self.neutral.any(axis=others(axes, k))) for k in axes))
            # Among rates that are all neutral there may be Jordan blocks, which have no eigenvectors.
            all_neutral = self._are_neutral(outer(np.add, [form.values for form in first])).all()
            diagonal = (
                _Form(form.values, form.Z, form.inverse) if all_neutral else form.diagonalised() for form in first
            )
            self._blocks = [[*diagonal], *rest]
        self._factors = [*map(self._reciprocals, self._blocks)]

    def _are_neutral(self, rates: Array) -> Array:
        return abs(rates if self._null_only else rates.real) <= self.resolution

    def _reciprocals(self, block: Sequence[_Form]) -> Array | None:
        """Returns 1 / (shift - rate) for a diagonal block, and zero for its neutral rates."""
        if any(form.T.ndim > 1 for form in block):
            return None
        rates = outer(np.add, [form.values for form in block])
        return 1 / np.where(self._are_neutral(rates), np.inf, self.shift - rates)

    def __call__(self, R: Array) -> Array:
        parts = []
        for block, factors in zip(self._blocks, self._factors):
            Z = multi_mode_dot(R, [form.inverse for form in block])
            Z = -_substituted([form.T for form in block], Z, -self.shift) if factors is None else factors * Z
            parts.append(multi_mode_dot(Z, [form.Z for form in block]))
        return self._typed(reduce(np.add, parts))

    def neutral_part(self, S: Array) -> Array:
        """Returns the spectral projection of S on the neutral rates."""
        if not self.neutral.any():
            return self._typed(np.zeros(S.shape))
        block = self._blocks[0]
        Z = multi_mode_dot(S, [form.inverse for form in block]) * (self._factors[0] == 0)
        return self._typed(multi_mode_dot(Z, [form.Z for form in block]))

    def _typed(self, S: Array) -> Array:
        S = S.real if self.modes[0].real else S.astype(complex, copy=False)
        return hermitian_part(S) if self.modes.symmetric else S


def _form(mode: Galerkin, sound: float) -> _Form:
    return _Form(*(mode.eigenbasis if mode.condition < sound else mode.triangular))


def _substituted(triangles: Sequence[Array], R: Array, shift: complex, transpose: str = "C") -> Array:
    """Returns Z with shift Z + sum_k Z x_k T_k = R for upper triangular or diagonal T_k, slice by slice.

    With `transpose` "N", the second of two matrices acts as Z T and not as Z T^H.
    """
    T, *later = (np.diag(M) if M.ndim == 1 else M for M in triangles)
    if len(later) == 1 and R.size:
        Z, scale, _ = ztrsyl(T + shift * np.eye(len(T)), later[0], R, tranb=transpose)
        return Z / scale
    Z = np.zeros(R.shape, complex)
    for i in reversed(range(len(T) if R.size else 0)):
        known = R[i] - np.tensordot(T[i, i + 1 :], Z[i + 1 :], 1)
        Z[i] = _substituted([later[0].conj(), *later[1:]], known, shift + T[i, i])  # a first mode is not conjugated
    return Z
