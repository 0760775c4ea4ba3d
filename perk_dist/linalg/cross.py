"""A Tucker tensor from samples of a function on a grid, by cross approximation (Oseledets et al., 2008). Collective.

Each mode's basis takes up whole fibres. The core interpolates the function at the pivots of the bases. Fresh fibres
test the result, and those that it misses extend the bases. At last the result is compared with the function at every
point of the grid, or on a large grid at evenly spaced ones.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, is_complex, norm, rank_for
from perk_dist.cores.hosvd import hosvd
from perk_dist.cores.products import in_mode, others, plain_mode_dot
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.pivots import pivot_rows
from perk_dist.linalg.blocks.tall import beside, chunks, combine, inner, subtract, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.operators.inputs import check_alike, matrix_of
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team

# Every point is looked at on a grid of up to so many, such as 512^3. That takes a few seconds on one process.
ALL_POINTS = 1.5e8
# Of a larger grid so many points are looked at, in some tenths of a second.
SCANNED_POINTS = 1 << 24
# Each round looks at so many points, to find the large features early.
LOOKOUT_POINTS = 1 << 16
# A look takes tiles of at most so many points, which stay in the cache.
TILE_POINTS = 1 << 17
# A round tests so many fibres of each kind in each mode; or an eighth of the rank, so that rounds stay few.
TESTED_FIBRES = 12
# The approximation and its truncation each take this part of the tolerance; samples tell an error only roughly.
CROSS_PART = 0.25
# A basis may have so many columns, or more while it has no more entries than a core may have.
MOST_CROSS_RANK = 500
# Beyond so many entries of the core, the rank is not low.
MOST_CORE_ENTRIES = 1 << 23
# The samples have rounding errors, which interpolation magnifies to about this.
LEAST_CROSS_ERROR = 400 * EPS


def cross_approximation(
    team: Team, function: Callable[..., Any], grid: list[Array], tolerance: float
) -> tuple[list[Layout], Array, list[Array]]:
    """Returns the layouts, the core and the orthonormal factors of the function's values, to a relative tolerance."""
    cross = Cross(team, function, grid)
    error = cross.converge(tolerance)
    if error > max(tolerance, LEAST_CROSS_ERROR):
        raise InputError(
            f"the function is not of low rank: at the ranks {cross.core.shape} its error is still about {error:.1e}."
            " Loosen the tolerance to that, or smooth its jumps and its thin features that do not follow an axis"
        )
    if not cross.core.size:
        cross.refuse_if_unseen("the function")
    atol = CROSS_PART * tolerance * norm(cross.core) / len(grid) ** 0.5
    small = team.decide(hosvd, cross.core, lambda s: rank_for(s, atol))[0]
    factors = [combine(U, in_mode(C, mode)) for mode, (U, C) in enumerate(zip(cross.bases, small.vectors))]
    return cross.layouts, small.core, factors


def checked_points(team: Team, grid: Any, tolerance: Any) -> list[Array]:
    """Returns the coordinates of each mode, once they and the tolerance are fit for an approximation."""
    if not (isinstance(tolerance, float | int) and 0 < tolerance < 1):
        raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance}")
    with team.together("the grid", InputError, local=True):
        if len(grid) < 2 or any(np.ndim(x) != 1 or not len(x) for x in grid):
            raise InputError("the grid must be a list of two or more vectors, with the coordinates of each mode")
        columns = [matrix_of(x, f"coordinate {mode}") for mode, x in enumerate(grid)]
    for mode, x in enumerate(columns):
        check_alike(team, x, f"coordinate {mode}")
    return [x[:, 0] for x in columns]


def even_counts(sizes: Sequence[int], points: float) -> list[int]:
    """Returns a count up to the size of each mode, as equal as they can be, whose product is about `points`."""
    counts = [0] * len(sizes)
    for done, mode in enumerate(np.argsort(sizes).tolist()):
        counts[mode] = min(sizes[mode], max(round(points ** (1 / (len(sizes) - done))), 1))
        points /= counts[mode]
    return counts


def even_subgrid(sizes: Sequence[int], points: float) -> list[Array]:
    """Returns evenly spaced indices of each mode, which meet in about so many points."""
    pairs = zip(sizes, even_counts(sizes, points))
    return [np.linspace(0, size - 1, count).round().astype(int) for size, count in pairs]


def scanned_points(sizes: Sequence[int]) -> int:
    """Returns how many points of this grid are looked at."""
    return math.prod(sizes) if math.prod(sizes) <= ALL_POINTS else SCANNED_POINTS


