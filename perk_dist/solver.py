"""`solve`, which joins the equation, the integrator and the recorder."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from perk_dist.arrays import Array
from perk_dist.equations.control import feedback, has_feedback
from perk_dist.equations.equation import Equation, assemble, equation_team
from perk_dist.equations.initial import initial_value
from perk_dist.errors import InputError, PerkWarning
from perk_dist.integrate.loop import Integration, Record, State
from perk_dist.integrate.settings import make_settings, number, positive
from perk_dist.integrate.spaces import with_krylov_size
from perk_dist.krylov.bounds import KrylovBounds, bounds_for
from perk_dist.linalg.lowrank import LowRank
from perk_dist.parallel.launcher import check_launcher
from perk_dist.parallel.signals import stop_requests
from perk_dist.parallel.team import Team
from perk_dist.parallel.threads import one_blas_thread
from perk_dist.storage.claim import check_output
from perk_dist.storage.folder import Folder
from perk_dist.storage.folder_recorder import FolderRecorder
from perk_dist.storage.identity import as_json
from perk_dist.storage.memory_recorder import MemoryRecorder
from perk_dist.storage.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Result:
    """Factors are this rank's rows. Nothing here is collective."""

    final: LowRank
    snapshots: Mapping[float, LowRank]
    steps: int
    warnings: list[str]
    solve_seconds: float
    phase_seconds: dict[str, float]
    _history: Callable[[], Array] = field(repr=False)

    @property
    def history(self) -> Array:
        """A structured array with a row for each step, and the columns of history.csv."""
        return self._history()


def solve(
    equation: Equation,
    span: Sequence[float],
    initial: Any = None,
    *,
    tolerance: float | None = None,
    step: float | None = None,
    method: str | None = None,
    c2: float | None = None,
    rank: int | None = None,
    rank_tolerance: float | None = None,
    max_rank: int | None = None,
    krylov: str = "adaptive",
    krylov_tolerance: float | None = None,
    krylov_size: int | None = None,
    poles: str | Sequence[complex] | None = None,
    times: Sequence[float] = (),
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    wall_seconds: float | None = None,
    callback: Callable[[Record], object] | None = None,
) -> Result:
    """Integrates from span[0] to span[1]. Collective over the equation's communicator, and so are its errors.

    `initial` is None for zero, a LowRank, or a dense matrix. With no other choice, step, rank and Krylov space are
    adapted for a relative error of 1e-6. The options are the keys of a problem file; docs/python.md lists them.
    With `out`, the result, snapshots and checkpoints go to that folder, and `wall_seconds`, SIGTERM or SIGUSR1 raise
    Stopped after a checkpoint. `callback` is called on every rank with each step's row of the history.
    """
    team = equation_team(equation)
    started = time.monotonic()
    with _session(team) as cleanup:
        settings = make_settings(
            span, times=times, method=method, c2=c2, step=step, tolerance=tolerance, rank=rank,
            rank_tolerance=rank_tolerance, max_rank=max_rank, krylov=krylov, krylov_tolerance=krylov_tolerance,
            krylov_size=krylov_size, poles=poles,
        )  # fmt: skip
        choices = (as_json(settings), out is None, resume)
        if not team.all(team.share(choices) == choices):
            raise InputError("the ranks were given different settings")
        if out is not None:
            check_launcher(MPI.COMM_WORLD.size)
            folder = team.share(Folder(os.path.abspath(out)))
            team.decide(check_output, folder, resume)
            schedule = Schedule(*time_limits(checkpoint_seconds, wall_seconds), cleanup.enter_context(stop_requests()))
        elif resume or checkpoint_seconds is not None or wall_seconds is not None:
            raise InputError("resume, checkpoint_seconds and wall_seconds need an output folder")
        with team.phase("setup"):
            system = assemble(cleanup, team, equation)
            X = initial_value(system.sides, initial)
            settings = with_krylov_size(system.sides, settings)
        recorder: MemoryRecorder | FolderRecorder = MemoryRecorder()
        if out is not None:
            gain = (lambda X: feedback(equation, X)) if has_feedback(equation) else (lambda _: None)
            recorder = FolderRecorder(cleanup, folder, resume, schedule, system, settings, gain)
        state, X = recorder.begin(State(settings.span[0]), X)
        if state.t < settings.span[1]:
            integration = Integration(system, settings, state, X)
            del X
            X = _run(team, integration, recorder, callback)
        seconds, phases = time.monotonic() - started, dict(team.phase.seconds)
        recorder.finish(state, X, {"solve_seconds": seconds, "phase_seconds": phases})
    messages = list(state.warnings.values())
    for message in messages if team.rank == 0 else ():
        warnings.warn(message, PerkWarning, stacklevel=2)
    return Result(X, recorder.snapshots, state.steps, messages, seconds, phases, recorder.history())


def _run(
    team: Team, integration: Integration, recorder: MemoryRecorder | FolderRecorder,
    callback: Callable[[Record], object] | None,
) -> LowRank:  # fmt: skip
    times, state = set(integration.settings.times), integration.state
    if state.t in times and not state.steps:
        recorder.snapshot(state.t, integration.solution())
    any_callback = not team.all(callback is None)
    for record in integration.steps():
        if record.time in times:
            recorder.snapshot(record.time, integration.solution())
        if any_callback:
            with team.together("the callback failed"):
                if callback:
                    callback(record)
        recorder.step(record, integration)
    return integration.solution()


def time_limits(checkpoint_seconds: Any = None, wall_seconds: Any = None) -> tuple[float, float | None]:
    interval = 600.0 if checkpoint_seconds is None else number(checkpoint_seconds, "checkpoint_seconds")
    if interval < 0:
        raise InputError(f"checkpoint_seconds must not be negative, not {interval:g}")
    return interval, None if wall_seconds is None else positive(wall_seconds, "wall_seconds")


def krylov_bounds(equation: Equation) -> KrylovBounds:
    """The a priori bounds for this equation's A and B. Raises InputError where they do not apply. Collective."""
    team = equation_team(equation)
    with _session(team) as cleanup:
        bounds = bounds_for(*assemble(cleanup, team, equation).sides)
    return bounds


@contextmanager
def _session(team: Team) -> Iterator[ExitStack]:
    """The ranks agree on an error before they destroy PETSc's objects, which is collective too."""
    team.phase.seconds.clear()
    # Overflow is looked for where it matters, on all ranks together.
    with one_blas_thread(), np.errstate(all="ignore"), ExitStack() as cleanup, team.together("the solver failed"):
        yield cleanup
