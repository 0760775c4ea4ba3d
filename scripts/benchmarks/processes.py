"""What the busiest process does as more of them share a run. These are counts, so the processes may share cores."""

from benchmarks.bench import table

KINDS = ("collectives", "messages", "exchanges")


def communication(bench, counts=(1, 2, 4, 8, 16)):
    cases = {
        "Heat, n = 2^18": {"name": "heat", "size": 2**18 // bench.shrink},
        "Riccati, 47^3": {"name": "cube", "size": round(47 / bench.shrink ** (1 / 3))},
        "Rail" if bench.rail else "Riccati, 100^2": {"name": "mesh", "size": bench.rail or 100},
    }

    def rows():
        for title, case in cases.items():
            runs = {ranks: bench.launch("solves.busiest", ranks, 1, **case) for ranks in counts}
            for ranks, run in runs.items():
                work, memory = run["entries"] / runs[counts[0]]["entries"], (run["least"] / 1e6, run["greatest"] / 1e6)
                sent = f"{run['bytes'] / 1e6:.0f}" if ranks > 1 else ""
                traffic = (f"{run[kind]:.0f}" if ranks > 1 else "" for kind in KINDS)
                yield title, ranks, f"{work:.2f}", "{:.0f} to {:.0f}".format(*memory), *traffic, sent

    head = ("Problem", "Processes", "Work", "Peak MB", *(kind.title() for kind in KINDS), "MB sent")
    table("The busiest process in a whole run", head, rows())
