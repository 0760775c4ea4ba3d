"""One saved solution: its factors and meta.json, in a folder that appears atomically. All collective."""

import fcntl
import io
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from perk_dist.arrays import Array, is_complex
from perk_dist.cores.train import core_arrays, fits_an_array
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import chunks, combine
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.linalg.tucker import Tucker, tucker_from_rows
from perk_dist.parallel.hashing import checksum
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team
from perk_dist.storage.folder import (
    FORMAT_VERSION,
    DamagedError,
    Folder,
    check_files,
    field_folders,
    holds_factors,
    holds_tensor,
    map_array,
    map_factors,
    map_feedback,
    map_tucker,
    read_meta,
    sealed,
    sync,
    write_json,
)
from perk_dist.storage.series import Series

Solution = LowRank | Tucker | Mapping[str, LowRank | Tucker]

# How the rows of each mode are split, for each unknown by name.
Layouts = Mapping[str, Sequence[Layout]]

# Rows are written in chunks of so many doubles, or 16 MB, which bounds the copies.
WRITE_ENTRIES = 1 << 21
# The feedback is also written as a plain matrix up to so many inputs. With more it would dwarf the factors.
WIDEST_FEEDBACK = 256
# A train of up to so many entries is written as an array, which is easier to read.
WRITTEN_ARRAY_ENTRIES = 1 << 20


def write_solution(
    team: Team, path: Path, meta: dict[str, Any], X: Solution | None, K: LowRank | None = None,
    arrays: dict[str, Array] | None = None,
) -> None:  # fmt: skip
    """`arrays` are further tall blocks, which a resumed run needs."""
    partial = path.with_name(f".{path.name}.partial")
    what = f"cannot write {path}"
    fields = [*X] if isinstance(X, Mapping) else []
    try:
        with team.together(what, local=True):
            if team.rank == 0:
                shutil.rmtree(partial, ignore_errors=True)
                partial.mkdir(parents=True)
                for name in fields:
                    (partial / "fields" / name).mkdir(parents=True)
        checksums = _write_factors(team, partial, "", X, what) if X else {}
        for name, block in (arrays or {}).items():
            layout, block = _split(team, name, block)
            write_rows(layout, partial / f"resume_{name}.npy", block, what)
            checksums[f"resume_{name}"] = _checksum(layout, block)
        if K and (inputs := Layout.stacked(team, len(K.U))).size <= WIDEST_FEEDBACK:
            columns = combine(K.V.conj(), (inputs.fetch(K.U, np.arange(inputs.size)) * K.s).T)
            layout = Layout.stacked(team, len(K.V))
            write_rows(layout, partial / "K.npy", columns, what, transpose=True)
            checksums["K"] = checksum(layout, columns)
        elif K:
            checksums |= _write_factors(team, partial, "K_", K, what)
        with team.together(what, local=True):
            if team.rank == 0:
                content = {"format_version": FORMAT_VERSION, **meta, "checksums": checksums}
                content |= {"fields": fields} if fields else {}
                for folder in (*partial.glob("fields/*"), *partial.glob("fields")):
                    sync(folder)
                write_json(partial / "meta.json", sealed(content))
                sync(partial)
                discard(path)
                partial.rename(path)
                sync(path.parent)
    finally:
        if team.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)


def discard(path: Path) -> None:
    """Removes a solution without leaving half of it under its name. Not collective."""
    if path.exists():
        doomed = path.with_name(f".{path.name}.old.partial")
        shutil.rmtree(doomed, ignore_errors=True)
        shutil.rmtree(path.rename(doomed), ignore_errors=True)


def _split(team: Team, name: str, block: Array) -> tuple[Layout, Array]:
    """A core and the weights are the same on all ranks, and count as the first one's rows."""
    own = block[: 0 if team.rank else None] if re.search(r"^s$|core\d*$", name) else block
    return Layout.stacked(team, len(own)), own


def _checksum(layout: Layout, block: Array) -> str:
    if block.ndim > 2:  # a core, as one column
        return checksum(Layout.stacked(layout.team, block.size), block.reshape(-1, 1))
    return checksum(layout, block if block.ndim == 2 else block[:, None])


def _blocks(team: Team, X: Solution) -> dict[str, tuple[Layout, Array]]:
    """Returns the arrays of a solution by the names of their files."""
    if isinstance(X, Mapping):
        return {f"fields/{field}/{name}": block for field in X for name, block in _blocks(team, X[field]).items()}
    if isinstance(X, Tucker):
        core = X.core if fits_an_array(X.ranks, WRITTEN_ARRAY_ENTRIES) else X.held_core
        named = core_arrays(core) | {f"U{mode}": F for mode, F in enumerate(X.factors)}
    else:
        named = {"U": X.U, "s": X.s, "V": X.V}
    return {name: _split(team, name, block) for name, block in named.items()}


def _write_factors(team: Team, folder: Path, prefix: str, X: Solution, what: str) -> dict[str, str]:
    blocks = _blocks(team, X)
    for name, (layout, block) in blocks.items():
        write_rows(layout, folder / f"{prefix}{name}.npy", block, what)
    return {prefix + name: _checksum(*block) for name, block in blocks.items()}


