"""The Lindblad equation of an open quantum system."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import norm
from perk_dist.equations.equation import Equation
from perk_dist.equations.product import BoundProduct, Product
from perk_dist.equations.term import Bound, Sides
from perk_dist.equations.time_function import probe_times
from perk_dist.equations.varying import Varying, parts_of
from perk_dist.errors import InputError
from perk_dist.linalg.inputs import Rows, assembled_rows
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.tall import beside
from perk_dist.linalg.tsqr import tsqr
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of

# The anti-Hermitian part that rounding may leave in a Hamiltonian, relative to the terms that make it up.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Lindblad(Equation):
    """A is -i H - sum of L^H L / 2. Its parts are those of H, in their order, and then that sum."""

    def check(self, span: tuple[float, float], start: Any) -> None:
        """Collective."""
        team, parts = team_of(self.comm), parts_of(self.A, "H")[:-1]
        if start is None:
            raise InputError("a Lindblad equation needs an initial state: a vector, a LowRank or a density matrix")
        layout = Layout.stacked(team, parts[0].matrix.data.shape[0])
        with ExitStack() as cleanup:
            x, matrices = noise(layout, 1), [Matrix(cleanup, layout, part.matrix.data) for part in parts]
            images = [image for M in matrices for image in (M @ x, M.adjoint_times(x))]
        R = tsqr(team, beside(*images))[1]
        with team.together("H failed", local=True):
            for t in probe_times(span):
                factors = [part.scale * (part.time(t) if part.time else 1.0) for part in parts]
                weights = np.ravel([[f, f.conjugate()] for f in factors])
                if norm(R @ weights) > ROUNDING * norm(R * weights):
                    raise InputError(f"H is not Hermitian{f' at t = {t:g}' if any(p.time for p in parts) else ''}")


class _Jump(Product):
    def bind(self, sides: Sides) -> list[Bound]:
        return [replace(cast(BoundProduct, term), jump=True) for term in super().bind(sides)]


def lindblad(H: Any, jumps: Sequence[Any] = (), *, comm: Any = None) -> Equation:
    """X' = -i [H, X] + sum of L X L^H - (L^H L X + X L^H L) / 2. Collective.

    Its `solve` keeps the trace of the start, which may also be a state vector.

    H: the Hamiltonian, with known entries and given as the A of an `Equation` is; or a `Varying`.
    jumps: the constant jump operators L, likewise, each with the root of its rate in it.
    comm: the communicator; None for all processes.
    """
    team = team_of(comm)
    if not isinstance(jumps, Sequence) or any(isinstance(L, Varying) for L in jumps):
        raise InputError("jumps must be a list of constant matrices")
    parts_of(H, "H")
    layout, parts = None, []
    for matrix, factor in H.parts if isinstance(H, Varying) else [(H, 1.0)]:
        layout, rows = assembled_rows(team, matrix, "H", layout)
        parts.append((Rows(-1j * rows, "from H"), factor))
    assert layout
    loss, terms = sparse.csr_matrix((layout.count, layout.size)), []
    for j, jump in enumerate(jumps, 1):
        L = assembled_rows(team, jump, f"jump {j}", layout)[1]
        loss = loss + _summed(layout, L.conj().T @ L)
        terms.append(_Jump(Rows(L, f"jump {j}"), Rows(_summed(layout, _placed(layout, L).conj().T), f"jump {j}")))
    return Lindblad(Varying([*parts, (Rows(loss, "from the jumps"), -0.5)]), terms=terms, comm=team.comm)


def _placed(layout: Layout, rows: sparse.csr_matrix) -> sparse.coo_matrix:
    """This process's rows within the whole matrix."""
    entries = rows.tocoo()
    return sparse.coo_matrix((entries.data, (entries.row + layout.start, entries.col)), (layout.size,) * 2)


def _summed(layout: Layout, whole: Any) -> sparse.csr_matrix:
    """This process's rows of the sum of every process's matrix."""
    comm, whole = layout.team.comm, sparse.csr_matrix(whole)
    return sparse.csr_matrix(sum(comm.alltoall([whole[rows] for rows in comm.allgather(layout.rows)])))
