"""The first-order form of M x'' + D x' + K x = f, with its energy as the inner product. All collective.

In the usual form, x' = v, the norm ignores K. Galerkin projections are then unstable, and stiff modes are lost in
rounding. Multiplying those rows by K leaves the states as they are, makes E = diag(K, M), and A dissipative.
The transposed system, which the observability Gramian and a Riccati equation have, takes the dual norm diag(K^-1, M).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.linalg.blocks.tall import tall_norm
from perk_dist.linalg.operators.balancing import balancing_units
from perk_dist.linalg.operators.constraints import masked
from perk_dist.linalg.operators.matrices import Matrix, weighted_sum
from perk_dist.linalg.operators.pencil import ASSEMBLY_ROUNDING, Pencil
from perk_dist.linalg.operators.units import Units
from perk_dist.linalg.solvers.condensed import kinematics
from perk_dist.linalg.solvers.resolvents import Resolvents
from perk_dist.parallel.hashing import noise


class EnergyForm(Pencil):
    """For sources and a quadratic term only: it does not convert other operators."""

    def __init__(self, given: Pencil, energy: Pencil, duration: float) -> None:
        assert energy.E
        units = balancing_units(energy, duration, None)
        super().__init__(units.matrix(energy.A), units.matrix(energy.E), given.prefix, False, units)
        self.given = given
        self.like(energy)
        self.mild_mass = False  # each solve takes one with it, so a factorisation pays

    def load(self, X: Array) -> Array:
        return self.units.state(self.given.load(X))

    def load_adjoint(self, X: Array) -> Array:
        return self.given.load_adjoint(self.units.state(X))

    def users_mass(self, X: Array) -> Array:
        return self.given.mass(self.units.users_state(X))

    def users_operator(self, X: Array) -> Array:
        return self.given.A @ self.units.users_state(X)

    @cached_property
    def resolvents(self) -> Resolvents:
        """The resolvents are those of the user's form, which are condensed. Both forms have the same E^-1 A."""
        return self.given.resolvents

    def solve(self, pole: complex, B: Array, scale: float) -> tuple[Array, complex]:
        X, moved = super().solve(pole, self.users_mass(self.solve_mass(B)), scale)
        return self.units.state(X), moved

    def solve_each(
        self, poles: Sequence[complex], blocks: Sequence[Array], scale: float
    ) -> Iterator[tuple[int, Array]]:
        for j, X in super().solve_each(poles, [self.users_mass(self.solve_mass(B)) for B in blocks], scale):
            yield j, self.units.state(X)


class _DualEnergy:
    """diag(K^-1, M), with as much of a `Matrix` as an inner product needs. `primal` has the mass matrix diag(K, M)."""

    def __init__(self, given: Pencil, primal: Pencil, positions: Array) -> None:
        self.given = given
        self.primal = primal
        self.velocities = ~positions[:, None]
        self.scales = positions[:, None] * (given.E.diagonal().real if given.E else 1.0)
        primal.mild_mass = False  # it is solved with so often that a factorisation pays

    def __matmul__(self, X: Array) -> Array:
        return self.scales * self.primal.solve_mass(self.scales * X) + self.velocities * self.given.mass(X)


class DualEnergyForm(Pencil):
    """For E y' = A y with y1' = -K y2 and M y2' = y1 - D y2. Only the inner product differs from the user's form."""

    def __init__(self, given: Pencil, primal: Pencil, positions: Array) -> None:
        super().__init__(given.A, given.E, given.prefix, False, given.units)
        self.like(given)
        self._positions = positions[:, None]
        self.energy = cast(Matrix, _DualEnergy(given, primal, positions))
        # K^-1 cancels in the rows of y1, which leaves minus the adjoint of their columns.
        rows = masked(self.layout, given.A.csr(), ~positions, None)
        rows -= masked(self.layout, given.A.adjoint().csr(), positions, None)
        self.tested = Matrix(given.A.cleanup, self.layout, rows)

    @cached_property
    def row_weights(self) -> tuple[Array, Array]:
        """No diagonal is close to K^-1. Its largest eigenvalue errs on the safe side."""
        assert self.energy
        x = self._positions * noise(self.layout, 1)
        for _ in range(3):  # the power method, of which a rough result will do
            x = self.energy @ (x / tall_norm(self.team, x))
        mass = self.E.diagonal().real if self.E else np.ones((self.layout.count, 1))
        roots = np.sqrt(np.where(self._positions, tall_norm(self.team, x), mass))
        return roots, roots / mass


