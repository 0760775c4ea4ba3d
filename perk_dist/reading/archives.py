"""Files of named variables: .npz and .mat."""

import math
import zipfile
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sparse

from perk_dist.reading.limits import check_memory
from perk_dist.reading.mapped import npy_header


def _pick(names: Iterable[str], variable: str | None) -> str:
    names = list(names)
    matches = [variable] if variable in names else [n for n in names if not variable or n.lower() == variable.lower()]
    if len(matches) != 1:
        problem = f"it has no variable {variable!r}" if variable else "name a variable, as in FILE:NAME"
        raise ValueError(f"{problem}; it holds {', '.join(names) or 'nothing'}")
    return str(matches[0])


def _checked(X: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix, and crashes on bad ones."""
    if hasattr(X, "check_format"):
        X.check_format(full_check=True)
    return X


def read_npz(stream: IO[bytes], variable: str | None) -> Any:
    with zipfile.ZipFile(stream) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        is_sparse = variable is None and {"format", "shape", "data"} <= set(names)
        needed = names if is_sparse else [_pick(names, variable)]
        for name in needed:
            with archive.open(f"{name}.npy") as member:
                shape, _, dtype = npy_header(member)
            check_memory(math.prod(shape) * (8 + dtype.itemsize), f"an array of shape {shape}")
    stream.seek(0)
    return _checked(sparse.load_npz(stream)) if is_sparse else np.load(stream, allow_pickle=False)[needed[0]]


def read_mat(stream: IO[bytes], variable: str | None) -> Any:
    contents = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
    name = _pick(contents, variable)
    shape, kind = contents[name]
    check_memory(8 * (max(shape) if kind in ("sparse", "logical") else math.prod(shape)), f"an array of shape {shape}")
    stream.seek(0)
    return _checked(scipy.io.loadmat(stream, variable_names=[name])[name])


def read_hdf5_mat(stream: IO[bytes], variable: str | None) -> Any:
    """MATLAB's v7.3, which stores arrays transposed."""
    try:
        import h5py
    except ImportError:
        raise ValueError("a v7.3 file needs h5py: pip install h5py") from None
    with h5py.File(stream, "r") as file:
        item = file[_pick((name for name in file if not name.startswith("#")), variable)]

        def read(dataset: Any) -> Any:
            if dataset.dtype.names:
                raise ValueError("it is complex; only real data is supported")
            check_memory(16 * dataset.size, f"an array of shape {dataset.shape[::-1]}")
            return dataset[()]

        if "MATLAB_sparse" in item.attrs:
            starts = read(item["jc"]).astype(np.int64).ravel()
            values, rows = (read(item[part]).ravel() if part in item else np.zeros(0) for part in ("data", "ir"))
            shape = (int(item.attrs["MATLAB_sparse"]), len(starts) - 1)
            return _checked(sparse.csc_matrix((values, rows.astype(np.int64), starts), shape))
        if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_class") in (b"char", b"cell", "char", "cell"):
            raise ValueError("the variable is not a matrix of numbers")
        return np.zeros(read(item)) if item.attrs.get("MATLAB_empty") else np.transpose(read(item))
