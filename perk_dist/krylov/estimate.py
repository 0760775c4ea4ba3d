"""The error of a stage in the kept basis, from small matrices alone. Local.

With p (p E - A)^-1 E Q = [Q F] T for a pole p, the Galerkin residual of a solution Q Z, smoothed by (p E - A)^-1, has
the part F T_F (I - H / p) Z outside Q. That is about the error which the residual causes in a time 1 / p.
"""

import math
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, norm
from perk_dist.flows.galerkin import Galerkin
from perk_dist.krylov.basis import Demand

# p is this over the length of the run. A p that followed the step would have to be factorised and applied anew.
HORIZONS = 4.0


class Estimate(NamedTuple):
    """Relative to the solution, in the coordinates of F."""

    final: Array  # the residual at the end of the stage
    transient: Array  # the mean residual of what has died out by then
    error: float
    target: float
    floor: float  # what rounding alone may cause
    lenience: float  # how far the error may exceed the tolerance without harm to the result


class Estimator:
    def __init__(self, T_F: Array, own: Galerkin, p: float, h: float) -> None:
        self.own, self.p, self.h = own, p, h
        self.smoothed = T_F - T_F @ own.matrix / p
        implicit = (1 + h * max(own.abscissa, 0.0)) * np.eye(len(own.H)) - h * own.matrix
        self._averaged = np.linalg.solve(implicit.T, self.smoothed.T).T
        self._rounding = 4 * EPS * (norm(self.smoothed) + 8)

    def __call__(self, Z: Array, Y: Array, other: Galerkin, demand: Demand) -> Estimate:
        """For the stage that took Y to Z; they are not both zero."""
        own, p, start = self.own, self.p, norm(Y)
        size = norm(Z) or start
        final, transient = self.smoothed @ Z / size, self._averaged @ (Y - Z) / size
        decay = -(own.abscissa + other.abscissa)
        # A real pole overrates the damping of modes that oscillate, or that the other side amplifies.
        damping = p + np.maximum(0.0, -own.values.real - other.abscissa)
        target = demand.tolerance / max(1.0, (abs(p - own.values) / damping).max())
        # Errors add up over several times 1 / p, unless they decay.
        target *= min(max(decay / p, 1 / HORIZONS), 1.0)
        # A solution that a source is building up will be larger by the time that the error has built up too.
        growth = (size - start) / (size * demand.h) + min(decay, 0.0)
        lenience = 1 + max(growth, 0.0) * min(1 / max(p, decay), demand.ahead / 2)
        shrinking = max(1.0, start / size)
        error = math.hypot(norm(final), norm(transient))
        return Estimate(final, transient, error, target * lenience, self._rounding * shrinking, lenience * shrinking)
