"""Expectation values tr(M X), sums of conj(W) X, and the user's own functions of X, at the output times."""

import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from perk_dist.arrays import is_complex
from perk_dist.equations.posing import Values
from perk_dist.equations.system import Systems
from perk_dist.equations.terms.pointwise import takes
from perk_dist.equations.terms.term import check_known
from perk_dist.equations.time.time_function import name_of
from perk_dist.errors import CallError, InputError
from perk_dist.linalg.arithmetic import is_number
from perk_dist.linalg.lowrank import LowRank, trace_of
from perk_dist.linalg.operators.inputs import square_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.tucker import Tucker, as_tucker, on_layouts, tucker_fingerprint
from perk_dist.spaces.outputs import Snapshot
from perk_dist.storage.folder import ExpectationValues


class Observables:
    """The observables of a run, checked and distributed. Collective."""

    def __init__(self, cleanup: ExitStack, systems: Systems, given: Any) -> None:
        team = systems.team
        system = systems[0]
        rows, columns = system.layouts[:2]
        given = {} if given is None else given
        rule = 'observables must map names of letters, digits, _ and -, other than "time", to what is recorded'
        if not isinstance(given, Mapping):
            raise InputError(rule)
        if bad := [name for name in given if not re.fullmatch(r"(?!time$)[\w-]+", str(name))]:
            raise InputError(f"{rule}; {bad[0]!r} is no such name")
        self.team = team
        self.layouts = {name: own.layouts for name, own in systems.shown.items()}
        self.as_tensor = system.as_tensor
        self.functions: dict[str, Callable[[float, Any], Any]] = {}
        self.names = [*map(str, given)]
        self.matrices: dict[str, Matrix] = {}
        self.weights: dict[str, dict[str, Tucker]] = {}  # by field; a single unknown has the empty name
        self._real: dict[str, bool] = {}
        for name, value in zip(self.names, given.values()):
            if callable(value) and not isinstance(value, PETSc.Mat | LinearOperator):
                self.functions[name] = value
                continue
            if isinstance(value, LowRank | Tucker | Mapping) or "" not in self.layouts or system.as_tensor:
                weights = self.weights[name] = self._weights(name, value)
                parts = [part for W in weights.values() for part in (W.held_core, *W.factors)]
                self._real[name] = system.real and not any(map(is_complex, parts))
                continue
            if not rows.matches(columns):
                raise InputError(
                    "tr(M X) needs a square X whose rows and columns are split alike;"
                    f" give the observable {name} as a LowRank of weights instead"
                )
            M = self.matrices[name] = Matrix(cleanup, *square_rows(team, value, f"the observable {name}", rows))
            self._real[name] = (system.real and not M.imag) or (system.hermitian and M.is_adjoint_of(M))

    def _weights(self, name: str, value: Any) -> dict[str, Tucker]:
        what = f"the observable {name}"
        by_field = value if isinstance(value, Mapping) else {"": value}
        if "" not in self.layouts and "" in by_field:
            raise InputError(f'{what} must name the field that it weighs, as in {{"{next(iter(self.layouts))}": W}}')
        check_known([*by_field], self.layouts, what)
        if not (by_field and all(isinstance(W, LowRank | Tucker) for W in by_field.values())):
            raise InputError(f"{what} must be a LowRank or a Tucker of weights; only a matrix equation has traces")
        return {field: on_layouts(W, self.layouts[field], what) for field, W in by_field.items()}

    def __bool__(self) -> bool:
        return bool(self.names)

    def try_functions(self, t: float, starts: Values) -> None:
        """Raises at once if a function returns no number. It may well fail on a start, which lacks algebraic fields."""
        values = {name: as_tucker(starts[name]) if self.as_tensor else starts[name] for name in self.layouts}
        for name in self.functions:
            with suppress(CallError):
                self._called(name, t, values.get("", values))

    def _called(self, name: str, t: float, X: Any) -> complex:
        what = f"the observable {name}"
        function = self.functions[name]
        with self.team.together(f"{what} failed at t = {t:g}"):
            if not takes(function, 2):
                raise InputError(f"{what} must be a function of t and of the solution")
            value = function(t, X)
            number = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
            if not is_number(number):
                shape = f" of the shape {value.shape}" if isinstance(value, np.ndarray) else ""
                raise InputError(f"{what} must return one number, not {type(value).__name__}{shape}")
        return self.team.share(number)

    def __call__(self, t: float, X: Any) -> ExpectationValues:
        values = {name: trace_of(self.team, M @ X.U, X.s, X.V) for name, M in self.matrices.items()}
        values |= {name: self._called(name, t, X) for name in self.functions}
        fields = X if isinstance(X, Mapping) else {"": X}
        for name, weights in self.weights.items():
            values[name] = sum(
                W.inner(on_layouts(fields[field], self.layouts[field], "X")) for field, W in weights.items()
            )
        return self._stored(values)

    def at(self, output: Snapshot) -> ExpectationValues:
        """Where all modes are whole, X is at hand and its factors are not."""
        needs_factors = self.weights or self.functions or any(M.shell for M in self.matrices.values())
        if needs_factors or (X := output.fields[""].entries()) is None:
            return self(output.t, output.solution())
        traces = [np.sum(M.data * X[M.col, M.row + self.layouts[""][0].start]) for M in self._entries]
        return self._stored(dict(zip(self.matrices, self.team.sum(np.array(traces, complex)))))

    @cached_property
    def _entries(self) -> list[Any]:
        """This process's rows of each matrix."""
        return [M.csr().tocoo() for M in self.matrices.values()]

    def _stored(self, traces: Mapping[str, complex]) -> ExpectationValues:
        values = {name: complex(traces[name]) for name in self.names}
        real = self._real | {name: not isinstance(traces[name], complex) for name in self.functions}
        return {name: [z.real] if real[name] else [z.real, z.imag] for name, z in values.items()}

    def fingerprint(self) -> dict[str, Any]:
        found: dict[str, Any] = {name: M.fingerprint() for name, M in self.matrices.items()}
        found |= {name: name_of(function) for name, function in self.functions.items()}
        for name, weights in self.weights.items():
            found[name] = [[field, tucker_fingerprint(self.layouts[field], W)] for field, W in weights.items()]
        return {f"the observable {name}": value for name, value in found.items()}
