"""The bases of all modes, and the way between their coordinates and the user's matrices. All collective."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from perk_dist.arrays import Array, norm, pad
from perk_dist.cores.products import PerMode, multi_mode_dot, unfold
from perk_dist.cores.truncation import Factors
from perk_dist.errors import InputError
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.modes.basis import Basis
from perk_dist.parallel.team import Team
from perk_dist.reduced.galerkin import LinearPart

B = TypeVar("B", bound=Basis, covariant=True)


class Bases(PerMode[B]):
    """X = S x_0 Q_0 x_1 Q_1 ... in balanced units. For a matrix that is Q S P^H."""

    # The bases of the other unknowns that the terms of X read, by name.
    neighbours: Mapping[str, "Bases[Basis]"] = {}

    @property
    def names(self) -> Sequence[str]:
        """The names of the arrays of a checkpoint, by mode."""
        return ["left", "right"] if len(self) == 2 else [f"mode{mode}" for mode in range(len(self))]

    @property
    def team(self) -> Team:
        return self[0].team

    @cached_property
    def scaled(self) -> bool:
        """Whether norms of coordinates differ from those of the user's X."""
        return not all(basis.plain for basis in self)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple([basis.size for basis in self])

    @property
    def version(self) -> tuple[int, ...]:
        return tuple([basis.version for basis in self])

    @property
    def whole(self) -> bool:
        return all(basis.whole for basis in self)

    @property
    def projecting(self) -> list[B]:
        """The distinct ones that are not whole."""
        return [basis for basis in self.distinct if not basis.whole]

    def linear_part(self) -> LinearPart:
        return self.each(lambda basis: basis.galerkin())

    def fit(self, S: Array) -> Array:
        return pad(S, *self.shape)

    def embed(self, X: LowRank) -> Factors:
        """Extends the bases by the user's factors, which need not be orthonormal, and returns their coordinates."""
        U = self.left.pencil.units.state(X.U)
        V = self.right.pencil.units.state(X.V)
        U = self.left.pencil.consistent(U)
        V = self.right.pencil.consistent(V)
        L, left_scales = self.left.embed_columns(U)
        if not self.symmetric:
            R, right_scales = self.right.embed_columns(V)
        elif self.team.all(X.V is X.U):
            R = L
            right_scales = left_scales
        else:  # the columns of a symmetric X span its rows too
            R = self.left.coordinates(V)
            right_scales = np.ones(len(X.s))
        start = Factors(L, left_scales * X.s * right_scales, R).padded(*self.shape)
        if not self.team.share(np.isfinite(start.matrix).all()):
            raise InputError("the initial value overflows")
        return start

    def saved(self) -> dict[str, Array]:
        """Returns the bases for a checkpoint, in the user's units. A whole one is not worth saving."""
        named = zip(self.names, self.distinct)
        return {name: basis.pencil.units.users_state(basis.Q) for name, basis in named if not basis.whole}

    def restore(self, arrays: Mapping[str, Array]) -> bool:
        """Extends the bases by what `saved` gave. Returns whether each is now whole or holds its saved columns."""
        complete = True
        for name, basis in zip(self.names, self.distinct):
            if name in arrays and not basis.whole:
                basis.embed(basis.pencil.units.state(arrays[name]), 1e-10)
            elif not basis.whole:
                complete = False
        return complete

    def in_use(self, operands: Sequence[Array], atol: float, known: Sequence[int] = ()) -> PerMode[Array]:
        """Returns each mode's C for which Q C holds the sources, the operands to atol, and columns after `known`."""
        found = []
        for mode, basis in enumerate(self.distinct):
            new = [np.eye(basis.size)[:, known[mode] :]] if known else []
            found.append(self.team.decide(basis.in_use, [*(unfold(S, mode) for S in operands), *new], atol))
        return self.spread(found)

    def restrict(self, kept: Sequence[Array]) -> None:
        """Replaces each Q by Q C, with a C for each mode."""
        for basis, C in zip(self.distinct, kept):
            basis.restrict(C)

    def lift(self, Y: Factors) -> LowRank:
        """Returns X in the user's units, where the factors are orthonormal unless the bases are `scaled`."""
        U = self.left.pencil.units.users_state(self.left.lift(Y.U))
        V = U if self.symmetric and Y.V is Y.U else self.right.pencil.units.users_state(self.right.lift(Y.V))
        return from_rows(self.left.pencil.layout, self.right.pencil.layout, U, Y.s, V)

    def users_core(self, S: Array) -> Array:
        """Has the singular values of the user's X. Local once it has been called for these bases."""
        if not self.scaled:
            return S
        return multi_mode_dot(self.fit(S), [basis.metric() for basis in self])

    def users_norm(self, S: Array) -> float:
        return norm(self.users_core(S))
