#!/usr/bin/env python
"""Writes a PNG and a CSV for each figure of arXiv:2312.00172. Run it without mpirun."""

import argparse
import csv
import time
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from paper import experiments, figures
from threadpoolctl import threadpool_limits


def plan(quick):
    """For each figure: its title, the experiment, and how to draw it."""
    sizes = [2**k - 1 for k in range(5, 10 if quick else 12)]
    large = [2**k - 1 for k in ((12, 16, 20) if quick else (12, 14, 16, 18, 20))]
    counts = [10, 30, 100, 300, 1000] + ([] if quick else [3000, 10_000])
    longer = [3000, 10_000] if quick else [30_000, 100_000]
    steps = 100 if quick else 1000
    return [
        (
            "Mesh refinement with a constant source",
            partial(experiments.constant_source, sizes[:4] if quick else sizes, 1e-4 if quick else 1e-5),
            figures.constant_source,
        ),
        (
            f"Mesh refinement with a time-dependent source, {steps} steps",
            partial(experiments.mesh_refinement, sizes, large, steps),
            figures.mesh_refinement,
        ),
        ("Runge at several ranks", partial(experiments.ranks, counts), figures.ranks),
        ("The methods on the heat problem", partial(experiments.methods, counts), figures.convergence),
        ("Riccati at rank 20", partial(experiments.riccati, counts, longer), figures.convergence),
        ("Krylov errors in one step", partial(experiments.krylov_errors, range(1, 21)), figures.krylov_errors),
        ("Allen-Cahn", experiments.allen_cahn, figures.allen_cahn),
        ("Singular values of the five-phase problem", experiments.singular_values, figures.singular_values),
        ("Rank-adaptive Runge", experiments.rank_adaptive, figures.rank_adaptive),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="fewer steps and meshes")
    parser.add_argument("--only", type=int, nargs="+", choices=range(1, 10), metavar="N", help="just these figures")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for number, (title, experiment, draw) in enumerate(plan(arguments.quick), 1):
        if arguments.only and number not in arguments.only:
            continue
        start, path = time.perf_counter(), arguments.out / f"figure{number}"
        with threadpool_limits(1):  # the rivals get the same single thread
            rows = list(experiment())
        with path.with_suffix(".csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, [name for name in rows[0] if name != "fields"], extrasaction="ignore")
            writer.writeheader()
            writer.writerows(rows)
        figure = Figure(figsize=(11, 4.2), layout="constrained")
        draw(figure, rows)
        figure.suptitle(title)
        figure.savefig(path.with_suffix(".png"), dpi=90)
        print(f"{path}.png and .csv: {title} ({time.perf_counter() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
