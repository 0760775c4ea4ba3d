"""The equation as the user states it."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from petsc4py import PETSc

from perk_dist.equations.time.varying import Varying
from perk_dist.errors import InputError
from perk_dist.parallel.team import Team, team_of


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """E X' F = A X F + E X B + G(t, X), where G is the sum of the terms.

    Not collective: `solve` checks the data.

    A, B: square; a `PETSc.Mat`, or a SciPy or NumPy matrix, whole or as each process's own rows; or a `Varying`. If one
        is None it is the transpose of the other, and without F the mass matrices are E and its transpose.
    terms: `Source`, `Product`, `Polynomial`, `Entrywise` and `Pointwise` objects, and functions of t and X that return
        a `LowRank`, or a pair (left, right).
    E, F: constant mass matrices; None is the identity. They are regular, or have zero rows and columns for constraints.
    comm: the communicator. It defaults to that of a PETSc matrix, else to all processes.

    >>> equation = Equation(-np.eye(3), -np.eye(2), [Source(np.ones(3), np.ones(2))])  # X' = -2 X + 1
    >>> print(f"{solve(equation, (0, np.inf)).final[0, 0]:.4f}")
    0.5000
    """

    A: Any
    B: Any = None
    terms: Sequence[Any] = ()
    _: KW_ONLY
    E: Any = None
    F: Any = None
    comm: Any = None

    # Whether X is a density matrix: its trace is kept, and a vector as the start stands for a pure state.
    is_quantum: ClassVar[bool] = False

    def check(self, span: tuple[float, float], start: Any) -> None:
        """Refuses what this kind of equation cannot have, beyond what `solve` checks for all. Collective."""

    def continuous(self, cleanup: ExitStack, team: Team) -> "Equation":
        """Returns the differential equation that is solved in its place. Collective."""
        return self

    def matrices(self) -> list[Any]:
        """Returns the matrices as they were given."""
        return [self.A, self.B, self.E, self.F]

    def __repr__(self) -> str:
        given = [f"{name} {_described(M)}" for name in "ABEF" if (M := getattr(self, name)) is not None]
        count = len(self.terms) if isinstance(self.terms, Sequence) else "?"
        return f"<Equation: {', '.join(given)}, {count} term(s)>"

    def __getstate__(self) -> dict[str, Any]:
        """A communicator cannot be saved, so the copy belongs to all processes."""
        return vars(self) | {"comm": None}


@dataclass(frozen=True, eq=False, repr=False)
class TensorEquation:
    """X' = X x_0 A_0 + X x_1 A_1 + ... + G(t, X), with nothing conjugated. For two modes that is A_0 X + X A_1^T + G.

    Not collective: `solve` checks the data.

    operators: A_k, for two or more modes; each given as the A of an `Equation` is.
    terms: `Source`, `Product`, `Polynomial`, `Entrywise` and `Pointwise` objects, and functions of t and X that return
        a `Tucker`.
    masses: a positive definite E_k or None for each mode. It multiplies X' and the other modes' operators.
    comm: the communicator. It defaults to that of a PETSc matrix, else to all processes.

    >>> equation = TensorEquation([-np.eye(4), -np.eye(3), -np.eye(2)])  # X' = -3 X
    >>> print(f"{solve(equation, (0, 1), np.ones((4, 3, 2))).final[0, 0, 0]:.4f}")
    0.0498
    """

    operators: Sequence[Any]
    terms: Sequence[Any] = ()
    _: KW_ONLY
    masses: Sequence[Any] | None = None
    comm: Any = None

    is_quantum: ClassVar[bool] = False

    def matrices(self) -> list[Any]:
        """Returns the matrices as they were given."""
        return [M for given in (self.operators, self.masses) if isinstance(given, Sequence) for M in given]

    def __repr__(self) -> str:
        modes = ", ".join(map(_described, self.operators)) if isinstance(self.operators, Sequence) else "?"
        return f"<TensorEquation: {modes}>"

    def __getstate__(self) -> dict[str, Any]:
        """A communicator cannot be saved, so the copy belongs to all processes."""
        return vars(self) | {"comm": None}


@dataclass(frozen=True, eq=False, repr=False)
class Algebraic:
    """What `algebraic` returns."""

    equation: Equation | TensorEquation

    is_quantum: ClassVar[bool] = False

    @property
    def comm(self) -> Any:
        return self.equation.comm

    def check(self, span: tuple[float, float], start: Any) -> None:
        """Refuses nothing more than `solve` does."""

    def matrices(self) -> list[Any]:
        """Returns the matrices as they were given."""
        return self.equation.matrices()


def algebraic(equation: Equation | TensorEquation) -> Algebraic:
    """0 = A X + X B + G, as a field of `Coupled`. Not collective.

    equation: one whose right-hand side is zero at all times. Where its operator is singular, as under periodic or
        Neumann conditions, the part of G in the null space is left out, and X has none.

    The field has no start, and is held to the tolerance as the others are.

    >>> u = Equation(np.zeros((2, 2)), terms=[Pointwise(lambda t, w: -w, ["w"])])  # u' = -w
    >>> w = algebraic(Equation(-np.eye(2), terms=[Pointwise(lambda t, u: u, ["u"])]))  # 0 = -2 w + u
    >>> final = solve(Coupled({"u": u, "w": w}), (0, 1), {"u": np.ones((2, 2))}).final
    >>> print(f"{final['w'][0, 0]:.4f}")  # exp(-1 / 2) / 2
    0.3033
    """
    if not isinstance(equation, Equation | TensorEquation):
        raise InputError(f"algebraic takes an Equation or a TensorEquation, not {type(equation).__name__}")
    return Algebraic(equation)


@dataclass(frozen=True, eq=False, repr=False)
class Coupled:
    """Several unknowns, each with its own equation. Not collective: `solve` checks the data.

    fields: by name, an `Equation` or a `TensorEquation`, or what `algebraic` or `wave` makes of one. The rate of a wave
        "u" is the field "u_rate". A `Pointwise` term reads other fields by naming them as inputs.

    All have equally many modes, of any sizes. A mode of size 1 stands for a coordinate that the field lacks.

    The start, the result and each snapshot are mappings by name. A missing start is zero. The tolerance holds for each
    field by itself.

    >>> u = Equation(np.zeros((2, 2)), terms=[Pointwise(lambda t, v: v, ["v"])])  # u' = v
    >>> v = Equation(np.zeros((2, 2)), terms=[Pointwise(lambda t, u: -u, ["u"])])  # v' = -u
    >>> final = solve(Coupled({"u": u, "v": v}), (0, 1), {"v": np.ones((2, 2))}).final
    >>> print(f"{final['u'][0, 0]:.4f}")  # sin(1)
    0.8415
    """

    fields: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not (isinstance(self.fields, Mapping) and self.fields):
            raise InputError('Coupled needs a mapping of names to equations, as in {"u": Equation(...)}')
        for name, equation in self.fields.items():
            if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
                raise InputError(f"the name of a field must be a word of letters, digits and _, not {name!r}")
            if not isinstance(equation, Equation | TensorEquation | Algebraic | _Wave):
                raise InputError(f"expected an Equation or a TensorEquation, not {type(equation).__name__}")
        names = [name.lower() for own in self.unknowns for name in own]
        if len(set(names)) < len(names):  # they become folders
            raise InputError(
                "the names of the fields, and of the rates of waves, must differ in more than their letter case"
            )
        if all(isinstance(equation, Algebraic) for equation in self.fields.values()):
            raise InputError(
                "all fields are algebraic; to solve for them, leave that word out and let the span end at inf"
            )

    @property
    def unknowns(self) -> dict[tuple[str, ...], Any]:
        """Each equation under the name of its field and, if it is of second order, that of the rate."""
        waves = {name: own.fields["value"] for name, own in self.fields.items() if isinstance(own, _Wave)}
        return {
            (name, f"{name}_rate") if name in waves else (name,): waves.get(name, own)
            for name, own in self.fields.items()
        }

    @property
    def comm(self) -> Any:
        return next((equation.comm for equation in self.fields.values() if equation.comm is not None), None)

    def matrices(self) -> list[Any]:
        """Returns the matrices as they were given."""
        return [M for equation in self.fields.values() for M in equation.matrices()]

    def __repr__(self) -> str:
        return f"<Coupled: {', '.join(name for names in self.unknowns for name in names)}>"


class _Wave(Coupled):
    @property
    def unknowns(self) -> dict[tuple[str, ...], Any]:
        return {("value", "rate"): self.fields["value"]}


def wave(equation: Equation | TensorEquation) -> Coupled:
    """X'' = A X + X B + G, with the fields "value" for X and "rate" for X'; or one field of `Coupled`. Not collective.

    equation: one whose right-hand side is taken for X''. Its terms act on the value, and a `Pointwise` term may name
        "rate" as an input too.

    >>> final = solve(wave(Equation(-2 * np.eye(3))), (0, 1), {"value": np.eye(3)}).final  # X'' = -4 X
    >>> print(f"{final['value'][0, 0]:.4f} {final['rate'][0, 0]:.4f}")
    -0.4161 -1.8186
    """
    if not isinstance(equation, Equation | TensorEquation):
        raise InputError(f"expected an Equation or a TensorEquation, not {type(equation).__name__}")
    return _Wave({"value": equation})


def _described(M: Any) -> str:
    shape = M.getSize() if isinstance(M, PETSc.Mat) else getattr(M, "shape", None)
    return " x ".join(map(str, shape)) if shape else type(M).__name__


def equation_team(equation: Any) -> Team:
    """Returns the processes that solve it. Collective."""
    if isinstance(equation, Algebraic):
        raise InputError("an algebraic equation is a field of Coupled; to solve one alone, let the span end at inf")
    if not isinstance(equation, Equation | TensorEquation | Coupled):
        raise InputError(f"expected an Equation, not {type(equation).__name__}")
    given = equation.matrices()
    varying = [value.parts for value in given if isinstance(value, Varying) and isinstance(value.parts, Sequence)]
    given += [part[0] for parts in varying for part in parts if isinstance(part, tuple | list) and part]
    comms = [matrix.getComm() for matrix in given if isinstance(matrix, PETSc.Mat)]
    team = team_of(comms[0] if equation.comm is None and comms else equation.comm)
    if any(team_of(comm) is not team for comm in comms):
        raise InputError("the matrices of an equation must all live on its communicator")
    return team
