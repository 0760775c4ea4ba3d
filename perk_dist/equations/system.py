"""The equation with its data checked and distributed. All collective."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from petsc4py import PETSc

from perk_dist.arrays import Array, is_complex
from perk_dist.equations.equation import Equation
from perk_dist.equations.terms.custom import Custom
from perk_dist.equations.terms.product import BoundProduct
from perk_dist.equations.terms.quadratic import BoundQuadratic
from perk_dist.equations.terms.source import BoundSource
from perk_dist.equations.terms.term import BoundTerm, Neighbourhood, Pencils, Term
from perk_dist.equations.time.time_function import TimeFunction
from perk_dist.equations.time.varying import Part, Varying, checked_parts
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import beside
from perk_dist.linalg.lowrank import LowRank, is_hermitian
from perk_dist.linalg.operators.constraints import without_dirichlet_nodes
from perk_dist.linalg.operators.inputs import label, square_rows
from perk_dist.linalg.operators.matrices import Matrix, weighted_sum
from perk_dist.linalg.operators.pencil import ASSEMBLY_ROUNDING, Pencil
from perk_dist.linalg.solvers.options import has_options
from perk_dist.linalg.tucker import as_tucker
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.readout import Readout
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team
from perk_dist.reduced.terms import Structure


class Density(NamedTuple):
    """X has this mass at all times: its inner product with the outer product of the weights E_k 1."""

    mass: float
    weights: Sequence[Array]  # tall columns, in the user's units


@dataclass(frozen=True)
class System:
    """The equation of one field X. A matrix is a `LowRank` here, and a tensor of more modes a `Tucker`."""

    pencils: Pencils
    terms: list[BoundTerm]
    symmetric: bool  # whether a Hermitian X stays so
    real: bool = True  # whether X does
    trace: float | None = None  # of X, if the equation keeps it
    as_tensor: bool = False  # whether the user has stated it as a tensor equation, as one may for two modes too
    # For each mode, its operator without the parts that products cancel; or None, if it has none. See `preparation`.
    uncancelled: Sequence[Matrix | None] = ()
    names: tuple[str, ...] = ("",)  # of X and, for a wave, of its rate
    alone: bool = True  # whether X is the only unknown
    algebraic: bool = False  # whether its left-hand side is zero
    auxiliary: bool = False  # whether it only holds the values of another field's term, and is not put out
    hermitian: bool = False  # whether X is Hermitian from its start, so that one basis serves both modes
    as_train: bool = False  # whether its core is held as a train
    density: Density | None = None  # of a train, if X is one and the equation keeps its mass

    @property
    def order(self) -> int:
        """The order of its derivative in time."""
        return 0 if self.algebraic else len(self.names)

    @property
    def layouts(self) -> list[Layout]:
        return [pencil.layout for pencil in self.pencils]

    @property
    def prefixes(self) -> list[str]:
        """The prefixes of the PETSc options for the solves in each mode."""
        return [f"mode{mode}_" for mode in range(len(self.pencils))] if self.as_tensor else ["left_", "right_"]

    @property
    def team(self) -> Team:
        return self.pencils[0].team

    def _having(self, structure: Structure) -> list[BoundTerm]:
        return [term for term in self.terms if term.structure is structure]

    @property
    def sources(self) -> list[BoundSource]:
        return cast(list[BoundSource], self._having(Structure.SOURCE))

    @property
    def products(self) -> list[BoundProduct]:
        return cast(list[BoundProduct], self._having(Structure.PRODUCT))

    @property
    def quadratic(self) -> BoundQuadratic | None:
        return next(iter(cast(list[BoundQuadratic], self._having(Structure.QUADRATIC))), None)

    @property
    def time_functions(self) -> list[TimeFunction]:
        return [time for term in self.terms for time in term.times]

    @property
    def has_exact_flow(self) -> bool:
        """Whether it is a linear matrix equation with any sources, or a Riccati equation with constant data."""
        quadratic = self.quadratic
        only_those = len(self.terms) == len(self.sources) + bool(quadratic)
        return only_those and not (quadratic and self.time_functions) and self.alone and len(self.pencils) == 2

    @property
    def is_linear(self) -> bool:
        """Whether it has only sources and products."""
        return len(self.terms) == len(self.sources) + len(self.products)

    @property
    def is_plain_tensor(self) -> bool:
        """Whether its core is an array of more than two modes, and its terms are constant sources."""
        only_those = len(self.terms) == len(self.sources) and not self.time_functions
        return only_those and len(self.pencils) > 2 and not self.as_train

    def readouts(self, bases: Bases[Basis]) -> dict[str, Readout]:
        return {name: readout for term in self.terms for name, readout in term.readouts(bases).items()}

    def fingerprint(self, times: Sequence[float]) -> dict[str, Any]:
        """Returns plain data that tells it from another equation when a run is resumed."""
        by_mode = [(f"operator {k}", f"mass {k}") for k in range(len(self.pencils))]
        named = zip(by_mode, self.pencils) if self.as_tensor else zip(("AE", "BF"), self.pencils.distinct)
        matrices = {name: M.fingerprint() for names, side in named for name, M in zip(names, (side.A, side.E)) if M}
        size = " x ".join(str(layout.size) for layout in self.layouts)
        return {"size": size, **matrices, "terms": [term.fingerprint(times) for term in self.terms]}


class Systems(tuple[System, ...]):
    """The equations of all fields. One equation is a list of one, whose field has the empty name."""

    @property
    def team(self) -> Team:
        return self[0].team

    @property
    def by_name(self) -> dict[str, System]:
        """The equation of each unknown. The value and the rate of a wave have the same."""
        return {name: system for system in self for name in system.names}

    @property
    def shown(self) -> dict[str, System]:
        """Like `by_name`, for the unknowns that the user sees."""
        return {name: system for name, system in self.by_name.items() if not system.auxiliary}

    @property
    def terms(self) -> list[BoundTerm]:
        return [term for system in self for term in system.terms]

    @property
    def time_functions(self) -> list[TimeFunction]:
        return [time for system in self for time in system.time_functions]

    def fingerprint(self, times: Sequence[float]) -> dict[str, Any]:
        if self[0].names == ("",) and len(self) == 1:
            return self[0].fingerprint(times)
        found: dict[str, Any] = {"the list of fields": [*self.by_name, max(system.order for system in self)]}
        if algebraic := [name for name, system in self.by_name.items() if system.algebraic]:
            found["the list of algebraic fields"] = algebraic
        for system in self:
            found |= {f"{key} of {system.names[0]}": value for key, value in system.fingerprint(times).items()}
        return found

    def behaviour(
        self, span: tuple[float, float], reached: float, tolerance: float, spacing: float | None
    ) -> dict[str, Any]:
        """Returns what the user's functions compute, at least up to the time `reached`, resolved as for a run."""
        with self.team.together("a time function failed"):
            times = [time.moments(span, tolerance, spacing) for time in self.time_functions]
        terms = [term.behaviour(span, reached, float if self[0].real else complex) for term in self.terms]
        return self.team.share({"a function of time": times, "the code of a term": terms})


