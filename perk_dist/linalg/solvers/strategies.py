"""Block solves through KSP, with defaults that PETSc options override. All collective."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Literal

import numpy as np
from petsc4py import PETSc

from perk_dist.arrays import Array
from perk_dist.errors import CallError, InputError
from perk_dist.linalg.blocks.tall import by_parts
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.solvers.gathered import Gathered
from perk_dist.linalg.solvers.partitioned import Partitioned

# One process may factorise an operator of up to so many rows on its own. A larger one would take too much memory.
LARGEST_GATHERED = 200_000
# An iterative solve is nearly as accurate as a direct one, so that the two serve alike.
ITERATIVE_RTOL = 1e-12
# An iteration that has not converged after so many steps has stalled.
MOST_ITERATIONS = 10_000
# Pivoting can outgrow the workspace that MUMPS's analysis foresaw. These are percentages to add, for ICNTL(14).
MORE_WORKSPACE = (200, 1000, 5000, 25_000)
# BoomerAMG's defaults suit the plane, and in space its coarse matrices fill in. These are its manual's advice for that.
HYPRE_OPTIONS = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
# What to try before the solver that always applies.
Strategy = Literal["multigrid", "serial"] | None


class SolveError(CallError):
    """KSP did not converge, or its preconditioner failed."""


@cache
def parallel_direct_solver() -> str | None:
    """Returns the name of a parallel direct solver, if this PETSc has one. Not collective."""
    return next((name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None)


@cache
def serial_direct_solver(symmetric: bool) -> tuple[str, str] | None:
    """Returns the factorisation and the package that are fastest on one rank: about three times MUMPS.

    Not collective.
    """
    if not PETSc.Sys.hasExternalPackage("suitesparse"):
        return None
    return ("cholesky", "cholmod") if symmetric else ("lu", "umfpack")


def solves_transposed() -> bool:
    """Returns whether all default factorisations can. SuperLU_DIST cannot. Not collective."""
    return parallel_direct_solver() == "mumps"


def user_chose_preconditioner(prefix: str) -> bool:
    """Returns whether the options with this prefix name a preconditioner. Not collective."""
    return any(PETSc.Options(prefix).hasName(name) for name in ("pc_type", "pc_factor_mat_solver_type"))


@contextmanager
def _options(prefix: str, values: Mapping[str, object], override: bool = False) -> Iterator[None]:
    """Sets these for a while. The user's own stay, unless they are to be overridden."""
    options = PETSc.Options(prefix)
    before = {name: options.getString(name) for name in values if options.hasName(name)}
    changed = [name for name in values if override or name not in before]
    for name in changed:
        options.setValue(name, values[name])
    try:
        yield
    finally:
        for name in changed:
            options.setValue(name, before[name]) if name in before else options.delValue(name)


