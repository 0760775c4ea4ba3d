"""PETSc matrices acting on tall blocks. All collective."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from perk_dist.arrays import EPS, Array, is_complex
from perk_dist.errors import InputError, PerkError
from perk_dist.linalg.blocks.tall import beside, by_parts, empty, inner
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.operators.halo import Halo, outside_entries
from perk_dist.linalg.operators.inputs import csr_rows, is_shell
from perk_dist.parallel.hashing import noise, sparse_checksum
from perk_dist.parallel.layout import Layout

Action = Callable[[Array], Any]
# PETSc multiplies so many columns in one pass over a matrix, in half the time.
PASS_COLUMNS = 4
# Setting that up pays from so many entries.
PASS_ENTRIES = 1 << 15


class Hints(NamedTuple):
    """What the user has told PETSc of a matrix for the sake of multigrid."""

    block_size: int = 1
    near_null_space: Array | None = None


class Matrix:
    """A PETSc matrix, destroyed when `cleanup` closes unless it is the user's own.

    PETSc is real, so `mat` is the real part. Any imaginary part is a second matrix.
    """

    def __init__(self, cleanup: ExitStack, rows: Layout, data: Any, columns: Layout | None = None) -> None:
        self.cleanup = cleanup
        self.rows = rows
        self.columns = columns or rows
        self.team = rows.team
        self.hints = _hints(data) if isinstance(data, PETSc.Mat) else Hints()
        self.imag: Matrix | None = None
        if isinstance(data, LinearOperator):
            real = self.team.all(not is_complex(data))
            shell = Matrix.from_function(cleanup, rows, *_actions(rows, data, real), real=real)
            data = shell.mat
            self.imag = shell.imag
        elif sparse.issparse(data) and is_complex(data):
            data, imag = _part(data, np.real), _part(data, np.imag)
            self.imag = None if self.team.all(not imag.nnz) else Matrix(cleanup, rows, imag, columns)
        if isinstance(data, PETSc.Mat) and not is_shell(data) and data.getType() not in ("seqaij", "mpiaij"):
            data = csr_rows(data)
        self.mat: PETSc.Mat = data if isinstance(data, PETSc.Mat) else self._own(self._assemble(data))
        # Taken while the rows are at hand, as PETSc would have to copy them all.
        self._outside = None if isinstance(data, PETSc.Mat) else outside_entries(self.columns, data)
        self.shell = is_shell(self.mat)
        self._in, self._out = (self._own(_vector(layout)) for layout in (self.columns, rows))

    def _own(self, item: Any) -> Any:
        self.cleanup.callback(item.destroy)
        return item

    def assign(self, rows: sparse.csr_matrix) -> None:
        """Sets new values on the same pattern."""
        self.mat.setValuesCSR(*_csr(rows))
        self.mat.assemble()
        self._outside = outside_entries(self.columns, rows)
        vars(self).pop("_halo", None)

    def _assemble(self, rows: sparse.csr_matrix) -> PETSc.Mat:
        sizes = [(layout.count, layout.size) for layout in (self.rows, self.columns)]
        mat = PETSc.Mat().createAIJ(sizes, csr=_csr(rows), comm=self.team.comm)
        mat.assemble()
        return mat

    @classmethod
    def from_function(
        cls, cleanup: ExitStack, layout: Layout, function: Action, adjoint: Action | None = None, real: bool = True
    ) -> "Matrix":
        """Returns the shell matrix that applies a linear function to real tall blocks."""
        if not real:
            M = cls.from_function(cleanup, layout, lambda X: function(X).real, adjoint and (lambda X: adjoint(X).real))
            M.imag = cls.from_function(
                cleanup, layout, lambda X: function(X).imag, adjoint and (lambda X: -adjoint(X).imag)
            )
            return M
        sizes = [(layout.count, layout.size)] * 2
        mat = PETSc.Mat().createPython(sizes, _Shell(function, adjoint), comm=layout.team.comm)
        cleanup.callback(mat.destroy)
        mat.setUp()
        return cls(cleanup, layout, mat)

    def __matmul__(self, X: Array) -> Array:
        return self._product(X, transposed=False)

    def adjoint_times(self, X: Array) -> Array:
        return self._product(X, transposed=True)

    def _product(self, X: Array, transposed: bool) -> Array:
        """Returns the product of the matrix or of its adjoint with a tall block. Either may be complex."""
        if not self.imag:
            return by_parts(partial(self._times, transposed=transposed), X)
        parts = beside(X.real, X.imag)
        real, imag = (np.hsplit(M._times(parts, transposed), 2) for M in (self, self.imag))
        Y = empty(len(real[0]), X.shape[1], complex)
        (np.add if transposed else np.subtract)(real[0], imag[1], out=Y.real)
        (np.subtract if transposed else np.add)(real[1], imag[0], out=Y.imag)
        return Y

    def _times(self, X: Array, transposed: bool = False) -> Array:
        """Returns the real part or its transpose, times a real block."""
        in_blocks = X.shape[1] > 1 and self.team.size > 1 and not self.shell
        mat, vectors = self._diagonal_block if in_blocks else (self.mat, (self._in, self._out))
        if transposed:
            Y = _by_column(mat.multTranspose, X, *vectors[::-1])
        else:
            Y = _at_once(mat, X) if _pays_at_once(mat, X) else _by_column(mat.mult, X, *vectors)
        if in_blocks:
            (self._halo.add_transposed_product if transposed else self._halo.add_product)(X, Y)
        else:
            self.team.traffic["exchanges"] += X.shape[1]
        return Y

    @cached_property
    def _diagonal_block(self) -> tuple[PETSc.Mat, tuple[PETSc.Vec, PETSc.Vec]]:
        """This rank's diagonal block comes with a vector for its operand, and one for its product."""
        x, y = (
            PETSc.Vec().createWithArray(np.empty(of.count), comm=PETSc.COMM_SELF) for of in (self.columns, self.rows)
        )
        return self._own(self.mat.getDiagonalBlock()), (self._own(x), self._own(y))

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.columns, *(self._outside or outside_entries(self.columns, csr_rows(self.mat))))

    def by_column(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], X: Array) -> Array:
        """Calls action(x, y) for each column x of X, and returns the columns y."""
        return _by_column(action, X, self._in, self._out)

    def adjoint(self) -> "Matrix":
        mat = PETSc.Mat().createTranspose(self.mat) if self.shell else self.mat.transpose(PETSc.Mat())
        M = Matrix(self.cleanup, self.columns, self._own(mat), self.rows).hinted(self.hints)
        if self.imag and self.shell:
            return Matrix.from_function(self.cleanup, self.rows, self.adjoint_times, self.__matmul__, real=False)
        if self.imag:
            M.imag = self.imag.adjoint()
            M.imag.mat.scale(-1.0)
        return M

    def conjugate(self) -> "Matrix":
        if not self.imag:
            return self
        if self.shell:
            return Matrix.from_function(
                self.cleanup, self.rows, lambda X: (self @ X).conj(), lambda X: self.adjoint_times(X).conj(), real=False
            )
        return Matrix(self.cleanup, self.rows, self.csr().conj(), self.columns).hinted(self.hints)

    def hinted(self, hints: Hints) -> "Matrix":
        """Sets the hints, and returns the matrix. Not collective."""
        self.hints = hints
        return self

    def pass_hints(self) -> None:
        """Passes the hints to PETSc, for a matrix of our own."""
        block_size, vectors = self.hints
        if block_size > 1:
            self.mat.setBlockSize(block_size)
        if vectors is not None:
            Q = tsqr(self.team, vectors, rtol=EPS)[0]
            basis = [self._own(_vector(self.rows)) for _ in Q.T]
            for vector, column in zip(basis, Q.T):
                vector.array[:] = column
            self.mat.setNearNullSpace(self._own(PETSc.NullSpace().create(vectors=basis, comm=self.team.comm)))

    def csr(self) -> sparse.csr_matrix:
        """Returns a copy of this rank's rows."""
        return csr_rows(self.mat) + 1j * self.imag.csr() if self.imag else csr_rows(self.mat)

    def moduli(self) -> "Matrix":
        """Returns the matrix of the moduli of its entries."""
        return Matrix(self.cleanup, self.rows, abs(self.csr()), self.columns)

    def diagonal(self) -> Array:
        real = self.by_column(lambda _, y: self.mat.getDiagonal(y), empty(self.rows.count, 1))
        return real + 1j * self.imag.diagonal() if self.imag else real

    def is_adjoint_of(self, other: "Matrix", rtol: float = 32 * EPS) -> bool:
        """Returns whether the two agree to rounding in every row of a random product. Unknown counts as no."""
        if self.shell or other.shell:
            return other is self and self.mat.isSymmetricKnown() == (True, True)
        if not self.rows.matches(other.columns):
            return False
        x = noise(self.columns, 1)
        y = self @ x
        difference = abs(y - other.adjoint_times(x))
        if self.team.all((difference <= rtol * (abs(self.diagonal()) + abs(y))).all()):
            return True
        # In mixed units a row's other entries may dwarf its diagonal, and cancel in the product.
        return self.team.all((difference <= rtol * np.asarray(abs(self.csr()).sum(axis=1))).all())

    def fingerprint(self) -> str | list[float]:
        """Returns data that is the same for equal matrices, however their rows are split."""
        if self.shell:
            return fingerprint(self.rows, self @ noise(self.columns, 1))
        entries = self.csr().tocoo()
        return sparse_checksum(self.team, entries.row.astype(np.int64) + self.rows.start, entries.col, entries.data)


