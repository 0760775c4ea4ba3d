"""Octave's text format, which its `save` writes by default. No Python library reads it."""

import math
import re
from collections import deque
from typing import IO, Any

import numpy as np

from perk_dist.reading.limits import check_memory
from perk_dist.reading.names import follow, pick, steps
from perk_dist.reading.triplets import from_triplets

OCTAVE_HEADER = re.compile(r"\s*([#%].*\n\s*)*?[#%] name: .*\n\s*[#%] type: ", re.IGNORECASE)
_KEY = re.compile(r"[#%] ?(\w+): *(.*)")


def read_octave(text: IO[str], variable: str | None) -> Any:
    lines = deque(line.strip() for line in text if line.strip())
    variables = {}
    while _at_next_name(lines):
        name, variables[name] = _variable(lines)
    first, *rest = steps(variable) or [""]
    return follow(variables[name := pick(variables, first)], rest, name)


def _is_name(line: str) -> bool:
    return line[1:].lower().startswith(" name:")


def _at_next_name(lines: deque[str]) -> bool:
    while lines and not _is_name(lines[0]):
        lines.popleft()
    return bool(lines)


def _variable(lines: deque[str]) -> tuple[str, Any]:
    """Returns a mapping for a struct, a list for a cell, and else a function that reads it."""
    name = lines.popleft().partition(":")[2].strip()
    keys = dict[str, str]()
    body = list[str]()
    while lines and not _is_name(lines[0]):
        line = lines.popleft()
        if key := _KEY.fullmatch(line):
            keys.setdefault(key[1].lower(), key[2].strip().lower())
        elif not line.startswith(("#", "%")):
            body.append(line)
    kind = keys.get("type", "").removeprefix("global ")
    if not (kind.endswith("struct") or kind == "cell"):
        return name, lambda: _matrix(kind, keys, body)
    count = int(keys["length"]) if kind != "cell" else math.prod(_shape(keys, body))
    members = [_variable(lines) for _ in range(count) if _at_next_name(lines)]
    if kind == "struct":  # an array of structs, whose fields are cells
        entries = [dict(zip(dict(members), values)) for values in zip(*dict(members).values())]
        return name, entries[0] if len(entries) == 1 else entries
    return name, [value for _, value in members] if kind == "cell" else dict(members)


def _shape(keys: dict[str, str], body: list[str]) -> tuple[int, ...]:
    if "ndims" in keys:
        return tuple(map(int, body[0].split()))
    return int(keys.get("rows", 1)), int(keys.get("columns", 1))


def _matrix(kind: str, keys: dict[str, str], body: list[str]) -> Any:
    if not re.search(r"matrix|scalar|bool|range", kind):
        return None
    shape = _shape(keys, body)
    words = " ".join(body["ndims" in keys :]).replace("NA", "NaN")
    words = re.sub(r"\((\S+?),([-+]?)(\S+?)\)", lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", words)
    values = np.array(words.split(), complex if "complex" in kind else float)
    if "range" in kind:
        check_memory(8 * (count := math.floor((values[1] - values[0]) / values[2] + 1e-10) + 1), "a range")
        return values[0] + values[2] * np.arange(count)[None]
    diagonal = "diagonal" in kind or "permutation" in kind
    compressed = "sparse" in kind
    expected = 3 * int(keys["nnz"]) if compressed else min(shape) if diagonal else math.prod(shape)
    if len(values) != expected:
        raise ValueError(f"it declares {expected} numbers, but holds {len(values)}")
    check_memory(64 * max(shape), f"a matrix of shape {shape}")
    if compressed:
        return from_triplets(values.real.reshape(-1, 3)[:, :2], values[2::3], (shape[0], shape[1]))
    if "permutation" in kind:
        raise ValueError("it is a permutation; save sparse() of it")
    if diagonal:
        return from_triplets(np.repeat(np.arange(1.0, expected + 1), 2).reshape(-1, 2), values, (shape[0], shape[1]))
    return values.reshape(shape, order="F" if "ndims" in keys else "C")
