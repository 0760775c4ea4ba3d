"""What the spaces ask of a term."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array
from perk_dist.cores.products import PerMode
from perk_dist.equations.terms.features import Features, Search
from perk_dist.equations.time.time_function import TimeFunction
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import combine, inner
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.readout import Readout
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team
from perk_dist.reduced.terms import Point, ReducedTerm, Structure

# For a matrix they are (A, E) and (B^H, F^H): the same object if they are equal.
Pencils = PerMode[Pencil]


class Factored(NamedTuple):
    """The value left right^H."""

    team: Team
    left: Array
    right: Array

    def times(self, V: Array) -> Array:
        return combine(self.left, inner(self.team, self.right, V))

    def adjoint_times(self, U: Array) -> Array:
        return combine(self.right, inner(self.team, self.left, U))


class BoundTerm(ABC):
    """A term G(t, X) of shape (m, n) whose data has been checked and distributed, in the user's units.

    All methods are collective. A source or a product is an instance of `BoundSource` or `BoundProduct`. A term of
    general structure provides `project`, `lines` for the kept bases, and `value` for the paper's.
    """

    structure = Structure.GENERAL
    # Whether G is Hermitian when X is, and any time function is real.
    symmetric = False
    # Whether G is real when X is, likewise.
    real = True
    # Whether its reduced form communicates.
    collective = False
    times: Sequence[TimeFunction] = ()
    # The names of the fields that it reads.
    fields: Sequence[str] = ()
    # Whether it depends on the field whose term it is.
    reads_itself = True
    # What `explore` has found.
    features = Features()

    @abstractmethod
    def fingerprint(self, times: Sequence[float]) -> Any:
        """Returns plain data that tells this term from another when a run is resumed."""

    def behaviour(self, span: tuple[float, float], reached: float, dtype: type) -> Any:
        """Returns numbers that tell the user's code from other code of its name, up to the time `reached`.

        It is tried on states of this type. None stands for what could not be computed.
        """
        return None

    def probe(self, span: tuple[float, float], starts: Mapping[str, Any] | None) -> None:
        """Finds out `real` by calling the user's code at the starts; or without them `symmetric`, for a complex X."""

    def negated(self) -> "BoundTerm":
        """Returns the term -G, for an algebraic field whose operator has been given with the other sign. Local."""
        raise InputError("an algebraic field with this term needs operators whose eigenvalues lie to the left")

    def explore(self, search: Search, sizes: Mapping[str, float]) -> None:
        """Finds its `features`. `sizes` are those of the entries at the start, by field; X itself has the name ""."""

    def touches(self, mode: int) -> Array | bool:
        """Returns which own rows (mode 0) or columns (1) of X it may move away from zero, or act through."""
        return True

    def seed(self, bases: Bases[Basis]) -> None:
        """Embeds what the bases must always hold."""

    @abstractmethod
    def project(self, bases: Bases[Basis]) -> Sequence[ReducedTerm]:
        """Returns E^-1 G F^-1 in these bases, which it does not change."""

    def readouts(self, bases: Bases[Basis]) -> dict[str, Readout]:
        """Returns what is put out beside X, by name."""
        return {}

    def value(self, t: float, X: LowRank) -> Factored:
        """Returns G(t, X) for a matrix whose weights may be negative, and whose V is U if it is symmetric."""
        raise NotImplementedError  # a term that lies in the bases, or that is sampled, is never asked

    def lines(
        self, bases: Bases[Basis], mode: int, states: Sequence[tuple[Point, Array]], most: int, atol: float = 0.0
    ) -> Array:
        """Returns a tall block of states: up to `most` that span what this basis misses of the term, beyond atol.

        `states` are points with the core of this field. Each column is as large as the slope that it would add there,
        times the weight. A few more show what the reduced term may be unable to notice.
        """
        return bases[mode].lift(np.zeros((bases[mode].size, 0)))


@dataclass
class Neighbourhood:
    """What a term may know of the unknowns while it is bound to one of them."""

    name: str  # of its own field
    layouts: Mapping[str, Sequence[Layout]]  # of each unknown
    as_tensor: bool
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names of some unknowns
    # Fields that the user does not see, each with its name and its only term; see `Pointwise`.
    auxiliary: list[tuple[str, Pencils, BoundTerm]] = field(default_factory=list)

    def known(self, name: str, who: str) -> str:
        """Returns the name of the unknown that the user means. Local."""
        name = name if name in self.layouts else self.aliases.get(name, name)
        check_known([name], self.layouts, who)
        return name

    def layout(self, mode: int, size: int) -> Layout:
        """Returns how so many rows of this mode are split: like those of any field, or else evenly. Local."""
        alike = (own[mode] for own in self.layouts.values() if own[mode].size == size)
        return next(alike, None) or Layout.even(self.layouts[self.name][0].team, size)


def check_known(given: Sequence[str], names: Collection[str], who: str) -> None:
    if unknown := [name for name in given if name not in names]:
        known = "only a Coupled equation or a wave has fields" if "" in names else f"the fields are {', '.join(names)}"
        raise InputError(f"{who} names the unknown field {unknown[0]!r}; {known}")


class Term:
    """A term as the user states it, with data that has not been checked."""

    def bind(self, pencils: Pencils) -> Sequence[BoundTerm]:
        """Returns the parts whose sum it is, checked and split like the rows and the columns of X. Collective."""
        return self.bind_among(pencils, Neighbourhood("", {"": [side.layout for side in pencils]}, len(pencils) > 2))

    def bind_among(self, pencils: Pencils, around: Neighbourhood) -> Sequence[BoundTerm]:
        """A term that reads other fields provides this in the place of `bind`."""
        return self.bind(pencils)


def shifted_time(second: Any, time: Any, what: str) -> TimeFunction | None:
    """Returns the function of time of a term whose first argument has all its modes, so that it comes second."""
    if second is not None and (time is not None or not callable(second)):
        raise InputError(f"the first argument of {what} has all its modes, so only a function of time may follow")
    return None if second is None and time is None else TimeFunction.of(time if second is None else second, what)
