"""The paper's Krylov spaces, built anew at each stage from the tangent part of G. All collective.

At full rank G is projected on the tangent space at Y. That is blind to the normal part (I - U U^H) G (I - V V^H), so
while the rank is free to grow the normal part is kept too.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, finite, norm, pad
from perk_dist.cores.truncation import Factors
from perk_dist.equations.system import System
from perk_dist.equations.terms.polynomial import BoundPolynomial
from perk_dist.equations.terms.sampled import SampledTerm
from perk_dist.equations.terms.term import BoundTerm
from perk_dist.errors import BlowUpError
from perk_dist.integrate.settings import Settings
from perk_dist.linalg.blocks.tall import beside, empty, inner, subtract, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.lowrank import LowRank, orthonormal
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.paper.krylov_spaces import ClassicBasis
from perk_dist.paper.methods import Iterate, Slope, Truncate
from perk_dist.paper.monomials import PolynomialValue
from perk_dist.paper.poles import poles_for
from perk_dist.paper.tangent import MEAN_RESPONSE, normal_part
from perk_dist.paper.term_cross import factored_value
from perk_dist.parallel.hashing import noise
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.tableaus import Row
from perk_dist.reduced.terms import Structure
from perk_dist.spaces.space import Space

# So many random columns tell the size of the part that a projection leaves out.
SKETCH_COLUMNS = 4
# A sketch has this margin, so that its leading directions stand out.
OVERSAMPLING = 2


class Value(Protocol):
    """An m x n matrix G that is known through its products with tall blocks. Collective."""

    def times(self, V: Array) -> Array: ...

    def adjoint_times(self, U: Array) -> Array: ...


class Sketched(NamedTuple):
    """Random tall columns, and their product with a matrix, which has about the norm of that matrix."""

    probes: Array
    product: Array


class RebuiltSpace(Space):
    """Both bases, and the terms."""

    def __init__(self, system: System, settings: Settings) -> None:
        kind = settings.krylov
        order = settings.krylov_size or 0

        def basis(mode: int) -> ClassicBasis:
            poles = partial(system.team.decide, poles_for, settings.poles_of(mode), order)
            return ClassicBasis(system.pencils[mode], kind, order, poles)

        super().__init__(system, Bases([basis(0)] * 2 if system.hermitian else [basis(0), basis(1)]))
        self.tall = [term for term in system.terms if not term.structure.in_bases]
        self.direct = [term for term in system.terms if term.structure.in_bases]
        self._noise = empty(system.pencils.right.layout.count, 0)

    def tangent_part(
        self, t: float, Y: Factors, free: bool, atol: float, measure: bool
    ) -> tuple[Array, Sketched | None]:
        """Returns the coordinates of the tall terms; and if `measure` asks, a sketch of the normal part left out."""
        bases = self.bases
        left = bases.left
        right = bases.right
        X = bases.lift(Y)
        # Where the units are not the balanced ones, this makes atol safe for the largest of the states.
        users_atol = atol * min(1.0, bases.users_norm(Y.matrix) / (norm(Y.s) or 1.0))
        users = orthonormal(X) if bases.scaled else X
        G = _Total([_value(term, t, users, users_atol, bases) for term in self.tall], left.pencil, right.pencil)
        X = LowRank(left.pencil.units.state(X.U), X.s, right.pencil.units.state(X.V))
        U = X.U
        U_small = Y.U
        sketched = None
        if free:
            GV, extra = self._find_normal(G, X, atol)
            U = beside(U, extra)
            added = left.embed(extra, 0.0)
            U_small = np.hstack([pad(U_small, len(added)), added])
        elif measure:
            GV, sketched = self._sketch(G, X, OVERSAMPLING)
        else:
            GV = G.times(X.V)
        if bases.symmetric:
            GV = beside(GV, G.times(U[:, X.rank :])) if U.shape[1] > X.rank else GV
            L = left.embed(GV, atol)
            R = L
            V_small = U_small
        else:
            L = left.embed(GV, atol)
            R = right.embed(G.adjoint_times(U), atol)
            V_small = Y.V
        U_small = pad(U_small, len(L))
        V_small = pad(V_small, len(R))
        return U_small @ adjoint(R) + (L - U_small @ (adjoint(U_small) @ L)) @ adjoint(V_small), sketched

    def _find_normal(self, G: Value, X: LowRank, atol: float) -> tuple[Array, Array]:
        """Returns G V, and orthonormal columns that span the normal part up to atol."""
        width = SKETCH_COLUMNS
        while True:
            GV, (_, sketch) = self._sketch(G, X, width)
            floor = 200 * EPS * max(tall_norm(self.team, GV), tall_norm(self.team, sketch))
            extra = tsqr(self.team, sketch, max(atol, floor))[0]
            if extra.shape[1] <= width - OVERSAMPLING:
                break
            width *= 2
        if extra.shape[1]:
            subtract(extra, X.U, inner(self.team, X.U, extra))
            extra = tsqr(self.team, extra, 0.5)[0]
        return GV, extra

    def _sketch(self, G: Value, X: LowRank, width: int) -> tuple[Array, Sketched]:
        """Returns G V, and random combinations of the normal part's columns that have about its norm."""
        if self._noise.shape[1] < width:
            self._noise = noise(self.bases.right.pencil.layout, width)
        probes = np.divide(self._noise[:, :width], width**0.5, dtype=X.V.dtype)
        subtract(probes, X.V, inner(self.team, X.V, probes))
        product = G.times(beside(X.V, probes))
        GV = product[:, : X.rank]
        sketch = product[:, X.rank :]
        subtract(sketch, X.U, inner(self.team, X.U, sketch))
        return GV, Sketched(probes, sketch)


