"""The distance between the outputs of two runs, which the check takes for their error."""

from perk_dist.arrays import Array, adjoint, norm
from perk_dist.cores.products import dense
from perk_dist.linalg.blocks.tall import beside
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.spaces.outputs import Output
from perk_dist.spaces.view import View

# The marginals of a density may err by so many tolerances in the 1-norm, in which its far tails count much more.
MARGINAL_SLACK = 10.0


class Comparison:
    """Relative distances between the outputs of two runs. Collective."""

    def __init__(self) -> None:
        self._views: tuple[View, View] | None = None
        self._joint: list[Array] = []

    def __call__(self, first: Output, second: Output, readouts: bool) -> float:
        """Returns that of X; with `readouts`, that of one of those or of a marginal if it is larger."""
        distance, size = self._distance_and_norm(first, second)
        distances = [distance / (max(size, first.least_norm) or distance or 1.0)]
        for own, other in zip(first.marginals(), second.marginals()):
            distances.append(float(first.view.team.sum(abs(own - other).sum())) / MARGINAL_SLACK)
        theirs = second.readouts() if readouts else {}
        for name, value in first.readouts().items() if readouts else ():
            distances.append(first.view.readouts[name].distance(value, theirs[name]))
        return first.view.team.share(float(max(distances)))

    def _distance_and_norm(self, first: Output, second: Output) -> tuple[float, float]:
        views = first.view, second.view
        if (own := first.entries()) is not None and (other := second.entries()) is not None:
            return norm(own - other), norm(own)
        Y = first.rounded[1]
        if views != self._views or any(view.unit_vectors or len(view.bases) > 2 for view in views):
            self._views = views
            self._joint = []
            return first.solution().distance(second.solution()), norm(Y.s)
        if not self._joint:  # many outputs of a matrix in the same bases share one factorisation
            pairs = zip(first.view.bases.distinct, second.view.bases)
            self._joint = [tsqr(first.view.team, beside(dense(a.U), dense(b.U)))[1] for a, b in pairs]
        L = self._joint[0]
        R = self._joint[-1]
        k, l = (S := Y.matrix).shape
        difference = L[:, :k] @ S @ adjoint(R[:, :l]) - L[:, k:] @ second.rounded[1].matrix @ adjoint(R[:, l:])
        return norm(difference), norm(Y.s)
