"""Starts commands. The process that runs these tests never starts MPI, as it could then not start mpirun."""

import subprocess
import sys
from pathlib import Path

PERK_DIST = Path(sys.executable).with_name("perk-dist")


def command(ranks, *words, program=PERK_DIST):
    return [*(["mpirun", "-n", str(ranks)] if ranks else []), str(program), *map(str, words)]


def run(ranks, *words, program=PERK_DIST, code=0, timeout=200, **options):
    """Ranks 0 means no launcher."""
    limited = ["timeout", str(timeout), *command(ranks, *words, program=program)]
    done = subprocess.run(limited, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def python(ranks, *words, **options):
    return run(ranks, *words, program=sys.executable, **options)


def one_message(done):
    assert "Traceback" not in done.stderr
    (line,) = (line for line in done.stderr.splitlines() if line.startswith("perk-dist:"))
    return line
