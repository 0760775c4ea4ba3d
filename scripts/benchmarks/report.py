"""The tables of scripts/benchmark.py, as Markdown. Each takes a function that measures a case."""

import math

import numpy as np

from perk_dist.examples import SIZES

N = 2**20
PHASES = ("setup", "factorise", "solve", "orthogonalise", "galerkin", "terms", "reduced")
# A modest cluster network.
LATENCY, BANDWIDTH = 2e-6, 1e10


def table(title, head, rows):
    print(f"\n### {title}\n\n| {' | '.join(head)} |\n|{'---|' * len(head)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def targets(measure, shrink, rail):
    """`shrink` divides the large sizes, for a quick trial."""
    n, timed = N // shrink, {}

    def in_qr(name, target, case, **arguments):
        run = timed[name] = measure(case, **arguments)
        return name, f"{target} QR", f"{run['qr']:.2f} QR ({run['seconds']:.2f} s)", run

    def rows():
        yield (row := in_qr("Heat, n = 2^20 - 1, 100 steps", 2, "solves.heat", n=n - 1))
        heat, long = row[-1], measure("solves.heat", n=n - 1, steps=1000)
        yield "The same, 1000 steps", "1.5 times that", f"{long['seconds'] / heat['seconds']:.2f} times", long
        yield in_qr("One step of it in extended spaces", 2.5, "solves.extended_step", n=n - 1)
        if rail:
            yield in_qr("Rail Riccati, tolerance 1e-6", 10, "solves.rail", stem=str(rail))
        yield in_qr("Allen-Cahn, n = 2^20, rank 8, mean step", 1, "solves.allen_cahn", n=n, repeats=1)
        run = measure("solves.small_allen_cahn", ranks=1)
        gain = f"{run['rk45_seconds'] / run['seconds']:.0f} times ({run['seconds']:.3f} s)"
        yield "Allen-Cahn, n = 256, rank 2, 1 rank", "50 times as fast as RK45", gain, run
        run = measure("kernels.orthogonalisation", n=n)
        yield "TSQR of 2^20 x 32", "2 times as fast as SLEPc", f"{run['slepc_seconds'] / run['seconds']:.2f} times", run
        run = measure("kernels.tridiagonal", n=n)
        yield (
            "Tridiagonal block solve",
            "2.5 times LAPACK's time",
            f"{run['seconds'] / run['lapack_seconds']:.2f} times",
            run,
        )
        # In turns, so that a drift in the machine's speed meets both alike.
        pairs = [[measure("solves.heat", ranks=ranks, repeats=1, n=2 * n - 1) for ranks in (1, 2)] for _ in range(7)]
        one, two = sorted(pairs, key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])[len(pairs) // 2]
        yield (
            "Heat, n = 2^21 - 1, 2 ranks against 1",
            "1.6 times as fast",
            f"{one['seconds'] / two['seconds']:.2f} times",
            two,
        )
        run = measure("solves.heat", n=10 * n - 1, repeats=1)
        growth = (
            f"{run['seconds'] / heat['seconds']:.1f} times the time, {run['memory'] / heat['memory']:.1f} the memory"
        )
        yield "Heat, ten times the n", "12 times", growth, run
        held = f"{heat['memory'] / heat['share']:.2f} times ({heat['memory'] / 1e6:.0f} MB)"
        yield "Heat, peak memory of a rank", "3 times its share", held, heat
        run = measure("solves.heat", n=16 * n - 1, repeats=1)
        yield "Heat, n = 2^24 - 1", "16 GB", f"{run['all_memory'] / 1e9:.1f} GB ({run['seconds']:.0f} s)", run

    table("Targets", ("Work", "Target", "Measured", "Error"), ((*row, f"{run['error']:.2e}") for *row, run in rows()))
    shares = (
        [name, *(f"{run['phases'].get(p, 0) / run['seconds']:.0%}" for p in PHASES)] for name, run in timed.items()
    )
    table("Time by phase", ("Work", *PHASES), shares)


def kernels(measure, shrink):
    run = measure("kernels.rates", n=N // shrink)
    title = f"Kernels on 2^20 x 32: a rank has {run['gemm'] / 1e9:.0f} GFlop/s and {run['bandwidth'] / 1e9:.0f} GB/s"
    rows = (
        (name, f"{kernel['seconds']:.3f}", f"{kernel['gemm']:.0%}", f"{kernel['bandwidth']:.0%}")
        for name, kernel in run.items()
        if isinstance(kernel, dict)
    )
    table(title, ("Kernel", "Seconds", "Share of GEMM rate", "Share of bandwidth"), rows)


def methods(measure, shrink):
    names = ("runge", "rk3", "rk4")

    def rows():
        for example, n in SIZES.items():
            for tolerance in (1e-3, 1e-5):
                runs = measure(
                    "solves.methods", ranks=1, repeats=1, name=example, n=n, tolerance=tolerance, names=names
                )
                yield (
                    example,
                    f"{tolerance:.0e}",
                    *(f"{runs[m]['seconds']:.2f} ({runs[m]['error']:.0e})" for m in names),
                )

    table("Seconds (and error) of each method, on 1 rank", ("Example", "Tolerance", *names), rows())


def solvers(measure, shrink):
    def rows():
        for name, preconditioner in (("direct", "lu"), ("iterative", "gamg"), ("automatic", None)):
            run = measure("solves.plane", side=round(1000 / shrink**0.5), preconditioner=preconditioner, repeats=1)
            phases = (f"{run['phases'][phase]:.1f}" for phase in ("factorise", "solve"))
            yield name, f"{run['seconds']:.1f}", *phases, f"{run['memory'] / 1e9:.1f}", f"{run['error']:.1e}"

    head = ("Solver", "Seconds", "Setting up", "Solving", "GB on a rank", "Error")
    table("A 2D Laplacian with 10^6 rows as A", head, rows())


def communication(measure, shrink, counts=(1, 2, 4, 8, 16), steps=100):
    """The first rank is the root of every tree, so its counts are those of the critical path."""
    kinds = ("collectives", "messages", "exchanges", "bytes")
    traffic = {
        (name, ranks): measure(case, ranks=ranks, repeats=1, n=4096)["traffic"]
        for name, case in (("heat", "solves.heat"), ("Allen-Cahn", "solves.allen_cahn"))
        for ranks in counts
    }
    rows = ((*key, *(f"{run.get(kind, 0) / steps:.1f}" for kind in kinds)) for key, run in traffic.items())
    table("Communication of the first rank in a mean step", ("Problem", "Ranks", *kinds), rows)

    run = measure("solves.heat", ranks=1, n=2 * N // shrink - 1)
    serial = run["phases"]["reduced"]
    tall = (run["seconds"] - serial) * shrink / (2 * N)
    levels = np.log2(counts[1:])
    fits = {kind: np.polyfit(levels, [traffic["heat", ranks][kind] for ranks in counts[1:]], 1) for kind in kinds}

    def seconds(n, ranks):
        depth = math.log2(ranks)
        collectives, messages, exchanges, volume = (np.polyval(fits[kind], depth) for kind in kinds)
        network = LATENCY * (2 * depth * collectives + messages + exchanges) + 2 * depth * volume / BANDWIDTH
        return tall * n / ranks + serial + network, network

    rows = (
        (ranks, *(f"{seconds(n, ranks)[0]:.2f}" for n in (2**24, N * ranks)), f"{seconds(0, ranks)[1]:.3f}")
        for ranks in (4, 16, 64, 256, 1024, 4096)
    )
    title = f"A model, not a measurement: seconds for heat at {LATENCY * 1e6:g} us and {BANDWIDTH / 1e9:g} GB/s"
    table(title, ("Ranks", "n = 2^24", "2^20 rows a rank", "Of which network"), rows)
