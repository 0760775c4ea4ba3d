"""What a run puts out beside X."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from perk_dist.arrays import Array, norm, rank_for
from perk_dist.cores.products import Operator, mode_dot, multi_mode_dot
from perk_dist.cores.truncation import Factors
from perk_dist.linalg.lowrank import LowRank


class Measure(NamedTuple):
    """A change D of the core counts as |D x_0 M_0 x_1 M_1 ...| / size. None is the identity. Local."""

    matrices: Sequence[Operator | None]
    size: float
    strict: bool = True  # whether it must also be small where it is below the rounding errors of the core

    def of(self, D: Array) -> float:
        """Returns the norm of the change D, which is not yet divided by the size."""
        return norm(multi_mode_dot(D, self.matrices))

    def rank(self, Y: Factors, rtol: float) -> int:
        """Returns how many terms of a matrix must stay for the others to count less than rtol."""
        U, V = (mode_dot(Z, M, 0) for M, Z in zip(self.matrices, (Y.U, Y.V)))
        return rank_for(abs(Y.s) * np.linalg.norm(U, axis=0) * np.linalg.norm(V, axis=0), rtol * self.size)


class Readout(Protocol):
    """A matrix R(t, X), affine in X, that is put out with X and held to the same relative tolerance.

    A term offers it for given bases, and S below is a core in those. Truncation keeps its `measure` small, the
    rounds of enrichment and the check watch it, and the recorders store its `value` under its name.
    """

    def prepare(self, t: float) -> None:
        """Evaluates any of the user's functions that the other methods need for this time. Collective."""

    def measure(self, t: float, S: Array) -> Measure:
        """Takes a change of S to the change of R, relative to R(t, S). Local."""

    def value(self, t: float, S: Array) -> LowRank:
        """Returns R(t, S), in the user's units. Local."""

    def distance(self, first: LowRank, second: LowRank) -> float:
        """Returns the distance between the values of two runs, relative to the first. Collective."""
