"""The equation with its data checked and distributed. All collective."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from perk_dist.equations.custom import Custom
from perk_dist.equations.equation import Equation
from perk_dist.equations.product import BoundProduct
from perk_dist.equations.quadratic import BoundQuadratic
from perk_dist.equations.source import BoundSource
from perk_dist.equations.term import Bound, Sides, Term
from perk_dist.equations.time_function import TimeFunction
from perk_dist.equations.varying import Part, Varying, parts_of
from perk_dist.errors import InputError
from perk_dist.linalg.constraints import without_dirichlet_nodes
from perk_dist.linalg.inputs import label, square_rows
from perk_dist.linalg.lowrank import LowRank, is_symmetric
from perk_dist.linalg.matrices import Matrix, weighted_sum
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import beside
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team

# Entries of a mass matrix that differ from their mirror images by 1e-13 add up to this in a row.
ASSEMBLY_ROUNDING = 3e-12


@dataclass(frozen=True)
class System:
    sides: Sides
    terms: list[Bound]
    symmetric: bool  # whether a symmetric X stays so

    @property
    def team(self) -> Team:
        return self.sides.left.team

    @property
    def quadratic(self) -> BoundQuadratic | None:
        return next((term for term in self.terms if isinstance(term, BoundQuadratic)), None)

    @property
    def time_functions(self) -> list[TimeFunction]:
        return [time for term in self.terms for time in term.times]

    @property
    def has_exact_flow(self) -> bool:
        """A linear equation with any sources, or a Riccati equation with constant data."""
        quadratic = self.quadratic
        only_those = all(isinstance(term, BoundSource) or term is quadratic for term in self.terms)
        return only_those and not (quadratic and self.time_functions)

    def fingerprint(self, times: Sequence[float]) -> dict[str, Any]:
        left, right = self.sides
        matrices = {"A": left.A, "E": left.E} | ({} if right is left else {"B": right.A, "F": right.E})
        parts: dict[str, Any] = {name: M.fingerprint() for name, M in matrices.items() if M}
        size = f"{left.layout.size} x {right.layout.size}"
        return {"size": size, **parts, "terms": [term.fingerprint(times) for term in self.terms]}


def assemble(cleanup: ExitStack, team: Team, equation: Equation) -> System:
    """Its PETSc objects live until `cleanup` closes. The parts of A and B that vary become products."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(f"this PETSc computes with {np.dtype(PETSc.ScalarType)}; a build with real doubles is needed")
    if not isinstance(equation.terms, Sequence) or not all(isinstance(t, Term) or callable(t) for t in equation.terms):
        raise InputError("terms must be a list of Source, Polynomial, Entrywise or Product objects, or of functions")
    if equation.A is None and equation.B is None:
        raise InputError("an equation needs A or B")
    if isinstance(equation.E, Varying) or isinstance(equation.F, Varying):
        raise InputError("mass matrices must be constant")
    A, of_A = _coefficient(cleanup, team, equation.B if equation.A is None else equation.A, "A")
    mirrored = equation.A is None or equation.B is None
    B, of_B = (
        (A, of_A) if mirrored or team.all(equation.B is equation.A) else _coefficient(cleanup, team, equation.B, "B")
    )
    sides = _sides(cleanup, equation, A, B)
    terms = [
        bound for term in equation.terms for bound in (term if isinstance(term, Term) else Custom(term)).bind(sides)
    ]
    terms += [BoundProduct(sides, M.transposed() if equation.A is None else M, None, f) for M, _, f in of_A]
    terms += [BoundProduct(sides, None, M if equation.B is None else M.transposed(), f) for M, _, f in of_B]
    return System(sides, terms, sides.left is sides.right and _keeps_symmetry(sides.left, terms))


def _coefficient(cleanup: ExitStack, team: Team, value: Any, name: str) -> tuple[Matrix, list[Part]]:
    """The constant part, and the others."""
    parts: list[Part] = []
    for part in parts_of(value, name):
        layout = parts[0].matrix.rows if parts else None
        parts.append(part._replace(matrix=Matrix(cleanup, *square_rows(team, part.matrix, name, layout))))
    constant = [(part.scale, part.matrix) for part in parts if not part.time]
    return weighted_sum(constant or [(0.0, parts[0].matrix)]), [part for part in parts if part.time]


def _sides(cleanup: ExitStack, equation: Equation, A: Matrix, B: Matrix) -> Sides:
    def matrix(value: Any, name: str, layout: Layout) -> Matrix:
        return Matrix(cleanup, *square_rows(A.team, value, name, layout))

    def mass(value: Any, name: str, layout: Layout) -> Matrix | None:
        E = None if value is None else matrix(value, name, layout)
        if E and not E.is_transpose_of(E) and E.is_transpose_of(E, ASSEMBLY_ROUNDING):
            return weighted_sum([(0.5, E), (0.5, E.transposed())])
        return E

    def flipped(M: Matrix | None) -> Matrix | None:
        """A shell as a mass matrix is taken to be symmetric."""
        return M if M is None or M.shell or M.is_transpose_of(M) else M.transposed()

    def pencil(A: Matrix, transpose: bool, E: Matrix | None, name: str, prefix: str) -> Pencil:
        symmetric = A.is_transpose_of(A)
        A = A.transposed() if transpose and not symmetric else A
        E, dirichlet = without_dirichlet_nodes(A, E)
        side = Pencil(A, E, prefix, symmetric)
        side.mass_name, side.dirichlet = name, dirichlet
        side.definite = side.has_definite_mass()
        return side

    E, F, names = (
        mass(equation.E, "E", A.rows),
        mass(equation.F, "F", B.rows),
        (label(equation.E, "E"), label(equation.F, "F")),
    )
    left = pencil(A, equation.A is None, flipped(E) if equation.A is None and not F else E, names[0], "left_")
    if equation.A is None or equation.B is None:
        return Sides(left, pencil(left.A, False, flipped(F), names[1], "right_") if F else left)
    mirrored = A.is_transpose_of(B) and not any(name.startswith("right_") for name in PETSc.Options().getAll())
    if mirrored and E and F:
        mirrored = (E.shell and equation.F is equation.E) or E.is_transpose_of(F, ASSEMBLY_ROUNDING)
    elif E or F:
        mirrored = False
    return Sides(left, left if mirrored else pencil(B, True, flipped(F), names[1], "right_"))


def _keeps_symmetry(side: Pencil, terms: list[Bound]) -> bool:
    """Sources and products that vary alike may be symmetric as a sum. Their value at a random u u^T tells."""
    team, groups = side.team, defaultdict(list)
    for term in terms:
        if not term.symmetric:
            if not isinstance(term, BoundSource | BoundProduct):
                return False
            groups[type(term), term.time and term.time.key].append(term)
    if not team.all(len(groups) == team.max(len(groups))):
        return False
    for group in groups.values():
        u = noise(side.layout, 1)
        pairs = [
            (term.left @ term.core, term.right)
            if isinstance(term, BoundSource)
            else tuple(M @ u if M else side.mass(u) for M in (term.L, term.R))
            for term in group
        ]
        left, right = (beside(*factors) for factors in zip(*pairs))
        if not is_symmetric(LowRank(left, np.ones(left.shape[1]), right, team.comm)):
            return False
    return True
