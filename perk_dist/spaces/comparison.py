"""The distance between the outputs of two runs, which the check takes for their error."""

from perk_dist.arrays import Array, adjoint, norm
from perk_dist.cores.products import dense
from perk_dist.linalg.blocks.tall import beside
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.spaces.outputs import Output
from perk_dist.spaces.view import View


class Comparison:
    """Relative distances between the outputs of two runs. Collective."""

    def __init__(self) -> None:
        self._views: tuple[View, View] | None = None
        self._joint: list[Array] = []

    def __call__(self, first: Output, second: Output, readouts: bool) -> float:
        """Of X; with `readouts`, of one of those if that is larger."""
        distance, size = self._distance_and_norm(first, second)
        distances = [distance / (max(size, first.least_norm) or distance or 1.0)]
        for name, readout in first.view.readouts.items() if readouts else ():
            distances.append(readout.distance(first.readout(name), second.readout(name)))
        return first.view.team.share(float(max(distances)))

    def _distance_and_norm(self, first: Output, second: Output) -> tuple[float, float]:
        views, team = (first.view, second.view), first.view.team
        if (own := first.entries()) is not None and (other := second.entries()) is not None:
            return norm(own - other), norm(own)
        if views != self._views or any(view.unit_vectors or view.is_tensor for view in views):
            self._views, self._joint = views, []
            return first.distance_from(second)
        if not self._joint:  # many outputs in the same bases share one factorisation
            pairs = zip(first.view.bases.distinct, second.view.bases)
            self._joint = [tsqr(team, beside(dense(a.U), dense(b.U)))[1] for a, b in pairs]
        L, R, (k, l) = self._joint[0], self._joint[-1], (S := first.factors.matrix).shape
        difference = L[:, :k] @ S @ adjoint(R[:, :l]) - L[:, k:] @ second.factors.matrix @ adjoint(R[:, l:])
        return norm(difference), norm(first.factors.s)
