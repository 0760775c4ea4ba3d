"""The structure of a pencil (A, E) whose E has zero rows and columns. All collective."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS, Array
from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import identity_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.parallel.layout import Layout

# A row that is this much faster than all others, and than its own couplings, follows them within any tolerance.
PENALTY = 1e12


class Dirichlet(NamedTuple):
    """This rank's nodes whose derivative was dropped from other equations; and those whose equation lost any."""

    unknowns: Array
    equations: Array


class Constraints(NamedTuple):
    """Masks for this rank's rows."""

    equations: Array  # algebraic ones
    unknowns: Array  # algebraic ones
    constraints: Array  # algebraic equations without an algebraic unknown, which have index 2


def _moduli(M: Matrix) -> tuple[Array, Array, Array]:
    """Returns the diagonal, and the sums off it in each row and column."""
    rows = abs(M.csr())
    diagonal = rows.diagonal(M.rows.start)
    off = rows - identity_rows(M.rows).multiply(diagonal[:, None])
    columns = Matrix(M.cleanup, M.rows, sparse.csr_matrix(off)).adjoint_times(np.ones((M.rows.count, 1)))
    return diagonal, np.asarray(off.sum(axis=1)).ravel(), columns[:, 0]


def masked(
    layout: Layout, rows: sparse.csr_matrix, kept_rows: Array | None, kept_columns: Array | None
) -> sparse.csr_matrix:
    entries = rows.tocoo()
    keep = np.ones(entries.nnz, bool) if kept_rows is None else kept_rows[entries.row]
    keep = keep if kept_columns is None else keep & layout.at_columns(kept_columns, entries.col)
    return sparse.csr_matrix((entries.data[keep], (entries.row[keep], entries.col[keep])), rows.shape)


def without_dirichlet_nodes(A: Matrix, E: Matrix | None) -> tuple[Matrix | None, Dirichlet | None]:
    """Returns E with zero rows and columns at the nodes that a penalty or a zeroed row holds fixed."""
    team = A.team
    layout = A.rows
    if A.shell or (E and E.shell):
        return E, None
    mass = abs(E.diagonal()[:, 0]) if E else np.ones(layout.count)
    rates = abs(A.diagonal()[:, 0]) / np.where(mass > 0, mass, np.inf)
    extremes = team.max([rates.max(initial=0), -rates[rates > 0].min(initial=np.inf)])
    if not extremes[0] > -PENALTY * extremes[1] and team.all(mass.all()):
        return E, None
    given = E
    E = E or Matrix(A.cleanup, layout, identity_rows(layout))
    (a, a_rows, a_columns) = _moduli(A)
    (e, e_rows, e_columns) = _moduli(E)
    penalty = (a > PENALTY * np.maximum(a_rows, a_columns)) & (a_rows + a_columns > 0) & (e > 0)
    others = float(team.max(rates[~penalty].max(initial=0)))
    penalty &= (rates > PENALTY * others) & (others > 0)
    zeroed_row = (a > 0) & (e + e_rows + a_rows == 0)
    zeroed_column = (a > 0) & (e + e_columns + a_columns == 0)
    fixed = penalty | zeroed_row | zeroed_column
    if team.all(not fixed.any()):
        return given, None
    dropped = Dirichlet((penalty | zeroed_row) & (e_columns > 0), (penalty | zeroed_column) & (e_rows > 0))
    return Matrix(E.cleanup, layout, masked(layout, E.csr(), ~fixed, ~fixed)), dropped


def growing_unit_nodes(A: Matrix, E: Matrix | None) -> Array | None:
    """Returns this rank's nodes that are coupled to no other, with 1 in E and a positive rate in A.

    None if no rank has any.
    An E that is the identity marks nothing.
    """
    if not E or A.shell or E.shell:
        return None
    unit = E.diagonal()[:, 0] == 1
    nodes = unit & (A.diagonal()[:, 0].real > 0)
    if A.team.all(not nodes.any()):
        return None
    in_A, in_E = (rows + columns > 0 for _, rows, columns in (_moduli(A), _moduli(E)))
    nodes &= ~(in_A | in_E)
    return None if A.team.all(not nodes.any()) or A.team.all(unit.all() and not in_E.any()) else nodes


def structure_of(A: Matrix, E: Matrix, name: str) -> Constraints | None:
    """Returns the constraints, or None if E has no zero row or column."""
    team = A.team
    layout = A.rows
    diagonal, rows, columns = _moduli(E)
    equations = diagonal + rows == 0
    unknowns = diagonal + columns == 0
    counts = team.sum([equations.sum(), unknowns.sum()])
    if not counts.any():
        return None
    if counts[0] != counts[1] or counts[0] == layout.size:
        raise InputError(
            f"the mass matrix {name} has {counts[0]} zero rows and {counts[1]} zero columns of {layout.size};"
            " algebraic equations and unknowns must be equally many, and not all"
        )
    if A.shell:
        raise InputError(f"the mass matrix {name} is singular, so the entries of its operator are needed")
    reached = np.asarray(abs(masked(layout, A.csr(), equations, unknowns)).sum(axis=1)).ravel()
    return Constraints(equations, unknowns, equations & (reached == 0))


def with_pressure_fixed(A: Matrix, structure: Constraints) -> tuple[Matrix, Constraints]:
    """In an enclosed flow the pressure has a free constant, and one constraint follows from the others.

    That constraint is replaced by one that sets a pressure to zero. The velocities stay as they were.
    """
    team = A.team
    layout = A.rows
    rows = A.csr()
    magnitudes = A.moduli()
    coupled = magnitudes.adjoint_times(structure.equations[:, None] * 1.0)[:, 0] > 0
    pressures = (structure.unknowns & ~coupled)[:, None] * 1.0
    constraints = structure.constraints[:, None] * 1.0
    sums = [
        (A @ pressures, magnitudes @ pressures),
        (A.adjoint_times(constraints), magnitudes.adjoint_times(constraints)),
    ]
    first = [
        -int(team.max(-layout.indices[mask[:, 0] > 0].min(initial=layout.size))) for mask in (constraints, pressures)
    ]
    cancel = [(abs(total) <= 1e4 * EPS * team.max(size.max(initial=0))).all() for total, size in sums]
    if not team.all(max(first) < layout.size and all(cancel)):
        return A, structure
    replaced = layout.indices == first[0]
    scale = float(team.max(sums[0][1].max(initial=0)))
    pin = sparse.csr_matrix(
        ([scale] * replaced.sum(), (np.flatnonzero(replaced), [first[1]] * replaced.sum())), rows.shape
    )
    A = Matrix(A.cleanup, layout, masked(layout, rows, ~replaced, None) + pin)
    return A, structure._replace(constraints=structure.constraints & ~replaced)
