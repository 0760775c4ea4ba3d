"""Files of named variables: .npz and .mat."""

import math
import warnings
import zipfile
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sparse

from perk_dist.reading.limits import check_memory
from perk_dist.reading.mapped import npy_header
from perk_dist.reading.names import follow, pick, steps


def checked(X: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix, and crashes on bad ones."""
    if hasattr(X, "check_format"):
        X.check_format(full_check=True)
    return X


def read_npz(stream: IO[bytes], variable: str | None) -> Any:
    with zipfile.ZipFile(stream) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            if "[Content_Types].xml" in archive.namelist() or "content.xml" in archive.namelist():
                raise ValueError("it is a spreadsheet; save the sheet as CSV")
            raise ValueError(
                f"it is a zip archive of {', '.join(archive.namelist()[:5]) or 'nothing'}; unpack it first"
            )
        is_sparse = variable is None and {"format", "shape", "data"} <= set(names)
        needed = names if is_sparse else [pick(names, variable)]
        for name in needed:
            with archive.open(f"{name}.npy") as member:
                shape, _, dtype = npy_header(member)
            check_memory(math.prod(shape) * (8 + dtype.itemsize), f"an array of shape {shape}")
    stream.seek(0)
    arrays = np.load(stream, allow_pickle=False)
    if not is_sparse:
        return arrays[needed[0]]
    if "col" in arrays and len(arrays["shape"]) == 1:  # SciPy 1.15 saves a vector as it does a row, and cannot load it
        return sparse.coo_matrix((arrays["data"], (arrays["col"], arrays["row"])), (*arrays["shape"], 1))
    stream.seek(0)
    return checked(sparse.load_npz(stream))


def read_mat(stream: IO[bytes], variable: str | None) -> Any:
    """Versions 4 to 7."""
    first, *rest = steps(variable) or [""]
    try:
        contents = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
    except TypeError:  # SciPy cannot list a file that holds an object, such as a string, but can split it
        stream.seek(0)
        parts = {name: part for name, part in scipy.io.matlab.varmats_from_mat(stream) if name not in ("", "None")}
        return read_mat(parts[pick(parts, first)], variable)
    contents.pop("__function_workspace__", None)
    shape, kind = contents[name := pick(contents, first)]
    check_memory(8 * (max(shape) if kind in ("sparse", "logical") else math.prod(shape)), f"an array of shape {shape}")
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):
        item = scipy.io.loadmat(stream, variable_names=[name], spmatrix=True)[name]
    return checked(follow(_nested(item), rest, name))


def _nested(item: Any) -> Any:
    """Structs as mappings, and cells as lists."""
    if not isinstance(item, np.ndarray) or not (item.dtype.names or item.dtype.hasobject):
        return item
    if not (fields := item.dtype.names):
        return [_nested(cell) for cell in item.ravel("F")]
    entries = [{field: _nested(entry[field]) for field in fields} for entry in item.ravel("F")]
    return entries[0] if len(entries) == 1 else entries
