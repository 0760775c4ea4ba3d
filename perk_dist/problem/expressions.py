"""Functions from a problem file. Arithmetic is parsed into a tree of NumPy calls, and never executed as Python."""

import ast
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.equations.time.time_function import Formula
from perk_dist.errors import InputError
from perk_dist.integrate.settings import suggestion
from perk_dist.linalg.operators.inputs import Rows, matrix_of

_SAME_NAME = "exp expm1 log log1p log2 log10 sqrt sin cos tan arcsin arccos arctan sinh cosh tanh abs sign floor ceil"
FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "min": np.minimum, "max": np.maximum, "where": np.where,
    "conj": np.conj, "real": np.real, "imag": np.imag,
}  # fmt: skip
CONSTANTS = {"pi": np.pi, "e": np.e, "i": 1j}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
Node = Callable[[tuple[Any, ...]], Any]


class Expression(Formula):
    """A function of the named variables. Those keep their letter case, and functions and constants may have any.

    A comparison is 1 or 0.
    """

    def __init__(self, text: str, variables: tuple[str, ...], key: str) -> None:
        self.variables = variables
        self.used = set[str]()
        self._by_lower_case = {name.lower(): name for name in variables}
        try:
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
            self._evaluate = self._build(tree)
            # Checkpoints know the function by this text, so its case counts only where it tells variables apart.
            self.text = ast.unparse(tree)
            if len(self._by_lower_case) == len(variables):
                self.text = self.text.lower()
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
            cause = error.msg if isinstance(error, SyntaxError) else str(error) or "it is nested too deeply"
            raise InputError(f"{key} = {text[:80]!r} is not a valid expression: {cause}") from None

    def __call__(self, *values: Any) -> Any:
        return self._evaluate(values)

    def _build(self, node: ast.expr) -> Node:
        match node:
            case ast.Constant(value=int() | float() | complex() as value):
                constant = 1.0 * value
                return lambda _: constant
            case ast.Name(id=name) if name in self.variables:
                self.used.add(name)
                position = self.variables.index(name)
                return lambda values: values[position]
            case ast.Name(id=name) if name.lower() in self._by_lower_case:
                raise ValueError(f"{name!r} is not {self._by_lower_case[name.lower()]!r}; names keep their letter case")
            case ast.Name(id=name) if name.lower() in CONSTANTS:
                return lambda _: CONSTANTS[name.lower()]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [operand])
            case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]) if (
                type(op) in _OPERATORS
            ):
                return self._call(_OPERATORS[type(op)], [a, b])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name.lower() in FUNCTIONS:
                name = name.lower()
                if len(arguments) != (count := getattr(FUNCTIONS[name], "nin", 3 if name == "where" else 1)):
                    raise ValueError(f"{name} takes {count} argument(s)")
                return self._call(FUNCTIONS[name], arguments)
            case ast.Name(id=name) | ast.Call(func=ast.Name(id=name)):
                raise ValueError(f"{name!r} is unknown here{suggestion(name, [*self.variables, *FUNCTIONS])}")
        raise ValueError(f"{ast.unparse(node)[:40]!r} is not allowed")

    def _call(self, function: Any, arguments: list[ast.expr]) -> Node:
        operands = [self._build(argument) for argument in arguments]
        return lambda values: 1.0 * function(*(operand(values) for operand in operands))


class Tabulated(Formula):
    """A function of t from two columns, t and the value, joined by straight lines. A repeated time makes a jump."""

    def __init__(self, table: Rows) -> None:
        self.origin = table.origin
        rows = matrix_of(table.data, f"the table {table.origin}")
        rows = rows.toarray() if hasattr(rows, "toarray") else rows
        if rows.shape[1] != 2 or len(rows) < 2:
            shape = "{} x {}".format(*rows.shape)
            raise InputError(f"the table {self.origin} is {shape}; it needs two columns, t and the value, and two rows")
        self.knots: Array = rows[:, 0].real.copy()
        self.values = rows[:, 1].copy()
        if (back := np.flatnonzero(np.diff(self.knots) < 0)).size:
            raise InputError(f"the times in the table {self.origin} must ascend, but row {back[0] + 2} goes back")
        self.text = f"table {hashlib.sha256(rows.tobytes()).hexdigest()}"

    def __call__(self, t: Any) -> Any:
        return np.interp(t, self.knots, self.values)

    def check_span(self, start: float, end: float) -> None:
        first, last = self.knots[[0, -1]]
        slack = 1e-6 * (last - first)  # a table is written with fewer digits than a span
        if start < first - slack or last + slack < end < np.inf:
            raise InputError(f"the table {self.origin} covers [{first:g}, {last:g}], not the span [{start:g}, {end:g}]")
