#!/usr/bin/env python
"""Prints the tables of docs/performance.md, and draws its two plots. Run it without mpirun, on an idle machine."""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import beside, growth, processes, reductions
from benchmarks.bench import Bench

# These take one core each, so several may run at a time.
ON_ONE_CORE = {
    "plasma": beside.plasma,
    "reduction": reductions.reduction,
    "modes": growth.with_modes,
    "grid": growth.with_grid,
    "finer": growth.on_finer_grids,
    "steady": beside.steady_states,
    "lindblad": beside.lindblad,
    "small": beside.small_problems,
    "statements": beside.statements,
    "release": beside.release,
}
ALONE = {"processes": processes.speed_up, "communication": processes.communication}


def main():
    parts = ON_ONE_CORE | ALONE
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="just these tables")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the public models; the page lists its folders")
    parser.add_argument("--peers", metavar="PYTHON", help="an interpreter that has pyMOR, QuTiP and fpcross")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout of another release, to race")
    parser.add_argument("--also", nargs="+", default=(), metavar="SCRIPT", help="races of your own, to run at the end")
    parser.add_argument("--figures", type=Path, default=Path(), metavar="FOLDER", help="where the plots go")
    parser.add_argument("--jobs", type=int, default=1, help="tables that are measured at a time (default: 1)")
    parser.add_argument(
        "--limit", type=float, default=100, metavar="SECONDS", help="for a run of a peer (default: 100)"
    )
    arguments = parser.parse_args()
    bench = Bench(arguments.data, arguments.peers, arguments.release, arguments.figures, arguments.limit)
    if not (arguments.data and arguments.peers and arguments.release):
        print("Rows that need --data, --peers or --release are left out.", file=sys.stderr)

    def measure(name):
        if name in arguments.only:
            print(parts[name](bench), flush=True)

    with ThreadPoolExecutor(arguments.jobs) as pool:
        list(pool.map(measure, ON_ONE_CORE))
    list(map(measure, ALONE))
    for script in arguments.also:
        print(f"\n### {Path(script).name}\n", flush=True)
        subprocess.run([sys.executable, script], stdin=subprocess.DEVNULL, check=False)


if __name__ == "__main__":
    main()
