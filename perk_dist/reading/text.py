"""Text in any common encoding, and tables of numbers."""

import codecs
import csv
import io
import re
from typing import IO

import numpy as np

from perk_dist.arrays import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FORTRAN_EXPONENTS = str.maketrans("dD", "ee")
_ONE_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_BLANK_BETWEEN_CELLS = re.compile(r"[^,\s]\s+[^,\s]")
# What programs write for a missing number. A line that starts so is neither a comment nor a header.
_MISSING = re.compile(r'"?(#[A-Z/0]+[!?]|#?N/?A|null|none)"?([,;\t]|$)', re.IGNORECASE)


def as_text(stream: IO[bytes]) -> IO[str]:
    """With any line ends as newlines. Stray bytes, as in a comment from another code page, become placeholders."""
    head = stream.read(4)
    stream.seek(0)
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(head.find(0))
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), unmarked or "utf-8-sig")
    return io.TextIOWrapper(stream, encoding, errors="replace")


def read_table(text: IO[str]) -> Array:
    """Numbers separated by blanks, commas or semicolons, below an optional header row."""
    stripped = ((number, line.strip()) for number, line in enumerate(text, 1))
    lines = [(number, line) for number, line in stripped if line.strip(",;") and not _is_comment(line)]
    if not lines:
        raise ValueError("it holds no numbers")
    if any("\0" in line for _, line in lines[:3]):
        raise ValueError("its format is not known")
    if re.match(r'(""|)[,;]', lines[0][1]):
        raise ValueError("its first cell is empty, as in a header row above an index column; save it without them")
    if "%matrixmarket" in lines[0][1].lower():
        raise ValueError("it has stray characters before its Matrix Market banner")
    lines = lines[_is_header(lines[0][1]) :]
    if not lines:
        raise ValueError("it holds a header row but no numbers")
    separator = _separator([line for _, line in lines])
    rows: list[Array] = []
    for number, line in lines:
        cells = next(csv.reader([line.removesuffix(separator)], delimiter=separator)) if separator else line.split()
        if bad := [cell for cell in cells if not _is_number(cell)]:
            hint = "; is that a header row?" if number == lines[0][0] else ""
            raise ValueError(f"line {number}: {bad[0][:40]!r} is not a number{hint}")
        if rows and len(cells) != len(rows[0]):
            raise ValueError(f"line {number} has {len(cells)} values, but line {lines[0][0]} has {len(rows[0])}")
        rows.append(np.array([_number(cell) for cell in cells]))
    return np.array(rows)


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "sep=")) and not _MISSING.match(line)


def _is_header(line: str) -> bool:
    cells = re.split(r"[,;\s]+", line.replace('"', ""))
    return any(map(str.isalpha, line)) and not any(_is_number(cell) or _MISSING.match(cell) for cell in cells)


def _separator(lines: list[str]) -> str:
    """Empty for blanks. Any comma that is left inside a cell is a decimal comma."""
    if any(";" in line for line in lines):
        return ";"
    if not any("," in line for line in lines) or any(map(_BLANK_BETWEEN_CELLS.search, lines)):
        return ""
    if all(map(_ONE_DECIMAL_COMMA.fullmatch, lines)):
        raise ValueError(
            "its commas may be decimal commas or may separate two columns;"
            " write decimal points, or separate the columns by blanks or semicolons"
        )
    return ","


def _number(cell: str) -> float:
    return float(cell.strip('" ').translate(FORTRAN_EXPONENTS).replace(",", ".").replace("\N{MINUS SIGN}", "-"))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return "_" not in cell
