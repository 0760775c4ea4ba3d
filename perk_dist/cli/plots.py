"""The command plot. It needs no MPI. A picture that would show nothing is left out."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.cli.field_plots import FieldPicture
from perk_dist.cores.hosvd import bond_values, mode_svd
from perk_dist.cores.train import Train
from perk_dist.errors import InputError
from perk_dist.storage.coordinates import Grid, read_grid
from perk_dist.storage.folder import Folder, holds_factors, map_feedback, read_meta
from perk_dist.storage.stored import Stored, output_time, stored_fields

# More curves cannot be told apart by their colours.
MOST_CURVES = 8
# A longer row of gains is drawn by the extremes of so many stretches.
GAIN_SAMPLES = 2000
# An animation of more output times skips some.
MOST_FRAMES = 200
# At this pace the eye can follow each.
FRAMES_A_SECOND = 8
# On a linear scale, values below the largest by this factor are lost in the axis.
LINEAR_RANGE = 1e3
# So many panels of marginals lie side by side, or more if they would not fill a square.
MARGINALS_IN_A_ROW = 5

Draw = Callable[[Any], None]


def new_figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("pictures need matplotlib: pip install matplotlib") from None
    return Figure(figsize=(7, 4.5), layout="constrained")


def save_picture(draw: Draw, file: Path) -> None:
    draw(figure := new_figure())
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=120)
    print(f"wrote {file}")


def plot(path: Path, out: Path, times: Sequence[float] = (), animate: bool = False) -> None:
    folder = Folder(path)
    named = "fields" in folder.read_run()
    grid = read_grid(folder)
    outputs = folder.snapshots() | {read_meta(newest)["time"]: newest for newest in folder.restarts()[:1]}
    times = [output_time([*outputs], t, path) for t in times]
    saved = [t for t, solution in outputs.items() if holds_factors(solution)]
    # Opening a solution reads it all for its checksums, so only those that are drawn are opened.
    drawn = {*times, *_spread(saved, MOST_FRAMES if animate else MOST_CURVES)}
    solutions = {t: stored_fields(outputs[t]) for t in saved if t in drawn}
    gains = {t: solution for t, solution in outputs.items() if any(solution.glob("K*.npy"))}
    if missing := [t for t in times if t not in solutions | gains]:
        raise InputError(f"{path} has only expectation values at t = {missing[0]:g}")
    if animate and len(solutions) < 2:
        raise InputError(f"an animation needs the solution at several output times, and {path} has {len(solutions)}")
    pictures = dict(_curves(folder, gains, times))
    films = {}
    for name in solutions[max(solutions)] if solutions else ():
        values = {t: fields[name] for t, fields in solutions.items()}
        suffix = f"_{name}" * named
        chosen = {t: values[t] for t in times or [max(values)] if t in values}
        if any(X.core.any() for X in chosen.values()):
            pictures[f"singular_values{suffix}"] = partial(_singular_values, chosen if times else values)
            pictures[f"field{suffix}"] = partial(FieldPicture(name, chosen, grid).side_by_side, times=[*chosen])
            if len(chosen[max(chosen)].shape) > 3:
                pictures[f"marginals{suffix}"] = partial(_marginals, name, chosen, grid)
        elif chosen:
            print(f"{name} is zero, so it has no picture")
        frames = {t: values[t] for t in _spread([t for t, X in values.items() if X.core.any()], MOST_FRAMES)}
        if animate and frames:
            films[f"field{suffix}"] = FieldPicture(name, frames, grid)
    for name, draw in pictures.items():
        save_picture(draw, out / f"{name}.png")
    for name, film in films.items():
        _animation(film, out / f"{name}.gif")
    if not pictures:
        print(f"{path} has nothing to draw")


def _curves(folder: Folder, gains: Mapping[float, Path], times: Sequence[float]) -> Iterator[tuple[str, Draw]]:
    if len(history := folder.read_history()) > 1:
        yield "history", partial(_history, history)
    if (folder.path / "expectations.csv").exists() and len(table := folder.read_expectations()) > 1:
        yield "expectations", partial(_expectations, table)
    if gains and _gain_rows(gains[t := max((t for t in times if t in gains), default=max(gains))]).any():
        yield "gains", partial(_gains, gains, t)


def _spread(times: Sequence[float], most: int) -> list[float]:
    return [times[j] for j in np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)]


def _animation(picture: FieldPicture, file: Path) -> None:
    from matplotlib.animation import PillowWriter

    figure = new_figure()
    writer = PillowWriter(fps=FRAMES_A_SECOND)
    picture.side_by_side(figure, [min(picture.values)])  # which sets its size
    file.parent.mkdir(parents=True, exist_ok=True)
    with writer.saving(figure, str(file), dpi=80):
        for t in picture.values:
            figure.clear()
            picture.side_by_side(figure, [t])
            writer.grab_frame()
    print(f"wrote {file}")


def _history(history: Array, figure: Any) -> None:
    kinds = [column for column in ("step_error", "truncation_error", "krylov_error") if (history[column] > 0).any()]
    figure.set_size_inches(7, 7 if kinds else 5)
    sizes, steps, *errors = figure.subplots(2 + bool(kinds), sharex=True)
    t = np.where(np.isfinite(history["time"]), history["time"], np.nan)
    for column in ("rank", "basis_size"):
        sizes.plot(t, history[column], drawstyle="steps-pre", label=column.replace("_", " "))
    sizes.set(ylabel="columns", ylim=(0, 1.1 * history["basis_size"].max(initial=1)))
    sizes.legend()
    steps.semilogy(t, np.where(np.isfinite(t), history["step"], 1.0), ".-", markersize=3)
    steps.set(ylabel="step")
    for axes in errors:
        for column in kinds:
            known = np.where(history[column] > 0, history[column], np.nan)
            axes.semilogy(t, known, ".-", markersize=3, label=column.removesuffix("_error"))
        axes.set(ylabel="relative error of a step")
        axes.legend()
    figure.axes[-1].set(xlabel="t")


def _expectations(table: Array, figure: Any) -> None:
    axes = figure.subplots()
    for name in (table.dtype.names or ())[1:]:
        values = table[name]
        curves = {f"Re {name}": values.real, f"Im {name}": values.imag} if np.iscomplexobj(values) else {name: values}
        for label, curve in curves.items():
            axes.plot(table["time"], curve, ".-", markersize=3, label=label)
    # An energy that grows or decays by decades shows its rate on a logarithmic scale.
    values = np.concatenate([line.get_ydata() for line in axes.lines])
    is_wide = values.min() > 0 and values.max() > LINEAR_RANGE * values.min()
    axes.set(xlabel="t", ylabel="observable", yscale="log" if is_wide else "linear")
    axes.legend()


def _singular_values(values: Mapping[float, Stored], figure: Any) -> None:
    """Draws the singular values of a matrix at several times, or of a tensor's modes or bonds at the last."""
    axes = figure.subplots()
    times = [t for t, X in values.items() if X.core.any()]
    last = values[max(times)]
    if isinstance(last.core, Train):
        bonds = bond_values(last.core)
        highest = sorted(np.argsort([-len(s) for s in bonds], kind="stable")[:MOST_CURVES])
        curves = {f"bond of the modes {k} and {k + 1}, t = {max(times):g}": bonds[k] for k in highest}
    elif last.is_tensor:
        curves = {f"mode {mode}, t = {max(times):g}": mode_svd(last.core, mode)[1] for mode in range(last.core.ndim)}
    else:
        curves = {f"t = {t:g}": values[t].core.diagonal() for t in _spread(times, MOST_CURVES)}
    for label, s in curves.items():
        axes.semilogy(np.arange(1, len(s) + 1), s, ".-", label=label)
    axes.set(xlabel="index", ylabel="singular value")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()


