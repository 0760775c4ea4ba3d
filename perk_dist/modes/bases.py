"""The bases of all modes, and the way between their coordinates and the user's matrices. All collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from perk_dist.arrays import Array, adjoint, norm, pad
from perk_dist.cores.products import PerMode, in_mode, multi_mode_dot, unfold
from perk_dist.cores.truncation import Factors
from perk_dist.errors import InputError
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.modes.basis import Basis
from perk_dist.parallel.team import Team
from perk_dist.reduced.galerkin import LinearPart

B = TypeVar("B", bound=Basis, covariant=True)


class Bases(PerMode[B]):
    """X = S x_0 Q_0 x_1 Q_1 ... in balanced units. For a matrix that is Q S P^H."""

    # The other unknowns by name, if X is one of several fields.
    neighbours: Mapping[str, "Field"] = {}

    @property
    def names(self) -> Sequence[str]:
        """Of the arrays of a checkpoint, by mode."""
        return "left", "right"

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
        U, V = self.left.pencil.units.state(X.U), self.right.pencil.units.state(X.V)
        U, V = self.left.pencil.consistent(U), self.right.pencil.consistent(V)
        L, left_scales = self.left.embed_columns(U)
        if not self.symmetric:
            R, right_scales = self.right.embed_columns(V)
        elif self.team.all(X.V is X.U):
            R, right_scales = L, left_scales
        else:  # the columns of a symmetric X span its rows too
            R, right_scales = self.left.coordinates(V), np.ones(len(X.s))
        start = Factors(L, left_scales * X.s * right_scales, R).padded(*self.shape)
        if not self.team.share(np.isfinite(start.matrix).all()):
            raise InputError("the initial value overflows")
        return start

    def embedded(self, X: Any, arrays: Mapping[str, Array]) -> Array:
        """The core of X, or of the state that `state_arrays` gave if `arrays` has one. The bases are extended by it."""
        if "left" in arrays:
            X = LowRank(arrays["left"], np.ones(arrays["left"].shape[1]), arrays["right"])
        return self.embed(X).matrix

    def state_arrays(self, S: Array) -> dict[str, Array]:
        """For a checkpoint: all of S, in the user's units."""
        identity = np.eye(min(S.shape) if self.left.unit_vectors else len(S))
        # The left factor is the left basis itself, unless that is the identity of a long mode.
        U, V = (identity, adjoint(S)) if len(identity) == len(S) else (S, identity)
        X = self.lift(Factors(U, identity.diagonal(), V))
        return {"left": X.U, "right": X.V}

    def saved(self) -> dict[str, Array]:
        """For a checkpoint, in the user's units. A whole basis is not worth saving."""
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

    def coordinates(self, X: LowRank) -> Factors:
        """Of the projection of the user's factors."""
        U, V = (basis.coordinates(basis.pencil.units.state(F)) for basis, F in zip(self, (X.U, X.V)))
        return Factors(U, X.s, V)

    def in_use(self, operands: Sequence[Array], atol: float, known: Sequence[int] = ()) -> PerMode[Array]:
        """For each mode a C such that Q C holds the sources, the operands up to atol, and any columns after `known`."""
        found = []
        for mode, basis in enumerate(self.distinct):
            new = [np.eye(basis.size)[:, known[mode] :]] if known else []
            found.append(self.team.decide(basis.in_use, [*(unfold(S, mode) for S in operands), *new], atol))
        return self.spread(found)

    def restrict(self, kept: Sequence[Array]) -> None:
        """Q <- Q C, with a C for each mode."""
        for basis, C in zip(self.distinct, kept):
            basis.restrict(C)

    def lift(self, Y: Factors) -> LowRank:
        """In the user's units, where the factors are orthonormal unless the bases are `scaled`."""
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


@dataclass(eq=False)
class Field:
    """One of several unknowns, as the terms of the others see it. Their run sets S before it calls those."""

    bases: Bases[Basis]
    S: Array

    @property
    def core(self) -> Array:
        return self.bases.fit(self.S)


class TuckerBases(Bases[B]):
    """For an X that the user has as a `Tucker`."""

    @property
    def names(self) -> Sequence[str]:
        return [f"mode{mode}" for mode in range(len(self))]

    def embedded(self, X: Any, arrays: Mapping[str, Array]) -> Array:
        core, factors = X.core, [in_mode(F, mode) for mode, F in enumerate(X.factors)]
        if "core" in arrays:
            core, factors = arrays["core"], [arrays[name] for name in self.names]
        found = [basis.embed_columns(basis.pencil.units.state(F)) for basis, F in zip(self, factors)]
        S: Array = self.fit(multi_mode_dot(core, [C * scales for C, scales in found])).astype(self[0].pencil.dtype)
        if not self.team.share(np.isfinite(S).all()):
            raise InputError("the initial value overflows")
        return S

    def state_arrays(self, S: Array) -> dict[str, Array]:
        bases = (basis.pencil.units.users_state(basis.Q) for basis in self)
        return {"core": self.fit(S), **dict(zip(self.names, bases))}