def weighted_sum(parts: Sequence[tuple[complex, Matrix]], cleanup: ExitStack | None = None) -> Matrix:
    first = parts[0][1]
    cleanup = cleanup or first.cleanup
    if len(parts) == 1 and parts[0][0] == 1:
        return first
    if any(M.shell for _, M in parts):
        return Matrix.from_function(
            cleanup,
            first.rows,
            lambda X: sum(factor * (M @ X) for factor, M in parts),
            lambda X: sum(factor.conjugate() * M.adjoint_times(X) for factor, M in parts),
            real=not any(M.imag or isinstance(factor, complex) for factor, M in parts),
        )
    return Matrix(cleanup, first.rows, sparse.csr_matrix(sum(factor * M.csr() for factor, M in parts))).hinted(
        first.hints
    )


def gram_of(M: Matrix, factor: float) -> Matrix:
    """Returns factor M^H M, for a real M with known entries."""
    product = M.mat.transposeMatMult(M.mat)
    M.cleanup.callback(product.destroy)
    gram = Matrix(M.cleanup, M.columns, product)
    return weighted_sum([(factor / 2, gram), (factor / 2, gram.adjoint())])


def fingerprint(layout: Layout, X: Array) -> list[float]:
    """Returns numbers that tell a tall block. A hash would not do, as other ranks may round it differently."""
    return inner(layout.team, noise(layout, 2), X).ravel().view(float).tolist()


