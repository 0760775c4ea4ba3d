"""Solutions that stay in coordinates until they are asked for."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm, rank_for
from perk_dist.flows.graded import entrywise_decomposition, graded_svd
from perk_dist.flows.truncation import ROUNDING, Factors, Truncation, decompose
from perk_dist.linalg.lowrank import LowRank, from_rows, with_positive_weights
from perk_dist.linalg.tall import combine
from perk_dist.parallel.threads import one_blas_thread
from perk_dist.spaces.view import View

# The dropped terms are not orthogonal in the user's units, so together they may exceed their bound by this factor.
LOSS_ALLOWED = 4.0


class Measure(NamedTuple):
    """Truncation must also leave |left S right^H| small beside `size`. None is the identity."""

    left: Array | None
    right: Array | None
    size: float
    strict: bool = True  # whether it must also hold where it is below the rounding errors of S

    def rank(self, Y: Factors, rtol: float) -> int:
        U, V = (Z if M is None else M @ Z for M, Z in ((self.left, Y.U), (self.right, Y.V)))
        return rank_for(abs(Y.s) * np.linalg.norm(U, axis=0) * np.linalg.norm(V, axis=0), rtol * self.size)

    def of(self, D: Array) -> float:
        D = D if self.left is None else self.left @ D
        return norm(D if self.right is None else D @ adjoint(self.right))


class Output:
    """X and K at one time. Making one is collective; the rest is local unless it says otherwise."""

    def __init__(
        self, view: View, t: float, S: Callable[[], Array], truncation: Truncation, svd: Factors | None = None,
        more: Sequence[Measure] = (),
    ) -> None:  # fmt: skip
        """`S` gives the coordinates. If they have been truncated, they are put out as their `svd` is."""
        self.view, self.t, self.S, self.truncation, self.svd, self.more = view, t, S, truncation, svd, more
        if view.gain and any(view.gain.term.times):
            with view.team.together("B failed"):
                view.gain.matrix(t)
        if not view.lazy:
            self._truncated = view.team.decide(lambda: self._truncated)

    @cached_property
    def _truncated(self) -> tuple[Factors, Factors]:
        """In the coordinates of the bases; and the singular value decomposition of the same in the user's bases."""
        view, gain = self.view, self.view.gain
        with one_blas_thread():
            if self.svd:
                return self.svd, _regraded(view, self.svd) if view.scaled else self.svd
            S, rtol = self.S(), self.truncation.rtol
            users = [Measure(gain.matrix(self.t), gain.metric, gain.norm(self.t, S))] if gain else []
            users += [Measure(view.left.R, view.right.R, norm(view.core(S)))] if view.scaled else []
            measures = [Measure(None, None, norm(S)), *self.more, *users]
            Y = decompose(S, view.symmetric)
            Y = Y.leading(min(max(measure.rank(Y, rtol) for measure in measures), rank_for(abs(Y.s), EPS * norm(S))))
            if all(
                measure.of(S - Y.matrix) <= LOSS_ALLOWED * max(rtol, ROUNDING) * measure.size
                for measure in measures[1:]
                if measure.strict
            ):
                return Y, _regraded(view, Y) if view.scaled else Y
            # What is rounding error beside the norm of S may be all that counts in the user's X or K.
            Y = entrywise_decomposition(S, view.symmetric)
            Y = Y.leading(max(measure.rank(Y, rtol) for measure in measures))
            return Y, _regraded(view, Y)

    @cached_property
    def factors(self) -> Factors:
        """The singular value decomposition in the user's bases."""
        Y = self._truncated[1]
        Y = Y.leading(self.truncation.most or len(Y.s))
        # Projection and truncation lose a little of a trace that the equation keeps. That of a state exceeds its norm.
        if self.view.trace and abs(Y.s.sum()) > norm(Y.s) / 2:
            Y = Y._replace(s=Y.s * abs(self.view.trace / Y.s.sum()))
        return Y

    def _coordinates(self) -> Array:
        """Of `solution`."""
        Y, whole = self.factors, self._truncated[0]
        if len(Y.s) == len(self._truncated[1].s):
            return whole.matrix
        sides = (self.view.left, Y.U), (self.view.right, Y.V)
        U, V = (F if side.R is None else np.linalg.lstsq(side.R, F, rcond=None)[0] for side, F in sides)
        return Factors(U, Y.s, V).matrix

    def solution(self) -> LowRank:
        view, Y = self.view, self.factors
        U = combine(view.left.U, Y.U)
        V = U if view.symmetric else combine(view.right.U, Y.V)
        return with_positive_weights(from_rows(*view.layouts, U, Y.s, V))

    def feedback(self, truncated: bool = False) -> LowRank | None:
        """Its right factor is shared with other times. With `truncated`, it fits `solution` to the last digit."""
        if not (gain := self.view.gain):
            return None
        rows = gain.rows(self.t, self._coordinates() if truncated else self.S())
        return from_rows(gain.inputs, self.view.layouts[1], rows, np.ones(rows.shape[1]), gain.columns)


def _regraded(view: View, Y: Factors) -> Factors:
    """From balanced coordinates to the user's. Square roots halve the range of sizes that a decomposition meets."""
    root = np.sqrt(abs(Y.s))
    U, a, Ct = graded_svd(view.left.core(Y.U * root))
    V, b, Dt = (U, a, Ct) if view.symmetric else graded_svd(view.right.core(Y.V * root))
    if view.symmetric and len(set(np.sign(Y.s))) == 1:
        return Factors(U, np.sign(Y.s[0]) * a**2, U)
    middle = decompose(a[:, None] * ((Ct * np.sign(Y.s)) @ adjoint(Dt)) * b, view.symmetric)
    U = U @ middle.U
    return Factors(U, middle.s, U if view.symmetric else V @ middle.V)
