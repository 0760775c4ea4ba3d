"""The loop of rounds: the bases grow until they suffice for the whole span, and then the solution is read off."""

from collections.abc import Generator, Iterator, Sequence
from typing import Protocol

from perk_dist.arrays import Array
from perk_dist.integrate.run import Record, State, working
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.outputs import Snapshot


class ReducedSolver(Protocol):
    """Solves the reduced equations for the whole span, from the initial value. All is collective.

    It raises `OutOfReach` where another run would do better.
    """

    fields: Fields
    state: State

    @property
    def may_pause(self) -> bool:
        """Whether it has gained enough that a run may be stopped. A resumed one keeps the bases, but no rounds."""

    def round(self) -> Generator[Record, None, bool]:
        """Solves in the present bases. Returns whether they suffice, and else extends them."""

    def whole_modes(self) -> list[bool]:
        """Returns for each mode whether it should be whole in the next round."""

    def make_whole(self, which: Sequence[bool]) -> None: ...

    def read_off(self) -> Generator[Record, None, bool]:
        """Advances the state to the end. Returns False if it has found that more rounds are needed after all."""

    def snapshot(self) -> Snapshot: ...

    def arrays(self) -> dict[str, Array]: ...


class DirectRun:
    def __init__(self, solver: ReducedSolver) -> None:
        self.solver = solver
        self.state = solver.state
        self.snapshot = solver.snapshot
        self.arrays = solver.arrays

    @property
    def saves_enrichment(self) -> bool:
        return self.solver.may_pause

    def steps(self) -> Iterator[Record | None]:
        solver = self.solver
        state = self.state
        while True:
            while not (yield from solver.round()):
                state.whole = solver.whole_modes()
                if any(space.lacks_whole(state.whole) for space in solver.fields.kept):
                    solver.make_whole(state.whole)
                if solver.may_pause:
                    yield working(state.t, solver.fields.columns)
            if (yield from solver.read_off()):
                return
            yield None
