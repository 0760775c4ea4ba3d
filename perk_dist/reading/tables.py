"""Tables of numbers as people and programs save them.

A row or a column is left out only if it cannot be data, and a note says so. What can be read in two ways is read in the
one that fits the equation's sizes. Otherwise it is refused, with the words that settle it.
"""

import csv
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array
from perk_dist.reading.brackets import bracketed_rows
from perk_dist.reading.cells import MISSING, counts, is_word, number, value, with_complex_numbers_joined
from perk_dist.reading.limits import check_memory
from perk_dist.reading.matrix_market import from_triplets

# What may follow the file's name, as in "B.csv:header+index".
READINGS = ("table", "triplets", "header", "index", "decimal-comma")

_ONE_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_QUOTED = re.compile(r'"[^"]*"')
_BLANK_BETWEEN_NUMBERS = re.compile(r"[\d.]\s+[-+.\d]")
# What pandas calls a column of labels; and other names of one that counts.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?", re.I)
_INDEX_NAME = re.compile(r"#|index|idx|id|i|n|no\.?|nr\.?|row|rows|row\.names|node|dof|state|label", re.I)
_ROW_NAME, _COLUMN_NAME = (
    re.compile(rf"({names})([_-]?(ind[a-z]*|idx|id))?", re.I) for names in ("rows?|i|r", "columns?|cols?|j|c")
)


@dataclass
class Context:
    """What the equation knows of a table, and what its reader has to say."""

    words: str | None = None  # that stand in for those after the file's name
    fits: Callable[[tuple[int, int]], bool] | None = None  # whether the equation can take a matrix of this shape
    notes: list[str] = field(default_factory=list)


class _Doubt(ValueError):
    """Any of these words after the file's name would settle it."""

    def __init__(self, doubt: str, *words: str) -> None:
        super().__init__(f"{doubt}; add {' or '.join(f':{word}' for word in words)} to the file's name")
        self.words = words


class _Row(NamedTuple):
    number: int
    text: str
    cells: list[str]
    skipped: int = 0  # cells of labels before those


def read_table(stream: IO[str], reading: str | None, context: Context) -> Any:
    """An array, or a sparse matrix from triplets."""
    reading, text = reading or context.words, stream.read().replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    told = set(re.split(r"\s*\+\s*", reading.lower())) if reading else set()
    if told - set(READINGS):
        raise ValueError(f"a table has no named variables; its name may be followed by {', '.join(READINGS)}")
    try:
        return _read(text, told, context.notes)
    except _Doubt as doubt:
        found = []
        for word in doubt.words if context.fits else ():
            with suppress(ValueError):
                X = _read(text, told | {word}, notes := [f"read as :{word}, since only that fits the equation"])
                found += [(X, notes)] if context.fits and context.fits(X.shape) else []
        if len(found) != 1:
            raise
    context.notes += found[0][1]
    return found[0][0]


def _read(text: str, told: set[str], notes: list[str]) -> Any:
    if (bracketed := bracketed_rows(text)) is not None:
        rows = _rectangular([_Row(line, "", cells) for line, cells in bracketed])
        return _sparse(_numbers(rows, False)) if "triplets" in told else _numbers(rows, False)
    lines, comments, separator = _lines(text)
    separator = separator or _separator([line for _, line in lines], told)
    every = [_Row(position, line, _cells(line, separator)) for position, line in lines]
    rows = _without_empty_columns(every, separator)
    if empty := len(every[-1].cells) - len(rows[-1].cells):
        notes.append(f"left out {empty} empty column{'s' * (empty > 1)}")
    above, rows = _split_off_headers(rows, told)
    header, rows = above[-1] if above else None, _rectangular(rows)
    if above:
        notes.append(f"left out line{'s' * (len(above) > 1)} {', '.join(str(row.number) for row in above)} as headers")
    names = [*comments[-3:], *([header.text] if header else [])]
    order = next(filter(None, map(_triplet_order, names[::-1])), None)
    triplets = "triplets" in told or bool(order and "table" not in told and len(rows[0].cells) == 3)
    if labels := _label_columns(header, rows, told, triplets):
        rows = [row._replace(cells=row.cells[labels:], skipped=labels) for row in rows]
        notes.append(f"left out the first {'column' if labels == 1 else f'{labels} columns'} as row labels")
    X = _numbers(rows, separator == ";" or "decimal-comma" in told)
    if triplets:
        notes.append("read as triplets")
        return _sparse(X[:, order] if order and X.shape[1] == 3 else X)
    if not told and not labels:
        _doubt_labels(header, rows, bool(separator))
    if not told and _may_be_triplets(X):
        raise _Doubt(f"it may be a {len(X)} x 3 table, or triplets of row, column and value", "table", "triplets")
    return X


