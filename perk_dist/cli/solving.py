"""The commands run, example and reduce. Collective."""

import logging
import math
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from perk_dist.cli.progress import Reporter, on_terminal, report
from perk_dist.cli.reducing import reduce_command
from perk_dist.errors import InputError, PerkError, PerkWarning, Stopped
from perk_dist.examples import SIZES
from perk_dist.examples.problems import Example, example
from perk_dist.integrate.run import Record
from perk_dist.integrate.settings import make_settings
from perk_dist.linalg.operators.inputs import check_index_range
from perk_dist.linalg.solvers.options import unused_options
from perk_dist.parallel.deadline import time_limit
from perk_dist.parallel.launcher import check_launcher
from perk_dist.parallel.signals import stop_requests
from perk_dist.parallel.team import LOG, Team, team_of
from perk_dist.parallel.threads import one_blas_thread
from perk_dist.problem.file import parse, solve_options
from perk_dist.problem.loading import load
from perk_dist.reading.limits import check_memory
from perk_dist.solver import solve, time_limits
from perk_dist.storage.claim import check_output
from perk_dist.storage.folder import Folder
from perk_dist.storage.result import rank_of

# Less than any example needs for each row.
BYTES_PER_ROW = 300


def solve_command(arguments: Namespace, started: float) -> int:
    team = team_of()
    check_launcher(team.size)
    try:
        with (
            one_blas_thread(),
            _decisions_shown(arguments.verbose),
            warnings.catch_warnings(action="ignore", category=PerkWarning),
        ):
            if arguments.command == "reduce":
                reduce_command(team, arguments)
                return 0
            with time_limit(arguments.wall_seconds), team.together("cannot set up the problem", InputError):
                if arguments.out:
                    team.decide(check_output, Folder(arguments.out), arguments.resume)
                problem = _from_file(team, arguments) if arguments.command == "run" else _built_in(team, arguments)
            _solve(team, problem, arguments, started)
    except PerkError as error:
        code = report(error, team.rank == 0)
        team.comm.Barrier()  # the launcher ends the job at the first exit
        return code
    return 0


@contextmanager
def _decisions_shown(verbose: bool) -> Iterator[None]:
    handler = logging.StreamHandler(sys.stdout)
    level = LOG.level
    if verbose:
        LOG.addHandler(handler)
        LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)


def _from_file(team: Team, arguments: Namespace) -> Example:
    tables = team.decide(parse, arguments.file)
    try:
        options = solve_options(tables)
        limits = {key: options.pop(key) for key in ("checkpoint_seconds", "wall_seconds") if key in options}
        time_limits(**limits)
        span = make_settings(**options).span
    except InputError as error:
        raise InputError(f"{arguments.file}: {error}") from None
    del options["span"]
    say = (lambda _: None) if team.rank else (lambda line: print(f"read {line}", flush=True))
    equation, initial, loaded = load(team, arguments.file.parent, tables, say)
    return Example(equation, span, initial, options | limits | loaded)


def _built_in(team: Team, arguments: Namespace) -> Example:
    size = SIZES[arguments.name] if arguments.size is None else arguments.size
    if size < 1:
        raise InputError(f"--size must be positive, not {size}")
    check_index_range(f"--size {size}", max(2 * size, 12 * size // team.size))
    try:
        check_memory(BYTES_PER_ROW * size / team.size, f"{size} rows")
    except ValueError as error:
        raise InputError(f"--size: {error}") from None
    problem = example(arguments.name, size)
    if arguments.tolerance is not None:
        for key in ("method", "step", "rank", "krylov_tolerance"):
            problem.options.pop(key, None)
    elif arguments.step is not None:
        problem.options.pop("tolerance", None)
    chosen = {key: getattr(arguments, key) for key in ("method", "step", "tolerance", "rank")}
    problem.options.update({key: value for key, value in chosen.items() if value is not None})
    return problem


def _solve(team: Team, problem: Example, arguments: Namespace, started: float) -> None:
    options: dict[str, Any] = {**problem.options, "out": arguments.out, "resume": arguments.resume}
    limits = [time_limits(None, wall)[1] for wall in (options.get("wall_seconds"), arguments.wall_seconds)]
    if any(limits):
        options["wall_seconds"] = max(min(filter(None, limits)) - (time.monotonic() - started), 1e-9)
    with (
        closing(
            Reporter(problem.span, sys.stdout, team.rank == 0 and on_terminal() and not arguments.verbose)
        ) as progress,
        stop_requests() as signals,
    ):

        def callback(record: Record) -> None:
            if team.rank == 0:
                progress(record)
            if signals and not arguments.out:
                raise Stopped(f"stopped by a signal at t = {record.time:g}; without --out nothing was saved")

        result = solve(problem.equation, problem.span, problem.initial, callback=callback, **options)
    error = problem.error(result.final) if problem.error else None
    unused = unused_options(team)
    if team.rank:
        return
    for message in (*result.warnings, *map(_why_unused, unused)):
        print(f"perk-dist: warning: {message}\n", end="", file=sys.stderr)  # in one write, which mpirun keeps whole
    if arguments.out:
        print(f"result in {arguments.out}")
    if error is not None:
        print(f"relative error against the exact solution: {error:.3e}")
    fields = result.final if isinstance(result.final, dict) else {"": result.final}
    shape = " x ".join(map(str, next(iter(fields.values())).shape))
    end = "its steady state" if math.isinf(problem.span[1]) else f"t = {problem.span[1]:g}"
    estimate = "" if math.isnan(result.error_estimate) else f"; estimated error {result.error_estimate:.1e}"
    print(
        f"solved {shape} to {end} in {result.steps} steps and {result.solve_seconds:.2f} s"
        f" on {team.size} MPI process{'es' * (team.size > 1)}; X has {rank_of(result.final)}{estimate}"
    )


def _why_unused(name: str) -> str:
    if name.startswith(("ksp_", "pc_")):
        return f"-{name} has no effect; write -left_{name} or -right_{name}"
    return f"-{name} had no effect: it is misspelt, or is for a solver that this run did not use"
