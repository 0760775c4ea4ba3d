"""Terms that are linear in X."""

from dataclasses import dataclass
from typing import Any

from perk_dist.equations.term import Factored, Sides, TallTerm, Term
from perk_dist.linalg.inputs import square_rows
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.pencil import Pencil


@dataclass(frozen=True, eq=False)
class Product(Term):
    """G = left @ X @ right for sparse square matrices; None is the identity. Stiff parts belong in A and B."""

    left: Any = None
    right: Any = None

    def bind(self, sides: Sides) -> TallTerm:
        L, R = _matrix(sides.left, self.left, "left"), _matrix(sides.right, self.right, "right")

        def value(t: float, X: LowRank, _: float) -> Factored:
            return Factored(sides.left.team, (L @ X.U if L else X.U) * X.s, R.transposed_times(X.V) if R else X.V)

        symmetric = L.is_transpose_of(R) if L and R else L is R
        return TallTerm(symmetric, lambda _: ["product", *(M and M.fingerprint() for M in (L, R))], value)


def _matrix(side: Pencil, value: Any, position: str) -> Matrix | None:
    if value is None:
        return None
    return Matrix(side.A.cleanup, *square_rows(side.team, value, f"the {position} matrix of a product", side.layout))
