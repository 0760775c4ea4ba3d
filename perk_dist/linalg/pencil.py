"""One side of the equation: an operator A, a mass matrix E, and solves with p E - A. All collective."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS, Array
from perk_dist.errors import InputError
from perk_dist.linalg.bands import bands_of, gershgorin_bound, shifted_bands
from perk_dist.linalg.constraints import Dirichlet
from perk_dist.linalg.inputs import csr_rows, identity_rows
from perk_dist.linalg.matrices import Hints, Matrix, weighted_sum
from perk_dist.linalg.partitioned import Partitioned
from perk_dist.linalg.solvers import SolveError, Solver, Strategy, user_chose_preconditioner
from perk_dist.linalg.tall import empty, inner, tall_norm
from perk_dist.linalg.units import Units
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout

KEPT_FACTORISATIONS = 12
REFINE_ABOVE = 1e-8
# From this size multigrid beats a sparse factorisation, on a matrix that lets it converge this fast.
MULTIGRID_ROWS, MULTIGRID_ITERATIONS = 200_000, 50


class Pencil:
    """With `units`, A and E are the user's matrices in balanced states and equations."""

    # Whether states must be kept `consistent`.
    restricts = False

    def __init__(
        self, A: Matrix, E: Matrix | None, prefix: str, symmetric: bool, units: Units | None = None,
        plain_solvers: bool = False,
    ) -> None:  # fmt: skip
        """With `plain_solvers`, only those are tried that pivot freely."""
        self.units = units or Units()
        # What is known of the user's E.
        self.definite, self.mass_name = True, "E"
        self.dirichlet: Dirichlet | None = None
        self._plain = plain_solvers
        self.A, self.E, self.prefix, self.symmetric = A, E, prefix, symmetric
        self.layout, self.team = A.rows, A.team
        self.capacity = KEPT_FACTORISATIONS
        self._resolvents: dict[complex, Resolvent] = {}
        self._operators: dict[object, Matrix] = {}
        self.means: dict[Matrix, float] = {}  # the multiples of other operators that A contains
        self._variants: dict[object, Pencil] = {}
        self._free_choice = not (A.shell or (E and E.shell) or user_chose_preconditioner(prefix))
        self._try_multigrid = self._free_choice and self.layout.size >= MULTIGRID_ROWS and not plain_solvers
        A.cleanup.callback(self.release)

    def mass(self, X: Array) -> Array:
        return self.E @ X if self.E else X

    def like(self, other: "Pencil") -> "Pencil":
        """Takes over what is known of the mass matrix."""
        self.definite, self.mass_name, self.dirichlet = other.definite, other.mass_name, other.dirichlet
        return self

    def users_mass(self, X: Array) -> Array:
        """The user's E times a state."""
        return self.units.users_equation(self.mass(X))

    def load(self, X: Array) -> Array:
        """E^-1 times a right-hand side of the user's equation."""
        return self.solve_mass(self.units.equation(X))

    def load_transposed(self, X: Array) -> Array:
        return self.units.equation(self.solve_mass(X))

    def seen(self, B: Array) -> Array:
        """Its transpose does to a state what B^T does to the user's."""
        return self.units.users_state(B)

    def consistent(self, X: Array) -> Array:
        """The projection of states on any constraints."""
        return X

    @cached_property
    def unweighting(self) -> Matrix | None:
        """The operator whose projection applies E^-1 to a state."""
        return self.identity if self.E else None

    def solve_mass(self, X: Array) -> Array:
        return self._mass_solver(X) if self.E else X

    @cached_property
    def _mass_solver(self) -> Solver:
        E = self._bands[0] if self._bands and not user_chose_preconditioner(f"{self.prefix}mass_") else None
        return self._mass_iteration if E is None else self._solver_for_mass(Partitioned(self.layout, E))

    @cached_property
    def _mass_iteration(self) -> Solver:
        return self._solver_for_mass(None)

    def _solver_for_mass(self, banded: Partitioned | None) -> Solver:
        assert self.E
        return Solver(self.E, f"{self.prefix}mass_", banded, mass=True)

    @cached_property
    def stiffness(self) -> float:
        """About the fastest rate, from the diagonals; 0 if they are unknown."""
        if self.A.shell or (self.E and self.E.shell):
            return 0.0
        mass = self.E.diagonal() if self.E else np.ones(1)
        return float(self.team.max(abs(self.A.diagonal() / np.where(mass != 0, mass, np.inf)).max(initial=0)))

    def operator(self, M: Matrix) -> Matrix:
        """Another of the user's matrices in these units. Equal ones become one object, so they are projected once."""
        if M not in self._operators:
            key = M if M.shell else M.fingerprint()
            if key not in self._operators:
                self._operators[key] = self.units.matrix(M)
            self._operators[M] = self._operators[key]
        return self._operators[M]

    def varied(self, changes: tuple[tuple[float, Matrix], ...]) -> "Pencil":
        """With these multiples of other operators added to A. The latest few are kept, with few factorisations."""
        if not changes:
            return self
        if changes not in self._variants:
            if len(self._variants) >= KEPT_FACTORISATIONS // 2:
                self._variants.pop(next(iter(self._variants))).A.cleanup.close()
            A = weighted_sum([(1.0, self.A), *changes], self.A.cleanup.enter_context(ExitStack()))
            self._variants[changes] = Pencil(A, self.E, self.prefix, self.symmetric and A.is_transpose_of(A))
            self._variants[changes].capacity = 2
        self._variants[changes] = self._variants.pop(changes)
        return self._variants[changes]

    @cached_property
    def identity(self) -> Matrix:
        return Matrix(self.A.cleanup, self.layout, identity_rows(self.layout))

    @cached_property
    def metric(self) -> Matrix:
        """Of the user's norm."""
        if self.units.states is None:
            return self.identity
        return Matrix(self.A.cleanup, self.layout, identity_rows(self.layout).multiply(self.units.states**2).tocsr())

    @cached_property
    def mass_scale(self) -> float:
        """The typical ratio of a vector's norm in E to its plain one."""
        if not self.E:
            return 1.0
        x = noise(self.layout, 1)
        return abs(float(inner(self.team, x, self.mass(x))[0, 0] / inner(self.team, x, x)[0, 0])) ** 0.5

    @cached_property
    def mass_roots(self) -> Array | None:
        """Weights of the rows under which the plain norm is close to that of E."""
        if not self.E:
            return None
        return np.full((self.layout.count, 1), self.mass_scale) if self.E.shell else np.sqrt(self.E.diagonal())

    @cached_property
    def resolution(self) -> float:
        """Ritz values below this are zero up to rounding. The errors of the rows average out over a fine mesh."""
        return EPS * self.stiffness * min(100.0, 1e3 / self.layout.size**0.5)

    def has_definite_mass(self) -> bool:
        """Conjugate gradients solve for a random vector only if the matrix is positive definite."""
        if self.E is None:
            return True
        if not (self.E.shell or (self.E.is_transpose_of(self.E) and self.team.all((self.E.diagonal() > 0).all()))):
            return False
        try:
            self._mass_iteration(noise(self.layout, 1))
        except SolveError as error:
            if self.E.shell:
                raise InputError(
                    f"a shell as the mass matrix {self.mass_name} must be positive definite: {error}"
                ) from error
            return False
        return True

    def resolvent(self, pole: complex, scale: float) -> "Resolvent":
        """Kept for reuse. A pole on an eigenvalue is moved a little; `scale`, a rate, says what is little."""
        if pole not in self._resolvents:
            if len(self._resolvents) >= self.capacity:
                self._resolvents.pop(next(iter(self._resolvents))).cleanup.close()
            with self.team.phase("factorise"):
                self._resolvents[pole] = self._factorise(pole, scale)
        self._resolvents[pole] = self._resolvents.pop(pole)  # the most recently used comes last
        return self._resolvents[pole]

    @cached_property
    def _bands(self) -> tuple[Array | None, Array, float] | None:
        """Of E and A, and a real part beyond which p E - A is diagonally dominant. None unless both are banded."""
        if self._plain or not self._free_choice:
            return None
        A = bands_of(self.layout, csr_rows(self.A.mat))
        E = bands_of(self.layout, csr_rows(self.E.mat)) if self.E and A is not None else None
        if A is None or (self.E and E is None):
            return None
        return E, A, float("inf") if self.E else gershgorin_bound(self.layout, A)

    def _attempts(self, pole: complex, scale: float) -> Iterator[tuple[complex, Array | None, Strategy]]:
        """The pole, the bands of its matrix, and a strategy. The next is asked for after a failure."""
        if self._try_multigrid and not self._bands and not pole.imag:
            yield pole, None, "multigrid"
            self._try_multigrid = False
        if self._free_choice and not self._bands and self.team.size == 1:
            yield pole, None, "serial"
        # The partitioned solver does not pivot across ranks, so the last try goes without it.
        for move, bands in ((0.0, self._bands), (0.0731, self._bands), (0.1937, None)):
            moved = pole + move * (abs(pole.real) or scale)
            yield moved, shifted_bands(moved, *bands[:2]) if bands else None, None

    def _factorise(self, pole: complex, scale: float) -> "Resolvent":
        for moved, bands, strategy in self._attempts(pole, scale):
            dominant = self._bands and moved.real > self._bands[2] + 1e-3 * scale and not moved.imag
            with ExitStack() as cleanup:
                try:
                    resolvent = Resolvent(cleanup, self, moved, bands, strategy)
                    if bands is None or not dominant:
                        with (
                            resolvent.solver.at_most(MULTIGRID_ITERATIONS) if strategy == "multigrid" else nullcontext()
                        ):
                            resolvent.check(scale)
                except SolveError as error:
                    failure = error
                else:
                    resolvent.cleanup = cleanup.pop_all()
                    return resolvent
        raise SolveError(f"no solve succeeded at the pole {pole:.6g} or near it: {failure}")

    def release(self) -> None:
        """Frees the factorisations."""
        vars(self).pop("_bands", None)
        while self._resolvents:
            self._resolvents.popitem()[1].cleanup.close()


