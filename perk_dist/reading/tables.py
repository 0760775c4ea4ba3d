"""Tables of numbers as people and programs save them. What is clear is read; what is not, the user is asked to say."""

import csv
import re
from collections.abc import Collection
from typing import IO, Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array
from perk_dist.reading.limits import check_memory
from perk_dist.reading.matrix_market import from_triplets
from perk_dist.reading.text import FORTRAN_EXPONENTS

# What may follow the file's name, as in "B.csv:header+index".
READINGS = ("table", "triplets", "header", "index", "decimal-comma")

# What programs write for a missing number. It is neither a comment nor a label.
_MISSING = re.compile(r"#[A-Z/0]+[!?]|#?N/?A|null|none|missing|-+|\?", re.IGNORECASE)
_ONE_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_QUOTED = re.compile(r'"[^"]*"')
_BLANK_BETWEEN_NUMBERS = re.compile(r"[\d.]\s+[-+.\d]")
_INDEX_NAME = re.compile(r"|#|unnamed: 0|index|idx|id|i|n|no\.?|nr\.?|row|rows|row\.names|node|dof|state|label", re.I)
_TRIPLET_NAMES = re.compile(
    r"\W*(rows?|i|r)(\W?(ind\w*|idx))?\W+(columns?|cols?|j|c)(\W?(ind\w*|idx))?\W+[a-z].*", re.I
)


class _Row(NamedTuple):
    number: int
    text: str
    cells: list[str]
    skipped: int = 0  # cells of labels before those


def read_table(text: IO[str], reading: str | None = None) -> Any:
    """An array, or a sparse matrix from triplets."""
    told = set(re.split(r"\s*\+\s*", reading.lower())) if reading else set()
    if told - set(READINGS):
        raise ValueError(f"a table has no named variables; its name may be followed by {', '.join(READINGS)}")
    lines, comments, separator = _lines(text)
    separator = separator or _separator([line for _, line in lines], told)
    rows = [_Row(number, line, cells) for number, line in lines if any(cells := _cells(line, separator))]
    header, rows = _without_preamble(_without_empty_columns(rows, separator), told)
    if not rows:
        raise ValueError("it holds a header row but no numbers")
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.number} has {len(row.cells)} values, but line {rows[0].number} has {len(rows[0].cells)}"
            )
    named = any(_TRIPLET_NAMES.fullmatch(line) for line in [*comments[-3:], *([header.text] if header else [])])
    triplets = "triplets" in told or (named and "table" not in told and len(rows[0].cells) == 3)
    if "index" in told or (not triplets and _has_row_labels(header, rows, told)):
        rows = [row._replace(cells=row.cells[1:], skipped=1) for row in rows]
    elif header and not (told or triplets) and len(rows) > 2:
        for name, *column in list(zip(header.cells, *(row.cells for row in rows)))[1:]:
            if _INDEX_NAME.fullmatch(name) and _counts(column):
                raise ValueError(
                    f"its column {name!r} may be row labels; move it to the front, or add :table to the name"
                )
    X = _numbers(rows, separator == ";" or "decimal-comma" in told)
    if triplets:
        return _sparse(X)
    if not (told or header) and separator and _labels_columns(rows):
        raise ValueError(
            f"line {rows[0].number} ({rows[0].text.strip()[:40]}) may be the labels of the columns, or data;"
            " add :header or :table to the file's name"
        )
    if not told and _may_be_triplets(X):
        raise ValueError(
            f"it may be a {len(X)} x 3 table, or triplets of row, column and value;"
            " add :table or :triplets to the file's name"
        )
    return X


def _lines(text: IO[str]) -> tuple[list[tuple[int, str]], list[str], str | None]:
    """The numbered lines that hold cells, the comments above them, and any separator that the file declares."""
    lines, comments, separator = list[tuple[int, str]](), list[str](), None
    for number, line in enumerate(text, 1):
        line = line.rstrip("\n\x1a").replace("\N{NO-BREAK SPACE}", " ")
        bare = line.strip()
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line):
            separator = declared[1]
        elif bare.startswith(("#", "%")) and not _MISSING.fullmatch(re.split(r"[,;\s]", bare)[0]):
            comments += [] if lines else [bare]
        elif bare.strip(",; \t"):
            lines.append((number, line))
    if not lines:
        raise ValueError("it holds no numbers")
    if any("\0" in line for _, line in lines[:3]):
        raise ValueError("its format is not known")
    if "%matrixmarket" in lines[0][1].lower():
        raise ValueError("it has stray characters before its Matrix Market banner")
    if all(re.fullmatch(r"[^;]*;\s*", line) for _, line in lines[:-1]) and ";" not in lines[-1][1].rstrip("; \t"):
        lines = [(number, line.rstrip("; \t")) for number, line in lines]  # as in a MATLAB literal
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
        raise ValueError(
            "its commas may be decimal commas or may separate two columns;"
            " add :decimal-comma or :table to the file's name"
        )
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


