"""Low-rank matrices."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from perk_dist.arrays import EPS, Array, adjoint, norm, rank_for
from perk_dist.errors import InputError
from perk_dist.linalg.applying import applied
from perk_dist.linalg.arithmetic import Linear, is_number, relative
from perk_dist.linalg.blocks.tall import beside, column_scales, combine, inner, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.cross import checked_points, cross_approximation
from perk_dist.linalg.operators.inputs import (
    Rows,
    csr_rows,
    factor_rows,
    label,
    local_rows,
    matrix_of,
    real_matrix,
    typed_alike,
)
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team, team_of

# A product that makes an array holds about as much again.
HELD_ARRAYS = 2


class _Split(NamedTuple):
    """A low-rank matrix as each process's own rows of checked factors."""

    rows: Layout
    U: Array
    s: Array
    columns: Layout
    V: Array


@dataclass(frozen=True, eq=False, repr=False)
class LowRank(Linear):
    """X = U diag(s) V^H. Making one is not collective.

    U, V: the factors, whole or as each process's own rows. A vector is one column, and V may be None for U.
    s: the real weights, the same on all processes; None for ones.
    comm: the communicator; None for all processes.
    global_shape: (m, n), to say how the factors are meant where that is not plain. Without it, factors that are
        equal on all processes are whole.
    sampled_to: the tolerance of the formula that it came from, to which a resumed run compares it; else 0.

    In a result, U and V are this process's rows and have orthonormal columns, and s is non-negative and descending.

    >>> X = LowRank([1, 2, 3], [2.0], [1, 1])
    >>> print(X.shape, X[2, 0], (X + X).truncated(1e-12).rank, X.apply(np.ones((1, 3))).dense())
    (3, 2) 6.0 1 [[12. 12.]]
    """

    U: Any
    s: Any
    V: Any
    comm: Any = None
    global_shape: Any = field(default=None, kw_only=True)
    sampled_to: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        same = self.V is None or self.V is self.U
        U = as_factor(self.U)
        s = np.ones(np.shape(_data(U))[-1]) if self.s is None and not isinstance(U, PETSc.Mat) else self.s
        s = s if s is None or isinstance(s, Rows) or sparse.issparse(s) else np.atleast_1d(s)
        s = s.ravel() if isinstance(s, np.ndarray) and s.size in s.shape else s
        for name, value in {"U": U, "s": s, "V": U if same else as_factor(self.V)}.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_function(
        cls, function: Callable[..., Any], grid: Sequence[Any], tolerance: float = 1e-8, comm: Any = None
    ) -> "LowRank":
        """Returns the values function(x_i, y_j), from samples. Collective.

        function: takes two arrays that broadcast. It must not communicate.
        grid: (x, y), whole on every process.
        tolerance: the relative Frobenius error.
        comm: the communicator; None for all processes.
        """
        if len(grid) != 2:
            raise InputError(f"a matrix has two coordinates, not {len(grid)}; for more there is Tucker.from_function")
        points = checked_points(team_of(comm), grid, tolerance)
        (rows, columns), core, (U, V) = cross_approximation(team_of(comm), function, points, tolerance)
        C, s, Dt = team_of(comm).decide(lambda: np.linalg.svd(core, full_matrices=False))
        return from_rows(rows, columns, combine(U, C), s, combine(V.conj(), adjoint(Dt)), tolerance)

    @property
    def rank(self) -> int:
        """The number of columns. Not collective."""
        return self.U.getSize()[1] if isinstance(self.U, PETSc.Mat) else np.shape(_data(self.U))[-1]

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n). Not collective for a result; else collective."""
        if self.global_shape:
            return self.global_shape
        X = self._split()
        return X.rows.size, X.columns.size

    @property
    def T(self) -> "LowRank":
        """The plain transpose. Not collective."""
        U = _conjugate(self.U)
        return replace(self, U=U, V=U if self.V is self.U else _conjugate(self.V)).H

    @property
    def H(self) -> "LowRank":
        """The conjugate transpose, which shares the factors. Not collective."""
        return replace(self, U=self.V, V=self.U, global_shape=self.global_shape and self.global_shape[::-1])

    def norm(self) -> float:
        """Returns the Frobenius norm. Collective."""
        X = self._split()
        return _norm(X.rows.team, X.U, X.s, X.V)

    def distance(self, other: Any) -> float:
        """Returns the Frobenius norm of the difference from a LowRank or an array, whole or split alike. Collective."""
        if not isinstance(other, LowRank):
            X = self._split()
            rows = factor_rows(X.rows, other, "the other matrix")
            if rows.shape[1] != X.columns.size:
                raise InputError(f"the other matrix has {rows.shape[1]} columns, but needs {X.columns.size}")
            return tall_norm(X.rows.team, rows - (X.U * X.s) @ adjoint(X.rows.team.whole(X.V)))
        (X, Y) = self._with(other)
        team = team_of(self.comm)
        U = beside(X.U, Y.U)
        return _norm(
            team, U, np.concatenate([X.s, -Y.s]), U if team.all(X.V is X.U and Y.V is Y.U) else beside(X.V, Y.V)
        )

    def inner(self, other: "LowRank") -> Any:
        """Returns the sum of conj(X) Y over all entries, for a `LowRank` Y. Collective."""
        X, Y = self._with(other)
        left = inner(X.rows.team, X.U, Y.U)
        right = inner(X.rows.team, X.V, Y.V)
        return (X.s @ (left * right.conj()) @ Y.s).item()

    def truncated(self, tolerance: float) -> "LowRank":
        """Returns the singular value decomposition, cut to the least rank with this relative Frobenius error.

        Collective.
        """
        X = orthonormal(own_rows(self))
        rank = rank_for(X.s, relative(tolerance) * norm(X.s))
        return replace(X, U=X.U[:, :rank], s=X.s[:rank], V=X.V[:, :rank], sampled_to=self._cut_to(tolerance))

    def apply(self, left: Any = None, right: Any = None) -> "LowRank":
        """Returns left X right, as a `LowRank` of the same rank. Collective.

        left, right: matrices, given as the A of an `Equation` is; None is the identity. Whole ones may be rectangular.
        """
        rows, U, s, columns, V = self._split()
        if left is not None:
            rows, U = applied(left, rows, U, "the left matrix")
        if right is not None:
            columns, V = applied(right, columns, V, "the right matrix", adjoint=True)
        return from_rows(rows, columns, U, s, V, self.sampled_to)

    def __add__(self, other: "LowRank") -> "LowRank":
        """Returns the sum. Its rank is the sum of both ranks, which `truncated` brings down. Collective."""
        if not isinstance(other, LowRank):
            return NotImplemented
        X, Y = self._with(other)
        s = np.concatenate([X.s, Y.s])
        return from_rows(X.rows, X.columns, beside(X.U, Y.U), s, beside(X.V, Y.V), self.sampled_to + other.sampled_to)

    def __mul__(self, factor: Any) -> "LowRank":
        """Returns the matrix times a number. That is not collective for a result."""
        if not is_number(factor):
            return NotImplemented
        X = self if isinstance(self.U, np.ndarray) and isinstance(self.s, np.ndarray) else own_rows(self)
        size = abs(factor)  # so that the weights stay real and keep their signs
        return replace(X, U=X.U if factor == size else X.U * (factor / size), s=X.s * size)

    def _with(self, other: Any) -> tuple[_Split, _Split]:
        """Returns both matrices, split alike."""
        if not isinstance(other, LowRank):
            raise InputError(f"expected a LowRank, not {type(other).__name__}")
        if other.global_shape and not self.global_shape:
            return other._with(self)[::-1]
        Y = other._split(X := self._split())
        if (X.rows.size, X.columns.size) != (Y.rows.size, Y.columns.size):
            raise InputError(f"the matrices are {X.rows.size} x {X.columns.size} and {Y.rows.size} x {Y.columns.size}")
        if not (X.rows.matches(Y.rows) and X.columns.matches(Y.columns)):
            raise InputError("the rows of the two matrices are not split over the processes alike")
        return X, Y

    def dense(self) -> Array:
        """Returns the whole m x n matrix on every process, for small problems. Collective."""
        X = self._split()
        check_fits(X.rows.team, (X.rows.size, X.columns.size), "index a part of it, as in X[::100, ::100]")
        U, V = (X.rows.team.whole(factor) for factor in (X.U, X.V))
        return (U * X.s) @ adjoint(V)

    def trace(self, M: Any = None) -> Any:
        """Returns tr(X), or tr(M X) for an n x m matrix M that is given as A would be. Collective."""
        X = self._split()
        if M is None:
            if X.rows.size != X.columns.size:
                raise InputError(f"a {X.rows.size} x {X.columns.size} matrix has no trace")
            M = sparse.identity(X.rows.size, format="csr")
        rows = sparse.csr_matrix(local_rows(X.columns, M, "M"))
        if rows.shape[1] != X.rows.size:
            raise InputError(f"M has {rows.shape[1]} columns, but the trace needs {X.rows.size}")
        needed, places = np.unique(rows.indices, return_inverse=True)
        image = sparse.csr_matrix((rows.data, places, rows.indptr), (len(X.V), len(needed))) @ X.rows.at_columns(
            X.U, needed
        )
        return trace_of(X.rows.team, image, X.s, X.V)

    def __getitem__(self, key: Any) -> Any:
        """Entries by global indices, as in NumPy; all processes ask for the same and get them. Collective."""
        X = self._split()
        key = key if isinstance(key, tuple) else (key,)
        if len(key) > 2:
            raise IndexError(f"a matrix has two indices, not {len(key)}")
        key = (*key, slice(None))[:2]
        i, j = (positions(index, layout.size) for index, layout in zip(key, (X.rows, X.columns)))
        crosses = any(isinstance(index, slice) or index is Ellipsis for index in key)
        shape = (*i.shape, *j.shape) if crosses else np.broadcast_shapes(i.shape, j.shape)
        check_fits(X.rows.team, shape, "take fewer entries, as in X[::100, ::100]")
        U, V = (
            layout.fetch(F, at.ravel()).reshape(*at.shape, len(X.s))
            for layout, F, at in ((X.rows, X.U, i), (X.columns, X.V, j))
        )
        V = V.conj()
        return np.tensordot(U * X.s, V, (-1, -1)) if crosses else np.einsum("...k,...k->...", U * X.s, V)[()]

    def __matmul__(self, v: Any) -> Array:
        """Returns X v for a vector or a narrow matrix: whole if v is whole, and this process's rows if v is.

        Collective.
        """
        X = self._split()
        team = team_of(self.comm)
        if isinstance(v, LowRank):
            return NotImplemented
        if len(shape := v.getSize() if isinstance(v, PETSc.Mat) else np.shape(v)) == 2:
            advice = "X.apply(left, right) gives it as a LowRank"
            check_fits(team, (max(X.rows.size, X.columns.size) // team.size, int(team.max(shape[1]))), advice)
        product = combine(X.U, X.s[:, None] * inner(team, X.V, factor_rows(X.columns, v, "the vector")))
        if not isinstance(v, PETSc.Mat) and team.all(np.shape(v)[0] == X.columns.size):
            product = team.whole(product)
        return product[:, 0] if np.ndim(v) == 1 else product

    def __rmatmul__(self, v: Any) -> Array:
        return (self.T @ (v.T if sparse.issparse(v) else np.transpose(v))).T

    def __repr__(self) -> str:
        shape = "{} x {}, ".format(*self.global_shape) if self.global_shape else ""
        return f"<LowRank: {shape}rank {self.rank}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Returns this process's part. A communicator cannot be saved, so the copy belongs to all processes."""
        return _restored, (self.U, self.s, self.V, self.global_shape)

    def _split(self, like: _Split | None = None) -> _Split:
        """Returns the factors by rows. Whole ones are split evenly, or `like` another matrix."""
        team = team_of(self.comm)
        U = checked_factor(team, self.U, "U")
        V = U if team.all(self.V is self.U) else checked_factor(team, self.V, "V")
        totals = team.sum([len(U), len(V)]).tolist()
        sizes = self.global_shape or (like and (like.rows.size, like.columns.size))
        if sizes:
            whole = [team.all(len(F) == size) for F, size in zip((U, V), sizes)]
            if self.global_shape and not all(w or total == size for w, total, size in zip(whole, totals, sizes)):
                raise InputError("some rows of the factors are missing; a pickle holds those of one process only")
        else:
            equal = [equal_on_all_ranks(team, F) for F in (U, V)]
            # Beside a split factor, an equal one is a constant that is split too, unless it makes the matrix square.
            whole = [all(equal) or (equal[i] and len(F) == totals[1 - i]) for i, F in enumerate((U, V))]
        rows, own_U = split_rows(team, U, whole[0], like and like.rows)
        columns, own_V = split_rows(team, V, whole[1], like and like.columns)
        U, V = own_U, own_U if V is U and team.all(rows == columns) else own_V
        s = weights_of(team, self, U.shape[1])
        if V.shape[1] != len(s):
            raise InputError(f"U has {U.shape[1]} columns and V has {V.shape[1]}, but there are {len(s)} weights")
        return _Split(rows, U, s, columns, V)


