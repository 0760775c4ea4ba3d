"""Numbers as programs print them: MATLAB, Julia, Fortran, Mathematica, Excel and NumPy."""

import re

from perk_dist.reading.text import FORTRAN_EXPONENTS

# What programs write for a missing number. It is neither a comment nor a label.
MISSING = re.compile(r"#[A-Z/0]+[!?]|#?N/?A|null|none|missing|-+|\?|\.\.\.|[…⋯⋮]", re.IGNORECASE)

_REAL = r"(?:\d+[.,]?\d*|\.\d+)(?:(?:[eEdD]|\*\^)[-+]?\d+)?"
_POINTED = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_UNIT = r"\*?(?:im|[ijIJ])"
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) +([-+]) +((?:{_REAL})?{_UNIT})(?!\w)")
_PADDED_SIGN = re.compile(rf"(?<=[\d.]) +([-+]{_REAL}j)(?!\w)")
_PAIR = re.compile(rf"\( *({_POINTED}) *, *({_POINTED}) *\)")
_IMAGINARY = re.compile(rf"{_UNIT}(?=\)?$)")


def with_complex_numbers_joined(line: str) -> str:
    """1 + 2i and Fortran's (1, 2) as 1+2i, so that each is one cell."""
    line = _PAIR.sub(lambda pair: f"{pair[1]}{'' if pair[2][0] in '+-' else '+'}{pair[2]}j", line)
    return _SPACED_SIGN.sub(r"\1\2", line)


def without_numpys_padding(line: str) -> str:
    """NumPy aligns the parts of complex numbers, as in [1.  -2.j 0.25+1.j]."""
    return _PADDED_SIGN.sub(r"\1", line)


def number(cell: str) -> complex:
    """Raises ValueError."""
    if "_" in cell:
        raise ValueError
    text = cell.translate(FORTRAN_EXPONENTS).replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("*^", "e")
    try:
        return float(text)
    except ValueError:
        if not _IMAGINARY.search(text):
            raise
    return complex(_IMAGINARY.sub("j", text).replace("+-", "-"))


def value(cell: str) -> complex | None:
    """None for what is no number. A bare i or j is a name more often than not."""
    try:
        return None if cell.isalpha() and len(cell) < 3 else number(cell)
    except ValueError:
        return None


def is_word(cell: str) -> bool:
    """Whether it cannot be data: not a number, not a missing one, and not one with a slip such as 1.2O or 1'000."""
    slip = re.fullmatch(r"[-+(\[]*\.?\d[-+\d.,' eE]*[A-Za-z%]?[\d.]*[)\]]*", cell)
    return bool(cell) and value(cell) is None and not (slip or MISSING.fullmatch(cell))


def counts(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(cells) and any(all(value(cell) == j for j, cell in enumerate(cells, start)) for start in (0, 1))
