"""The problem file's tables and keys, checked before any matrix is read. Local."""

import re
import tomllib
from pathlib import Path
from typing import Any

from perk_dist.errors import InputError
from perk_dist.integrate.settings import choice, suggestion
from perk_dist.reading.text import decoded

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
    "lyapunov": (("A",), ("B", "C", "E", "transpose", "discrete")),
    "riccati": (("A", "B", "C"), ("E", "Q", "R", "S", "discrete")),
    "lqr": (("A", "B", "C"), ("E", "Q", "R", "S", "terminal", "discrete")),
    "kalman": (("A", "B", "C"), ("E", "Q", "R", "discrete")),
    "lindblad": (("H",), ("jumps",)),
    "tensor": (("operators",), ("masses",)),
    "wave": (("A", "B"), ("E", "F")),
    "coupled": (("fields",), ()),
}
CONTROL_KINDS = ("lyapunov", "riccati", "lqr", "kalman")
VARYING = ("A", "B", "C", "H")
# In place of A, E and C.
SECOND_ORDER = ("M", "D", "K", "Cp", "Cv")
TERM_LISTS = ("source", "product", "pointwise", "term")
TERM_KEYS = ("polynomial", "entrywise", *TERM_LISTS)
FIELD_KINDS = ("sylvester", "tensor", "wave", "algebraic")
# The points of a coordinate may leave out both ends of an interval, the last, or none.
INTERVALS = ("interior", "periodic", "closed")
_BOOLEAN = re.compile(r"^([^#\"'\n]*=[ \t]*)(true|false)\b", re.IGNORECASE | re.MULTILINE)


def parse(path: Path, to_reduce: bool = False) -> Table:
    try:
        text = decoded(path.read_bytes())
        tables = tomllib.loads(_BOOLEAN.sub(lambda match: match[1] + match[2].lower(), text))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None
    try:
        (_check_plant if to_reduce else _check)(tables)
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
    _keys(tables, "the problem file", ("equation", "time"), ("initial", "grid", "reduce", *OPTIONS))
    for name, keys in OPTIONS.items():
        _keys(tables.get(name, {}), f"[{name}]", ("span",) if name == "time" else (), tuple(keys))
    equation = tables["equation"]
    every = (*TERM_KEYS, *SECOND_ORDER, *(key for keys in KINDS.values() for key in sum(keys, ())))
    _keys(equation, "[equation]", ("kind",), every)
    equation["kind"] = choice(equation["kind"], KINDS, "kind")
    if equation["kind"] == "coupled":
        _check_coupled(equation)
    else:
        _check_equation(equation, "equation")
    _check_grid(tables.get("grid", {}))
    names = field_names(equation)
    initial = tables.get("initial", {})
    if equation["kind"] == "lqr" and initial:
        raise InputError("[initial] conflicts with the kind lqr, which starts from its terminal cost")
    is_tensor = any("operators" in part for part in field_tables(equation).values())
    if names:
        _keys(initial, "[initial], which has a table for each field", (), tuple(names))
    for where, entry in {f"[initial.{name}]": initial[name] for name in initial}.items() if names else ():
        _check_value(entry, where, is_tensor)
    if initial != {} and not names:
        _check_value(initial, "[initial]", is_tensor)
    if not isinstance(observables := tables.get("output", {}).get("observables", {}), dict):
        raise InputError('observables must be a table of names and files, as in {n = "N.mtx"}')
    for name, entry in observables.items():
        if isinstance(entry, dict) and "python" in entry:
            _keys(entry, f"the observable {name}", ("python",), ())
        elif isinstance(entry, dict):
            _check_value(entry, f"the observable {name}", is_tensor, ("field",), dense=False)


def _check_plant(tables: Table) -> None:
    """The tables of a run may be there too, and are left alone."""
    _keys(tables, "the problem file", ("equation",), ("reduce", "initial", "grid", *OPTIONS))
    _keys(tables.get("reduce", {}), "[reduce]", (), ("order", "tolerance", "horizon", "kind", "match_dc"))
    equation = tables["equation"]
    either = ("kind", "feedthrough", "discrete")
    if isinstance(equation, dict) and "M" in equation:
        _keys(equation, "[equation] of a plant", ("M", "K", "B"), (*either, *SECOND_ORDER))
    else:
        _keys(equation, "[equation] of a plant", ("A", "B", "C"), (*either, "E", "D"))
        if {"D", "feedthrough"} <= set(equation):
            raise InputError("D and feedthrough conflict: in a plant of first order they are the same")
    choice(equation.get("kind", "lyapunov"), CONTROL_KINDS, "the kind of a plant's equation")
    _check_switches(equation)
    if varying := varying_matrices(equation):
        raise InputError(f"model reduction needs a constant {varying[0][0]}")


def field_names(equation: Table) -> list[str]:
    """Returns the names of all unknowns, of which there are none unless it is coupled or a wave."""
    if equation["kind"] == "wave":
        return ["value", "rate"]
    fields = equation.get("fields", {})
    return [*fields, *(f"{name}_rate" for name, table in fields.items() if table["kind"] == "wave")]


def field_tables(equation: Table) -> dict[str, Table]:
    """Returns the table of each field's equation. A single equation has the empty name."""
    return equation.get("fields") or {"value" if equation["kind"] == "wave" else "": equation}


def _check_coupled(equation: Table) -> None:
    _keys(equation, "[equation] of kind coupled", ("kind", "fields"), ())
    if not (isinstance(fields := equation["fields"], dict) and fields):
        raise InputError("each field needs a table of its own, as in [equation.fields.u]")
    for name, part in fields.items():
        if not isinstance(part, dict):
            raise InputError(f"[equation.fields.{name}] must be a table, not {part!r}")
        part["kind"] = choice(part.get("kind", "tensor" if "operators" in part else "sylvester"), FIELD_KINDS, "kind")
        _check_equation(part, f"equation.fields.{name}")


