"""G(t, Y), projected and in coordinates. All collective.

At full rank the projection is the paper's, on the tangent space at Y. That is blind to the normal part
(I - U U^T) G (I - V V^T), so while the rank is free to grow the normal part is kept too. A kept basis holds the
whole of a term that is evaluated in coordinates; projecting it would lose accuracy and save nothing.
"""

from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, norm, pad
from perk_dist.equations.term import Bound, CoordinateTerm, TallTerm, Value
from perk_dist.errors import BlowUpError
from perk_dist.flows.truncation import Point
from perk_dist.integrate.frame import OVERFLOW, Frame
from perk_dist.krylov.basis import Demand
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import beside, empty, inner, subtract, tall_norm
from perk_dist.linalg.tsqr import tsqr
from perk_dist.parallel.hashing import noise

SKETCH_COLUMNS, OVERSAMPLING = 4, 2


class Slope(NamedTuple):
    G: Array
    # What the projection left out: in coordinates, and the norm of the rest.
    normal: Array | None = None
    sketched: float = 0.0


class Field:
    def __init__(self, frame: Frame, terms: list[Bound], kept: bool) -> None:
        self.frame, self.team, self.kept = frame, frame.team, kept
        self.direct = [term for term in terms if isinstance(term, CoordinateTerm)]
        self.tall = [term for term in terms if isinstance(term, TallTerm)]
        self._noise = empty(frame.right.pencil.layout.count, 0)

    def needs_factors(self, free: bool) -> bool:
        """Whether the point must be truncated. If not, any factors of it will do."""
        return bool(self.tall) or not (self.kept or free)

    @property
    def needs_state(self) -> bool:
        return any(term.depends_on_state for term in self.direct)

    def __call__(self, t: float, Y: Point, free: bool, demand: Demand, measure: bool = False) -> Slope:
        """`measure` asks for the size of the normal part of tall terms, which costs a sketch."""
        frame = self.frame
        with self.team.phase("terms"):
            tall, sketched = self._tall(t, Y, free, demand, measure) if self.tall else (None, 0.0)
            S = Y.matrix
            parts = [term.coordinates(t, S, frame.left, frame.right) for term in self.direct]
            G = np.zeros((frame.left.size, frame.right.size))
            normal: Array | None = None
            for part in parts:
                G = G + frame.fit(part)
            if parts and not (free or self.kept):
                U, V = pad(Y.U, frame.left.size), pad(Y.V, frame.right.size)
                normal = G - U @ (U.T @ G)
                normal -= (normal @ V) @ V.T
                G = G - normal
            if tall is not None:
                G = G + frame.fit(tall)
            if not self.team.share(abs(G).max(initial=0) * demand.h < OVERFLOW):
                raise BlowUpError("the right-hand side overflows")
            return Slope(G, normal, sketched)

    def _tall(self, t: float, Y: Point, free: bool, demand: Demand, measure: bool) -> tuple[Array, float]:
        frame, team = self.frame, self.team
        X = frame.lift(Y)
        atol = demand.rtol * norm(Y.s) / demand.h
        G = _Total([term.value(t, X, atol) for term in self.tall], frame.left.pencil, frame.right.pencil)
        U, U_small, sketched = X.U, Y.U, 0.0
        if free:
            GV, extra = self._find_normal(G, X, atol)
            U = beside(U, extra)
            added = frame.left.embed(extra, 0.0)
            U_small = np.hstack([pad(U_small, len(added)), added])
        elif measure:
            GV, sketch = self._sketch(G, X, OVERSAMPLING)
            sketched = tall_norm(team, sketch)
        else:
            GV = G.times(X.V)
        if frame.symmetric:
            GV = beside(GV, G.times(U[:, X.rank :])) if U.shape[1] > X.rank else GV
            L = frame.left.embed(GV, atol)
            R, V_small = L, U_small
        else:
            L, R, V_small = frame.left.embed(GV, atol), frame.right.embed(G.transposed_times(U), atol), Y.V
        U_small, V_small = pad(U_small, len(L)), pad(V_small, len(R))
        return U_small @ R.T + (L - U_small @ (U_small.T @ L)) @ V_small.T, sketched

    def _find_normal(self, G: Value, X: LowRank, atol: float) -> tuple[Array, Array]:
        """G V, and orthonormal columns that span the normal part up to atol."""
        width = SKETCH_COLUMNS
        while True:
            GV, sketch = self._sketch(G, X, width)
            floor = 200 * EPS * max(tall_norm(self.team, GV), tall_norm(self.team, sketch))
            extra = tsqr(self.team, sketch, max(atol, floor))[0]
            if extra.shape[1] <= width - OVERSAMPLING:
                break
            width *= 2
        if extra.shape[1]:
            subtract(extra, X.U, inner(self.team, X.U, extra))
            extra = tsqr(self.team, extra, 0.5)[0]
        return GV, extra

    def _sketch(self, G: Value, X: LowRank, width: int) -> tuple[Array, Array]:
        """G V, and random combinations of the normal part's columns that have about its norm."""
        if self._noise.shape[1] < width:
            self._noise = noise(self.frame.right.pencil.layout, width)
        probes = self._noise[:, :width] / width**0.5
        subtract(probes, X.V, inner(self.team, X.V, probes))
        product = G.times(beside(X.V, probes))
        GV, sketch = product[:, : X.rank], product[:, X.rank :]
        subtract(sketch, X.U, inner(self.team, X.U, sketch))
        return GV, sketch


class _Total(NamedTuple):
    """E^-1 (sum of the values) F^-1."""

    values: list[Value]
    left: Pencil
    right: Pencil

    def times(self, V: Array) -> Array:
        V = self.right.solve_mass(V)
        first, *others = (value.times(V) for value in self.values)
        return self.left.solve_mass(sum(others, first))

    def transposed_times(self, U: Array) -> Array:
        U = self.left.solve_mass(U)
        first, *others = (value.transposed_times(U) for value in self.values)
        return self.right.solve_mass(sum(others, first))
