"""The commands info, export and convert. They need no MPI."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sparse

from perk_dist.arrays import norm
from perk_dist.errors import InputError
from perk_dist.reading.detect import find, read_whole, reading
from perk_dist.reading.limits import check_memory
from perk_dist.reading.mapped import write_petsc
from perk_dist.reading.tables import Context
from perk_dist.storage.folder import Folder, holds_tensor, map_array, map_factors, map_tucker, read_meta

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
        "size": " x ".join(map(str, run["shape"])),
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
        "snapshots": _listed(list(folder.snapshots())),
        "checkpoints": ", ".join(checkpoint.name for checkpoint in folder.checkpoints()),
        "warnings": "; ".join(run["warnings"]),
    }
    if holds_tensor(folder.final):
        core = map_tucker(folder.final)[0]
        lines["final value"] = f"ranks {core.shape}, norm {norm(core):.6g}"
    elif folder.final.exists():
        s = map_factors(folder.final)[1]
        lines["final value"] = f"rank {len(s)}, norm {math.hypot(*s):.6g}"
        lines["singular values"] = f"{s[0]:.3e} to {s[-1]:.3e}" if len(s) else None
    for name, value in lines.items():
        if value:
            print(f"{name + ':':17}{value}")


def _listed(times: list[float]) -> str:
    words = [f"{t:g}" for t in times]
    return ", ".join(words) if len(words) <= 10 else f"{', '.join(words[:3])}, ..., {words[-1]} ({len(words)} in all)"


def export(path: Path, file: Path, t: float | None, every: bool = False) -> None:
    folder = Folder(path)
    folder.read_run()
    if file.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{file} must end in .npz or .mat")
    outputs = folder.outputs()
    if every:
        if not outputs:
            raise InputError(f"{path} has no output yet")
        arrays = _stacked([_arrays(solution) for solution in outputs.values()])
    elif t is not None:
        near = min(outputs, key=lambda other: 0 if other == t else abs(other - t), default=math.nan)
        if not math.isclose(near, t, rel_tol=1e-5):
            raise InputError(f"{path} has no snapshot at t = {t:g}; it has {_listed(list(outputs)) or 'none'}")
        arrays = _arrays(outputs[near])
    elif folder.final.exists():
        arrays = _arrays(folder.final)
    else:
        raise InputError(f"{path} has no final value, because its run is not complete")
    if file.suffix.lower() == ".mat" and max(np.asarray(X).nbytes for X in arrays.values()) >= 2**31:
        raise InputError(f"{file}: a .mat variable holds at most 2 GiB; export to .npz")
    with _new_file(file) as partial, partial.open("xb") as stream:
        if file.suffix.lower() == ".npz":
            np.savez(stream, **arrays)
        else:
            scipy.io.savemat(stream, arrays, oned_as="column")


def _arrays(solution: Path) -> dict[str, Any]:
    arrays: dict[str, Any] = dict(zip("UsV", map_factors(solution))) if (solution / "s.npy").exists() else {}
    if holds_tensor(solution):
        core, factors = map_tucker(solution)
        arrays = {"core": core} | {f"U{mode}": F for mode, F in enumerate(factors)}
    meta = read_meta(solution)
    for name, parts in meta.get("expectations", {}).items():
        key = f"expectation_{name.replace('-', '_')}"  # a name in MATLAB has no hyphen
        while key in arrays:
            key += "_"
        arrays[key] = complex(*parts) if len(parts) > 1 else parts[0]
    return arrays | {"t": meta["time"]} | {part.stem: map_array(part) for part in solution.glob("K*.npy")}


def _stacked(solutions: list[dict[str, Any]]) -> dict[str, Any]:
    """What all times have. Factors are filled up with zeros to the highest rank."""
    stacked = {}
    for name in (name for name in solutions[0] if all(name in arrays for arrays in solutions)):
        shape = (len(solutions), *np.max([np.shape(arrays[name]) for arrays in solutions], axis=0).astype(int))
        try:
            check_memory(8 * math.prod(shape), f"{name} of shape {tuple(map(int, shape))}")
        except ValueError as error:
            raise InputError(f"cannot export all times at once: {error}") from None
        stacked[name] = np.zeros(shape, np.result_type(*(arrays[name] for arrays in solutions[-1:]), float))
        for index, arrays in enumerate(solutions):
            stacked[name][index, *map(slice, np.shape(arrays[name]))] = arrays[name]
    return stacked


def convert(source: str, file: Path) -> None:
    found, suffix = find(Path(), source), file.suffix.lower()
    if suffix in _NOT_WRITTEN:
        raise InputError(f"cannot write {file}: convert writes {', '.join(_WRITERS)}, and PETSc binary as in .petsc")
    with reading(found):
        X = read_whole(found, context := Context())
        if X.dtype.kind not in "biufc" or X.ndim > 2:
            raise ValueError("it is not a matrix of numbers")
        X = X.astype(complex if X.dtype.kind == "c" else float)
        if not np.isfinite(entries := X.data if sparse.issparse(X) else X).all():
            raise ValueError(f"it contains {'NaN' if np.isnan(entries).any() else 'Inf'}")
        if suffix in (".npy", ".csv", ".txt") and sparse.issparse(X):
            check_memory(8 * math.prod(X.shape), f"a matrix of shape {X.shape}")
            X = X.toarray()
    print("; ".join([f"read {source}, {' x '.join(map(str, X.shape))}", *context.notes]))
    with _new_file(file) as partial, partial.open("xb") as stream:
        _WRITERS.get(suffix, write_petsc)(stream, X if X.ndim == 2 or suffix == ".npy" else X.reshape(-1, 1))


@contextmanager
def _new_file(file: Path) -> Iterator[Path]:
    """Yields a place to write, which becomes the file only if all goes well."""
    if file.exists():
        raise InputError(f"{file} already exists")
    partial = file.with_name(f".{file.name}.partial")
    try:
        partial.unlink(missing_ok=True)
        yield partial
        partial.rename(file)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)
    print(f"wrote {file}")
