"""Text in any common encoding."""

import codecs
import io
from typing import IO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FORTRAN_EXPONENTS = str.maketrans("dD", "ee")


def as_text(stream: IO[bytes]) -> IO[str]:
    """With any line ends as newlines. Stray bytes, as in a comment from another code page, become placeholders."""
    head = stream.read(4)
    stream.seek(0)
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(head.find(0))
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), unmarked or "utf-8-sig")
    return io.TextIOWrapper(stream, encoding, errors="replace")
