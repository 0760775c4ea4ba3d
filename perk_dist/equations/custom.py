"""A user's own term: any function (t, X) -> (left, right) with G = left @ right.T."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perk_dist.arrays import Array
from perk_dist.equations.term import Factored, Sides, TallTerm, Term, name_of
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.linalg.lowrank import LowRank


@dataclass(frozen=True, eq=False)
class Custom(Term):
    function: Callable[[float, LowRank], tuple[Array, Array]]

    def bind(self, sides: Sides) -> TallTerm:
        team, what = sides.left.team, f"the term {name_of(self.function)}"

        def value(t: float, X: LowRank, _: float) -> Factored:
            own = LowRank(X.U.copy("F"), abs(X.s), X.V * np.where(X.s < 0, -1.0, 1.0), X.comm)
            with team.together(f"{what} failed at t = {t:g}"):
                left, right = (np.column_stack([factor]) for factor in self.function(t, own))
                if (len(left), len(right), left.shape[1]) != (len(X.U), len(X.V), right.shape[1]):
                    raise ComputationError(
                        f"{what} returned factors of shapes {left.shape} and {right.shape} on rank {team.rank};"
                        f" they need {len(X.U)} and {len(X.V)} rows, and equally many columns"
                    )
                if any(factor.dtype.kind == "c" or not np.isfinite(factor).all() for factor in (left, right)):
                    raise BlowUpError(f"{what} is not finite and real")
            if not team.all(left.shape[1] == team.max(left.shape[1])):
                raise ComputationError(f"{what} returned different numbers of columns on different ranks")
            return Factored(team, np.asfortranarray(left, dtype=float), np.asfortranarray(right, dtype=float))

        return TallTerm(team.all(getattr(self.function, "symmetric", False)), lambda _: name_of(self.function), value)
