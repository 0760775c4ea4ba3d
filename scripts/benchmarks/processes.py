"""The tables on several processes."""

from benchmarks.bench import figure, table

KINDS = ("collectives", "messages", "exchanges")


def speed_up(bench):
    cases = {
        "Heat, 2^20 x 2^20": ("solves.built_in", {"name": "heat", "n": 2**20 - 1}),
        "Swirl, 2^17 x 2^17": ("smooth.solved", {"name": "swirl", "n": 2**17}),
        "Burgers, 2^17 x 2^17": ("smooth.solved", {"name": "burgers", "n": 2**17}),
        "Allen-Cahn, 2^17 x 2^17": ("smooth.solved", {"name": "allen_cahn", "n": 2**17}),
        "Heat in 10 modes of 2^20": ("tensors.heat", {"n": 2**20, "modes": 10, "swings": 0}),
        "Riccati on a mesh of 47^3": ("solves.spots", {"side": 47}),
    }

    def rows():
        for title, (case, arguments) in cases.items():
            one, two = (bench.launch(case, ranks, **arguments)["seconds"] for ranks in (1, 2))
            yield title, figure(one), figure(two), f"{one / two:.2f}"

    return table("Seconds on two processes", ("Problem", "1 process", "2 processes", "Speed-up"), rows())


def communication(bench, counts=(2, 16)):
    """These are counts, so the processes may share cores."""
    cases = {"Heat, 2^18 x 2^18": {"name": "heat", "size": 2**18}, "Riccati on 47^3": {"name": "cube", "size": 47}}

    def rows():
        for title, case in cases.items():
            runs = {ranks: bench.launch("solves.busiest", ranks, **case) for ranks in (1, *counts)}
            for ranks in counts:
                run = runs[ranks]
                traffic = (f"{run[kind]:.0f}" for kind in KINDS)
                yield title, ranks, f"{run['entries'] / runs[1]['entries']:.2f}", f"{run['memory'] / 1e6:.0f}", *traffic

    head = ("Problem", "Processes", "Share of the solves", "Peak MB", *(kind.title() for kind in KINDS))
    return table("The busiest process in a whole run", head, rows())
