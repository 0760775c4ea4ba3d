"""The command reduce. Collective."""

import math
import sys
import time
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.cli.export import write_arrays
from perk_dist.cli.plots import save_picture
from perk_dist.control.hankel import make_aim
from perk_dist.control.model import ReducedModel
from perk_dist.control.reduction import opened, reduced
from perk_dist.errors import InputError
from perk_dist.parallel.team import Team
from perk_dist.problem.file import parse
from perk_dist.problem.loading import load_plant
from perk_dist.problem.reader import Reader
from perk_dist.storage.claim import check_writable
from perk_dist.storage.solutions import write_rows

MODEL_FILES = ("model.npz", "model.mat", "V.npy", "W.npy")
# The responses are drawn this far beyond the slowest and the fastest pole of the model.
FREQUENCY_MARGIN = 30.0
# The model alone is cheap to evaluate, so it is drawn at so many frequencies.
MODEL_FREQUENCIES = 600


def reduce_command(team: Team, arguments: Namespace) -> None:
    began = time.monotonic()
    out = arguments.out
    tables = team.decide(parse, arguments.file, True)
    keys = ("order", "tolerance", "horizon", "kind", "match_dc")
    flags = {key: value for key in keys if (value := vars(arguments)[key]) is not None}
    aim = make_aim(**tables.get("reduce", {}) | flags)
    table = tables["equation"]
    if arguments.frequencies < 0:
        raise InputError(f"--frequencies must not be negative, not {arguments.frequencies}")
    team.decide(_check_free, out)
    read = Reader(
        team, arguments.file.parent, (), lambda line: None if team.rank else print(f"read {line}", flush=True)
    )
    with team.together("cannot set up the problem", InputError):
        A, B, C, E = load_plant(read, table)
        D = read.small(table, "feedthrough" if "M" in table or "feedthrough" in table else "D", None)
    with opened(A, B, C, E, D, team.comm) as plant:
        model = reduced(plant, aim, table.get("discrete", False))
        seconds = time.monotonic() - began
        team.decide(partial(out.mkdir, parents=True, exist_ok=True))
        for name, block in {"V": model.V, "W": model.W}.items():
            write_rows(plant.layout, out / f"{name}.npy", block, f"cannot write to {out}")
        team.decide(_write_model, model, out)
        frequencies = team.decide(_frequencies, model, arguments.frequencies)
        response = plant.response(np.exp(1j * frequencies) if model.discrete else 1j * frequencies)
    errors = np.linalg.norm(response - model.response(frequencies), 2, (1, 2)) if len(frequencies) else frequencies
    doubts = [*model.warnings, *team.decide(_write_pictures, model, aim.kind, frequencies, response, errors, out)]
    if team.rank == 0:
        for doubt in doubts:
            print(f"perk-dist: warning: {doubt}", file=sys.stderr)
        bound = "" if math.isnan(model.error_bound) else f"; error bound {model.error_bound:.2e}"
        seen = f"; largest error at {len(errors)} frequencies {errors.max():.2e}" if len(errors) else ""
        print(f"reduced {plant.layout.size} states to {len(model.A)} in {seconds:.2f} s{bound}{seen}")


def _check_free(out: Path) -> None:
    check_writable(out)
    if any((out / name).exists() for name in MODEL_FILES):
        raise InputError(f"{out} already holds a model; choose another output folder")


def _write_model(model: ReducedModel, out: Path) -> None:
    for name in MODEL_FILES[:2]:
        write_arrays(out / name, {key: getattr(model, key) for key in (*"ABCD", "hankel_values", "error_bound")})


def _frequencies(model: ReducedModel, count: int) -> Array:
    """Returns frequencies that are evenly spread on a logarithmic scale. Up to a third of them are resonances."""
    poles = np.linalg.eigvals(model.A)
    poles = np.log(poles[poles != 0] + 0j) if model.discrete else poles
    if not (count and (poles := poles[poles != 0]).size):
        return np.zeros(0)
    resonances = np.unique(abs(poles.imag[abs(poles.imag) > 2 * abs(poles.real)]))[: count // 3]
    highest = math.pi if model.discrete else abs(poles).max() * FREQUENCY_MARGIN
    lowest = min(abs(poles).min(), highest) / FREQUENCY_MARGIN
    return np.union1d(np.geomspace(lowest, highest, count - len(resonances)), resonances)


def _write_pictures(
    model: ReducedModel, kind: str, frequencies: Array, response: Array, errors: Array, out: Path
) -> list[str]:
    """Returns a warning if that is not possible."""
    try:
        if len(model.hankel_values):
            save_picture(partial(_hankel_values, model, kind), out / "hankel_values.png")
        if len(frequencies):
            save_picture(partial(_responses, model, frequencies, response, errors), out / "response.png")
    except InputError as error:
        return [str(error)]
    return []


def _hankel_values(model: ReducedModel, kind: str, figure: Any) -> None:
    axes = figure.subplots()
    values = model.hankel_values
    order = len(model.A)
    for label, part in {"kept": slice(order), "dropped": slice(order, None)}.items():
        axes.semilogy(np.arange(1, len(values) + 1)[part], values[part], "o", markersize=4, label=label)
    axes.set(xlabel="index", ylabel="LQG characteristic value" if kind == "lqg" else "Hankel value")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()


def _responses(model: ReducedModel, frequencies: Array, response: Array, errors: Array, figure: Any) -> None:
    figure.set_size_inches(7, 6.5)
    axes, phases = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    dense = np.union1d(np.geomspace(frequencies[0], frequencies[-1], MODEL_FREQUENCIES), frequencies)
    angles = np.unwrap(np.angle(model.response(dense)[:, 0, 0]))
    # The plant's angles are put on the turn of the model's.
    near = angles[np.searchsorted(dense, frequencies)]
    phases.semilogx(dense, np.degrees(angles))
    phases.semilogx(
        frequencies, np.degrees(near + np.angle(response[:, 0, 0] * np.exp(-1j * near))), "o", fillstyle="none"
    )
    phases.set(xlabel="angular frequency", ylabel="phase from input 0\nto output 0, in degrees")
    axes.loglog(dense, np.linalg.norm(model.response(dense), 2, (1, 2)), label=f"model of order {len(model.A)}")
    axes.loglog(frequencies, np.linalg.norm(response, 2, (1, 2)), "o", fillstyle="none", label="plant")
    axes.loglog(frequencies, errors, ".-", label="error")
    if not math.isnan(model.error_bound):
        axes.axhline(model.error_bound, color="black", linestyle="--", label="error bound")
    axes.set(ylabel="largest singular value of the response")
    axes.legend()
