"""The Lyapunov and Riccati equations of control."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from perk_dist.cores.products import dense
from perk_dist.equations.equation import Equation, equation_team
from perk_dist.equations.preparation import prepared
from perk_dist.equations.system import assemble
from perk_dist.equations.terms.quadratic import BoundQuadratic, Quadratic
from perk_dist.equations.terms.source import BoundSource, weight_matrix
from perk_dist.equations.terms.term import BoundTerm, Pencils, Term
from perk_dist.equations.time.time_function import product_of
from perk_dist.equations.time.varying import checked_parts
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import beside
from perk_dist.linalg.lowrank import LowRank, from_rows, own_rows
from perk_dist.linalg.operators.inputs import adjoint_of, factor_rows, square_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.parallel.layout import Layout


def lyapunov(
    A: Any, B: Any = None, *, C: Any = None, E: Any = None, transpose: bool = False, terms: Sequence[Any] = (),
    comm: Any = None,
) -> Equation:  # fmt: skip
    """E X' E^H = A X E^H + E X A^H + B B^H + G; with `transpose`, E^H X' E = A^H X E + E^H X A + C^H C + G.

    Not collective.

    A, E, comm: as for `Equation`.
    B: the inputs, whole or as each process's own rows; or a `Varying`.
    C: the outputs, whole or as each process's own columns; or a `Varying`.
    transpose: whether it is the equation of the observability Gramian, which takes C and not B.
    terms: G, as for `Equation`.

    >>> gramian = solve(lyapunov(np.diag([-1, -2]), [1, 1]), (0, np.inf)).final
    >>> print(f"{gramian[0, 1]:.4f}")
    0.3333
    """
    if (B if transpose else C) is not None:
        raise InputError("a Lyapunov equation takes C with transpose, and B without it")
    factor = C if transpose else B
    own = [] if factor is None else [Gram(factor, transpose)]
    return Equation(None if transpose else A, A if transpose else None, [*own, *terms], E=E, comm=comm)


def riccati(
    A: Any, B: Any, C: Any, *, E: Any = None, Q: Any = 1.0, R: Any = 1.0, S: Any = None, terms: Sequence[Any] = (),
    comm: Any = None,
) -> Equation:  # fmt: skip
    """E^H X' E = A^H X E + E^H X A + C^H Q C - (E^H X B + S) R^-1 (B^H X E + S^H) + G. Not collective.

    A, E, comm: as for `Equation`.
    B: the inputs, narrow or sparse, whole or as each process's own rows; or a `Varying`.
    C: the outputs, whole or as each process's own columns; or a `Varying`.
    Q, R: the weights of outputs and inputs: numbers, diagonals or Hermitian matrices, whole. They may be indefinite.
    S: the cross weight 2 x^H S u, with the shape of B.
    terms: G, as for `Equation`.

    >>> result = solve(riccati(np.zeros((1, 1)), [[1]], [[1]]), (0, 1))  # X' = 1 - X^2
    >>> print(f"{result.feedback[1][0, 0]:.4f}")  # tanh(1)
    0.7616
    """
    return Equation(None, A, [Gram(C, True, Q), Quadratic(B, R, S), *terms], E=E, comm=comm)


def feedback(equation: Equation, X: LowRank, t: float | None = None) -> LowRank:
    """K = R^-1 (B^H X E + S^H), as factors that are not orthonormal. Collective.

    equation: from `riccati`.
    X: its solution.
    t: the time of X, which is needed only if B varies.

    >>> equation = riccati(np.zeros((1, 1)), [[2]], [[1]], R=4)
    >>> print(f"{feedback(equation, solve(equation, (0, np.inf)).final)[0, 0]:.4f}")
    0.5000
    """
    term = next((term for term in equation.terms if isinstance(term, Quadratic)), None)
    if term is None:
        raise InputError("only a Riccati equation has a feedback matrix")
    team = equation_team(equation)
    X = own_rows(replace(X, comm=team.comm))
    layout = Layout.stacked(team, len(X.U))
    with ExitStack() as cleanup:
        quadratic = BoundQuadratic(cleanup, layout, term)
        if quadratic.times and t is None:
            raise InputError("B varies, so the feedback needs the time t")
        V = X.V
        if equation.E is not None:
            E = Matrix(cleanup, *square_rows(team, equation.E, "E", layout))
            V = E @ V if E.shell else E.adjoint_times(V)
            if not E.shell and not team.all(E.diagonal().all()):
                # Inputs of algebraic equations act through those.
                side = prepared(assemble(cleanup, team, equation), (0.0, 1.0), False).pencils.left
                quadratic.B = [side.units.state(side.seen(B)) for B in quadratic.B]
        U = quadratic.gain(t or 0.0, X.U)
        s = X.s
        if quadratic.S is not None:
            U = beside(U, quadratic.R_inverse[quadratic.inputs.rows])
            V = beside(V, quadratic.S)
            s = np.concatenate([s, np.ones(quadratic.inputs.size)])
    return from_rows(quadratic.inputs, layout, U, s, V)


@dataclass(frozen=True, eq=False)
class Gram(Term):
    """B B^H, or C^H Q C for an `output` matrix."""

    matrix: Any
    output: bool
    Q: Any = 1.0

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        name = "the transpose of C" if self.output else "B"
        parts = checked_parts(pencils.left.team, self.matrix, name[-1])
        parts = [part.conjugate() for part in parts] if self.output else parts
        factors = []
        for matrix, scale, _ in parts:
            factor = factor_rows(pencils.left.layout, adjoint_of(matrix) if self.output else matrix, name, True)
            factors.append(factor if scale == 1 else scale * factor)
        if len({factor.shape[1] for factor in factors}) > 1:
            raise InputError(f"the parts of the varying {name[-1]} must all have the same shape")
        core = dense(weight_matrix(pencils.left.team, self.Q, factors[0].shape[1], "Q"))
        return [
            BoundSource(pencils, [left, right], core, product_of(first.time, second.conjugate().time))
            for (first, left), (second, right) in product(zip(parts, factors), repeat=2)
        ]
