"""Harwell-Boeing and Rutherford-Boeing. SciPy reads only square unsymmetric files without right-hand sides."""

import re
from typing import IO, Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.reading.limits import check_memory
from perk_dist.reading.triplets import from_triplets, mirrored

BOEING_HEADER = re.compile(r".*\n[ \d]+\n *[rcpi][suhzr][ae]( +\d+){3}.*\n *\(", re.IGNORECASE)
_FORMAT = re.compile(r"\((?:[-+]?\d+P,?)?(\d*)\(?[IEDFG]S?(\d+)[^)]*\)", re.IGNORECASE)


def read_harwell_boeing(text: IO[str]) -> Any:
    _ = next(text)
    cards = next(text).split()
    (kind, m, n, count, *_) = next(text).split()
    formats = next(text)
    kind = kind.upper()
    shape = (int(m), int(n))
    if kind[2] == "E":
        raise ValueError("it holds element matrices; assemble them first")
    if len(cards) > 4 and int(cards[4]):
        next(text)  # about its right-hand sides
    check_memory(64 * (int(count) + max(shape)), f"{m} x {n} with {count} entries")
    fields = [(int(repeats or 1), int(width)) for repeats, width in _FORMAT.findall(formats.replace(" ", ""))]
    if len(fields) < 2 + (kind[0] != "P"):
        raise ValueError(f"its formats {formats.strip()!r} are not understood")
    starts = _section(text, int(cards[1]), fields[0], shape[1] + 1)
    rows = _section(text, int(cards[2]), fields[1], int(count))
    parts = 1 + (kind[0] == "C")
    values = np.ones(len(rows)) if kind[0] == "P" else _section(text, int(cards[3]), fields[2], parts * len(rows))
    values = values.view(complex) if parts > 1 else values
    if starts[0] != 1 or starts[-1] != len(rows) + 1 or (np.diff(starts) < 0).any():
        raise ValueError("its column pointers do not fit its entries")
    columns = np.repeat(np.arange(1, shape[1] + 1), np.diff(starts).astype(np.int64))
    symmetry = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}.get(kind[1], "general")
    return mirrored(from_triplets(np.column_stack([rows, columns]), values, shape), symmetry)


def _section(text: IO[str], lines: int, field: tuple[int, int], count: int) -> Array:
    """Fields of a fixed width may touch, and some programs do not keep to the width that they declare."""
    repeats, width = field
    block = [line.rstrip().lower().replace("d", "e") for _, line in zip(range(lines), text)]
    words = " ".join(block).split()
    if len(words) != count:
        words = [word for line in block for j in range(repeats) if (word := line[j * width :][:width].replace(" ", ""))]
    if len(words) != count:
        raise ValueError(f"a section declares {count} numbers, but holds {len(words)}; is it truncated?")
    return np.array([re.sub(r"(?<=[\d.])([-+])", r"e\1", word) for word in words], float)
