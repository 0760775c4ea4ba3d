"""Terms that are linear in X."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.cores.products import in_mode
from perk_dist.equations.terms.term import BoundTerm, Factored, Pencils, Term, shifted_time
from perk_dist.equations.time.time_function import TimeFunction, samples
from perk_dist.errors import InputError
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.inputs import square_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.reduced.terms import ReducedProduct, ReducedTerm, Structure


@dataclass(frozen=True, eq=False)
class Product(Term):
    """G = time(t) * left @ X @ right. It may be as stiff as A and B. Not collective.

    left, right: square matrices, given as A is; None is the identity. Or `Product({0: L, 2: R}, time)`, which is
        time(t) * X x_0 L x_2 R in any number of modes.
    time: a function of t that returns a number; the default is 1.

    >>> equation = Equation(np.zeros((2, 2)), terms=[Product(np.diag([1, 2]), np.diag([0, -1]))])
    >>> print(f"{solve(equation, (0, 1), np.ones((2, 2))).final[1, 1]:.4f}")  # exp(-2)
    0.1353
    """

    left: Any = None
    right: Any = None
    time: Callable[[float], complex] | None = None

    def by_mode(self, modes: int) -> tuple[dict[int, Any], TimeFunction | None]:
        """Returns its matrices as they were given, by their modes, and its function of time. Not collective."""
        if not isinstance(self.left, Mapping):
            if modes > 2 and not (self.left is None and self.right is None):
                raise InputError(f"with {modes} modes, a product takes its matrices by mode, as in {{0: L, 2: R}}")
            given = {0: self.left, 1: self.right}
            time = shifted_time(None, self.time, "a product")
        elif unknown := [mode for mode in self.left if mode not in range(modes)]:
            raise InputError(f"a product names the mode {unknown[0]!r}, but the modes are 0 to {modes - 1}")
        else:
            given = dict(sorted(self.left.items()))
            time = shifted_time(self.right, self.time, "a product")
        return {mode: M for mode, M in given.items() if M is not None}, time

    def bind(self, pencils: Pencils) -> list["BoundProduct"]:
        by_mode, time = self.by_mode(len(pencils))
        if isinstance(self.left, Mapping) or len(pencils) > 2:
            return [_by_modes(pencils, by_mode, time)]
        given = L, R = [*map(_matrix, pencils, (self.left, self.right), ("the left matrix", "the right matrix"))]
        symmetric = L.is_adjoint_of(R) if L and R else L is R
        # Without a mass matrix, None stands for it as well as for the identity.
        matrices = [M or (pencil.identity if pencil.E else None) for M, pencil in zip((L, R and R.adjoint()), pencils)]
        return [BoundProduct(pencils, matrices, time, symmetric=symmetric, given=given)]


def _by_modes(pencils: Pencils, by_mode: Mapping[Any, Any], time: TimeFunction | None) -> "BoundProduct":
    given = [_matrix(side, by_mode.get(k), f"the matrix for mode {k}") for k, side in enumerate(pencils)]
    matrices = [in_mode(M, k) if M else pencils[k].identity if pencils[k].E else None for k, M in enumerate(given)]
    return BoundProduct(pencils, matrices, time, given=given)


def _matrix(side: Pencil, value: Any, position: str) -> Matrix | None:
    if value is None:
        return None
    return Matrix(side.A.cleanup, *square_rows(side.team, value, f"{position} of a product", side.layout))


@dataclass(eq=False)
class BoundProduct(BoundTerm):
    """G = (scale * time(t) - mean) X x_0 M_0 x_1 M_1 ..., or L X R^H for a matrix. None is the mass matrix."""

    pencils: Pencils
    matrices: Sequence[Matrix | None]
    time: TimeFunction | None = None
    scale: complex = 1.0
    mean: complex = 0.0  # the part that has been moved into A or B
    symmetric: bool = False
    given: Sequence[Matrix | None] | None = None  # the user's, if this is one of their products
    jump: bool = False  # of a Lindblad equation, whose A already holds what balances it
    cancels: bool = False  # whether it only takes back what has been added to the operator of one mode
    structure = Structure.PRODUCT

    def __post_init__(self) -> None:
        self.times = [self.time] if self.time else []
        self.real = not any(M and M.imag for M in self.matrices)

    def factor(self, t: float) -> complex:
        return self.scale * (self.time(t) if self.time else 1.0) - self.mean

    def fingerprint(self, times: Sequence[float]) -> Any:
        matrices = [M and M.fingerprint() for M in self.given or self.matrices]
        with self.pencils[0].team.together("a product failed"):
            amplitudes = samples(self.time, times) if self.time else []
        return ["product", *matrices, *amplitudes]

    def negated(self) -> "BoundProduct":
        return replace(self, scale=-self.scale, mean=-self.mean)

    def touches(self, mode: int) -> Array | bool:
        if not (M := self.matrices[mode]) or M.shell:
            return bool(M)
        return np.asarray(abs(M.csr()).sum(axis=1)).ravel() > abs(M.diagonal()[:, 0])

    def factors_at(self, u: Array) -> tuple[Array, Array]:
        """Returns the factors of G at X = u u^H, without the scalar factor."""
        return self._images(u, u)

    def _images(self, *factors: Array) -> tuple[Array, Array]:
        left, right = (M @ F if M else pencil.mass(F) for M, pencil, F in zip(self.matrices, self.pencils, factors))
        return left, right

    def project(self, bases: Bases[Basis]) -> list[ReducedTerm]:
        keys = tuple(M and basis.pencil.operator(M) for M, basis in zip(self.matrices, bases))
        projected = [basis.projected(M) if M else None for M, basis in zip(keys, bases)]
        if self.time:
            return [ReducedProduct(projected, self.factor, keys)]
        return [ReducedProduct(projected, None, keys, self.cancels, self.factor(0.0))]

    def value(self, t: float, X: LowRank) -> Factored:
        team = self.pencils[0].team
        with team.together("a product failed"):
            factor = self.factor(t)
        U, V = self._images(X.U, X.V)
        return Factored(team, U * (factor * X.s), V)
