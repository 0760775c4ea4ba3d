"""A pencil whose E is not positive definite, in the standard form x' = E^-1 A x. All collective.

If E is singular, x holds the differential unknowns and zeros. Then K takes the place of E: it is E with the columns of
A that belong to algebraic unknowns, and with the rows of A that are constraints. For index 1, K^-1 A is
E11^-1 (A11 - A12 A22^-1 A21). For index 2 it has the Leray projection in it. Neither is formed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import inner, tall_norm
from perk_dist.linalg.operators.constraints import masked, structure_of, with_pressure_fixed
from perk_dist.linalg.operators.matrices import Action, Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers.fill import Fill
from perk_dist.linalg.solvers.groups import Groups
from perk_dist.linalg.solvers.resolvents import MULTIGRID_ITERATIONS, MULTIGRID_OPERATIONS, Resolvents
from perk_dist.linalg.solvers.shifts import Shifts, on_one_pattern, solver_for
from perk_dist.linalg.solvers.singularity import undetermined_unknown
from perk_dist.linalg.solvers.strategies import SolveError, Solver, user_chose_preconditioner
from perk_dist.parallel.hashing import noise

# A feed-through below this part of the terms that make it up is their rounding.
NEGLIGIBLE = 1e-9


class _Composed:
    """K^-1 M, with as much of a `Matrix` as a basis needs."""

    def __init__(self, pencil: "StandardForm", M: Matrix) -> None:
        self.pencil = pencil
        self.M = M
        self.shell = M.shell
        self.rows = M.rows
        self.team = M.team
        self.cleanup = M.cleanup
        self.imag = M.imag or pencil.K.imag

    def __matmul__(self, X: Array) -> Array:
        return self.pencil.derivative(self.M @ X)

    def adjoint_times(self, X: Array) -> Array:
        return self.M.adjoint_times(self.pencil.derivative_adjoint(X))

    def is_adjoint_of(self, _: object) -> bool:
        return False


class StandardForm(Pencil):
    composed = True

    def __init__(self, given: Pencil) -> None:
        assert given.E
        A = given.A
        E = given.E
        layout = given.layout
        self.structure = structure_of(A, E, given.mass_name)
        K = E.csr()
        self.differential = np.ones((layout.count, 1))
        if self.structure:
            A, self.structure = with_pressure_fixed(A, self.structure)
            rows = A.csr()
            self.differential = ~self.structure.unknowns[:, None] * 1.0
            K = (
                K
                + masked(layout, rows, None, self.structure.unknowns)
                + masked(layout, rows, self.structure.constraints, None)
            )
        self.given = Pencil(A, E, given.prefix, False, given.units)
        self.K = Matrix(A.cleanup, layout, on_one_pattern(layout, K)[0])
        self._groups = Groups(layout, Fill.of(layout, K, False))
        super().__init__(cast(Matrix, _Composed(self, A)), None, given.prefix, False, given.units)
        self.constrained = not self.team.all(not (self.structure and self.structure.constraints.any()))
        self.restricts = self.structure is not None
        self.dirichlet = given.dirichlet
        self.mass_name = given.mass_name
        self._solver = self._factorised(self.K)

    def _factorised(self, K: Matrix) -> Action:
        """Refuses a K that does not give back one of its own solutions, which is a test in any units."""
        try:
            with self.team.phase("factorise"):
                solver = self._by_multigrid(K) or self._in_groups(K)
            x = solver(noise(self.layout, 1)) / 3
            if self.team.share(tall_norm(self.team, solver(K @ x) - x) < 1e-3 * tall_norm(self.team, x)):
                return solver
        except SolveError:
            pass
        if not self.structure:
            raise InputError(
                f"the mass matrix {self.mass_name} is numerically singular, and has no zero rows and columns to mark"
                " constraints"
            )
        assert self.given.E
        if (unknown := undetermined_unknown(self.given.A, self.given.E)) is not None:
            raise InputError(
                f"the pencil of {self.mass_name} is singular: its equations do not determine unknown {unknown},"
                " at any shift"
            )
        raise InputError(
            f"we could not solve the constraints of {self.mass_name}: they may have an index above 2, or rows that"
            " are not zero may hide some. State the system as semi-explicit of index 1, or as a saddle point of index 2"
        )

    def _by_multigrid(self, K: Matrix) -> Action | None:
        """Returns a solver by multigrid on a large mesh, if that converges. Algebraic equations may be elliptic."""
        prefix = f"{self.prefix}mass_"
        if K.imag or user_chose_preconditioner(prefix) or not self.team.all(K.diagonal().all()):
            return None
        with suppress(SolveError):
            if not self.given.A.shell and self.resolvents.fill.operations >= MULTIGRID_OPERATIONS:
                solver = Solver(K, prefix, strategy="multigrid")
                with solver.limited(MULTIGRID_ITERATIONS):
                    solver(noise(self.layout, 1))
                return solver
        return None

    def _in_groups(self, K: Matrix) -> Action:
        own = self._groups.copy(K)
        prefix = f"{self.prefix}mass_"
        serial = own.team.size == 1 and not user_chose_preconditioner(prefix)
        direct = self._groups.each(lambda: solver_for(own, prefix, strategy="serial" if serial else None))
        return lambda B: self._groups.share_columns(direct, B.astype(complex, copy=False) if K.imag else B)

    @cached_property
    def _adjoint_solver(self) -> Action:
        return self._factorised(self.K.adjoint())

    def derivative(self, X: Array) -> Array:
        """Returns the state's derivative for this right-hand side, whose constraints hold at rest."""
        return self._solver(self._unconstrained(X)) * self.differential

    def derivative_adjoint(self, X: Array) -> Array:
        return self._unconstrained(self._adjoint_solver(X * self.differential))

    def is_differential(self, M: Matrix) -> bool:
        if not self.structure:
            return True
        x = noise(self.layout, 1)
        return self.team.all(not ((M @ (x * (1 - self.differential))).any() | (M @ x)[self.structure.equations].any()))

    def _unconstrained(self, X: Array) -> Array:
        return X * ~self.structure.constraints[:, None] if self.structure else X

    def _responses(self, X: Array, solver: Action) -> tuple[Array, Array]:
        """Returns all unknowns for a source with the derivative, and what one in the constraints moves at once."""
        if not self.constrained:
            return solver(X), 0 * X
        displaced = solver(X - self._unconstrained(X))
        return solver(self._unconstrained(X - self.given.A @ (displaced * self.differential))), displaced

    def _refining_solver(self, B: Array) -> Array:
        X = self._solver(B)
        return X + self._solver(B - self.K @ X)

    def load(self, X: Array) -> Array:
        X = self.units.equation(X)
        Z = self._responses(X, self._solver)[0]
        if self.dirichlet:
            moved = tall_norm(self.team, Z * self.dirichlet.unknowns[:, None]) * self.stiffness
            if self.team.share(moved > NEGLIGIBLE * tall_norm(self.team, Z * self.differential)):
                raise InputError(
                    f"a source moves a Dirichlet node, whose derivative {self.mass_name} feeds through;"
                    " eliminate that node"
                )
        return Z * self.differential

    def load_adjoint(self, X: Array) -> Array:
        return self.units.equation(self.derivative_adjoint(X))

    def seen(self, B: Array) -> Array:
        """What B^H sees of the algebraic unknowns is moved to the differential ones, of which they are functions."""
        B = self.units.users_state(B)
        algebraic = B * (1 - self.differential)
        if self.team.all(not algebraic.any()):
            return B
        dual = self._unconstrained(self._adjoint_solver(algebraic))
        if self.dirichlet:
            moved = tall_norm(self.team, dual * self.dirichlet.equations[:, None]) * self.stiffness
            if self.team.share(moved > NEGLIGIBLE * tall_norm(self.team, B)):
                raise InputError(
                    f"an input moves a Dirichlet node, whose derivative {self.mass_name} feeds through;"
                    " eliminate that node"
                )
        return (B - self.given.A.adjoint_times(dual)) * self.differential

    def feed_through(self, B: Array, C: Array) -> list[Array]:
        """Each is zero if it is rounding error: if it is small beside its terms, or refinement changes its digits."""
        if not self.structure:
            return super().feed_through(B, C)
        B = self.units.users_state(B)
        C = self.units.equation(C)
        algebraic = 1 - self.differential
        found = []

        def direct_parts(solver: Action) -> list[Array]:
            Z, displaced = self._responses(C, solver)
            return [Z * algebraic + displaced * self.differential, displaced * algebraic]

        for part, refined in zip(direct_parts(self._solver), direct_parts(self._refining_solver)):
            D, change = (inner(self.team, B, Z) for Z in (refined, refined - part))
            rounding = max(NEGLIGIBLE * tall_norm(self.team, B) * tall_norm(self.team, part), 1e3 * norm(change))
            found.append(-D * self.team.share(norm(D) > rounding))
        return found

    def completed(self, V: Array, W: Array) -> tuple[Array, Array]:
        """K (x', -z) = A x gives the algebraic unknowns z. W is filled in so that W^H B is W^H E `load`(B)."""
        if not self.structure:
            return V, W
        A = self.given.A
        E = self.given.E
        V = self.units.state(V)
        W = self.units.users_equation(W)
        assert E
        V = V - self._solver(self._unconstrained(A @ V)) * (1 - self.differential)
        W = self._unconstrained(self._adjoint_solver(E.adjoint_times(W)))
        if self.constrained:
            W = W - self._adjoint_solver(A.adjoint_times(W) * self.differential) * self.structure.constraints[:, None]
        return self.units.users_state(V), self.units.equation(W)

    def consistent(self, X: Array) -> Array:
        return self.derivative(self.given.mass(X)) if self.constrained else X * self.differential

    def users_mass(self, X: Array) -> Array:
        return self.given.users_mass(X)

    def users_operator(self, X: Array) -> Array:
        return self.users_mass(self.A @ X)

    def operator(self, M: Matrix) -> Matrix:
        return self._composed(self.given.operator(M))

    @cached_property
    def _composed(self) -> Callable[[Matrix], Matrix]:
        made: dict[Matrix, Any] = {}
        return lambda M: made.setdefault(M, _Composed(self, M))

    @cached_property
    def unweighting(self) -> Matrix:
        if self.structure:
            raise InputError(
                f"a polynomial or entrywise term needs a regular mass matrix, but {self.mass_name} is singular"
            )
        return self._composed(self.identity)

    @cached_property
    def mass_scale(self) -> float:
        """The scale of the mass matrix, as `Pencil` defines it."""
        x = noise(self.layout, 1)
        return (tall_norm(self.team, self.given.mass(x)) / tall_norm(self.team, x)) ** 0.5

    def varied(self, changes: tuple[tuple[complex, Matrix], ...]) -> Pencil:
        assert not changes
        return self

    @cached_property
    def resolvents(self) -> Resolvents:
        given = self.given
        return Resolvents(Shifts(given.A, given.E, self.prefix, False, given.stiffness), pivoting=True)

    def solve(self, pole: complex, B: Array, scale: float) -> tuple[Array, complex]:
        """(p - K^-1 A)^-1 is (p E - A)^-1 E."""
        X, moved = super().solve(pole, self.given.mass(B), scale)
        return X * self.differential, moved

    def solve_each(
        self, poles: Sequence[complex], blocks: Sequence[Array], scale: float
    ) -> Iterator[tuple[int, Array]]:
        for j, X in super().solve_each(poles, [self.given.mass(B) for B in blocks], scale):
            yield j, X * self.differential

    @cached_property
    def stiffness(self) -> float:
        """The fastest rate comes from a few steps of the power method, as the diagonals say little here."""
        x = self.consistent(noise(self.layout, 1)) if "_solver" in vars(self) else None
        if x is None:
            return self.given.stiffness
        for _ in range(4):
            x = self.A @ (x / (tall_norm(self.team, x) or 1.0))
        return tall_norm(self.team, x)
