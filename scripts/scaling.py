#!/usr/bin/env python
"""Strong or weak scaling of your problem file or a built-in example, locally or through slurm/.

Writes MODE.csv and MODE.png. Finished runs of the same problem and size in the folder are not repeated.
"""

import argparse
import csv
import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

SLURM = Path(__file__).resolve().parent.parent / "slurm"
DEFAULT_SIZE = 2**20 - 1


def strings(value):
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from strings(item)
    elif isinstance(value, str):
        yield value


def identity(arguments):
    """What the runs of one study have in common. Of a problem, that is its text and the files that it names."""
    if not arguments.problem:
        return {"example": arguments.example, "size": arguments.size, "version": version("perk-dist")}
    try:
        text = arguments.problem.read_text(encoding="utf-8-sig")
        names = {part for name in strings(tomllib.loads(text)) for part in (name, name.rpartition(":")[0])}
    except (OSError, ValueError) as error:
        sys.exit(f"scaling: cannot read {arguments.problem}: {error}")
    files = {}
    for name in sorted(names):
        with suppress(OSError, ValueError), (arguments.problem.parent / Path(name).expanduser()).open("rb") as file:
            files[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return {"problem": text, "files": files, "version": version("perk-dist")}


def home(arguments):
    """The folder of the runs: `out`, or one inside it if that holds another study."""
    stamp, mode, folder = json.dumps(identity(arguments), indent=1), arguments.mode, arguments.out
    record = folder / f"{mode}.json"
    if record.read_text() != stamp if record.exists() else any(folder.glob(f"{mode}-*")):
        folder /= hashlib.sha256(stamp.encode()).hexdigest()[:12]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / record.name).write_text(stamp)
    return folder


def run_folders(arguments, folder, ranks):
    return [folder / (f"{arguments.mode}-{ranks}" + f".{j}" * (j > 1)) for j in range(1, arguments.repeats + 1)]


def report(path):
    """Of a finished run, or None."""
    with suppress(OSError, ValueError):
        if (run := json.loads((path / "run.json").read_text()))["status"] == "complete":
            return run
    return None


def measure(arguments, folder):
    mode, size, counts = arguments.mode, arguments.size, arguments.ranks
    missing = [(n, path) for n in counts for path in run_folders(arguments, folder, n) if not report(path)]
    for _, path in missing:  # the time of a resumed run would say nothing
        shutil.rmtree(path, ignore_errors=True)
    if arguments.slurm is not None and missing:
        ranks = sorted({count for count, _ in missing})
        options = [f"--ntasks={max(ranks)}", f"--output={arguments.out / mode}.log", *shlex.split(arguments.slurm)]
        what = [arguments.problem.resolve(), "-"] if arguments.problem else [arguments.example, size]
        jobs = [[SLURM / "submit", "--wait", *options, SLURM / "scaling.sbatch", mode, *what, folder, *ranks]]
    else:
        jobs = []
        for count, path in missing:
            example = ["example", arguments.example, "--size", size * count if mode == "weak" else size]
            command = ["run", arguments.problem] if arguments.problem else example
            jobs.append(["mpirun", "-n", count, sys.executable, "-m", "perk_dist", *command, "--out", path])
    environment = os.environ | {"PERK_DIST_REPEATS": str(arguments.repeats)}
    for job in jobs:
        if code := subprocess.run(list(map(str, job)), env=environment).returncode:
            sys.exit(f"scaling: {job[0]} failed with exit code {code}")


