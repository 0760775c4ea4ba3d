"""An L-stable Runge-Kutta method, for equations whose g is stiff."""

from collections.abc import Callable, Iterable
from functools import reduce
from math import prod

import numpy as np
from scipy.linalg.lapack import dposv

from perk_dist.arrays import EPS, Array, is_complex, norm, pad
from perk_dist.errors import BlowUpError
from perk_dist.flows.flow import Dynamics, Step
from perk_dist.flows.resolvents import Map

# ESDIRK4(3)6L[2]SA of Kennedy and Carpenter (2003): order 4, stage order 2, stiffly accurate, with an embedded order 3.
GAMMA = 1 / 4
ROWS = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
EMBEDDED = (
    4586570599 / 29645900160, 0.0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920,
)  # fmt: skip
NODES = (0.0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1.0)
_ERROR = np.subtract((*ROWS[-1], GAMMA), EMBEDDED)
# Beyond so many iterations, or the second number without halving the correction, a shorter step is cheaper.
MOST_STAGE_ITERATIONS, STALLED_ITERATIONS = 60, 15


class ImplicitFlow:
    """The stages are solved to `rtol` by Anderson's iteration, preconditioned by the Sylvester part of the Jacobian.

    For a linear equation that is GMRES, and it needs no derivative of any term.
    """

    order = error_order = 4

    def __init__(self, rtol: float) -> None:
        self.rtol = max(rtol, 100 * EPS)
        self._latest: tuple[float, float, list[Array]] = (0.0, 0.0, [])

    def step(self, equation: Dynamics, t: float, S: Array, h: float) -> Step:
        stages, increments = [S], [h * equation.slope(t, S)]
        resolvent, linearised = equation.resolvent(t, S, GAMMA * h)
        # A step that is repeated in larger bases starts from its stages in the smaller ones.
        earlier = self._latest[2] if self._latest[:2] == (t, h) else []
        for i, (row, c) in enumerate(zip(ROWS, NODES[1:]), 1):
            known: Array = S + _combination(row, increments)

            def correction(Z: Array, time: float = t + c * h, known: Array = known) -> Array:
                return resolvent(known - Z + GAMMA * h * equation.slope(time, Z))

            guess = pad(earlier[i], *equation.shape) if earlier else _extrapolated(stages, c)
            stages.append(anderson(correction, guess, self.rtol, equation.share))
            increments.append((stages[-1] - known) / GAMMA)
        # The embedded method is not stiffly accurate, so its stiff error is filtered out (Shampine).
        self._latest = t, h, stages
        error = resolvent(_combination(_ERROR, increments))
        quadrature = [(b, t + c * h, Z) for b, c, Z in zip((*ROWS[-1], GAMMA), NODES, stages) if b]
        return Step(stages[-1], error, 0.0, linearised, quadrature)


def _extrapolated(stages: list[Array], c: float) -> Array:
    """Through the start and the two nearest stages."""
    nearest = [0, *sorted(range(1, len(stages)), key=lambda i: abs(NODES[i] - c))[:2]]
    weights = [prod((c - NODES[j]) / (NODES[i] - NODES[j]) for j in nearest if j != i) for i in nearest]
    return _combination(weights, [stages[i] for i in nearest])


def _combination(weights: Iterable[float], cores: Iterable[Array]) -> Array:
    return reduce(np.add, (weight * core for weight, core in zip(weights, cores)))


def anderson(correction: Map, Z: Array, rtol: float, share: Callable[[bool], bool] = bool) -> Array:
    """The root of `correction`, which is about the distance to it (Anderson, 1965; Walker and Ni, 2011)."""
    if is_complex(Z):  # a term such as |X|^2 X is differentiable in the real and imaginary parts alone
        parts = anderson(lambda Y: _parts(correction(Y.view(complex))), _parts(Z), rtol, share)
        return parts.view(complex)
    changes, moves = np.empty((2, MOST_STAGE_ITERATIONS, Z.size))
    gram = np.empty((MOST_STAGE_ITERATIONS, MOST_STAGE_ITERATIONS))
    last_r = last_next = Z.ravel()
    least, since = np.inf, 0
    for m in range(MOST_STAGE_ITERATIONS):
        r = correction(Z).ravel()
        following, size = Z.ravel() + r, norm(r)
        least, since = (size, 0) if size < least / 2 else (least, since + 1)
        if share(size <= rtol * norm(following)):
            return following.reshape(Z.shape)
        if share(since > STALLED_ITERATIONS):
            break
        Z = following.reshape(Z.shape)
        if m:
            change = r - last_r
            scale = norm(change) or 1.0
            changes[m - 1], moves[m - 1] = change / scale, (following - last_next) / scale
            gram[m - 1, :m] = gram[:m, m - 1] = changes[:m] @ changes[m - 1]
            gram[m - 1, m - 1] += 1e-13  # the normal equations of nearly dependent changes stay definite
            Z = (following - dposv(gram[:m, :m], changes[:m] @ r)[1] @ moves[:m]).reshape(Z.shape)
        last_r, last_next = r, following
    raise BlowUpError("the implicit stages do not converge")


def _parts(Z: Array) -> Array:
    return np.ascontiguousarray(Z).view(float)
