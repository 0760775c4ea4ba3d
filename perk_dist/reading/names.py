"""Paths to a matrix inside a file: a variable, then fields as in Problem.A or group/A, and cells as in A{2}."""

import re
from collections.abc import Iterable, Mapping
from typing import Any


def steps(variable: str | None) -> list[str | int]:
    """Names, and positions that count from 1."""
    found = re.findall(r"[{(]\s*(\d+)\s*[})]|([^./{(]+)", variable or "")
    return [int(position) if position else name for position, name in found]


def pick(names: Iterable[str], variable: str | int | None, holder: str = "it") -> str:
    names = list(names)
    wanted = str(variable or "")
    matches = [wanted] if wanted in names else [name for name in names if not wanted or name.lower() == wanted.lower()]
    if len(matches) != 1:
        problem = f"{holder} has no variable {wanted!r}" if wanted else "name a variable, as in FILE:NAME"
        raise ValueError(f"{problem}; it holds {', '.join(names) or 'nothing'}")
    return str(matches[0])


def follow(item: Any, path: list[str | int], name: str) -> Any:
    """Follows a path through structs, which are mappings, and cells, which are lists. Entries may be functions."""
    for step in [*path, None]:
        item = item() if callable(item) else item
        if isinstance(item, Mapping):
            if step is None:
                raise ValueError(
                    f"{name} holds {', '.join(item) or 'nothing'}; name one, as in FILE:{name}.{next(iter(item), 'A')}"
                )
            item = item[pick(item, step, name)]
            name = f"{name}.{step}"
        elif isinstance(item, list):
            if not (isinstance(step, int) and 1 <= step <= len(item)):
                raise ValueError(f"{name} has {len(item)} cells; name one, as in FILE:{name}{{1}}")
            item = item[step - 1]
            name = f"{name}{{{step}}}"
        elif step is not None:
            raise ValueError(f"{name} has neither fields nor cells")
    if getattr(getattr(item, "dtype", None), "kind", "O") not in "biufc":
        raise ValueError(f"{name} is not a matrix of numbers")
    return item
