"""Solves with p E - A for one pole p. All collective.

PETSc is real, so a complex system becomes one of twice the size, with real and imaginary parts interleaved.
"""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS, Array, narrowed
from perk_dist.linalg.blocks.tall import join, split, tall_norm
from perk_dist.linalg.operators.inputs import identity_rows
from perk_dist.linalg.operators.matrices import Action, Hints, Matrix
from perk_dist.linalg.solvers.partitioned import Partitioned
from perk_dist.linalg.solvers.strategies import SolveError, Solver, Strategy
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout

# A solve is refined where forming the shifted matrix rounds the pole by more than this part, or half its digits.
REFINE_ABOVE = 1e-8


class Shifts:
    """The matrices p E - A, or p^2 M + p E - A, which all have one pattern. `stiffness` is about the fastest rate."""

    def __init__(
        self, A: Matrix, E: Matrix | None, prefix: str, symmetric: bool, stiffness: float, M: Matrix | None = None
    ) -> None:
        self.A = A
        self.E = E
        self.M = M
        self.prefix = prefix
        self.symmetric = symmetric
        self.stiffness = stiffness
        self.layout = A.rows
        self.team = A.team
        self.shell = A.shell or bool(E and E.shell)

    def mass(self, X: Array) -> Array:
        return self.E @ X if self.E else X

    def beside_pole(self, pole: complex, X: Array, transposed: bool = False) -> Array:
        """Returns (p M + E) X, which the pole multiplies; or the same with the transposes of real matrices."""
        times = Matrix.adjoint_times if transposed else Matrix.__matmul__
        EX = times(self.E, X) if self.E else X
        return EX + pole * times(self.M, X) if self.M else EX

    def is_complex(self, pole: complex) -> bool:
        return bool(pole.imag or any(N and N.imag for N in (self.A, self.E, self.M)))

    @cached_property
    def _aligned(self) -> list[sparse.csr_matrix]:
        E = self.E.csr() if self.E else identity_rows(self.layout)
        return on_one_pattern(self.layout, E, self.A.csr(), *([self.M.csr()] if self.M else []))

    @property
    def pattern(self) -> sparse.csr_matrix:
        return self._aligned[0]

    def _entries(self, pole: complex) -> sparse.csr_matrix:
        E, A, *M = self._aligned
        pole = narrowed(pole)
        values = pole * (E.data + pole * M[0].data if M else E.data) - A.data
        return sparse.csr_matrix((values, E.indices, E.indptr), E.shape)

    def has_diagonal(self, pole: complex) -> bool:
        """Multigrid's smoothers divide by it. A saddle point has zeros there."""
        return self.team.all(self._entries(pole).diagonal(self.layout.start).all())

    def phase(self, pole: complex) -> complex:
        """Returns the factor that turns the slow and fast eigenvalues of p E - A equally far from the real axis."""
        fast = self.team.sum(self._entries(pole).diagonal(self.layout.start).sum()).item()
        return self.team.share(np.exp(-0.5j * (np.angle(pole) + np.angle(fast))))

    def real_part(self, pole: complex, phase: complex) -> sparse.csr_matrix:
        """Returns the real form of phase (p E - A), for the real and for the imaginary parts of a vector."""
        return sparse.kron((phase * self._entries(pole)).real, sparse.identity(2), "csr")

    def rows(self, pole: complex, phase: complex = 1.0) -> sparse.csr_matrix:
        rows = self._entries(pole) if phase == 1 else phase * self._entries(pole)
        return interleaved(rows) if self.is_complex(pole) else rows


