"""The equation as the user states it, and as the integrator sees it."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from perk_dist.equations.custom import Custom
from perk_dist.equations.term import Bound, Sides, Term
from perk_dist.errors import InputError
from perk_dist.linalg.inputs import label, square_rows
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.pencil import Pencil
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team, team_of


@dataclass(frozen=True, eq=False)
class Equation:
    """E X' F = A X F + E X B + G(t, X), where G is the sum of the terms.

    Matrices are `PETSc.Mat`, or SciPy or NumPy matrices, whole or as each rank's own rows. If one of A and B is None,
    it is the transpose of the other, and F defaults to E. E and F are symmetric positive definite; None is the
    identity. `comm` defaults to that of a PETSc matrix, else to all ranks. Not collective: `solve` checks the data.
    """

    A: Any
    B: Any = None
    terms: Sequence[Any] = ()
    _: KW_ONLY
    E: Any = None
    F: Any = None
    comm: Any = None


def equation_team(equation: Equation) -> Team:
    """Collective."""
    if not isinstance(equation, Equation):
        raise InputError(f"expected an Equation, not {type(equation).__name__}")
    given = (equation.A, equation.B, equation.E, equation.F)
    comms = [matrix.getComm() for matrix in given if isinstance(matrix, PETSc.Mat)]
    team = team_of(comms[0] if equation.comm is None and comms else equation.comm)
    if any(team_of(comm) is not team for comm in comms):
        raise InputError("the matrices of an equation must all live on its communicator")
    return team


@dataclass(frozen=True)
class System:
    sides: Sides
    terms: list[Bound]

    @property
    def symmetric(self) -> bool:
        """Whether a symmetric X stays so."""
        return self.sides.left is self.sides.right and all(term.symmetric for term in self.terms)

    def fingerprint(self, times: Sequence[float]) -> dict[str, Any]:
        """Collective."""
        left, right = self.sides
        matrices = {"A": left.A, "E": left.E} | ({} if right is left else {"B": right.A, "F": right.E})
        parts: dict[str, Any] = {name: M.fingerprint() for name, M in matrices.items() if M}
        size = f"{left.layout.size} x {right.layout.size}"
        return {"size": size, **parts, "terms": [term.fingerprint(times) for term in self.terms]}


def assemble(cleanup: ExitStack, team: Team, equation: Equation) -> System:
    """Checks and distributes the data. Its PETSc objects live until `cleanup` closes. Collective."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(f"this PETSc computes with {np.dtype(PETSc.ScalarType)}; a build with real doubles is needed")
    if not isinstance(equation.terms, Sequence) or not all(isinstance(t, Term) or callable(t) for t in equation.terms):
        raise InputError("terms must be a list of Source, Polynomial, Entrywise or Product objects, or of functions")
    sides = _sides(cleanup, team, equation)
    return System(sides, [(term if isinstance(term, Term) else Custom(term)).bind(sides) for term in equation.terms])


def _sides(cleanup: ExitStack, team: Team, equation: Equation) -> Sides:
    def matrix(value: Any, name: str, layout: Layout | None = None) -> Matrix:
        return Matrix(cleanup, *square_rows(team, value, name, layout))

    def pencil(A: Matrix, transpose: bool, mass: Any, mass_name: str, prefix: str) -> Pencil:
        symmetric = A.is_transpose_of(A)
        E = None if mass is None else matrix(mass, mass_name, A.rows)
        side = Pencil(A.transposed() if transpose and not symmetric else A, E, prefix, symmetric)
        side.check_mass(label(mass, mass_name))
        return side

    if equation.A is None and equation.B is None:
        raise InputError("an equation needs A or B")
    if equation.A is None or equation.B is None:
        A = matrix(equation.B if equation.A is None else equation.A, "A")
        left = pencil(A, equation.A is None, equation.E, "E", "left_")
        return Sides(left, left if equation.F is None else pencil(left.A, False, equation.F, "F", "right_"))
    A = matrix(equation.A, "A")
    B = A if team.all(equation.B is equation.A) else matrix(equation.B, "B")
    left = pencil(A, False, equation.E, "E", "left_")
    mirrored = A.is_transpose_of(B) and not _has_options("right_")
    if mirrored and left.E and equation.F is not None:
        mirrored = equation.F is equation.E or left.E.is_transpose_of(matrix(equation.F, "F", B.rows))
    elif left.E or equation.F is not None:
        mirrored = False
    return Sides(left, left if mirrored else pencil(B, True, equation.F, "F", "right_"))


def _has_options(prefix: str) -> bool:
    return any(name.startswith(prefix) for name in PETSc.Options().getAll())