def write_rows(layout: Layout, path: Path, X: Array, what: str, transpose: bool = False) -> None:
    """Rows lie one after another, so each rank writes one stretch. Read in Fortran order, that is the transpose."""
    team = layout.team
    shape = (layout.size, *X.shape[1:])
    header = io.BytesIO()
    dtype = np.dtype("<c16" if is_complex(X) else "<f8")
    description = {"descr": dtype.str, "fortran_order": transpose, "shape": shape[::-1] if transpose else shape}
    np.lib.format.write_array_header_1_0(header, description)
    row_bytes = dtype.itemsize * int(np.prod(shape[1:]))
    with team.together(what, local=True):
        if team.rank == 0:
            with path.open("wb") as stream:
                stream.write(header.getvalue())
                stream.truncate(header.tell() + layout.size * row_bytes)
            sync(path)
    # MPI-IO would take a colon in the path for a driver's name, and crashes on a long path.
    with team.together(what, local=True):
        if X.size:
            with open(os.open(path, os.O_WRONLY), "wb") as file:
                file.seek(start := header.tell() + layout.start * row_bytes)
                # Under a lock, NFS writes back these bytes alone, and not whole pages that hold a neighbour's.
                with suppress(OSError):  # parallel file systems may have no locks, and need none
                    fcntl.lockf(file, fcntl.LOCK_EX, len(X) * row_bytes, start)
                for rows in chunks(len(X), max(1, 8 * WRITE_ENTRIES // row_bytes)):
                    file.write(np.ascontiguousarray(X[rows], dtype).data)
                file.flush()
                os.fsync(file.fileno())


def _team(layouts: Layouts) -> Team:
    return next(iter(layouts.values()))[0].team


def read_rows(path: Path, layouts: Layouts) -> Any:
    """Returns this rank's rows of a `Solution`, unchecked. Not collective."""
    if "" in layouts:
        return _read_field(path, layouts[""])
    return {name: _read_field(folder, layouts[name]) for name, folder in field_folders(path).items()}


def _read_field(path: Path, layouts: Sequence[Layout]) -> Any:
    if is_tensor := holds_tensor(path):
        core, factors = map_tucker(path)
    else:
        U, core, V = map_factors(path)
        factors = [U, V]
    if [*map(len, factors)] != [layout.size for layout in layouts]:
        raise DamagedError(f"{path} is damaged: its factors have the wrong number of rows")
    own = [np.array(F[layout.rows], order="F") for F, layout in zip(factors, layouts)]
    return (
        tucker_from_rows(layouts, core, own) if is_tensor else from_rows(layouts[0], layouts[1], own[0], core, own[1])
    )


def read_solution(path: Path, meta: dict[str, Any], layouts: Layouts) -> Any:
    team = _team(layouts)
    with team.together(f"{path} is damaged", DamagedError, local=True):
        X = read_rows(path, layouts)
    for name, block in _blocks(team, X).items():
        if _checksum(*block) != meta["checksums"].get(name):
            raise DamagedError(f"{path / name}.npy is damaged: its checksum is wrong")
    return X


def read_arrays(path: Path, meta: dict[str, Any], layouts: Layouts) -> dict[str, Array]:
    """Returns what a resumed run needs. The name of an array tells its field and, unless it is a core, its mode."""
    arrays = {}
    team = _team(layouts)
    for name in (name for name in meta["checksums"] if name.startswith("resume_")):
        field = re.search(r"_field(\d+)_", name)
        own = [*layouts.values()][int(field[1]) if field else 0]
        by_name = {"left": own[0], "right": own[1]} | {f"mode{k}": layout for k, layout in enumerate(own)}
        layout = by_name.get(name.rpartition("_")[2])
        axes = len(own) if name.endswith("core") else 3
        with team.together(f"{path} is damaged", DamagedError, local=True):
            whole = map_array(path / f"{name}.npy")
            if (whole.ndim != 2 or len(whole) != layout.size) if layout else whole.ndim != axes:
                raise DamagedError(f"{path / name}.npy is damaged: it has the wrong shape")
            block = np.array(whole[layout.rows], order="F") if layout else np.array(whole)
        if _checksum(*_split(team, name, block)) != meta["checksums"][name]:
            raise DamagedError(f"{path / name}.npy is damaged: its checksum is wrong")
        arrays[name.removeprefix("resume_")] = block
    return arrays


def read_series(folder: Folder, layouts: Layouts, final: Any, feedback: bool) -> Series:
    """Returns X or K at the outputs that have it.

    Snapshots are read when they are asked for, if they are still the same.
    The end stays in memory, because a longer run in this folder replaces it.
    """
    team = _team(layouts)
    columns = next(iter(layouts.values()))[1]

    def listed() -> dict[float, tuple[Path, str | None]]:
        outputs = folder.outputs().items()
        return {t: (p, _seal(p)) for t, p in outputs if (any(p.glob("K*.npy")) if feedback else holds_factors(p))}

    found = team.decide(listed)
    with team.together(f"{folder.final} is damaged", DamagedError, local=True):
        ends = [t for t, (path, _) in found.items() if path == folder.final]
        kept = {t: _read_feedback(folder.final, columns) if feedback else final for t in ends}

    def read(t: float) -> LowRank:
        path, seal = found[t]
        if t not in kept and _seal(path) != seal:
            raise InputError(f"{path} has been removed or replaced since this result was made; load the folder anew")
        if t in kept:
            return kept[t]
        if feedback:
            return _read_feedback(path, columns)
        check_files(path)  # whole, so that all processes find any damage without a word between them
        return read_rows(path, layouts)

    return Series(found, read)


def _seal(path: Path) -> str | None:
    try:
        return read_meta(path)["checksum"]
    except DamagedError:
        return None


def _read_feedback(path: Path, columns: Layout) -> LowRank:
    """Returns the feedback that is stored in this folder. Not collective."""
    team = columns.team
    files = map_feedback(path)
    if "K" in files:
        V = files["K"][:, columns.rows].T.conj()
        U = np.eye(V.shape[1])
        s = np.ones(V.shape[1])
    else:
        U, s, V = (files[f"K_{name}"] for name in "UsV")
        V = V[columns.rows]
    inputs = Layout.even(team, len(U))
    return from_rows(inputs, columns, np.array(U[inputs.rows]), np.array(s), np.array(V, order="F"))
