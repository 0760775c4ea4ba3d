#!/usr/bin/env python
"""Prints the tables of docs/performance.md. Run it without mpirun, on an idle machine with 16 GB of memory."""

import argparse
import statistics
import sys
from pathlib import Path

from benchmarks import beside, processes, report
from benchmarks.bench import Bench

PARTS = {
    "targets": report.targets,
    "meshes": report.meshes,
    "undamped": report.undamped,
    "tensors": report.tensors,
    "fields": report.fields,
    "grids": report.grids,
    "peers": beside.steady_states,
    "reduction": beside.reduction,
    "lindblad": beside.lindblad,
    "kernels": report.kernels,
    "methods": report.methods,
    "solvers": report.solvers,
    "communication": processes.communication,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="just these tables")
    parser.add_argument("--rail", type=Path, metavar="STEM", help="the rail model's files are STEM.A, .B, .C and .E")
    parser.add_argument("--peers", metavar="PYTHON", help="an interpreter that has pyMOR, QuTiP and fpcross")
    parser.add_argument("--cookie", metavar="FILE", help="the cookie problem, as a .mat file with the cell A and b")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each short case (default: 3)")
    parser.add_argument("--shrink", type=int, default=1, help="divide the large sizes by this power of 2, for a trial")
    arguments = parser.parse_args()
    bench = Bench(
        arguments.repeats, arguments.shrink, arguments.rail and str(arguments.rail), arguments.peers, arguments.cookie
    )
    if arguments.shrink > 1:
        print(f"A trial: the large sizes are {arguments.shrink} times smaller than the tables say.")
    if not (arguments.rail and arguments.peers and arguments.cookie):
        print("Rows that need --rail, --peers or --cookie are left out.", file=sys.stderr)
    for part in arguments.only:
        PARTS[part](bench)
    if units := bench.units:
        print(f"\nOne QR took {statistics.median(units):.2f} s (from {min(units):.2f} to {max(units):.2f}).")


if __name__ == "__main__":
    main()
