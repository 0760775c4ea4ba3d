"""`solve`, which joins the equation, the integrator and the recorder."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
from mpi4py import MPI

from perk_dist.choice import runs_to_try
from perk_dist.equations.equation import Coupled, Equation, TensorEquation, equation_team
from perk_dist.equations.mass_rounding import mass_rounding
from perk_dist.equations.posing import posed
from perk_dist.equations.system import System, Systems, assemble
from perk_dist.errors import ComputationError, InputError, PerkWarning
from perk_dist.flows.steps.butcher import Tableau
from perk_dist.integrate.causes import ILL_CONDITIONED_MASS, missed
from perk_dist.integrate.run import OutOfReach, Record, Run, Start, State
from perk_dist.integrate.settings import KEPT_SPACES, Settings, make_settings, number, positive
from perk_dist.linalg.lowrank import LowRank, is_hermitian
from perk_dist.linalg.operators.inputs import checked_grid
from perk_dist.paper.bounds import KrylovBounds, bounds_for
from perk_dist.parallel.deadline import time_limit
from perk_dist.parallel.launcher import check_launcher
from perk_dist.parallel.signals import stop_requests
from perk_dist.parallel.team import Team
from perk_dist.parallel.threads import one_blas_thread
from perk_dist.parallel.usage import usage
from perk_dist.storage.claim import check_output
from perk_dist.storage.coordinates import Grid, default_names
from perk_dist.storage.expectations import Observables
from perk_dist.storage.folder import Folder
from perk_dist.storage.folder_recorder import FolderRecorder
from perk_dist.storage.memory_recorder import MemoryRecorder
from perk_dist.storage.result import Result
from perk_dist.storage.schedule import Schedule
from perk_dist.storage.schema import stored_settings

# While the time stands still, the callback hears of the run this often.
HEARTBEAT_SECONDS = 0.5


def solve(
    equation: Equation | TensorEquation | Coupled,
    span: Sequence[float],
    initial: Any = None,
    *,
    tolerance: float | None = None,
    step: float | None = None,
    max_step: float | None = None,
    check: bool | None = None,
    method: str | Tableau | None = None,
    c2: float | None = None,
    rank: int | Sequence[int] | None = None,
    rank_tolerance: float | None = None,
    max_rank: int | None = None,
    krylov: str = "auto",
    krylov_tolerance: float | None = None,
    krylov_size: int | None = None,
    poles: Any = None,
    times: Sequence[float] = (),
    save: str = "solution",
    observables: Mapping[str, Any] | None = None,
    grid: Sequence[Any] | Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    wall_seconds: float | None = None,
    callback: Callable[[Record], object] | None = None,
) -> Result:
    """Integrates from span[0] to span[1]. Collective over the equation's communicator, and so are its errors.

    equation: an `Equation`, a `TensorEquation` or `Coupled` fields; or what `lyapunov`, `riccati`, `lindblad` or
        `wave` returns.
    span: (start, end). An infinite end asks for the steady state.
    initial: None for zero, a `LowRank` or for a tensor equation a `Tucker`, or a dense array. For fields, a mapping
        of their names to those.
    tolerance: the relative Frobenius error wanted at the end and at each output time; 1e-6 unless `step` is given.
    step: a fixed step instead.
    max_step: an upper limit on adaptive steps.
    check: whether to estimate the error of the result, and to go again where it is too large. The default under a
        tolerance.
    method: "auto" (the default under a tolerance), "explicit", "implicit", or one of the paper's: "euler", "runge"
        (the default at a fixed step), "runge-phi1", "rk3" and "rk4"; or a `Tableau` of your own.
    c2: the node of "runge" and "runge-phi1", in (0, 1].
    rank: a fixed rank; for a tensor, one for all modes or a list with one for each.
    rank_tolerance: the relative error that truncation may add.
    max_rank: a limit on the adaptive rank.
    krylov: "adaptive" for the kept bases; "auto" for those, or full modes where they are cheaper; or the paper's
        "polynomial", "extended" or "rational" spaces.
    krylov_tolerance: the relative error that the bases may add.
    krylov_size: the blocks of a polynomial or rational space, or the iterations of an extended one.
    poles: a list of poles; or for a rational space "repeated", "optimal", or a function of the step that gives a list.
        For each side by itself, a mapping with the keys "left" and "right", or with the numbers of the modes.
    times: further output times.
    save: what is kept at those: "solution", or only the "feedback" of a Riccati equation, or the "expectations".
    observables: what is recorded at each output time, by name. For a `LowRank` or `Tucker` W of the shape of X, that is
        the sum of conj(W) X over all entries; for fields, give {"u": W}. For a matrix M, given as A is, it is tr(M X).
        A function of t and of the solution is called by all processes, and returns a number.
    grid: the coordinates of each mode, whole, as a list or by name. The result keeps them for pictures and exports.
    out: a folder for the result, the snapshots and checkpoints. With it, `wall_seconds`, Ctrl-C, SIGTERM and SIGUSR1
        raise `Stopped` after a checkpoint.
    resume: whether to go on from the newest checkpoint in `out`.
    checkpoint_seconds: the time between checkpoints; 600.
    wall_seconds: stop with a checkpoint before this much time has passed.
    callback: called on every process with each step's row of the history. During long work that does not advance the
        time, it also gets rows with step 0.

    >>> result = solve(Equation(-np.eye(3)), (0, 1), np.ones((3, 3)), tolerance=1e-8, times=[0.5])
    >>> print(f"{result.snapshots[0.5][0, 0]:.6f}")  # exp(-1)
    0.367879
    """
    team = equation_team(equation)
    began = time.monotonic()
    with session(team) as cleanup:
        settings = make_settings(
            span, times=times, method=method, c2=c2, step=step, tolerance=tolerance, rank=rank,
            rank_tolerance=rank_tolerance, max_rank=max_rank, krylov=krylov, krylov_tolerance=krylov_tolerance,
            krylov_size=krylov_size, poles=poles, max_step=max_step, check=check, save=save,
        )  # fmt: skip
        choices = (stored_settings(settings), out is None, resume)
        if not team.all(team.share(choices) == choices):
            raise InputError("the processes were given different settings")
        if out is not None:
            check_launcher(MPI.COMM_WORLD.size)
            folder = team.share(Folder(os.path.abspath(out)))
            team.decide(check_output, folder, resume)
            schedule = Schedule(*time_limits(checkpoint_seconds, wall_seconds), cleanup.enter_context(stop_requests()))
            cleanup.enter_context(time_limit(schedule.wall_seconds))
        elif resume or checkpoint_seconds is not None or wall_seconds is not None:
            raise InputError("resume, checkpoint_seconds and wall_seconds need an output folder")
        with team.phase("setup"):
            systems, initial = posed(cleanup, team, equation, settings.span, initial)
            systems = Systems(_with_symmetry(system, initial[system.names[0]], settings) for system in systems)
            measured = Observables(cleanup, systems, observables)
            measured.try_functions(settings.span[0], initial)
            settings = _fitted(systems, settings, measured)
            grid = _named(systems, grid)
        team.check_deadline()
        recorder: MemoryRecorder | FolderRecorder = MemoryRecorder(settings, measured)
        if out is not None:
            recorder = FolderRecorder(cleanup, folder, resume, schedule, systems, settings, measured)
        state, start = recorder.begin(State(settings.span[0]), Start(initial, initial))
        grid = recorder.keep(grid)
        settings = recorder.settings
        X: Any = start.values.get("", {name: start.values[name] for name in systems.shown})
        readouts: dict[str, LowRank] = {}
        run = None
        if state.t < settings.span[1]:
            run = _run(team, runs_to_try(systems, settings, state, start), settings, recorder, callback)
            final = run.snapshot()
            X = final.solution()
            readouts = final.readouts(truncated=True)
            rounding = max(mass_rounding(own, X[name] if name else X) for name, own in systems.shown.items())
            _count_mass_rounding(state, settings, rounding)
        seconds = time.monotonic() - began
        phases = dict(team.phase.seconds)
        timing = {"solve_seconds": seconds, "phase_seconds": phases} | ({} if out is None else usage(team, seconds))
        recorder.finish(X, readouts, run.arrays if run else dict, timing)
        snapshots = recorder.snapshots()
        gains = recorder.feedback()
        values = recorder.expectations()
        history = recorder.history()
    messages = list(state.warnings.values())
    for message in messages if team.rank == 0 else ():
        warnings.warn(message, PerkWarning, stacklevel=2)
    estimate = state.error_estimate if settings.check and state.error_estimate is not None else math.nan
    return Result(X, snapshots, state.steps, messages, seconds, phases, history, estimate, gains, values, grid)


def _with_symmetry(system: System, X: Any, settings: Settings) -> System:
    return replace(
        system, hermitian=system.symmetric and is_hermitian(X) and settings.poles_of(0) == settings.poles_of(1)
    )


def _named(systems: Systems, grid: Any) -> Grid:
    if grid is None:
        return {}
    by_name = isinstance(grid, Mapping)
    given = [*grid.values()] if by_name else grid
    # Where fields differ in their sizes, a coordinate belongs to those that are as long.
    lengths = [np.size(x) for x in given] if isinstance(given, list | tuple) else []
    by_mode = zip_longest(zip(*(own.layouts for own in systems.shown.values())), lengths[: len(systems[0].layouts)])
    points = checked_grid([max(own, key=lambda rows: (rows.size == n, rows.size)) for own, n in by_mode], given)
    names = [*grid] if by_name else default_names(len(points))
    for name in names:
        if not (isinstance(name, str) and name.isidentifier() and name.isascii()) or name in ("time", *systems.by_name):
            raise InputError(f"a coordinate needs a word of its own as its name, other than time; not {name!r}")
    return dict(zip(names, points))


def _fitted(systems: Systems, settings: Settings, observables: Observables) -> Settings:
    """Refuses what this equation cannot have. A rational space without a size gets it from the a priori bound."""
    system = systems[0]
    if any(own.order == 2 for own in systems) and settings.duration == math.inf:
        raise InputError("a wave needs a span with a finite end")
    if settings.save == "feedback" and not ("" in system.names and system.quadratic):
        raise InputError("only a Riccati equation has a feedback matrix to save")
    if settings.save == "expectations" and not observables:
        raise InputError("to save the expectations alone, give observables")
    if settings.duration == math.inf and systems.time_functions:
        raise InputError("a steady state needs data that does not depend on time")
    if (len(system.pencils) > 2 or not system.alone) and settings.krylov not in KEPT_SPACES:
        raise InputError(
            f"the {settings.krylov} Krylov space is for matrices; tensors and fields take auto or adaptive"
        )
    if settings.mode_ranks and not len(settings.mode_ranks) == len(system.pencils) > 2:
        needed = f"{len(system.pencils)} modes" if len(system.pencils) > 2 else "two modes, which have one rank"
        raise InputError(f"the fixed rank has {len(settings.mode_ranks)} entries, but X has {needed}")
    if isinstance(settings.poles, Mapping) and max(settings.poles) >= len(system.pencils):
        raise InputError(f"poles name the mode {max(settings.poles)}, but the modes are 0 to {len(system.pencils) - 1}")
    if settings.krylov != "rational" or settings.krylov_size:
        return settings
    # Relative to the start, and for any step. An unknown number of steps is taken as 100.
    share = min(1.0, settings.step / settings.duration) if settings.step else 0.01
    try:
        size = bounds_for(*system.pencils).size(share * settings.krylov_tolerance, 0.0, 1.0, 0.0)
    except InputError as error:
        raise InputError(f"this rational space needs krylov_size, or size in [krylov]: {error}") from None
    return replace(settings, krylov_size=size)


def _run(
    team: Team, runs: Iterator[Run], settings: Settings, recorder: MemoryRecorder | FolderRecorder,
    callback: Callable[[Record], object] | None,
) -> Run:  # fmt: skip
    """Turns the records of a run into snapshots, callbacks and checkpoints.

    Returns the run that has reached the end.
    """
    times = set(settings.times)
    heard = time.monotonic()
    any_callback = not team.all(callback is None)
    run = next(runs)
    if run.state.t in times and not run.state.steps:
        recorder.snapshot(run.snapshot())
    while True:
        try:
            for record in run.steps():
                if record is None:
                    recorder.start_again()
                if (record is None or record.step) and run.state.t in times:
                    recorder.snapshot(run.snapshot())
                if (
                    record
                    and any_callback
                    and (record.step or team.share(time.monotonic() - heard > HEARTBEAT_SECONDS))
                ):
                    with team.together("the callback failed"):
                        if callback:
                            callback(record)
                    heard = time.monotonic()
                if record:
                    recorder.step(record, run)
            return run
        except OutOfReach as error:
            team.log(f"flow: given up, as {error}")
            if not (following := next(runs, None)):
                raise ComputationError(str(error)) from None
            run = following


def _count_mass_rounding(state: State, settings: Settings, error: float) -> None:
    if state.error_estimate is not None:
        state.error_estimate += error
        if settings.tolerance and error > settings.tolerance / 10 and state.error_estimate > settings.tolerance:
            state.warnings.setdefault("error", missed(settings.tolerance, state.error_estimate, ILL_CONDITIONED_MASS))


def time_limits(checkpoint_seconds: Any = None, wall_seconds: Any = None) -> tuple[float, float | None]:
    interval = 600.0 if checkpoint_seconds is None else number(checkpoint_seconds, "checkpoint_seconds")
    if interval < 0:
        raise InputError(f"checkpoint_seconds must not be negative, not {interval:g}")
    return interval, None if wall_seconds is None else positive(wall_seconds, "wall_seconds")


def krylov_bounds(equation: Equation) -> KrylovBounds:
    """The a priori bounds for this equation's A and B. Collective.

    equation: one with symmetric negative semidefinite A and B and no mass matrices; else `InputError` says why not.

    >>> krylov_bounds(Equation(-np.diag([1, 10, 100]))).size(1e-6, h=0.1, Y=1.0, G=1.0)
    16
    """
    team = equation_team(equation)
    if not isinstance(equation, Equation):
        raise InputError("the a priori bounds are for matrix equations")
    with session(team) as cleanup:
        bounds = bounds_for(*assemble(cleanup, team, equation).pencils)
    return bounds


@contextmanager
def session(team: Team) -> Iterator[ExitStack]:
    """The processes agree on an error before they destroy PETSc's objects, which is collective too."""
    team.phase.seconds.clear()
    team.solves.clear()
    # Overflow is looked for where it matters, on all processes together.
    with one_blas_thread(), np.errstate(all="ignore"), ExitStack() as cleanup, team.together("the solver failed"):
        yield cleanup
