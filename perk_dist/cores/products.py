"""Cores: the small d-way arrays of coordinates, with one axis for each mode of X. Local.

X = S x_0 Q_0 x_1 conj(Q_1) ... in the mode products of Kolda and Bader (2009). All modes but the first enter
conjugated, so that a matrix is X = Q_0 S Q_1^H, and a Hermitian one has the same basis in both modes. The functions
here hide that: unfold(mode_dot(S, M, k), k) is M @ unfold(S, k) in every mode k.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from math import prod
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array, adjoint, product
from perk_dist.cores.train import Core, Train, centred, with_core

T = TypeVar("T", covariant=True)
U = TypeVar("U")
# A matrix that acts on one mode: an array, or what `compact` returns.
Operator = Any

# An entry costs about twenty times as much in a sparse product as in a dense one.
SPARSE_DENSITY = 1 / 20
# With fewer rows a dense product is done before SciPy has checked its arguments.
FEWEST_SPARSE_ROWS = 48
# `dot` is called a microsecond faster than @, but first clears its result, which takes longer beyond this size.
MOST_DOT_ENTRIES = 2048


class PerMode(tuple[T, ...]):
    """One item for each mode of X. The two modes of a Hermitian matrix share theirs."""

    @property
    def symmetric(self) -> bool:
        return len(self) == 2 and self[0] is self[1]

    @property
    def distinct(self) -> tuple[T, ...]:
        return self[:1] if self.symmetric else self[:]

    def spread(self, items: Iterable[U]) -> "PerMode[U]":
        """Returns the items for all modes, from one for each of the `distinct` ones."""
        return PerMode([*items] * (2 if self.symmetric else 1))

    def each(self, function: Callable[[T], U]) -> "PerMode[U]":
        """Modes that share an item share the result too."""
        return PerMode([function(self[0])] * 2 if self.symmetric else map(function, self))

    # What exists for matrices only, such as a Riccati equation or the paper's tangent space, uses these names.

    @property
    def left(self) -> T:
        left, _ = self
        return left

    @property
    def right(self) -> T:
        _, right = self
        return right


def in_mode(value: Any, mode: int) -> Any:
    """Returns a number or an array as this mode sees it: conjugated in all but the first."""
    return value.conjugate() if mode else value


def unfold(S: Core, mode: int) -> Array:
    """Returns the matrix whose columns are the fibres of this mode. Of a matrix it is S, and then S^H.

    A train gives them in its orthonormal frames: far fewer columns, with the same left singular vectors and values.
    """
    if isinstance(S, Train):
        return in_mode(np.hstack([*centred(S, mode)[mode]]), mode)
    if S.ndim == 2:
        return adjoint(S) if mode else S
    return in_mode(
        S.transpose(mode, *others(range(S.ndim), mode)).reshape(S.shape[mode], prod(others(S.shape, mode))), mode
    )


def fold(U: Array, mode: int, shape: Sequence[int]) -> Array:
    """Undoes `unfold`, for a core that has this shape in its other modes."""
    axes = (*range(1, mode + 1), 0, *range(mode + 1, len(shape)))
    S = U.reshape(len(U), *others(shape, mode)).transpose(axes)
    return np.conjugate(S, order="C") if mode else S


def mode_dot(S: Core, M: Operator | None, mode: int) -> Core:
    """Returns M applied to the fibres of this mode; None is the identity. Of a matrix it is M S, and then S M^H."""
    if M is None:
        return S
    if isinstance(S, Train):
        G = mode_dot(S[mode], in_mode(M, not mode), 1)
        return with_core(S, mode, G)
    if not isinstance(M, np.ndarray):
        return _sparse_mode_dot(S, M, mode)
    if S.ndim == 2 and M.size <= MOST_DOT_ENTRIES:
        return S.dot(M.conj().T) if mode else M.dot(S)
    if mode == S.ndim - 1:
        return S @ adjoint(M)
    if S.ndim == 2:
        return M @ S
    before = S.shape[:mode]
    after = S.shape[mode + 1 :]
    return (in_mode(M, mode) @ S.reshape(*before, S.shape[mode], prod(after))).reshape(*before, len(M), *after)


def _sparse_mode_dot(S: Array, M: Any, mode: int) -> Array:
    if M.format == "dia":
        return S * in_mode(M.data[0], mode).reshape(-1, *[1] * (S.ndim - 1 - mode))
    return fold(product(M, np.ascontiguousarray(unfold(S, mode))), mode, S.shape)


def compact(M: Any) -> Operator:
    """Returns a matrix in the form in which `mode_dot` is fastest: as its diagonal, sparse or dense."""
    M = sparse.csr_matrix(M)
    M.eliminate_zeros()
    if M.nnz > SPARSE_DENSITY * prod(M.shape) or M.shape[0] < FEWEST_SPARSE_ROWS:
        return M.toarray()
    M = M if M.data.imag.any() else M.real.copy()
    return sparse.diags(M.diagonal()) if M.shape[0] == M.shape[1] and M.nnz == np.count_nonzero(M.diagonal()) else M


def dense(M: Operator) -> Array:
    return M if isinstance(M, np.ndarray) else M.toarray()


def multi_mode_dot(S: Core, matrices: Iterable[Operator | None]) -> Core:
    """Applies one matrix to each mode. Of a matrix it gives M_0 S M_1^H."""
    pairs: Iterable[tuple[int, Any]] = enumerate(matrices)
    if S.ndim > 2:  # the core stays smallest if the matrices that shrink it most come first
        acting = [(mode, M) for mode, M in pairs if M is not None]
        pairs = sorted(acting, key=lambda pair: pair[1].shape[0] / (pair[1].shape[1] or 1))
    for mode, M in pairs:
        S = mode_dot(S, M, mode)
    return S


def plain_mode_dot(S: Core, matrices: Iterable[Array | None]) -> Core:
    """Returns S x_0 M_0 x_1 M_1 ... with nothing conjugated, as the user's tensors have it."""
    return multi_mode_dot(S, [None if M is None else in_mode(M, mode) for mode, M in enumerate(matrices)])


def kronecker_sum(S: Array, matrices: Iterable[Operator]) -> Array:
    """Returns sum_k S x_k M_k. Of a matrix it is M_0 S + S M_1^H."""
    return reduce(np.add, (mode_dot(S, M, mode) for mode, M in enumerate(matrices)))


def outer(operation: np.ufunc, vectors: Sequence[Array]) -> Array:
    """Returns the core of the sums or products of one entry for each mode.

    Eigenvalues of the modes add to those of X.
    """
    return reduce(operation.outer, [in_mode(vector, mode) for mode, vector in enumerate(vectors)])


def others(items: Sequence[U], mode: int) -> tuple[U, ...]:
    """Returns the items of all modes but this."""
    return (*items[:mode], *items[mode + 1 :])
