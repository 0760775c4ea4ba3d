"""Counts of communication, and the model of scaling that rests on them."""

import math

import numpy as np

from benchmarks.bench import N, table

KINDS = ("collectives", "messages", "exchanges", "bytes")
# A modest cluster network.
LATENCY, BANDWIDTH = 2e-6, 1e10


def hops(traffic, ranks):
    """Latencies on the critical path. A collective takes log2 P, as by recursive doubling."""
    return math.log2(ranks) * traffic.get("collectives", 0) + traffic.get("messages", 0) + traffic.get("exchanges", 0)


def communication(bench, counts=(2, 4, 8, 16)):
    """The first rank is the root of every tree, so its counts are those of the critical path."""
    cases = {
        "heat": ("solves.heat", {"n": 4096}),
        "Allen-Cahn": ("solves.allen_cahn", {"n": 4096}),
        "mesh": ("solves.mesh", {"model": bench.rail or 100}),
    }
    traffic = {
        (name, ranks): bench.launch(case, ranks, 1, **arguments)["traffic"]
        for name, (case, arguments) in cases.items()
        for ranks in counts
    }
    rows = ((*key, *(run.get(kind, 0) for kind in KINDS)) for key, run in traffic.items())
    table("Communication of the first process in a whole run", ("Problem", "Processes", *KINDS), rows)

    def network(name, ranks):
        """Collectives grow by their depth alone. The other counts are extended linearly in log P."""
        fits = (np.polyfit(np.log2(counts), [traffic[name, P].get(kind, 0) for P in counts], 1) for kind in KINDS)
        extended = {kind: max(np.polyval(fit, math.log2(ranks)), 0) for kind, fit in zip(KINDS, fits)}
        return LATENCY * hops(extended, ranks) + math.log2(ranks) * extended["bytes"] / BANDWIDTH

    heat = bench.launch("solves.heat", 1, n=2 * N // bench.shrink - 1)
    row = (heat["seconds"] - heat["phases"]["reduced"]) * bench.shrink / (2 * N)
    mesh = bench.launch("solves.mesh", 1, **cases["mesh"][1])

    def on_grid(n, ranks):
        return row * n / ranks + heat["phases"]["reduced"] + network("heat", ranks)

    def on_mesh(ranks):
        """A group solves for a whole pole, so no more groups work at once than there are poles."""
        poles, serial = mesh["phases"]["factorise"] + mesh["phases"]["solve"], mesh["phases"]["reduced"]
        tall = mesh["seconds"] - poles - serial
        return poles / min(ranks, mesh["poles"]) + tall / ranks + serial + network("mesh", ranks)

    rows = (
        (ranks, *(f"{s:.2f}" for s in (on_grid(2**24, ranks), on_grid(N * ranks, ranks), on_mesh(ranks))))
        for ranks in (2, 4, 16, 64, 256, 1024, 4096)
    )
    title = f"A model, not a measurement: seconds at {LATENCY * 1e6:g} us and {BANDWIDTH / 1e9:g} GB/s"
    table(title, ("Processes", "Heat, n = 2^24", "Heat, 2^20 rows each", "Mesh"), rows)