class Sides(NamedTuple):
    """An equation before its terms are bound."""

    pencils: Pencils
    terms: Sequence[Any]  # as the user gave them
    varying: list[BoundTerm]  # the products that stand for the varying parts of the operators
    as_tensor: bool = False

    def system(self, span: tuple[float, float], around: Neighbourhood | None = None) -> System:
        """Returns the system, whose terms may read the fields `around` it."""
        if not isinstance(self.terms, Sequence) or not all(isinstance(t, Term) or callable(t) for t in self.terms):
            raise InputError(
                "terms must be a list of Source, Product, Polynomial or Pointwise objects, or of functions"
            )
        around = around or Neighbourhood("", {"": [side.layout for side in self.pencils]}, self.as_tensor)
        terms = (term if isinstance(term, Term) else Custom(term) for term in self.terms)
        bound = [part for term in terms for part in term.bind_among(self.pencils, around)]
        return system_of(self.pencils, [*bound, *self.varying], span, self.as_tensor)


def assemble(cleanup: ExitStack, team: Team, equation: Equation, span: tuple[float, float] = (0.0, 1.0)) -> System:
    """Returns the system of one matrix equation. Its PETSc objects live until `cleanup` closes."""
    return matrix_sides(cleanup, team, equation).system(span)


def matrix_sides(cleanup: ExitStack, team: Team, equation: Equation) -> Sides:
    """Returns the checked and distributed operators of a matrix equation."""
    check_scalars()
    equation = equation.continuous(cleanup, team)
    if equation.A is None and equation.B is None:
        raise InputError("an equation needs A or B")
    if isinstance(equation.E, Varying) or isinstance(equation.F, Varying):
        raise InputError("mass matrices must be constant")
    A, of_A = coefficient(cleanup, team, equation.B if equation.A is None else equation.A, "A")
    mirrored = equation.A is None or equation.B is None
    B, of_B = (
        (A, of_A) if mirrored or team.all(equation.B is equation.A) else coefficient(cleanup, team, equation.B, "B")
    )
    pencils = _pencils(cleanup, equation, A, B)
    terms: list[BoundTerm] = []
    for M, _, f in (part.conjugate() if equation.A is None else part for part in of_A):
        terms.append(BoundProduct(pencils, (M.adjoint() if equation.A is None else M, None), f))
    for M, _, f in (part.conjugate() if equation.B is None else part for part in of_B):
        terms.append(BoundProduct(pencils, (None, M if equation.B is None else M.adjoint()), f))
    return Sides(pencils, equation.terms, terms)


