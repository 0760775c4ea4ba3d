"""Starts each measurement in processes of its own. This one never initialises MPI, so that it can call mpirun."""

import json
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

N = 2**20


def printed_by(*command):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parents[1]), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, env=environment)
    if done.returncode:
        sys.exit(f"benchmark: {' '.join(done.args)} failed with exit code {done.returncode}")
    return done.stdout.splitlines()


def median(runs):
    """Of each number in these nested tables."""
    if isinstance(runs[0], dict):
        return {key: median([run.get(key, 0) for run in runs]) for key in runs[0]}
    return statistics.median(runs)


def table(title, head, rows):
    print(f"\n### {title}\n\n| {' | '.join(head)} |\n|{'---|' * len(head)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


@dataclass
class Bench:
    repeats: int = 3
    shrink: int = 1  # divides the large sizes, for a quick trial
    rail: str | None = None
    peers: str | None = None
    cookie: str | None = None
    launcher: tuple = ("mpirun",)
    units: list = field(default_factory=list)

    def launch(self, case, ranks=2, repeats=None, **arguments):
        command = (*self.launcher, "-n", ranks, sys.executable, "-m", "benchmarks", case, json.dumps(arguments))
        return median([json.loads(printed_by(*command)[-1]) for _ in range(repeats or self.repeats)])

    def in_qr(self, run):
        """The unit is taken anew beside each case, as a shared machine changes its speed."""
        self.units.append(self.launch("kernels.unit", 1, 1, n=N // self.shrink)["seconds"])
        return run | {"qr": run["seconds"] / statistics.median(self.units[-3:])}

    def pair(self, case, repeats, **arguments):
        """On 1 and 2 ranks, with the median speed-up. In turns, so that a drift meets both alike."""
        pairs = [[self.launch(case, ranks, 1, **arguments) for ranks in (1, 2)] for _ in range(repeats)]
        return sorted(pairs, key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])[repeats // 2]

    def peer(self, name, file, **arguments):
        return json.loads(printed_by(self.peers, "-m", "benchmarks.peers", name, file, json.dumps(arguments))[-1])

    def command(self, *arguments):
        """The time of perk-dist on 2 ranks, from the launch to the exit."""
        start = time.perf_counter()
        printed_by(*self.launcher, "-n", 2, sys.executable, "-m", "perk_dist", *arguments)
        return {"seconds": time.perf_counter() - start}
