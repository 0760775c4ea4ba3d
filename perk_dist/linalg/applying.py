"""A user's matrix of any shape, applied to a factor. All collective."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from perk_dist.arrays import Array
from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import Rows, csr_rows, is_shell, label, local_rows, square_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.parallel.layout import Layout

# Takes a number of rows to their layout.
Split = Callable[[int], Layout]


def applied(M: Any, layout: Layout, F: Array, name: str, adjoint: bool = False) -> tuple[Layout, Array]:
    """Returns M F or M^H F, with its layout."""
    with ExitStack() as cleanup:
        operator = acting_on(cleanup, M, layout, name, adjoint)
        return (operator.columns, operator.adjoint_times(F)) if adjoint else (operator.rows, operator @ F)


def acting_on(
    cleanup: ExitStack, M: Any, layout: Layout, name: str, adjoint: bool, split: Split | None = None
) -> Matrix:
    """Returns the matrix whose columns, or with `adjoint` whose rows, have this layout.

    M is given as the A of an equation is, and may be rectangular if it is whole. `split` lays out its other side.
    """
    if _is_shell(M):
        return Matrix(cleanup, *square_rows(layout.team, M, name, layout))
    M = _with_entries(M, name)
    rows, columns = _layouts(M, layout, adjoint, split or partial(Layout.even, layout.team))
    if (size := (rows if adjoint else columns).size) != layout.size:
        raise InputError(f"{label(M, name)} has {size} {'rows' if adjoint else 'columns'}, but needs {layout.size}")
    return Matrix(cleanup, rows, sparse.csr_matrix(local_rows(rows, M, name)), columns)


def whole_shape(M: Any, layout: Layout) -> tuple[int, int]:
    """Returns the shape of a matrix that is whole, or else has own rows like these."""
    if _is_shell(M):
        return layout.size, layout.size
    rows, columns = _layouts(_with_entries(M, ""), layout, False, partial(Layout.even, layout.team))
    return rows.size, columns.size


def _is_shell(M: Any) -> bool:
    return isinstance(M, LinearOperator) or (isinstance(M, PETSc.Mat) and is_shell(M))


def _with_entries(M: Any, name: str) -> Any:
    return Rows(csr_rows(M), name) if isinstance(M, PETSc.Mat) else np.asarray(M) if isinstance(M, list | tuple) else M


def _layouts(M: Any, layout: Layout, adjoint: bool, other: Split) -> tuple[Layout, Layout]:
    """Returns the layouts of its rows and its columns. A side as long as the factor is split like it."""
    team = layout.team
    with team.together("a matrix to apply", InputError, local=True):
        shape: tuple[int, ...] = getattr(M.data if isinstance(M, Rows) else M, "shape", ())
        if len(shape) != 2:
            raise InputError(f"expected a matrix to apply, not {type(M).__name__} of the shape {shape}")

    def split(size: int) -> Layout:
        return layout if size == layout.size else other(size)

    def differs() -> bool:
        digest = abs(M) @ np.cos(np.arange(shape[1]))
        return not team.all(np.array_equal(team.share(digest), digest))

    # As many rows as the factor has here are own rows, unless they are the same on all processes and may be whole.
    alike = team.all(team.share(shape) == shape)
    is_own = isinstance(M, Rows) or not alike or (team.all(shape[0] == layout.count) and (adjoint or differs()))
    own = Layout.stacked(team, shape[0])
    rows = split(shape[0]) if not is_own else layout if adjoint and own.size == layout.size else own
    return rows, split(team.share(shape[1]))
