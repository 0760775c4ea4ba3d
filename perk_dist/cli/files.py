"""The commands info and convert. They need no MPI."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sparse

from perk_dist.arrays import norm
from perk_dist.cli.new_files import new_file
from perk_dist.cores.train import Train
from perk_dist.errors import InputError
from perk_dist.reading.detect import find, read_whole, reading
from perk_dist.reading.limits import check_memory
from perk_dist.reading.mapped import write_petsc
from perk_dist.reading.tables import Context
from perk_dist.storage.coordinates import read_grid
from perk_dist.storage.folder import Folder
from perk_dist.storage.stored import listed, stored_fields

_WRITERS: dict[str, Callable[[IO[bytes], Any], object]] = {
    ".npy": np.save,
    ".npz": lambda stream, X: sparse.save_npz(stream, X) if sparse.issparse(X) else np.savez(stream, X=X),
    ".mtx": lambda stream, X: scipy.io.mmwrite(stream, X, precision=17, symmetry="general"),
    ".mat": lambda stream, X: scipy.io.savemat(stream, {"X": X}),
    ".csv": lambda stream, X: np.savetxt(stream, X, delimiter=","),
    ".txt": np.savetxt,
}
# Names that promise another format. Any others get PETSc's, which has no ending of its own.
_NOT_WRITTEN = [
    ".gz", ".bz2", ".xz", ".zip", ".tar", ".tgz", ".h5", ".hdf5", ".tsv", ".xls", ".xlsx", ".ods", ".json", ".pkl",
    ".mm", ".rb", ".hb", ".rua", ".rsa",
]  # fmt: skip


def _solver(used: dict[str, Any]) -> str:
    iterations = f" in {used['iterations']} iterations" if used["iterations"] else ""
    return f"{used['method']} for {used['columns']} columns of {used['prefix'][:-1]}{iterations}"


def info(path: Path) -> None:
    folder = Folder(path)
    run = folder.read_run()
    settings = run["settings"]
    stepping = f"step {settings['step']:g}" if settings["step"] else f"tolerance {settings['tolerance']:g}"
    phases = sorted(run["phase_seconds"].items(), key=lambda phase: -phase[1])
    memory = run.get("peak_memory_bytes")
    lines: dict[str, Any] = {
        "status": "running, or killed" if run["status"] == "running" else run["status"],
        "message": run.get("message"),
        "size": ", ".join(dict.fromkeys(" x ".join(map(str, shape)) for shape in folder.shapes().values())),
        "coordinates": ", ".join(f"{name} in [{x.min():g}, {x.max():g}]" for name, x in read_grid(folder).items()),
        "time": "{:g} of [{:g}, {:g}]".format(run["time"], *settings["span"]),
        "method": f"{settings['method']}, {stepping}, {settings['krylov']} Krylov space",
        "flow": run.get("flow") if settings["method"] == "auto" else None,
        "error estimate": run.get("error_estimate") and f"{run['error_estimate']:.1e}",
        "steps": f"{run['steps']} ({run['rejected_steps']} more were rejected)",
        "resumed from": None if run["resumed_from"] is None else f"t = {run['resumed_from']:g}",
        "solve time": f"{run['solve_seconds']:.2f} s on {run['ranks']} MPI process(es)",
        "phases": ", ".join(f"{name} {seconds:.2f} s" for name, seconds in phases),
        "linear solvers": "; ".join(map(_solver, run.get("linear_solvers", []))),
        "peak memory": memory and f"{memory['least'] / 1e6:.0f} to {memory['greatest'] / 1e6:.0f} MB a process",
        "snapshots": listed(list(folder.snapshots())),
        "checkpoints": ", ".join(checkpoint.name for checkpoint in folder.checkpoints()),
        "warnings": "; ".join(run["warnings"]),
    }
    _show(lines)  # first, since a damaged final value ends the command
    lines = {}
    for name, X in stored_fields(folder.final).items() if folder.final.exists() else ():
        s = np.zeros(0) if X.is_tensor else X.core.diagonal()
        named = "fields" in run
        rank = f"ranks {X.core.shape}" if X.is_tensor else f"rank {len(s)}"
        rank += f", bonds {X.core.bonds}" if isinstance(X.core, Train) else ""
        lines[f"final {name}" if named else "final value"] = f"{rank}, norm {norm(X.core):.6g}"
        lines["singular values"] = f"{s[0]:.3e} to {s[-1]:.3e}" if len(s) and not named else None
    _show(lines)


def _show(lines: dict[str, Any]) -> None:
    for name, value in lines.items():
        if value:
            print(f"{name + ':':16} {value}")


def convert(source: str, file: Path) -> None:
    found = find(Path(), source)
    suffix = file.suffix.lower()
    if suffix in _NOT_WRITTEN:
        raise InputError(f"cannot write {file}: convert writes {', '.join(_WRITERS)}, and PETSc binary as in .petsc")
    with reading(found):
        X = read_whole(found, context := Context(both_triangles=True))
        if X.dtype.kind not in "biufc" or X.ndim > 2:
            raise ValueError("it is not a matrix of numbers")
        X = X.astype(complex if X.dtype.kind == "c" else float)
        if not np.isfinite(entries := X.data if sparse.issparse(X) else X).all():
            raise ValueError(f"it contains {'NaN' if np.isnan(entries).any() else 'Inf'}")
        if suffix in (".npy", ".csv", ".txt") and sparse.issparse(X):
            check_memory(8 * math.prod(X.shape), f"a matrix of shape {X.shape}")
            X = X.toarray()
    print("; ".join([f"read {source}, {' x '.join(map(str, X.shape))}", *context.notes]))
    with new_file(file) as partial, partial.open("xb") as stream:
        _WRITERS.get(suffix, write_petsc)(stream, X if X.ndim == 2 or suffix == ".npy" else X.reshape(-1, 1))