def _rectangular(rows: list[_Row]) -> list[_Row]:
    if not rows:
        raise ValueError("it holds a header row but no numbers")
    for row in rows:
        if {"...", "…", "⋯", "⋮"} & set(row.cells):
            raise ValueError(f"line {row.number} has dots: it was printed with parts left out; save the whole matrix")
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.number} has {len(row.cells)} values, but line {rows[0].number} has {len(rows[0].cells)}"
            )
    return rows


def _lines(text: str) -> tuple[list[tuple[int, str]], list[str], str | None]:
    """The numbered lines that hold cells, the comments above them, and any separator that the file declares."""
    lines, comments, separator = list[tuple[int, str]](), list[str](), None
    for position, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line):
            separator = declared[1]
        elif bare.startswith(("#", "%")) and not MISSING.fullmatch(re.split(r"[,;\s]", bare)[0]):
            comments += [] if lines else [bare]
        elif bare == '""' or bare.strip(',; \t"'):  # pandas writes the first for a missing number in a single column
            lines.append((position, with_complex_numbers_joined(line)))
    if not lines:
        raise ValueError("it holds no numbers")
    if any("\0" in line for _, line in lines[:3]):
        raise ValueError("its format is not known")
    if "%matrixmarket" in lines[0][1].lower():
        raise ValueError("it has stray characters before its Matrix Market banner")
    if all(re.fullmatch(r"[^;]*;\s*", line) for _, line in lines[:-1]) and ";" not in lines[-1][1].rstrip("; \t"):
        lines = [(position, line.rstrip("; \t")) for position, line in lines]  # as in a MATLAB literal
    return lines, comments, separator


def _separator(lines: list[str], told: Collection[str]) -> str:
    """Empty for blanks. Titles may hold anything, so the lines with numbers decide."""
    bare = [_QUOTED.sub('"0"', line) for line in lines]
    body = [line for line in bare if not re.search(r"[^\W\d_eEdD]", line)] or bare[len(bare) // 2 :]
    for separator in ";|":
        if any(separator in line for line in body):
            return separator
    if all("\t" in line.strip(" ") for line in body) and len({line.count("\t") for line in body}) == 1:
        return (
            ""
            if any(re.search(r"[\d.] +[-+.\d]|,[ \t]", line) for line in body) and "," not in body[0]
            else _tabs(body)
        )
    if (
        "decimal-comma" in told
        or not any("," in line for line in body)
        or any(map(_BLANK_BETWEEN_NUMBERS.search, body))
    ):
        return ""
    header = bare[len(bare) - len(body) - 1] if len(bare) > len(body) else ""
    if not (told or "," in header.strip(",")) and all(_ONE_DECIMAL_COMMA.fullmatch(line.strip()) for line in body):
        raise _Doubt("its commas may be decimal commas or may separate two columns", "decimal-comma", "table")
    return ","


def _tabs(body: list[str]) -> str:
    """Unless they only pad commas."""
    return "," if all(re.search(r",\s*\t|\t,", line) for line in body) else "\t"


def _cells(line: str, separator: str) -> list[str]:
    if separator:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]


def _without_empty_columns(rows: list[_Row], separator: str) -> list[_Row]:
    """Those at the edges, which spreadsheets add; and any between tabs, which align."""
    used = sorted({j for row in rows for j, cell in enumerate(row.cells) if cell})
    if not used:
        raise ValueError("it holds no numbers")
    kept = used if separator == "\t" else range(used[0], used[-1] + 1)
    return [row._replace(cells=[row.cells[j] for j in kept if j < len(row.cells)]) for row in rows]


