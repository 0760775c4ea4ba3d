"""The bases in the user's units, as an output needs them."""

from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint
from perk_dist.equations.system import System
from perk_dist.krylov.bases import Bases
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.tall import combine, inner
from perk_dist.linalg.tsqr import tsqr
from perk_dist.spaces.gain import Gain


class UsersBasis(NamedTuple):
    """In the user's units, the basis is U R with an orthonormal U. R is None for the identity."""

    U: Array
    R: Array | None

    def core(self, C: Array) -> Array:
        return C if self.R is None else self.R @ C


def _users_basis(basis: Basis) -> UsersBasis:
    if basis.plain or not basis.size:
        return UsersBasis(basis.block.lend(), None)
    # Householder reflections err by eps times the largest unit in every row. A product keeps each row's own digits.
    team, U = basis.team, basis.pencil.units.users_state(basis.Q)
    R = basis.metric()
    if (inverse := team.decide(_sound_inverse, R)) is None:
        R = tsqr(team, U, rtol=10 * EPS)[1]
        inverse = adjoint(R) / np.linalg.norm(R, axis=1) ** 2
    U = combine(U, inverse)
    repair = adjoint(team.decide(np.linalg.cholesky, inner(team, U, U)))
    return UsersBasis(combine(U, team.decide(np.linalg.inv, repair)), repair @ R)


def _sound_inverse(R: Array) -> Array | None:
    """A root of a Gram matrix has only half the digits."""
    return np.linalg.inv(R) if np.linalg.cond(R / np.linalg.norm(R, axis=0)) < 1e6 else None


class View:
    """The bases as they are now, for as long as an output needs them. Making one is collective; the rest is local."""

    def __init__(self, bases: Bases[Basis], system: System) -> None:
        quadratic, self.trace = system.quadratic, system.trace if bases.symmetric else None
        self.team, self.symmetric, self.version = bases.team, bases.symmetric, bases.version
        self.layouts = bases.left.pencil.layout, bases.right.pencil.layout
        self.lazy = self.team.uniform
        with self.team.phase("output"):
            self.left = _users_basis(bases.left)
            self.right = self.left if bases.symmetric else _users_basis(bases.right)
            self.scaled = bases.scaled
            self.gain = quadratic and Gain.of(bases, quadratic)

    def core(self, S: Array) -> Array:
        """The coordinates in the user's orthonormal bases."""
        return adjoint(self.right.core(adjoint(self.left.core(S))))
