"""A user's function that acts entry by entry, on X, its derivatives, other fields and the coordinates."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, OVERFLOW, TINY, Array, finite, is_complex, norm
from perk_dist.equations.terms.features import Search, features
from perk_dist.equations.terms.operands import (
    identity_pencils,
    input_operand,
    named_input,
    outer_operand,
    values_layouts,
)
from perk_dist.equations.terms.product import Product
from perk_dist.equations.terms.sampled import Operand, SampledTerm
from perk_dist.equations.terms.term import BoundTerm, Neighbourhood, Pencils, Term
from perk_dist.equations.time.time_function import TYPE_PROBES, name_of, probe_times, samples
from perk_dist.errors import BlowUpError, CallError, InputError, UndefinedError, describe
from perk_dist.linalg.operators.inputs import checked_grid

# A run looks at the term at least 16 times; a fingerprint looks far more often, for some hundredths of a second.
BEHAVIOUR_TIMES = 513


@dataclass(frozen=True, eq=False)
class Pointwise(Term):
    """G = outer(function(t, *inputs, *coordinates)), entry by entry. Not collective.

    function: gets t and arrays that broadcast, and returns the values. It must not communicate.
    inputs: a list; the default is X alone. Each is a `Product`, which is applied to X; the name of a field; or a name
        with a `Product` for that field. A mode that has one row after that is spread over all, as in NumPy.
    outer: a `Product` that is applied to the values.
    grid: the coordinates of the values in each mode, whole on every process. Without it the function gets none.

    The matrices of the inputs and of `outer` may be rectangular if they are whole: a row of weights is an integral, and
    a difference to the faces gives a staggered grid.

    >>> x, y = np.linspace(0, 1, 5), np.linspace(0, 2, 3)
    >>> potential = Pointwise(lambda t, u, x, y: -np.hypot(x, y) * u, grid=(x, y))
    >>> equation = Equation(np.zeros((5, 5)), np.zeros((3, 3)), [potential])
    >>> print(f"{solve(equation, (0, 1), np.ones((5, 3))).final[4, 1]:.4f}")  # exp(-sqrt(2))
    0.2431
    """

    function: Callable[..., Array]
    inputs: Sequence[Product | str | tuple[str, Product]] | None = None
    outer: Product | None = None
    grid: Sequence[Any] | None = None

    def bind_among(self, pencils: Pencils, around: Neighbourhood) -> list[BoundTerm]:
        """The bases of X hold the values. Values of another shape get bases of their own, as an auxiliary field."""
        given = [Product()] if self.inputs is None else self.inputs
        if not isinstance(given, list | tuple):
            raise InputError(f"the inputs of a pointwise term must be a list, not {type(given).__name__}")
        if not isinstance(self.outer, Product | None):
            raise InputError(f"outer must be a Product, as in Product(D, None), not {type(self.outer).__name__}")
        coordinates = 0 if self.grid is None else len(pencils)
        if not callable(self.function):
            raise InputError(f"a pointwise term needs a function, not {type(self.function).__name__}")
        if not takes(self.function, count := 1 + len(given) + coordinates):
            raise InputError(
                f"the pointwise function {name_of(self.function)} must take {count} arguments:"
                f" t, {len(given)} input(s) and {coordinates} coordinate(s)"
            )
        inputs = [named_input(item, around) for item in given]
        outer = self.outer or Product()
        own = [side.layout for side in pencils]
        layouts = values_layouts(outer, own, around)
        if layouts is None:
            return [self._bound(pencils, inputs, outer_operand(pencils, outer), around, around.name)]
        name = f"{around.name}.{len(around.auxiliary)}"
        values = identity_pencils(pencils, layouts)
        around.auxiliary.append((name, values, self._bound(values, inputs, Operand(), around, name)))
        operand = input_operand(pencils, layouts, outer, around, "outer")._replace(field=name)
        return [_BoundFunction("pointwise", _unchanged, pencils, [operand], Operand(), [], around.name)]

    def _bound(
        self, pencils: Pencils, inputs: list[tuple[str, Product]], outer: Operand, around: Neighbourhood, owner: str
    ) -> BoundTerm:
        """Returns the function as a term of the field `owner`, which has these pencils."""
        operands = []
        for place, (field, product) in enumerate(inputs):
            what = f"input {place} of the pointwise term {name_of(self.function)}"
            operand = input_operand(pencils, around.layouts[field or around.name], product, around, what)
            operands.append(operand._replace(field=field if owner == around.name else field or around.name))
        grid = [] if self.grid is None else checked_grid([side.layout for side in pencils], self.grid)
        return _BoundFunction("pointwise", self.function, pencils, operands, outer, grid, owner)


def _common_shape(arrays: Sequence[Array]) -> tuple[int, ...]:
    first, *others = {x.shape for x in arrays}
    return np.broadcast_shapes(first, *others) if others else first


def _unchanged(t: float, values: Array) -> Array:
    return values


@dataclass(frozen=True, eq=False)
class Entrywise(Term):
    """G = function(t, X), entry by entry: a `Pointwise` term of X alone. Not collective.

    function: gets t and an array of entries, and returns the values. It must not communicate.

    >>> equation = Equation(np.zeros((2, 2)), terms=[Entrywise(lambda t, X: np.exp(-X))])
    >>> print(f"{solve(equation, (0, 1)).final[0, 0]:.4f}")  # log(2)
    0.6931
    """

    function: Callable[[float, Array], Array]

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        if not (callable(self.function) and takes(self.function, 2)):
            name = name_of(self.function)
            hint = f", as in lambda t, X: {name}(X)" if callable(self.function) and name.isidentifier() else ""
            raise InputError(f"an entrywise term must be a function of t and X{hint}")
        return [_BoundFunction("entrywise", self.function, pencils, [Operand()], Operand(), [])]


def takes(function: Callable[..., Any], count: int) -> bool:
    """Returns whether the function can be called with so many arguments, as far as it tells."""
    inner, given = (function.func, len(function.args)) if isinstance(function, partial) else (function, 0)
    if isinstance(inner, np.ufunc):  # which would take one more as the place for its result
        return inner.nin == given + count
    try:
        inspect.signature(function).bind(*[0.0] * count)
    except TypeError:
        return False
    except ValueError:  # it does not tell
        pass
    return True


class _BoundFunction(SampledTerm):
    def __init__(
        self, kind: str, function: Callable[..., Array], pencils: Pencils, inputs: list[Operand], outer: Operand,
        grid: list[Array], owner: str = "",
    ) -> None:  # fmt: skip
        """`owner` is the name of its own field, for which an input may also have the empty name."""
        self.kind = kind
        self.function = function
        self.what = f"the {kind} term {name_of(function)}"
        # Without inputs, X still gives the values their shape.
        self.inputs = inputs or [Operand()]
        self._unused = not inputs
        self.outer = outer
        self.grid = grid
        self._operands = operands = [*inputs, outer]
        self.times = [operand.time for operand in operands if operand.time]
        # The only unknown of an equation has the empty name too, by which an auxiliary field reads it.
        self.fields = [operand.field for operand in inputs if operand.field or owner.startswith(".")]
        self.reads_itself = len(self.fields) < len(inputs) or owner in self.fields
        self.real = not any(M.imag for operand in operands for M in operand.matrices.values())
        self.symmetric = not (grid or self.times or any(operand.matrices for operand in operands))
        self._behaviours: dict[tuple[float, float], Any] = {}
        self.layouts = [pencil.layout for pencil in pencils]

    def entries(self, t: float, X: Array, *more: Array) -> Array:
        return self._continued(t, (X, *more))[0]

    def trespass(self, t: float, X: Array, *more: Array) -> float:
        return self._continued(t, (X, *more))[1]

    def _continued(self, t: float, given: Sequence[Array]) -> tuple[Array, float]:
        """Returns the values, and the relative change of the inputs that it took to make them defined.

        The solver's own error pushes a density or a fraction a little out of [0, 1], where u**1.5 is not defined, and
        u * log(u) is not at zero. There f gets the nearest input inside: one input if that suffices, or else all.
        """
        count = len(self.inputs)
        values = self._called(t, given)
        moved = 0.0
        for chosen in [*([j] for j in range(count)), range(count)]:
            if finite(values):
                return values, moved
            undefined = np.isnan(values)
            if is_complex(values) or not undefined.any():
                break
            arguments = [np.broadcast_to(x, values.shape)[undefined] for x in given]
            inside = [x.clip(TINY, 1 - EPS) if j in chosen else x for j, x in enumerate(arguments)]
            values = values.copy()
            values[undefined] = mended = self._called(t, inside)
            changes = [norm((inside[j] - arguments[j])[~np.isnan(mended)]) / (norm(given[j]) or 1.0) for j in chosen]
            moved = max(moved, *changes)
        if not np.isfinite(values).all():
            if np.isnan(values).any() and all(map(finite, given)):
                raise UndefinedError(f"{self.what} gives NaN")
            raise BlowUpError(f"{self.what} is not finite")
        return values, moved

    def _called(self, t: float, given: Sequence[Array]) -> Array:
        """Returns the values, with the type of the inputs and the shape to which those broadcast."""
        X = given[0]
        arguments = [x.copy() for x in given[self._unused :]]  # the function may change them, as in x -= 1
        try:
            values = np.asarray(self.function(t, *arguments) if all(x.size for x in given) else 0.0)
            if is_complex(values) <= is_complex(X):
                values = values.astype(X.dtype, copy=False)
                shape = _common_shape(given)
                return values if values.shape == shape else np.broadcast_to(values, shape)
        except (Exception, SystemExit) as error:
            raise CallError(f"{self.what} failed at t = {t:g}: {describe(error)}") from error
        raise UndefinedError(f"{self.what} gives complex values for real inputs")

    def _tried(self, t: float, X: Array) -> Array:
        """Calls f with multiples of the table X as inputs, and with points from all over the grid along its rows."""
        inputs = [X * (1 + 0.37 * j) for j in range(len(self.inputs) - self._unused)]
        parts = np.arange(1, X.shape[1] + 1)[None, :]
        points = [x[(parts * (k + 2) ** 0.5 * 0.437 % 1 * len(x)).astype(int)] for k, x in enumerate(self.grid)]
        return np.asarray(self.function(t, *inputs, *points))

    def explore(self, search: Search, sizes: Mapping[str, float]) -> None:
        typical = [sizes[operand.field] or 1.0 for operand in self.inputs[self._unused :]]

        def trial(t: float, level: float, *points: Array) -> Any:
            shape = np.broadcast_shapes(*(x.shape for x in points), (1,))
            return self.function(t, *(np.full(shape, level * size) for size in typical), *(x.copy() for x in points))

        self.features = features(self.layouts[0].team, trial, [*self.grid], bool(typical), search, self.what)

    def probe(self, span: tuple[float, float], starts: Mapping[str, Any] | None) -> None:
        """Finds out whether f is real, given the `starts`; or else whether it commutes with conjugation.

        In the second case it keeps X Hermitian.
        """
        holds = True
        z = np.outer(np.logspace(-6, 6, 25), [1.0] if starts else np.exp([0.4j, 1.3j, 2.6j]))
        for t in probe_times(span, 5 if starts else TYPE_PROBES):
            with suppress(Exception, SystemExit):  # the run reports a failure, if it ever meets one
                values = self._tried(t, z)
                if starts:
                    holds = holds and not is_complex(values)
                else:
                    holds = holds and np.allclose(values, self._tried(t, z.conj()).conj(), 1e-14, 0.0, equal_nan=True)
        holds = self.layouts[0].team.all(holds)
        self.real, self.symmetric = (holds, self.symmetric) if starts else (self.real, holds)

    def fingerprint(self, times: Sequence[float]) -> Any:
        found: list[Any] = [self.kind, name_of(self.function)]
        if self.kind == "pointwise":
            found += [[float(np.cos(np.arange(len(x))) @ x), float(x.sum())] for x in self.grid]
            for matrices, time, field, *_ in self._operands:
                prints = [[mode, M.fingerprint()] for mode, M in matrices.items()]
                with self.layouts[0].team.together(f"{self.what} failed"):
                    found.append([field, prints, *(samples(time, times) if time else [])])
        return found

    def behaviour(self, span: tuple[float, float], reached: float, dtype: type) -> Any:
        """Returns sums of f over entries and times, for each decade and each sign or phase of the entries."""
        if span in self._behaviours:
            return self._behaviours[span]
        times = probe_times(span, BEHAVIOUR_TIMES)
        found = list[list[float] | None]()
        for phase in (1.0, -1.0, *[np.exp(0.7j)] * (dtype is complex)):
            x = phase * np.geomspace(1e-9, 1e9, 18 * 16).reshape(18, 16).astype(dtype)
            try:
                values = np.array([np.broadcast_to(self._tried(t, x), x.shape) for t in times], complex)
            except (Exception, SystemExit):  # it may be defined for some entries only
                found += [None] * len(x)
                continue
            values[~(abs(values) < OVERFLOW)] = 0
            sums = np.einsum("t,tij,j->i", 2 + np.cos(np.arange(len(times))), values, 2 + np.sin(np.arange(16)))
            found += np.column_stack([abs(values).sum(axis=(0, 2)), sums.real, sums.imag]).tolist()
        self._behaviours[span] = found
        return found
