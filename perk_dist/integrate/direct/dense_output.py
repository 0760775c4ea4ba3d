"""The exact flow between nodes, for output times that lie closer together than the solution needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.parallel.team import Team

# An output is interpolated from so many nodes, whose highest difference estimates the error.
STENCIL = 9
# At the time t only eigenvectors slower than about 20 / t are left.
# On nodes t / 16 apart their interpolation errs by 1e-9.
NODES_PER_OCTAVE = 16
_DIFFERENCE = np.array([(-1) ** j * math.comb(STENCIL - 1, j) for j in range(STENCIL)])


@dataclass(frozen=True)
class Blend:
    """A combination of arrays that are shared with other times."""

    weights: list[float]
    nodes: list[Array]

    @classmethod
    def of(cls, S: Array) -> "Blend":
        return cls([1.0], [S])

    def __call__(self) -> Array:
        if len(self.nodes) == 1:
            return self.nodes[0]
        total = self.weights[0] * self.nodes[0]
        for weight, node in zip(self.weights[1:], self.nodes[1:]):
            total += weight * node
        return total


class DenseOutput:
    """Collective. Times count from the start, and are asked for in ascending order."""

    def __init__(
        self, team: Team, solution: Callable[[float], Array], core: Callable[[Array], Array], end: float, rtol: float,
        rates: Array,
    ) -> None:  # fmt: skip
        """`core` maps coordinates to the user's norm, and `rates` are the eigenvalues that could be aliased."""
        self.team = team
        self.end = end
        self.rtol = rtol
        self.rates = rates
        self._solution = lru_cache(2 * STENCIL)(solution)
        self._core = lru_cache(2 * STENCIL)(lambda t: core(self._solution(t)))
        self._smooth = lru_cache(2)(self._is_smooth)

    def __call__(self, t: float, gap: float) -> tuple[Blend, Blend] | None:
        """Returns the coordinates and their core, if interpolation is accurate and pays at this `gap` of outputs."""
        alive = self.rates[self.rates.real * t > -20]
        spacing = min(t / NODES_PER_OCTAVE, 0.25 / (abs(alive.imag).max(initial=0) or 1e-300))
        count = 2 ** math.ceil(math.log2(self.end / spacing))
        if self.end / count < 1.5 * gap:
            return None
        position = t / self.end * count
        first = min(round(position) - STENCIL // 2, count - STENCIL + 1)
        times = tuple(self.end * ((first + j) / count) for j in range(STENCIL))
        if not self._smooth(times):
            return None
        x = position - first
        weights = [math.prod((x - j) / (i - j) for j in range(STENCIL) if j != i) for i in range(STENCIL)]
        return Blend(weights, [*map(self._solution, times)]), Blend(weights, [*map(self._core, times)])

    def _is_smooth(self, times: tuple[float, ...]) -> bool:
        """The interpolant of one degree less errs by a thousandth of the highest difference."""
        blends = [Blend(_DIFFERENCE.tolist(), [*map(values, times)]) for values in (self._solution, self._core)]
        return self.team.share(all(norm(blend()) <= 1e3 * self.rtol * min(map(norm, blend.nodes)) for blend in blends))
