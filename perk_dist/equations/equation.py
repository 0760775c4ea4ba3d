"""The equation as the user states it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from petsc4py import PETSc

from perk_dist.equations.varying import Varying
from perk_dist.errors import InputError
from perk_dist.parallel.team import Team, team_of


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """E X' F = A X F + E X B + G(t, X), where G is the sum of the terms.

    Not collective: `solve` checks the data.

    A, B: square; a `PETSc.Mat`, or a SciPy or NumPy matrix, whole or as each process's own rows; or a `Varying`. If one
        is None it is the transpose of the other, and without F the mass matrices are E and its transpose.
    terms: `Source`, `Product`, `Polynomial` and `Entrywise` objects, and functions (t, X) -> (left, right).
    E, F: constant mass matrices; None is the identity. They are regular, or have zero rows and columns for constraints.
    comm: the communicator. It defaults to that of a PETSc matrix, else to all processes.
    """

    A: Any
    B: Any = None
    terms: Sequence[Any] = ()
    _: KW_ONLY
    E: Any = None
    F: Any = None
    comm: Any = None

    def __repr__(self) -> str:
        given = [f"{name} {_described(M)}" for name in "ABEF" if (M := getattr(self, name)) is not None]
        count = len(self.terms) if isinstance(self.terms, Sequence) else "?"
        return f"<Equation: {', '.join(given)}, {count} term(s)>"

    def __getstate__(self) -> dict[str, Any]:
        """A communicator cannot be saved, so the copy belongs to all processes."""
        return vars(self) | {"comm": None}


def _described(M: Any) -> str:
    shape = M.getSize() if isinstance(M, PETSc.Mat) else getattr(M, "shape", None)
    return " x ".join(map(str, shape)) if shape else type(M).__name__


def equation_team(equation: Equation) -> Team:
    """Collective."""
    if not isinstance(equation, Equation):
        raise InputError(f"expected an Equation, not {type(equation).__name__}")
    given = [equation.A, equation.B, equation.E, equation.F]
    varying = [value.parts for value in given if isinstance(value, Varying) and isinstance(value.parts, Sequence)]
    given += [part[0] for parts in varying for part in parts if isinstance(part, tuple | list) and part]
    comms = [matrix.getComm() for matrix in given if isinstance(matrix, PETSc.Mat)]
    team = team_of(comms[0] if equation.comm is None and comms else equation.comm)
    if any(team_of(comm) is not team for comm in comms):
        raise InputError("the matrices of an equation must all live on its communicator")
    return team
