"""The first-order form of M x'' + D x' + K x = f, with its energy as the inner product. All collective.

In the usual form, x' = v, the norm ignores K. Galerkin projections are then unstable, and stiff modes are lost in
rounding. Multiplying those rows by K leaves the states as they are, makes E = diag(K, M), and A dissipative.
"""

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.linalg.balancing import balancing_units
from perk_dist.linalg.constraints import masked
from perk_dist.linalg.matrices import Matrix, weighted_sum
from perk_dist.linalg.pencil import ASSEMBLY_ROUNDING, Pencil


class EnergyForm(Pencil):
    """For sources and a quadratic term only: it does not convert other operators."""

    def __init__(self, given: Pencil, energy: Pencil, duration: float) -> None:
        assert energy.E
        units = balancing_units(energy, duration, None)
        super().__init__(units.matrix(energy.A), units.matrix(energy.E), given.prefix, False, units)
        self.given = given
        self.like(energy)

    def load(self, X: Array) -> Array:
        return self.units.state(self.given.load(X))

    def load_adjoint(self, X: Array) -> Array:
        return self.given.load_adjoint(self.units.state(X))

    def users_mass(self, X: Array) -> Array:
        return self.given.mass(self.units.users_state(X))


def energy_form(side: Pencil, duration: float) -> EnergyForm | None:
    """None unless half the unknowns, in any order, are positions, and their K is positive definite."""
    layout, team, cleanup = side.layout, side.team, side.A.cleanup
    if side.symmetric or not side.definite or side.A.shell or (side.E and side.E.shell):
        return None
    A, E = side.A.csr().copy(), (side.E or side.identity).csr().copy()
    A.eliminate_zeros()
    E.eliminate_zeros()
    positions = (np.diff(A.indptr) == 1) & (A.diagonal(layout.start) == 0) & (np.diff(E.indptr) == 1)
    if 2 * team.sum(positions.sum()) != layout.size:
        return None
    # Each velocity must be the derivative of one position, times a factor.
    kinematics = masked(layout, A, positions, ~positions).multiply(1 / E.diagonal(layout.start).real[:, None])
    links = Matrix(cleanup, layout, sparse.csr_matrix(kinematics)).adjoint().csr()
    if not team.all(np.array_equal(np.diff(links.indptr), ~positions)):
        return None
    position, factor = np.zeros(layout.count, int), np.ones(layout.count, links.dtype)
    position[~positions], factor[~positions] = links.indices, links.data.conj()

    forces = -Matrix(cleanup, layout, masked(layout, A, ~positions, positions)).adjoint().csr().tocoo()
    values, columns = forces.data / layout.at_columns(factor, forces.col), layout.at_columns(position, forces.col)
    stiffness = sparse.csr_matrix((values, (forces.row, columns)), A.shape)
    mass = Matrix(cleanup, layout, stiffness + masked(layout, E, ~positions, None))
    if not mass.is_adjoint_of(mass, ASSEMBLY_ROUNDING):
        return None
    mass = weighted_sum([(0.5, mass), (0.5, mass.adjoint())])
    operator = Matrix(cleanup, layout, sparse.csr_matrix(forces + masked(layout, A, ~positions, None)))
    energy = Pencil(operator, mass, side.prefix, False)
    return EnergyForm(side, energy, duration) if energy.has_definite_mass() else None
