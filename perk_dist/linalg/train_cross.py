"""A tensor of many modes from samples of a function, by cross approximation of a train. Collective.

That is the method of Oseledets and Tyrtyshnikov (2010), with a basis for each mode. A sweep passes over the modes. At
each it takes the fibres through the pivots of the modes behind and of those ahead, and finds the pivots for the next.
No grid of many modes can be looked at in full. So between sweeps, random points climb to where the error is largest.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from perk_dist.arrays import Array, dominant, norm, pad, rank_for
from perk_dist.cores.hosvd import cuts, hosvd
from perk_dist.cores.products import in_mode
from perk_dist.cores.train import Train, constant, entries
from perk_dist.errors import InputError
from perk_dist.factorisations import pivoted_triangle
from perk_dist.linalg.blocks.tall import chunks, combine, inner, tall_norm
from perk_dist.linalg.cross import CROSS_PART, LEAST_CROSS_ERROR, Fibres
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team

# So many random points test each sweep.
TESTED_POINTS = 2048
# The worst so many of them climb, and the next sweep passes through those.
CLIMBERS = 8
# In each mode they try so many evenly spaced indices.
CLIMBED_INDICES = 128
# A sweep also tries so many random fibres for each bond, and as many again as half its rank.
FRESH_FIBRES = 4
# Samples show the singular values of a bond only roughly, so they are cut this far below the tolerance.
SAMPLED_CUT = 0.01
# Beyond this rank of a bond, a sweep takes many minutes.
MOST_BOND_RANK = 120
# Ranks can grow by half in each sweep, so this many reach any that are allowed, and leave time to settle.
MOST_CROSS_SWEEPS = 24
# Fibres are taken in blocks of so many entries.
BLOCK_ENTRIES = 1 << 22


def train_cross_approximation(
    team: Team, function: Callable[..., Any], grid: list[Array], tolerance: float
) -> tuple[list[Layout], Train, list[Array]]:
    """Returns the layouts, the core and the orthonormal factors of the function's values, to a relative tolerance."""
    cross = TrainCross(team, function, grid)
    core = cross.converge(max(tolerance, LEAST_CROSS_ERROR * len(grid)))
    atol = CROSS_PART * tolerance * norm(core) / cuts(core) ** 0.5
    small = team.decide(hosvd, core, lambda s: rank_for(s, atol))[0]
    factors = [combine(U, in_mode(C, mode)) for mode, (U, C) in enumerate(zip(cross.bases, small.vectors))]
    return cross.layouts, small.core, factors


