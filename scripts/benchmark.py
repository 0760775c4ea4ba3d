#!/usr/bin/env python
"""Prints the tables of docs/performance.md. Run it without mpirun, on an idle machine with 16 GB of memory."""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks import report

PARTS = ("targets", "kernels", "methods", "solvers", "communication")


def launch(case, ranks, **arguments):
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "benchmarks", case, json.dumps(arguments)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parent), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, env=environment)
    if done.returncode:
        sys.exit(f"benchmark: {case} failed with exit code {done.returncode}")
    return json.loads(done.stdout.splitlines()[-1])


def median(runs):
    """Of each number in these nested tables."""
    return (
        {key: median([run[key] for run in runs]) for key in runs[0]}
        if isinstance(runs[0], dict)
        else statistics.median(runs)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="just these tables")
    parser.add_argument("--rail", type=Path, metavar="STEM", help="the rail model's files are STEM.A, .B, .C and .E")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each short case (default: 3)")
    parser.add_argument("--shrink", type=int, default=1, help="divide the large sizes by this power of 2, for a trial")
    arguments = parser.parse_args()
    units = []

    def measure(case, ranks=2, repeats=arguments.repeats, **more):
        # The unit is taken anew beside each case, as a shared machine changes its speed.
        units.append(launch("kernels.unit", 1, n=report.N // arguments.shrink)["seconds"])
        run = median([launch(case, ranks, **more) for _ in range(repeats)])
        return run | {"qr": run.get("seconds", 0) / statistics.median(units[-3:])}

    if arguments.shrink > 1:
        print(f"A trial: the large sizes are {arguments.shrink} times smaller than the tables say.")
    for part in arguments.only:
        getattr(report, part)(measure, arguments.shrink, *([arguments.rail] if part == "targets" else []))
    print(f"\nOne QR took {statistics.median(units):.2f} s (from {min(units):.2f} to {max(units):.2f}).")


if __name__ == "__main__":
    main()
