"""Draws the experiments' rows. Each function fills a matplotlib figure."""

from collections import defaultdict

import numpy as np
from matplotlib.ticker import MaxNLocator

LABELS = {"error": "relative error", "k": "iterations k", "columns": "columns of the basis"}
STYLES = ("-o", "--s", "-.^")
# Each kind of space has the same style in all figures.
SPACES = {"kept basis": 0, "extended": 1}
# And each method has the same colour.
METHODS = ("euler", "runge", "runge-phi1", "rk3", "rk4", "Lie-Trotter", "Strang", "projector splitting", "BUG")
REFERENCES = ("best of that rank", "a priori bound")
DIVERGED = 10.0


def curves(axes, rows, x, y, colour, style=None, scale="loglog", markers=True):
    """A curve for each value of the two columns that choose colour and style. Diverged runs are crosses on top."""
    groups, variants = defaultdict(list), defaultdict(list)
    for row in rows:
        groups[row[colour], row.get(style, "")].append(row)
    for (name, variant), group in groups.items():
        variants[name].append(variant)
        points = np.array([(row[x], row[y]) for row in group], dtype=float)
        diverged = points[:, 1] > DIVERGED if y == "error" else np.zeros(len(points), dtype=bool)
        look = STYLES[SPACES.get(variant, len(variants[name]) - 1)][: None if markers else -1]
        order = METHODS if name in METHODS else list(variants)
        shade = "black" if name in REFERENCES else f"C{order.index(name)}"
        label = ", ".join(filter(None, (name if isinstance(name, str) else f"{colour} {name:g}", variant)))
        look = ":" if name in REFERENCES or variant in REFERENCES else look
        getattr(axes, scale)(*points[~diverged].T, look, color=shade, markersize=4, label=label)
        axes.plot(
            points[diverged, 0],
            np.full(diverged.sum(), DIVERGED * 1.6 ** list(groups).index((name, variant))),
            "x",
            color=shade,
        )
    axes.set(xlabel=LABELS.get(x, x), ylabel=LABELS.get(y, y))
    axes.grid(alpha=0.3)


def _legend(figure):
    """Of the first panel's curves, to the right of the last panel."""
    entries = figure.axes[0].get_legend_handles_labels()
    figure.axes[-1].legend(*entries, loc="center left", bbox_to_anchor=(1.02, 0.5), fontsize="small")


def _panels(figure, rows, pairs, colour, style, **options):
    for axes, (x, y) in zip(figure.subplots(1, len(pairs), squeeze=False)[0], pairs):
        curves(axes, rows, x, y, colour, style, **options)
    _legend(figure)


def constant_source(figure, rows):
    _panels(figure, rows, [("n", "error")], "method", "variant")
    figure.axes[0].set_xscale("log", base=2)
    figure.axes[0].set_title("crosses mark runs that diverged", fontsize="small")


def mesh_refinement(figure, rows):
    _panels(figure, rows, [("n", "error"), ("n", "seconds")], "method", "variant")


def ranks(figure, rows):
    _panels(figure, rows, [("steps", "error"), ("steps", "seconds")], "rank", "variant")


def convergence(figure, rows):
    _panels(figure, rows, [("steps", "error"), ("seconds", "error")], "method", "variant")


def krylov_errors(figure, rows):
    figure.set_figheight(7)
    for method, pair in zip(("euler", "runge"), figure.subplots(2, 2, sharey=True)):
        for axes, x in zip(pair, ("k", "columns")):
            curves(axes, [row for row in rows if row["method"] == method], x, "error", "space", scale="semilogy")
            axes.set_title(method)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure)


def allen_cahn(figure, rows):
    figure.set_figheight(6.5)
    grid = figure.subplots(3, len(rows), subplot_kw={"xticks": [], "yticks": []})
    for column, row in zip(grid.T, rows):
        reference, X = row["fields"]
        for axes, field in zip(column, (reference, X, X - reference)):
            limit = abs(reference if axes is not column[2] else field).max()
            image = axes.imshow(field.T, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
            figure.colorbar(image, shrink=0.7, format="%.2g")
        column[0].set_title(f"t = {row['time']:g}")
        column[2].set_xlabel(f"relative error {row['error']:.1e}")
    names = (f"RK45, {row['rk45_seconds']:.2f} s", f"Euler at rank 2, {row['seconds']:.2f} s", "difference")
    for axes, name in zip(grid[:, 0], names):
        axes.set_ylabel(name)


def singular_values(figure, rows):
    _panels(figure, rows, [("index", "value")], "time", None, scale="semilogy")


def rank_adaptive(figure, rows):
    _panels(figure, rows, [("time", "error"), ("time", "rank")], "tolerance", "variant", scale="plot", markers=False)
    figure.axes[0].set_yscale("log")
