"""Users' matrices, checked and cut to this process's rows. All collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from perk_dist.arrays import Array, is_complex
from perk_dist.errors import InputError
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team

# A dense step in so many columns takes minutes.
LARGEST_BASIS = 3000
# A column with no more entries is no smooth profile, whose tails would make it look independent.
SPARSE_COLUMN = 32
# Processes that compute the same matrix on unlike hardware agree to this part of its entries.
ALIKE = 1e-10


@dataclass(frozen=True)
class Rows:
    """A matrix that is known to be split: this process's rows, and where they came from."""

    data: Any
    origin: str


def real_matrix(value: Any, name: str) -> Any:
    """Returns the `matrix_of` a value that must be real. Not collective."""
    X = matrix_of(value, name)
    if is_complex(X) and abs(X.imag).sum():
        raise InputError(f"{name} must be real")
    return X.real


def typed_alike(team: Team, X: Any) -> Any:
    """Returns X, which is made complex on all processes if it is so on any."""
    return X if team.all(not is_complex(X)) else X.astype(complex, copy=False)


def matrix_of(value: Any, name: str) -> Any:
    """Returns a finite array or CSR matrix in double precision, with two dimensions; a vector is a column.

    Not collective.
    """
    X = value if sparse.issparse(value) else np.asarray(value)
    if isinstance(value, LinearOperator):
        raise InputError(f"{name} is a LinearOperator, but its entries are needed")
    if X.dtype.kind not in "biufc":
        raise InputError(f"{name} does not hold numbers")
    if X.ndim > 2:
        raise InputError(f"{name} has {X.ndim} dimensions; a matrix has two")
    X = X.astype(complex if is_complex(X) else float, copy=False)
    X = X if X.ndim == 2 else X.reshape(-1, 1)
    if sparse.issparse(X):
        X = sparse.csr_matrix(X)
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    entries: Any = X.data if sparse.issparse(X) else X
    if not np.isfinite(entries).all():
        raise InputError(f"{name} contains {'NaN' if np.isnan(entries).any() else 'Inf'}")
    return X


def label(value: Any, name: str) -> str:
    return f"{name} ({value.origin})" if isinstance(value, Rows) else name


def _checked(team: Team, value: Any, name: str) -> Any:
    with team.together(name, InputError, local=True):
        X = matrix_of(value.data if isinstance(value, Rows) else value, name)
    if team.max(X.shape[1]) != -team.max(-X.shape[1]):
        raise InputError(f"{name} has different numbers of columns on different processes")
    return typed_alike(team, X)


def check_alike(team: Team, X: Any, name: str, own: slice | None = None) -> None:
    """Raises unless a whole matrix is the same on all processes up to rounding, or has only their `own` rows filled."""
    if team.size == 1:
        return
    left, right = (np.cos(np.arange(size) * 2.4 + 1) for size in X.shape)  # 2.4 is close to the golden angle
    moduli = abs(X) @ abs(right)
    digest = complex(left @ (X @ right))
    high, low, size = team.max([digest.real + digest.imag, -digest.real - digest.imag, moduli @ abs(left)])
    if high + low > ALIKE * size and not team.all(own and np.count_nonzero(moduli[own]) == np.count_nonzero(moduli)):
        raise InputError(
            f"{name} is given whole, but differs between the processes; seed any random numbers, or pass own rows"
        )


def check_rank_in_reach(layout: Layout, X: Any, name: str) -> None:
    """Raises if this process's rows of a factor, with those of the others, plainly have too high a rank.

    Sparse columns that start in different rows are independent.
    """
    if min(layout.size, X.shape[1]) <= LARGEST_BASIS:
        return
    entries = np.asarray((X != 0).sum(axis=0)).ravel()
    few = layout.team.sum(entries) <= SPARSE_COLUMN
    found = sparse.coo_matrix(X[:, few])
    first = np.full(few.sum(), layout.size)
    np.minimum.at(first, found.col[found.data != 0], found.row[found.data != 0].astype(np.int64) + layout.start)
    first = -layout.team.max(-first)
    if (rank := len(np.unique(first[first < layout.size]))) > LARGEST_BASIS:
        raise InputError(beyond_reach(name, rank))