class Fibres:
    """Orthonormal `bases` that take up fibres of a function, and the rows at which each interpolates well."""

    def __init__(self, team: Team, function: Callable[..., Any], grid: list[Array], most_rank: int = 0) -> None:
        self.team = team
        self.function = function
        self.grid = grid
        self.sizes = [len(x) for x in grid]
        self.most_rank = most_rank or max(MOST_CROSS_RANK, MOST_CORE_ENTRIES // max(self.sizes))
        self.random = np.random.default_rng(0)
        self.layouts = [Layout.even(team, size) for size in self.sizes]
        self.bases = [np.zeros((layout.count, 0)) for layout in self.layouts]
        self.pivots = [np.zeros(0, int) for _ in grid]

    def _values(self, indices: Sequence[Array]) -> Array:
        """Returns the function at indices that broadcast. Local."""
        shape = np.broadcast_shapes(*(at.shape for at in indices))
        values = self.function(*(x[at] for x, at in zip(self.grid, indices))) if math.prod(shape) else 0.0
        return matrix_of(np.broadcast_to(values, shape).ravel(), "the function").reshape(shape)

    def _fibres(self, mode: int, points: Array) -> Array:
        """Returns the tall block of this mode's fibres through the points, which are rows of indices."""
        own = self.layouts[mode].indices[:, None]
        with self.team.together("the function failed", InputError, local=True):
            parts = [self._values([*points.T[:mode], own[rows], *points.T[mode + 1 :]]) for rows in chunks(len(own))]
        values = np.vstack([np.zeros((0, len(points))), *parts])
        return np.asfortranarray(values, float if self.team.all(not is_complex(values)) else complex)

    def _extend(self, mode: int, fibres: Array, atol: float) -> None:
        team = self.team
        atol = max(atol, 20 * EPS * tall_norm(team, fibres))
        U = self.bases[mode].astype(np.result_type(self.bases[mode], fibres), copy=False)
        new = np.array(fibres, U.dtype, order="F")
        for least in (atol, 0.5):  # the second pass makes what is left orthogonal to rounding
            if U.shape[1] and new.shape[1]:
                subtract(new, U, inner(team, U, new))
            new = np.asfortranarray(tsqr(team, new, least)[0][:, : self._room(mode)])
        if new.shape[1]:
            self.bases[mode] = beside(U, new)
            self.pivots[mode] = pivot_rows(self.layouts[mode], self.bases[mode])

    def _room(self, mode: int) -> int:
        """Returns the columns that this basis may still take."""
        return self.most_rank - self.bases[mode].shape[1]

    def _drawn(self, choices: Sequence[Array | int], count: int) -> Array:
        return np.column_stack([self.random.choice(among, count) for among in choices])


class Cross(Fibres):
    """The approximation core x_0 bases[0] x_1 bases[1] ..., which is exact where the `pivots` of the modes meet."""

    def __init__(self, team: Team, function: Callable[..., Any], grid: list[Array], most_rank: int = 0) -> None:
        super().__init__(team, function, grid, most_rank)
        self.core = np.zeros((0,) * len(grid))

    def converge(self, tolerance: float) -> float:
        """Extends the bases until they meet the tolerance or gain no more. Returns the relative error."""
        rtol = CROSS_PART * max(tolerance, LEAST_CROSS_ERROR)
        with np.errstate(all="ignore"):
            missed, worst = self.scan(LOOKOUT_POINTS)
            while True:
                ranks = self.core.shape
                missed = max(missed, self._round(worst, rtol))
                grew = self.core.shape != ranks
                if grew and missed > rtol * self._norm():
                    missed, worst = self.scan(LOOKOUT_POINTS)
                    continue
                if not grew and missed > 100 * rtol * self._norm() > 0:  # hopeless, so a closer look would not pay
                    return missed / self._norm()
                missed, worst = self.scan(scanned_points(self.sizes))
                if missed > rtol * self._norm():
                    ranks = self.core.shape
                    self._round(worst, rtol)
                if missed <= rtol * self._norm() or self.core.shape == ranks:
                    return missed / (self._norm() or missed or 1.0)
                missed = 0.0

    def refuse_if_unseen(self, name: str) -> None:
        """Raises for a function that is zero wherever it was looked at, unless that was everywhere."""
        counts = even_counts(self.sizes, scanned_points(self.sizes))
        if counts != self.sizes:
            raise InputError(
                f"{name} is zero on all {' x '.join(map(str, counts))} points that were sampled, so a narrow feature"
                " may lie between them. Give that by its factors, as a LowRank or a Tucker; or leave out what is zero"
            )

    def scan(self, points: float) -> tuple[float, Array]:
        """Compares with the function at about so many evenly spaced points. The processes share the longest mode.

        Returns the norm of the error that they stand for, and the indices of the worst points of the worst tiles.
        """
        chosen = even_subgrid(self.sizes, points)
        counts = [len(at) for at in chosen]
        widths = even_counts(counts, min(TILE_POINTS, math.prod(counts) / (2 * TESTED_FIBRES)))
        longest = int(np.argmax(self.sizes))
        layout = self.layouts[longest]
        own = chosen[longest][(layout.start <= chosen[longest]) & (chosen[longest] < layout.stop)]
        strips = [[at[part] for part in chunks(len(at), width)] for at, width in zip(chosen, widths)]
        strips[longest] = [own[:0]]
        norms = [0.0]
        found = []
        for strip in product(*strips):
            indices = [*strip]
            rows = self._rows(indices)
            with self.team.together("the function failed", InputError, local=True):
                for part in chunks(len(own), widths[longest]):
                    indices[longest] = own[part]
                    rows[longest] = self.bases[longest][own[part] - layout.start]
                    errors = abs(self._values(np.ix_(*indices)) - plain_mode_dot(self.core, rows))
                    worst = np.unravel_index(errors.argmax(), errors.shape)
                    norms.append(norm(errors))
                    found.append((float(errors[worst]), [int(at[i]) for at, i in zip(indices, worst)]))

        def worst_of(*lists: list[tuple[float, list[int]]]) -> list[tuple[float, list[int]]]:
            return sorted((item for items in lists for item in items), reverse=True)[: self._tested()]

        missed = self.team.fold(math.hypot(*norms), math.hypot) * (math.prod(self.sizes) / math.prod(counts)) ** 0.5
        return missed, np.array([point for _, point in self.team.fold(worst_of(found), worst_of)])

    def _norm(self) -> float:
        return self.team.share(norm(self.core))

    def _tested(self) -> int:
        return max(TESTED_FIBRES, max(self.core.shape) // 8)

    def _round(self, worst: Array, rtol: float) -> float:
        """Extends each basis by fibres that it misses. Returns the norm of the error, as those have shown it."""
        error = 0.0
        size = self._norm()
        count = self._tested()
        for mode in range(len(self.sizes)):
            # Random fibres each stand for many. Those at the pivots and the worst points see narrow features.
            anywhere = self._drawn(self.sizes, count)
            near = self._drawn([at if len(at) else n for at, n in zip(self.pivots, self.sizes)], count)
            points = np.vstack([anywhere, near, worst])
            fibres = self._fibres(mode, points)
            weight = (math.prod(others(self.sizes, mode)) / count) ** 0.5
            missed = self._missed(mode, points, fibres)
            missed[:, :count] *= weight
            error = max(error, tall_norm(self.team, missed))
            self._extend(mode, fibres, rtol * (size or error) / weight / (2 * len(self.sizes)))
        self._interpolate()
        return self.team.share(error)

    def _rows(self, indices: Sequence[Array]) -> list[Array]:
        """Returns the leading columns that the core knows, on these rows of each basis."""
        parts = zip(self.layouts, self.bases, indices, self.core.shape)
        return [layout.fetch(U[:, :rank], at) for layout, U, at, rank in parts]

    def _missed(self, mode: int, points: Array, fibres: Array) -> Array:
        """Returns what the approximation misses of the fibres through these points."""
        C = np.moveaxis(self.core, mode, -1)
        first, *later = others(self._rows([*points.T]), mode)
        C = np.tensordot(first, C, 1)
        for rows in later:
            C = np.einsum("pi,pi...->p...", rows, C)
        return fibres - combine(self.bases[mode][:, : C.shape[1]], C.T)

    def _room(self, mode: int) -> int:
        """Returns the columns that this basis may still take. Empty bases keep their even share of the core."""
        ranks = [U.shape[1] for U in self.bases]
        taken = math.prod(rank or MOST_CORE_ENTRIES ** (1 / len(ranks)) for rank in others(ranks, mode))
        return max(min(self.most_rank, int(MOST_CORE_ENTRIES / taken)) - ranks[mode], 0)

    def _interpolate(self) -> None:
        if self.core.shape == tuple(U.shape[1] for U in self.bases):
            return
        with self.team.together("the function failed", InputError, local=True):
            values = self._values(np.ix_(*self.pivots))
        rows = [layout.fetch(U, at) for layout, U, at in zip(self.layouts, self.bases, self.pivots)]
        self.core = self.team.decide(lambda: plain_mode_dot(values, [*map(np.linalg.inv, rows)]))
