"""A user's matrix of any shape, applied to a factor. All collective."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from perk_dist.arrays import Array
from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import Rows, csr_rows, is_shell, local_rows, square_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.parallel.layout import Layout


def applied(M: Any, layout: Layout, F: Array, name: str, adjoint: bool = False) -> tuple[Layout, Array]:
    """M F or M^H F, with its layout. M is given as the A of an equation is, and may be rectangular if it is whole."""
    team = layout.team
    M = np.asarray(M) if isinstance(M, list | tuple) else M
    with ExitStack() as cleanup:
        if isinstance(M, LinearOperator) or (isinstance(M, PETSc.Mat) and is_shell(M)):
            operator = Matrix(cleanup, *square_rows(team, M, name, layout))
        else:
            rows, columns = _layouts(M := Rows(csr_rows(M), name) if isinstance(M, PETSc.Mat) else M, layout, adjoint)
            if (size := (rows if adjoint else columns).size) != layout.size:
                raise InputError(f"{name} has {size} {'rows' if adjoint else 'columns'}, but needs {layout.size}")
            operator = Matrix(cleanup, rows, sparse.csr_matrix(local_rows(rows, M, name)), columns)
        return (operator.columns, operator.adjoint_times(F)) if adjoint else (operator.rows, operator @ F)


def _layouts(M: Any, layout: Layout, adjoint: bool) -> tuple[Layout, Layout]:
    """Returns the layouts of its rows and its columns. A side as long as the factor is split like it."""
    team = layout.team
    with team.together("a matrix to apply", InputError, local=True):
        shape: tuple[int, ...] = getattr(M.data if isinstance(M, Rows) else M, "shape", ())
        if len(shape) != 2:
            raise InputError(f"expected a matrix to apply, not {type(M).__name__} of the shape {shape}")

    def split(size: int) -> Layout:
        return layout if size == layout.size else Layout.even(team, size)

    def differs() -> bool:
        digest = abs(M) @ np.cos(np.arange(shape[1]))
        return not team.all(np.array_equal(team.share(digest), digest))

    # As many rows as the factor has here are own rows, unless they are the same on all processes and may be whole.
    alike = team.all(team.share(shape) == shape)
    is_own = isinstance(M, Rows) or not alike or (team.all(shape[0] == layout.count) and (adjoint or differs()))
    own = Layout.stacked(team, shape[0])
    rows = split(shape[0]) if not is_own else layout if adjoint and own.size == layout.size else own
    return rows, split(team.share(shape[1]))
