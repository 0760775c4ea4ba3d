"""The Lyapunov and Riccati equations of control."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS, Array, pad
from perk_dist.equations.equation import Equation, equation_team
from perk_dist.equations.source import bind_source, weight_matrix
from perk_dist.equations.term import CoordinateTerm, Sides, Term
from perk_dist.errors import InputError
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.inputs import factor_rows, label, local_rows, square_rows, transposed
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.matrices import Matrix, fingerprint
from perk_dist.linalg.tall import combine, inner
from perk_dist.parallel.layout import Layout

FEW_INPUTS = 64


def lyapunov(
    A: Any, B: Any = None, *, C: Any = None, E: Any = None, transpose: bool = False, terms: Sequence[Any] = (),
    comm: Any = None,
) -> Equation:  # fmt: skip
    """E X' E^T = A X E^T + E X A^T + B B^T + G; with `transpose`, E^T X' E = A^T X E + E^T X A + C^T C + G.

    C is whole or each rank's own columns. Not collective.
    """
    if (B if transpose else C) is not None:
        raise InputError("a Lyapunov equation takes C with transpose, and B without it")
    factor = C if transpose else B
    own = [] if factor is None else [_Gram(factor, transpose)]
    return Equation(None if transpose else A, A if transpose else None, [*own, *terms], E=E, comm=comm)


def riccati(
    A: Any, B: Any, C: Any, *, E: Any = None, Q: Any = 1.0, R: Any = 1.0, terms: Sequence[Any] = (), comm: Any = None
) -> Equation:
    """E^T X' E = A^T X E + E^T X A + C^T Q C - E^T X B R^-1 B^T X E + G.

    B is narrow or sparse. C is whole or each rank's own columns. Q and R are numbers, diagonals or symmetric
    matrices, whole. Not collective.
    """
    return Equation(None, A, [_Gram(C, True, Q), _Quadratic(B, R), *terms], E=E, comm=comm)


def has_feedback(equation: Equation) -> bool:
    return any(isinstance(term, _Quadratic) for term in equation.terms)


def feedback(equation: Equation, X: LowRank) -> LowRank:
    """K = R^-1 B^T X E for a solution X of a Riccati equation, as factors that are not orthonormal. Collective."""
    if not has_feedback(equation):
        raise InputError("only a Riccati equation has a feedback matrix")
    term = next(term for term in equation.terms if isinstance(term, _Quadratic))
    team = equation_team(equation)
    layout = Layout.stacked(team, len(X.U))
    with ExitStack() as cleanup:
        inputs = _Inputs(cleanup, layout, term.B, term.R)
        V = X.V if equation.E is None else Matrix(cleanup, *square_rows(team, equation.E, "E", layout)) @ X.V
        return LowRank(inputs.gain(X.U), X.s, V, team.comm)


@dataclass(frozen=True, eq=False)
class _Gram(Term):
    """B B^T, or C^T Q C for an `output` matrix."""

    matrix: Any
    output: bool
    Q: Any = 1.0

    def bind(self, sides: Sides) -> CoordinateTerm:
        given, name = (transposed(self.matrix), "the transpose of C") if self.output else (self.matrix, "B")
        factor = factor_rows(sides.left.layout, given, name)
        core = weight_matrix(sides.left.team, self.Q, factor.shape[1], "Q").toarray()
        return bind_source(sides, factor, core, factor)


@dataclass(frozen=True, eq=False)
class _Quadratic(Term):
    """-E^T X B R^-1 B^T X E."""

    B: Any
    R: Any

    def bind(self, sides: Sides) -> CoordinateTerm:
        inputs = _Inputs(sides.left.A.cleanup, sides.left.layout, self.B, self.R)

        @lru_cache(maxsize=1)
        def projected(left: Basis, right: Basis, _: tuple[int, int]) -> Array:
            return inner(left.team, inputs.seen(right.Q), inputs.gain(left.Q))

        def coordinates(t: float, S: Array, left: Basis, right: Basis) -> Array:
            S = pad(S, left.size, right.size)
            return -S @ projected(left, right, (left.version, right.version)) @ S

        return CoordinateTerm(True, lambda _: inputs.fingerprint(), coordinates, depends_on_state=True)


class _Inputs:
    """B and R. Products have the inputs as their rows, split over the ranks."""

    def __init__(self, cleanup: ExitStack, layout: Layout, B: Any, R: Any) -> None:
        self.layout, self.team = layout, layout.team
        rows = local_rows(layout, B, "B")
        self.inputs = Layout.even(self.team, rows.shape[1])
        weight = weight_matrix(self.team, R, self.inputs.size, "R")
        diagonal = weight.count_nonzero() == np.count_nonzero(weight.diagonal())
        self.wide = diagonal and self.inputs.size > FEW_INPUTS
        if not self.wide and self.inputs.size > 4096:
            raise InputError(f"{label(R, 'R')} must be diagonal when B has {self.inputs.size} columns")
        values = abs(weight.diagonal() if diagonal else np.linalg.eigvalsh(weight.toarray()))
        if values.size and values.min() <= (0.0 if diagonal else len(values) * EPS * values.max()):
            raise InputError(f"{label(R, 'R')} is singular")
        self.B: Any
        if self.wide:
            self.B = Matrix(cleanup, layout, sparse.csr_matrix(rows), self.inputs)
            self.inverse = 1 / weight.diagonal()[self.inputs.rows, None]
        else:
            self.B = rows.toarray(order="F") if sparse.issparse(rows) else np.asfortranarray(rows)
            self.inverse = np.linalg.inv(weight.toarray())[self.inputs.rows]

    def seen(self, X: Array) -> Array:
        """B^T X."""
        return self.B.transposed_times(X) if self.wide else inner(self.team, self.B, X)[self.inputs.rows]

    def gain(self, X: Array) -> Array:
        """R^-1 B^T X."""
        return self.inverse * self.seen(X) if self.wide else combine(self.inverse, inner(self.team, self.B, X))

    def fingerprint(self) -> Any:
        B = self.B.fingerprint() if self.wide else fingerprint(self.layout, self.B)
        return ["quadratic", B, fingerprint(self.inputs, self.inverse)]