def _marginals(name: str, values: Mapping[float, Stored], grid: Grid, figure: Any) -> None:
    """Draws a panel for each mode, with a curve for each time."""
    curves = {t: X.marginals() for t, X in values.items()}
    last = values[max(values)]
    count = len(last.shape)
    columns = min(count, max(math.isqrt(count), MARGINALS_IN_A_ROW))
    rows = -(-count // columns)
    figure.set_size_inches(2.4 * columns, 1.9 * rows + 0.4)
    figure.suptitle(f"{f'|{name}|²' if last.is_complex else name}, summed over all other modes")
    named = [*grid.items()]
    for mode, size in enumerate(last.shape):
        label, x = named[mode] if named and len(named[mode][1]) == size else (f"mode {mode}", np.arange(size))
        order = np.argsort(x, kind="stable")
        axes = figure.add_subplot(rows, columns, mode + 1, xlabel=label)
        for t, own in curves.items():
            axes.plot(x[order], own[mode][order], ".-" if size < 50 else "-", markersize=3, label=f"t = {t:g}")
    figure.axes[0].legend()


def _gain_rows(solution: Path) -> Array:
    """Returns the rows of the gain for the first inputs."""
    files = map_feedback(solution)
    if "K" in files:
        return np.asarray(files["K"][:MOST_CURVES])
    U, s, V = (files[f"K_{name}"] for name in "UsV")
    return (U[:MOST_CURVES] * s) @ V.conj().T


def _gains(gains: Mapping[float, Path], t: float, figure: Any) -> None:
    """Draws the rows of K at the time t, and their norms over time."""
    times = _spread([*gains], MOST_FRAMES)
    K = _gain_rows(gains[t])
    figure.set_size_inches(11 if len(times) > 1 else 7, 4.5)
    rows, *norms = figure.subplots(1, 1 + (len(times) > 1), squeeze=False)[0]
    name, K = ("|K|", abs(K)) if np.iscomplexobj(K) else ("K", K)
    stretches = np.array_split(np.arange(K.shape[1]), min(K.shape[1], GAIN_SAMPLES))
    for j, row in enumerate(K):
        states = np.unique([part[extreme(row[part])] for part in stretches for extreme in (np.argmin, np.argmax)])
        rows.plot(states, row[states], ".-" if len(states) < 50 else "-", label=f"input {j}")
    rows.set(title=f"{name} at the time {t:g} of the run", xlabel="state", ylabel="gain")
    rows.legend()
    for axes in norms:
        axes.plot(times, [np.linalg.norm(_gain_rows(gains[t]), axis=1) for t in times], ".-", markersize=3)
        axes.set(title="Norm of each input's gains", xlabel="time to go; for a filter, time since the start")
