"""The feedback K = R^-1 (B^H X E + N^H) of a Riccati equation, from the coordinates of X."""

from collections.abc import Callable

import numpy as np

from perk_dist.arrays import Array, adjoint, gram_root, norm
from perk_dist.linalg.blocks.tall import combine, inner, tall_norm
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.readout import Measure
from perk_dist.parallel.layout import Layout
from perk_dist.reduced.terms import ReducedQuadratic

# A gain below this part of the norms of its factors has vanished. What is left is rounding, which is no error.
VANISHED = 1e-9


def without_offset(K: Array, KF: Array) -> Array:
    """Returns (I + K F)^-1 K, since u = -K (x + F u) is that feedback of x. K may stand for its left factor. Local."""
    return np.linalg.lstsq(np.eye(len(KF)) + KF, K, rcond=0)[0]


class Gain:
    """The `Readout` K = (R^-1 B^H Q S + R^-1 N^H) columns^H. Making one is collective."""

    def __init__(
        self, bases: Bases[Basis], term: ReducedQuadratic, inputs: Layout, wide: Callable[[Array], Array] | None,
        offset: Array | None = None,
    ) -> None:  # fmt: skip
        """`inputs` splits the rows of K. If they are too many to be held whole, `wide` applies R^-1 B^H to a block.

        With an `offset` F, the equation is for the state x + F u, and K is converted to act on x.
        """
        left, right = bases
        self.team = bases.team
        self.term = term
        self.layouts = (inputs, right.pencil.layout)
        self._matrices: dict[float, Array] = {}
        self._wide = wide(left.pencil.units.users_state(left.Q)) if wide else None
        self._wide_core = None if self._wide is None else gram_root(inner(self.team, self._wide, self._wide))
        self.columns = right.pencil.users_mass(right.lend())
        self.metric = gram_root(inner(self.team, self.columns, self.columns))
        self._offset = None if offset is None else inner(self.team, self.columns, offset)

    def prepare(self, t: float) -> None:
        if any(self.term.times):
            with self.team.together("B failed"):
                self._matrix(t)

    def measure(self, t: float, S: Array) -> Measure:
        factors = norm(self._matrix(t)) * norm(S @ adjoint(self.metric))
        size = max(norm(self._core(t, S) @ adjoint(self.metric)), VANISHED * factors)
        matrix = self._matrix(t)
        if self._offset is not None:
            matrix = without_offset(matrix, self._plain_core(t, S) @ self._offset)
        return Measure((matrix, self.metric), size)

    def value(self, t: float, S: Array) -> LowRank:
        """Returns the gain at the time t, for the core S. Its right factor is shared with other times."""
        rows = self._core(t, S)[self.layouts[0].rows] if self._wide is None else self._wide @ S
        return from_rows(*self.layouts, rows, np.ones(rows.shape[1]), self.columns)

    def distance(self, first: LowRank, second: LowRank) -> float:
        if self._wide is not None:
            distance = first.distance(second)
            size = first.norm()
        else:
            own, other = (combine(K.V, adjoint(self.team.whole(K.U))) for K in (first, second))
            distance = tall_norm(self.team, own - other)
            size = tall_norm(self.team, own)
        return distance / (size or distance or 1.0)

    def _matrix(self, t: float) -> Array:
        """Returns R^-1 B^H Q, or a small matrix that gives the same norms."""
        if self._wide_core is not None:
            return self._wide_core
        t = t if any(self.term.times) else 0.0
        if t not in self._matrices:
            self._matrices[t] = self.term.R_inverse @ adjoint(self.term.inputs(t)[0])
        return self._matrices[t]

    def _core(self, t: float, S: Array) -> Array:
        K = self._plain_core(t, S)
        return K if self._offset is None else without_offset(K, K @ self._offset)

    def _plain_core(self, t: float, S: Array) -> Array:
        N = self.term.right.N
        return self._matrix(t) @ S if N is None else self._matrix(t) @ S + self.term.R_inverse @ adjoint(N)
