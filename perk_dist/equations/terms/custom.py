"""A user's own term: any function of t and of the solution, whose value has low rank."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, is_complex, norm
from perk_dist.cores.products import in_mode, multi_mode_dot, unfold
from perk_dist.cores.train import as_array
from perk_dist.cores.truncation import Truncation
from perk_dist.equations.terms.term import BoundTerm, Factored, Neighbourhood, Pencils, Term
from perk_dist.equations.time.time_function import name_of, probe_times
from perk_dist.errors import BlowUpError, CallError, ComputationError, InputError, UndefinedError
from perk_dist.factorisations import triangle
from perk_dist.linalg.blocks.tall import beside, combine, inner, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.lowrank import LowRank, from_rows, orthonormal, with_positive_weights
from perk_dist.linalg.tucker import Tucker, as_tucker, tucker_from_rows
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.reduced import work
from perk_dist.reduced.terms import NO_FIELDS, Cores, Point, ReducedTerm

# A value: its core, and this process's rows of each factor as its mode sees them. A matrix is left core right^H.
Value = tuple[Array, Sequence[Array]]


@dataclass(frozen=True, eq=False)
class Custom(Term):
    function: Callable[[float, Any], Any]

    def bind_among(self, pencils: Pencils, around: Neighbourhood) -> list[BoundTerm]:
        return [_BoundCustom(self.function, pencils, around)]


class _BoundCustom(BoundTerm):
    """A user's own term, bound to the pencils. It reads all the fields, since nothing tells which of them it uses."""

    collective = True

    def __init__(self, function: Callable[[float, Any], Any], pencils: Pencils, around: Neighbourhood) -> None:
        self.function = function
        self.pencils = pencils
        self.around = around
        self.team = pencils[0].team
        self.what = f"the term {name_of(function)}"
        self.fields = [name for name in around.layouts if name]
        self.symmetric = self.team.all(getattr(function, "symmetric", False))
        self.sign = 1.0

    def fingerprint(self, times: Sequence[float]) -> Any:
        return name_of(self.function)

    def negated(self) -> BoundTerm:
        other = copy(self)
        other.sign = -self.sign
        return other

    def behaviour(self, span: tuple[float, float], reached: float, dtype: type) -> Any:
        """Returns its value at two past times, between random vectors. More calls may take too long."""
        found: list[list[float] | None] = []
        values = {name: _trial_state(layouts, dtype) for name, layouts in self.around.layouts.items()}
        for t in probe_times((span[0], reached), 17)[3::10]:
            try:
                core, factors = self._call(t, values)
            except ComputationError:
                return None
            seen = [
                inner(self.team, noise(side.layout, 3 if k < 2 else 1), F)
                for k, (side, F) in enumerate(zip(self.pencils, factors))
            ]
            found.append(
                np.nan_to_num(multi_mode_dot(core, seen) + 0j, posinf=0, neginf=0).ravel().view(float).tolist()
            )
        return found

    def probe(self, span: tuple[float, float], starts: Mapping[str, Any] | None) -> None:
        if starts:
            values = {name: orthonormal(X) if isinstance(X, LowRank) and X.rank else X for name, X in starts.items()}
            core, factors = self._call(span[0], values)
            self.real = self.team.all(not any(map(is_complex, (core, *factors))))

    def value(self, t: float, X: LowRank) -> Factored:
        core, (left, right) = self._checked(t, {"": X}, X.U.dtype)
        return Factored(self.team, combine(left, core), right)

    def _checked(self, t: float, values: Mapping[str, Any], dtype: Any) -> Value:
        """Returns what `_call` does, as finite arrays of this type."""
        core, factors = self._call(t, values)
        parts = core, *factors
        if not self.team.all(np.dtype(dtype).kind == "c" or not any(map(is_complex, parts))):
            raise UndefinedError(f"{self.what} gives complex values for a real X")
        if not self.team.all(all(np.isfinite(F).all() for F in parts)):
            overflows = not self.team.all(not any(np.isinf(F).any() for F in parts))
            raise BlowUpError(f"{self.what} is not finite") if overflows else UndefinedError(f"{self.what} gives NaN")
        return self.sign * core, [np.asfortranarray(F, dtype) for F in factors]

    def _call(self, t: float, values: Mapping[str, Any]) -> Value:
        """Calls the function on copies of the values of all unknowns."""
        team = self.team
        given = {name: _own_copy(values[name], self.around.as_tensor) for name in self.around.layouts}
        with team.together(f"{self.what} failed at t = {t:g}"):
            core, factors = self._as_value(self.function(t, given.get("", given)))
        if not team.all(np.array_equal(core.shape, team.max(core.shape))):
            raise CallError(f"{self.what} returned different numbers of columns on different processes")
        return core, factors

    def _as_value(self, G: Any) -> Value:
        """Returns what the function has returned with own rows, once its shapes fit. Local."""
        layouts = [side.layout for side in self.pencils]
        if isinstance(G, LowRank | Tucker):
            G = as_tucker(G)
            core = as_array(G.held_core)
            factors = [
                in_mode(F[own.rows] if len(F) == own.size else F, k)
                for k, (F, own) in enumerate(zip(G.factors, layouts))
            ]
        elif isinstance(G, Sequence) and len(G) == len(layouts) == 2:
            factors = [np.column_stack([F]) for F in G]
            core = np.eye(factors[0].shape[1])
        else:
            pair = ", or a pair (left, right)" * (len(layouts) == 2)
            raise InputError(f"{self.what} must return a LowRank or a Tucker{pair}, not {type(G).__name__}")
        shapes = [F.shape for F in factors]
        if core.ndim != len(layouts) or shapes != [(own.count, rank) for own, rank in zip(layouts, core.shape)]:
            raise CallError(
                f"{self.what} returned factors of shapes {' and '.join(map(str, shapes))} on rank {self.team.rank};"
                f" they need {' and '.join(str(own.count) for own in layouts)} rows, and columns that fit each other"
            )
        return core, factors

    def factors(self, bases: Bases[Basis], t: float, S: Array, cores: Cores) -> Value:
        """Returns E^-1 G F^-1, in balanced units."""
        with self.team.phase("terms"):
            values = {name: _lifted(other, other.fit(cores[name])) for name, other in bases.neighbours.items()}
            core, factors = self._checked(t, values | {self.around.name: _lifted(bases, S)}, bases[0].pencil.dtype)
            return core, [basis.pencil.load(F) for basis, F in zip(bases, factors)]

    def project(self, bases: Bases[Basis]) -> list[ReducedTerm]:
        return [_Lifted(self, bases)]

    def lines(
        self, bases: Bases[Basis], mode: int, states: Sequence[tuple[Point, Array]], most: int, atol: float = 0.0
    ) -> Array:
        if not most:
            return super().lines(bases, mode, states, most)
        basis = bases[mode]
        columns = beside(*(point.weight * self.columns(bases, point.t, S, point.cores)[mode] for point, S in states))
        missed = np.asfortranarray(columns - basis.lift(basis.coordinates(columns)))
        U, R = tsqr(self.team, missed, max(atol / basis.pencil.mass_scale, 200 * EPS * tall_norm(self.team, columns)))
        return U[:, :most] * np.linalg.norm(R[:most], axis=1)

    def columns(self, bases: Bases[Basis], t: float, S: Array, cores: Cores) -> list[Array]:
        """Returns for each distinct basis a block with the same range and norms as that unfolding of E^-1 G F^-1."""
        core, factors = self.factors(bases, t, S, cores)
        roots = [tsqr(self.team, F)[1] * basis.pencil.mass_scale for basis, F in zip(bases, factors)]
        found = []
        for mode in range(len(bases.distinct)):
            fibres = unfold(multi_mode_dot(core, [None if k == mode else R for k, R in enumerate(roots)]), mode)
            found.append(combine(factors[mode], self.team.decide(lambda C: adjoint(triangle(adjoint(C))), fibres)))
        return found