def _split_off_headers(rows: list[_Row], told: Collection[str]) -> tuple[list[_Row], list[_Row]]:
    """The titles and headers, and the rows below them."""
    first = 0
    while first < len(rows) and _is_header(rows, first):
        first += 1
    if first == len(rows):
        return rows, []
    # The first column may hold labels.
    odd = [cell for cell in rows[first].cells[is_word(rows[-1].cells[0]) :] if value(cell) is None]
    if "header" in told and (odd or not first):
        first += 1
    elif any(map(is_word, odd)) and first + 1 < len(rows) and "index" not in told and not is_word(rows[-1].cells[-1]):
        words_above_numbers = (
            is_word(own) and not is_word(last) for own, last in zip(rows[first].cells, rows[-1].cells)
        )
        doubt = f"line {rows[first].number}: {odd[0][:40]!r} is not a number. If that is a header row"
        if any(words_above_numbers):
            raise _Doubt(doubt, "header")
    return rows[:first], rows[first:]


def _is_header(rows: list[_Row], j: int) -> bool:
    """Whether this row cannot be data, not even with a slip in it, given that those above are not."""
    (head, *rest), width, labelled = rows[j].cells, len(rows[-1].cells), is_word(rows[-1].cells[0])
    filled = [cell for cell in rows[j].cells if cell]
    if filled and all(map(is_word, filled)):
        # Below the names of the columns, a label alone is a row whose numbers are all missing.
        return not (
            labelled and filled == [head] and j and len(rows[j - 1].cells) == width > 1 and all(rows[j - 1].cells[1:])
        )
    if len(rest) + 1 != width:  # a title, unless it is a label and numbers
        return is_word(head) and (not labelled or any(map(is_word, rest)))
    # pandas numbers its columns, beside an empty or named corner. That tells from data only above labels.
    below = [row.cells[0] for row in rows[j + 1 :]]
    if counts(rest) and (not head if labelled else (not head or is_word(head)) and counts(below)):
        return True
    return is_word(head) and (
        sum(map(is_word, filled)) > len(filled) / 2 + labelled or (not labelled and not all(rest))
    )


def _label_columns(header: _Row | None, rows: list[_Row], told: Collection[str], triplets: bool) -> int:
    """How many of the first columns cannot be data: they hold words, or their header or quotes mark them as labels."""
    width, names = len(rows[0].cells), header.cells if header else []
    quoted = all(row.text.lstrip().startswith('"') and row.text.count('"') == 2 for row in rows)
    count = int("index" in told)
    while count < width - 1 and not (triplets and width - count <= 3):
        column, name = [row.cells[count] for row in rows], names[count] if len(names) == width else None
        unnamed = name is not None and _UNNAMED.fullmatch(name) and all(names[count + 1 :])
        as_in_r = not count and (quoted or len(names) == width - 1 > 1)
        named = not count and len(rows) > 1 and names and (not names[0] or _INDEX_NAME.fullmatch(names[0]))
        marked = (unnamed and (not count or counts(column))) or ((as_in_r or named) and counts(column))
        if not (all(map(is_word, column)) or (marked and "table" not in told)):
            break
        count += 1
    return count


def _doubt_labels(header: _Row | None, rows: list[_Row], separated: bool) -> None:
    """Raises for a row or a column that counts 0, 1, 2, ... or 1, 2, 3, ..., as labels do."""
    first, columns = rows[0].cells, [list(column) for column in zip(*(row.cells for row in rows))]

    def whole(cells: list[str]) -> list[bool]:
        return [cell.lstrip("+-").isdigit() for cell in cells]

    if len(columns) < 2:
        return
    if len(rows) > 2 and counts(columns[0]):
        beside_decimals = not all(whole([cell for column in columns[1:] for cell in column]))
        if header or (all(whole(columns[0])) and (beside_decimals or (first[0] == "0" and len(rows) > 3))):
            name = f" {header.cells[0][:20]!r}" if header else ""
            raise _Doubt(
                f"its first column{name} ({', '.join(columns[0][:3])}, ...) may be row labels, or data",
                "index",
                "table",
            )
    for name, column in list(zip(header.cells, columns))[1:] if header and len(rows) > 2 else ():
        if (_UNNAMED.fullmatch(name) or _INDEX_NAME.fullmatch(name)) and counts(column):
            raise ValueError(f"its column {name!r} may be row labels; move it to the front, or add :table to the name")
    below = [cell for row in rows[1:] for cell in row.cells]
    if (
        separated
        and not header
        and first[0] == "0"
        and all(whole(first))
        and counts(first)
        and below
        and not any(whole(below))
    ):
        doubt = f"line {rows[0].number} ({rows[0].text.strip()[:40]}) may be the labels of the columns, or data"
        raise _Doubt(doubt, "header", "table")


