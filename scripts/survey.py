#!/usr/bin/env python
"""Holds the error estimate against the true error on random problems. Under mpirun, the processes share the seeds."""

import argparse
import os
import sys

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from mpi4py import MPI
from surveys.everyday import EVERYDAY_FAMILIES
from surveys.fields import FIELD_FAMILIES
from surveys.tensors import TENSOR_FAMILIES, TRAIN_FAMILIES
from surveys.trials import ALL_FAMILIES, trial

# These problems are small, so under the first kind whole modes would hide any fault of the second.
KINDS = ("auto", "adaptive")
GROUPS = {
    "matrices": ALL_FAMILIES,
    "tensors": TENSOR_FAMILIES,
    "fields": FIELD_FAMILIES,
    "everyday": EVERYDAY_FAMILIES,
    "trains": TRAIN_FAMILIES,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed (default: 0)")
    parser.add_argument("--count", type=int, default=500, help="the number of problems (default: 500)")
    parser.add_argument("--krylov", nargs="+", choices=KINDS, default=KINDS, help="just these kinds (default: both)")
    parser.add_argument("--families", choices=GROUPS, default="matrices", help="what to draw (default: matrices)")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    return any([survey(seeds, GROUPS[arguments.families], krylov) for krylov in arguments.krylov])


def survey(seeds, families, krylov):
    """Returns whether it has found a fault."""
    comm, trials = MPI.COMM_WORLD, []
    for seed in seeds[comm.rank :: comm.size]:
        trials.append(found := trial(seed, MPI.COMM_SELF, families, krylov))
        if found.faults() or (found.warning and not found.limited):
            print(", ".join(found.faults()) or "warned", krylov, found, flush=True)
    trials = comm.allreduce(trials)
    if comm.rank == 0:
        print(f"\nkrylov = {krylov}")
        report(trials)
    return any(found.faults() for found in trials)


def report(trials):
    free = [found for found in trials if not found.limited]
    quiet = [found.error / found.options["tolerance"] for found in trials if not found.warning]
    ratios = [found.estimate / found.error for found in trials]
    visible = [ratio for ratio, found in zip(ratios, trials) if found.error > found.options["tolerance"] / 100]
    print(f"{len(trials)} problems in {sum(found.seconds for found in trials):.0f} s of solving")
    for count in ("steps", "columns", "solves"):
        print(f"{count}: {np.mean([getattr(found, count) for found in trials]):.1f} on average")
    print(f"warned: {sum(bool(found.warning) for found in free)} of the {len(free)} without a limit on rank or space,")
    print(f"  and {sum(bool(found.warning) for found in trials if found.limited)} of the others")
    print(f"error / tolerance without a warning: median {np.median(quiet):.2g}, at most {max(quiet):.2g}")
    print(f"estimate / error: at least {np.nanmin(ratios):.2g}; where the error exceeds a hundredth of the tolerance,")
    print(f"  median {np.median(visible):.2g}, at most {max(visible):.3g}")
    print(f"faults: {sum(bool(found.faults()) for found in trials)}")


if __name__ == "__main__":
    sys.exit(main())
