"""From bytes to text, and from text to numbers."""

import json

# Fortran writes D for the exponent, and word processors have a minus of their own. Python alone allows 1_000.
_AS_IN_PYTHON = str.maketrans({"d": "e", "D": "e", ",": ".", "_": "?", "\N{MINUS SIGN}": "-"})


def decoded(content: bytes) -> str:
    """Returns UTF-8, UTF-16 or UTF-32 as text with plain line ends. Bytes of other code pages become placeholders."""
    text = content.decode(json.detect_encoding(content), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def number(cell: str) -> complex:
    """Returns the value of a cell whose commas mark decimals, or raises ValueError."""
    # NumPy puts complex numbers in parentheses. Round a real number, they are a spreadsheet's minus sign.
    return complex(cell.translate(_AS_IN_PYTHON).replace("(", "(" if "j" in cell else "?"))
