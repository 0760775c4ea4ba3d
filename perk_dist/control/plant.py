"""A linear system E x' = A x + B u, y = C x + D u, checked and split by rows. All collective."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from perk_dist.arrays import Array, adjoint, is_complex, narrowed
from perk_dist.control.equations import Gram
from perk_dist.equations.equation import Equation
from perk_dist.equations.preparation import prepared
from perk_dist.equations.system import assemble
from perk_dist.equations.terms.quadratic import Quadratic
from perk_dist.equations.time.varying import Varying
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import inner, tall_norm
from perk_dist.linalg.operators.balancing import balancing_units
from perk_dist.linalg.operators.descriptor import StandardForm
from perk_dist.linalg.operators.energy import coupled_positions
from perk_dist.linalg.operators.inputs import Rows, adjoint_of, check_alike, factor_rows, matrix_of
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.operators.units import Units
from perk_dist.linalg.solvers.groups import whole_rows
from perk_dist.linalg.solvers.resolvents import Resolvents
from perk_dist.linalg.solvers.shifts import Shifts
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.team import Team

# A dense matrix of so many rows is balanced within milliseconds.
MOST_BALANCED_STATES = 400
# The solves of a plant with up to so many states are refined. It may be in a form such as the companion one, whose
# states differ by dozens of decades, and its solves cost next to nothing.
REFINED_STATES = 1000
# So many rounds of that reach the rounding errors of the smallest equation.
REFINEMENTS = 2


class Scaled:
    """The strictly proper part of a plant in balanced units, with solves for it and for its adjoint.

    B and C are tall, and C holds the adjoint. Both act on the differential part alone.
    """

    def __init__(self, plant: "Plant") -> None:
        pencil = plant.pencil
        if isinstance(pencil, StandardForm):
            self.units = pencil.units
            A = pencil.given.A
            E = pencil.given.E
            B = pencil.given.mass(pencil.load(plant.B))
            C = pencil.seen(plant.C)
        else:
            self.units = _fully_balanced(pencil) or balancing_units(pencil, math.inf, None)
            A = self.units.matrix(pencil.A)
            E = pencil.E and self.units.matrix(pencil.E)
            B = self.units.equation(plant.B)
            C = self.units.users_state(plant.C)
        self.B, self.C = (np.asfortranarray(F, float if plant.real else complex) for F in (B, C))
        side = Pencil(A, E, pencil.prefix, plant.definite and A.is_adjoint_of(A))
        self.resolvents = self.adjoint_resolvents = _resolvents(side)
        if not side.symmetric:
            E = E and (E if plant.definite else E.adjoint())
            self.adjoint_resolvents = _resolvents(Pencil(A.adjoint(), E, pencil.prefix, False))
        standard = side if plant.definite else pencil
        x = standard.consistent(noise(plant.layout, 1))
        rate = tall_norm(plant.team, standard.A @ x) / (tall_norm(plant.team, standard.mass(x)) or 1.0)
        self.fastest_rate = plant.team.share(rate or 1.0)

    def in_users_units(self, V: Array, W: Array) -> tuple[Array, Array]:
        """Converts states, and states of the adjoint system."""
        return self.units.users_state(V), self.units.equation(W)


def refined_solve(resolvents: Resolvents, pole: complex, B: Array) -> tuple[Array, complex]:
    """Returns (p E - A)^-1 B and p. Refinement makes the error small in each equation, whatever the units."""
    shifts = resolvents.shifts
    X, used = resolvents.solve(pole, B, 0.0)
    for _ in range(REFINEMENTS if shifts.layout.size <= REFINED_STATES else 0):
        X += resolvents.solve(pole, B - used * shifts.mass(X) + shifts.A @ X, 0.0)[0]
    return X, used


def _fully_balanced(pencil: Pencil) -> Units | None:
    """Returns units in which each row of a small A has the norm of its column, however far that grades the states.

    The companion form of a slow plant needs that: its ones dwarf its eigenvalues.
    """
    if pencil.E or pencil.A.shell or pencil.layout.size > MOST_BALANCED_STATES:
        return None
    A = whole_rows(pencil.team, pencil.A.csr()).toarray()
    states = pencil.team.decide(lambda: scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0])
    return Units(states[pencil.layout.rows, None], 1 / states[pencil.layout.rows, None])


def _resolvents(side: Pencil) -> Resolvents:
    """Poles come next to zero, where a band without its corners may be singular. So the solver must pivot freely."""
    return Resolvents(Shifts(side.A, side.E, side.prefix, side.symmetric, side.stiffness), pivoting=not side.symmetric)


class Plant:
    """`B` and `C` are tall blocks, so `C` holds the adjoint. `D` includes what algebraic equations pass through."""

    def __init__(self, cleanup: ExitStack, team: Team, A: Any, B: Any, C: Any, E: Any, D: Any) -> None:
        if any(M is None or isinstance(M, Varying) for M in (A, B, C)):
            raise InputError("model reduction needs A, B and C, and they must be constant")
        self.team = team
        self.given = (A, E)
        system = assemble(cleanup, team, Equation(A, E=E, comm=team.comm))
        self.A = (side := system.pencils.left).A
        self.E = side.E
        self.layout = side.layout
        self.B = factor_rows(self.layout, B, "B", True)
        self.C = factor_rows(self.layout, C if np.ndim(C) == 1 else adjoint_of(C), "the transpose of C", True)
        self.C = self.C.conj() if np.ndim(C) == 1 else self.C
        self.definite = side.definite
        # Any other E needs the standard form, which knows the constraints.
        self.pencil = side if side.definite else prepared(system, (0.0, math.inf), False).pencils.left
        direct, improper = self.pencil.feed_through(self.C, self.B)
        if improper.any():
            raise InputError(
                "the outputs depend on the derivative of the inputs, so no model x' = A x + B u, y = C x + D u fits;"
                " take the inputs off the constraints, or the outputs off their multipliers"
            )
        self.D: Array = direct + _checked_feed_through(team, D, direct.shape)
        self.real = side.dtype is float and not (is_complex(self.B) or is_complex(self.C))

    @cached_property
    def scaled(self) -> Scaled:
        return Scaled(self)

    def mass(self, X: Array) -> Array:
        return self.E @ X if self.E else X

    @property
    def has_entries(self) -> bool:
        return not (self.A.shell or (self.E and self.E.shell))

    @cached_property
    def tied(self) -> list[Array]:
        """Masks of states that must share a unit, or the mass matrix and a structure's energy lose their symmetry."""
        if not (self.has_entries and self.definite):
            return []
        if (positions := coupled_positions(self.pencil)) is not None:
            return [positions, ~positions]
        return [np.diff(self.E.csr().indptr) > 1] if self.E else []

    def equations(self, closed_loop: bool, units: Units) -> tuple[Equation, Equation]:
        """Returns the equations of the two Gramians; with `closed_loop`, those of the LQG filter and regulator.

        They are stated in these units, which must be the user's unless the plant `has_entries`.
        """
        A, E = self.given
        pencil = self.pencil
        B = self.B
        C = self.C
        D = self.D
        if closed_loop and pencil.restricts:  # D is accounted for, so inputs and outputs act on the differential part
            B = pencil.users_mass(pencil.load(B))
            C = pencil.units.state(pencil.seen(C))
        if units.states is not None:
            A, E = (M and Rows(units.matrix(M).csr(), "of the plant") for M in (self.A, self.E))
            B = units.equation(B)
            C = units.users_state(C)

        def terms(source: Array, other: Array, D: Array) -> list[Any]:
            gram = Gram(Rows(source, "of the plant"), False)
            weight = np.eye(D.shape[1]) + adjoint(D) @ D
            cross = Rows(source @ D, "from D") if D.any() else None
            return [gram, Quadratic(Rows(other, "of the plant"), weight, cross)] if closed_loop else [gram]

        comm = self.team.comm
        return Equation(A, None, terms(B, C, adjoint(D)), E=E, comm=comm), Equation(
            None, A, terms(C, B, D), E=E, comm=comm
        )

    def projected(self, V: Array, W: Array) -> tuple[Array, Array, Array]:
        """Returns W^H A V, W^H B and C V."""
        return inner(self.team, W, self.A @ V), inner(self.team, W, self.B), inner(self.team, self.C, V)

    def response(self, points: Iterable[complex]) -> Array:
        """Returns C (s E - A)^-1 B + D for each point s along the first axis. Each takes a factorisation."""
        scaled = self.scaled
        scaled.resolvents.capacity = 1
        solved = (scaled.resolvents.solve(narrowed(s), scaled.B, 0.0)[0] for s in points)
        return np.array([inner(self.team, scaled.C, X) + self.D for X in solved])


def _checked_feed_through(team: Team, given: Any, shape: tuple[int, ...]) -> Array:
    if given is None:
        return np.zeros(shape)
    with team.together("D", InputError, local=True):
        D = matrix_of(given.data if isinstance(given, Rows) else given, "D")
        D = D.toarray() if sparse.issparse(D) else D
        if D.size == math.prod(shape) and 1 in shape:
            D = D.reshape(shape)
        elif D.size == 1 and not D.any():
            D = np.zeros(shape)
        if D.shape != shape:
            raise InputError(
                f"D is {D.shape[0]} x {D.shape[1]}, but C has {shape[0]} rows and B has {shape[1]} columns"
            )
    check_alike(team, D, "D")
    return D
