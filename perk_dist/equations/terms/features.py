"""Where and when a function f(t, inputs, coordinates) has features that the samples of a run could miss. Collective.

The bases show where the inputs have features, and the steps follow what the solution does. But a small heater or a
short flash comes from the function alone. So it is looked at beforehand, with constants for its inputs: at every point
for a few times, and at every time for a few points. A grid of many modes is looked at in time alone.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array, norm, rank_for
from perk_dist.cores.train import FEW_MODES
from perk_dist.errors import ComputationError
from perk_dist.factorisations import pivoted_triangle
from perk_dist.flows.exact.pieces import resolve, scan_points
from perk_dist.linalg.cross import Cross, even_counts, even_subgrid, scanned_points
from perk_dist.parallel.team import Team

# The inputs are tried at these multiples of their size at the start: for what multiplies them, for sources, and for
# what sets in above a threshold. The first is no simple number, at which a function may vanish.
TRIAL_LEVELS = (0.61, 0.0, 1e3)
# Points that witness the course in time: so many that are evenly spaced, and one for each of the glimpses.
EVEN_WITNESSES = 1024
# A part of the grid is glimpsed at so many times. Each part serves two of them, whose difference shows a flash.
GLIMPSES = 1024
# It has at least so many points, which is 25 on each side of a cube.
GLIMPSED_POINTS = 1 << 14
# The grid is searched at no more times than this, and beyond two searches at no more points in all.
MOST_SEARCHED_TIMES = 8
MOST_SEARCHED_POINTS = 1 << 28
# A search ends at this rank. What needs more is spread over the grid, and seen by any sample.
MOST_LANDMARKS = 64
# Features count down to this part of the tolerance.
FEATURE_PART = 0.1

# It takes t, a multiple of the typical inputs, and coordinates that broadcast.
TrialFunction = Callable[..., Any]


class Features(NamedTuple):
    landmarks: Sequence[Array] = ()  # for each mode, the indices of rows that every sample must have
    breaks: Sequence[float] = ()  # times at which steps must end


class Search(NamedTuple):
    """What a run wants to have seen."""

    span: tuple[float, float]
    tolerance: float
    spacing: float | None  # the width of the shortest pulse, if the user has given one


def features(team: Team, f: TrialFunction, grid: list[Array], has_inputs: bool, search: Search, name: str) -> Features:
    """Returns the features of the function with this name.

    Wherever the function fails, it counts as zero here. The run will report the failure.
    """
    levels = TRIAL_LEVELS if has_inputs else (0.0,)
    times = [search.span[0]]
    breaks = list[float]()
    if search.span[1] < math.inf and not team.all(_ignores_time(f, grid)):
        witnesses = _witnesses(team, partial(_values, f), grid, levels[0], search.span)

        def seen(t: float) -> Array:
            return np.concatenate([_values(f, t, level, *witnesses).ravel() for level in levels[:2]])

        times, breaks = team.decide(_course, seen, search)
    if not 0 < len(grid) <= FEW_MODES:
        return Features((), breaks)
    sizes = [len(x) for x in grid]
    trials = [(t, level) for j, t in enumerate(times) for level in levels[: 2 if j else None]]
    landmarks = [np.zeros(0, int) for _ in grid]
    for t, level in trials[: max(2, MOST_SEARCHED_POINTS // scanned_points(sizes))]:
        cross = Cross(team, partial(_values, f, t, level), grid, MOST_LANDMARKS)
        found = cross.pivots
        if cross.converge(FEATURE_PART * search.tolerance) > search.tolerance:
            found = [*map(np.append, found, cross.scan(scanned_points(sizes))[1].T)]
        landmarks = [*map(np.union1d, landmarks, found)]
    if not (has_inputs or len(landmarks[0])):
        cross.refuse_if_unseen(name)
    return Features(landmarks, breaks)


def _values(f: TrialFunction, t: float, level: float, *points: Array) -> Array:
    """Returns finite values in the shape of the points. Local."""
    shape = np.broadcast_shapes(*(x.shape for x in points), (1,))
    try:
        values = np.broadcast_to(np.asarray(f(t, level, *points)) * 1.0, shape)
        return values if np.isfinite(norm(values)) else np.where(np.isfinite(values), values, 0)
    except (Exception, SystemExit):
        return np.zeros(shape)


def _ignores_time(f: TrialFunction, grid: list[Array]) -> bool:
    """Returns whether f takes an object for t with which nothing can be computed. Local."""
    with suppress(Exception, SystemExit):
        f(object(), TRIAL_LEVELS[0], *(x[:1] for x in grid))
        return True
    return False


def _witnesses(team: Team, f: TrialFunction, grid: list[Array], level: float, span: tuple[float, float]) -> list[Array]:
    """Returns the coordinates of evenly spaced points, and of those where a glimpse has found f to change most."""
    if not grid:
        return []
    sizes = [len(x) for x in grid]
    if len(grid) > FEW_MODES:
        random = np.random.default_rng(0)
        return [random.choice(x, EVEN_WITNESSES) for x in grid]
    even = np.stack(np.meshgrid(*even_subgrid(sizes, EVEN_WITNESSES)), axis=-1).reshape(-1, len(grid))
    counts = even_counts(sizes, max(GLIMPSED_POINTS, scanned_points(sizes) / GLIMPSES))
    found = []
    pairs = np.random.default_rng(0).permutation(_even_times(span)).reshape(-1, 2).tolist()
    for j, (t, other) in [*enumerate(pairs if len(even) < math.prod(sizes) else ())][team.rank :: team.size]:
        offsets = np.random.default_rng(j).random(len(grid))
        indices = [
            ((np.arange(count) + shift) * n / count).astype(int) for n, count, shift in zip(sizes, counts, offsets)
        ]
        points = np.ix_(*(x[at] for x, at in zip(grid, indices)))
        change = abs(f(t, level, *points) - f(other, level, *points))
        if change.any():
            found.append([int(at[i]) for at, i in zip(indices, np.unravel_index(change.argmax(), change.shape))])
    chosen = np.unique(np.array(even.tolist() + team.fold(found, list.__add__)), axis=0)
    return [x[at] for x, at in zip(grid, chosen.T)]


def _even_times(span: tuple[float, float]) -> list[float]:
    return (span[0] + (span[1] - span[0]) * (np.arange(GLIMPSES) + 0.5) / GLIMPSES).tolist()


def _course(seen: Callable[[float], Array], search: Search) -> tuple[list[float], list[float]]:
    """Returns the times at which the values that are `seen` differ most, and the breaks of their course. Local.

    The course is a random mean of their changes, which is cut into smooth pieces as a function of time is.
    """
    span = search.span
    first = seen(span[0])
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(first))
    scale = max(float(weights @ abs(seen(t) - first)) for t in _even_times(span))

    def course(times: Array) -> Array:
        # The offset makes the accuracy relative to the largest change, and not to the tail of a pulse.
        return 2 * scale + np.array([weights @ (seen(t) - first) for t in times.tolist()])

    breaks = [*span]
    with suppress(ComputationError):  # the constant inputs may have a pole that the solution has not
        rtol = FEATURE_PART * search.tolerance
        breaks = resolve(course, *span, rtol, np.zeros(0), scan_points(span, search.spacing), rtol).breaks.tolist()
    middles = (np.add(breaks[:-1], breaks[1:]) / 2).tolist()
    times = [*_even_times(span), *middles[:: 1 + len(middles) // GLIMPSES]]
    R, order = pivoted_triangle(np.column_stack([*map(seen, times)]))
    count = rank_for(np.linalg.norm(R, axis=1), FEATURE_PART * search.tolerance * norm(R))
    return [times[j] for j in order[: min(max(count, 1), MOST_SEARCHED_TIMES)]], breaks[1:-1]
