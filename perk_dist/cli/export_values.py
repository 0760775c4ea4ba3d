"""The values of fields on a part of their grid, as NetCDF for xarray and as VTK for ParaView. It needs no MPI."""

import math
from collections.abc import Collection, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from perk_dist.arrays import Array, is_complex
from perk_dist.cli.new_files import new_file
from perk_dist.errors import InputError
from perk_dist.reading.limits import check_memory
from perk_dist.storage.coordinates import Grid, default_names, read_grid
from perk_dist.storage.folder import Folder, holds_factors
from perk_dist.storage.stored import stored_fields

VALUE_SUFFIXES = (".nc", ".vtr", ".vtk", ".pvd")
# By default a field gets about so many values, or 16 MB.
EXPORTED_POINTS = 1 << 21


def export_values(
    folder: Folder, outputs: dict[float, Path], file: Path, every: bool, resolution: Sequence[int]
) -> None:
    """Writes the values of those `outputs` that have the solution. With `every`, the time is an axis."""
    shape = folder.read_run()["shape"]
    suffix = file.suffix.lower()
    if not (outputs := {t: path for t, path in outputs.items() if holds_factors(path)}):
        raise InputError(f"{folder.path} has no solution at that time, as its run saved other outputs there")
    if suffix != ".nc" and len(shape) > 3:
        raise InputError(f"VTK has three dimensions, and this tensor has {len(shape)}; export to .nc")
    if every and suffix in (".vtr", ".vtk"):
        raise InputError(f"a {suffix} file holds one time; for all of them, export to .pvd")
    spread = _indices(shape, resolution, len(outputs) if suffix == ".nc" else 1)
    whole = read_grid(folder) or dict(zip(default_names(len(shape)), map(np.arange, shape)))
    # ParaView finds a point only among ascending coordinates.
    indices = [np.argsort(x, kind="stable")[at] for x, at in zip(whole.values(), spread)]
    grid = {name: x[at].astype(float) for (name, x), at in zip(whole.items(), indices)}
    if suffix == ".nc":
        _netcdf(file, grid, {t: _values(path, indices) for t, path in outputs.items()}, every)
    elif suffix == ".pvd":
        with new_file(file) as partial:
            parts = {t: file.with_name(f"{file.stem}_{number:04d}.vtr") for number, t in enumerate(outputs)}
            for t, part in parts.items():
                _vtk(part, grid, _values(outputs[t], indices))
            partial.write_text(_collection(parts))
    else:
        _vtk(file, grid, _values(outputs[max(outputs)], indices))


def _indices(shape: Sequence[int], resolution: Sequence[int], copies: int) -> list[Array]:
    """Evenly spread, from the first to the last."""
    if len(resolution) not in (0, 1, len(shape)) or min(resolution, default=1) < 1:
        raise InputError(f"--resolution takes one positive number, or one for each of the {len(shape)} modes")
    counts = np.minimum(resolution or round(EXPORTED_POINTS ** (1 / len(shape))), shape).tolist()
    try:
        check_memory(16 * copies * math.prod(counts), f"{copies} time(s) of {' x '.join(map(str, counts))} values")
    except ValueError as error:
        raise InputError(f"{error}; choose a lower --resolution") from None
    return [np.linspace(0, size - 1, count).round().astype(int) for size, count in zip(shape, counts)]


def _values(solution: Path, indices: Sequence[Array]) -> dict[str, Array]:
    """Neither format has complex numbers."""
    found: dict[str, Array] = {}
    for name, X in stored_fields(solution).items():
        values = X.at(indices)
        parts = {f"{name}_real": values.real, f"{name}_imag": values.imag} if is_complex(values) else {name: values}
        for key, part in parts.items():
            found[unused(key, found)] = part
    return found


def unused(name: str, taken: Collection[str]) -> str:
    """Returns the name with as many underscores after it as set it apart."""
    return unused(f"{name}_", taken) if name in taken else name


def _library(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"this format needs {package}: pip install {package}") from None


def _netcdf(file: Path, grid: Grid, values: dict[float, dict[str, Array]], every: bool) -> None:
    xarray = _library("xarray", "xarray")
    last = values[max(values)]
    variables: dict[str, Any] = {}
    for name in last:
        free = unused(name, ["time", *grid, *variables, *(other for other in last if other != name)])
        variables[free] = ["time", *grid], np.array([at[name] for at in values.values()])
    dataset = xarray.Dataset(variables, {"time": [*values], **grid})
    with new_file(file) as partial:
        (dataset if every else dataset.isel(time=0)).to_netcdf(partial)


def _vtk(file: Path, grid: Grid, values: dict[str, Array]) -> None:
    convert = _library("vtkmodules.util.numpy_support", "vtk").numpy_to_vtk
    mesh = _library("vtkmodules.vtkCommonDataModel", "vtk").vtkRectilinearGrid()
    axes = [*grid.values(), np.zeros(1)][:3]
    mesh.SetDimensions(*map(len, axes))
    for letter, x in zip("XYZ", axes):
        getattr(mesh, f"Set{letter}Coordinates")(convert(x, deep=True))
    for name, X in values.items():
        array = convert(X.ravel("F"), deep=True)  # the first coordinate runs fastest
        array.SetName(name)
        mesh.GetPointData().AddArray(array)
    mesh.GetPointData().SetActiveScalars(next(iter(values)))
    if file.suffix.lower() == ".vtk":
        writer = _library("vtkmodules.vtkIOLegacy", "vtk").vtkRectilinearGridWriter()
        writer.SetFileTypeToBinary()
    else:
        writer = _library("vtkmodules.vtkIOXML", "vtk").vtkXMLRectilinearGridWriter()
    with new_file(file) as partial:
        partial.touch()  # which names the cause where VTK would only fail
        writer.SetFileName(str(partial))
        writer.SetInputData(mesh)
        if not writer.Write():
            raise OSError("VTK could not write it")


def _collection(parts: dict[float, Path]) -> str:
    """ParaView's list of files by time."""
    rows = "".join(f'<DataSet timestep="{t!r}" file={quoteattr(part.name)}/>\n' for t, part in parts.items())
    return f'<?xml version="1.0"?>\n<VTKFile type="Collection">\n<Collection>\n{rows}</Collection>\n</VTKFile>\n'
