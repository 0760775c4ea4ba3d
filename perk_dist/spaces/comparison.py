"""The distance between the outputs of two runs, which the check takes for their error."""

import numpy as np

from perk_dist.arrays import Array, adjoint, norm
from perk_dist.linalg.tall import beside, combine
from perk_dist.linalg.tsqr import tsqr
from perk_dist.spaces.outputs import Output
from perk_dist.spaces.view import View


class Comparison:
    """Relative distances between the outputs of two runs. Collective."""

    def __init__(self) -> None:
        self._views: tuple[View, View] | None = None
        self._joint: list[Array] = []

    def __call__(self, first: Output, second: Output, feedback: bool) -> float:
        """Of X; with `feedback`, of K if that is larger."""
        views, team = (first.view, second.view), first.view.team
        if views != self._views:
            self._views, self._joint = views, []
            distance = first.solution().distance(second.solution())
        else:  # many outputs in the same bases share one factorisation
            if not self._joint:
                pairs = [(first.view.left, second.view.left), (first.view.right, second.view.right)]
                self._joint = [tsqr(team, beside(a.U, b.U))[1] for a, b in pairs[: 2 - first.view.symmetric]]
            L, R, (k, l) = self._joint[0], self._joint[-1], (S := first.factors.matrix).shape
            distance = norm(L[:, :k] @ S @ adjoint(R[:, :l]) - L[:, k:] @ second.factors.matrix @ adjoint(R[:, l:]))
        distances = [distance / (norm(first.factors.s) or distance or 1.0)]
        K, other = first.feedback(), second.feedback()
        if feedback and K and other and first.view.gain and first.view.gain.wide is None:
            comm = team.comm
            own, theirs = (combine(F.V, adjoint(np.vstack(comm.allgather(F.U)))) for F in (K, other))
            squares = team.sum([norm(own - theirs) ** 2, norm(own) ** 2])
            distances.append((squares[0] / (squares[1] or squares[0] or 1.0)) ** 0.5)
        return team.share(float(max(distances)))