def beyond_reach(name: str, rank: int) -> str:
    return (
        f"{name} has rank {rank} or more, and a basis holds at most {LARGEST_BASIS} columns. The solution then has no"
        " low rank: keep the few inputs, outputs or modes that matter, or use a dense solver"
    )


def local_rows(layout: Layout, value: Any, name: str) -> Any:
    """Returns this process's dense or CSR rows of a matrix that is given whole, by rows, or as a PETSc matrix."""
    team = layout.team
    name = label(value, name)
    if isinstance(value, PETSc.Mat):
        value = Rows(csr_rows(value), name)
    X = _checked(team, value, name)
    if team.all(X.shape[0] == layout.count):
        return X
    if not isinstance(value, Rows) and team.all(X.shape[0] == layout.size):
        check_alike(team, X, name, layout.rows)
        return X[layout.rows]
    total = int(team.sum(X.shape[0]))
    most = int(team.max(X.shape[0]))
    if total == layout.size and (isinstance(value, Rows) or not team.all(X.shape[0] == most)):
        raise InputError(f"the rows of {name} are not split over the processes like those of the operator")
    found = most if not isinstance(value, Rows) and team.all(X.shape[0] == most) else total
    hint = "; is its first row a header?" if found == layout.size + 1 and isinstance(value, Rows) else ""
    raise InputError(f"{name} has {found} rows, but the equation needs {layout.size}{hint}")


def factor_rows(layout: Layout, value: Any, name: str, embedded: bool = False) -> Array:
    """Returns the `local_rows` as a tall block. With `embedded`, a basis will have to hold it."""
    X = local_rows(layout, value, name)
    if embedded:
        check_rank_in_reach(layout, X, label(value, name))
    with layout.team.together(label(value, name), InputError, local=True):
        X = X.toarray(order="F") if sparse.issparse(X) else np.asfortranarray(X)
    return X


def square_rows(team: Team, value: Any, name: str, layout: Layout | None = None) -> tuple[Layout, Any]:
    """Returns the layout of a square operator, and its CSR rows or the PETSc matrix or operator that it is."""
    name = label(value, name)
    if isinstance(value, PETSc.Mat):
        own = _petsc_layout(team, value, name)
        X = value
    elif isinstance(value, LinearOperator):
        count, size = value.shape
        own = Layout.stacked(team, count)
        if team.all(count == size):
            own = layout if layout and layout.size == size else Layout.even(team, size)
        elif not team.all(own.size == size):
            raise InputError(
                f"{name} is {count} x {size} on rank {team.rank}, but must be square, whole or as own rows"
            )
        X = value
    else:
        X = _checked(team, value, name)
        count, size = X.shape
        if not isinstance(value, Rows) and team.all(count == size):
            own = layout if layout and layout.size == size else Layout.even(team, size)
            check_alike(team, X, name, own.rows)
            X = X[own.rows] if own.count < size else X
        else:
            own = Layout.stacked(team, count)
            if own.size != size:
                whole = not isinstance(value, Rows) and team.all(count * team.size == own.size)
                raise InputError(f"{name} is {count if whole else own.size} x {size}, but must be square")
        X = sparse.csr_matrix(X)
        check_index_range(name, max(2 * size, 4 * int(team.max(X.nnz))))
    if own.size == 0:
        raise InputError(f"{name} is empty")
    if layout and own.size != layout.size:
        raise InputError(f"{name} is {own.size} x {own.size}, but the equation needs {layout.size} x {layout.size}")
    if layout and not own.matches(layout):
        raise InputError(f"the rows of {name} are not split over the processes like those of the operator")
    return own, X


def assembled_rows(team: Team, value: Any, name: str, layout: Layout | None = None) -> tuple[Layout, sparse.csr_matrix]:
    """Returns the `square_rows` of an operator whose entries are needed."""
    layout, rows = square_rows(team, value, name, layout)
    if isinstance(rows, LinearOperator) or (isinstance(rows, PETSc.Mat) and is_shell(rows)):
        raise InputError(f"{name} can only be applied, but its entries are needed")
    return layout, csr_rows(rows) if isinstance(rows, PETSc.Mat) else rows


def check_index_range(name: str, needed: int) -> None:
    """Raises if PETSc's indices cannot count so far. Not collective."""
    if needed > np.iinfo(PETSc.IntType).max:
        bits = np.iinfo(PETSc.IntType).bits
        raise InputError(f"{name} is too large for this PETSc's {bits}-bit indices; use a build with 64-bit indices")


