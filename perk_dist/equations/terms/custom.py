"""A user's own term: any function (t, X) -> (left, right) with G = left right^H."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, is_complex, norm
from perk_dist.cores.truncation import Truncation
from perk_dist.equations.terms.term import BoundTerm, Factored, Pencils, Term
from perk_dist.equations.time.time_function import name_of, probe_times
from perk_dist.errors import BlowUpError, CallError, ComputationError, UndefinedError
from perk_dist.linalg.blocks.tall import beside, combine, inner, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.lowrank import LowRank, orthonormal
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.parallel.hashing import noise
from perk_dist.reduced import work
from perk_dist.reduced.terms import NO_FIELDS, Cores, Point, ReducedTerm


@dataclass(frozen=True, eq=False)
class Custom(Term):
    function: Callable[[float, LowRank], tuple[Array, Array]]

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        return [_BoundCustom(self.function, pencils)]


class _BoundCustom(BoundTerm):
    collective = True

    def __init__(self, function: Callable[[float, LowRank], tuple[Array, Array]], pencils: Pencils) -> None:
        self.function = function
        self.pencils = pencils
        self.team = pencils.left.team
        self.symmetric = self.team.all(getattr(function, "symmetric", False))

    def fingerprint(self, times: Sequence[float]) -> Any:
        return name_of(self.function)

    def behaviour(self, span: tuple[float, float], reached: float, X: LowRank) -> Any:
        """Its value at X at two past times, between random vectors. More calls may take too long."""
        found: list[list[float] | None] = []
        for t in probe_times((span[0], reached), 17)[3::10]:
            try:
                factors = self._call(t, X)
            except ComputationError:
                return None
            left, right = (inner(self.team, noise(side.layout, 3), F) for side, F in zip(self.pencils, factors))
            found.append(np.nan_to_num(left @ adjoint(right) + 0j, posinf=0, neginf=0).ravel().view(float).tolist())
        return found

    def probe(self, span: tuple[float, float], X: LowRank | None) -> None:
        if X:
            factors = self._call(span[0], orthonormal(X) if X.rank else X)
            self.real = self.team.all(not any(map(is_complex, factors)))

    def value(self, t: float, X: LowRank) -> Factored:
        left, right = self._call(t, X)
        what = f"the term {name_of(self.function)}"
        if not self.team.all(all(is_complex(F) <= is_complex(X.U) for F in (left, right))):
            raise UndefinedError(f"{what} gives complex values for a real X")
        if not self.team.all(all(np.isfinite(F).all() for F in (left, right))):
            overflows = not self.team.all(not any(np.isinf(F).any() for F in (left, right)))
            raise BlowUpError(f"{what} is not finite") if overflows else UndefinedError(f"{what} gives NaN")
        return Factored(self.team, np.asfortranarray(left, X.U.dtype), np.asfortranarray(right, X.U.dtype))

    def _call(self, t: float, X: LowRank) -> tuple[Array, Array]:
        team = self.team
        what = f"the term {name_of(self.function)}"
        own = replace(X, U=X.U.copy("F"), s=abs(X.s), V=X.V * np.where(X.s < 0, -1.0, 1.0))
        with team.together(f"{what} failed at t = {t:g}"):
            left, right = (np.column_stack([factor]) for factor in self.function(t, own))
            if (len(left), len(right), left.shape[1]) != (len(X.U), len(X.V), right.shape[1]):
                raise CallError(
                    f"{what} returned factors of shapes {left.shape} and {right.shape} on rank {team.rank};"
                    f" they need {len(X.U)} and {len(X.V)} rows, and equally many columns"
                )
        if not team.all(left.shape[1] == team.max(left.shape[1])):
            raise CallError(f"{what} returned different numbers of columns on different processes")
        return left, right

    def factors(self, bases: Bases[Basis], t: float, S: Array) -> tuple[Array, Array]:
        """Returns the factors of E^-1 G F^-1, in balanced units."""
        with self.team.phase("terms"):
            X = bases.lift(self.team.decide(Truncation(bases.symmetric).of_matrix, S)[0])
            G = self.value(t, orthonormal(X) if bases.scaled else X)
            return bases.left.pencil.load(G.left), bases.right.pencil.load(G.right)

    def project(self, bases: Bases[Basis]) -> list[ReducedTerm]:
        return [_Lifted(self, bases)]

    def lines(
        self, bases: Bases[Basis], mode: int, states: Sequence[tuple[Point, Array]], most: int, atol: float = 0.0
    ) -> Array:
        if not most:
            return super().lines(bases, mode, states, most)
        basis = bases[mode]
        columns = beside(*(point.weight * self.columns(bases, point.t, S)[mode][1] for point, S in states))
        missed = np.asfortranarray(columns - basis.lift(basis.coordinates(columns)))
        U, R = tsqr(self.team, missed, max(atol / basis.pencil.mass_scale, 200 * EPS * tall_norm(self.team, columns)))
        return U[:, :most] * np.linalg.norm(R[:most], axis=1)

    def columns(self, bases: Bases[Basis], t: float, S: Array) -> list[tuple[Basis, Array]]:
        """For each basis, a block with the same range and norms as E^-1 G F^-1."""
        factors = self.factors(bases, t, S)
        found = []
        for mode, basis in enumerate(bases.distinct):
            partner = bases[1 - mode].pencil
            R = tsqr(self.team, factors[1 - mode])[1]
            found.append((basis, combine(factors[mode], adjoint(R) * (partner.mass_scale if partner.E else 1))))
        return found


class _Lifted(ReducedTerm):
    """Goes back to the tall factors at each call, and so is collective."""

    def __init__(self, term: _BoundCustom, bases: Bases[Basis]) -> None:
        self.term = term
        self.bases = bases
        self.team = bases.team

    def __call__(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        left, right = self.term.factors(self.bases, t, S)
        return self.bases.left.coordinates(left) @ adjoint(self.bases.right.coordinates(right))

    def work(self, S: Array) -> float:
        """A decomposition, and about a millisecond for the tall work and the call."""
        return 3 * work.singular_values(S) + 500 * work.CALL

    def projection_error(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        misses = []
        for basis, columns in self.term.columns(self.bases, t, S):
            C = basis.coordinates(columns)
            misses.append(max(basis.block.length(columns - basis.lift(C)) - 200 * EPS * norm(C), 0.0))
        return max(misses)