def _lifted(bases: Bases[Basis], S: Array) -> LowRank | Tucker:
    """Returns the user's value of the core S. Collective."""
    if len(bases) == 2:
        X = bases.lift(bases.team.decide(Truncation(bases.symmetric).of_matrix, S)[0])
        return orthonormal(X) if bases.scaled else X
    factors = [in_mode(basis.pencil.units.users_state(basis.Q), mode) for mode, basis in enumerate(bases)]
    return tucker_from_rows([basis.pencil.layout for basis in bases], S, factors)


def _own_copy(X: LowRank | Tucker, as_tensor: bool) -> LowRank | Tucker:
    """Returns the value as the user's function gets it, which may change it. Local."""
    if isinstance(X, LowRank) and not as_tensor:
        return with_positive_weights(replace(X, U=X.U.copy("F"), s=X.s.copy(), V=X.V.copy("F")))
    X = as_tucker(X)
    return Tucker(X.core.copy(), [F.copy("F") for F in X.factors], X.comm, global_shape=X.global_shape)


def _trial_state(layouts: Sequence[Layout], dtype: type) -> LowRank | Tucker:
    """Returns a state that is positive and of modest size, as most terms can take, on any number of processes."""
    factors = [(2 + noise(layout, 2)).astype(dtype) / 4 for layout in layouts]
    if len(layouts) == 2:
        return orthonormal(from_rows(layouts[0], layouts[1], factors[0], np.array([1.0, 0.3]), factors[1]))
    return tucker_from_rows(layouts, np.ones((1,) * len(layouts)), [F[:, :1] for F in factors])


class _Lifted(ReducedTerm):
    """Goes back to the tall factors at each call, and so is collective."""

    def __init__(self, term: _BoundCustom, bases: Bases[Basis]) -> None:
        self.term = term
        self.bases = bases

    def __call__(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        core, factors = self.term.factors(self.bases, t, S, cores)
        return multi_mode_dot(core, [basis.coordinates(F) for basis, F in zip(self.bases, factors)])

    def work(self, S: Array) -> float:
        """Counts a decomposition, and about a millisecond for the tall work and the call."""
        return 3 * work.singular_values(S) + 500 * work.CALL

    def projection_error(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        misses = []
        for basis, columns in zip(self.bases.distinct, self.term.columns(self.bases, t, S, cores)):
            C = basis.coordinates(columns)
            misses.append(max(basis.block.length(columns - basis.lift(C)) - 200 * EPS * norm(C), 0.0))
        return max(misses)
