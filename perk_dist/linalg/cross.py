"""A Tucker tensor from samples of a function on a grid, by cross approximation (Oseledets et al., 2008). Collective.

Each mode's basis takes up whole fibres. The core interpolates the function at the pivots of the bases. Fresh fibres
test the result, and those that it misses extend the bases.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, is_complex, norm, rank_for
from perk_dist.cores import in_mode, others, plain_mode_dot
from perk_dist.errors import InputError, PerkWarning
from perk_dist.linalg.hosvd import hosvd
from perk_dist.linalg.inputs import check_alike, matrix_of
from perk_dist.linalg.pivots import pivot_rows
from perk_dist.linalg.tall import beside, chunks, combine, inner, subtract, tall_norm
from perk_dist.linalg.tsqr import tsqr
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team

# The result is also compared with the function on an even grid of about so many points.
LOOKOUT_POINTS = 1 << 21
# A round tests so many fibres of each kind in each mode.
TESTED_FIBRES = 12
# The approximation and its truncation each take this part of the tolerance; samples tell an error only roughly.
CROSS_PART = 0.25
# Beyond these, in one mode or in the core, the rank is not low.
MOST_CROSS_RANK, MOST_CORE_ENTRIES = 500, 1 << 23


def cross_approximation(
    team: Team, function: Callable[..., Any], grid: Sequence[Any], tolerance: float
) -> tuple[list[Layout], Array, list[Array]]:
    """The layouts, the core and the orthonormal factors."""
    if not (isinstance(tolerance, float | int) and 0 < tolerance < 1):
        raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance}")
    with np.errstate(all="ignore"):
        cross = _Cross(team, function, _coordinates(team, grid))
        error = cross.converge(CROSS_PART * max(tolerance, 400 * EPS))
    if error > max(tolerance, 400 * EPS) and team.rank == 0:
        message = (
            f"the function is not of low rank: at the ranks {cross.core.shape} its error is still about {error:.1e}"
        )
        warnings.warn(message, PerkWarning, stacklevel=3)
    atol = CROSS_PART * tolerance * norm(cross.core) / len(grid) ** 0.5
    small = team.decide(hosvd, cross.core, lambda s: rank_for(s, atol))[0]
    factors = [combine(U, in_mode(C, mode)) for mode, (U, C) in enumerate(zip(cross.bases, small.vectors))]
    return cross.layouts, small.core, factors


def _coordinates(team: Team, grid: Any) -> list[Array]:
    with team.together("the grid", InputError, local=True):
        if len(grid) < 2 or any(np.ndim(x) != 1 or not len(x) for x in grid):
            raise InputError("the grid must be a list of two or more vectors, with the coordinates of each mode")
        columns = [matrix_of(x, f"coordinate {mode}") for mode, x in enumerate(grid)]
    for mode, x in enumerate(columns):
        check_alike(team, x, f"coordinate {mode}")
    return [x[:, 0] for x in columns]


class _Cross:
    def __init__(self, team: Team, function: Callable[..., Any], grid: list[Array]) -> None:
        self.team, self.function, self.grid, self.random = team, function, grid, np.random.default_rng(0)
        self.layouts = [Layout.even(team, len(x)) for x in grid]
        self.bases = [np.zeros((layout.count, 0)) for layout in self.layouts]
        self.pivots = [np.zeros(0, int) for _ in grid]
        self.core = np.zeros((0,) * len(grid))
        count = max(round(LOOKOUT_POINTS ** (1 / len(grid))), 2)
        self.lookout = [np.unique(np.linspace(0, len(x) - 1, count).round().astype(int)) for x in grid]
        self.seen = self._on_grid(self.lookout)

    def _values(self, indices: Sequence[Array]) -> Array:
        """At indices that broadcast. Local."""
        shape = np.broadcast_shapes(*(at.shape for at in indices))
        values = self.function(*(x[at] for x, at in zip(self.grid, indices))) if math.prod(shape) else 0.0
        return matrix_of(np.broadcast_to(values, shape).ravel(), "the function").reshape(shape)

    def _typed(self, values: Array) -> Array:
        return values if self.team.all(not is_complex(values)) else values.astype(complex)

    def _on_grid(self, indices: Sequence[Array]) -> Array:
        with self.team.together("the function failed", InputError, local=True):
            values = self._values(np.ix_(*indices))
        return self.team.share(values)

    def _fibres(self, mode: int, points: Array) -> Array:
        """Through these points, which are rows of indices."""
        own = self.layouts[mode].indices[:, None]
        with self.team.together("the function failed", InputError, local=True):
            parts = [self._values([*points.T[:mode], own[rows], *points.T[mode + 1 :]]) for rows in chunks(len(own))]
        return np.asfortranarray(self._typed(np.vstack([np.zeros((0, len(points))), *parts])))

    def _rows(self, indices: Sequence[Array]) -> list[Array]:
        return [layout.fetch(U, at) for layout, U, at in zip(self.layouts, self.bases, indices)]

    def _missed(self, mode: int, points: Array, fibres: Array) -> Array:
        """Of these fibres, by the approximation."""
        C = np.moveaxis(self.core, mode, -1)[None]
        for rows in others(self._rows([*points.T]), mode):
            C = np.einsum("pi,pi...->p...", rows, C)
        return fibres - combine(self.bases[mode], C.T)

    def _worst_points(self) -> tuple[Array, float]:
        """On the even grid: where the error is largest, far apart; and the norm of all errors that it stands for."""
        errors = self.seen - plain_mode_dot(self.core, self._rows(self.lookout))
        size = norm(errors) * math.prod(len(x) / len(at) for x, at in zip(self.grid, self.lookout)) ** 0.5
        moduli, points = abs(errors), []
        for _ in range(TESTED_FIBRES):
            worst = np.unravel_index(moduli.argmax(), moduli.shape)
            points.append([at[i] for at, i in zip(self.lookout, worst)])
            for mode, i in enumerate(worst):
                np.moveaxis(moduli, mode, 0)[max(i - 1, 0) : i + 2] = 0
        return self.team.share((np.array(points), size))

    def _drawn(self, choices: Sequence[Array | int]) -> Array:
        return np.column_stack([self.random.choice(among, TESTED_FIBRES) for among in choices])

    def converge(self, rtol: float) -> float:
        """Returns the relative error, as the latest samples tell it."""
        sizes, passed = [layout.size for layout in self.layouts], 0
        while True:
            worst, error = self._worst_points()
            ranks, size = self.core.shape, self.team.share(norm(self.core))
            for mode in range(len(sizes)):
                # Random fibres each stand for many. Those at the pivots and the worst points see narrow features.
                anywhere = self._drawn(sizes)
                near = self._drawn([at if len(at) else n for at, n in zip(self.pivots, sizes)])
                points = np.vstack([anywhere, near, worst])
                fibres = self._fibres(mode, points)
                weight = (math.prod(others(sizes, mode)) / TESTED_FIBRES) ** 0.5
                missed = self._missed(mode, points, fibres)
                missed[:, :TESTED_FIBRES] *= weight
                error = max(error, tall_norm(self.team, missed))
                self._extend(mode, fibres, rtol * (size or error) / weight / (2 * len(sizes)))
                self._interpolate()
            error = self.team.share(error / (size or error or 1.0))
            passed = passed + 1 if error <= rtol or self.core.shape == ranks else 0
            if passed >= (2 if error <= rtol else 4):
                return error

    def _room(self, mode: int) -> int:
        """The columns that this basis may still take. Bases that are yet empty keep their even share of the core."""
        ranks = [U.shape[1] for U in self.bases]
        taken = math.prod(rank or MOST_CORE_ENTRIES ** (1 / len(ranks)) for rank in others(ranks, mode))
        return max(min(MOST_CROSS_RANK, int(MOST_CORE_ENTRIES / taken)) - ranks[mode], 0)

    def _extend(self, mode: int, fibres: Array, atol: float) -> None:
        team, U = self.team, self.bases[mode]
        atol = max(atol, 20 * EPS * tall_norm(team, fibres))
        U = U.astype(np.result_type(U, fibres), copy=False)
        new = np.array(fibres, U.dtype, order="F")
        for least in (atol, 0.5):  # the second pass makes what is left orthogonal to rounding
            if U.shape[1] and new.shape[1]:
                subtract(new, U, inner(team, U, new))
            new = np.asfortranarray(tsqr(team, new, least)[0][:, : self._room(mode)])
        if new.shape[1]:
            self.bases[mode] = beside(U, new)
            self.pivots[mode] = pivot_rows(self.layouts[mode], self.bases[mode])

    def _interpolate(self) -> None:
        if self.core.shape != tuple(U.shape[1] for U in self.bases):
            inverses = self.team.decide(lambda rows: [*map(np.linalg.pinv, rows)], self._rows(self.pivots))
            self.core = plain_mode_dot(self._on_grid(self.pivots), inverses)
