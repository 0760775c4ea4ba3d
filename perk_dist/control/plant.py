"""A linear system E x' = A x + B u, y = C x + D u, checked and split by rows. All collective."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array, adjoint
from perk_dist.control.equations import Gram
from perk_dist.equations.equation import Equation
from perk_dist.equations.preparation import prepared
from perk_dist.equations.quadratic import Quadratic
from perk_dist.equations.system import assemble
from perk_dist.equations.varying import Varying
from perk_dist.errors import InputError
from perk_dist.linalg.energy import coupled_positions
from perk_dist.linalg.inputs import Rows, adjoint_of, check_alike, factor_rows, matrix_of
from perk_dist.linalg.tall import inner
from perk_dist.linalg.units import Units
from perk_dist.parallel.team import Team


class Plant:
    """`B` and `C` are tall blocks, so `C` holds the adjoint. `D` includes what algebraic equations pass through."""

    def __init__(self, cleanup: ExitStack, team: Team, A: Any, B: Any, C: Any, E: Any, D: Any) -> None:
        if any(M is None or isinstance(M, Varying) for M in (A, B, C)):
            raise InputError("model reduction needs A, B and C, and they must be constant")
        self.team, self._given = team, (A, E)
        system = assemble(cleanup, team, Equation(A, E=E, comm=team.comm))
        self.A, self.E, self.layout = (side := system.pencils.left).A, side.E, side.layout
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
        self.D = direct + _checked_feed_through(team, D, direct.shape)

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
        """Of the Gramians of controllability and observability; with `closed_loop`, of the LQG filter and regulator.

        They are stated in these units, which must be the user's unless the plant `has_entries`.
        """
        (A, E), pencil, B, C, D = self._given, self.pencil, self.B, self.C, self.D
        if closed_loop and pencil.restricts:  # D is accounted for, so inputs and outputs act on the differential part
            B, C = pencil.users_mass(pencil.load(B)), pencil.units.state(pencil.seen(C))
        if units.states is not None:
            A, E = (M and Rows(units.matrix(M).csr(), "of the plant") for M in (self.A, self.E))
            B, C = units.equation(B), units.users_state(C)

        def terms(source: Array, other: Array, D: Array) -> list[Any]:
            gram, weight = Gram(Rows(source, "of the plant"), False), np.eye(D.shape[1]) + adjoint(D) @ D
            cross = Rows(source @ D, "from D") if D.any() else None
            return [gram, Quadratic(Rows(other, "of the plant"), weight, cross)] if closed_loop else [gram]

        comm = self.team.comm
        return Equation(A, None, terms(B, C, adjoint(D)), E=E, comm=comm), Equation(
            None, A, terms(C, B, D), E=E, comm=comm
        )

    def projected(self, V: Array, W: Array) -> tuple[Array, Array, Array]:
        """W^H A V, W^H B and C V."""
        return inner(self.team, W, self.A @ V), inner(self.team, W, self.B), inner(self.team, self.C, V)

    def response(self, frequencies: Iterable[float]) -> Array:
        """C (i w E - A)^-1 B + D for each w along the first axis. Each takes a factorisation."""
        pencil = self.pencil
        B, C, pencil.resolvents.capacity = pencil.mass(pencil.load(self.B)), pencil.seen(self.C), 1
        return np.array([inner(self.team, C, pencil.solve(1j * w, B, 1e-6 * w)[0]) + self.D for w in frequencies])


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
