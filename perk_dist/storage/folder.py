"""The layout of a result folder, and reading it without MPI."""

import csv
import hashlib
import io
import json
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from perk_dist.arrays import Array, is_complex
from perk_dist.cores.train import Core, Train
from perk_dist.digests import as_checksum, block_digest
from perk_dist.errors import InputError

FORMAT_VERSION = 4
# Expectation values by name, each as its real part and any imaginary part.
ExpectationValues = dict[str, list[float]]


class DamagedError(InputError):
    """A saved solution is not as it was written."""


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.run, self.history, self.final = (self.path / name for name in ("run.json", "history.csv", "final"))

    def snapshot(self, t: float) -> Path:
        return self.path / "snapshots" / f"t={t!r}"

    def checkpoint(self, steps: int) -> Path:
        return self.path / "checkpoints" / f"step-{steps:09d}"

    def snapshots(self) -> dict[float, Path]:
        return dict(sorted((float(path.name[2:]), path) for path in self.path.glob("snapshots/t=*[0-9]")))

    def outputs(self) -> dict[float, Path]:
        """Returns the snapshots, and the final value if there is one."""
        return self.snapshots() | ({read_meta(self.final)["time"]: self.final} if self.final.exists() else {})

    def checkpoints(self) -> list[Path]:
        """Returns the checkpoints, the newest first."""
        return sorted(self.path.glob("checkpoints/step-*[0-9]"), reverse=True)

    def restarts(self) -> list[Path]:
        """Returns what a run can go on from, the newest first."""
        return ([self.final] if self.final.exists() else []) + self.checkpoints()

    def read_expectations(self) -> Array:
        return expectation_table({t: read_meta(path).get("expectations", {}) for t, path in self.outputs().items()})

    def write_expectations(self) -> None:
        table = self.read_expectations()
        columns = dict[str, Array]()
        for name in table.dtype.names or ():
            values = table[name]
            columns |= (
                {f"{name}.real": values.real, f"{name}.imag": values.imag} if is_complex(values) else {name: values}
            )
        # A spreadsheet takes a cell that starts with a minus for a formula, unless an apostrophe comes first.
        header = [f"'{name}" if name.startswith("-") else name for name in columns]
        rows = [header, *zip(*(column.tolist() for column in columns.values()))]
        replace_text(self.path / "expectations.csv", "".join(",".join(map(str, row)) + "\n" for row in rows))

    def read_run(self) -> dict[str, Any]:
        if not self.run.is_file():
            raise InputError(f"{self.path} is not a result folder: it has no run.json")
        return _read_json(self.run)

    def shapes(self) -> dict[str, list[int]]:
        """Returns the shape of each unknown. The only one has the empty name. Before format 4 all had the same."""
        run = self.read_run()
        return run.get("shapes") or dict.fromkeys(run.get("fields", [""]), run["shape"])

    def history_mark(self, length: int | None = None) -> tuple[int, int]:
        """Returns the length and a checksum of the history, or of its first so many bytes."""
        size = checksum = 0
        with suppress(OSError), self.history.open("rb") as file:
            while block := file.read(1 << 20 if length is None else min(1 << 20, length - size)):
                size = size + len(block)
                checksum = zlib.crc32(block, checksum)
        return size, checksum

    def read_history(self, mark: tuple[int, int] | None = None) -> Array:
        """Returns a structured array; with a `mark`, as it was then. A last row that was cut off is left out."""
        if mark and self.history_mark(mark[0]) != mark:
            raise InputError(f"{self.history} has been replaced since this result was made; load the folder anew")
        try:
            with self.history.open("rb") as raw:
                file = io.StringIO(raw.read(mark[0] if mark else -1).decode("utf-8-sig"), None)
                rows = csv.reader(line for line in file if line.endswith("\n") and line.strip())
                dtype = [(name, float) for name in next(rows)]
                return np.fromiter((tuple(map(float, row)) for row in rows), dtype)
        except (OSError, ValueError, StopIteration) as error:
            raise DamagedError(f"{self.history} is damaged: {error}") from None