def _petsc_layout(team: Team, A: PETSc.Mat, name: str) -> Layout:
    (count, size), columns = A.getSizes()
    if size != columns[1]:
        raise InputError(f"{name} is {size} x {columns[1]}, but must be square")
    if not team.all(count == columns[0]):
        raise InputError(f"the rows and the columns of {name} must be split over the processes alike")
    if not is_shell(A):
        if not A.isAssembled():
            raise InputError(f"{name} is not assembled")
        _checked(team, csr_rows(A), name)
    return Layout.stacked(team, count)  # a converted SELL matrix forgets its range


def is_shell(A: PETSc.Mat) -> bool:
    """Returns whether A can only be applied, its entries being unknown. Not collective."""
    if A.getType() == "nest":
        return any(is_shell(block) for _, _, block in _blocks(A))
    return not any(kind in A.getType() for kind in ("aij", "dense", "sell"))


def _blocks(A: PETSc.Mat) -> list[tuple[int, int, PETSc.Mat]]:
    return [(i, j, block) for i, j in np.ndindex(A.getNestSize()) if (block := A.getNestSubMatrix(i, j)).handle]


def csr_rows(A: PETSc.Mat) -> sparse.csr_matrix:
    """Returns a copy of this process's rows."""
    if A.getType() not in ("seqaij", "mpiaij"):
        converted = A.convert("aij", PETSc.Mat())
        rows = csr_rows(converted)
        converted.destroy()
        return rows
    return sparse.csr_matrix(A.getValuesCSR()[::-1], shape=(A.getLocalSize()[0], A.getSize()[1]))


def identity_rows(layout: Layout) -> sparse.csr_matrix:
    """Returns this process's rows of the identity. Not collective."""
    return sparse.eye(layout.count, layout.size, layout.start, format="csr")


def factor_pair(rows: Layout, columns: Layout, left: Any, right: Any, owner: str) -> tuple[Array, Array]:
    """Returns the factors of left right^H; `right` defaults to `left`."""
    L = factor_rows(rows, left, f"the left factor of {owner}", True)
    if right is None and rows.size != columns.size:
        raise InputError(f"{owner} needs a right factor, because X is {rows.size} x {columns.size}")
    if rows.team.all(rows == columns and (right is None or right is left)):
        return L, L
    R = factor_rows(columns, left if right is None else right, f"the right factor of {owner}", True)
    if L.shape[1] != R.shape[1]:
        raise InputError(
            f"{label(left, f'the left factor of {owner}')} has {L.shape[1]} columns,"
            f" but {label(right, 'the right one')} has {R.shape[1]}"
        )
    return L, R


def adjoint_of(value: Any) -> Any:
    """Returns the conjugate transpose of a matrix given whole, as each process's columns, or as a PETSc matrix."""
    if isinstance(value, PETSc.Mat):
        flipped = value.transpose(PETSc.Mat())
        rows = Rows(csr_rows(flipped), "a PETSc matrix")
        flipped.destroy()
        return rows
    if isinstance(value, Rows):
        return Rows(adjoint_of(value.data), value.origin)
    X = value.T if sparse.issparse(value) else np.transpose(value)
    return X.conj() if is_complex(X) else X


def checked_grid(layouts: Sequence[Layout], grid: Any) -> list[Array]:
    """Returns the real coordinates of each mode, whole on every process. None stands for one that nothing uses."""
    team = layouts[0].team
    if not isinstance(grid, list | tuple | np.ndarray) or len(grid) != len(layouts):
        raise InputError(f"the grid must be a list of {len(layouts)} arrays of coordinates, one for each mode")
    found = []
    for mode, (given, layout) in enumerate(zip(grid, layouts)):
        name = f"the grid of mode {mode}"
        given = np.zeros(layout.size) if given is None else given
        with team.together(name, InputError, local=True):
            x = real_matrix(given, name)
            if x.shape not in ((layout.size, 1), (1, layout.size)):
                held = f"{max(x.shape)} points" if 1 in x.shape else "the shape {} x {}".format(*x.shape)
                raise InputError(f"{name} has {held}, but that mode has {layout.size}")
        check_alike(team, x, name)
        found.append(np.array(x.toarray() if sparse.issparse(x) else x).ravel())
    return found
