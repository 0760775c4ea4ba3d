"""Matrices in brackets, as NumPy, JSON, MATLAB, Julia and Mathematica write them."""

import re

from perk_dist.reading.cells import with_complex_numbers_joined, without_numpys_padding

# Before them there may be comments, a name or a type; after them a parenthesis, a dtype or a semicolon.
_LITERAL = re.compile(
    r"\s*(?:[#%][^\n]*\n\s*)*(?:[A-Za-z_][\w.]*\s*=\s*)?(?:[A-Za-z_][\w.]*\(?)?\s*"
    r"([\[{][^\"=:]*[\]}])\s*(?:,\s*(?:dtype|shape)=[^\[\]]*)?\)?;?\s*"
)
# NumPy wraps its lines at 75 characters, so a line that it has wrapped is longer than this.
WRAPPED = 50


def bracketed_rows(text: str) -> list[tuple[int, list[str]]] | None:
    """The number of the line on which each row starts, and its cells. None unless the text is one such literal."""
    if not (found := _LITERAL.fullmatch(text)) or not re.search(r"\d", found[1]):
        return None
    body = found[1].translate(str.maketrans("{}", "[]"))
    if body.count("[") != body.count("]"):
        raise ValueError("its brackets do not match; is it truncated?")
    if re.search(r"\[\s*\[\s*\[", body):
        raise ValueError("its brackets are three deep; a matrix has two")
    if body.count("[") > 1:
        row = r"[^\[\]]+"
    elif ";" in body or not (re.search(r",\s*\n", body) or _is_wrapped_vector(body)):
        row = r"[^\[\];\n]+"
    else:
        row = r"[^\[\]]+"
    rows, line, before = [], 1 + text.count("\n", 0, found.start(1)), 0
    for part in re.finditer(row, body):
        line, before = line + body.count("\n", before, part.start()), part.start()
        joined = without_numpys_padding(with_complex_numbers_joined(part[0])).strip(",; \t\n")
        rows += [(line, re.split(r"\s*,\s*|\s+", joined))] if joined else []
    return rows


def _is_wrapped_vector(body: str) -> bool:
    """As NumPy prints a long one. MATLAB's rows would be equally long."""
    lines = body.strip("[] \n").split("\n")
    if len(lines) < 2 or len(lines[0]) < WRAPPED:
        return False
    if len({len(without_numpys_padding(line).split()) for line in lines}) == 1:
        raise ValueError("the lines in its brackets may be rows, or one long vector; end each row with a semicolon")
    return True
