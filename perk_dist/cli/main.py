"""Dispatch, messages and exit codes."""

import signal
import sys
import time
from argparse import Namespace
from collections.abc import Sequence

from perk_dist import stack
from perk_dist.cli.arguments import parser
from perk_dist.cli.progress import report
from perk_dist.errors import InputError, PerkError
from perk_dist.parallel.launcher import launch
from perk_dist.parallel.signals import stop_requests

# A launcher ends the job when one process fails, so the others let the first one speak before they exit.
SPEAKING_SECONDS = 5


def main(argv: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    words = list(sys.argv[1:] if argv is None else argv)
    cut = words.index("--") if "--" in words else len(words)
    try:
        arguments = parser().parse_args(words[:cut])
        if arguments.command == "reduce":  # it has no checkpoint to write, so a signal just ends it
            stack.load(words[cut + 1 :])
            return _collective(arguments, started)
        if arguments.command in ("run", "example"):
            with stop_requests():  # from now on, as loading libraries and input can take long
                stack.load(words[cut + 1 :])
                with stop_requests():  # PETSc may have taken the signals
                    return _collective(arguments, started)
        return _serial(arguments) if launch().rank == 0 or arguments.command == "doctor" else 0
    except (PerkError, stack.StackError) as error:
        if launch().rank:
            time.sleep(SPEAKING_SECONDS)
        return report(error, launch().rank == 0)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _collective(arguments: Namespace, started: float) -> int:
    from perk_dist.cli.solving import solve_command

    return solve_command(arguments, started)


def _serial(arguments: Namespace) -> int:
    from perk_dist.cli import doctor, export, files, plots

    if arguments.command == "doctor":
        return doctor.doctor()
    try:
        if arguments.command == "info":
            files.info(arguments.folder)
        elif arguments.command == "plot":
            plots.plot(arguments.folder, arguments.out or arguments.folder / "plots", arguments.time, arguments.animate)
        elif arguments.command == "export":
            export.export(arguments.folder, arguments.file, arguments.time, arguments.all, arguments.resolution)
        else:
            files.convert(arguments.source, arguments.file)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or 'the output'}: {error.strerror or error}") from None
    return 0
