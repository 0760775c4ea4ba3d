"""A tensor equation and its start, checked and distributed. All collective.

Every mode but the first enters a core conjugated (see `cores`), so its matrices and factors are conjugated here.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, norm, rank_for
from perk_dist.cores.hosvd import hosvd
from perk_dist.cores.products import in_mode
from perk_dist.equations.equation import TensorEquation
from perk_dist.equations.system import System, check_scalars, coefficient, is_real, make_pencil, mass_matrix
from perk_dist.equations.terms.product import BoundProduct
from perk_dist.equations.terms.term import BoundTerm, Pencils, Term
from perk_dist.equations.time.varying import Varying
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import empty
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.inputs import label
from perk_dist.linalg.tucker import Tucker, checked_core, on_layouts, tucker_from_rows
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
    sides, varying = [], []
    for mode, (given, mass) in enumerate(zip(operators, masses)):
        A, parts = coefficient(cleanup, team, given, f"operator {mode}")
        E, name = mass_matrix(cleanup, mass, f"mass {mode}", A.rows), label(mass, f"mass {mode}")
        sides.append(make_pencil(in_mode(A, mode), False, E and in_mode(E, mode), name, f"mode{mode}_"))
        if not sides[-1].definite:
            raise InputError(f"{name} must be symmetric positive definite; only matrix equations take other ones")
        varying += [(mode, in_mode(M, mode), time) for M, _, time in parts]
    pencils = Pencils(sides)
    terms: list[BoundTerm] = [bound for term in equation.terms for bound in term.bind(pencils)]
    for mode, M, time in varying:
        terms.append(BoundProduct(pencils, [M if k == mode else None for k in range(len(sides))], time))
    return System(pencils, terms, False, is_real(pencils, terms, span), is_tensor=True)


def initial_tensor(pencils: Pencils, given: Any) -> Tucker:
    """From None (zero), a Tucker, or a dense array that is whole on every process."""
    layouts, team, name = [side.layout for side in pencils], pencils[0].team, "the initial value"
    if given is None:
        return tucker_from_rows(layouts, np.zeros((0,) * len(layouts)), [empty(rows.count, 0) for rows in layouts])
    if isinstance(given, LowRank):
        raise InputError("the initial value of a tensor equation must be a Tucker or an array, not a LowRank")
    if isinstance(given, Tucker):
        return on_layouts(given, layouts, name)
    X, shape = checked_core(team, given, name), tuple(layout.size for layout in layouts)
    if X.shape != shape:
        raise InputError(f"{name} has the shape {X.shape}, but the equation needs {shape}")
    found = team.decide(hosvd, X, lambda s: rank_for(s, 8 * EPS * norm(s)))[0]
    factors = [in_mode(U[layout.rows], mode) for mode, (U, layout) in enumerate(zip(found.vectors, layouts))]
    return tucker_from_rows(layouts, found.core, [*map(np.asfortranarray, factors)])