class _GainMatrix(LowRank):
    """A gain has few rows or few columns, so NumPy may ask for its entries. Any other `LowRank` must not tell them.

    SciPy tries `np.asarray` on the other operand of a product, which would form a matrix of m x n unasked.
    """

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Returns all entries, as `dense` does. Collective."""
        return np.asarray(self.dense(), dtype)


def as_gain(K: LowRank) -> LowRank:
    """Returns the same matrix, of which `np.asarray` gives the entries. Not collective."""
    return _GainMatrix(K.U, K.s, K.V, K.comm, global_shape=K.global_shape)


def check_fits(team: Team, shape: Sequence[int], advice: str) -> None:
    """Raises unless a few arrays of this shape fit the memory of each process. Collective."""
    if HELD_ARRAYS * 8 * math.prod(shape) > team.memory:
        size = " x ".join(map(str, shape))
        raise InputError(f"an array of {size} on each process does not fit the memory; {advice}")


def weights_of(team: Team, X: LowRank, count: int, name: str = "the weights") -> Array:
    """Returns the checked weights of X for so many columns. Collective."""
    name = label(X.s, name)
    with team.together(name, InputError, local=True):
        s = real_matrix(np.ones(count) if X.s is None else _data(X.s), name)
        s = s.toarray() if sparse.issparse(s) else s
        if s.size != count or s.size not in s.shape:
            raise InputError(f"{name} must be a list of {count} numbers, one for each column, not {s.size}")
    return s.ravel()


def _restored(U: Any, s: Any, V: Any, shape: tuple[int, int] | None) -> LowRank:
    return LowRank(U, s, V, global_shape=shape)


def _data(value: Any) -> Any:
    return value.data if isinstance(value, Rows) else value


def _conjugate(factor: Any) -> Any:
    if isinstance(factor, PETSc.Mat) or not np.iscomplexobj(_data(factor)):
        return factor
    return replace(factor, data=factor.data.conj()) if isinstance(factor, Rows) else factor.conj()


def as_factor(value: Any) -> Any:
    if isinstance(value, Rows | PETSc.Mat) or sparse.issparse(value):
        return value
    value = np.asarray(value)
    return value if value.ndim > 1 else value.reshape(-1, 1)


def checked_factor(team: Team, factor: Any, name: str) -> Array:
    with team.together(name, InputError, local=True):
        X = matrix_of(csr_rows(factor) if isinstance(factor, PETSc.Mat) else _data(factor), name)
    X = typed_alike(team, X)
    return X.toarray() if sparse.issparse(X) else X


def equal_on_all_ranks(team: Team, X: Array) -> bool:
    digest = (X.shape, zlib.crc32(X.tobytes())) if team.size > 1 else None
    return team.all(team.share(digest) == digest)


def split_rows(team: Team, X: Array, whole: bool, like: Layout | None) -> tuple[Layout, Array]:
    if not whole:
        return Layout.stacked(team, len(X)), X
    layout = like if like and like.size == len(X) else Layout.even(team, len(X))
    return layout, X[layout.rows]


def positions(index: Any, size: int) -> Array:
    if isinstance(index, slice) or index is Ellipsis:
        return np.arange(*(slice(None) if index is Ellipsis else index).indices(size))
    at = np.asarray(index)
    if at.dtype == bool and at.shape == (size,):
        return np.flatnonzero(at)
    if at.size and not (at.dtype.kind in "iu" or isinstance(index, Integral)):
        raise IndexError("indices must be integers, slices, or arrays of integers or of as many booleans as rows")
    if at.size and not -size <= at.min() <= at.max() < size:
        raise IndexError(f"an index is out of bounds for size {size}")
    return at.astype(np.int64) % size


def _norm(team: Team, U: Array, s: Array, V: Array) -> float:
    left = tsqr(team, U)[1]
    return norm((left * s) @ adjoint(left if team.all(V is U) else tsqr(team, V)[1]))


def from_rows(rows: Layout, columns: Layout, U: Array, s: Array, V: Array, sampled_to: float = 0.0) -> LowRank:
    """Returns the matrix of which these are this process's rows of the factors. Not collective."""
    return LowRank(U, s, V, rows.team.comm, global_shape=(rows.size, columns.size), sampled_to=sampled_to)


