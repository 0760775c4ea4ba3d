"""What the integrator asks of a term."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from perk_dist.arrays import Array
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import combine, inner
from perk_dist.parallel.team import Team


class Sides(NamedTuple):
    """(A, E), and (B^T, F^T): the same object if they are equal."""

    left: Pencil
    right: Pencil


class Value(Protocol):
    """An m x n matrix G that is known through its products with tall blocks. Collective."""

    def times(self, V: Array) -> Array: ...

    def transposed_times(self, U: Array) -> Array: ...


class Factored(NamedTuple):
    """The value left @ right.T."""

    team: Team
    left: Array
    right: Array

    def times(self, V: Array) -> Array:
        return combine(self.left, inner(self.team, self.right, V))

    def transposed_times(self, U: Array) -> Array:
        return combine(self.right, inner(self.team, self.left, U))


@dataclass(frozen=True)
class Bound:
    """A term whose data has been checked and distributed."""

    # Whether G is symmetric when X is.
    symmetric: bool
    # Given some times, plain data that tells this term from another when a run is resumed.
    fingerprint: Callable[[Sequence[float]], Any]


@dataclass(frozen=True)
class CoordinateTerm(Bound):
    """Maps t, the coordinates of X and the two bases to the coordinates of E^-1 G F^-1, with no tall work."""

    coordinates: Callable[[float, Array, Basis, Basis], Array]
    depends_on_state: bool


@dataclass(frozen=True)
class TallTerm(Bound):
    """Maps t, X and a tolerable error to G. The weights of X may be negative, and V is U if X is symmetric."""

    value: Callable[[float, LowRank, float], Value]


class Term(ABC):
    @abstractmethod
    def bind(self, sides: Sides) -> Bound:
        """Collective."""


def name_of(function: Any) -> str:
    """An expression's text, or a function's name."""
    return str(getattr(function, "text", None) or getattr(function, "__name__", type(function).__name__))
