"""How the time grows with the grid and with the number of modes, as tables and as plots."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

from benchmarks import problems
from benchmarks.bench import cell, figure, raced, table

OURS, THEIRS, SECOND = "C0", "C1", "C2"


def _plot(file, curves, xlabel, ticks):
    """Each curve has its label, its colour, and its runs by their place on the x axis."""
    axes = Figure(figsize=(7, 4.2), layout="constrained").subplots()
    for label, colour, runs in curves:
        seconds = {x: run["seconds"] for x, run in runs.items() if "seconds" in run}
        axes.loglog([*seconds], [*seconds.values()], "o-", color=colour, label=label)
    axes.set(xlabel=xlabel, ylabel="seconds on one core")
    axes.set_xticks([*ticks], [*ticks.values()])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(curves), frameon=False)
    axes.figure.savefig(file, dpi=110)


def with_grid(bench):
    sizes = [2**power for power in (5, 6, 7, 8, 9, 11, 14, 17)]
    dense = {n: bench.launch("solves.dense_burgers", n=n) for n in sizes if n <= 512}
    ours = {n: bench.launch("solves.built_in", name="burgers", n=n) for n in sizes}
    shear = {n: bench.launch("solves.built_in", name="shear-layer", n=n) for n in sizes[2::2] + sizes[-1:]}
    curves = [("Burgers", OURS, ours), ("Burgers by dense RK45", THEIRS, dense), ("Navier-Stokes", SECOND, shear)]
    ticks = {2**power: f"$2^{{{power}}}$" for power in range(5, 18, 2)}
    _plot(bench.figures / "time-by-grid.png", curves, "points on each side of the grid", ticks)
    rows = [(f"{n} x {n}", *raced(ours[n] | {"error": run["distance"]}, run)) for n, run in dense.items()][1:]
    last = f"\n\nOn 16384 x 16384 points: Burgers {cell(ours[2**14])} s, Navier-Stokes {cell(shear[2**14])} s."
    return table("Burgers' equation", ("Grid", "Ours", "Dense RK45", "Ratio"), rows) + last


def _fokker_planck(bench, modes):
    """Our run at the loosest tolerance that is as accurate as that of fpcross, and that one."""
    with TemporaryDirectory() as folder:
        theirs = bench.peer("fokker_planck", file := str(Path(folder, "X.npy")), modes=modes)
        if "seconds" in theirs:
            exact = problems.drift_density(problems.drift_samples(modes))
            theirs["error"] = np.linalg.norm(np.load(file) - exact) / np.linalg.norm(exact)
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        ours = bench.launch("tensors.ornstein_uhlenbeck", modes=modes, tolerance=tolerance)
        if ours["error"] <= theirs.get("error", 1e-3):
            break
    return ours, theirs


def with_modes(bench):
    heat = {modes: bench.launch("tensors.heat", n=4096, modes=modes) for modes in (3, 5, 10, 20, 50)}
    pairs = {modes: _fokker_planck(bench, modes) for modes in (3, 5, 10) if bench.peers}
    ours, theirs = ({modes: pair[side] for modes, pair in pairs.items()} for side in (0, 1))
    curves = [("Fokker-Planck", OURS, ours), ("Fokker-Planck by fpcross", THEIRS, theirs), ("heat", SECOND, heat)]
    _plot(bench.figures / "time-by-modes.png", curves, "modes", {modes: modes for modes in heat})
    races = [(modes, *raced(*pair)) for modes, pair in pairs.items()]
    rows = [(modes, figure(run["seconds"]), f"{run['memory'] / 1e6:.0f}", run["bond"]) for modes, run in heat.items()]
    first = table("A Fokker-Planck equation", ("Modes", "Ours", "fpcross", "Ratio"), races)
    return first + "\n" + table("Heat in many modes", ("Modes", "Seconds", "MB", "Largest bond"), rows)


def on_finer_grids(bench):
    """The work on the core should be the same on both grids."""
    names = "swirl conductivity mixed_derivative allen_cahn burgers porous_medium fisher rotation drift oscillators"
    cases = {name: {"name": name} for name in (*names.split(), "condensate")}
    cases |= {f"{name} to t = {end}": {"name": name, "end": end} for name, end in (("swirl", 20), ("oscillators", 40))}

    def row(title):
        runs = [bench.launch("smooth.solved", n=n, **cases[title]) for n in (2**11, 2**18)]
        counts = (", ".join(str(run[count]) for run in runs) for count in ("steps", "columns", "rank"))
        return title, *counts, ", ".join(map(cell, runs))

    return table(
        "Smooth PDEs on 2^11 and 2^18 points", ("Problem", "Steps", "Columns", "Rank", "Seconds"), map(row, cases)
    )