def _check_equation(equation: Table, path: str) -> None:
    kind = equation["kind"]
    plain = "tensor" if "operators" in equation else "sylvester"
    required, optional = KINDS[plain if kind in ("wave", "algebraic") else kind]
    if kind in CONTROL_KINDS and "M" in equation:
        required = ("M", "K", *(key for key in required if key == "B"))
        optional = (*SECOND_ORDER, *(key for key in optional if key not in ("C", "E")))
        if kind != "lyapunov" and not {"Cp", "Cv"} & set(equation):
            raise InputError("[equation] of second order needs the key 'Cp' or 'Cv'")
    has_terms = kind not in ("lindblad", "lqr", "kalman")
    _keys(equation, f"[{path}] of kind {kind}", required, ("kind", *TERM_KEYS * has_terms, *optional))
    _check_switches(equation)
    if "operators" in equation:
        _check_tensor(equation)
    timed = _check_terms(equation, path)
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


def _check_switches(equation: Table) -> None:
    for key in ("transpose", "discrete"):
        if not isinstance(equation.get(key, False), bool):
            raise InputError(f"{key} must be true or false, not {equation[key]!r}")
    if equation.get("discrete") and "M" in equation:
        raise InputError("M and discrete conflict: a plant of second order is in continuous time")


def _check_terms(equation: Table, path: str) -> list[Table]:
    """Makes a list of each kind. Returns the tables that may have a function of time."""
    for name in TERM_LISTS:
        equation[name] = entries if isinstance(entries := equation.get(name, []), list) else [entries]
    is_tensor = "operators" in equation
    timed = [*equation["source"], *equation["product"]]
    required, optional = (("matrices",), ("time",)) if is_tensor else ((), ("left", "right", "time"))
    for entry in equation["source"]:
        if is_tensor or (isinstance(entry, dict) and "expression" in entry):
            _check_value(entry, f"[[{path}.source]]", is_tensor, ("time",))
        else:
            _keys(entry, f"[[{path}.source]]", ("left",), ("right", "time", "expression"))
    for entry in equation["product"]:
        _keys(entry, f"[[{path}.product]]", required, optional)
    for entry in equation["term"]:
        _keys(entry, f"[[{path}.term]]", ("python",), ())
    for entry in equation["pointwise"]:
        _keys(entry, f"[[{path}.pointwise]]", ("function",), ("inputs", "outer"))
        if not isinstance(inputs := entry.get("inputs", {}), dict):
            raise InputError('inputs must be a table of names, as in {p = {left = "D.mtx"}}')
        for name, given in inputs.items():
            _keys(given, f"the input {name}", (), ("field", *required, *optional))
        _keys(entry.get("outer", {}), "outer", (), (*required, *optional))
        timed += [*inputs.values(), entry.get("outer", {})]
    return timed


def _check_value(entry: Any, where: str, is_tensor: bool, more: tuple[str, ...] = (), dense: bool = True) -> None:
    """Checks that a matrix or a tensor of the shape of X is given in one way."""
    factors = ("factors", "core") if is_tensor else ("left", "right", "weights")
    alone = ("matrix", "expression") if dense and not is_tensor else ("expression",)
    _keys(entry, where, (), (*factors, *alone, *more))
    given = [key for key in entry if key not in more]
    for key in alone:
        if key in given and len(given) > 1:
            raise InputError(f"in {where}, {key} conflicts with {', '.join(other for other in given if other != key)}")
    if not {factors[0], *alone} & set(given):
        raise InputError(f"{where} needs the key {' or '.join(map(repr, (factors[0], *alone)))}")


def _check_grid(grid: Any) -> None:
    if not isinstance(grid, dict):
        raise InputError(f"[grid] must be a table, not {grid!r}")
    for name, entry in grid.items():
        if not isinstance(entry, str):
            _keys(entry, f"the coordinate {name}", (), INTERVALS)
            if len(entry) != 1 or not all(isinstance(ends, list) and len(ends) == 2 for ends in entry.values()):
                raise InputError(f"the coordinate {name} needs a file or one interval, as in {{interior = [0, 1]}}")


def _check_tensor(equation: Table) -> None:
    for key in ("operators", "masses"):
        if not isinstance(equation.get(key, []), list):
            raise InputError(f"{key} must be a list with one entry for each mode")


def varying_matrices(equation: Table) -> list[tuple[str, list[Table]]]:
    """Returns the names and the parts of the matrices that are given as lists."""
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
    """Returns the arguments of `solve`, with `span`, but for the observables."""
    options = {OPTIONS[name][key]: value for name in OPTIONS for key, value in tables.get(name, {}).items()}
    options.pop("observables", None)
    return options | ({"poles": _poles(options["poles"])} if "poles" in options else {})


def _poles(given: Any) -> Any:
    if isinstance(given, dict):
        return {side: _poles(own) for side, own in given.items()}
    return [complex_number(pole, "poles") for pole in given] if isinstance(given, list) else given


def complex_number(value: Any, key: str) -> Any:
    """Returns the number that is given as [real, imaginary], or by a string such as "1+2j"."""
    try:
        if isinstance(value, str):
            return complex(value.lower().replace(" ", "").replace("i", "j"))
        return complex(*value) if isinstance(value, list) and len(value) == 2 else value
    except (TypeError, ValueError):
        raise InputError(f"{value!r} in {key} is not a number") from None
