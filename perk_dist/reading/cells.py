"""Cuts the text of a table into rows of cells."""

import csv
import re
from collections.abc import Collection
from typing import NamedTuple

# A cell that starts like a number, or stands for one that is missing, is data: it is read or refused, never left out.
_DATA = re.compile(
    r"[\W_]*\d|(#[a-z/0]+[!?]|#?n/?a|[-+]?(nan|inf(inity)?)|null|none|missing|true|false|[-?…⋯⋮]|\.+)$", re.I
)
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
# How programs spell numbers, and what Python calls the same.
_SPELLINGS = (
    (r"(?<=[\d.])\*\^", "e"),  # Mathematica's exponent
    (r"(?<=[\d.])\*?(?:im|[iIJ])\b", "j"),
    (rf"(?<=[\d.]) +([-+]) +(?:({_REAL})j|I)\b", r"\1\2j"),  # 1 + 2j
    (rf"\( *([-+]?{_REAL}) *, *\+?(-?{_REAL}) *\)", r"\1+\2j"),  # (1, 2) of Fortran and C++
    (r"(?<=[\d.])\+-", "-"),
    (r"(?<!\d)\xa0|\xa0(?!\d{3}\b)", " "),  # a no-break space, unless it groups thousands
)
# A matrix in brackets may follow comments, a name and a type. A dtype or a semicolon may come after it.
_LITERAL = re.compile(
    r"\s*(?:[#%][^\n]*\n\s*)*(?:[A-Za-z_][\w.]*\s*=\s*)?(?:[A-Za-z_][\w.]*\(?)?\s*"
    r"([\[{](?=[^\"=:\d]*\d)[^\"=:]*[\]}])\s*(?:,\s*(?:dtype|shape)=[^\[\]]*)?\)?;?\s*"
)
# NumPy wraps its lines at 75 characters, so a line that it has wrapped is longer than this.
_WRAPPED = 50


class Line(NamedTuple):
    line: int  # counted from 1
    text: str
    cells: list[str]


def ambiguous(doubt: str, *words: str) -> ValueError:
    """Returns the error for a table that any of these words after its name would settle."""
    return ValueError(f"{doubt}; add {' or '.join(f':{word}' for word in words)} to the file's name")


def is_data(cell: str) -> bool:
    return bool(_DATA.match(cell))


def is_word(cell: str) -> bool:
    return bool(cell) and not is_data(cell)


def split_rows(text: str, words: Collection[str]) -> tuple[list[Line], str]:
    """Returns the rows that are neither empty nor comments, and their separator, which is a space for any blanks."""
    for spelling, replacement in _SPELLINGS:
        text = re.sub(spelling, replacement, text)
    if literal := _LITERAL.fullmatch(text):
        return _bracketed_rows(literal[1], 1 + text.count("\n", 0, literal.start(1))), ","
    numbered = enumerate(text.rstrip("\x1a").split("\n"), 1)
    lines = {position: line for position, line in numbered if _holds_cells(line)}
    if not lines:
        raise ValueError("it holds no numbers")
    if all(re.fullmatch(r"[^;]*;\s*", line) for line in [*lines.values()][:-1] or [""]):  # as MATLAB ends its rows
        lines = {position: line.rstrip("; \t") for position, line in lines.items()}
    separator = _separator([*lines.values()], words)
    return [Line(position, line, _cells(line, separator)) for position, line in lines.items()], separator


def _holds_cells(line: str) -> bool:
    line = line.strip()
    if line.startswith(("#", "%")):
        return line[1:2].isalpha() and is_data(re.split(r"[,;\s]", line)[0])  # #N/A is no comment
    # pandas writes two quotes for a missing number in a single column, and Excel may declare its separator.
    return line == '""' or not re.fullmatch(r'("?sep=.)?[,;|\s"]*', line)


def _separator(lines: list[str], words: Collection[str]) -> str:
    """Returns the separator of the lines of numbers, since titles may hold anything. A single column has none."""
    bare = [re.sub(r'"[^"]*"', '"0"', line) for line in lines]
    letters = re.compile(r"[^\W\d_eEdDj]")
    body = bare[-1:] if letters.search(bare[-1]) else [line for line in bare if not letters.search(line)]
    joined = "\n".join(body)
    for separator in ";|":
        if separator in joined:
            return separator
    tabs = {line.count("\t") for line in body}
    if len(tabs) == 1 and "\t" in body[-1].strip() and not re.search(r",\s*\t|\t,|^[^a-zA-Z]*[\d.] +[-+.\d]", joined):
        return "\t"
    # Commas separate if all lines have them, and blanks between numbers do not. Else they mark decimals.
    if "decimal-comma" in words or not all("," in line for line in body) or re.search(r"[\d.][ \t]+[-+.\d]", joined):
        return " " if re.search(r"[^,\s][ \t]+[^,\s]", joined) else "," if re.search(r",.*[,.]|\..*,", joined) else ""
    header = [line for line in bare if letters.search(line)][-1:]
    one_number = all(re.fullmatch(r"(\D*\s)?[+-]?\d+,\d+([eEdD][+-]?\d+)?\s*", line) for line in body)
    if one_number and not words and not any("," in line.rstrip(",") for line in header):
        raise ambiguous("its commas may be decimal commas or may separate two columns", "decimal-comma", "table")
    return ","


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    if not separator:
        return [line.strip().strip('"')]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _bracketed_rows(body: str, line: int) -> list[Line]:
    """Splits a matrix as NumPy, JSON, MATLAB, Julia and Mathematica write it, whose first bracket is on this line."""
    body = re.sub(r"\bI\b", "1j", body).translate(str.maketrans("{}", "[]"))
    body = re.sub(rf"(?<=[\d.]) +([-+]{_REAL}j)", r"\1", body)  # NumPy aligns imaginary parts, as in [1.  -2.j]
    if body.count("[") != body.count("]"):
        raise ValueError("its brackets do not match; is it truncated?")
    if re.search(r"\[\s*\[\s*\[", body):
        raise ValueError("its brackets are three deep; a matrix has two")
    lines = body.strip("[] \n").split("\n")
    wrapped = body.count("[") > 1 or (";" not in body and bool(re.search(r",\s*\n", body)))
    if not wrapped and ";" not in body and len(lines) > 1 and len(lines[0]) >= _WRAPPED:
        if len({len(part.split()) for part in lines}) == 1:
            raise ValueError("the lines in its brackets may be rows, or one long vector; end each row with a semicolon")
        wrapped = True
    rows = []
    before = 0
    for part in re.finditer(r"[^\[\]]+" if wrapped else r"[^\[\];\n]+", body):
        line += body.count("\n", before, part.start())
        before = part.start()
        if text := part[0].strip(",; \t\n"):
            rows.append(Line(line, text, re.split(r"\s*,\s*|\s+", text)))
    return rows
