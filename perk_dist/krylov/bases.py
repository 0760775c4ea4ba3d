"""The bases of both sides, and the way between their coordinates and the user's matrices. All collective."""

from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from perk_dist.arrays import Array, adjoint, norm, pad
from perk_dist.errors import InputError
from perk_dist.flows.truncation import Factors
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.lowrank import LowRank, from_rows

B = TypeVar("B", bound=Basis, covariant=True)


class Bases(Generic[B]):
    """X = left.Q S right.Q^H in balanced units. A symmetric problem has the same basis on both sides."""

    def __init__(self, left: B, right: B) -> None:
        self.left, self.right, self.team = left, right, left.team
        self.symmetric = left is right
        self.distinct = (left,) if self.symmetric else (left, right)
        self.scaled = not (left.plain and right.plain)

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.size, self.right.size

    @property
    def version(self) -> tuple[int, int]:
        return self.left.version, self.right.version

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

    def saved(self) -> dict[str, Array]:
        """For a checkpoint, in the user's units. A whole basis is not worth saving."""
        named = zip(("left", "right"), self.distinct)
        return {name: basis.pencil.units.users_state(basis.Q) for name, basis in named if not basis.whole}

    def restore(self, arrays: dict[str, Array]) -> bool:
        """Extends the bases by what `saved` gave. Returns whether each is now whole or holds its saved columns."""
        complete = True
        for name, basis in zip(("left", "right"), self.distinct):
            if name in arrays:
                basis.embed(basis.pencil.units.state(arrays[name]), 1e-10)
            elif not basis.whole:
                complete = False
        return complete

    def coordinates(self, X: LowRank) -> Factors:
        """Of the projection of the user's factors."""
        U, V = (basis.coordinates(basis.pencil.units.state(F)) for basis, F in ((self.left, X.U), (self.right, X.V)))
        return Factors(U, X.s, V)

    def in_use(self, operands: Sequence[Array], atol: float) -> tuple[Array, Array]:
        """C and D such that Q C and P D hold the sources, and the operands up to atol."""
        C = self.team.decide(self.left.in_use, operands, atol)
        return C, C if self.symmetric else self.team.decide(self.right.in_use, [adjoint(S) for S in operands], atol)

    def restrict(self, C: Array, D: Array) -> None:
        for basis, kept in zip(self.distinct, (C, D)):
            basis.restrict(kept)

    def lift(self, Y: Factors) -> LowRank:
        """In the user's units, where the factors are orthonormal unless the bases are `scaled`."""
        U = self.left.pencil.units.users_state(self.left.lift(Y.U))
        V = U if self.symmetric and Y.V is Y.U else self.right.pencil.units.users_state(self.right.lift(Y.V))
        return from_rows(self.left.pencil.layout, self.right.pencil.layout, U, Y.s, V)

    def users_core(self, S: Array) -> Array:
        """Has the singular values of the user's X. Local once it has been called for these bases."""
        if not self.scaled:
            return S
        return self.left.metric()[:, : len(S)] @ S @ adjoint(self.right.metric()[:, : S.shape[1]])

    def users_norm(self, S: Array) -> float:
        return norm(self.users_core(S))