def own_rows(X: LowRank) -> LowRank:
    """With checked factors that are this process's rows. Collective."""
    rows, U, s, columns, V = X._split()
    return from_rows(rows, columns, U, s, V)


def orthonormal(X: LowRank) -> LowRank:
    """Returns the singular value decomposition, from this process's rows of any factors. Collective."""
    team = team_of(X.comm)
    (U, left) = tsqr(team, X.U)
    (V, right) = tsqr(team, X.V)
    C, s, Dt = team.decide(lambda: np.linalg.svd((left * X.s) @ adjoint(right), full_matrices=False))
    return replace(X, U=combine(U, C), s=s, V=combine(V, adjoint(Dt)))


def is_hermitian(X: LowRank) -> bool:
    """Returns whether X is Hermitian up to rounding. The rows of U and V must be split alike. Collective."""
    team = team_of(X.comm)
    if team.all(np.array_equal(X.U, X.V)):
        return True
    left = column_scales(team, X.U)
    right = column_scales(team, X.V)
    R = tsqr(team, beside(X.U / left, X.V / right))[1]
    core = (R[:, : X.rank] * (left * X.s * right)) @ adjoint(R[:, X.rank :])
    return team.share(norm(core - adjoint(core)) <= 200 * EPS * norm(core))


def with_positive_weights(X: LowRank) -> LowRank:
    """Moves the signs of s into V."""
    return replace(X, s=np.abs(X.s), V=X.V * np.where(X.s < 0, -1.0, 1.0)) if (X.s < 0).any() else X


def trace_of(team: Team, U: Array, s: Array, V: Array) -> Any:
    """Returns tr(U diag(s) V^H), from own rows that are split alike. Collective."""
    return team.sum(np.einsum("ij,j,ij->", U, s, V.conj())).item()
