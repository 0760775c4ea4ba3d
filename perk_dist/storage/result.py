"""What `solve` returns."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from perk_dist.arrays import Array
from perk_dist.errors import InputError
from perk_dist.linalg.lowrank import LowRank, as_gain
from perk_dist.linalg.tucker import Tucker
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of
from perk_dist.storage.coordinates import Grid, read_grid
from perk_dist.storage.folder import Folder, expectation_table, read_meta
from perk_dist.storage.schema import read_state
from perk_dist.storage.series import Series
from perk_dist.storage.solutions import Solution, read_series, read_solution


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Factors are this process's rows. Nothing here is collective.

    final: the solution at the end; a `LowRank`, or of a tensor equation a `Tucker`; of fields, a dict of those.
    snapshots: the solution at each output time and at the end, made or read when it is asked for.
    steps: the number of accepted steps.
    warnings: what may make the result less accurate than was asked for.
    solve_seconds, phase_seconds: the time of the run, and of its phases.
    error_estimate: the estimated relative error, the worst over the output times; NaN if none was made.
    feedback: K of a Riccati equation, at the same times as the snapshots.
    expectations: a structured array with a row for each output time: the `time`, and the value of each observable.
    grid: the coordinates of each mode by name, whole; empty unless `solve` got them.

    >>> total = LowRank(np.ones(3), None, np.ones(3))
    >>> result = solve(Equation(-np.eye(3)), (0, 1), np.eye(3), times=[0], observables={"total": total})
    >>> print(result.final.rank, result.expectations["total"].round(3))
    3 [3.    0.406]
    """

    final: Any
    snapshots: Mapping[float, Any]
    steps: int
    warnings: list[str]
    solve_seconds: float
    phase_seconds: dict[str, float]
    _history: Callable[[], Array]
    error_estimate: float = math.nan
    feedback: Mapping[float, LowRank] = field(default_factory=dict)
    expectations: Array = field(default_factory=lambda: expectation_table({}))
    grid: Grid = field(default_factory=dict)

    def __post_init__(self) -> None:
        gains = self.feedback
        object.__setattr__(self, "feedback", Series(gains, lambda t: as_gain(gains[t])))

    @property
    def history(self) -> Array:
        """A structured array with a row for each step, and the columns of history.csv."""
        return self._history()

    def __repr__(self) -> str:
        estimate = "" if math.isnan(self.error_estimate) else f", error about {self.error_estimate:.1e}"
        warned = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        outputs = f"{len(self.snapshots)} output time(s)"
        return f"<Result: {rank_of(self.final)} after {self.steps} steps, {outputs}{estimate}{warned}>"


def rank_of(X: Solution) -> str:
    if isinstance(X, Mapping):
        return ", ".join(f"{rank_of(field)} in {name}" for name, field in X.items())
    return f"ranks {X.ranks}" if isinstance(X, Tucker) else f"rank {X.rank}"


def load(folder: str | os.PathLike[str], comm: Any = None) -> Result:
    """The result of a complete run, of any format version, with its rows split evenly. Collective.

    folder: the run's `out`.
    comm: the communicator; None for all processes.

    >>> result = solve(Equation(-np.eye(3)), (0, 1), np.eye(3), out="decay")
    >>> load("decay").final
    <LowRank: 3 x 3, rank 3>
    """
    team = team_of(comm)
    found = Folder(os.path.abspath(folder))

    def read() -> tuple[dict[str, Any], dict[str, Any]]:
        run = found.read_run()
        if not found.final.exists():
            raise InputError(f"{found.path} has no final value, because its run is not complete; resume it")
        return run, read_meta(found.final)

    run, meta = team.decide(read)
    layouts = {name: [Layout.even(team, n) for n in shape] for name, shape in team.decide(found.shapes).items()}
    X = read_solution(found.final, meta, layouts)
    state = read_state(meta["state"])
    estimate = run.get("error_estimate")
    snapshots, gains = (read_series(found, layouts, X, feedback) for feedback in (False, True))
    return Result(
        X, snapshots, state.steps, list(state.warnings.values()), run["solve_seconds"], run["phase_seconds"],
        partial(found.read_history, team.decide(found.history_mark)), math.nan if estimate is None else estimate, gains,
        team.decide(found.read_expectations) if "expectations" in meta else expectation_table({}),
        team.decide(read_grid, found),
    )  # fmt: skip
