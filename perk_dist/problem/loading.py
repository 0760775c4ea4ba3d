"""From the tables of a problem file to an equation and its initial value. Collective."""

import importlib
import importlib.util
import math
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.control.equations import lyapunov, riccati
from perk_dist.equations.equation import Equation, TensorEquation
from perk_dist.equations.lindblad import lindblad
from perk_dist.equations.pointwise import Entrywise
from perk_dist.equations.polynomial import Polynomial
from perk_dist.equations.product import Product
from perk_dist.equations.second_order import second_order
from perk_dist.equations.source import Source
from perk_dist.equations.varying import Varying
from perk_dist.errors import InputError
from perk_dist.integrate.settings import number
from perk_dist.linalg.inputs import Rows
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.tucker import Tucker
from perk_dist.parallel.team import Team
from perk_dist.problem.expressions import Expression, Tabulated
from perk_dist.problem.file import VARYING, Table, complex_number, varying_matrices
from perk_dist.reading.matrices import read_small, read_split
from perk_dist.reading.tables import Context


def load(team: Team, folder: Path, tables: Table, say: Callable[[str], None]) -> tuple[Any, Any, Table, list[str]]:
    """Also returns the observables, and warnings. `say` gets a line for each input."""
    table, start = tables["equation"], tables.get("initial", {})

    warnings: list[str] = []

    def report(key: str, origin: str, shape: Sequence[int], context: Context) -> None:
        say("; ".join([f"{key}: {origin}, {' x '.join(map(str, shape))}", *context.notes]))
        team.check_deadline()

    def small(entries: Table, key: str, default: Any, size: int | None = None) -> Any:
        """A table of a time function; or a number, a diagonal or a square matrix of this size."""
        value = entries.get(key, default)
        if isinstance(value, str):
            shapes = [(1, 1), (size, 1), (1, size), (size, size)]
            context = Context("table") if key == "time" else Context(fits=shapes.__contains__)
            value = read_small(team, folder, value, context)
            report(key, value.origin, value.data.shape, context)
        return value

    @cache
    def function_of_time(text: str, is_table: bool) -> Any:
        if not is_table:
            return Expression(text, ("t",), "time")
        function = Tabulated(small({"time": text}, "time", None))
        function.check_span(*tables["time"]["span"])
        return function

    def time(entry: Table) -> Any:
        value = entry.get("time")
        is_table = isinstance(value, dict)
        return None if value is None else function_of_time(str(value["table"] if is_table else value), is_table)

    # Cheap to check, so they come before the matrices.
    varying = [part for _, parts in varying_matrices(table) for part in parts]
    for entry in (*table["source"], *table["product"], *varying):
        time(entry)
    terms: list[Any] = [_import(team, folder, entry["python"]) for entry in table["term"]]
    if "polynomial" in table:
        terms.append(Polynomial(_coefficients(table["polynomial"])))
    if "entrywise" in table:
        terms.append(Entrywise(Expression(str(table["entrywise"]), ("t", "x"), "entrywise")))

    @cache
    def read_once(text: str, axis: int, length: int | None) -> tuple[Rows, Context]:
        def fits(shape: tuple[int, int]) -> bool:
            if length is None:
                return shape[0] == shape[1]
            return shape[axis] == length or (shape[axis], shape[1 - axis]) == (1, length)

        context = Context(fits=fits)
        return read_split(team, folder, text, axis, length, context), context

    def read(entries: Table, key: str, length: int | None = None, axis: int = 0) -> Any:
        """A matrix with `length` rows, or columns for axis 1. Without a length it is square."""
        if ((entries is table and key in VARYING) or key in ("jump", "operator")) and isinstance(
            entries.get(key), list
        ):
            return Varying([(read(part, "matrix", length, axis), time(part) or 1.0) for part in entries[key]])
        if key in entries and not isinstance(entries[key], str):
            raise InputError(f"{key} must be the name of a file, not {entries[key]!r}")
        if key not in entries:
            return None
        rows, context = read_once(entries[key], axis, length)
        shape = list(rows.data.shape)
        shape[axis] = int(team.sum(shape[axis]))
        report(key, rows.origin, shape, context)
        if (
            key in ("A", "B", "E", "F", "matrix", "operator", "mass")
            and rows.from_petsc
            and shape[0] == shape[1]
            and _is_upper(team, rows.data)
        ):
            warnings.append(
                f"{rows.origin} is upper triangular; PETSc saves a symmetric (SBAIJ) matrix so, and it is then misread."
                " Convert such a matrix to AIJ before saving it"
            )
        return rows

    files = tables.get("output", {}).get("observables", {})
    if table["kind"] == "tensor":
        return *_tensor(team, folder, tables, terms, read, time), files, warnings
    if table["kind"] == "lindblad":
        A, B, C, E = read(table, "H"), None, None, None
    elif "M" in table:
        M, D, K = (read(table, key) for key in "MDK")
        Cp, Cv = (read(table, key, _size(M), axis=1) for key in ("Cp", "Cv"))
        A, B, C, E = second_order(M, D, K, read(table, "B", _size(M)), Cp, Cv, comm=team.comm)
    else:
        A, E = read(table, "A"), read(table, "E")
        B, C = read(table, "B", None if table["kind"] == "sylvester" else _size(A)), read(table, "C", _size(A), axis=1)
    m = _size(A)
    n = _size(B) if table["kind"] == "sylvester" else m
    terms += [Source(read(entry, "left", m), read(entry, "right", n), time(entry)) for entry in table["source"]]
    terms += [Product(read(entry, "left"), read(entry, "right"), time(entry)) for entry in table["product"]]
    if table["kind"] == "sylvester":
        equation = Equation(A, B, terms, E=E, F=read(table, "F"), comm=team.comm)
    elif table["kind"] == "lindblad":
        equation = lindblad(A, [read({"jump": jump}, "jump") for jump in table["jumps"]], comm=team.comm)
    elif table["kind"] == "lyapunov":
        equation = lyapunov(A, B, C=C, E=E, transpose=table.get("transpose", False), terms=terms, comm=team.comm)
    else:
        Q, R = small(table, "Q", 1.0, _size(C, 0)), small(table, "R", 1.0, _size(B))
        equation = riccati(A, B, C, E=E, Q=Q, R=R, S=read(table, "S", m), terms=terms, comm=team.comm)
    initial = read(start, "matrix", None if m == n else m)
    if "left" in start:
        left = read(start, "left", m)
        initial = LowRank(left, small(start, "weights", None, _size(left)), read(start, "right", n))
    return equation, initial, {name: read(files, name) for name in files}, warnings


