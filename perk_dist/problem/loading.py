"""From the tables of a problem file to an equation, its start and its outputs. Collective."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.control.equations import lyapunov, riccati
from perk_dist.control.optimal import filter_equation, regulator_equation
from perk_dist.cores.train import FEW_MODES, Train, diagonal
from perk_dist.equations.equation import Coupled, Equation, TensorEquation, algebraic, wave
from perk_dist.equations.lindblad import lindblad
from perk_dist.equations.second_order import second_order
from perk_dist.equations.terms.pointwise import Entrywise, Pointwise
from perk_dist.equations.terms.polynomial import Polynomial
from perk_dist.equations.terms.product import Product
from perk_dist.equations.terms.source import Source
from perk_dist.equations.terms.term import check_known
from perk_dist.errors import InputError
from perk_dist.integrate.settings import DEFAULT_TOLERANCE, number
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.tucker import Tucker
from perk_dist.parallel.team import Team
from perk_dist.problem.expressions import Expression
from perk_dist.problem.file import CONTROL_KINDS, Table, complex_number, field_names, field_tables, varying_matrices
from perk_dist.problem.reader import Reader, size_of
from perk_dist.reading.matrices import read_small
from perk_dist.reading.tables import Context

# Data from an expression is sampled to this part of the tolerance, as the equation may amplify its error.
EXPRESSION_PART = 1e-4


class Problem(NamedTuple):
    equation: Any
    initial: Any
    options: Table  # of `solve`, that needed files


def load(team: Team, folder: Path, tables: Table, say: Callable[[str], None]) -> Problem:
    """`say` gets a line for each input."""
    return _Loader(Reader(team, folder, tables["time"]["span"], say), tables).problem()


def load_plant(read: Reader, table: Table) -> tuple[Any, Any, Any, Any]:
    """Returns A, B, C and E of a control system, which may be given in second order."""
    if "M" in table:
        M, D, K = (read.matrix(table, key) for key in "MDK")
        Cp, Cv = (read.matrix(table, key, size_of(M), axis=1) for key in ("Cp", "Cv"))
        return second_order(M, D, K, read.coefficient(table, "B", size_of(M)), Cp, Cv, comm=read.team.comm)
    A = read.coefficient(table, "A")
    E = read.matrix(table, "E")
    return A, read.coefficient(table, "B", size_of(A)), read.coefficient(table, "C", size_of(A), axis=1), E


class _Loader:
    def __init__(self, read: Reader, tables: Table) -> None:
        self.read = read
        self.tables = tables
        self.comm = read.team.comm
        self.fields = field_names(tables["equation"])
        self.coordinates = tuple(tables.get("grid", {}))
        self.shapes: dict[str, Sequence[int]] = {}  # of each unknown
        self.grid: dict[str, Array] = {}
        self.is_tensor = False
        self.terminal: LowRank | None = None  # the start of a regulator's equation

    def problem(self) -> Problem:
        table = self.tables["equation"]
        start = self.tables.get("initial", {})
        parts = field_tables(table)
        # Cheap to check, so they come before the matrices.
        terms = {name: self._plain_terms(part, name) for name, part in parts.items()}
        operators = {name: self._operators(part) for name, part in parts.items()}
        self._set_shapes(operators)
        equations = {name: self._equation(part, name, operators[name], terms[name]) for name, part in parts.items()}
        if self.fields:
            kinds: dict[str, Callable[[Any], Any]] = {"wave": wave, "algebraic": algebraic}
            fields = {name: kinds.get(parts[name]["kind"], lambda own: own)(own) for name, own in equations.items()}
            equation = fields["value"] if table["kind"] == "wave" else Coupled(fields)
            initial: Any = {name: self._value(entry, name) for name, entry in start.items() if entry}
        else:
            equation = equations[""]
            initial = self._value(start, "") if start else self.terminal
        given = self.tables.get("output", {}).get("observables", {})
        observables = {name: self._observable(name, entry) for name, entry in given.items()}
        return Problem(equation, initial, {"observables": observables, "grid": self.grid or None})

    def _plain_terms(self, table: Table, field: str) -> list[Any]:
        """Returns the terms that need no matrix, and checks the functions of the others."""
        varying = [part for _, parts in varying_matrices(table) for part in parts]
        for entry in (*table["source"], *table["product"], *varying):
            self.read.time(entry)
        for entry in table["pointwise"]:
            self._function(entry, field)
        terms: list[Any] = [self.read.function(entry["python"]) for entry in table["term"]]
        if "polynomial" in table:
            terms.append(Polynomial(_coefficients(table["polynomial"])))
        if "entrywise" in table:
            terms.append(Entrywise(self._entrywise(str(table["entrywise"]), field)))
        return terms

    def _entrywise(self, text: str, field: str) -> Expression:
        """Returns a function of t and of the entries, which are x or X unless that names something else."""
        entries = "X" if re.search(r"\bX\b", text) else "x"
        function = Expression(text, ("t", entries), "entrywise")
        if entries in function.used and entries != field and entries in (*self.coordinates, *self.fields):
            raise InputError(
                f"{entries} in entrywise = {text[:80]!r} may be the entries of the solution, or the coordinate or field"
                f" {entries}; write {entries.swapcase()} for the entries, or use a pointwise term"
            )
        return function

    def _operators(self, table: Table) -> Sequence[Any]:
        """Returns the operator of each mode; for a plant, A, B, C and E."""
        read = self.read
        if table["kind"] in CONTROL_KINDS:
            return load_plant(read, table)
        if "operators" in table:
            self.is_tensor = True
            return [read.coefficient({"operator": given}, "operator") for given in table["operators"]]
        return [read.coefficient(table, "H")] * 2 if "H" in table else [read.coefficient(table, key) for key in "AB"]

    def _equation(self, table: Table, field: str, operators: Sequence[Any], terms: list[Any]) -> Any:
        read = self.read
        kind = table["kind"]
        comm = self.comm
        sources = [self._source(entry, field) for entry in table["source"]]
        pointwise = [self._pointwise(entry, field) for entry in table["pointwise"]]
        terms = [*terms, *sources, *map(self._product, table["product"]), *pointwise]
        if "operators" in table:
            names = table.get("masses", [""] * len(operators))
            masses = [read.matrix({"mass": name}, "mass") if name else None for name in names]
            return TensorEquation(operators, terms, masses=masses, comm=comm)
        if kind == "lindblad":
            jumps = [read.coefficient({"jump": jump}, "jump") for jump in table["jumps"]]
            return lindblad(operators[0], jumps, comm=comm)
        if kind not in CONTROL_KINDS:
            A, B = operators
            return Equation(A, B, terms, E=read.matrix(table, "E"), F=read.matrix(table, "F"), comm=comm)
        A, B, C, E = operators
        discrete = table.get("discrete", False)
        if kind == "lyapunov":
            transpose = table.get("transpose", False)
            return lyapunov(A, B, C=C, E=E, transpose=transpose, terms=terms, discrete=discrete, comm=comm)
        Q = read.small(table, "Q", 1.0)
        R = read.small(table, "R", 1.0)
        S = read.matrix(table, "S", size_of(A))
        if kind == "riccati":
            return riccati(A, B, C, E=E, Q=Q, R=R, S=S, terms=terms, discrete=discrete, comm=comm)
        if kind == "kalman":
            return filter_equation(A, B, C, E, Q, R, discrete, comm)
        terminal = read.matrix(table, "terminal", size_of(A), axis=1)
        first, last = self.tables["time"]["span"]
        equation, self.terminal = regulator_equation(A, B, C, E, Q, R, S, terminal, (first, last), discrete, comm)
        return equation

    def _set_shapes(self, operators: Mapping[str, Sequence[Any]]) -> None:
        """Notes the shape of each unknown, and reads the grid. A coordinate is that of the first field with it."""
        is_plant = self.tables["equation"]["kind"] in CONTROL_KINDS
        given = self.tables.get("grid", {})
        for name, own in operators.items():
            shape = [size_of(own[0])] * 2 if is_plant else [*map(size_of, own)]
            self.shapes |= dict.fromkeys((f"{name}_rate", "rate"), shape) | self.shapes | {name: shape}
            if given and len(given) != len(shape):
                raise InputError(f"[grid] names {len(given)} coordinate(s), but the equation has {len(shape)} modes")
        sizes = [next((n for n in own if n > 1), 1) for own in zip(*(self.shapes[name] for name in operators))]
        self.grid = {name: self._points(name, given[name], size) for name, size in zip(given, sizes)}

    def _shape(self, field: str) -> Sequence[int]:
        check_known([field], self.fields or [""], "an observable")
        return self.shapes[field]

    def _points(self, name: str, entry: Any, size: int) -> Array:
        if isinstance(entry, dict):
            ((kind, ends),) = entry.items()
            a, b = (number(Expression(str(end), (), f"an end of {name}")(), f"an end of {name}") for end in ends)
            before, after = kind == "interior", kind != "closed"  # the ends that are left out
            return np.linspace(a, b, size + before + after)[before : before + size]
        x = self.read.small({name: entry}, name, None).data
        if x.shape not in ((size,), (size, 1), (1, size)):
            raise InputError(f"the grid {name} ({entry}) has the shape {x.shape}, but its mode has {size} points")
        return np.ravel(x.toarray() if sparse.issparse(x) else x)

    def _function(self, entry: Table, field: str) -> tuple[Expression, list[Table], bool]:
        """Returns the formula of a pointwise term, the tables of its inputs, and whether it needs a grid."""
        inputs = {name: {"field": name} for name in self.fields} | entry.get("inputs", {})
        if "U" not in inputs:  # beside which u would be a trap
            inputs = {"u": {"field": field} if field else {}} | inputs
        if twice := [name for name in ("t", *self.coordinates) if name in inputs]:
            raise InputError(f"{twice[0]!r} names an input of a pointwise term, and also the time or a coordinate")
        text = str(entry["function"])
        used = Expression(text, ("t", *inputs, *self.coordinates), "function").used
        names = [name for name in inputs if name in used]
        coordinates = self.coordinates
        on_grid = bool(used & set(coordinates))
        function = Expression(text, ("t", *names, *coordinates * on_grid), "function")
        return function, [inputs[name] for name in names], on_grid

    def _pointwise(self, entry: Table, field: str) -> Pointwise:
        function, tables, on_grid = self._function(entry, field)
        inputs: list[Any] = [
            (str(given["field"]), self._product(given)) if "field" in given else self._product(given)
            for given in tables
        ]
        outer = self._product(entry["outer"]) if "outer" in entry else None
        grid = [x if name in function.used else None for name, x in self.grid.items()]
        return Pointwise(function, inputs, outer, grid if on_grid else None)

    def _product(self, entry: Table) -> Product:
        read = self.read
        if not self.is_tensor:
            return Product(read.matrix(entry, "left"), read.matrix(entry, "right"), read.time(entry))
        if not (isinstance(given := entry.get("matrices", {}), dict) and all(map(str.isdecimal, given))):
            raise InputError('matrices must be a table of modes and files, as in {0 = "L.mtx", 2 = "R.mtx"}')
        matrices = {int(mode): read.matrix({"matrix": name}, "matrix") for mode, name in given.items()}
        return Product(matrices, read.time(entry))

    def _source(self, entry: Table, field: str) -> Source:
        if self.is_tensor or "expression" in entry:
            return Source(self._value(entry, field), self.read.time(entry))
        left, right = (self.read.matrix(entry, key, size) for key, size in zip(("left", "right"), self.shapes[field]))
        return Source(left, right, self.read.time(entry))

    def _observable(self, name: str, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return self.read.matrix({name: entry}, name)
        if "python" in entry:
            return self.read.function(entry["python"])
        field = str(entry.get("field", ""))
        if self.fields and not field:
            raise InputError(
                f'the observable {name} must name the field that it weighs, as in field = "{self.fields[0]}"'
            )
        return {field: self._value(entry, field)} if field else self._value(entry, "")

    def _value(self, entry: Table, field: str) -> Any:
        """Returns a matrix or a tensor of the shape of this field."""
        read = self.read
        shape = self._shape(field)
        m, n = shape[:2]
        if "expression" in entry:
            if not self.grid:
                raise InputError(f"the expression {entry['expression']!r} needs the coordinates in a [grid]")
            function = Expression(str(entry["expression"]), self.coordinates, "expression")
            tolerance = EXPRESSION_PART * self.tables["time"].get("tolerance", DEFAULT_TOLERANCE)
            sampled = Tucker.from_function if self.is_tensor else LowRank.from_function
            points = {name: x for (name, x), size in zip(self.grid.items(), shape) if len(x) == size}
            if lacking := function.used & (self.grid.keys() - points.keys()):
                raise InputError(
                    f"the field {field} does not lie on the points of {min(lacking)}, which its expression uses"
                )
            grid = [points.get(name, np.zeros(size)) for name, size in zip(self.grid, shape)]
            return sampled(function, grid, tolerance, self.comm)
        if self.is_tensor:
            return self._tucker(entry, shape)
        if "matrix" in entry:
            return read.matrix(entry, "matrix", None if m == n else m)
        left = read.matrix(entry, "left", m)
        return LowRank(left, read.small(entry, "weights", None), read.matrix(entry, "right", n))

    def _tucker(self, entry: Table, shape: Sequence[int]) -> Tucker:
        if not (isinstance(names := entry["factors"], list) and len(names) == len(shape)):
            raise InputError(f"factors must be a list of {len(shape)} files, one for each mode")
        factors = [self.read.matrix({"factor": name}, "factor", size) for name, size in zip(names, shape)]
        ranks = tuple(map(size_of, factors))
        if isinstance(entry.get("core"), list):
            return Tucker(self._train(entry["core"], ranks), factors)
        if "core" in entry:
            core = self._core(entry["core"])
            if core.size != math.prod(ranks) or (len(core) != ranks[0] and core.size not in core.shape):
                raise InputError(f"{entry['core']} must have {ranks[0]} rows and {math.prod(ranks[1:])} columns")
            return Tucker(core.reshape(ranks), factors)
        if len(set(ranks)) > 1:
            raise InputError(f"without a core, the factors must have equally many columns, not {ranks}")
        train = diagonal(ranks[0], len(ranks))
        return Tucker(train if len(ranks) > FEW_MODES else train.dense(), factors)

    def _core(self, name: Any) -> Array:
        core = read_small(self.read.team, self.read.folder, str(name), Context()).data
        return core.toarray() if sparse.issparse(core) else np.asarray(core)

    def _train(self, names: list[Any], ranks: Sequence[int]) -> Train:
        """Each file has the shape (r, k, s) of a core of the train, or r k rows and s columns."""
        if len(names) != len(ranks):
            raise InputError(f"the core of a train must be a list of {len(ranks)} files, one for each mode")
        cores = []
        bond = 1
        for name, rank in zip(names, ranks):
            G = self._core(name)
            if G.shape[:2] != (bond, rank) if G.ndim == 3 else len(G) != bond * rank:
                raise InputError(f"{name} has the shape {G.shape}, but needs ({bond}, {rank}, s) or {bond * rank} rows")
            cores.append(G.reshape(bond, rank, -1))
            bond = cores[-1].shape[2]
        return Train(cores)


def _coefficients(values: Any) -> list[complex]:
    if not isinstance(values, list):
        raise InputError(f"polynomial must be a list of numbers, not {values!r}")
    found = [complex_number(value, "polynomial") for value in values]
    return [c if isinstance(c, complex) else number(c, "each entry of polynomial") for c in found]
