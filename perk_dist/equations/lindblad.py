"""The Lindblad equation of an open quantum system."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array, norm
from perk_dist.equations.equation import Equation
from perk_dist.equations.terms.product import BoundProduct, Product
from perk_dist.equations.terms.term import Pencils
from perk_dist.equations.time.time_function import TimeFunction, probe_times, product_of
from perk_dist.equations.time.varying import Varying, parts_of
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import beside, column_scales
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.operators.inputs import Rows, assembled_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of

# The anti-Hermitian part that rounding may leave in a Hamiltonian, relative to the terms that make it up.
HAMILTONIAN_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Lindblad(Equation):
    """A is -i H - sum of L^H L / 2. Its parts are those of H, in their order, and then so many from the jumps."""

    parts_from_jumps: int = field(default=1, kw_only=True)
    is_quantum = True

    def check(self, span: tuple[float, float], start: Any) -> None:
        """Raises unless H and the start suit a Lindblad equation. Collective."""
        team = team_of(self.comm)
        parts = parts_of(self.A, "H")[: -self.parts_from_jumps]
        if start is None:
            raise InputError("a Lindblad equation needs an initial state: a vector, a LowRank or a density matrix")
        layout = Layout.stacked(team, parts[0].matrix.data.shape[0])
        with team.together("H failed", local=True):
            times = probe_times(span) if any(part.time for part in parts) else [span[0]]
            factors = np.array([[part.scale * (part.time(t) if part.time else 1.0) for part in parts] for t in times])
        with ExitStack() as cleanup:
            matrices = [Matrix(cleanup, layout, part.matrix.data) for part in parts]
            worst = _least_hermitian(matrices, team.share(factors))
            if entry := _asymmetric_entry(matrices, team.share(factors[worst])):
                when = f" at t = {times[worst]:g}" if len(times) > 1 else ""
                raise InputError(f"H is not Hermitian{when}: H[{entry[0]}, {entry[1]}] does not match its mirror image")


def _least_hermitian(matrices: list[Matrix], factors: Array) -> int:
    """Returns the row of factors for which the sum of f M + (f M)^H is largest beside its terms, on a random vector."""
    team = matrices[0].team
    x = noise(matrices[0].rows, 1)
    images = beside(*(image for M in matrices for image in (M @ x, M.adjoint_times(x))))
    scales = column_scales(team, images)
    R = tsqr(team, images / scales)[1] * scales
    weights = [np.ravel([row, row.conj()], "F") for row in factors]
    return team.share(int(np.argmax([norm(R @ w) / (norm(R * w) or 1.0) for w in weights])))


def _asymmetric_entry(matrices: list[Matrix], factors: Array) -> tuple[int, int] | None:
    """Where the sum of f M + (f M)^H is furthest from zero, unless that is rounding."""
    layout = matrices[0].rows
    terms = [f * M.csr() for f, M in zip(factors, matrices)]
    total = Matrix(matrices[0].cleanup, layout, sparse.csr_matrix(sum(terms)))
    excess = abs(total.csr() + total.adjoint().csr()).tocoo()
    size = float(layout.team.max(max(abs(term.data).max(initial=0) for term in terms)))
    j = int(excess.data.argmax()) if excess.nnz else None
    own = (0.0, 0, 0) if j is None else (float(excess.data[j]), int(excess.row[j]) + layout.start, int(excess.col[j]))
    largest, row, column = layout.team.fold(own, max)
    return (row, column) if largest > HAMILTONIAN_ROUNDING * size else None


class _Jump(Product):
    def bind(self, pencils: Pencils) -> list[BoundProduct]:
        return [replace(term, jump=True) for term in super().bind(pencils)]


def lindblad(H: Any, jumps: Sequence[Any] = (), *, comm: Any = None) -> Equation:
    """X' = -i [H, X] + sum of L X L^H - (L^H L X + X L^H L) / 2. Collective.

    Its `solve` keeps the trace of the start, which may also be a state vector.

    H: the Hamiltonian, with known entries and given as the A of an `Equation` is; or a `Varying`.
    jumps: the jump operators L, likewise, each with the root of its rate in it.
    comm: the communicator; None for all processes.

    >>> decay = lindblad(np.zeros((2, 2)), [np.array([[0, 1], [0, 0]])])
    >>> print(f"{solve(decay, (0, 1), [0, 1]).final[1, 1].real:.4f}")  # the excited state's population
    0.3679
    """
    team = team_of(comm)
    if not isinstance(jumps, Sequence):
        raise InputError("jumps must be a list of matrices, each of which may be a Varying")
    parts_of(H, "H")
    layout = None
    parts = []
    for matrix, factor in H.parts if isinstance(H, Varying) else [(H, 1.0)]:
        layout, rows = assembled_rows(team, matrix, "H", layout)
        parts.append((Rows(-1j * rows, "from H"), factor))
    assert layout
    constant_loss = sparse.csr_matrix((layout.count, layout.size))
    losses = []
    terms = []
    for number, jump in enumerate(jumps, 1):
        # L is the sum of f_i L_i, so L X L^H and L^H L have a term for each pair of parts.
        name = f"jump {number}"
        for (L, f), (R, g) in product(_jump_parts(layout, jump, name), repeat=2):
            time = product_of(f, g and g.conjugate())
            loss = _summed(layout, R.conj().T @ L)
            terms.append(_Jump(Rows(L, name), Rows(_summed(layout, _placed(layout, R).conj().T), name), time))
            if time:
                losses.append((Rows(-0.5 * loss, f"from {name}"), time))
            else:
                constant_loss = constant_loss + loss
    A = Varying([*parts, *losses, (Rows(constant_loss, "from the jumps"), -0.5)])
    return Lindblad(A, terms=terms, comm=team.comm, parts_from_jumps=len(losses) + 1)


def _jump_parts(layout: Layout, jump: Any, name: str) -> list[tuple[sparse.csr_matrix, TimeFunction | None]]:
    """Returns this process's rows of each part that varies, with its function, and of the sum of the others."""
    parts = [(scale * assembled_rows(layout.team, M, name, layout)[1], time) for M, scale, time in parts_of(jump, name)]
    constant = [rows for rows, time in parts if not time]
    return [part for part in parts if part[1]] + ([(sum(constant), None)] if constant else [])


def _placed(layout: Layout, rows: sparse.csr_matrix) -> sparse.coo_matrix:
    """Returns this process's rows within the whole matrix."""
    entries = rows.tocoo()
    return sparse.coo_matrix((entries.data, (entries.row + layout.start, entries.col)), (layout.size,) * 2)


def _summed(layout: Layout, whole: Any) -> sparse.csr_matrix:
    """Returns this process's rows of the sum of every process's matrix."""
    return layout.collected(sparse.coo_matrix(whole))