def energy_form(side: Pencil, duration: float) -> Pencil | None:
    """Returns the side in its energy, or None unless it or its transpose is such a first-order form."""
    if not _may_be_a_structure(side):
        return None
    if found := _with_stiffness_as_mass(side):
        return EnergyForm(side, found[0], duration)
    found = _transposed_with_stiffness_as_mass(side)
    if found and found[0].E and _is_coupled(*found):
        side = _in_dual_units(side, found[0].E.diagonal().real, found[1][:, None])
        found = _transposed_with_stiffness_as_mass(side)
        return found and DualEnergyForm(side, *found)
    return None


def coupled_positions(side: Pencil) -> Array | None:
    """Returns the mask of the positions, if the side is the first-order form of a structure whose K is not diagonal."""
    found = _with_stiffness_as_mass(side) if _may_be_a_structure(side) else None
    return found[1] if found and _is_coupled(*found) else None


def _may_be_a_structure(side: Pencil) -> bool:
    return side.definite and not (side.symmetric or side.A.shell or (side.E and side.E.shell))


def _is_coupled(energy: Pencil, positions: Array) -> bool:
    """Returns whether K couples any oscillators.

    Those that it does not couple are served by a diagonal scaling, which also weighs each against the rest.
    """
    assert energy.E
    return not energy.team.all((np.diff(energy.E.csr().indptr)[positions] == 1).all())


def _in_dual_units(side: Pencil, energies: Array, positions: Array) -> Pencil:
    """Scales the side by the diagonal of diag(K, M). A is then as large as the highest frequency, not its square."""
    mass = side.E.diagonal().real if side.E else np.ones(energies.shape)
    equations = np.exp2(-np.round(np.log2(energies) / 2))
    units = Units(np.where(positions, np.exp2(-np.round(np.log2(mass))) / equations, equations), equations)
    return Pencil(units.matrix(side.A), side.E and units.matrix(side.E), side.prefix, False, units).like(side)


def _transposed_with_stiffness_as_mass(side: Pencil) -> tuple[Pencil, Array] | None:
    return _with_stiffness_as_mass(Pencil(side.A.adjoint(), side.E, side.prefix, False))


def _with_stiffness_as_mass(side: Pencil) -> tuple[Pencil, Array] | None:
    """Returns the pencil and a mask of the positions, if those are half the unknowns and their K is definite."""
    layout = side.layout
    cleanup = side.A.cleanup
    if not (links := kinematics(side.A, side.E)):
        return None
    A = side.A.csr()
    E = (side.E or side.identity).csr()
    positions, position, factor = links
    # Each velocity is the derivative of one position, times this factor.
    factor = factor / layout.at_columns(E.diagonal(layout.start).real, position)

    forces = -Matrix(cleanup, layout, masked(layout, A, ~positions, positions)).adjoint().csr().tocoo()
    values = forces.data / layout.at_columns(factor, forces.col)
    columns = layout.at_columns(position, forces.col)
    stiffness = sparse.csr_matrix((values, (forces.row, columns)), A.shape)
    mass = Matrix(cleanup, layout, stiffness + masked(layout, E, ~positions, None))
    if not mass.is_adjoint_of(mass, ASSEMBLY_ROUNDING):
        return None
    mass = weighted_sum([(0.5, mass), (0.5, mass.adjoint())])
    operator = Matrix(cleanup, layout, sparse.csr_matrix(forces + masked(layout, A, ~positions, None)))
    energy = Pencil(operator, mass, side.prefix, False)
    return (energy, positions) if energy.has_definite_mass() else None
