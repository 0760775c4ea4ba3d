"""The command plot. It needs no MPI."""

from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.cores import plain_mode_dot
from perk_dist.errors import InputError
from perk_dist.linalg.hosvd import mode_svd
from perk_dist.storage.folder import Folder, holds_tensor, map_factors, map_tucker, read_meta

FIELD_SAMPLES, MOST_CURVES = 600, 8


def plot(path: Path, out: Path) -> None:
    folder = Folder(path)
    folder.read_run()
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plot needs matplotlib: pip install matplotlib") from None
    solutions = {t: path for t, path in folder.snapshots().items() if (path / "s.npy").exists() or holds_tensor(path)}
    solutions |= {read_meta(newest)["time"]: newest for newest in folder.restarts()[:1]}
    pictures: dict[str, Any] = {"history": (_history, folder.read_history(), (7, 7))}
    if solutions and holds_tensor(solutions[t := max(solutions)]):
        tensor = t, *map_tucker(solutions[t])
        if tensor[1].size:
            pictures |= {"singular_values": (_mode_values, tensor, (7, 4.5)), "field": (_slices, tensor, (13, 4.2))}
    elif solutions:
        pictures |= {
            "singular_values": (_singular_values, solutions, (7, 4.5)),
            "field": (_field, solutions, (6.5, 5.2)),
        }
    if (folder.path / "expectations.csv").exists() and len(table := folder.read_expectations()):
        pictures["expectations"] = (_expectations, table, (7, 4.5))
    out.mkdir(parents=True, exist_ok=True)
    for name, (draw, data, size) in pictures.items():
        figure = Figure(figsize=size, layout="constrained")
        draw(figure, data)
        figure.savefig(out / f"{name}.png", dpi=120)
        print(f"wrote {out / name}.png")


def _history(figure: Any, history: Array) -> None:
    sizes, steps, errors = figure.subplots(3, sharex=True)
    t = np.where(np.isfinite(history["time"]), history["time"], np.nan)
    for column in ("rank", "basis_size"):
        sizes.plot(t, history[column], drawstyle="steps-pre", label=column.replace("_", " "))
    sizes.set(ylabel="columns", ylim=(0, 1.1 * history["basis_size"].max(initial=1)))
    sizes.legend()
    steps.semilogy(t, np.where(np.isfinite(t), history["step"], 1.0), ".-", markersize=3)
    steps.set(ylabel="step")
    for column in ("step_error", "truncation_error", "krylov_error"):
        if (known := history[column] > 0).any():
            errors.semilogy(t, np.where(known, history[column], np.nan), label=column.removesuffix("_error"))
    errors.set(xlabel="t", ylabel="relative error estimate per step")
    if errors.lines:
        errors.legend()


def _expectations(figure: Any, table: Array) -> None:
    axes, t = figure.subplots(), np.where(np.isfinite(table["time"]), table["time"], 0.0)
    for name in (table.dtype.names or ())[1:]:
        values = table[name]
        curves = {f"Re {name}": values.real, f"Im {name}": values.imag} if np.iscomplexobj(values) else {name: values}
        for label, curve in curves.items():
            axes.plot(t, curve, ".-", markersize=3, label=label)
    axes.set(xlabel="t", ylabel="tr(M X)")
    axes.legend()


def _singular_values(figure: Any, solutions: dict[float, Path]) -> None:
    axes, times = figure.subplots(), sorted(solutions)
    for index in np.unique(np.linspace(0, len(times) - 1, MOST_CURVES).round().astype(int)):
        s = map_factors(solutions[times[index]])[1]
        axes.semilogy(np.arange(1, len(s) + 1), s, ".-", label=f"t = {times[index]:g}")
    axes.set(xlabel="index", ylabel="singular value")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()


def _field(figure: Any, solutions: dict[float, Path]) -> None:
    t = max(solutions)
    U, s, V = map_factors(solutions[t])
    rows, columns = _sampled(U), _sampled(V)
    axes = figure.subplots()
    name = _image(figure, axes, (U[rows] * s) @ V[columns].conj().T, (len(U), len(V)))
    sampled = f", sampled at {len(rows)} x {len(columns)}" if len(rows) * len(columns) < len(U) * len(V) else ""
    axes.set(title=f"{name} at t = {t:g}{sampled}", xlabel="column", ylabel="row")


def _sampled(F: Array) -> Array:
    return np.linspace(0, len(F) - 1, min(len(F), FIELD_SAMPLES)).round().astype(int)


def _image(figure: Any, axes: Any, X: Array, shape: tuple[int, int]) -> str:
    """Returns the name of what it shows."""
    name, X = ("|X|", abs(X)) if np.iscomplexobj(X) else ("X", X)
    reach = abs(X).max() or 1.0
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if min(X.max(), -X.min()) > 0.01 * reach else {}
    figure.colorbar(axes.imshow(X, extent=(0, shape[1], shape[0], 0), aspect="auto", **colours))
    return name


def _mode_values(figure: Any, tensor: tuple[float, Array, list[Array]]) -> None:
    axes, (t, core, _) = figure.subplots(), tensor
    for mode in range(core.ndim):
        s = mode_svd(core, mode)[1]
        axes.semilogy(np.arange(1, len(s) + 1), s, ".-", label=f"mode {mode}")
    axes.set(title=f"t = {t:g}", xlabel="index", ylabel="singular value")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()


def _slices(figure: Any, tensor: tuple[float, Array, list[Array]]) -> None:
    """Along the first three pairs of modes, through the point where the main direction of each mode peaks."""
    t, core, factors = tensor
    peaks = [int(abs(F[:, 0]).argmax()) for F in factors]
    pairs = [*combinations(range(min(core.ndim, 3)), 2)]
    for axes, (i, j) in zip(figure.subplots(1, len(pairs), squeeze=False)[0], pairs):
        rows = [F[_sampled(F) if mode in (i, j) else [peaks[mode]]] for mode, F in enumerate(factors)]
        X = plain_mode_dot(core, [None if mode in (i, j) else F for mode, F in enumerate(rows)])
        X = plain_mode_dot(X, [F if mode in (i, j) else None for mode, F in enumerate(rows)])
        name = _image(figure, axes, X.reshape(len(rows[i]), len(rows[j])), (len(factors[i]), len(factors[j])))
        where = ", ".join(":" if mode in (i, j) else str(peak) for mode, peak in enumerate(peaks))
        axes.set(title=f"{name}[{where}] at t = {t:g}", xlabel=f"mode {j}", ylabel=f"mode {i}")