class Solver:
    """Solves with one matrix, and lives as long as it does. A `mass` matrix is well conditioned and definite."""

    def __init__(
        self,
        matrix: Matrix,
        prefix: str,
        banded: Partitioned | None = None,
        symmetric: bool = False,
        mass: bool = False,
        strategy: Strategy = None,
        iterations: int = MOST_ITERATIONS,
        nearby: Matrix | None = None,
    ) -> None:
        """The preconditioner is made from any matrix that is `nearby`."""
        self._iterations = iterations
        self._nearby = nearby or matrix
        self.matrix = matrix
        self.prefix = prefix
        self.team = matrix.team
        self.own: Partitioned | Gathered | None = banded  # a direct solver that takes whole blocks
        self._set_up(symmetric, mass, strategy, None)
        for workspace in MORE_WORKSPACE:
            if not self._lacks_workspace():
                break
            self.pc.destroy()
            self.ksp.destroy()
            self._set_up(symmetric, mass, strategy, workspace)
        self.direct = self.ksp.getType() == "preonly"

    def _set_up(self, symmetric: bool, mass: bool, strategy: Strategy, workspace: int | None) -> None:
        matrix = self.matrix
        prefix = self.prefix
        self.ksp = PETSc.KSP().create(self.team.comm)
        matrix.cleanup.callback(self.ksp.destroy)
        self.pc = self.ksp.getPC()
        matrix.cleanup.callback(self.pc.destroy)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix.mat, self._nearby.mat)
        self.ksp.setTolerances(rtol=ITERATIVE_RTOL, atol=0.0, max_it=self._iterations)
        with self.team.together(f"setting up the solver with the options prefix -{prefix}", InputError):
            why = self._choose(symmetric, mass, strategy)
            with _options(f"{prefix}pc_hypre_boomeramg_", HYPRE_OPTIONS):
                self.ksp.setFromOptions()
        package = self.pc.getFactorSolverType() if self.pc.getType() in ("lu", "cholesky") else None
        method = (
            "our own" if self.pc.getType() == "python" else f"{self.ksp.getType()} with {package or self.pc.getType()}"
        )
        self.team.log(f"solver: -{prefix}, {method}, on {self.team.size} of the processes; {why}")
        what = f"factorising for the solver with the options prefix -{prefix}"
        self.counts = self.team.solves[prefix, method, self.team.size]
        self.counts["set_ups"] += self.team.rank == 0
        more = {"mat_mumps_icntl_14": workspace} if workspace else {}
        # CHOLMOD would print a warning for an indefinite matrix, with which we go on to another solver.
        quiet = {"mat_cholmod_print": 0} if package == "cholmod" else {}
        with self.team.together(what, SolveError), _options(prefix, more, override=True), _options(prefix, quiet):
            self.ksp.setUp()

    def refactorise(self) -> None:
        """Factorises the new values of the matrix. PETSc keeps the ordering and the symbolic factorisation."""
        self.counts["set_ups"] += self.team.rank == 0
        with self.team.together(f"factorising for the solver with the options prefix -{self.prefix}", SolveError):
            self.ksp.setOperators(self.matrix.mat)
            self.ksp.setUp()
        if isinstance(self.own, Gathered):
            self.own.factorise()

    def _lacks_workspace(self) -> bool:
        if self.pc.getType() not in ("lu", "cholesky") or self.pc.getFactorSolverType() != "mumps":
            return False
        factor = self.pc.getFactorMatrix()
        code = factor.getMumpsInfog(1)
        factor.destroy()
        return not self.team.all(code not in (-8, -9, -14, -15, -17, -20))

    def _choose(self, symmetric: bool, mass: bool, strategy: Strategy) -> str:
        """Sets the defaults, which PETSc's options may then change. Returns the reason for them."""
        ksp = self.ksp
        pc = self.pc
        matrix = self.matrix
        chosen = PETSc.Options(self.prefix).getString("pc_type", "")
        if self.own:
            self._use_own(self.own)
            return "the matrix is banded"
        if strategy == "serial" and (choice := serial_direct_solver(symmetric)):
            ksp.setType("preonly")
            pc.setType(choice[0])
            pc.setFactorSolverType(choice[1])
            return "its factors fit one process"
        if strategy == "multigrid":
            ksp.setType("cg" if symmetric else "gmres")
            # Smoothed aggregation is the one that builds on a near-null space.
            classical = PETSc.Sys.hasExternalPackage("hypre") and matrix.hints.near_null_space is None
            pc.setType("hypre" if classical else "gamg")
            return "multigrid is cheaper than a factorisation, until this pole has had many solves"
        if chosen in ("lu", "cholesky"):
            self._use_direct(chosen)
            return "the options ask for a factorisation"
        if chosen or matrix.shell or mass:
            ksp.setType("cg" if mass else "gmres")
            ksp.setGMRESRestart(200 if matrix.shell else 30)
            pc.setType("none" if matrix.shell else "jacobi")
            return (
                "the options ask for it"
                if chosen
                else "the matrix is a shell"
                if matrix.shell
                else "it is a mass matrix"
            )
        if parallel_direct_solver() or user_chose_preconditioner(self.prefix):
            mumps = parallel_direct_solver() == "mumps" and not user_chose_preconditioner(self.prefix)
            self._use_direct("cholesky" if symmetric and mumps else "lu")
            return "a factorisation is the default"
        if self.team.size == 1 or matrix.rows.size <= LARGEST_GATHERED:
            self._use_own(Gathered(matrix))
            return "this PETSc has no parallel direct solver, and the matrix is small enough to gather"
        ksp.setType("gmres")
        pc.setType("gamg")
        return "this PETSc has no parallel direct solver"

    def _use_own(self, solver: Partitioned | Gathered) -> None:
        self.own = solver
        self.ksp.setType("preonly")
        self.pc.setType("python")
        self.pc.setPythonContext(solver)

    def _use_direct(self, factorisation: str) -> None:
        self.ksp.setType("preonly")
        self.pc.setType(factorisation)
        if package := parallel_direct_solver():
            self.pc.setFactorSolverType(package)

    @contextmanager
    def limited(self, iterations: int | None = None, rtol: float | None = None) -> Iterator[None]:
        """For a while it stops after these iterations, or at this tolerance, if that is sooner."""
        own_rtol, _, _, own_iterations = self.ksp.getTolerances()
        self.ksp.setTolerances(max(own_rtol, rtol or 0.0), max_it=min(own_iterations, iterations or own_iterations))
        try:
            yield
        finally:
            self.ksp.setTolerances(own_rtol, max_it=own_iterations)

    def __call__(self, B: Array) -> Array:
        return by_parts(self._solve, B)

    def transposed(self, B: Array) -> Array:
        """Solves with the transposed matrix. Only some factorisations can; see `solves_transposed`."""
        with self.team.phase("solve"):
            self.counts["columns"] += B.shape[1] * (self.team.rank == 0)
            return by_parts(partial(self.matrix.by_column, self.ksp.solveTranspose), B)

    def _solve(self, B: Array) -> Array:
        with self.team.phase("solve"):
            self.counts["columns"] += B.shape[1] * (self.team.rank == 0)
            self.counts["entries"] += B.size
            if B.shape[1] == 0:
                return B
            if self.direct and self.own:
                return self.own.solve(B)
            if self.direct and self.pc.getType() in ("lu", "cholesky") and B.shape[1] > 1:
                X = self._solve_block(B)
                # MUMPS can spoil a distributed block that it solves well by column. That way also names a true failure.
                if self.team.all(np.isfinite(X).all()):
                    return X
            return self.matrix.by_column(self._solve_column, B)

    def _solve_column(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.ksp.solve(b, x)
        self.counts["iterations"] += self.ksp.getIterationNumber() * (self.team.rank == 0 and not self.direct)
        reason = int(self.team.max(-self.ksp.getConvergedReason()))
        if reason > 0:
            raise SolveError(
                f"the linear solver with the options prefix -{self.prefix} failed with"
                f" {_REASONS.get(-reason, -reason)} after {self.ksp.getIterationNumber()} iterations"
            )

    def _solve_block(self, B: Array) -> Array:
        rows = self.matrix.rows
        X = np.empty_like(B, order="F")
        sizes = ((rows.count, rows.size), (PETSc.DECIDE, B.shape[1]))
        given, found = (
            PETSc.Mat().createDense(sizes, array=block.ravel("F"), comm=self.team.comm)
            for block in (np.asfortranarray(B), X)
        )
        factor = self.pc.getFactorMatrix()
        try:
            factor.matSolve(given, found)
        finally:
            for item in (factor, given, found):
                item.destroy()
        return X
