"""What `solve` returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from perk_dist.arrays import Array
from perk_dist.linalg.lowrank import LowRank


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Factors are this rank's rows. Nothing here is collective.

    final: the solution at the end.
    snapshots: the solution at each output time and at the end, made or read when it is asked for.
    steps: the number of accepted steps.
    warnings: what may make the result less accurate than was asked for.
    solve_seconds, phase_seconds: the time of the run, and of its phases.
    error_estimate: the estimated relative error, the worst over the output times; NaN if none was made.
    feedback: K of a Riccati equation, at the same times as the snapshots.
    """

    final: LowRank
    snapshots: Mapping[float, LowRank]
    steps: int
    warnings: list[str]
    solve_seconds: float
    phase_seconds: dict[str, float]
    _history: Callable[[], Array]
    error_estimate: float = math.nan
    feedback: Mapping[float, LowRank] = field(default_factory=dict)

    @property
    def history(self) -> Array:
        """A structured array with a row for each step, and the columns of history.csv."""
        return self._history()

    def __repr__(self) -> str:
        estimate = "" if math.isnan(self.error_estimate) else f", error about {self.error_estimate:.1e}"
        warned = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        outputs = f"{len(self.snapshots)} output time(s)"
        return f"<Result: rank {self.final.rank} after {self.steps} steps, {outputs}{estimate}{warned}>"