def _tensor(
    team: Team, folder: Path, tables: Table, terms: list[Any], read: Callable[..., Any], time: Callable[[Table], Any]
) -> tuple[TensorEquation, Tucker | None]:
    """The equation with these terms besides its sources and products, and its start."""
    table = tables["equation"]
    operators = [read({"operator": given}, "operator") for given in table["operators"]]
    masses = [read({"mass": given}, "mass") if given else None for given in table.get("masses", [""] * len(operators))]

    def tucker(entry: Table) -> Tucker:
        if not (isinstance(names := entry["factors"], list) and len(names) == len(operators)):
            raise InputError(f"factors must be a list of {len(operators)} files, one for each mode")
        factors = [read({"factor": name}, "factor", _size(A)) for name, A in zip(names, operators)]
        ranks = tuple(map(_size, factors))
        if "core" in entry:
            core = read_small(team, folder, str(entry["core"]), Context()).data
            core = core.toarray() if sparse.issparse(core) else np.asarray(core)
            if core.size != math.prod(ranks) or (len(core) != ranks[0] and core.size not in core.shape):
                raise InputError(f"{entry['core']} must have {ranks[0]} rows and {math.prod(ranks[1:])} columns")
            return Tucker(core.reshape(ranks), factors)
        if len(set(ranks)) > 1:
            raise InputError(f"without a core, the factors must have equally many columns, not {ranks}")
        core = np.zeros(ranks)
        np.fill_diagonal(core, 1.0)
        return Tucker(core, factors)

    def product(entry: Table) -> Product:
        if not (isinstance(given := entry["matrices"], dict) and all(map(str.isdecimal, given))):
            raise InputError('matrices must be a table of modes and files, as in {0 = "L.mtx", 2 = "R.mtx"}')
        return Product({int(mode): read({"matrix": name}, "matrix") for mode, name in given.items()}, time(entry))

    terms = [
        *terms,
        *(Source(tucker(entry), time(entry)) for entry in table["source"]),
        *map(product, table["product"]),
    ]
    start = tables.get("initial")
    return TensorEquation(operators, terms, masses=masses, comm=team.comm), tucker(start) if start else None


def _coefficients(values: Any) -> list[complex]:
    if not isinstance(values, list):
        raise InputError(f"polynomial must be a list of numbers, not {values!r}")
    found = [complex_number(value, "polynomial") for value in values]
    return [c if isinstance(c, complex) else number(c, "each entry of polynomial") for c in found]


def _is_upper(team: Team, rows: Any) -> bool:
    entries = rows.tocoo()
    offsets = (entries.col - entries.row - team.before(rows.shape[0]))[entries.data != 0]
    return team.all((offsets >= 0).all()) and not team.all((offsets == 0).all())


def _size(matrix: Any, axis: int = 1) -> int:
    """Along the axis that is not split."""
    return int((matrix.parts[0][0] if isinstance(matrix, Varying) else matrix).data.shape[axis])


def _import(team: Team, folder: Path, text: Any) -> Any:
    """The function that FILE.py:NAME or MODULE:NAME names."""
    source, _, name = str(text).rpartition(":")
    if not source:
        raise InputError(f"python = {text!r} must have the form FILE.py:NAME or MODULE:NAME")
    with team.together(f"cannot load the term {text}", InputError):
        if source.endswith(".py"):
            spec = importlib.util.spec_from_file_location(f"perk_dist_term_{Path(source).stem}", folder / source)
            assert spec and spec.loader
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(source)
        term = getattr(module, name)
    return term
