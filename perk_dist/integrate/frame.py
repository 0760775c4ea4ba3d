"""The two bases, and the linear part of a stage solved in them. All collective."""

from itertools import count

import numpy as np

from perk_dist.arrays import Array, pad
from perk_dist.errors import BlowUpError, InputError
from perk_dist.flows.phi import Diagonalised, Squared, phi_functions
from perk_dist.flows.tableaus import Row
from perk_dist.flows.truncation import Point, truncate
from perk_dist.krylov.basis import Basis, Demand
from perk_dist.linalg.lowrank import LowRank

# Far beyond any data, yet leaving room for products with the operators.
OVERFLOW = 1e280


class Frame:
    """X = left.Q S right.Q^T. A symmetric problem has the same basis on both sides."""

    def __init__(self, left: Basis, right: Basis) -> None:
        self.left, self.right, self.team = left, right, left.team
        self.symmetric = left is right
        self._phi: tuple[tuple[int, int], Diagonalised | Squared] | None = None
        self._modes: list[tuple[Array, Array]] = []

    @property
    def size(self) -> int:
        return max(self.left.size, self.right.size)

    def fit(self, S: Array) -> Array:
        return pad(S, self.left.size, self.right.size)

    def start(self, X: LowRank, most: int | None) -> tuple[Point, float]:
        """Makes the first bases from X, whose factors need not be orthonormal. Returns what `truncate` does."""
        L, left_scales = self.left.embed_columns(X.U)
        same = self.symmetric and self.team.all(X.V is X.U)
        R, right_scales = (L, left_scales) if same else self.right.embed_columns(X.V)
        S = self.fit((L * (left_scales * X.s * right_scales)) @ R.T)
        if not self.team.share(np.isfinite(S).all()):
            raise InputError("the initial value overflows")
        Y, dropped = self.truncate(S, 0.0, most)
        self.left.restrict(Y.U)
        if not self.symmetric:
            self.right.restrict(Y.V)
        identity = np.eye(len(Y.s))
        return Point(identity, Y.s, identity), dropped

    def lift(self, Y: Point) -> LowRank:
        U = self.left.lift(Y.U)
        return LowRank(U, Y.s, U if self.symmetric else self.right.lift(Y.V), self.team.comm)

    def truncate(self, Z: Array, rtol: float = 0.0, most: int | None = None) -> tuple[Point, float]:
        with self.team.phase("reduced"):
            return self.team.decide(truncate, Z, self.symmetric, rtol, most)

    def combine(self, row: Row, known: list[Array], h: float) -> Array:
        """The row applied to known = [Y, h G_1, h G_2, ...] in the present bases."""
        left, right = self.left.reduced(), self.right.reduced()
        with self.team.phase("reduced"):
            versions = (self.left.version, self.right.version)
            if not self._phi or self._phi[0] != versions:
                self._phi, self._modes = (versions, phi_functions(left, right)), []
            phi, known = self._phi[1], known[: 1 + len(row.weights)]
            # The stages of a step share their operands, so each is transformed once.
            seen = {id(S): modes for S, modes in self._modes}
            self._modes = [(S, seen[id(S)] if id(S) in seen else phi.enter(self.fit(S)).ravel()) for S in known]
            shape, operands = (self.left.size, self.right.size), np.array([modes for _, modes in self._modes])
            Z = np.zeros(shape)
            for c, factors in row.by_node.items():
                Z += phi(c * h, (factors @ operands).reshape(len(factors), *shape))
            return phi.leave(Z)

    def advance(self, row: Row, known: list[Array], demand: Demand) -> tuple[Array, float]:
        """`combine` in bases that suffice, and its relative error. `known` is kept in step with the bases."""
        self._prepare(known, demand)
        for attempt in count():
            Z, overflowed = self._combine_finite(row, known, demand.h)
            Y, left, right = self.fit(known[0]), self.left.reduced(), self.right.reduced()
            errors = [self.left.refine(Z, Y, right, demand, attempt)]
            if not self.symmetric:
                errors.append(self.right.refine(Z.T, Y.T, left, demand, attempt))
            if None not in errors:
                break
        if overflowed:
            raise BlowUpError("the solution overflows")
        return Z, max(error for error in errors if error is not None)

    def _prepare(self, known: list[Array], demand: Demand) -> None:
        known[:] = map(self.fit, known)
        left = self.left.prepare(known, demand)
        right = left if self.symmetric else self.right.prepare([S.T for S in known], demand)
        if left is not None:
            known[:] = [left.T @ S for S in known]
        if right is not None:
            known[:] = [S @ right for S in known]

    def _combine_finite(self, row: Row, known: list[Array], h: float) -> tuple[Array, bool]:
        """A small basis can have unstable Ritz values that A lacks. A shorter step then shows how to extend it."""
        for cut in range(40):
            Z = self.combine(row, known, h / 4**cut)
            if self.team.share(abs(Z).max(initial=0) < OVERFLOW):
                return Z, cut > 0
        raise BlowUpError("the solution overflows")