def _triplet_order(line: str) -> list[int] | None:
    """The places of the row, the column and the value, if a header names those three."""
    names = re.findall(r"[A-Za-z][\w-]*", re.sub(r"(?i)\s+(ind[a-z]*|idx)\b", "", line))
    rows, columns = ([j for j, name in enumerate(names) if kind.fullmatch(name)] for kind in (_ROW_NAME, _COLUMN_NAME))
    if len(names) < 3 or len(rows) != 1 or not columns or max(rows[0], columns[0]) > (2 if len(names) == 3 else 1):
        return None
    return [rows[0], columns[0], 3 - rows[0] - columns[0]]


def _may_be_triplets(X: Array) -> bool:
    if X.shape[1] != 3 or len(X) < 2:
        return False
    if X[:, :2].imag.any():
        return False
    indices, values = X[:, :2].real, X[:, 2]
    if not ((indices == np.floor(indices)) & (indices >= 0)).all() or len(np.unique(indices, axis=0)) < len(X):
        return False
    ordered = any((np.lexsort(keys) == np.arange(len(X))).all() for keys in (indices.T, indices.T[::-1]))
    if (values != np.floor(values.real)).any():
        return bool(ordered or indices.min() >= 1)
    return bool(ordered and len(X) > 3 and indices.max() <= len(X) and values.all())


def _sparse(X: Array) -> Any:
    """Indices count from 1, unless one is 0. The last row and column must have an entry, which may be zero."""
    if X.shape[1] != 3:
        raise ValueError(f"triplets have 3 columns, but it has {X.shape[1]}")
    indices = X[:, :2].real + (X[:, :2].real.min() == 0)
    if not np.isfinite(indices).all() or X[:, :2].imag.any():
        raise ValueError("an index is not finite and real")
    m, n = (max(int(size), 1) for size in indices.max(axis=0))
    check_memory(64 * max(m, n), f"a matrix of shape {(m, n)}")
    return from_triplets(indices, X[:, 2], (m, n))


def _numbers(rows: list[_Row], commas_are_decimal: bool) -> Array:
    def place(row: _Row, j: int) -> str:
        return f"line {row.number}, column {row.skipped + j + 1}"

    X, commas, points = np.empty((len(rows), len(rows[0].cells))), [], False
    for i, row in enumerate(rows):
        for j, cell in enumerate(row.cells):
            if not cell:
                raise ValueError(f"{place(row, j)} is empty; write 0 if that is meant")
            if "," in cell:
                commas.append((row, j, cell))
            points = points or "." in cell
            try:
                if isinstance(entry := number(cell), complex):
                    X = X.astype(complex, copy=False)
                X[i, j] = entry
            except ValueError:
                hint = "; save it without thousands separators" if re.fullmatch(r"[-+]?\d[\d.,' ]+", cell) else ""
                hint = "; brackets must hold one matrix, of bare numbers" if set(cell) & set("[]{}") else hint
                raise ValueError(f"{place(row, j)}: {cell[:40]!r} is not a number{hint}") from None
    if commas and (points or (not commas_are_decimal and all(_THOUSANDS.fullmatch(cell) for *_, cell in commas))):
        row, j, cell = commas[0]
        remedy = "write all numbers in one way" if points else "or add :decimal-comma to the file's name"
        raise ValueError(
            f"{place(row, j)}: the comma in {cell[:40]!r} may mark decimals or thousands;"
            f" save it without thousands separators, {'and ' * points}{remedy}"
        )
    return X
