"""Expectation values tr(M X) at the output times."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from perk_dist.equations.system import System
from perk_dist.errors import InputError
from perk_dist.linalg.inputs import square_rows
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.matrices import Matrix
from perk_dist.storage.folder import Values


class Observables:
    """Collective. `hermitian` says that X is, so that a Hermitian M has a real value."""

    def __init__(self, cleanup: ExitStack, system: System, given: Any, hermitian: bool) -> None:
        team, (rows, columns) = system.team, (side.layout for side in system.sides)
        given = {} if given is None else given
        rule = 'observables must map names of letters, digits, _ and -, other than "time", to matrices'
        if not isinstance(given, Mapping):
            raise InputError(rule)
        if bad := [name for name in given if not re.fullmatch(r"(?!time$)[\w-]+", str(name))]:
            raise InputError(f"{rule}; {bad[0]!r} is no such name")
        if given and not rows.matches(columns):
            raise InputError("observables need a square X whose rows and columns are split alike")
        self.team = team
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
        values: Values = {}
        for name, M in self.matrices.items():
            value = complex(self.team.sum(np.einsum("ij,j,ij->", M @ X.U, X.s, X.V.conj(), dtype=complex)))
            values[name] = [value.real] if self._real[name] else [value.real, value.imag]
        return values

    def fingerprint(self) -> dict[str, Any]:
        return {f"the observable {name}": M.fingerprint() for name, M in self.matrices.items()}
