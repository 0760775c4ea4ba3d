"""Files that appear whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from perk_dist.errors import InputError


@contextmanager
def new_file(file: Path) -> Iterator[Path]:
    """Yields a place to write, which becomes the file only if all goes well."""
    if file.exists():
        raise InputError(f"{file} already exists")
    partial = file.with_name(f".{file.name}.partial")
    try:
        partial.unlink(missing_ok=True)
        yield partial
        partial.rename(file)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)
    print(f"wrote {file}")