def check_scalars() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(f"this PETSc computes with {np.dtype(PETSc.ScalarType)}; a build with real doubles is needed")


def system_of(pencils: Pencils, terms: list[BoundTerm], span: tuple[float, float], as_tensor: bool = False) -> System:
    """Returns the system, which is real and symmetric as far as its data tells. Each function of time is marked too."""
    functions = list(dict.fromkeys(f for term in terms for time in term.times for f, _ in time.factors))
    for function in functions:
        function.real = pencils[0].team.all(function.looks_real(span))
    real = all(side.dtype is float for side in pencils) and all(term.real for term in terms)
    system = System(pencils, terms, False, real and all(function.real for function in functions), as_tensor=as_tensor)
    return replace(system, symmetric=pencils.symmetric and _keeps_symmetry(system))


def started(system: System, span: tuple[float, float], starts: Mapping[str, Any], keeps_trace: bool) -> System:
    """Returns the system with what depends on the initial values of all unknowns."""
    X = starts[system.names[0]]
    tensors = [as_tucker(starts[name]) for name in system.names]
    real = system.real and not any(is_complex(part) for T in tensors for part in (T.held_core, *T.factors))
    for term in system.terms:
        if real:
            term.probe(span, starts)
            real = term.real
    symmetric = not real and system.symmetric and is_hermitian(X)
    for term in system.terms if symmetric else ():
        if term.symmetric:
            term.probe(span, None)
            symmetric = symmetric and term.symmetric
    trace = system.team.share(X.trace().real) if keeps_trace else None
    return replace(system, trace=trace, real=real, symmetric=system.symmetric and (real or symmetric))


