#!/usr/bin/env python
"""Holds the error estimate against the true error on random problems. Under mpirun, the processes share the seeds."""

import argparse
import os
import sys

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from mpi4py import MPI
from surveys.trials import trial


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed (default: 0)")
    parser.add_argument("--count", type=int, default=500, help="the number of problems (default: 500)")
    arguments, comm, trials = parser.parse_args(), MPI.COMM_WORLD, []
    for seed in range(arguments.first + comm.rank, arguments.first + arguments.count, comm.size):
        trials.append(found := trial(seed, MPI.COMM_SELF))
        if found.faults() or (found.warning and not found.limited):
            print(", ".join(found.faults()) or "warned", found, flush=True)
    trials = comm.allreduce(trials)
    if comm.rank == 0:
        report(trials)
    return any(found.faults() for found in trials)


def report(trials):
    free = [found for found in trials if not found.limited]
    quiet = [found.error / found.options["tolerance"] for found in trials if not found.warning]
    ratios = [found.estimate / found.error for found in trials]
    visible = [ratio for ratio, found in zip(ratios, trials) if found.error > found.options["tolerance"] / 100]
    print(f"{len(trials)} problems in {sum(found.seconds for found in trials):.0f} s of solving")
    print(f"warned: {sum(bool(found.warning) for found in free)} of the {len(free)} without a limit on rank or space,")
    print(f"  and {sum(bool(found.warning) for found in trials if found.limited)} of the others")
    print(f"error / tolerance without a warning: median {np.median(quiet):.2g}, at most {max(quiet):.2g}")
    print(f"estimate / error: at least {np.nanmin(ratios):.2g}; where the error exceeds a hundredth of the tolerance,")
    print(f"  median {np.median(visible):.2g}, at most {max(visible):.3g}")
    print(f"faults: {sum(bool(found.faults()) for found in trials)}")


if __name__ == "__main__":
    sys.exit(main())
