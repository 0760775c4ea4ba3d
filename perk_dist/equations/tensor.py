"""A tensor equation, checked and distributed. All collective.

Every mode but the first enters a core conjugated (see `cores`), so its matrices and factors are conjugated here.
"""

from collections.abc import Sequence
from contextlib import ExitStack

from perk_dist.cores.products import in_mode
from perk_dist.equations.equation import TensorEquation
from perk_dist.equations.system import Sides, check_scalars, coefficient, make_pencil, mass_matrix
from perk_dist.equations.terms.product import BoundProduct
from perk_dist.equations.terms.term import BoundTerm, Pencils
from perk_dist.equations.time.varying import Varying
from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import label
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers.options import has_options
from perk_dist.parallel.team import Team


def tensor_sides(cleanup: ExitStack, team: Team, equation: TensorEquation) -> Sides:
    """Returns the checked and distributed operators of a tensor equation."""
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
    terms: list[BoundTerm] = []
    for mode, M, time in varying:
        terms.append(BoundProduct(pencils, [M if k == mode else None for k in range(len(sides))], time))
    return Sides(pencils, equation.terms, terms, as_tensor=True)


def _are_alike(first: Pencil, second: Pencil) -> bool:
    """Returns whether one pencil can serve both modes of a matrix."""
    pairs = (first.A, second.A), (first.E, second.E)
    equal = [M is N or bool(M and N and not M.shell and M.fingerprint() == N.fingerprint()) for M, N in pairs]
    return all(equal) and first.layout.matches(second.layout) and not has_options(second.prefix)