class Resolvent:
    """The linear solver for one pole of a pencil. Its PETSc objects live until `cleanup` closes."""

    def __init__(
        self, cleanup: ExitStack, shifts: Shifts, pole: complex, bands: Array | None, strategy: Strategy
    ) -> None:
        self.cleanup = cleanup
        self.shifts = shifts
        self.pole = narrowed(pole)
        self.strategy = strategy
        self.doubled = shifts.is_complex(pole)
        layout = doubled(shifts.layout) if self.doubled else shifts.layout
        # Multigrid cannot take the real form of a complex matrix. It takes the real part, turned so as to dominate.
        turned = self.doubled and strategy == "multigrid"
        self._phase = shifts.phase(pole) if turned else 1.0
        nearby = Matrix(cleanup, layout, shifts.real_part(pole, self._phase)) if turned else None
        if bands is not None or shifts.shell:
            self.matrix = Matrix.from_function(cleanup, layout, self._apply)
        else:
            self.matrix = Matrix(cleanup, layout, shifts.rows(pole, self._phase))
            self.matrix.hinted(Hints() if self.doubled else shifts.A.hints).pass_hints()
        banded = None if bands is None else Partitioned(shifts.layout, bands)
        symmetric = shifts.symmetric and not self.doubled
        self.solver = Solver(self.matrix, shifts.prefix, banded, symmetric, strategy=strategy, nearby=nearby)

    def move(self, pole: complex) -> bool:
        """Moves to another pole if that can keep the analysis of the pattern. Returns whether it has."""
        if self.matrix.shell or not self.solver.direct or self.doubled != self.shifts.is_complex(pole):
            return False
        self.pole = narrowed(pole)
        rows = self.shifts.rows(pole)
        self.matrix.assign(rows)
        self.solver.refactorise()
        return True

    def solve(self, B: Array) -> Array:
        """Returns (p E - A)^-1 B."""
        B = split(B if self._phase == 1 else self._phase * B) if self.doubled else B
        Y = self.solver(B)
        # On a fine mesh the pole is lost in the diagonal's last digits. One round of refinement brings it back.
        if self.solver.direct and EPS * self.shifts.stiffness > REFINE_ABOVE * abs(self.pole):
            with self.shifts.team.phase("solve"):
                residual = self._apply(Y)
                residual -= B
                Y -= self.solver(residual)
        return join(Y) if self.doubled else Y

    def solve_transposed(self, B: Array) -> Array:
        """Returns (p E - A)^-T B, by a factorisation. The transpose of a real form is that of the adjoint."""

        def once(B: Array) -> Array:
            return join(self.solver.transposed(split(B.conj()))).conj() if self.doubled else self.solver.transposed(B)

        X = once(B)
        shifts = self.shifts
        if EPS * shifts.stiffness > REFINE_ABOVE * abs(self.pole):
            X += once(B - self.pole * shifts.beside_pole(self.pole, X, True) + shifts.A.adjoint_times(X))
        return X

    def check(self, scale: float) -> None:
        """Raises unless a random system is solved well and the pole is clear of the spectrum."""
        team = self.shifts.team
        x = noise(self.shifts.layout, 1)
        x, b = (split(v) if self.doubled else v for v in (x, self.shifts.beside_pole(self.pole, x)))
        y = self.solver(b)
        size = tall_norm(team, y)
        if not size * scale < 1e7 * tall_norm(team, x):
            raise SolveError("the shifted matrix is singular")
        reach = tall_norm(team, self.matrix @ x) / tall_norm(team, x)
        # KSP measures the residual through the preconditioner, so a bad one can pass off a wrong solution.
        allowed = 1e-11 if self.solver.direct else 1e3 * max(self.solver.ksp.getTolerances()[0], 1e-14)
        if tall_norm(team, self.matrix @ y - b) > allowed * (reach * size + tall_norm(team, b)):
            raise SolveError(f"the solver with the options prefix -{self.shifts.prefix} is inaccurate")

    def _apply(self, Y: Array) -> Array:
        X = join(Y) if self.doubled else Y
        product = self.shifts.beside_pole(self.pole, self.pole * X)
        product -= self.shifts.A @ X
        return split(product) if self.doubled else product


def solver_for(M: Matrix, prefix: str, **options: Any) -> Action:
    """Returns a `Solver` for a matrix that may be complex."""
    if not M.imag:
        return Solver(M, prefix, **options)
    if M.shell:
        real = Matrix.from_function(M.cleanup, doubled(M.rows), lambda Y: split(M @ join(Y)))
    else:
        real = Matrix(M.cleanup, doubled(M.rows), interleaved(on_one_pattern(M.rows, M.csr())[0]))
    solver = Solver(real, prefix, **options)
    return lambda B: join(solver(split(B)))


def doubled(layout: Layout) -> Layout:
    return Layout(layout.team, 2 * layout.size, 2 * layout.start, 2 * layout.stop)


def interleaved(rows: sparse.csr_matrix) -> sparse.csr_matrix:
    blocks = np.stack([rows.data.real, -rows.data.imag, rows.data.imag, rows.data.real], axis=1).reshape(-1, 2, 2)
    return sparse.bsr_matrix((blocks, rows.indices, rows.indptr), (2 * rows.shape[0], 2 * rows.shape[1])).tocsr()


def on_one_pattern(layout: Layout, *matrices: sparse.csr_matrix) -> list[sparse.csr_matrix]:
    """Returns the matrices on their joint pattern with the whole diagonal, as PETSc's factorisations need it."""
    parts = [M.tocoo() for M in (*matrices, identity_rows(layout))]
    places = np.concatenate([M.row for M in parts]), np.concatenate([M.col for M in parts])
    return [
        sparse.csr_matrix((np.concatenate([M.data * (M is own) for M in parts]), places), own.shape)
        for own in parts[:-1]
    ]