class RebuiltStages:
    """The `StageSpace` of one step h, whose bases change from stage to stage."""

    def __init__(self, space: RebuiltSpace, start: Array, h: float, ahead: float, rtol: float, tangent: bool) -> None:
        """`ahead` is the time to the next output, and the step may err by `rtol` in embedding G.

        With `tangent`, G is projected. `start` stays the coordinates of Y_n, as the bases change.
        """
        self.space = space
        self.bases = space.bases
        self.team = space.team
        self.start = start
        self.h = h
        self.ahead = ahead
        self.rtol = rtol
        self.tangent = tangent
        self.in_bases = not (space.tall or tangent)  # if not, the stages are truncated
        self.depends_on_state = not self.in_bases or any(
            term.structure is not Structure.SOURCE for term in space.direct
        )
        self._linear: tuple[tuple[int, ...], ReducedEquation] | None = None

    def truncated(self, Z: Array, T: Truncate) -> Iterate:
        return Iterate(Z) if self.in_bases else self.team.share(T(Z))

    def slope(self, t: float, Y: Iterate, measure: bool = False) -> Slope:
        space = self.space
        bases = self.bases
        tangent = self.tangent
        with self.team.phase("terms"):
            tall = None
            sketched = None
            if space.tall:
                assert Y.svd
                tall, sketched = space.tangent_part(t, Y.svd, not tangent, self.rtol * norm(Y.S) / self.h, measure)
            for term in space.direct:
                term.seed(bases)
            terms = [part for term in space.direct for part in term.project(bases)]
            Y = Iterate(bases.fit(Y.S), Y.svd and Y.svd.padded(*bases.shape))
            with self.team.together("a term failed"):
                G = sum((term(t, Y.S) for term in terms), np.zeros(bases.shape))
            normal = normal_part(G, Y.svd) if terms and tangent and Y.svd else np.zeros(bases.shape)
            G = G - normal if tall is None else G - normal + bases.fit(tall)
            if not self.team.share(finite(G)):
                raise BlowUpError("the right-hand side overflows")
        return Slope(G, self._normal_rate(normal, sketched) if measure and tangent else 0.0)

    def _normal_rate(self, normal: Array, tall: Sketched | None) -> float:
        """Returns the lower of two bounds: the step damps the `normal` part, or the tall one cancels it."""
        damped = norm(self.combine(MEAN_RESPONSE, [normal, normal])) if self.space.direct else 0.0
        if not tall:
            return damped
        total = tall.product + self.bases.left.lift(normal @ self.bases.right.coordinates(tall.probes))
        return min(damped + tall_norm(self.team, tall.product), tall_norm(self.team, total))

    def holding(self, operands: list[Array]) -> list[Array]:
        bases = self.bases
        operands = [bases.fit(S) for S in operands]
        C = bases.left.start_from(operands)
        D = C if bases.symmetric else bases.right.start_from([adjoint(S) for S in operands])
        operands = [adjoint(C) @ S @ D for S in operands]
        self.start = operands[0]  # before anything can fail, as a shorter step would go on from it
        for basis in bases.distinct:
            basis.build(self.h, self.ahead, self.rtol)
        return operands

    def combine(self, row: Row, operands: Sequence[Array]) -> Array:
        bases = self.bases
        if not self._linear or self._linear[0] != bases.version:
            self._linear = bases.version, ReducedEquation(bases.linear_part())
        with self.team.phase("reduced"):
            return self.team.decide(self._linear[1].combine, row, [bases.fit(S) for S in operands], self.h)


def _value(term: BoundTerm, t: float, X: LowRank, atol: float, bases: Bases[Basis]) -> Value:
    """Returns G(t, X) of one term up to atol, in the user's units."""
    if isinstance(term, BoundPolynomial):
        return PolynomialValue(bases.team, term.coefficients, X)
    if isinstance(term, SampledTerm):
        return factored_value(term, t, X, bases.left.pencil.layout, bases.right.pencil.layout, atol)
    return term.value(t, X)


class _Total(NamedTuple):
    """E^-1 (sum of the values) F^-1, in balanced units."""

    values: list[Value]
    left: Pencil
    right: Pencil

    def times(self, V: Array) -> Array:
        V = self.right.load_adjoint(V)
        first, *others = (value.times(V) for value in self.values)
        return self.left.load(sum(others, first))

    def adjoint_times(self, U: Array) -> Array:
        U = self.left.load_adjoint(U)
        first, *others = (value.adjoint_times(U) for value in self.values)
        return self.right.load(sum(others, first))
