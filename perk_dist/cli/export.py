"""The command export: factors for NumPy and MATLAB, or values for xarray and ParaView. It needs no MPI."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from perk_dist.cli.export_values import VALUE_SUFFIXES, export_values, unused
from perk_dist.cli.new_files import new_file
from perk_dist.cores.train import as_train, core_arrays
from perk_dist.errors import InputError
from perk_dist.reading.limits import check_memory
from perk_dist.storage.coordinates import read_grid
from perk_dist.storage.folder import (
    Folder,
    factor_folders,
    holds_tensor,
    map_factors,
    map_feedback,
    map_tucker,
    read_meta,
)
from perk_dist.storage.stored import output_time

FACTOR_SUFFIXES = (".npz", ".mat")
# The words of a variable's name, of which the first is any field's. Joined, two names may be the same.
Name = tuple[str, ...]


def export(path: Path, file: Path, t: float | None, every: bool = False, resolution: Sequence[int] = ()) -> None:
    folder = Folder(path)
    suffix = file.suffix.lower()
    folder.read_run()
    if suffix not in (*FACTOR_SUFFIXES, *VALUE_SUFFIXES):
        raise InputError(f"{file} must end in .npz or .mat for factors, or in {', '.join(VALUE_SUFFIXES)} for values")
    outputs = _chosen(folder, t, every := every or (suffix == ".pvd" and t is None))
    if suffix in VALUE_SUFFIXES:
        return export_values(folder, outputs, file, every, resolution)
    if resolution:
        raise InputError(f"a {suffix} file gets the factors, so it has no resolution")
    has_trains = any((solution / "core0.npy").exists() for solution in outputs.values())
    found = [_arrays(solution, has_trains) for solution in outputs.values()]
    named = [*(_stacked(found) if every else found[0]).items()]
    named += [(("", "grid", name), x) for name, x in read_grid(folder).items()]
    arrays: dict[str, Any] = {}
    for words, X in named:
        name = "_".join(filter(None, words)).replace("-", "_")
        arrays[unused(_in_matlab(name) if suffix == ".mat" else name, arrays)] = X
    write_arrays(file, arrays)


def _in_matlab(name: str) -> str:
    """Returns a short name in ASCII that starts with a letter, as MATLAB needs. Greek letters are spelt out."""
    plain = "".join(
        letter if letter.isascii() else re.sub(r"\W", "", unicodedata.name(letter, "_").split()[-1].lower())
        for letter in unicodedata.normalize("NFKD", name)
        if not unicodedata.combining(letter)
    )
    return (plain if plain[0].isalpha() else f"x{plain}")[:60]


def write_arrays(file: Path, arrays: dict[str, Any]) -> None:
    """Writes the arrays to a new .npz or .mat file."""
    if file.suffix.lower() == ".mat" and max(np.asarray(X).nbytes for X in arrays.values()) >= 2**31:
        raise InputError(f"{file}: a .mat variable holds at most 2 GiB; export to .npz")
    with new_file(file) as partial, partial.open("xb") as stream:
        if file.suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            scipy.io.savemat(stream, arrays, oned_as="column")


def _chosen(folder: Folder, t: float | None, every: bool) -> dict[float, Path]:
    outputs = folder.outputs()
    if every:
        if not outputs:
            raise InputError(f"{folder.path} has no output yet")
        return outputs
    if t is None and not folder.final.exists():
        raise InputError(f"{folder.path} has no final value, because its run is not complete")
    t = max(outputs) if t is None else output_time([*outputs], t, folder.path)
    return {t: outputs[t]}


def _arrays(solution: Path, as_trains: bool) -> dict[Name, Any]:
    arrays: dict[Name, Any] = {}
    for field, folder in factor_folders(solution).items():
        if holds_tensor(folder):
            core, factors = map_tucker(folder)
            own = core_arrays(as_train(core) if as_trains else core) | {f"U{mode}": F for mode, F in enumerate(factors)}
        else:
            own = dict(zip("UsV", map_factors(folder)))
        arrays |= {(field, name): X for name, X in own.items()}
    meta = read_meta(solution)
    for name, parts in meta.get("expectations", {}).items():
        arrays["", "expectation", name] = complex(*parts) if len(parts) > 1 else parts[0]
    return arrays | {("t",): meta["time"]} | {(name,): K for name, K in map_feedback(solution).items()}


def _stacked(solutions: list[dict[Name, Any]]) -> dict[Name, Any]:
    """Returns what all times have. Factors are filled up with zeros to the highest rank."""
    stacked = {}
    for name in (name for name in solutions[0] if all(name in arrays for arrays in solutions)):
        shape = (len(solutions), *np.max([np.shape(arrays[name]) for arrays in solutions], axis=0).astype(int))
        try:
            check_memory(8 * math.prod(shape), f"{name[-1]} of shape {tuple(map(int, shape))}")
        except ValueError as error:
            raise InputError(f"cannot export all times at once: {error}") from None
        stacked[name] = np.zeros(shape, np.result_type(*(arrays[name] for arrays in solutions[-1:]), float))
        for index, arrays in enumerate(solutions):
            stacked[name][index, *map(slice, np.shape(arrays[name]))] = arrays[name]
    return stacked
