"""The distance between the outputs of two runs, which the check takes for their error."""

from scipy.sparse import issparse

from perk_dist.arrays import Array, norm, relative_error
from perk_dist.cores.products import multi_mode_dot
from perk_dist.linalg.blocks.tall import beside
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.parallel.team import Team
from perk_dist.spaces.outputs import Output
from perk_dist.spaces.view import UsersBasis, View

# The marginals of a density may err by so many tolerances in the 1-norm, in which its far tails count much more.
MARGINAL_SLACK = 10.0


class Comparison:
    """Relative distances between the outputs of two runs. Collective."""

    def __init__(self) -> None:
        self._views: tuple[View, View] | None = None
        self._joint: list[tuple[Array | None, Array | None]] = []

    def __call__(self, first: Output, second: Output, readouts: bool) -> float:
        """Returns the largest relative distance of X, of its marginals and, if asked, of its readouts."""
        distance, size = self._distance_and_norm(first, second)
        distances = [relative_error(distance, max(size, first.least_norm))]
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
        pairs = [*zip(first.view.bases.distinct, second.view.bases)]
        is_alike = all(issparse(a.U) == issparse(b.U) for a, b in pairs)
        if views != self._views or len(first.view.bases) > 2 or not is_alike:
            self._views = views
            self._joint = []
            return first.solution().distance(second.solution()), norm(Y.s)
        if not self._joint:  # many outputs of a matrix in the same bases share one factorisation
            self._joint = [*first.view.bases.spread(_in_one_basis(first.view.team, *pair) for pair in pairs)]
        own, other = map(multi_mode_dot, (Y.matrix, second.rounded[1].matrix), zip(*self._joint))
        return norm(own - other), norm(Y.s)


def _in_one_basis(team: Team, first: UsersBasis, second: UsersBasis) -> tuple[Array | None, Array | None]:
    """Returns the coordinates of two bases in an orthonormal one that holds both. None is the identity."""
    if issparse(first.U):  # both are that of a whole mode
        return None, None
    R = tsqr(team, beside(first.U, second.U))[1]
    return R[:, : first.U.shape[1]], R[:, first.U.shape[1] :]