def _part(rows: sparse.csr_matrix, part: Action) -> sparse.csr_matrix:
    taken = sparse.csr_matrix((part(rows.data), rows.indices, rows.indptr), rows.shape, copy=True)
    taken.eliminate_zeros()
    return taken


def _csr(rows: sparse.csr_matrix) -> tuple[Array, Array, Array]:
    return rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), rows.data


def _hints(A: PETSc.Mat) -> Hints:
    space = A.getNearNullSpace()
    if not space.handle:
        return Hints(max(A.getBlockSize(), 1))
    vectors = [vector.array_r.copy() for vector in space.getVecs()] + [
        np.ones(A.getLocalSize()[0])
    ] * space.hasConstant()
    return Hints(max(A.getBlockSize(), 1), np.column_stack(vectors) if vectors else None)


def _actions(layout: Layout, operator: LinearOperator, real: bool) -> tuple[Action, Action]:
    """Returns the products with a SciPy operator and its adjoint, for which each vector is gathered on all ranks."""
    team = layout.team
    whole = team.all(operator.shape[0] == layout.size)

    def called(function: Action, X: Array) -> Array:
        with team.together("a LinearOperator failed", local=True):
            try:
                Y = np.asarray(function(X[:, 0])).reshape(-1, 1)
            except NotImplementedError:
                raise InputError("a LinearOperator that acts from the right needs rmatvec") from None
            if real and is_complex(Y):
                raise InputError("a LinearOperator gives complex values, but its dtype is real")
        return Y.astype(float if real else complex, copy=False)

    def gathered(X: Array) -> Array:
        return team.whole(X)

    def transposed(X: Array) -> Array:
        return (called(operator.rmatvec, gathered(X)) if whole else team.sum(called(operator.rmatvec, X)))[layout.rows]

    return lambda X: called(operator.matvec, gathered(X))[layout.rows if whole else slice(None)], transposed


def _vector(layout: Layout) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(np.empty(layout.count), (layout.count, layout.size), comm=layout.team.comm)


def _pays_at_once(mat: PETSc.Mat, X: Array) -> bool:
    if X.shape[1] < PASS_COLUMNS or X.size < PASS_ENTRIES or mat.getType() != PETSc.Mat.Type.SEQAIJ:
        return False
    rows = mat.getSize()[0]
    return rows > 0 and max(rows, len(X)) * X.shape[1] <= np.iinfo(PETSc.IntType).max


def _at_once(mat: PETSc.Mat, X: Array) -> Array:
    """Returns the product of a matrix on one process with a block. Local."""
    X, Y = np.require(X, float, ["F", "W"]), empty(mat.getSize()[0], X.shape[1])
    given, found = (PETSc.Mat().createDense(Z.shape, array=Z.ravel("F"), comm=mat.comm) for Z in (X, Y))
    try:
        mat.matMult(given, found)
    finally:
        found.destroy()
        given.destroy()
    return Y


def _by_column(action: Callable[[PETSc.Vec, PETSc.Vec], None], X: Array, x: PETSc.Vec, y: PETSc.Vec) -> Array:
    Y = empty(y.getLocalSize(), X.shape[1])
    for source, target in zip(np.require(X, requirements=["F", "W"]).T, Y.T):
        x.placeArray(source)
        y.placeArray(target)
        try:
            action(x, y)
        except PETSc.Error as error:
            if isinstance(cause := error.__cause__ or error.__context__, PerkError):  # from inside a shell
                raise cause from None
            raise
        finally:
            x.resetArray()
            y.resetArray()
    return Y


class _Shell:
    def __init__(self, function: Action, transposed: Action | None) -> None:
        self.function = function
        self.transposed = transposed

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.function(x.array_r[:, None].copy())[:, 0]

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.transposed
        y.array[:] = self.transposed(x.array_r[:, None].copy())[:, 0]
