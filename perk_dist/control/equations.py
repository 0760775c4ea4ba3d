"""The Lyapunov and Riccati equations of control."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from perk_dist.arrays import Array, hermitian_part
from perk_dist.cores.products import dense
from perk_dist.equations.discrete import Cayley, cayley
from perk_dist.equations.equation import Equation, equation_team
from perk_dist.equations.preparation import prepared
from perk_dist.equations.system import assemble
from perk_dist.equations.terms.gain import without_offset
from perk_dist.equations.terms.quadratic import BoundQuadratic, Quadratic
from perk_dist.equations.terms.source import BoundSource, weight_matrix
from perk_dist.equations.terms.term import BoundTerm, Pencils, Term
from perk_dist.equations.time.time_function import product_of
from perk_dist.equations.time.varying import Varying, checked_parts
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import beside, inner
from perk_dist.linalg.lowrank import LowRank, as_gain, from_rows, own_rows
from perk_dist.linalg.operators.inputs import Rows, adjoint_of, assembled_rows, factor_rows, square_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team


def lyapunov(
    A: Any, B: Any = None, *, C: Any = None, E: Any = None, transpose: bool = False, terms: Sequence[Any] = (),
    discrete: bool = False, comm: Any = None,
) -> Equation:  # fmt: skip
    """E X' E^H = A X E^H + E X A^H + B B^H + G; with `transpose`, E^H X' E = A^H X E + E^H X A + C^H C + G.

    Not collective.

    A, E, comm: as for `Equation`.
    B: the inputs, whole or as each process's own rows; or a `Varying`.
    C: the outputs, whole or as each process's own columns; or a `Varying`.
    transpose: whether it is the equation of the observability Gramian, which takes C and not B.
    terms: G, as for `Equation`.
    discrete: whether the plant is E x[k+1] = A x[k] + B u[k]. The steady state then solves Stein's equation,
        E X E^H = A X A^H + B B^H + G, and there is no finite span.

    >>> gramian = solve(lyapunov(np.diag([-1, -2]), [1, 1]), (0, np.inf)).final
    >>> print(f"{gramian[0, 1]:.4f}")
    0.3333
    """
    if (B if transpose else C) is not None:
        raise InputError("a Lyapunov equation takes C with transpose, and B without it")
    factor = C if transpose else B
    own = [] if factor is None else [Gram(factor, transpose)]
    kind = Discrete if discrete else Equation
    return kind(None if transpose else A, A if transpose else None, [*own, *terms], E=E, comm=comm)


def riccati(
    A: Any, B: Any, C: Any, *, E: Any = None, Q: Any = 1.0, R: Any = 1.0, S: Any = None, terms: Sequence[Any] = (),
    discrete: bool = False, comm: Any = None,
) -> Equation:  # fmt: skip
    """E^H X' E = A^H X E + E^H X A + C^H Q C - (E^H X B + S) R^-1 (B^H X E + S^H) + G. Not collective.

    A, E, comm: as for `Equation`.
    B: the inputs, narrow or sparse, whole or as each process's own rows; or a `Varying`.
    C: the outputs, whole or as each process's own columns; or a `Varying`.
    Q, R: the weights of outputs and inputs: numbers, diagonals or Hermitian matrices, whole. They may be indefinite.
    S: the cross weight 2 x^H S u, with the shape of B.
    terms: G, as for `Equation`.
    discrete: whether the plant is E x[k+1] = A x[k] + B u[k]. The steady state then solves the discrete Riccati
        equation, with the feedback K = (R + B^H X B)^-1 (B^H X A + S^H), and there is no finite span.

    >>> result = solve(riccati(np.zeros((1, 1)), [[1]], [[1]]), (0, 1))  # X' = 1 - X^2
    >>> print(f"{result.feedback[1][0, 0]:.4f}")  # tanh(1)
    0.7616
    """
    kind = Discrete if discrete else Equation
    return kind(None, A, [Gram(C, True, Q), Quadratic(B, R, S), *terms], E=E, comm=comm)


def feedback(equation: Equation, X: LowRank, t: float | None = None) -> LowRank:
    """K = R^-1 (B^H X E + S^H), as factors that are not orthonormal. Collective.

    equation: from `riccati`.
    X: its solution.
    t: the time of X, which is needed only if B varies.

    >>> equation = riccati(np.zeros((1, 1)), [[2]], [[1]], R=4)
    >>> print(f"{feedback(equation, solve(equation, (0, np.inf)).final)[0, 0]:.4f}")
    0.5000
    """
    if not any(isinstance(term, Quadratic) for term in equation.terms):
        raise InputError("only a Riccati equation has a feedback matrix")
    team = equation_team(equation)
    X = own_rows(replace(X, comm=team.comm))
    layout = Layout.stacked(team, len(X.U))
    with ExitStack() as cleanup:
        equation = equation.continuous(cleanup, team)
        quadratic = BoundQuadratic(
            cleanup, layout, next(term for term in equation.terms if isinstance(term, Quadratic))
        )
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
        if quadratic.offset is not None:
            U = team.whole(U)
            U = team.share(without_offset(U, U * s @ inner(team, V, quadratic.offset)))[quadratic.inputs.rows]
    return as_gain(from_rows(quadratic.inputs, layout, U, s, V))


class Discrete(Equation):
    """A Lyapunov or Riccati equation whose plant is in discrete time."""

    def check(self, span: tuple[float, float], start: Any) -> None:
        if span[1] < math.inf:
            raise InputError("a plant in discrete time has only its steady state solved for; let the span end at inf")

    def continuous(self, cleanup: ExitStack, team: Team) -> Equation:
        """Returns its Cayley transform, which has the same steady state."""
        transposed = self.A is None
        quadratic = any(isinstance(term, Quadratic) for term in self.terms)
        A = self.B if transposed else self.A
        E = self.E
        if quadratic and not transposed:  # the equation of a filter is that of a regulator for the adjoint plant
            A, E = (M if M is None else _adjoint_rows(cleanup, team, M, name) for M, name in ((A, "A"), (E, "E")))
            transposed = True
        plant = cayley(cleanup, team, A, E)
        terms = [self._converted(plant, term) if isinstance(term, Quadratic) else term for term in self.terms]
        left, right = (None, plant.A) if transposed else (plant.A, None)
        return Equation(left, right, terms, E=plant.E, comm=team.comm)

    def _converted(self, plant: Cayley, term: Quadratic) -> Quadratic:
        """Returns the quadratic term for the state z = x + F u, in which the cost x^H C^H Q C x has cross terms."""
        layout = plant.resolvents.shifts.layout
        team = layout.team
        gram = next(term for term in self.terms if isinstance(term, Gram))
        if isinstance(term.B, Varying) or isinstance(gram.matrix, Varying):
            raise InputError("a plant in discrete time must be constant")
        F = plant.offset(factor_rows(layout, term.B, "B", True))
        C = gram.factor(layout, gram.matrix)
        S = 0 * F if term.S is None else factor_rows(layout, term.S, "S")
        if S.shape != F.shape:
            raise InputError(f"S has {S.shape[1]} columns, but B has {F.shape[1]}")
        cross = S - C @ (dense(weight_matrix(team, gram.Q, C.shape[1], "Q")) @ inner(team, C, F))
        R = dense(weight_matrix(team, term.R, F.shape[1], "R")) - inner(team, F, cross) - inner(team, S, F)
        name = "of the discrete plant"
        return Quadratic(Rows(plant.inputs(F), name), team.share(hermitian_part(R)), Rows(cross, name), F)


def _adjoint_rows(cleanup: ExitStack, team: Team, M: Any, name: str) -> Rows:
    if isinstance(M, Varying):
        raise InputError("a plant in discrete time must be constant")
    return Rows(Matrix(cleanup, *assembled_rows(team, M, name)).adjoint().csr(), "transposed")


@dataclass(frozen=True, eq=False)
class Gram(Term):
    """B B^H, or C^H Q C for an `output` matrix."""

    matrix: Any
    output: bool
    Q: Any = 1.0

    def factor(self, layout: Layout, matrix: Any) -> Array:
        """Returns this process's rows of B or of C^H, for the matrix or for one of its parts. Collective."""
        if self.output:
            return factor_rows(layout, adjoint_of(matrix), "the transpose of C", True)
        return factor_rows(layout, matrix, "B", True)

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        name = "C" if self.output else "B"
        parts = checked_parts(pencils.left.team, self.matrix, name)
        parts = [part.conjugate() for part in parts] if self.output else parts
        factors = []
        for matrix, scale, _ in parts:
            factor = self.factor(pencils.left.layout, matrix)
            factors.append(factor if scale == 1 else scale * factor)
        if len({factor.shape[1] for factor in factors}) > 1:
            raise InputError(f"the parts of the varying {name} must all have the same shape")
        core = dense(weight_matrix(pencils.left.team, self.Q, factors[0].shape[1], "Q"))
        return [
            BoundSource(pencils, [left, right], core, product_of(first.time, second.conjugate().time))
            for (first, left), (second, right) in product(zip(parts, factors), repeat=2)
        ]
