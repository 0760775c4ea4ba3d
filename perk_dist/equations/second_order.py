"""Second-order systems in first-order form."""

from typing import Any, NamedTuple

import scipy.sparse as sparse

from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import Rows, adjoint_of, assembled_rows, identity_rows, local_rows, square_rows
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of


class FirstOrder(NamedTuple):
    """E z' = A z + B u and y = C z, for `lyapunov` and `riccati`. Each process holds its part."""

    A: Any
    B: Any
    C: Any
    E: Any


def second_order(
    M: Any, D: Any, K: Any, B: Any = None, Cp: Any = None, Cv: Any = None, *, comm: Any = None
) -> FirstOrder:
    """M x'' + D x' + K x = B u and y = Cp x + Cv x', for the state z = (x, x'). Collective.

    M, D, K: square matrices with known entries, given as the A of an `Equation` is. D may be None.
    B: the inputs, whole or as each process's own rows.
    Cp, Cv: the outputs on positions and on velocities, whole or as each process's own columns; None is zero.
    comm: the communicator; None for all processes.

    >>> plant = second_order(np.eye(1), np.eye(1), 4 * np.eye(1), B=[1.0])  # x'' + x' + 4 x = u
    >>> print(f"{solve(lyapunov(plant.A, plant.B, E=plant.E), (0, np.inf)).final[0, 0]:.4f}")
    0.1250
    """
    team = team_of(comm)
    layout, _ = square_rows(team, M, "M")

    def square(value: Any, name: str) -> sparse.csr_matrix:
        return assembled_rows(team, value, name, layout)[1]

    identity = identity_rows(layout)
    name = "the first-order form"
    zero = sparse.csr_matrix(identity.shape)
    A = _stacked(
        layout, sparse.hstack([zero, identity]), -sparse.hstack([square(K, "K"), zero if D is None else square(D, "D")])
    )
    E = _stacked(layout, sparse.hstack([identity, zero]), sparse.hstack([zero, square(M, "M")]))
    inputs = outputs = None
    if B is not None:
        forces = sparse.csr_matrix(local_rows(layout, B, "B"))
        inputs = Rows(_stacked(layout, 0 * forces, forces), name)
    parts = [
        sparse.csr_matrix(local_rows(layout, adjoint_of(C), f"the transpose of {key}")) if C is not None else None
        for key, C in (("Cp", Cp), ("Cv", Cv))
    ]
    if shapes := {part.shape for part in parts if part is not None}:
        if len(shapes) > 1:
            raise InputError("Cp and Cv must have the same number of rows")
        none = sparse.csr_matrix(shapes.pop())
        outputs = Rows(_stacked(layout, *(none if part is None else part for part in parts)).conj().T, name)
    return FirstOrder(Rows(A, name), inputs, outputs, Rows(E, name))


def _stacked(layout: Layout, top: Any, bottom: Any) -> sparse.csr_matrix:
    """Returns two matrices with this layout, one above the other and split evenly."""
    even = Layout.even(layout.team, 2 * layout.size)
    entries = sparse.vstack([sparse.coo_matrix(M) for M in (top, bottom)], "coo")
    rows = layout.start + entries.row + (layout.size - layout.count) * (entries.row >= layout.count)
    return even.collected(sparse.coo_matrix((entries.data, (rows, entries.col)), (even.size, entries.shape[1])))
