"""Expectation values tr(M X) at the output times."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from perk_dist.equations.system import System
from perk_dist.errors import InputError
from perk_dist.linalg.inputs import square_rows
from perk_dist.linalg.lowrank import LowRank, trace_of
from perk_dist.linalg.matrices import Matrix
from perk_dist.spaces.outputs import Output
from perk_dist.storage.folder import Values


class Observables:
    """Collective. `hermitian` says that X is, so that a Hermitian M has a real value."""

    def __init__(self, cleanup: ExitStack, system: System, given: Any, hermitian: bool) -> None:
        team, (rows, columns) = system.team, (side.layout for side in system.pencils[:2])
        given = {} if given is None else given
        rule = 'observables must map names of letters, digits, _ and -, other than "time", to matrices'
        if not isinstance(given, Mapping):
            raise InputError(rule)
        if bad := [name for name in given if not re.fullmatch(r"(?!time$)[\w-]+", str(name))]:
            raise InputError(f"{rule}; {bad[0]!r} is no such name")
        if given and (system.is_tensor or system.names):
            raise InputError("observables are traces, so they need a matrix equation")
        if given and not rows.matches(columns):
            raise InputError("observables need a square X whose rows and columns are split alike")
        self.team, self.first_row = team, rows.start
        self.matrices = {
            str(name): Matrix(cleanup, *square_rows(team, M, f"the observable {name}", rows))
            for name, M in given.items()
        }
        self._real = {
            name: (system.real and not M.imag) or (hermitian and M.is_adjoint_of(M))
            for name, M in self.matrices.items()
        }

    def __bool__(self) -> bool:
        return bool(self.matrices)

    def __call__(self, X: LowRank) -> Values:
        return self._stored({name: trace_of(self.team, M @ X.U, X.s, X.V) for name, M in self.matrices.items()})

    def at(self, output: Output) -> Values:
        """Where all modes are whole, X is at hand and its factors are not."""
        if any(M.shell for M in self.matrices.values()) or (X := output.entries()) is None:
            return self(output.solution())
        traces = [np.sum(M.data * X[M.col, M.row + self.first_row]) for M in self._entries]
        return self._stored(dict(zip(self.matrices, self.team.sum(np.array(traces, complex)))))

    @cached_property
    def _entries(self) -> list[Any]:
        """This process's rows of each matrix."""
        return [M.csr().tocoo() for M in self.matrices.values()]

    def _stored(self, traces: Mapping[str, complex]) -> Values:
        values = {name: complex(trace) for name, trace in traces.items()}
        return {name: [z.real] if self._real[name] else [z.real, z.imag] for name, z in values.items()}

    def fingerprint(self) -> dict[str, Any]:
        return {f"the observable {name}": M.fingerprint() for name, M in self.matrices.items()}