def expectation_table(values: dict[float, ExpectationValues]) -> Array:
    """Returns a structured array with the time and each observable, and a row for each time."""
    names = next(iter(values.values()), {})
    kinds = [(name, complex if any(len(own[name]) > 1 for own in values.values()) else float) for name in names]
    rows = [(t, *(kind(*values[t][name]) for name, kind in kinds)) for t in sorted(values)]
    return np.array(rows if kinds else [], [("time", float), *kinds])


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        newer = content["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedError(f"{path} is damaged: {getattr(error, 'strerror', None) or error}") from None
    if newer:
        raise InputError(f"{path} has format version {content['format_version']}, which needs a newer perk-dist")
    return content


def sealed(meta: dict[str, Any]) -> dict[str, Any]:
    """Returns the entries with a checksum of them."""
    content = {key: value for key, value in meta.items() if key != "checksum"}
    return content | {"checksum": hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()}


def read_meta(solution: Path) -> dict[str, Any]:
    meta = _read_json(solution / "meta.json")
    if meta.get("checksum") != sealed(meta)["checksum"]:
        raise DamagedError(f"{solution / 'meta.json'} is damaged: its checksum is wrong")
    return meta


def map_array(path: Path) -> Array:
    try:
        X = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds
        raise DamagedError(f"{path} is damaged: {getattr(error, 'strerror', None) or error}") from None
    if X.dtype not in (np.float64, np.complex128):
        raise DamagedError(f"{path} is damaged: it does not hold float64 or complex128")
    return X


def check_files(solution: Path, feedback: bool = False) -> None:
    """Raises unless the files of the solution, or those of its feedback, have the checksums in meta.json."""
    for name, expected in read_meta(solution)["checksums"].items():
        if name.startswith("resume_") or name.startswith("K") != feedback:
            continue
        X = map_array(solution / f"{name}.npy")
        block = X.T if name == "K" else X if X.ndim == 2 else X.reshape(-1, 1)
        if as_checksum(block_digest(block)) != expected:
            raise DamagedError(f"{solution / name}.npy is damaged: its checksum is wrong")


def map_feedback(solution: Path) -> dict[str, Array]:
    """Returns K, or its factors, by the names of their files. They are checked, and then read on demand."""
    check_files(solution, feedback=True)
    return {file.stem: map_array(file) for file in solution.glob("K*.npy")}


def map_factors(solution: Path) -> tuple[Array, Array, Array]:
    """Returns U, s and V, read on demand."""
    U, s, V = (map_array(solution / f"{name}.npy") for name in "UsV")
    if not (U.ndim == V.ndim == 2 and U.shape[1:] == s.shape == V.shape[1:] and s.dtype == np.float64):
        raise DamagedError(f"{solution} is damaged: the shapes of its factors do not fit")
    return U, np.array(s), V


def field_folders(solution: Path) -> dict[str, Path]:
    """Each has the factors of one field. Without fields there are none."""
    if not (solution / "fields").exists():
        return {}
    names = read_meta(solution).get("fields", [])
    if not (names and all(isinstance(name, str) and name.isidentifier() for name in names)):
        raise DamagedError(f"{solution / 'meta.json'} is damaged: it does not name the fields")
    return {name: solution / "fields" / name for name in names}


def factor_folders(solution: Path) -> dict[str, Path]:
    """Returns the checked folders of the fields, or under the empty name the solution's own if it has factors."""
    check_files(solution)
    return field_folders(solution) or ({"": solution} if holds_factors(solution) else {})


def holds_factors(solution: Path) -> bool:
    """Returns whether the solution itself was saved, and not only its feedback or its expectation values."""
    return any((solution / name).exists() for name in ("s.npy", "U.npy", "core.npy", "U0.npy", "fields"))


def holds_tensor(solution: Path) -> bool:
    return (solution / "core.npy").exists() or (solution / "U0.npy").exists()


def map_tucker(solution: Path) -> tuple[Core, list[Array]]:
    """Returns the core, which is an array or a train, and the factors, which are read on demand."""
    damaged = DamagedError(f"{solution} is damaged: the shapes of its core and its factors do not fit")
    if (solution / "core0.npy").exists():
        cores = [np.array(map_array(solution / f"core{mode}.npy")) for mode in range(len([*solution.glob("U*.npy")]))]
        try:
            core: Core = Train(cores)
        except InputError:
            raise damaged from None
    else:
        core = np.array(map_array(solution / "core.npy"))
    factors = [map_array(solution / f"U{mode}.npy") for mode in range(core.ndim)]
    if core.ndim < 2 or [F.shape[1:] for F in factors] != [(rank,) for rank in core.shape]:
        raise damaged
    return core, factors


def write_json(path: Path, content: dict[str, Any]) -> None:
    # JSON has no word for infinity, but its readers take this number for it.
    replace_text(path, re.sub(r"Infinity(,?)$", r"1e999\1", json.dumps(content, indent=2), flags=re.MULTILINE) + "\n")


def replace_text(path: Path, text: str) -> None:
    """Replaces the text of a file atomically."""
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text)
    sync(partial)
    partial.replace(path)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # some file systems cannot sync a directory
            raise
    finally:
        os.close(descriptor)
