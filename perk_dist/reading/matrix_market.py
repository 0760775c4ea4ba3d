"""Matrix Market, by SciPy's reader. That drops what it cannot parse in a line, so the lines are checked first."""

import io
import re
from typing import Any

import scipy.io

from perk_dist.reading.limits import check_memory
from perk_dist.reading.triplets import mirrored

BANNER = re.compile(r"\s*%+\s*matrixmarket\b(.*)", re.IGNORECASE)
_NUMBER = r"-?+(?:(?:\d++\.?+\d*+|\.\d++)(?:e-?+\d++)?+|nan|inf(?:inity)?+)"
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")


def read_matrix_market(text: str) -> Any:
    """Returns an array or a sparse matrix, with both of its triangles."""
    banner = BANNER.match(text)
    assert banner
    kind, storage, field, symmetry = (banner[1].lower() + " general" * 4).split()[:4]
    known = kind in ("matrix", "vector") and storage in ("coordinate", "array")
    if not (known and field in _VALUES and symmetry in _SYMMETRIES):
        raise ValueError(f"its banner {banner[0].strip()[:80]!r} is not that of a Matrix Market matrix")
    is_sparse = storage == "coordinate"
    axes = 1 + (kind == "matrix")
    # Comments go and lines stay, so that the messages can count them.
    text = re.sub("%.*", "", text).lower().replace("d", "e").replace("e+", "e").rstrip("\x1a") + "\n"
    text = re.sub(r"\+(?<=\s\+)", "", text)
    sizes = re.match(r"\s*" + r"[ \t]+".join([r"(\d+)"] * (axes + is_sparse)) + r"[ \t]*\n", text)
    if not sizes:
        raise ValueError("its line of sizes is missing or malformed")
    m = int(sizes[1])
    n = int(sizes[2]) if axes == 2 else 1
    count = int(sizes[axes + 1]) if is_sparse else m * n
    check_memory(64 * (count + max(m, n)), f"{m} x {n} with {count} entries")
    _check_lines(text, sizes.end(), axes * is_sparse, _VALUES[field])
    body = text[sizes.end() :]
    if is_sparse and axes == 1:
        body = re.sub(r"(?m)^[ \t]*\d+", r"\g<0> 1", body)
    field = field if field in ("complex", "pattern") else "real"
    stored = "general" if is_sparse else symmetry
    comments = "\n%" * (sizes[0].count("\n") - 2)
    header = f"%%MatrixMarket matrix {storage} {field} {stored}{comments}\n{m} {n} {count if is_sparse else ''}\n"
    X = scipy.io.mmread(io.BytesIO((header + body).encode()), spmatrix=True)
    return mirrored(X, symmetry) if is_sparse else X


def _check_lines(text: str, start: int, indices: int, values: int) -> None:
    """Raises unless each line from `start` on is empty, or has this many indices and then this many values."""
    entry = r"[ \t]++".join([r"\d++"] * indices + [_NUMBER] * values)
    good = re.compile(rf"(?:[ \t]*+(?:{entry}[ \t]*+)?+\n)*+", re.ASCII).match(text, start)
    if good and good.end() < len(text):
        line = text[good.end() : text.index("\n", good.end())].strip()
        hint = "; decimal commas are not allowed" if "," in line else ""
        raise ValueError(
            f"line {text.count(chr(10), 0, good.end()) + 1} is malformed: it should hold {indices} whole number(s)"
            f" and {values} value(s){hint}"
        )
