"""HDF5, plain or as MATLAB's v7.3 and Octave's, which store arrays transposed."""

import re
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

    def members(group: Any) -> dict[str, Any]:
        """Returns the members of a group, without links to other files or to nothing."""
        links = {name: group.get(name, getlink=True) for name in group if not name.startswith("#")}
        own = [name for name, link in links.items() if isinstance(link, h5py.HardLink | h5py.SoftLink)]
        return {name: partial(content, item) for name in own if (item := _target(group, name)) is not None}

    def octaves_content(group: Any) -> Any:
        kind = bytes(group["type"][()]).decode().strip("\0")
        item = group["value"]
        if "sparse" in kind:
            values, rows, starts = (_array(item[part]).ravel() for part in ("data", "ridx", "cidx"))
            return checked(sparse.csc_matrix((values, rows, starts), (int(item["nr"][()]), int(item["nc"][()]))))
        if kind == "cell":
            return [cell for name, cell in sorted(members(item).items()) if name != "dims"]
        if "struct" in kind:
            return members(item)
        # A range is stored as its ends and its increment, and an empty matrix as its shape.
        numeric = re.search("matrix|scalar|bool", kind) and "OCTAVE_EMPTY_MATRIX" not in {*group.attrs, *item.attrs}
        return content(item) if numeric else None

    def content(item: Any) -> Any:
        kind = item.attrs.get("MATLAB_class")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if isinstance(item, h5py.Group):
            if "OCTAVE_NEW_FORMAT" in item.attrs:
                return octaves_content(item)
            if (X := _sparse(item)) is not None:
                return X
            return members(item)
        if h5py.check_dtype(ref=item.dtype):
            return [partial(content, item.file[reference]) for reference in _array(item).ravel()]
        if kind in ("char", "string") or "MATLAB_object_decode" in item.attrs:
            return None
        if item.attrs.get("MATLAB_empty"):
            return np.zeros(_array(item))
        by_columns = matlab or kind or "OCTAVE_NEW_FORMAT" in item.parent.attrs
        return np.transpose(_array(item)) if by_columns else _array(item)

    with h5py.File(stream, "r") as file:
        top = content(file)
        if not isinstance(top, dict):
            return top
        # Its names may hold points.
        if variable and _target(file, variable.strip("/")) is not None and "{" not in variable:
            return follow(content(file[variable.strip("/")]), [], variable)
        first, *rest = steps(variable) or [""]
        return follow(top[name := pick(top, first)], rest, name)


def _target(group: Any, name: str) -> Any:
    """Returns what a link leads to, or None if that is nothing or round in a circle."""
    try:
        return group[name]
    except (KeyError, RuntimeError, ValueError):
        return None


def _array(dataset: Any) -> Any:
    check_memory(16 * dataset.size, f"an array of shape {dataset.shape}")
    X = np.asarray(dataset[()])
    return X["real"] + 1j * X["imag"] if X.dtype.names == ("real", "imag") else X


def _sparse(group: Any) -> Any:
    """Reads a sparse matrix as MATLAB stores it, or as SciPy's three arrays with the format and the shape."""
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
