"""Starts each measurement in processes of its own. This one never initialises MPI, so that it can call mpirun."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[1]


def measured_by(*command, path=(), limit=None):
    """Returns the JSON in the last line that the command prints."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (*path, SCRIPTS))), "OMP_NUM_THREADS": "1"}
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "env": environment, "timeout": limit}
    return json.loads(subprocess.run([*map(str, command)], check=True, **options).stdout.splitlines()[-1])


def table(title, head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def figure(value):
    """Returns a time or a ratio with two digits, or all those before the point."""
    return f"{value:#.2g}".rstrip(".") if value < 10 else f"{value:.0f}"


def cell(run):
    """Returns the seconds of a run, with its error if that is known."""
    if "failure" in run:
        return run["failure"]
    return figure(run["seconds"]) + (f" ({run['error']:.0e})" if "error" in run else "")


def raced(ours, theirs):
    """Returns the cells of both runs, and how many times as long theirs has taken."""
    ratio = "" if "failure" in ours | theirs else figure(theirs["seconds"] / ours["seconds"])
    return cell(ours), cell(theirs), ratio


@dataclass
class Bench:
    data: Path | None = None
    peers: str | None = None
    release: Path | None = None
    figures: Path = Path()
    limit: float = 100.0  # seconds, for a run of a peer
    launcher: tuple = ("mpirun",)

    def launch(self, case, ranks=1, path=(), **arguments):
        """One process runs without the launcher, which would bind those of several jobs to one core."""
        launcher = (*self.launcher, "-n", ranks) if ranks > 1 else ()
        return measured_by(*launcher, sys.executable, "-P", "-m", "benchmarks", case, json.dumps(arguments), path=path)

    def peer(self, name, file, **arguments):
        try:
            return measured_by(
                self.peers, "-m", "benchmarks.peers", name, file, json.dumps(arguments), limit=self.limit
            )
        except subprocess.TimeoutExpired:
            return {"failure": f"over {self.limit:.0f}"}
        except subprocess.CalledProcessError:
            return {"failure": "fails"}
