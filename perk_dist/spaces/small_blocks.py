"""Which states a basis for a steady state holds as unit vectors. All collective.

Unit vectors keep the exact zeros and the scales of a small block, on which its neutral and nearly dependent modes rest.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from perk_dist.arrays import Array
from perk_dist.equations.system import System
from perk_dist.linalg.operators.balancing import coupled_parts
from perk_dist.linalg.operators.pencil import Pencil

# A dense Riccati equation of this size takes about a second.
FEW_STATES = 256
# One of this size takes about a minute.
MOST_STATES = 1200
# A sparse matrix on vec(X) with so many rows is factorised in about a second.
FEW_UNKNOWNS = 2**16
# With so many it takes a minute.
MOST_UNKNOWNS = 2**20
# That is for a plane grid, whose separators have the root of that many rows. They may be so many times as wide.
SEPARATOR_SLACK = 3
# But no wider than this, as their dense block sets the cost.
WIDEST_SEPARATOR = 1500
# The factors of such a grid take a few hundred complex entries a row.
BYTES_PER_UNKNOWN = 2**14
# A dense matrix of this size is factorised in under a second.
DENSE_UNKNOWNS = 2048


def can_be_whole(side: Pencil) -> bool:
    return side.layout.size <= MOST_STATES and not side.restricts


def small_blocks(side: Pencil) -> Array:
    """Returns the global indices of the states that are coupled both ways to few others, if they are few themselves.

    Those are the lags, integrators and oscillators round a mesh, or all the states of a block diagram.
    """
    layout = side.layout
    team = side.team
    none = np.zeros(0, int)
    if side.composed or side.A.shell or (side.symmetric and layout.size > FEW_STATES):
        return none
    sizes, isolated = coupled_parts(side.A, side.symmetric)
    small = sizes <= min(FEW_STATES, layout.size // 2)
    if layout.size > FEW_STATES:  # such as Dirichlet nodes, which need no care
        small &= ~(isolated & (side.A.diagonal()[:, 0].real < 0))
    if team.sum(small.sum()) > FEW_STATES:
        return none
    return team.whole(layout.indices[small])


def fits_as_a_whole(system: System, unknowns: int) -> bool:
    """Returns whether a solve for all entries of X costs no more than a plane grid of so many unknowns."""
    m, n = (side.layout.size for side in system.pencils)
    if max(m, n) > MOST_STATES or any(side.restricts for side in system.pencils):
        return False
    if m * n <= DENSE_UNKNOWNS:
        return True
    operators = [[pencil.A, *(term.matrices[k] for term in system.products)] for k, pencil in enumerate(system.pencils)]
    if m * n > min(unknowns, system.team.memory / BYTES_PER_UNKNOWN) or any(
        side.E or side.composed for side in system.pencils
    ):
        return False
    if any(M and M.shell for matrices in operators for M in matrices):
        return False
    patterns = [system.team.gather(sum(abs(M.csr()) for M in matrices if M)) for matrices in operators]
    separator = system.team.decide(lambda: min(n * _bandwidth(patterns[0]), m * _bandwidth(patterns[1])))
    return separator <= min(SEPARATOR_SLACK * unknowns**0.5, WIDEST_SEPARATOR)


def _bandwidth(parts: list[sparse.csr_matrix]) -> int:
    pattern = sparse.vstack(parts, "csr")
    order = reverse_cuthill_mckee(pattern)
    entries = pattern[order][:, order].tocoo()
    return int(abs(entries.row - entries.col).max(initial=0))
