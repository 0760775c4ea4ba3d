"""The reduced equation S' = H S + S K^H + g(t, S), where g is a sum of terms."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from perk_dist.arrays import Array, adjoint, finite, narrowed
from perk_dist.errors import BlowUpError
from perk_dist.flows.galerkin import Galerkin
from perk_dist.flows.phi import Diagonalised, Squared, diagonalising_error
from perk_dist.flows.tableaus import Row
from perk_dist.flows.terms import ReducedProduct, ReducedQuadratic, ReducedSource, ReducedTerm, Structure

T = TypeVar("T")


class ReducedEquation:
    """Symmetric, with a Hermitian S, if `right` is `left`."""

    def __init__(self, left: Galerkin, right: Galerkin, terms: Sequence[ReducedTerm] = ()) -> None:
        self.left, self.right, self.terms = left, right, terms
        self.symmetric = left is right
        self.shape, self.dtype = (len(left.H), len(right.H)), left.H.dtype
        self.sources = cast(list[ReducedSource], [term for term in terms if term.structure is Structure.SOURCE])
        self.products = cast(list[ReducedProduct], [term for term in terms if term.structure is Structure.PRODUCT])
        quadratics = cast(list[ReducedQuadratic], [term for term in terms if term.structure is Structure.QUADRATIC])
        self.quadratic = quadratics[0] if quadratics else None
        self.depends_on_state = len(self.sources) < len(terms)
        self.rounding = 0.0  # the relative error that the phi-functions may add to a step, to save time
        self._modes: list[tuple[Array, Array]] = []
        self._entered: Diagonalised | Squared | None = None

    def g(self, t: float, S: Array) -> Array:
        G = np.zeros(self.shape, self.dtype)
        for term in self.terms:
            with self.guard():
                G += term(t, S)
        if not self.agree(finite(G)):
            raise BlowUpError("the right-hand side overflows")
        return G

    def linear(self, S: Array) -> Array:
        return self.left.matrix @ S + S @ adjoint(self.right.matrix)

    def linearised(self, t: float, S: Array) -> tuple[Galerkin, Galerkin]:
        """The Sylvester operator next to the Jacobian; for a Riccati equation, the closed loop."""
        sides = []
        parts = [term.sylvester_part(t, S) for term in self.terms]
        # Half of a multiple of the identity goes to each side.
        half = sum(x for part in parts for x in part if not isinstance(x, np.ndarray)) / 2
        shifts = [half.real] if self.symmetric else [half, half.conjugate()]
        for index, side in enumerate((self.left,) if self.symmetric else (self.left, self.right)):
            matrices = [part[index] for part in parts if isinstance(part[index], np.ndarray)]
            side = side.plus(sum(matrices)) if matrices else side
            sides.append(side.plus(narrowed(shifts[index])))
        return sides[0], sides[-1]

    def stiffness(self, t: float, S: Array) -> float:
        """About the fastest rate in the Jacobian of g."""
        return sum(term.stiffness(t, S) for term in self.terms)

    @cached_property
    def _diagonalised(self) -> Diagonalised:
        return Diagonalised(self.left, self.right)

    @cached_property
    def _squared(self) -> Squared:
        return Squared(self.left, self.right)

    def _phi(self, h: float) -> Diagonalised | Squared:
        if self.left.symmetric and self.right.symmetric:
            return self._diagonalised
        sound = self.rounding and diagonalising_error(self.left, self.right, h) < self.rounding
        return self._diagonalised if self.agree(bool(sound)) else self._squared

    def combine(self, row: Row, operands: Sequence[Array], h: float) -> Array:
        """The row of a tableau applied to (Y, h G_1, h G_2, ...)."""
        phi = self._phi(h)
        # The stages of a step share their operands, so each is transformed once.
        seen = {id(S): modes for S, modes in self._modes if phi is self._entered}
        self._entered = phi
        self._modes = [
            (S, seen[id(S)] if id(S) in seen else phi.enter(S).ravel()) for S in operands[: len(row.weights)]
        ]
        stacked, Z = np.array([modes for _, modes in self._modes]), np.zeros(self.shape)
        for c, factors in row.by_node.items():
            Z = Z + phi(c * h, (factors @ stacked).reshape(len(factors), *self.shape))
        Z = phi.leave(Z)
        if not self.agree(finite(Z)):
            raise BlowUpError("the solution overflows")
        return Z

    # A user's term may communicate. These two then keep all its callers in step.

    def agree(self, value: T) -> T:
        """Every branch of a flow is taken on a value that has passed through here."""
        return value

    def guard(self) -> AbstractContextManager[Any]:
        """Surrounds each call of a term."""
        return nullcontext()
