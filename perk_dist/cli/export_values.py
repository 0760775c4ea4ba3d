"""The values of fields on a part of their grid, as NetCDF for xarray and as VTK for ParaView. It needs no MPI."""

import math
from collections.abc import Collection, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from perk_dist.arrays import Array, is_complex
from perk_dist.cli.new_files import new_file
from perk_dist.cores.train import FEW_MODES, MOST_AXES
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
    whole = read_grid(folder) or dict(zip(default_names(len(shape)), map(np.arange, _first_sizes(folder))))
    if len(shape) > FEW_MODES and not resolution:
        return _netcdf_of_marginals(file, outputs, whole, every)
    if len(shape) >= MOST_AXES:
        raise InputError(f"{len(shape)} modes are too many for an array; without --resolution, you get the marginals")
    counts = _counts(shape, resolution, len(outputs) if suffix == ".nc" else 1)
    common = {name: _axis(name, x, count) for (name, x), count in zip(whole.items(), counts)}
    grid = {name: axis.points for name, axis in common.items()}
    # A field that does not lie on the coordinates gets an axis of its own, which counts its rows.
    indices = {
        field or "X": [
            common[name] if size == len(x) else _axis(f"{name}_{size}", np.arange(size), count)
            for (name, x), size, count in zip(whole.items(), own, counts)
        ]
        for field, own in folder.shapes().items()
    }
    if suffix == ".nc":
        return _netcdf(file, {t: _values(path, indices) for t, path in outputs.items()}, every)
    for field in [
        field for field, own in indices.items() if any(a.name not in grid and len(a.points) > 1 for a in own)
    ]:
        print(f"{field} lies on other points, so it is left out; export to .nc to get it")
        del indices[field]
    if suffix == ".pvd":
        with new_file(file) as partial:
            parts = {t: file.with_name(f"{file.stem}_{number:04d}.vtr") for number, t in enumerate(outputs)}
            for t, part in parts.items():
                _vtk(part, grid, _values(outputs[t], indices))
            partial.write_text(_collection(parts))
    else:
        _vtk(file, grid, _values(outputs[max(outputs)], indices))


class _Axis(NamedTuple):
    name: str
    rows: Array
    points: Array


# The values of a field, or of its real or imaginary part, with their axes.
Variables = dict[str, tuple[list[_Axis], Array]]


def _first_sizes(folder: Folder) -> list[int]:
    """Returns the size of each mode in the first field that has that coordinate."""
    return [next((n for n in sizes if n > 1), 1) for sizes in zip(*folder.shapes().values())]


def _axis(name: str, x: Array, count: int) -> _Axis:
    """Returns so many evenly spread points. They ascend, as ParaView finds a point only among such."""
    rows = np.argsort(x, kind="stable")[np.linspace(0, len(x) - 1, min(count, len(x))).round().astype(int)]
    return _Axis(name, rows, x[rows].astype(float))


def _counts(shape: Sequence[int], resolution: Sequence[int], copies: int) -> list[int]:
    """Returns the number of points in each mode."""
    if len(resolution) not in (0, 1, len(shape)) or min(resolution, default=1) < 1:
        raise InputError(f"--resolution takes one positive number, or one for each of the {len(shape)} modes")
    counts = np.minimum(resolution or round(EXPORTED_POINTS ** (1 / len(shape))), shape).tolist()
    try:
        check_memory(16 * copies * math.prod(counts), f"{copies} time(s) of {' x '.join(map(str, counts))} values")
    except ValueError as error:
        raise InputError(f"{error}; choose a lower --resolution") from None
    return counts


def _values(solution: Path, axes: Mapping[str, list[_Axis]]) -> Variables:
    """Neither format has complex numbers."""
    found: Variables = {}
    fields = stored_fields(solution)
    for name, own in axes.items():
        values = fields[name].at([axis.rows for axis in own]).reshape([len(axis.rows) for axis in own])
        parts = {f"{name}_real": values.real, f"{name}_imag": values.imag} if is_complex(values) else {name: values}
        for key, part in parts.items():
            found[unused(key, found)] = own, part
    return found


def unused(name: str, taken: Collection[str]) -> str:
    """Returns the name with as many underscores after it as set it apart."""
    return unused(f"{name}_", taken) if name in taken else name


def _library(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"this format needs {package}: pip install {package}") from None


def _netcdf(file: Path, values: dict[float, Variables], every: bool) -> None:
    """A field has no axis for a coordinate that it lacks and that others have."""
    last = values[max(values)]
    longest = [max(len(axis.rows) for axis in each) for each in zip(*(axes for axes, _ in last.values()))]
    kept = {
        name: [a for a, most in zip(axes, longest) if len(a.rows) > 1 or most == 1] for name, (axes, _) in last.items()
    }
    grid = {axis.name: axis.points for axes in kept.values() for axis in axes}
    variables: dict[str, Any] = {}
    for name, axes in kept.items():
        free = unused(name, ["time", *grid, *variables, *(other for other in last if other != name)])
        stacked = np.array([at[name][1].reshape([len(axis.rows) for axis in axes]) for at in values.values()])
        variables[free] = ["time", *(axis.name for axis in axes)], stacked
    _write_dataset(file, variables, {"time": [*values], **grid}, every)


def _netcdf_of_marginals(file: Path, outputs: dict[float, Path], grid: Grid, every: bool) -> None:
    """A grid of many modes has too many points. So the file gets the marginal X_x of each coordinate x."""
    series: dict[str, tuple[list[str], list[Array]]] = {}
    for solution in outputs.values():
        for field, X in stored_fields(solution).items():
            for (name, x), marginal in zip(grid.items(), X.marginals()):
                axis = name if len(x) == len(marginal) else f"{name}_{len(marginal)}"
                series.setdefault(unused(f"{field}_{name}", grid), (["time", axis], []))[1].append(marginal)
    _write_dataset(file, series, {"time": [*outputs], **grid}, every)


def _write_dataset(file: Path, variables: Mapping[str, Any], coordinates: Mapping[str, Any], every: bool) -> None:
    dataset = _library("xarray", "xarray").Dataset(variables, coordinates)
    with new_file(file) as partial:
        (dataset if every else dataset.isel(time=0)).to_netcdf(partial)


def _vtk(file: Path, grid: Grid, values: Variables) -> None:
    convert = _library("vtkmodules.util.numpy_support", "vtk").numpy_to_vtk
    mesh = _library("vtkmodules.vtkCommonDataModel", "vtk").vtkRectilinearGrid()
    axes = [*grid.values(), np.zeros(1)][:3]
    mesh.SetDimensions(*map(len, axes))
    for letter, x in zip("XYZ", axes):
        getattr(mesh, f"Set{letter}Coordinates")(convert(x, deep=True))
    for name, (_, X) in values.items():
        spread = np.broadcast_to(X, [*map(len, grid.values())])
        array = convert(spread.ravel("F"), deep=True)  # the first coordinate runs fastest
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
    """Returns ParaView's list of files by time."""
    rows = "".join(f'<DataSet timestep="{t!r}" file={quoteattr(part.name)}/>\n' for t, part in parts.items())
    return f'<?xml version="1.0"?>\n<VTKFile type="Collection">\n<Collection>\n{rows}</Collection>\n</VTKFile>\n'
