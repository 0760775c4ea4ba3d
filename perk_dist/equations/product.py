"""Terms that are linear in X."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.equations.term import BoundTerm, Factored, Sides, Term
from perk_dist.equations.time_function import TimeFunction, samples
from perk_dist.flows.terms import ReducedProduct, ReducedTerm, Structure
from perk_dist.krylov.bases import Bases
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.inputs import square_rows
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.pencil import Pencil


@dataclass(frozen=True, eq=False)
class Product(Term):
    """G = time(t) * left @ X @ right. It may be as stiff as A and B. Not collective.

    left, right: square matrices, given as A is; None is the identity.
    time: a function of t that returns a number; the default is 1.
    """

    left: Any = None
    right: Any = None
    time: Callable[[float], complex] | None = None

    def bind(self, sides: Sides) -> list[BoundTerm]:
        L, R = _matrix(sides.left, self.left, "left"), _matrix(sides.right, self.right, "right")
        time = None if self.time is None else TimeFunction.of(self.time, "a product")
        symmetric = L.is_adjoint_of(R) if L and R else L is R
        given = L, R
        # Without a mass matrix, None stands for it as well as for the identity.
        L = L or (sides.left.identity if sides.left.E else None)
        R = R.adjoint() if R else sides.right.identity if sides.right.E else None
        return [BoundProduct(sides, L, R, time, symmetric=symmetric, given=given)]


def _matrix(side: Pencil, value: Any, position: str) -> Matrix | None:
    if value is None:
        return None
    return Matrix(side.A.cleanup, *square_rows(side.team, value, f"the {position} matrix of a product", side.layout))


@dataclass(eq=False)
class BoundProduct(BoundTerm):
    """G = (scale * time(t) - mean) L X R^H, where None is the mass matrix."""

    sides: Sides
    L: Matrix | None
    R: Matrix | None
    time: TimeFunction | None = None
    scale: complex = 1.0
    mean: complex = 0.0  # the part that has been moved into A or B
    symmetric: bool = False
    given: tuple[Matrix | None, Matrix | None] | None = None  # the user's, if this is one of their products
    jump: bool = False
    structure = Structure.PRODUCT

    def __post_init__(self) -> None:
        self.times = [self.time] if self.time else []
        self.real = not any(M and M.imag for M in (self.L, self.R))

    def factor(self, t: float) -> complex:
        return self.scale * (self.time(t) if self.time else 1.0) - self.mean

    def fingerprint(self, times: Sequence[float]) -> Any:
        matrices = [M and M.fingerprint() for M in self.given or (self.L, self.R)]
        with self.sides.left.team.together("a product failed"):
            amplitudes = samples(self.time, times) if self.time else []
        return ["product", *matrices, *amplitudes]

    def touches(self, mode: int) -> Array | bool:
        if not (M := (self.L, self.R)[mode]) or M.shell:
            return bool(M)
        return np.asarray(abs(M.csr()).sum(axis=1)).ravel() > abs(M.diagonal()[:, 0])

    def factors_at(self, u: Array) -> tuple[Array, Array]:
        """Of G at X = u u^H, without the scalar factor."""
        return self.L @ u if self.L else self.sides.left.mass(u), self.R @ u if self.R else self.sides.right.mass(u)

    def project(self, bases: Bases[Basis]) -> list[ReducedTerm]:
        left, right = (M and basis.pencil.operator(M) for M, basis in ((self.L, bases.left), (self.R, bases.right)))
        L, R = (basis.projected(M) if M else None for M, basis in ((left, bases.left), (right, bases.right)))
        return [ReducedProduct(L, R, self.factor, (left, right), not (self.given or self.time), self.jump)]

    def value(self, t: float, X: LowRank, atol: float) -> Factored:
        left, right = self.sides
        with left.team.together("a product failed"):
            factor = self.factor(t)
        U, V = self.L @ X.U if self.L else left.mass(X.U), self.R @ X.V if self.R else right.mass(X.V)
        return Factored(left.team, U * (factor * X.s), V)