class Resolvent:
    """X -> (p E - A)^-1 E X. A complex pole gives a real system with real and imaginary parts interleaved."""

    def __init__(
        self, cleanup: ExitStack, pencil: Pencil, pole: complex, bands: Array | None, strategy: Strategy
    ) -> None:
        self.cleanup, self.pencil, self.pole = cleanup, pencil, pole if pole.imag else pole.real
        self.matrix = self._shifted(assemble=bands is None)
        banded = None if bands is None else Partitioned(self.matrix.rows, bands)
        self.solver = Solver(self.matrix, pencil.prefix, banded, pencil.symmetric and not pole.imag, strategy=strategy)
        # On a fine mesh the pole is lost in the diagonal's last digits. One round of refinement brings it back.
        self.refines = self.solver.direct and EPS * pencil.stiffness > REFINE_ABOVE * abs(pole)

    def __call__(self, X: Array) -> Array:
        return self._solve(self._split(X, self.pencil.mass))

    def solve(self, B: Array) -> Array:
        """(p E - A)^-1 B."""
        return self._solve(self._split(B))

    def _solve(self, B: Array) -> Array:
        Y = self.solver(B)
        if self.refines:
            with self.pencil.team.phase("solve"):
                residual = self._apply(Y)
                residual -= B
                Y -= self.solver(residual)
        return self._join(Y)

    def check(self, scale: float) -> None:
        """Raises unless a random system is solved well and the pole is clear of the spectrum."""
        team, x = self.pencil.team, noise(self.pencil.layout, 1)
        b = self._split(x, self.pencil.mass)
        y = self.solver(b)
        size = tall_norm(team, y)
        if not size * scale < 1e7 * tall_norm(team, x):
            raise SolveError("the shifted matrix is singular")
        reach = tall_norm(team, self.matrix @ self._split(x)) / tall_norm(team, x)
        # KSP measures the residual through the preconditioner, so a bad one can pass off a wrong solution.
        allowed = 1e-11 if self.solver.direct else 1e3 * max(self.solver.ksp.getTolerances()[0], 1e-14)
        if tall_norm(team, self.matrix @ y - b) > allowed * (reach * size + tall_norm(team, b)):
            raise SolveError(f"the solver with the options prefix -{self.pencil.prefix} is inaccurate")

    def _apply(self, both: Array) -> Array:
        X = self._join(both)
        product = self._split(self.pole * X, self.pencil.mass)
        product -= self._split(X, self.pencil.A.__matmul__)
        return product

    def _split(self, X: Array, apply: Callable[[Array], Array] = lambda X: X) -> Array:
        if not self.pole.imag:
            return apply(X)
        both = empty(2 * len(X), X.shape[1])
        both[0::2], both[1::2] = apply(X.real), apply(X.imag)
        return both

    def _join(self, both: Array) -> Array:
        return both[0::2] + 1j * both[1::2] if self.pole.imag else both

    def _shifted(self, assemble: bool) -> Matrix:
        A, E, layout, p = self.pencil.A, self.pencil.E, self.pencil.layout, self.pole
        doubled = Layout(layout.team, 2 * layout.size, 2 * layout.start, 2 * layout.stop) if p.imag else layout
        if not assemble or A.shell or (E and E.shell):
            return Matrix.from_function(self.cleanup, doubled, self._apply)
        mass = csr_rows(E.mat) if E else identity_rows(layout)
        if p.imag:
            rotation = [[p.real, -p.imag], [p.imag, p.real]]
            rows = sparse.kron(mass, rotation, "csr") - sparse.kron(csr_rows(A.mat), sparse.eye(2), "csr")
        else:
            rows = p * mass - csr_rows(A.mat)
        shifted = Matrix(self.cleanup, doubled, with_diagonal(doubled, rows.tocoo()))
        shifted.hinted(Hints() if p.imag else A.hints).pass_hints()
        return shifted


def with_diagonal(layout: Layout, rows: sparse.coo_matrix) -> sparse.csr_matrix:
    """SciPy drops an entry that cancels, but PETSc's factorisations need every diagonal entry stored."""
    own = np.arange(layout.count, dtype=rows.row.dtype)
    places = np.append(rows.row, own), np.append(rows.col, own + layout.start)
    return sparse.csr_matrix((np.append(rows.data, np.zeros(layout.count)), places), rows.shape)