class TrainCross(Fibres):
    """A point is a row with an index for each mode. Of the pivots of a bond, only the indices on one side count."""

    def converge(self, tolerance: float) -> Train:
        """Returns the core, once two sweeps agree and the tested points confirm them."""
        core = constant(0.0, [0] * len(self.sizes))
        order = [*range(len(self.sizes))]
        change = math.inf
        with np.errstate(all="ignore"):
            error, worst = self._worst(core)
            if not error:
                raise InputError(
                    "the function is zero on all points that were sampled, so a narrow feature may lie between them."
                    " Give that by its factors, as a Tucker; or leave out what is zero"
                )
            ahead = [worst] * len(order)
            for _ in range(MOST_CROSS_SWEEPS):
                before = core
                core, ahead = self._sweep(order, ahead, worst, SAMPLED_CUT * tolerance / len(order) ** 0.5)
                order.reverse()
                error, worst = self._worst(core)
                change = self.team.share(max(error, norm(core - before.padded(*core.shape))) / (norm(core) or 1.0))
                if change <= tolerance / 2:
                    return core
                if max(core.bonds) > MOST_BOND_RANK:
                    break
        raise InputError(
            f"the function is not of low rank: with bonds of the ranks {core.bonds} its error is still about"
            f" {change:.1e}. Loosen the tolerance to that, or make the modes that it couples neighbours"
        )

    def _sweep(self, order: list[int], ahead: list[Array], worst: Array, rtol: float) -> tuple[Train, list[Array]]:
        """Returns the core, and the pivots behind each mode. `ahead` has those of the sweep that came the other way."""
        behind = [worst[:1]] * len(order)
        at_pivots = np.ones((1, 1))  # the orthonormal frame of the modes behind, at their pivots
        cores = []
        for place, mode in enumerate(order):
            is_last = mode == order[-1]
            columns = worst[:1] if is_last else self._columns(ahead, mode, order[place + 1], worst)
            passed = np.isin(range(len(order)), order[:place])
            points = np.where(passed, behind[mode][:, None], columns).reshape(-1, len(order))
            C = self._coordinates(mode, points, rtol).reshape(-1, len(at_pivots), len(columns)).transpose(1, 0, 2)
            C = self.team.decide(np.linalg.solve, at_pivots, C.reshape(len(C), -1)).reshape(C.shape)
            if not is_last:
                rows = self.layouts[mode].fetch(self.bases[mode], self.pivots[mode])
                C, at_pivots, chosen = self.team.decide(_frame, C, at_pivots, rows, rtol)
                behind[order[place + 1]] = behind[mode][chosen // len(rows)]
                behind[order[place + 1]][:, mode] = self.pivots[mode][chosen % len(rows)]
            cores.append(C)
        return Train([G.T for G in reversed(cores)] if order[0] else cores), behind

    def _columns(self, ahead: list[Array], mode: int, following: int, worst: Array) -> Array:
        """Returns the pivots ahead of a mode, the worst points, and pivots of the next bond with any index between."""
        count = FRESH_FIBRES + len(ahead[mode]) // 2
        fresh = ahead[following][self.random.integers(len(ahead[following]), size=count)]
        fresh[:, following] = self.random.integers(self.sizes[following], size=count)
        if len(pivots := self.pivots[following]):
            fresh[::2, following] = self.random.choice(pivots, len(fresh[::2]))
        return np.vstack([ahead[mode], worst, fresh])

    def _coordinates(self, mode: int, points: Array, rtol: float) -> Array:
        """Extends a basis by the fibres through the points, and returns their coordinates."""
        parts = []
        size = 0.0
        for part in chunks(len(points), max(BLOCK_ENTRIES // self.sizes[mode], 1)):
            fibres = self._fibres(mode, points[part])
            size = math.hypot(size, tall_norm(self.team, fibres))
            self._extend(mode, fibres, rtol * size)
            parts.append(inner(self.team, self.bases[mode], fibres))
        return np.hstack([pad(C, len(parts[-1])) for C in parts])

    def _worst(self, core: Train) -> tuple[float, Array]:
        """Returns the norm of the error as far as points show it, and the worst points that have been found."""
        sizes = np.array(self.sizes)
        diagonal = (np.linspace(0, 1, CLIMBED_INDICES)[:, None] * (sizes - 1)).round().astype(int)
        points = np.vstack([self._drawn(self.sizes, TESTED_POINTS), diagonal])
        errors = self._errors(core, points)
        mean = norm(errors[:TESTED_POINTS]) / TESTED_POINTS**0.5 * float(np.prod(np.sqrt(sizes)))
        worst = points[np.argsort(-errors)[:CLIMBERS]]
        for mode in range(len(sizes)):
            tried = np.repeat(worst[:, None], 1 + len(indices := np.unique(diagonal[:, mode])), axis=1)
            tried[:, 1:, mode] = indices
            errors = self._errors(core, tried.reshape(-1, len(sizes))).reshape(CLIMBERS, -1)
            worst = tried[range(CLIMBERS), errors.argmax(axis=1)]
        return max(mean, errors.max()), worst[np.argsort(-errors.max(axis=1))]

    def _errors(self, core: Train, points: Array) -> Array:
        rows = [layout.fetch(U, at) for layout, U, at in zip(self.layouts, self.bases, points.T)]
        with self.team.together("the function failed", InputError, local=True):
            errors = abs(self._values([*points.T]) - entries(core, rows, range(len(rows)))[:, 0])
        return self.team.share(errors)


def _frame(C: Array, at_pivots: Array, rows: Array, rtol: float) -> tuple[Array, Array, Array]:
    """Returns the orthonormal core that spans C, the frame that it makes at its own pivots, and the places of those.

    They are chosen where the pivots behind meet these `rows` of the mode's basis. Local.
    """
    U = dominant(C.reshape(-1, C.shape[2]), rtol * norm(C))
    G = U.reshape(*C.shape[:2], -1)
    candidates = (rows @ np.tensordot(at_pivots, G, 1)).reshape(-1, U.shape[1])
    chosen = pivoted_triangle(candidates.T)[1][: U.shape[1]]
    return G, candidates[chosen], chosen
