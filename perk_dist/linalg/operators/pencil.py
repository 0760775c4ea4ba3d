"""One side of the equation: an operator A, a mass matrix E, and solves with p E - A. All collective."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np

from perk_dist.arrays import EPS, Array
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import inner
from perk_dist.linalg.operators.constraints import Dirichlet
from perk_dist.linalg.operators.definiteness import has_positive_pivots, is_mildly_definite
from perk_dist.linalg.operators.inputs import identity_rows
from perk_dist.linalg.operators.matrices import Action, Matrix, weighted_sum
from perk_dist.linalg.operators.units import Units
from perk_dist.linalg.solvers.partitioned import Partitioned
from perk_dist.linalg.solvers.resolvents import Resolvents
from perk_dist.linalg.solvers.shifts import Shifts, solver_for
from perk_dist.linalg.solvers.strategies import SolveError, user_chose_preconditioner
from perk_dist.parallel.hashing import noise

# So many variants of a pencil are kept for reuse. Each holds a matrix, so their number is bounded.
KEPT_VARIANTS = 6
# Entries of a mass matrix that differ from their mirror images by 1e-13 add up to this in a row.
ASSEMBLY_ROUNDING = 3e-12


class Pencil:
    """With `units`, A and E are the user's matrices in balanced states and equations."""

    # Whether states must be kept `consistent`.
    restricts: bool = False
    # Whether A stands for E^-1 A of the user's pencil, and so has no entries; see `descriptor`.
    composed = False

    def __init__(self, A: Matrix, E: Matrix | None, prefix: str, symmetric: bool, units: Units | None = None) -> None:
        self.units = units or Units()
        # What is known of the user's E.
        self.definite = True
        self.mild_mass = True
        self.mass_name = "E"
        self.dirichlet: Dirichlet | None = None
        self.viscous = False  # whether a diffusion has been added to A; see `equations.viscosity`
        self.dtype: type = complex if A.imag or (E and E.imag) else float  # of the states
        self.A = A
        self.E = E
        self.prefix = prefix
        self.symmetric = symmetric
        # A kept basis is orthonormal in `energy`, and projects `tested`, which is energy E^-1 A.
        self.energy = E
        self.tested = A
        self.layout = A.rows
        self.team = A.team
        self._operators: dict[object, Matrix] = {}
        self.means: dict[Matrix, complex] = {}  # the multiples of other operators that A contains
        self._variants: dict[object, Pencil] = {}

    def mass(self, X: Array) -> Array:
        return self.E @ X if self.E else X

    def like(self, other: "Pencil") -> "Pencil":
        """Takes over what is known of the mass matrix, and of any added diffusion."""
        self.definite = other.definite
        self.mass_name = other.mass_name
        self.dirichlet = other.dirichlet
        self.mild_mass = other.mild_mass
        self.viscous = other.viscous
        return self

    def users_mass(self, X: Array) -> Array:
        """Returns the user's E times a state."""
        return self.units.users_equation(self.mass(X))

    def users_operator(self, X: Array) -> Array:
        """Returns the user's A times a state."""
        return self.units.users_equation(self.A @ X)

    def load(self, X: Array) -> Array:
        """Returns E^-1 times a right-hand side of the user's equation."""
        return self.solve_mass(self.units.equation(X))

    def load_adjoint(self, X: Array) -> Array:
        return self.units.equation(self.solve_mass(X))

    def seen(self, B: Array) -> Array:
        """Returns the input matrix in these units: seen(B)^H x = B^H y, where y is the state x in the user's units."""
        return self.units.users_state(B)

    def feed_through(self, B: Array, C: Array) -> list[Array]:
        """Returns D_0 and D_1, with which algebraic equations take loads C u to outputs B^H x = D_0 u + D_1 u'."""
        return [np.zeros((B.shape[1], C.shape[1]))] * 2

    def completed(self, V: Array, W: Array) -> tuple[Array, Array]:
        """States and states of the adjoint system, in the user's units, with any algebraic unknowns filled in."""
        return V, W

    def is_differential(self, M: Matrix) -> bool:
        """Returns whether M leaves any algebraic unknowns and equations alone."""
        return True

    def consistent(self, X: Array) -> Array:
        """Returns the projection of states on any constraints."""
        return X

    @cached_property
    def unweighting(self) -> Matrix | None:
        """The operator whose projection applies E^-1 to a state."""
        return self.identity if self.E else None

    def solve_mass(self, X: Array) -> Array:
        return self._mass_solver(X) if self.E else X

    @cached_property
    def _mass_solver(self) -> Action:
        assert self.E
        bands = self.resolvents.bands
        prefix = f"{self.prefix}mass_"
        E = bands[0] if bands and not user_chose_preconditioner(prefix) else None
        banded = None if E is None else Partitioned(self.layout, E)
        # The parallel direct solvers take several times as long for a solve on one process.
        serial = not self.mild_mass and self.team.size == 1 and not user_chose_preconditioner(prefix)
        return solver_for(self.E, prefix, banded=banded, mass=self.mild_mass, strategy="serial" if serial else None)

    @cached_property
    def stiffness(self) -> float:
        """The fastest rate is estimated from the diagonals. It is 0 if they are unknown."""
        if self.A.shell or (self.E and self.E.shell):
            return 0.0
        mass = self.E.diagonal() if self.E else np.ones(1)
        return float(self.team.max(abs(self.A.diagonal() / np.where(mass != 0, mass, np.inf)).max(initial=0)))

    @cached_property
    def diffusion(self) -> float:
        """The fastest rate at which A smooths is estimated as the `stiffness` without that of any reaction."""
        if self.A.shell or self.composed or (self.E and self.E.shell):
            return self.stiffness
        diagonal = abs(self.A.diagonal()[:, 0])
        beside = np.asarray(abs(self.A.csr()).sum(axis=1)).ravel() - diagonal
        mass = abs(self.E.diagonal()[:, 0]) if self.E else 1.0
        return float(self.team.max((np.minimum(diagonal, beside) / mass).max(initial=0)))

    def operator(self, M: Matrix) -> Matrix:
        """Returns another of the user's matrices in these units.

        Equal ones become one object, so they are projected once.
        """
        if M not in self._operators:
            key = M if M.shell else M.fingerprint()
            if key not in self._operators:
                self._operators[key] = self.units.matrix(M)
            self._operators[M] = self._operators[key]
        return self._operators[M]

    def varied(self, changes: tuple[tuple[complex, Matrix], ...]) -> "Pencil":
        """Returns the pencil with these multiples of other operators added to A. The latest few are kept."""
        if not changes:
            return self
        if changes not in self._variants:
            if len(self._variants) >= KEPT_VARIANTS:
                self._variants.pop(next(iter(self._variants))).A.cleanup.close()
            A = weighted_sum([(1.0, self.A), *changes], self.A.cleanup.enter_context(ExitStack()))
            self._variants[changes] = Pencil(A, self.E, self.prefix, self.symmetric and A.is_adjoint_of(A))
            self._variants[changes].resolvents.capacity = 2
        self._variants[changes] = self._variants.pop(changes)
        return self._variants[changes]

    @cached_property
    def identity(self) -> Matrix:
        return Matrix(self.A.cleanup, self.layout, identity_rows(self.layout))

    @cached_property
    def metric(self) -> Matrix:
        """The matrix of the inner product that gives the user's norm."""
        if self.units.states is None:
            return self.identity
        return Matrix(self.A.cleanup, self.layout, identity_rows(self.layout).multiply(self.units.states**2).tocsr())

    @cached_property
    def mass_scale(self) -> float:
        """The typical ratio of a vector's norm in E to its plain one."""
        if not self.E:
            return 1.0
        x = noise(self.layout, 1)
        return float(abs(inner(self.team, x, self.mass(x))[0, 0] / inner(self.team, x, x)[0, 0])) ** 0.5

    @cached_property
    def row_weights(self) -> tuple[Array | None, Array | None]:
        """The first weights bring the plain norm of a state close to that of `energy`, and the second that of E x."""
        if not self.E:
            return None, None
        roots = np.full((self.layout.count, 1), self.mass_scale) if self.E.shell else np.sqrt(self.E.diagonal().real)
        return roots, 1 / roots

    @cached_property
    def resolution(self) -> float:
        """Ritz values below this are zero up to rounding. The errors of the rows average out over a fine mesh."""
        return EPS * self.stiffness * min(100.0, 1e3 / self.layout.size**0.5)

    def has_definite_mass(self) -> bool:
        E = self.E
        if E and E.shell:
            try:
                self._mass_solver(noise(self.layout, 1))
            except SolveError as error:
                raise InputError(
                    f"a shell as the mass matrix {self.mass_name} must be positive definite: {error}"
                ) from error
        elif E:
            if not (E.is_adjoint_of(E) and self.team.all((E.diagonal().real > 0).all())):
                return False
            self.mild_mass = is_mildly_definite(E)
            return self.mild_mass or has_positive_pivots(E)
        return True

    @cached_property
    def resolvents(self) -> Resolvents:
        return Resolvents(Shifts(self.A, self.E, self.prefix, self.symmetric, self.stiffness))

    def solve(self, pole: complex, B: Array, scale: float) -> tuple[Array, complex]:
        """Returns (p E - A)^-1 B, and p.

        A pole on an eigenvalue is moved a little; `scale`, a rate, says what is little.
        """
        self.team.traffic["solves"] += B.shape[1]
        return self.resolvents.solve(pole, B, scale)

    @property
    def is_iterative(self) -> bool:
        """Whether the latest solve was, and one with A Q costs no more than one with E Q."""
        return not self.composed and self.resolvents.iterative

    @contextmanager
    def roughly(self, rtol: float) -> Iterator[None]:
        """Meanwhile iterative solves stop at this tolerance."""
        self.resolvents.rtol = rtol
        try:
            yield
        finally:
            self.resolvents.rtol = None

    def solve_each(
        self, poles: Sequence[complex], blocks: Sequence[Array], scale: float
    ) -> Iterator[tuple[int, Array]]:
        """Solves for several poles side by side, and yields the number of each with its solution."""
        self.team.traffic["solves"] += sum(B.shape[1] for B in blocks)
        return self.resolvents.solve_each(poles, blocks, scale)
