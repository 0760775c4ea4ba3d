"""What the loop of rounds asks of a solver of the reduced equation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, pad
from perk_dist.equations.system import System, Systems
from perk_dist.integrate.direct.rounds import Rounds, relative_change
from perk_dist.integrate.run import Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.whole_choice import WholeChoice
from perk_dist.modes.bases import Bases
from perk_dist.modes.facing import Sample
from perk_dist.modes.mode import Mode
from perk_dist.modes.readout import Measure
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.spaces.kept import KeptSpace


class Candidate(NamedTuple):
    """A solution for the whole span in the present bases. Times count from the start."""

    cores: dict[float, Array]  # at the outputs, or at times that stand for them; rounds are compared there
    slowest: float  # the slowest rate of the linearised equation that is not zero
    # For the estimate of the residual. Only the first process needs these two.
    samples: Sequence[Sample] = ()
    linearised: LinearPart = LinearPart()
    failure: str | None = None  # why the solution ends early, if it does
    reached: float = math.inf  # the time at which it does
    overflows: bool = False  # whether the failure is an overflow, whose time need not be accurate


class ReducedSolver(ABC):
    """Solves the reduced equation of one field for the whole span, always from the initial value. All is collective.

    A subclass provides `solve` and `core_at`. The other methods refine what the loop does with those.
    """

    # The history gets at least so many rows.
    rows = 1
    # The relative error of the data that no basis removes.
    unresolved = 0.0

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        assert settings.tolerance
        self.system = system
        self.settings = settings
        self.state = state
        self.team = system.team
        self.tolerance = settings.tolerance
        self.initial = start.initial[system.names[0]]
        self.whole_choice = WholeChoice(Systems([system]), settings, start)
        state.whole = self.whole_modes(None)
        self.space = KeptSpace(system, settings.duration, settings.given_poles, state.whole, self.first_states())
        self.begin()

    @property
    def bases(self) -> Bases[Mode]:
        return self.space.bases

    def first_states(self) -> Sequence[Array]:
        """Returns for each mode the states whose unit vectors its basis starts with, or nothing."""
        return ()

    def begin(self) -> None:
        """Embeds the initial value as the core `start`: at first, and once modes have become whole."""
        self.start = self.space.format.embed(self.bases, self.initial, {})

    def whole_modes(self, rounds: Rounds[Candidate] | None) -> list[bool]:
        """Returns for each mode whether it should be whole, before the first round and after each."""
        return self.state.whole

    @abstractmethod
    def solve(self, rounds: Rounds[Candidate]) -> Candidate | None:
        """Returns the solution; or None, after it has extended bases in which there was none."""

    @abstractmethod
    def core_at(self, elapsed: float) -> Array:
        """Returns the core of the latest solution at any time. It is asked for ascending times."""

    def rates(self) -> Array | None:
        """Returns those of the modes that could be aliased, if the solution may be interpolated between times."""
        return None

    def add_lacking_modes(self, first: bool) -> bool:
        """Extends the bases by modes that no residual shows, once those are small. Returns whether there were any."""
        return first and self.space.add_growing_modes(1 / self.settings.duration)

    def changes(self, new: Candidate, old: Candidate) -> Array:
        """Returns at each of their times the relative change of X or of a readout, in the user's units."""
        change = relative_change(self.bases, self.system)
        if new.failure or old.failure:
            shift = abs(new.reached - old.reached) / new.reached if new.failure and old.failure else 1.0
            return np.full(len(new.cores) or 1, shift)
        pairs = [(S, old.cores[t]) for t, S in new.cores.items()]
        return self.team.decide(lambda: np.array([change(S, S - pad(before, *S.shape)) for S, before in pairs]))

    def verify(self, candidate: Candidate, amplified: bool) -> Array | float:
        """Returns the error that rounds cannot see. It may extend the bases, and then more rounds can follow.

        `amplified` says that the rounds have differed by more than their residuals would explain.
        """
        return 0.0

    def conclude(self, candidate: Candidate, errors: Array) -> Array | None:
        """Returns these errors with that of rounding; or None, if the solution will not do and modes become whole."""
        last = [*candidate.cores.values()][-1:] or [self.bases.fit(self.start)]
        rate = 1 / self.settings.duration or candidate.slowest
        return errors + self.space.projection_rounding(last[0], candidate.linearised, rate)

    def after_growth(self, rounds: Rounds[Candidate], before: tuple[int, ...]) -> None:
        """Follows a growth of the bases from this shape."""

    def measures(self, S: Array) -> list[Measure]:
        """Returns what the truncation of an output must keep small, besides the change of X and of its readouts."""
        return []