def _without_preamble(rows: list[_Row], told: Collection[str]) -> tuple[_Row | None, list[_Row]]:
    """The last of the lines of titles and headers, and the rows below."""
    width, labelled, first = len(rows[-1].cells), _is_label(rows[-1].cells[0]), 0
    for row in rows:
        head, *rest = row.cells
        numbers = [cell for cell in rest if _is_number(cell)]
        if _is_number(head) or any(map(_MISSING.fullmatch, row.cells)):
            break
        if numbers and len(numbers) == width - 1 == len(rest):
            # Only labels that count are told from a row of data, which a label or an empty cell may lead.
            below = [other.cells[0] for other in rows[first + 1 :]]
            if not (_counts(rest) and (not head if labelled else _counts(below))):
                break
        first += 1
    first += "header" in told and not first
    return rows[first - 1] if first else None, rows[first:]


def _has_row_labels(header: _Row | None, rows: list[_Row], told: Collection[str]) -> bool:
    column = [row.cells[0] for row in rows]
    if len(rows[0].cells) < 2:
        return False
    if all(map(_is_label, column)):
        return True
    if "table" in told:
        return False
    quoted = all(row.text.lstrip().startswith('"') and row.text.count('"') == 2 for row in rows)
    names = header.cells if header else []
    if len(names) == len(rows[0].cells) and not names[0] and all(names[1:]):
        return True
    if not _counts(column):
        return False
    if (
        quoted
        or (len(names) == len(rows[0].cells) - 1 > 1)
        or (len(rows) > 1 and names and _INDEX_NAME.fullmatch(names[0]))
    ):
        return True
    if header and len(rows) > 2:
        raise ValueError(
            f"its first column {names[0][:20]!r} ({', '.join(column[:3])}, ...) may be row labels, or data;"
            " add :index or :table to the file's name"
        )
    return False


def _counts(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(cells) and any(all(_value(cell) == j for j, cell in enumerate(cells, start)) for start in (0, 1))


def _labels_columns(rows: list[_Row]) -> bool:
    """As pandas writes them: 0, 1, 2, ... above numbers that all have decimals."""
    below = [cell for row in rows[1:] for cell in row.cells]
    first = rows[0].cells
    return (
        len(first) > 1
        and first[0] == "0"
        and all(map(str.isdigit, first))
        and _counts(first)
        and bool(below)
        and not any(c.lstrip("+-").isdigit() for c in below)
    )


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
                if isinstance(value := _number(cell), complex):
                    X = X.astype(complex, copy=False)
                X[i, j] = value
            except ValueError:
                hint = "; save it without thousands separators" if re.fullmatch(r"[-+\d.,' ]+", cell) else ""
                hint = hint or "; is that a header row?" * (row.number == 1)
                raise ValueError(f"{place(row, j)}: {cell[:40]!r} is not a number{hint}") from None
    if commas and (points or (not commas_are_decimal and all(_THOUSANDS.fullmatch(cell) for *_, cell in commas))):
        row, j, cell = commas[0]
        remedy = "write all numbers in one way" if points else "or add :decimal-comma to the file's name"
        raise ValueError(
            f"{place(row, j)}: the comma in {cell[:40]!r} may mark decimals or thousands;"
            f" save it without thousands separators, {'and ' * points}{remedy}"
        )
    return X


def _number(cell: str) -> complex:
    """A complex one is written as NumPy or MATLAB does."""
    if "_" in cell:
        raise ValueError
    text = cell.translate(FORTRAN_EXPONENTS).replace(",", ".").replace("\N{MINUS SIGN}", "-")
    return complex(text.replace("i", "j").replace("+-", "-")) if re.search(r"[\d.][ij]\)?$", text) else float(text)


def _value(cell: str) -> complex | None:
    try:
        return _number(cell)
    except ValueError:
        return None


def _is_number(cell: str) -> bool:
    """Or a number in a spelling that is refused later."""
    return _value(cell) is not None or bool(re.fullmatch(r"[-+(]?[\d,' ]*\.?[\d,' ]*\.?[\d,]*\d[)%]?", cell))


def _is_label(cell: str) -> bool:
    return bool(cell) and not (
        _is_number(cell) or _MISSING.fullmatch(cell) or re.fullmatch(r"[-+(\[]*[\d.].*[ij\])]", cell)
    )
