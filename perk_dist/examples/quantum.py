"""Two quantum problems with exact solutions."""

import numpy as np
import scipy.sparse as sparse
from scipy.special import gammaln

from perk_dist.arrays import Array
from perk_dist.equations.equation import Equation
from perk_dist.equations.lindblad import lindblad
from perk_dist.examples.grids import interior_points, tridiagonal
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.parallel.layout import Layout

# The box is so wide that the wave packet does not feel its walls.
BOX_HALF_WIDTH = 20.0


class Packet:
    """i u_t = -(u_xx + u_yy) / 2 on a square, from a Gaussian that moves along x and spreads."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.x = BOX_HALF_WIDTH * (2 * interior_points(layout) - 1)[:, None]
        weight = 0.5j * ((layout.size + 1) / (2 * BOX_HALF_WIDTH)) ** 2
        A = tridiagonal(layout, (weight, -2 * weight, weight))
        self.equation = Equation(A, A, comm=layout.team.comm)

    def _factor(self, t: float, speed: float) -> Array:
        x = self.x
        spread = 1 + 1j * t
        return np.exp(-((x - speed * t) ** 2) / (2 * spread) + 1j * speed * (x - speed * t / 2)) / np.sqrt(spread)

    def state(self, t: float) -> LowRank:
        """Returns the state of the continuous equation at the time t."""
        return from_rows(self.layout, self.layout, self._factor(t, 2.0), np.ones(1), self._factor(t, 0.0).conj())


class Cavity:
    """H = detuning a^H a + drive (a + a^H) with the jump a, under which the vacuum becomes a coherent state."""

    detuning = 1.0

    def __init__(self, layout: Layout) -> None:
        """The drive fills a twentieth of the levels."""
        self.layout = layout
        self.drive = (layout.size / 20) ** 0.5
        n = layout.indices
        self.number = Rows(sparse.diags(1.0 * n, layout.start, (layout.count, layout.size), "csr"), "built in")
        H = tridiagonal(layout, (self.drive * np.sqrt(n), self.detuning * n, self.drive * np.sqrt(n + 1)))
        self.equation = lindblad(H, [tridiagonal(layout, (0.0, 0.0, np.sqrt(n + 1)))], comm=layout.team.comm)

    def amplitude(self, t: float) -> complex:
        rate = 1j * self.detuning + 0.5
        return complex(1j * self.drive * np.expm1(-rate * t) / rate)

    def state(self, t: float) -> LowRank:
        n = self.layout.indices[:, None]
        alpha = self.amplitude(t)
        ket = np.exp(n * np.log(alpha) - abs(alpha) ** 2 / 2 - gammaln(n + 1) / 2) if alpha else 1.0 * (n == 0)
        return from_rows(self.layout, self.layout, ket, np.ones(1), ket)
