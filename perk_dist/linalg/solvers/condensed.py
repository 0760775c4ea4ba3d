"""Solves with the first-order form of M x'' + D x' + K x = f, as solves with p^2 M + p D + K. All collective.

Half the rows of that form say x' = v. They give the velocities from the positions, which leaves a matrix of half the
size with the pattern of K. In any order and any units of the states,

    (p E - A)^-1 = (T_0 + p T_1) (p^2 M + p D + K)^-1 (F_0 + p F_1) - W.

F takes a right-hand side to forces, and T takes positions to states. The adjoint of this formula serves the transposed
form, which a Riccati equation has.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.linalg.operators.inputs import identity_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.solvers.shifts import Resolvent, Shifts
from perk_dist.linalg.solvers.strategies import Strategy
from perk_dist.parallel.layout import Layout


class Kinematics(NamedTuple):
    """The rows e x' = a v of a first-order form. Each array has an entry for each of this rank's states."""

    positions: Array  # a mask
    partners: Array  # the global index of a velocity's position; a position has its own
    factors: Array  # a for a velocity, and 1 for a position


def kinematics(A: Matrix, E: Matrix | None) -> Kinematics | None:
    """Returns None unless half the states are positions, each with a velocity of its own among the others."""
    layout = A.rows
    team = A.team
    rows = A.csr()
    mass = E.csr() if E else identity_rows(layout)
    rows.eliminate_zeros()
    mass.eliminate_zeros()
    positions = (np.diff(rows.indptr) == 1) & (rows.diagonal(layout.start) == 0)
    positions &= (np.diff(mass.indptr) == 1) & (mass.diagonal(layout.start) != 0)
    if 2 * team.sum(positions.sum()) != layout.size:
        return None
    own = rows[positions]
    links = layout.collected(sparse.coo_matrix((own.data, (own.indices, layout.indices[positions])), [layout.size] * 2))
    if not team.all(np.array_equal(np.diff(links.indptr), ~positions)):
        return None
    partners = layout.indices
    factors = np.ones(layout.count, links.dtype)
    partners[~positions] = links.indices
    factors[~positions] = links.data
    return Kinematics(positions, partners, factors)


class Condensed(NamedTuple):
    """The matrices of the formula above. The pairs are the coefficients of 1 and of p."""

    shifts: Shifts
    T: tuple[Matrix, ...]
    F: tuple[Matrix, ...]
    W: Matrix


def condensed(shifts: Shifts) -> Condensed | None:
    """Returns None unless the pencil or its adjoint is a first-order form."""
    A = shifts.A
    E = shifts.E
    if shifts.symmetric or shifts.shell or shifts.layout.size % 2:
        return None
    if found := kinematics(A, E):
        quadratic, T, F, W = _eliminated(A, E, found)
    elif found := kinematics(A := A.adjoint(), E := E and E.adjoint()):
        *groups, W = _eliminated(A, E, found)
        quadratic, F, T = (tuple(M.adjoint() for M in group) for group in groups)
        W = W.adjoint()
    else:
        return None
    minus_K, D, M = quadratic
    symmetric = all([part.is_adjoint_of(part) for part in quadratic])
    return Condensed(Shifts(minus_K, D, shifts.prefix, symmetric, shifts.stiffness, M), T, F, W)


def _eliminated(
    A: Matrix, E: Matrix | None, links: Kinematics
) -> tuple[tuple[Matrix, ...], tuple[Matrix, ...], tuple[Matrix, ...], Matrix]:
    """Returns (-K, D, M), T, F and W. A row e x' = a v gives v = (p e x - b) / a for its right-hand side b."""
    layout = A.rows
    half = Layout.even(A.team, layout.size // 2)
    positions, partners, factors = links
    mass = E.csr() if E else identity_rows(layout)
    # A position and its velocity share a number among the unknowns of the condensed system.
    numbers = layout.at_columns(A.team.before(int(positions.sum())) + np.cumsum(positions) - 1, partners)
    T_0 = positions * 1.0
    T_1 = ~positions * layout.at_columns(mass.diagonal(layout.start), partners) / factors
    W = ~positions / factors

    def times(rows: sparse.csr_matrix, weights: Array, columns: Array, width: int) -> sparse.csr_matrix:
        """Returns these rows times the matrix that has one weight in each row, in these columns."""
        entries = rows.tocoo()
        values = entries.data * layout.at_columns(weights, entries.col)
        found = sparse.csr_matrix(
            (values, (entries.row, layout.at_columns(columns, entries.col))), (layout.count, width)
        )
        found.eliminate_zeros()
        return found

    def forces(rows: sparse.csr_matrix, columns: Layout) -> Matrix:
        """Returns the rows of the velocities, under their numbers."""
        entries = rows[~positions].tocoo()
        places = numbers[~positions][entries.row], entries.col
        return Matrix(
            A.cleanup,
            half,
            half.collected(sparse.coo_matrix((entries.data, places), (half.size, columns.size))),
            columns,
        )

    identity = identity_rows(layout)
    I_T, A_T, E_T = ([times(M, T, numbers, half.size) for T in (T_0, T_1)] for M in (identity, A.csr(), mass))
    I_W, A_W, E_W = (times(M, W, partners, layout.size) for M in (identity, A.csr(), mass))
    return (
        tuple(forces(rows, half) for rows in (A_T[0], E_T[0] - A_T[1], E_T[1])),
        tuple(Matrix(A.cleanup, layout, rows, half) for rows in I_T),
        tuple(forces(rows, layout) for rows in (identity - A_W, E_W)),
        Matrix(A.cleanup, layout, I_W),
    )


class CondensedResolvent(Resolvent):
    """A resolvent of the first-order form, which holds the factors of p^2 M + p D + K."""

    def __init__(self, cleanup: ExitStack, form: Condensed, pole: complex, strategy: Strategy) -> None:
        super().__init__(cleanup, form.shifts, pole, None, strategy)
        self.form = form

    def solve(self, B: Array) -> Array:
        _, T, F, W = self.form
        x = super().solve(F[0] @ B + self.pole * (F[1] @ B))
        return T[0] @ x + self.pole * (T[1] @ x) - W @ B

    def solve_transposed(self, B: Array) -> Array:
        _, T, F, W = self.form
        x = super().solve_transposed(T[0].adjoint_times(B) + self.pole * T[1].adjoint_times(B))
        return F[0].adjoint_times(x) + self.pole * F[1].adjoint_times(x) - W.adjoint_times(B)
