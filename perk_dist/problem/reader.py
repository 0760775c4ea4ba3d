"""The files and the functions of time that a problem file names. Collective."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from perk_dist.equations.time.varying import Varying
from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.parallel.team import Team
from perk_dist.problem.expressions import Expression, Tabulated
from perk_dist.problem.file import Table
from perk_dist.reading.matrices import read_small, read_split
from perk_dist.reading.tables import Context


class Reader:
    """Reads each file once. `say` gets a line for each input."""

    def __init__(self, team: Team, folder: Path, span: Sequence[float], say: Callable[[str], None]) -> None:
        self.team = team
        self.folder = folder
        self.span = span
        self.say = say
        self._split = cache(self._read_split)
        self._function_of_time = cache(self._read_function_of_time)

    def _report(self, key: str, origin: str, shape: Sequence[int], context: Context) -> None:
        self.say("; ".join([f"{key}: {origin}, {' x '.join(map(str, shape))}", *context.notes]))
        self.team.check_deadline()

    def small(self, entries: Table, key: str, default: Any) -> Any:
        """Returns a whole array: a table of a time function, a number, a vector or a square matrix."""
        value = entries.get(key, default)
        if isinstance(value, str):
            context = Context(times=key == "time")
            value = read_small(self.team, self.folder, value, context)
            self._report(key, value.origin, value.data.shape, context)
        return value

    def time(self, entry: Table) -> Any:
        """Returns the function of time of this entry, or None."""
        value = entry.get("time")
        is_table = isinstance(value, dict)
        return None if value is None else self._function_of_time(str(value["table"] if is_table else value), is_table)

    def _read_function_of_time(self, text: str, is_table: bool) -> Any:
        if not is_table:
            return Expression(text.lower(), ("t",), "time")  # t is the only name, so case tells nothing apart
        function = Tabulated(self.small({"time": text}, "time", None))
        function.check_span(*self.span)
        return function

    def coefficient(self, entries: Table, key: str, length: int | None = None, axis: int = 0) -> Any:
        """Returns a `matrix`, or a `Varying` for a list of parts."""
        if not isinstance(parts := entries.get(key), list):
            return self.matrix(entries, key, length, axis)
        matrices = [self.matrix({key: part["matrix"]}, key, length, axis) for part in parts]
        return Varying([(matrix, self.time(part) or 1.0) for matrix, part in zip(matrices, parts)])

    def matrix(self, entries: Table, key: str, length: int | None = None, axis: int = 0) -> Any:
        """Returns a matrix with `length` rows, or columns for axis 1, or a square one; None for an absent key."""
        if key not in entries:
            return None
        if not isinstance(entries[key], str):
            raise InputError(f"{key} must be the name of a file, not {entries[key]!r}")
        rows, context = self._split(entries[key], axis, length, key == "jump")
        shape = list(rows.data.shape)
        shape[axis] = int(self.team.sum(shape[axis]))
        self._report(key, rows.origin, shape, context)
        return rows

    def _read_split(self, text: str, axis: int, length: int | None, is_jump: bool) -> tuple[Rows, Context]:
        # A jump operator lowers or raises, so it is triangular as a rule.
        context = Context(square=length is None, both_triangles=length is None and not is_jump)
        return read_split(self.team, self.folder, text, context, axis, length), context

    def function(self, text: Any) -> Any:
        """Returns the function that FILE.py:NAME or MODULE:NAME names."""
        source, _, name = str(text).rpartition(":")
        if not source:
            raise InputError(f"python = {text!r} must have the form FILE.py:NAME or MODULE:NAME")
        with self.team.together(f"cannot load {text}", InputError):
            if source.endswith(".py"):
                path = self.folder / source
                spec = importlib.util.spec_from_file_location(f"perk_dist_term_{path.stem}", path)
                assert spec and spec.loader
                module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
            else:
                module = importlib.import_module(source)
            term = getattr(module, name)
        return term


def size_of(matrix: Any, axis: int = 1) -> int:
    """Returns the size of what a `Reader` gave, along the axis that is not split."""
    return int((matrix.parts[0][0] if isinstance(matrix, Varying) else matrix).data.shape[axis])
