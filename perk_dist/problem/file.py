"""The problem file's tables and keys, checked before any matrix is read. Local."""

import re
import tomllib
from pathlib import Path
from typing import Any

from perk_dist.errors import InputError
from perk_dist.integrate.settings import choice, suggestion
from perk_dist.reading.text import as_text

Table = dict[str, Any]

# The argument of `solve` that each key sets.
OPTIONS = {
    "time": {
        "span": "span",
        "method": "method",
        "c2": "c2",
        "step": "step",
        "tolerance": "tolerance",
        "max_step": "max_step",
        "check": "check",
    },
    "rank": {"fixed": "rank", "tolerance": "rank_tolerance", "max": "max_rank"},
    "krylov": {"kind": "krylov", "tolerance": "krylov_tolerance", "size": "krylov_size", "poles": "poles"},
    "output": {
        "times": "times",
        "save": "save",
        "observables": "observables",
        "checkpoint_seconds": "checkpoint_seconds",
        "wall_seconds": "wall_seconds",
    },
}
# For each kind, the required and the optional keys.
KINDS = {
    "sylvester": (("A", "B"), ("E", "F")),
    "lyapunov": (("A",), ("B", "C", "E", "transpose")),
    "riccati": (("A", "B", "C"), ("E", "Q", "R", "S")),
    "lindblad": (("H",), ("jumps",)),
    "tensor": (("operators",), ("masses",)),
}
VARYING = ("A", "B", "C", "H")
# In place of A, E and C.
SECOND_ORDER = ("M", "D", "K", "Cp", "Cv")
TERM_LISTS = {
    "source": (("left",), ("right", "time")),
    "product": ((), ("left", "right", "time")),
    "term": (("python",), ()),
}
TENSOR_TERM_LISTS = {"source": (("factors",), ("core", "time")), "product": (("matrices",), ("time",))}
_BOOLEAN = re.compile(r"^([^#\"'\n]*=[ \t]*)(true|false)\b", re.IGNORECASE | re.MULTILINE)


def parse(path: Path) -> Table:
    try:
        with path.open("rb") as stream:
            text = as_text(stream).read()
        tables = tomllib.loads(_BOOLEAN.sub(lambda match: match[1] + match[2].lower(), text))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None
    try:
        _check(tables)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return tables


def _hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write a decimal point, not a decimal comma"
    if re.search(r'"[^"]*\\', line):
        return "; a Windows path needs / between its folders"
    return f" in {line.strip()[:60]!r}" if line else ""


def _check(tables: Table) -> None:
    _keys(tables, "the problem file", ("equation", "time"), ("initial", *OPTIONS))
    for name, keys in OPTIONS.items():
        _keys(tables.get(name, {}), f"[{name}]", ("span",) if name == "time" else (), tuple(keys))
    equation, common = tables["equation"], ("kind", "polynomial", "entrywise", *TERM_LISTS)
    _keys(
        equation,
        "[equation]",
        ("kind",),
        (*common, *SECOND_ORDER, *(key for keys in KINDS.values() for key in sum(keys, ()))),
    )
    kind = equation["kind"] = choice(equation["kind"], KINDS, "kind")
    required, optional = KINDS[kind]
    if kind in ("lyapunov", "riccati") and "M" in equation:
        required = ("M", "K", *(key for key in required if key == "B"))
        optional = (*SECOND_ORDER, *(key for key in optional if key not in ("C", "E")))
        if kind == "riccati" and not {"Cp", "Cv"} & set(equation):
            raise InputError("[equation] of second order needs the key 'Cp' or 'Cv'")
    _keys(
        equation,
        f"[equation] of kind {kind}",
        required,
        ("kind", *optional) if kind == "lindblad" else (*common, *optional),
    )
    if not isinstance(tables.get("output", {}).get("observables", {}), dict):
        raise InputError('observables must be a table of names and files, as in {n = "N.mtx"}')
    if not isinstance(equation.get("transpose", False), bool):
        raise InputError(f"transpose must be true or false, not {equation['transpose']!r}")
    if kind == "tensor":
        _check_tensor(equation)
    for name, entry_keys in (TERM_LISTS | (TENSOR_TERM_LISTS if kind == "tensor" else {})).items():
        entries = equation.get(name, [])
        equation[name] = entries if isinstance(entries, list) else [entries]
        for entry in equation[name]:
            _keys(entry, f"[[equation.{name}]]", *entry_keys)
    timed = [entry for name in ("source", "product") for entry in equation[name]]
    if kind == "lindblad":
        jumps = jumps if isinstance(jumps := equation.get("jumps", []), list) else [jumps]
        equation["jumps"] = [[jump] if isinstance(jump, dict) else jump for jump in jumps]
    for name, parts in varying_matrices(equation):
        for part in parts or [{}]:
            _keys(part, f"each part of {name}", ("matrix",), ("time",))
        timed += parts
    for entry in timed:
        if isinstance(entry.get("time"), dict):
            _keys(entry["time"], "a time from a table", ("table",), ())
    initial = tables.get("initial", {})
    if kind == "tensor":
        _keys(initial, "[initial]", ("factors",) if initial else (), ("core",))
        return
    _keys(initial, "[initial]", (), ("left", "right", "weights", "matrix"))
    if "matrix" in initial and len(initial) > 1:
        raise InputError("in [initial], matrix conflicts with left, right and weights")
    if initial and not {"left", "matrix"} & set(initial):
        raise InputError("[initial] needs the key 'left' or 'matrix'")


def _check_tensor(equation: Table) -> None:
    if "term" in equation:
        raise InputError("a term of your own needs a matrix equation")
    for key in ("operators", "masses"):
        if not isinstance(equation.get(key, []), list):
            raise InputError(f"{key} must be a list with one entry for each mode")


def varying_matrices(equation: Table) -> list[tuple[str, list[Table]]]:
    """The names and the parts of those that are given as lists."""
    given = [(name, equation.get(name)) for name in VARYING] + [("a jump", jump) for jump in equation.get("jumps", [])]
    given += [("an operator", operator) for operator in equation.get("operators", [])]
    return [(name, parts) for name, parts in given if isinstance(parts, list)]


def _keys(table: Any, where: str, required: tuple[str, ...], optional: tuple[str, ...]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, not {table!r}")
    known = (*required, *optional)
    for key in table:
        if key not in known:
            homes = [f"[{name}]" for name, keys in OPTIONS.items() if key in keys]
            hint = f"; it belongs in {' or '.join(homes)}" if homes else suggestion(key, known)
            raise InputError(f"unknown key {key!r} in {where}{hint or '; it takes ' + ', '.join(dict.fromkeys(known))}")
    for key in required:
        if key not in table:
            raise InputError(f"{where} needs " + ("[time] with a span" if key == "time" else f"the key {key!r}"))


def solve_options(tables: Table) -> Table:
    """The arguments of `solve`, with `span`, but for the observables."""
    options = {OPTIONS[name][key]: value for name in OPTIONS for key, value in tables.get(name, {}).items()}
    options.pop("observables", None)
    if isinstance(options.get("poles"), list):
        options["poles"] = [complex_number(pole, "poles") for pole in options["poles"]]
    return options


def complex_number(value: Any, key: str) -> Any:
    """From [real, imaginary] or a string such as "1+2j"."""
    try:
        if isinstance(value, str):
            return complex(value.lower().replace(" ", "").replace("i", "j"))
        return complex(*value) if isinstance(value, list) and len(value) == 2 else value
    except (TypeError, ValueError):
        raise InputError(f"{value!r} in {key} is not a number") from None
