"""Tables of numbers as people and programs save them, by the rule in the manual's chapter on formats.

A table is read once, in one way. What could be read in two ways is refused, with the word that settles it.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.reading.cells import Line, ambiguous, is_data, is_word, split_rows
from perk_dist.reading.text import number
from perk_dist.reading.triplets import is_whole, may_be_triplets, sparse_from_table, triplet_order

# What may follow the file's name, as in "B.csv:header+index".
WORDS = ("table", "triplets", "header", "index", "decimal-comma")

# Text that would pass for a table, or be refused for a cause that does not help.
_OTHER_FORMATS = {
    r"\0": "its format is not known",
    r"(?i)%matrixmarket": "it has stray characters before its Matrix Market banner",
    r"^%?Mat Object:|spconvert\(": "it is PETSc's text for MATLAB or the screen; save it with PETSc's binary viewer",
    r"^#\s*(HashMatrix|Sparse Matrix \(Morse\))": (
        "it is a matrix of FreeFem; keep only its lines of row, column and value, and if it holds half of a symmetric"
        " matrix add :symmetric to the file's name"
    ),
    r"^\s*(\S+e[-+]\d+ \*|Columns? \d+( through \d+)?)\s*$|^\s*\(\d+,\d+\)\s+[-\d]": (
        "it is MATLAB's display of a matrix, which is rounded and may have a common factor; save the matrix with"
        " writematrix or save"
    ),
}
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?", re.I)  # as pandas marks its index
_INDEX_NAME = re.compile(
    r"(#|index|idx|id|no|nr|row|node|dof|label)[ _.]?(index|id|no|nr|number|names|label)?\.?", re.I
)
_PLAIN = re.compile(r"[-+\d.,eEdDj()]*")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")


@dataclass
class Context:
    """What the key that names a file says of its matrix, and what the reader has to tell the user."""

    square: bool = False
    times: bool = False  # it has two columns, of which the first holds times
    both_triangles: bool = False  # if it is square, one triangle alone may be half of a symmetric matrix
    notes: list[str] = field(default_factory=list)


def read_table(text: str, variable: str | None, context: Context) -> Any:
    """Returns an array, or a sparse matrix if the table holds triplets."""
    words = set(re.split(r"\s*\+\s*", variable.lower())) if variable else set()
    if words - set(WORDS):
        raise ValueError(f"a table has no named variables; its name may be followed by {', '.join(WORDS)}")
    for pattern, refusal in _OTHER_FORMATS.items():
        if re.search(pattern, text, re.M):
            raise ValueError(refusal)
    # Decimal commas would leave one column, which is neither square nor a table of times.
    rows, separator = split_rows(text, words or {"table"} if context.square or context.times else words)
    titles, rows = _split_off_titles(_without_empty_columns(rows, separator), "header" in words)
    if titles:
        context.notes.append(f"left out line(s) {', '.join(str(row.line) for row in titles)} as headers")
    above = text.split("\n", rows[0].line - 1)[:-1]
    order = None if "table" in words else triplet_order(above)
    labels = _label_columns(titles, rows, words, 3 if order or "triplets" in words else 2 if context.times else 1)
    X = _numbers(rows, labels, separator == ";" or "decimal-comma" in words)
    many_triplets = context.square and not words & {"table", "index"} and len(X) > 3 and is_whole(X[:, :2])
    is_triplets = "triplets" in words or (X.shape[1] == 3 and bool(order or many_triplets))
    count = 0 if is_triplets or "table" in words else _settle_doubts(X, rows, labels, bool(titles), words, context)
    if labels or count:
        context.notes.append(f"left out {len(labels) + count} column(s) of labels")
    if not is_triplets:
        return X[:, count:]
    context.notes.append("read as triplets")
    return sparse_from_table(X, order or [0, 1, 2], context.square)


def _without_empty_columns(rows: list[Line], separator: str) -> list[Line]:
    """Returns the rows without the empty columns that hold no place of data.

    Spreadsheets add such columns at the edges, and others only align the text between tabs or between names.
    """
    used = sorted({j for row in rows for j, cell in enumerate(row.cells) if cell}) or [0]
    kept = used if separator == "\t" or not any(map(is_data, rows[0].cells)) else range(used[0], used[-1] + 1)
    return [row._replace(cells=[row.cells[j] for j in kept if j < len(row.cells)]) for row in rows]


def _counts(cells: list[str]) -> bool:
    return cells == [str(j) for j in range(len(cells))]


def _split_off_titles(rows: list[Line], has_header: bool) -> tuple[list[Line], list[Line]]:
    """Returns the titles and headers, and the rows of data below them, which are equally long."""
    width = len(rows[-1].cells)

    def is_title(cells: list[str]) -> bool:
        # pandas numbers its columns from 0, beside a corner that is empty or names the index.
        by_pandas = len(cells) > 1 and _counts(cells[1:]) and (not cells[0] or bool(_INDEX_NAME.fullmatch(cells[0])))
        # A single column has no separator, so a word before its first value would hide that.
        hidden = width == 1 and re.search(r"\s[-+]?\d*[.,]\d+$", "".join(cells))
        named = [cell for cell in cells if cell not in ("", "-")]  # a dash may stand for no unit
        return by_pandas or (bool(named) and not hidden and not any(map(is_data, named)))

    first = 0
    for j, row in enumerate(rows):
        if is_title(row.cells):
            first = j + 1
        elif any(row.cells):
            break
    if has_header and first < len(rows):
        # The word is met by a header of words, unless the line below it is no data either, as units such as 1/s.
        below_header = first and len(rows[first - 1].cells) == width and all(rows[first - 1].cells[1:])
        first += not (below_header and all(_PLAIN.fullmatch(cell) for cell in rows[first].cells[1:]))
    if first >= len(rows):
        raise ValueError("it holds a header row but no numbers")
    for row in rows[first:]:
        if {"...", "…", "⋯", "⋮"} & set(row.cells):
            raise ValueError(f"line {row.line} has dots: it was printed with parts left out; save the whole matrix")
        if len(row.cells) != len(rows[first].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values, but line {rows[first].line} has"
                f" {len(rows[first].cells)}; if one of them is no data, put # before it"
            )
    return rows[:first], rows[first:]


def _label_columns(titles: list[Line], rows: list[Line], words: Collection[str], least: int) -> list[int]:
    """Returns the places of the columns that hold words, or are marked as an index. At least `least` others stay."""
    width = len(rows[0].cells)
    headers = [row.cells for row in titles if len(row.cells) == width and row.cells[-1]]
    quoted_by_r = all(re.fullmatch(r'\s*"\d+"[^"]+', row.text) for row in rows)
    labels: list[int] = []
    for j, column in enumerate(zip(*(row.cells for row in rows))):
        leading = j == len(labels)
        unnamed = leading and bool(headers) and all(_UNNAMED.fullmatch(names[j]) for names in headers)
        named = any(_INDEX_NAME.fullmatch(names[j]) for names in headers) and len(set(column)) == len(column)
        marked = unnamed or (named and all(map(str.isdigit, column))) or (quoted_by_r and not j)
        # In a single row a word is more likely a slip than a column of words.
        worded = all(is_word(cell) or not cell for cell in column) and any(column) and (leading or len(rows) > 1)
        trusted = "index" in words or "table" not in words
        if (worded or (marked and trusted) or ("index" in words and not j)) and width - len(labels) > least:
            labels.append(j)
    return labels


def _numbers(rows: list[Line], labels: list[int], commas_are_decimal: bool) -> Array:
    """Returns the values of the other cells, as an array that is real if they all are."""
    columns = [j for j in range(len(rows[0].cells)) if j not in labels]
    cells = [row.cells[j] for row in rows for j in columns]

    def place(k: int) -> str:
        return f"line {rows[k // len(columns)].line}, column {columns[k % len(columns)] + 1}"

    values = np.empty(len(cells), complex)
    for k, cell in enumerate(cells):
        try:
            values[k] = number(cell)
        except ValueError:
            if not cell:
                raise ValueError(f"{place(k)} is empty; write 0 if that is meant") from None
            hint = "; if that line is a header, add :header to the file's name" if k < len(columns) else ""
            hint = "; save it without thousands separators" if re.fullmatch(r"[-+]?\d[\d.,'\s]+", cell) else hint
            hint = "; brackets must hold one matrix, of bare numbers" if set(cell) & set("[]{}") else hint
            raise ValueError(f"{place(k)}: {cell[:40]!r} is not a number{hint}") from None
    commas = [k for k, cell in enumerate(cells) if "," in cell]
    points = any("." in cell for cell in cells)
    if commas and (points or (not commas_are_decimal and all(_THOUSANDS.fullmatch(cells[k]) for k in commas))):
        remedy = "and write all numbers in one way" if points else "or add :decimal-comma to the file's name"
        raise ValueError(
            f"{place(commas[0])}: the comma in {cells[commas[0]][:40]!r} may mark decimals or thousands;"
            f" save it without thousands separators, {remedy}"
        )
    return (values if values.imag.any() else values.real).reshape(len(rows), -1).copy()


def _settle_doubts(
    X: Array, rows: list[Line], labels: list[int], has_titles: bool, words: Collection[str], context: Context
) -> int:
    """Raises unless X can only be data, or a word has said what it is. Returns how many first columns are an index."""
    m, n = X.shape
    table = "index+table" if labels else "table"
    if may_be_triplets(X) and "index" not in words and not context.times:
        raise ambiguous(f"it may be a {m} x 3 table, or triplets of row, column and value", table, "triplets", "index")
    if (context.square and m == n) or (context.times and n == 2):
        return 0
    if n == 5 and is_whole(X[:, :4]) and X[:, [1, 3]].real.min() >= 1 and (context.square or not is_whole(X)):
        raise ValueError(
            "its five columns look like the nodes, degrees of freedom and values of an Abaqus matrix; save it with"
            " FORMAT=COORDINATE, or add :table to the file's name if it is a table"
        )
    if not has_titles and m > 1 and n > 1 + is_whole(X) and _counts(rows[0].cells):
        raise ambiguous(
            f"line {rows[0].line} ({rows[0].text[:40]}) may number the columns, or be data", "header", table
        )
    count = _rising_columns(X, [[row.cells[j] for j in labels] for row in rows])
    if count and "index" not in words:
        start = ", ".join(f"{value:g}" for value in X[:3, 0].real)
        raise ambiguous(f"its first column of numbers ({start}, ...) may be row labels, or data", "index", table)
    return count


def _rising_columns(X: Array, labels: list[list[str]]) -> int:
    """Returns how many first columns of whole numbers rise together as the levels of an index do, or 0.

    Under labels that repeat, such as the names of parts, the numbers may start again with each label.
    """
    repeated = len(set(map(tuple, labels))) < len(labels)
    rises = np.array([repeated and label != last for last, label in pairwise(labels)], bool)
    for count in range(1, X.shape[1]):
        steps = np.diff(X[:, count - 1].real)
        # So few rows may rise by chance, above all if they hold only zeros and ones.
        by_chance = len(X) < 2**count + is_whole(X)
        if by_chance or not is_whole(X[:, count - 1]) or (steps[~rises] < 0).any():
            break
        rises |= steps > 0
        if rises.all():
            return count
    return 0
