"""The bases in the user's units, as an output needs them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS, Array, adjoint, norm, spectral_norm
from perk_dist.cores.graded import graded_svd, is_graded
from perk_dist.cores.products import Operator, dense, mode_dot, multi_mode_dot
from perk_dist.equations.system import System
from perk_dist.linalg.blocks.tall import combine, inner
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.operators.inputs import identity_rows
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.readout import Measure


class UsersBasis(NamedTuple):
    """In the user's units, the basis is U R with an orthonormal U. R is None for the identity."""

    U: Operator  # this process's rows; sparse for a whole mode
    R: Operator | None

    def svd(self, C: Array) -> tuple[Array, Array, Array]:
        """Returns the singular value decomposition of R C, with the digits of states in small units."""
        Z = mode_dot(C, self.R, 0)
        return graded_svd(Z) if self.R is not None and is_graded(self.R) else np.linalg.svd(Z, full_matrices=False)

    def lift(self, C: Array) -> Array:
        """Returns U C."""
        return np.asfortranarray(self.U @ C) if sparse.issparse(self.U) else combine(self.U, C)


def _users_basis(basis: Basis) -> UsersBasis:
    if basis.unit_vectors:
        return UsersBasis(identity_rows(basis.pencil.layout), basis.metric())
    if basis.plain or not basis.size:
        return UsersBasis(basis.lend(), None)
    # Householder reflections err by eps times the largest unit in every row. A product keeps each row's own digits.
    team = basis.team
    U = basis.pencil.units.users_state(basis.Q)
    R = dense(basis.metric())
    if (inverse := team.decide(_sound_inverse, R)) is None:
        R = tsqr(team, U, rtol=10 * EPS)[1]
        inverse = adjoint(R) / np.linalg.norm(R, axis=1) ** 2
    U = combine(U, inverse)
    repair = adjoint(team.decide(np.linalg.cholesky, inner(team, U, U)))
    return UsersBasis(combine(U, team.decide(np.linalg.inv, repair)), repair @ R)


def _sound_inverse(R: Array) -> Array | None:
    """A root of a Gram matrix has only half the digits."""
    try:
        inverse = np.linalg.inv(R)
        lengths = np.linalg.norm(R, axis=0)
    except np.linalg.LinAlgError:
        return None
    return inverse if spectral_norm(R / lengths) * spectral_norm(lengths[:, None] * inverse) < 1e6 else None


class View:
    """The bases as they are now, for as long as an output needs them. Making one is collective; the rest is local."""

    def __init__(self, bases: Bases[Basis], system: System) -> None:
        self.team = bases.team
        self.symmetric = bases.symmetric
        self.trace = system.trace if bases.symmetric else None
        self.as_tensor = system.as_tensor
        self.layouts = [basis.pencil.layout for basis in bases]
        self.unit_vectors = all(basis.unit_vectors for basis in bases)
        self.scaled = bases.scaled
        with self.team.phase("output"):
            self.bases = bases.each(_users_basis)
            self.readouts = system.readouts(bases) if system.alone else {}
            self.density = system.density
            # For each mode of a density, the row that takes the user's coordinates to a mass.
            weighted = zip(system.density.weights if system.density else (), self.bases)
            self.mass_rows = [self.team.sum(np.asarray(basis.U.T @ weights).T) for weights, basis in weighted]

    def core(self, S: Array) -> Array:
        """Returns the coordinates in the user's orthonormal bases."""
        return multi_mode_dot(S, [basis.R for basis in self.bases])

    def measure(self, S: Array) -> Measure:
        """Returns the measure of changes of the user's X."""
        return Measure([basis.R for basis in self.bases], norm(self.core(S)))
