"""HDF5, plain or as MATLAB's v7.3, which stores arrays transposed."""

from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.reading.archives import checked
from perk_dist.reading.limits import check_memory
from perk_dist.reading.names import follow, pick, steps


def read_hdf5(stream: IO[bytes], variable: str | None, matlab: bool) -> Any:
    try:
        import h5py
    except ImportError:
        raise ValueError("an HDF5 or v7.3 file needs h5py: pip install h5py") from None

    def content(item: Any) -> Any:
        kind = item.attrs.get("MATLAB_class")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if isinstance(item, h5py.Group):
            if (X := _sparse(item)) is not None:
                return X
            own = [name for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink | h5py.SoftLink)]
            return {name: partial(content, item[name]) for name in own if not name.startswith("#")}
        if h5py.check_dtype(ref=item.dtype):
            return [partial(content, item.file[reference]) for reference in _array(item).ravel()]
        if kind in ("char", "string") or "MATLAB_object_decode" in item.attrs:
            return None
        if item.attrs.get("MATLAB_empty"):
            return np.zeros(_array(item))
        return np.transpose(_array(item)) if matlab or kind else _array(item)

    with h5py.File(stream, "r") as file:
        top = content(file)
        if not isinstance(top, dict):
            return top
        if variable and variable.strip("/") in file and "{" not in variable:  # its names may hold points
            return follow(content(file[variable.strip("/")]), [], variable)
        first, *rest = steps(variable) or [""]
        return follow(top[name := pick(top, first)], rest, name)


def _array(dataset: Any) -> Any:
    check_memory(16 * dataset.size, f"an array of shape {dataset.shape}")
    X = np.asarray(dataset[()])
    return X["real"] + 1j * X["imag"] if X.dtype.names == ("real", "imag") else X


def _sparse(group: Any) -> Any:
    """As MATLAB stores it; or as SciPy's three arrays, with the format and the shape beside them."""
    if "MATLAB_sparse" in group.attrs:
        starts = _array(group["jc"]).astype(np.int64).ravel()
        values, rows = (_array(group[part]).ravel() if part in group else np.zeros(0) for part in ("data", "ir"))
        shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
        return checked(sparse.csc_matrix((values, rows.astype(np.int64), starts), shape))
    if not {"data", "indices", "indptr"} <= set(group):
        return None
    marks = str([group.attrs.get(key) for key in ("format", "encoding-type", "h5sparse_format")])
    size = group.attrs.get("shape", group.attrs.get("h5sparse_shape", group["shape"][()] if "shape" in group else None))
    if size is None or ("csr" in marks) == ("csc" in marks):
        raise ValueError(f"{group.name} needs the attributes shape, and format with csr or csc")
    kind = sparse.csr_matrix if "csr" in marks else sparse.csc_matrix
    return checked(kind(tuple(_array(group[part]) for part in ("data", "indices", "indptr")), tuple(size)))
