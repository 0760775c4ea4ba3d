"""The coordinates of each mode, which a result keeps for its pictures and exports. Local."""

import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from perk_dist.arrays import Array
from perk_dist.storage.folder import DamagedError, Folder, map_array

# By name, in the order of the modes.
Grid = Mapping[str, Array]


def default_names(modes: int) -> list[str]:
    return [*"xyz"[:modes]] if modes <= 3 else [f"x{mode}" for mode in range(modes)]


def write_grid(folder: Folder, grid: Grid) -> None:
    """Writes the grid into the folder, in the place of any earlier one."""
    partial = folder.path / ".coordinates.partial"
    path = _place(folder)
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir()
    for mode, (name, points) in enumerate(grid.items()):
        np.save(partial / f"{mode}_{name}.npy", points)
    for old in _files(folder):
        old.unlink()
    path.mkdir(exist_ok=True)
    for new in [*partial.iterdir()]:
        new.rename(path / new.name)
    partial.rmdir()


def read_grid(folder: Folder) -> Grid:
    """Returns the grid of a run, which is empty if it had none."""
    files = sorted(_files(folder), key=lambda file: int(file.name.partition("_")[0]))
    grid = {file.stem.partition("_")[2]: np.array(map_array(file)) for file in files}
    sizes = [*zip(*folder.shapes().values())] if grid else []
    if len(grid) != len(sizes) or not all(x.ndim == 1 and len(x) in own for x, own in zip(grid.values(), sizes)):
        raise DamagedError(f"{_place(folder)} is damaged: it does not fit the shape of the solution")
    return grid


def _place(folder: Folder) -> Path:
    return folder.path / "coordinates"


def _files(folder: Folder) -> list[Path]:
    return [file for file in _place(folder).glob("*_*.npy") if file.name.partition("_")[0].isdecimal()]
