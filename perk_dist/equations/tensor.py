"""A tensor equation, checked and distributed. All collective.

Every mode but the first enters a core conjugated (see `cores`), so its matrices and factors are conjugated here.
"""

from collections.abc import Sequence
from contextlib import ExitStack

from perk_dist.cores.products import in_mode
from perk_dist.equations.equation import TensorEquation
from perk_dist.equations.system import System, check_scalars, coefficient, make_pencil, mass_matrix, system_of
from perk_dist.equations.terms.product import BoundProduct
from perk_dist.equations.terms.term import BoundTerm, Pencils, Term
from perk_dist.equations.time.varying import Varying
from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import label
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers.options import has_options
from perk_dist.parallel.team import Team


def assemble_tensor(cleanup: ExitStack, team: Team, equation: TensorEquation, span: tuple[float, float]) -> System:
    """Like `assemble`."""
    check_scalars()
    operators = equation.operators
    if not isinstance(operators, Sequence) or len(operators) < 2 or any(A is None for A in operators):
        raise InputError(
            "a tensor equation needs a list of two or more operators; that of a parameter is a zero matrix"
        )
    masses = [None] * len(operators) if equation.masses is None else equation.masses
    if not isinstance(masses, Sequence) or len(masses) != len(operators):
        raise InputError(f"masses must be a list with a matrix or None for each of the {len(operators)} modes")
    if any(isinstance(E, Varying) for E in masses):
        raise InputError("mass matrices must be constant")
    if not isinstance(equation.terms, Sequence) or not all(isinstance(term, Term) for term in equation.terms):
        raise InputError(
            "the terms of a tensor equation must be a list of Source, Product, Polynomial or Pointwise objects"
        )
    sides = []
    varying = []
    for mode, (given, mass) in enumerate(zip(operators, masses)):
        A, parts = coefficient(cleanup, team, given, f"operator {mode}")
        E = mass_matrix(cleanup, mass, f"mass {mode}", A.rows)
        name = label(mass, f"mass {mode}")
        sides.append(make_pencil(in_mode(A, mode), False, E and in_mode(E, mode), name, f"mode{mode}_"))
        if not sides[-1].definite:
            raise InputError(f"{name} must be symmetric positive definite; only matrix equations take other ones")
        varying += [(mode, in_mode(M, mode), time) for M, _, time in parts]
    pencils = Pencils([sides[0]] * 2 if len(sides) == 2 and _are_alike(*sides) else sides)
    terms: list[BoundTerm] = [bound for term in equation.terms for bound in term.bind(pencils)]
    for mode, M, time in varying:
        terms.append(BoundProduct(pencils, [M if k == mode else None for k in range(len(sides))], time))
    return system_of(pencils, terms, span, as_tensor=True)


def _are_alike(first: Pencil, second: Pencil) -> bool:
    """Returns whether one pencil can serve both modes of a matrix."""
    pairs = (first.A, second.A), (first.E, second.E)
    equal = [M is N or bool(M and N and not M.shell and M.fingerprint() == N.fingerprint()) for M, N in pairs]
    return all(equal) and first.layout.matches(second.layout) and not has_options(second.prefix)