def tabulate(mode, studies):
    """A row for the median of each list of repeats. Speed-up is the work in a second, relative to the fewest ranks."""
    studies = [sorted(repeats, key=lambda run: run["solve_seconds"]) for repeats in studies]
    runs = [repeats[(len(repeats) - 1) // 2] for repeats in studies]
    first, phases = runs[0], sorted({phase for run in runs for phase in run["phase_seconds"]})
    for run, repeats in zip(runs, studies):
        more, seconds = run["ranks"] / first["ranks"], run["solve_seconds"]
        speedup = first["solve_seconds"] / seconds * (more if mode == "weak" else 1)
        row = {"ranks": run["ranks"], "size": run["shape"][0], "seconds": seconds}
        row |= {"speedup": speedup, "efficiency": speedup / more}
        row |= {phase: run["phase_seconds"].get(phase, 0.0) for phase in phases}
        row["other"] = max(seconds - sum(run["phase_seconds"].values()), 0.0)
        row |= {"seconds_least": repeats[0]["solve_seconds"], "seconds_greatest": repeats[-1]["solve_seconds"]}
        ranges = {phase: run["phase_seconds_range"][phase] for phase in (*phases, "other")}
        for name, ends in (ranges | {"memory": run["peak_memory_bytes"]}).items():
            row |= {f"{name}_{end}": value for end, value in ends.items()}
        solvers = run["linear_solvers"]
        row["solvers"] = "; ".join(sorted({solver["method"] for solver in solvers}))
        yield row | {what: sum(solver[what] for solver in solvers) for what in ("columns", "iterations")}


def draw(title, rows, path):
    figure = Figure(figsize=(14, 7.5), layout="constrained")
    (speedup, efficiency, memory), (phases, balance, solves) = figure.subplots(2, 3)
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    ranks, labels = columns["ranks"], list(map(str, columns["ranks"]))
    speedup.plot(ranks, ranks / ranks[0], "k:", label="ideal")
    speedup.plot(ranks, columns["speedup"], "o-", label="median, and range of the repeats")
    ends = (columns["speedup"] * columns["seconds"] / columns[f"seconds_{end}"] for end in ("least", "greatest"))
    speedup.vlines(ranks, *ends)
    speedup.set(yscale="log", ylabel="speed-up")
    efficiency.plot(ranks, columns["efficiency"], "o-", label="measured")
    efficiency.set(ylabel="efficiency")
    for end, who in (("greatest", "busiest"), ("least", "idlest")):
        memory.plot(ranks, columns[f"memory_{end}"] / 1e6, "o-", label=f"{who} process")
    memory.set(ylabel="peak memory in MB")
    for what in ("columns", "iterations"):
        solves.plot(ranks, columns[what], "o-", label=what)
    solves.set(ylabel="linear solves")
    solves.set_title("\n".join(sorted(set(columns["solvers"]))), fontsize="small")
    for axes in (speedup, efficiency, memory, solves):
        axes.set(xscale="log", xlabel="processes", ylim=None if axes is speedup else (0, None))
        axes.set_xticks(ranks, labels)
        axes.set_xticks([], minor=True)
        axes.legend()
    names = list(columns)[5 : list(columns).index("other") + 1]
    below, places = np.zeros(len(rows)), np.arange(len(rows))
    for j, name in enumerate(names):
        phases.bar(labels, columns[name], bottom=below, label=name, color=f"C{j}")
        below = below + columns[name]
        least, greatest = columns[f"{name}_least"], columns[f"{name}_greatest"]
        beside = places + 0.8 * ((j + 0.5) / len(names) - 0.5)
        balance.bar(beside, greatest, 0.8 / len(names), color=f"C{j}", alpha=0.35)
        balance.bar(beside, least, 0.8 / len(names), color=f"C{j}")
    phases.set(xlabel="processes", ylabel="seconds on the first process")
    phases.legend(loc="upper left", bbox_to_anchor=(1, 1))
    balance.set(xlabel="processes", ylabel="least and greatest seconds over the processes")
    balance.set_xticks(places, labels)
    figure.suptitle(title)
    figure.savefig(path, dpi=110)


def parsed():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["strong", "weak"])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--problem", type=Path, metavar="FILE", help="a problem file, for a strong study")
    what.add_argument("--example", default="heat")
    parser.add_argument("--size", type=int, help="rows of the example in all (strong), or on each process (weak)")
    parser.add_argument("--repeats", type=int, default=3, help="runs on each number of processes (default: 3)")
    parser.add_argument("--out", type=Path, required=True, help="the folder of the study")
    parser.add_argument("--slurm", nargs="?", const="", metavar="OPTIONS", help="submit a job, as in --slurm=--time=30")
    arguments = parser.parse_args()
    if arguments.problem and (arguments.mode == "weak" or arguments.size):
        parser.error("a problem file has one size, so it takes a strong study without --size")
    if min(arguments.repeats, *arguments.ranks) < 1:
        parser.error("--ranks and --repeats must be at least 1")
    arguments.size, arguments.ranks = arguments.size or DEFAULT_SIZE, sorted(set(arguments.ranks))
    return arguments


def main():
    arguments = parsed()
    mode, folder = arguments.mode, home(arguments)
    measure(arguments, folder)
    studies = [[report(path) for path in run_folders(arguments, folder, count)] for count in arguments.ranks]
    if not all(map(all, studies)):
        sys.exit(f"scaling: not all runs in {folder} have finished; the same command goes on with the others")
    rows = list(tabulate(mode, studies))
    with (arguments.out / f"{mode}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    size = f"{arguments.size} rows on each process" if mode == "weak" else " x ".join(map(str, studies[0][0]["shape"]))
    name = arguments.problem.name if arguments.problem else arguments.example
    draw(f"{mode.title()} scaling of {name}, {size}", rows, arguments.out / f"{mode}.png")


if __name__ == "__main__":
    main()
