"""Anderson's acceleration of a fixed-point iteration on cores. Local."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

from perk_dist.arrays import Array, norm
from perk_dist.errors import BlowUpError
from perk_dist.reduced.preconditioners import Map

# Beyond so many iterations a shorter step is cheaper, or a fresh start.
MOST_STAGE_ITERATIONS = 60
# So it is after this many that have not halved the correction.
STALLED_ITERATIONS = 15


class NotConverged(BlowUpError):
    """The iteration has stalled at its `latest` iterate."""

    latest: Array


def anderson(residual: Map, solve: Map, Z: Array, rtols: tuple[float, float], share: Callable[[bool], bool]) -> Array:
    """Returns the root of `residual`, from the guess Z (Anderson, 1965; Walker and Ni, 2011).

    `solve` takes a residual to a correction, which is about the distance to the root. The iteration ends once the
    correction and the residual are within their `rtols` of the norm of Z. It runs on the real and imaginary parts, as
    a term such as |X|^2 X is differentiable in those alone.
    """
    changes, moves = np.empty((2, MOST_STAGE_ITERATIONS, _parts(Z).size))
    gram = np.empty((MOST_STAGE_ITERATIONS, MOST_STAGE_ITERATIONS))
    last_correction = last_following = _parts(Z)
    least = np.inf
    since = 0
    for m in range(MOST_STAGE_ITERATIONS):
        R = residual(Z)
        correction = _parts(solve(R))
        following = _parts(Z) + correction
        size = norm(correction)
        least, since = (size, 0) if size < least / 2 else (least, since + 1)
        if share(max(size / rtols[0], norm(R) / rtols[1]) <= norm(following)):
            return following.view(Z.dtype).reshape(Z.shape)
        if share(since > STALLED_ITERATIONS):
            break
        mixed = following
        if m:
            change = correction - last_correction
            scale = norm(change) or 1.0
            changes[m - 1] = change / scale
            moves[m - 1] = (following - last_following) / scale
            gram[m - 1, :m] = gram[:m, m - 1] = changes[:m] @ changes[m - 1]
            gram[m - 1, m - 1] += 1e-13  # the normal equations of nearly dependent changes stay definite
            mixed = following - dposv(gram[:m, :m], changes[:m] @ correction)[1] @ moves[:m]
        Z = mixed.view(Z.dtype).reshape(Z.shape)
        last_correction = correction
        last_following = following
    stall = NotConverged("the implicit stages do not converge")
    stall.latest = Z
    raise stall


def _parts(Z: Array) -> Array:
    """Returns the real and imaginary parts of the entries, interleaved in one vector."""
    return np.ascontiguousarray(Z).ravel().view(float)
