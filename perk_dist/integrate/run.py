"""What the loop asks of a run, and what a run records."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from perk_dist.arrays import Array
from perk_dist.equations.posing import Values
from perk_dist.equations.system import Systems
from perk_dist.equations.time.time_function import TimeFunction
from perk_dist.errors import ComputationError
from perk_dist.flows.exact.pieces import Pieces
from perk_dist.integrate.settings import Settings
from perk_dist.spaces.outputs import Snapshot

# Under auto, an output spends this part of the rank tolerance: about what one step of the paper's methods does.
OUTPUT_SHARE = 1 / 32


class Record(NamedTuple):
    """One accepted step. The errors are estimates for that step, relative to the norm; NaN where there is none.

    A record with step 0 says that work goes on without advancing the time.
    """

    time: float
    step: float
    rank: int
    basis_size: int
    step_error: float
    truncation_error: float
    krylov_error: float
    norm: float


class OutputErrors(NamedTuple):
    """What the last round of the exact flow found. It holds for as long as the bases and the output times stay."""

    outputs_checksum: int  # of those times
    times: list[float]  # since the start, at which rounds were compared
    errors: list[float]  # relative, at those times
    norms: list[float]  # of X there
    failure: str | None  # why the solution ends early, if it does
    reached: float  # the time at which it ends

    def at(self, elapsed: float, size: float) -> float:
        """Returns the relative error of an X of this norm. Between the times, its absolute error is as at those."""
        after = min(bisect_left(self.times, elapsed * (1 - 1e-14)), len(self.times) - 1)
        near = [after] if math.isclose(self.times[after], elapsed, rel_tol=1e-12) else [max(after - 1, 0), after]
        return max(self.errors[i] for i in near) * max(1.0, min(self.norms[i] for i in near) / size if size else 0.0)


@dataclass
class State:
    """All that a run needs besides its arrays to go on. `storage.schema` says how it is stored."""

    t: float
    h: float | None = None
    steps: int = 0
    rejected: int = 0
    dropped: float = 0.0  # by the rank limit; relative, summed over the steps, and fading as errors do
    most_dropped: float = 0.0
    warnings: dict[str, str] = field(default_factory=dict)
    flow: str | None = None  # the one in use
    error_estimate: float | None = None  # the worst at the outputs so far
    output_errors: OutputErrors | None = None  # of the exact flow, once its bases suffice
    # The check: the factor on the inner tolerances, the estimates of the passes that failed, and the second run.
    tightening: float = 1.0
    failed_passes: list[float] = field(default_factory=list)
    companion: "State | None" = None
    # The relative size of a seed in the start, and the rank of the rest if that moves; see `seeds`.
    seed: float = 1.0
    background_rank: int | None = None
    whole: list[bool] = field(default_factory=list)  # for each mode, once any has been made whole
    entrywise: bool = False  # whether the check has asked for whole modes and explicit steps; see `CheckedRun`


class Start(NamedTuple):
    """Where a run begins."""

    initial: Values  # at the start of the span
    values: Values  # at the time of the state
    arrays: Mapping[str, Array] = {}  # what `Run.arrays` gave then
    learned: Mapping[str, Array] = {}  # the bases of a pass that failed, as `Fields.saved` gives them
    spent: float = 0.0  # the work of such passes


class Run(Protocol):
    """Advances its `state` in place. All collective."""

    state: State

    @property
    def saves_enrichment(self) -> bool:
        """Whether a checkpoint would keep work that was done without advancing the time."""

    def steps(self) -> Iterator[Record | None]:
        """Yields the record of each step. None says that the run starts again, and that all it has put out is void."""

    def snapshot(self) -> Snapshot:
        """Returns the solution at the time of the state."""

    def arrays(self) -> dict[str, Array]:
        """Returns what a resumed run needs besides X: a core, or tall blocks in the user's units. See `Bases.names`."""


class OutOfReach(ComputationError):
    """This run cannot solve the problem, and has put nothing out. The next one that `choice` offers may."""


def working(t: float, columns: int, error: float = math.nan) -> Record:
    """Returns the record of work that does not advance the time t."""
    return Record(t, 0.0, 0, columns, math.nan, math.nan, error, math.nan)


def resolved(systems: Systems, settings: Settings, outputs: Sequence[float] = ()) -> dict[TimeFunction, Pieces]:
    """Returns the pieces of each time function, which keep their relative accuracy at the `outputs`. Collective."""
    team = systems.team
    if not (functions := systems.time_functions):
        return {}
    with team.phase("terms"), team.together("a time function failed"):
        found = [
            time.pieces_at(outputs, settings.span, settings.time_tolerance, settings.max_step) for time in functions
        ]
    return dict(zip(functions, team.share(found)))
