"""An orthonormal basis Q for one side, in which the solution is held as small coordinates. All collective."""

from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, norm, pad
from perk_dist.flows.galerkin import Galerkin
from perk_dist.linalg.gram_schmidt import Orthonormal
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import column_scales, combine, inner


class Demand(NamedTuple):
    """What a step asks of a basis."""

    h: float
    ahead: float  # the time from its end to the next output
    tolerance: float  # on the result
    share: float  # the part of it that this step may spend

    @property
    def rtol(self) -> float:
        return self.tolerance * self.share


class Basis:
    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.team = pencil, pencil.team
        self.pool = Orthonormal(pencil.layout)  # Q comes first
        self.size = 0
        self.version = 0
        self.pinned: dict[object, tuple[Array, Array]] = {}
        self._reduced = Galerkin(np.zeros((0, 0)), np.zeros((0, 0)) if pencil.E else None, pencil.symmetric)

    @property
    def Q(self) -> Array:
        return self.pool.columns[:, : self.size]

    def lift(self, C: Array) -> Array:
        """The tall block with these coordinates."""
        return combine(self.Q[:, : len(C)], C)

    def embed(self, X: Array, atol: float) -> Array:
        """Extends Q until it holds X up to atol, and returns the coordinates of X."""
        C = self.pool.absorb(X, atol)
        self._resize(self.pool.size)
        return C

    def embed_columns(self, X: Array) -> tuple[Array, Array]:
        """C and d with X = Q C diag(d) up to rounding in every column, however the columns are scaled."""
        scales = column_scales(self.team, X)
        return self.embed(X / scales, 0.0), scales

    def pin(self, key: object, factor: Array) -> tuple[Array, Array]:
        """`embed_columns` for E^-1 times a constant factor, remembered under `key`."""
        if key not in self.pinned:
            self.pinned[key] = self.embed_columns(self.pencil.solve_mass(factor))
        return self.pinned[key]

    def restrict(self, C: Array) -> None:
        """Q <- Q C, where C has orthonormal columns."""
        old = self._reduced
        known = C if len(old.H) == self.size else np.zeros((len(old.H), 0))  # else it is projected anew
        H, M = known.T @ old.H @ known, None if old.M is None else known.T @ old.M @ known
        self._reduced = Galerkin(H, M, self.pencil.symmetric)
        self.pinned = self.team.decide(self._pinned_within, C)
        self._rotate(C)
        self.size = C.shape[1]
        self.version += 1

    def _rotate(self, C: Array) -> None:
        self.pool.rotate(C)

    def _pinned_within(self, C: Array) -> dict[object, tuple[Array, Array]]:
        padded = {key: (pad(S, self.size), scales) for key, (S, scales) in self.pinned.items()}
        return {key: (C.T @ S, d) for key, (S, d) in padded.items() if norm(S - C @ (C.T @ S)) <= 100 * EPS * norm(S)}

    def _resize(self, size: int) -> None:
        self.version += size != self.size
        self.size = size

    def reduced(self) -> Galerkin:
        old, pencil = self._reduced, self.pencil
        if len(old.H) < self.size:
            with self.team.phase("galerkin"):
                M = self._project(pencil.E, old.M, True) if pencil.E and old.M is not None else None
                self._reduced = Galerkin(self._project(pencil.A, old.H, pencil.symmetric), M, pencil.symmetric)
        return self._reduced

    def _project(self, A: Matrix, old: Array, symmetric: bool) -> Array:
        """Q^T A Q, given its leading block."""
        Q, H = self.Q, pad(old, self.size, self.size)
        known = 0 if A.shell and not symmetric else len(old)  # a shell need not offer its transpose
        H[:, known:] = inner(self.team, Q, A @ Q[:, known:])
        if symmetric:
            H[known:, :known] = H[:known, known:].T
            return (H + H.T) / 2
        if known:
            H[known:, :known] = inner(self.team, A.transposed_times(Q[:, known:]), Q[:, :known])
        return H

    def prepare(self, known: list[Array], demand: Demand) -> Array | None:
        """Readies Q for a stage that combines the `known` coordinates. Returns C if Q was restricted to Q C."""
        raise NotImplementedError

    def refine(self, Z: Array, Y: Array, other: Galerkin, demand: Demand, attempt: int) -> float | None:
        """Judges the stage that took Y to Z. Returns its relative error, or None after extending Q for another try."""
        raise NotImplementedError