def coefficient(cleanup: ExitStack, team: Team, value: Any, name: str) -> tuple[Matrix, list[Part]]:
    """Returns the constant part of a coefficient, and the parts that vary."""
    parts: list[Part] = []
    for part in checked_parts(team, value, name):
        layout = parts[0].matrix.rows if parts else None
        parts.append(part._replace(matrix=Matrix(cleanup, *square_rows(team, part.matrix, name, layout))))
    constant = [(part.scale, part.matrix) for part in parts if not part.time]
    return weighted_sum(constant or [(0.0, parts[0].matrix)]), [part for part in parts if part.time]


def mass_matrix(cleanup: ExitStack, value: Any, name: str, layout: Layout) -> Matrix | None:
    """Returns the mass matrix. It is made Hermitian if it is that but for the rounding errors of its assembly."""
    E = None if value is None else Matrix(cleanup, *square_rows(layout.team, value, name, layout))
    if E and not E.is_adjoint_of(E) and E.is_adjoint_of(E, ASSEMBLY_ROUNDING):
        return weighted_sum([(0.5, E), (0.5, E.adjoint())])
    return E


def make_pencil(A: Matrix, transpose: bool, E: Matrix | None, name: str, prefix: str) -> Pencil:
    """`name` is that of the mass matrix, and `prefix` that of the PETSc options."""
    symmetric = A.is_adjoint_of(A)
    A = A.adjoint() if transpose and not symmetric else A
    E, dirichlet = without_dirichlet_nodes(A, E)
    side = Pencil(A, E, prefix, symmetric)
    side.mass_name = name
    side.dirichlet = dirichlet
    side.definite = side.has_definite_mass()
    return side


def _pencils(cleanup: ExitStack, equation: Equation, A: Matrix, B: Matrix) -> Pencils:
    def flipped(M: Matrix | None) -> Matrix | None:
        """A shell as a mass matrix is taken to be Hermitian."""
        return M if M is None or M.shell or M.is_adjoint_of(M) else M.adjoint()

    E = mass_matrix(cleanup, equation.E, "E", A.rows)
    F = mass_matrix(cleanup, equation.F, "F", B.rows)
    names = (label(equation.E, "E"), label(equation.F, "F"))
    left = make_pencil(A, equation.A is None, flipped(E) if equation.A is None and not F else E, names[0], "left_")
    if equation.A is None or equation.B is None:
        return Pencils([left, make_pencil(left.A, False, flipped(F), names[1], "right_") if F else left])
    mirrored = A.is_adjoint_of(B) and not has_options("right_")
    if mirrored and E and F:
        mirrored = (E.shell and equation.F is equation.E) or E.is_adjoint_of(F, ASSEMBLY_ROUNDING)
    elif E or F:
        mirrored = False
    return Pencils([left, left if mirrored else make_pencil(B, True, flipped(F), names[1], "right_")])


def _keeps_symmetry(system: System) -> bool:
    """Sources and products that vary alike, or as conjugates, may be Hermitian as a sum. Their value at u u^H tells."""
    team = system.team
    side = system.pencils.left
    groups = defaultdict[Any, list[BoundSource | BoundProduct]](list)
    linear: list[BoundSource | BoundProduct] = [*system.sources, *system.products]
    if not all(term.symmetric or term in linear for term in system.terms):
        return False
    for term in linear:
        if not (term.symmetric and (not term.time or term.time.real)):
            groups[term.structure, term.time and frozenset([term.time.key, term.time.conjugate().key])].append(term)
    if not team.all(len(groups) == team.max(len(groups))):
        return False
    for group in groups.values():
        u = noise(side.layout, 2) @ np.array([[1], [1j]])
        first = group[0].time
        pairs = [term.factors_at(u) for term in group]
        for value in (1, 1j) if first and not first.real else (1,):
            weights = [
                np.conj(value) if term.time and first and term.time.key != first.key else value for term in group
            ]
            left = beside(*(w * L for w, (L, _) in zip(weights, pairs)))
            right = beside(*(R for _, R in pairs))
            if not is_hermitian(LowRank(left, np.ones(left.shape[1]), right, team.comm)):
                return False
    return True
