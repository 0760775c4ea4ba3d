#!/usr/bin/env python
"""Strong or weak scaling of a built-in example, locally or through slurm/. Writes MODE.csv and MODE.png."""

import argparse
import csv
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

SLURM = Path(__file__).resolve().parent.parent / "slurm"


def measure(arguments, ranks):
    mode, example, size, out = arguments.mode, arguments.example, arguments.size, arguments.out
    if arguments.slurm is not None:
        options = ["--wait", f"--ntasks={max(ranks)}", f"--output={out / mode}.log", *shlex.split(arguments.slurm)]
        jobs = [[SLURM / "submit", *options, SLURM / "scaling.sbatch", mode, example, size, out, *ranks]]
    else:
        program = [sys.executable, "-m", "perk_dist", "example", example]
        sizes = {count: size * count if mode == "weak" else size for count in ranks}
        jobs = [
            ["mpirun", "-n", count, *program, "--size", sizes[count], "--out", out / f"{mode}-{count}"]
            for count in ranks
        ]
    for job in jobs:
        if code := subprocess.run(list(map(str, job))).returncode:
            sys.exit(f"scaling: {job[0]} failed with exit code {code}")


def tabulate(mode, runs):
    """Speed-up is the work done per second, relative to the fewest ranks."""
    first, phases = runs[0], sorted({phase for run in runs for phase in run["phase_seconds"]})
    for run in runs:
        more = run["ranks"] / first["ranks"]
        speedup = first["solve_seconds"] / run["solve_seconds"] * (more if mode == "weak" else 1)
        row = {"ranks": run["ranks"], "size": run["shape"][0], "seconds": run["solve_seconds"]}
        row |= {"speedup": speedup, "efficiency": speedup / more}
        yield row | {phase: run["phase_seconds"].get(phase, 0.0) for phase in phases}


def draw(mode, rows, path):
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    speedup, efficiency, phases = figure.subplots(1, 3)
    ranks = np.array([row["ranks"] for row in rows])
    speedup.loglog(ranks, ranks / ranks[0], "k:", label="ideal")
    speedup.loglog(ranks, [row["speedup"] for row in rows], "o-", label="measured")
    speedup.legend()
    efficiency.semilogx(ranks, [row["efficiency"] for row in rows], "o-")
    efficiency.set_ylim(bottom=0)
    for axes, label in ((speedup, "speed-up"), (efficiency, "efficiency")):
        axes.set(xlabel="processes", ylabel=label)
        axes.set_xticks(ranks, map(str, ranks))
        axes.set_xticks([], minor=True)
    below = np.zeros(len(rows))
    for phase in list(rows[0])[5:]:
        seconds = [row[phase] for row in rows]
        phases.bar(list(map(str, ranks)), seconds, bottom=below, label=phase)
        below = below + seconds
    phases.set(xlabel="processes", ylabel="seconds on the first process")
    phases.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(f"{mode.title()} scaling")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["strong", "weak"])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--example", default="heat")
    parser.add_argument("--size", type=int, default=2**20 - 1, help="rows in all (strong), or on each process (weak)")
    parser.add_argument("--out", type=Path, required=True, help="finished runs in this folder are not repeated")
    parser.add_argument("--slurm", nargs="?", const="", metavar="OPTIONS", help="submit a job, as in --slurm=--time=30")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    folders = {count: arguments.out / f"{arguments.mode}-{count}" for count in sorted(set(arguments.ranks))}
    if missing := [count for count, folder in folders.items() if not (folder / "final").exists()]:
        measure(arguments, missing)
    rows = list(tabulate(arguments.mode, [json.loads((path / "run.json").read_text()) for path in folders.values()]))
    with (arguments.out / f"{arguments.mode}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    draw(arguments.mode, rows, arguments.out / f"{arguments.mode}.png")


if __name__ == "__main__":
    main()
