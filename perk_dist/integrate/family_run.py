"""The run of a tensor equation whose modes are parameters but for one; see `equations.parameters`. All collective.

This is a reduced-basis method. Single fibres are solved in full where the residual is largest, until one basis of the
main mode serves all of them. In that basis any fibre is cheap. So each parameter gets a basis from whole lines of
fibres, and the core interpolates at the pivots of those bases. Every combination of the parameters then tests both.
No steps are taken, however stiff the products are.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, finite, norm, rank_for
from perk_dist.cores.products import in_mode
from perk_dist.equations.parameters import Family, contracted
from perk_dist.equations.preparation import prepared
from perk_dist.integrate.causes import AMPLIFIED, missed
from perk_dist.integrate.direct.run import DirectRun
from perk_dist.integrate.direct.steady import SteadyState
from perk_dist.integrate.direct.transient import Doubling
from perk_dist.integrate.fibres import ReducedFibres, ResidualBound
from perk_dist.integrate.run import OUTPUT_SHARE, OutOfReach, Record, Start, State, working
from perk_dist.integrate.settings import LEAST_TOLERANCE, Settings
from perk_dist.linalg.blocks.tall import beside, chunks, column_scales, row_squares
from perk_dist.linalg.tucker import Tucker, tucker_from_rows
from perk_dist.spaces.outputs import Snapshot

# The main basis and the interpolation may each err by this part of the tolerance at the points that test them.
FAMILY_PART = 0.25
# What extends them is accurate to this part, so that it serves the points nearby too.
SNAPSHOT_PART = 0.025
# The main basis suffices once it serves the so many points with the largest residuals.
SERVED_POINTS = 6
# Of the corners of the parameters, where a family is most extreme, so many are solved first.
MOST_CORNERS = 32
# The way to the first output is sampled at these parts of its time, as the reduced equation has to take it too.
EARLY_TIMES = (1 / 64, 1 / 16, 1 / 4, 1 / 2)
# So many random points guide the growth of the bases, with those that a test has found to be the worst.
GUIDING_POINTS = 256
# Each round of the interpolation draws new lines through so many of the worst points.
NEW_LINES = 3
# Every combination is tested where there are up to so many, and else the second number of random ones.
ALL_COMBINATIONS = 1 << 20
DRAWN_COMBINATIONS = 1 << 12
# Beyond these the family is not of low rank in this way, and steps are tried.
MOST_MAIN_COLUMNS = 300
MOST_FIBRES = 1 << 18
# Between so many tested points, a run can be stopped.
TESTED_AT_ONCE = 1 << 13


class _Interpolant(NamedTuple):
    """A core with the outputs and the main mode last, and the whole bases of the parameters."""

    core: Array
    bases: Sequence[Array]


class _Test(NamedTuple):
    """The worst points, and for each the relative error of the interpolant and the bound on that of the main basis."""

    points: Array
    misses: Array
    bounds: Array

    def worst(self, *others: "_Test") -> "_Test":
        """Returns a test of those points, of this test and the others, with the worst misses or the worst bounds."""
        points, misses, bounds = (np.concatenate(parts) for parts in zip(self, *others))
        kept = np.union1d(*(np.argsort(-errors, kind="stable")[: GUIDING_POINTS // 2] for errors in (misses, bounds)))
        return _Test(points[kept], misses[kept], bounds[kept])


class FamilyRun:
    """The run for a tensor whose other modes are parameters, which is solved fibre by fibre.

    It always flows from the initial value, so a checkpoint needs no arrays.
    """

    saves_enrichment = False

    def __init__(self, family: Family, settings: Settings, state: State, X: Tucker) -> None:
        """X is the solution at the time of the state."""
        assert settings.tolerance
        self.family = family
        self._name = family.system.names[0]
        self.settings = settings
        self.state = state
        self.team = family.team
        self.tolerance = settings.tolerance
        self.random = np.random.default_rng(0)
        self.outputs = [t for t in settings.outputs if t > settings.span[0]]
        self.fibres = ReducedFibres(family, [t - settings.span[0] for t in self.outputs])
        self.basis = self.fibres.basis
        self._X = X.truncated(EPS)
        self._orders = self.team.share(family.orders())
        self._guides = self._drawn(GUIDING_POINTS)
        self._squares: list[Array] = []  # of the norms at the outputs, for each fibre that was solved in full
        self._served: dict[tuple[int, ...], float] = {}  # the errors at the points since the last one that was missed
        state.flow = "exact"

    def snapshot(self) -> Snapshot:
        return Snapshot(self.state.t, {}, {self._name: self._X} if self._name else self._X)

    def arrays(self) -> dict[str, Array]:
        return {}

    def steps(self) -> Iterator[Record]:
        state = self.state
        interpolant, error = yield from self._approximate()
        truncation = OUTPUT_SHARE * self.settings.rank_tolerance
        error += truncation
        state.error_estimate = error
        if error > self.tolerance:
            state.warnings["error"] = missed(self.tolerance, error, AMPLIFIED)
        for j, t in enumerate(self.outputs):
            if t > state.t:
                self._X = self._tensor(interpolant, j).truncated(truncation)
                h = t - state.t
                state.t = t
                state.steps += 1
                yield Record(t, h, max(self._X.ranks), self.basis.size, 0.0, truncation, error, norm(self._X.core))

    def _approximate(self) -> Generator[Record, None, tuple[_Interpolant, float]]:
        """Returns an interpolant that has passed the test or can get no better, and its worst relative error."""
        for corner in self._corners():
            self._serve(corner, FAMILY_PART * self.tolerance)
            yield working(self.state.t, self.basis.size)
        interpolant = test = None
        while True:
            size = self.basis.size
            served = yield from self._serve_guides()
            if test is None or self.basis.size > size:
                lines = _Lines(self.family.sizes, SNAPSHOT_PART * self.tolerance)
            elif interpolant and (test.misses.max() <= FAMILY_PART * self.tolerance or lines.exhausted):
                return interpolant, served + test.misses.max()
            interpolant = yield from self._interpolate(lines)
            test = yield from self._test(interpolant)
            self.team.log(f"growth: the worst of the tested combinations misses by {test.misses.max():.1e}")
            self._guides = np.unique(np.vstack([self._guides, test.points]), axis=0)

    def _tensor(self, interpolant: _Interpolant, output: int) -> Tucker:
        """Returns the solution at the output with this number."""
        family = self.family
        k = family.main
        factors = [F[layout.rows] for F, layout in zip(interpolant.bases, family.layouts)]
        factors = [in_mode(F, k) for F in (*factors[:k], self.basis.Q, *factors[k:])]
        core = in_mode(np.moveaxis(interpolant.core[..., output, :], -1, k), k)
        return tucker_from_rows([side.layout for side in family.system.pencils], core, factors)

    def _drawn(self, count: int) -> Array:
        """Returns points. Half of the indices are uniform, and the others crowd towards the extremes."""
        sizes = np.array(self.family.sizes)
        u, kind = self.random.random((2, count, len(sizes)))
        from_end = ((sizes + 1) ** u).astype(int) - 1
        places = np.select([kind < 0.25, kind < 0.5], [from_end, sizes - 1 - from_end], (u * sizes).astype(int))
        pairs = zip(self._orders, places.T)
        return np.column_stack([np.array(own)[self.random.integers(len(own), size=count), at] for own, at in pairs])

    def _corners(self) -> list[Array]:
        """Returns points at which each parameter has an extreme. Of too many, some in which each extreme occurs."""
        extremes = [np.unique([order[[0, -1]] for order in own]) for own in self._orders]
        if math.prod(map(len, extremes)) <= MOST_CORNERS:
            return [*map(np.array, product(*extremes))]
        return [*np.column_stack([self.random.permutation(np.resize(own, MOST_CORNERS)) for own in extremes])]

    def _in_full(self, point: Array, rtol: float) -> tuple[Array, Array, Array, float]:
        """Returns the fibre at the outputs and before them, and its Krylov basis, as tall blocks; and its error."""
        asked = self.settings
        begin = asked.span[0]
        early = [begin + part * (self.outputs[0] - begin) for part in EARLY_TIMES if self.outputs[0] < math.inf]
        settings = replace(asked.tightened(rtol / self.tolerance), times=(*early, *self.outputs[:-1]), fewest_steps=1)
        with ExitStack() as cleanup:
            system, X0 = self.family.at(cleanup, point)
            start = Start({"": X0}, {"": X0})
            kind = Doubling if asked.duration < math.inf else SteadyState
            run = DirectRun(kind(prepared(system, asked.span, True, X0), settings, State(begin), start))
            rows = (row for row in run.steps() if row and row.step and settings.is_output(row.time))
            found = [run.snapshot().solution() for _ in rows]
            X = beside(*(x.U @ (x.s[:, None] * adjoint(self.team.whole(x.V))) for x in found))
            basis = run.solver.fields.spaces[0].bases.left
            krylov = basis.pencil.units.users_state(basis.Q).copy()
        return X[:, -len(self.outputs) :], X[:, : -len(self.outputs)], krylov, run.state.error_estimate or 0.0

    def _serve(self, point: Array, aim: float) -> float:
        """Extends the main basis until it gives this fibre to the relative error `aim`. Returns the error it had."""
        basis = self.basis
        rtol = max(SNAPSHOT_PART / FAMILY_PART * aim, 100 * LEAST_TOLERANCE)
        X, early, krylov, uncertain = self._in_full(point, rtol)
        self._squares.append(self.team.sum(row_squares(X.T)))
        sizes = self._scales(self._squares[-1] ** 0.5)

        def miss() -> float:
            errors = self.team.sum(row_squares(((basis.lift(self.fibres.shared(point[None])[0].T) - X) / sizes).T))
            return self.team.share(float(np.nan_to_num(errors.max(), nan=math.inf)) ** 0.5)

        error = miss()
        if error > 2 * rtol:
            snapshots = beside(X / sizes, early / column_scales(self.team, early).clip(sizes[0]))
            basis.embed(np.asfortranarray(snapshots), rtol * basis.pencil.mass_scale)
            if miss() > aim:  # a resonance magnifies what was left out
                basis.embed(np.asfortranarray(X / sizes), 0.0)
            if miss() > FAMILY_PART * self.tolerance:  # its way leads through much more than these
                basis.embed_columns(krylov)
        self.team.log(f"growth: the main basis has {basis.size} columns, after an error of {error:.1e} at {point}")
        if basis.size > MOST_MAIN_COLUMNS:
            raise OutOfReach("the family is not of low rank")
        return error + uncertain

    def _scales(self, norms: Array) -> Array:
        """Returns what errors count against, for fibres of these norms. One far below most counts as a typical one."""
        found = np.maximum(norms, np.median(self._squares, axis=0) ** 0.5)
        return np.where(found > 0, found, 1.0)

    def _serve_guides(self) -> Generator[Record, None, float]:
        """Extends the main basis where the residual is largest. Returns the worst error at the points served since.

        A lightly damped mode that the basis lacks may resonate at a point whose residual is no larger than others.
        There the bound itself must meet the tolerance. Elsewhere it only ranks the points, as it may be far too high.
        """
        allowed = FAMILY_PART * self.tolerance
        version = None
        while True:
            if version != self.basis.version:
                version = self.basis.version
                Y = self.fibres.shared(self._guides)
                bound = ResidualBound(self.fibres, self._guides, Y)
                bounds = self.team.share(self._relative(bound(self._guides, Y), Y))
            worst = np.argsort(-bounds, kind="stable")[:SERVED_POINTS].tolist()
            j = next((j for j in worst if tuple(self._guides[j]) not in self._served), None)
            if j is None:
                return max(self._served.values())
            doubted = bound.resonates and bounds[j] > allowed
            error = self._serve(self._guides[j], allowed * min(allowed / bounds[j], 1e-2) if doubted else allowed)
            if self.basis.version == version and error > self.tolerance:
                raise OutOfReach("the family is not of low rank")
            self._served[tuple(self._guides[j])] = error
            if self.basis.version != version and (doubted or error > allowed):
                self._served.clear()
            yield working(self.state.t, self.basis.size)

    def _relative(self, errors: Array, Y: Array) -> Array:
        """Returns for each point the worst over the outputs of these errors in the fibres with the coordinates Y."""
        sizes = np.linalg.norm(Y, axis=2) / self.basis.pencil.mass_scale
        relative = errors / self.basis.pencil.mass_scale / self._scales(sizes)
        return np.nan_to_num(relative.max(axis=1), nan=math.inf)

    def _misses(self, interpolant: _Interpolant, points: Array, Y: Array) -> Array:
        """Returns the relative errors of the interpolant at points whose fibres have the coordinates Y. Local."""
        return self._relative(np.linalg.norm(contracted(*interpolant, points) - Y, axis=2), Y)

    def _interpolate(self, lines: "_Lines") -> Generator[Record, None, _Interpolant]:
        """Draws lines through the guiding points that are missed most, until none is missed."""
        sizes = self.family.sizes
        exact = self.fibres.shared(self._guides)
        errors = (
            self._misses(lines.interpolant, self._guides, exact)
            if lines.interpolant
            else self.random.random(len(exact))
        )
        while True:
            through = self._guides[np.argsort(-self.team.share(errors))[:NEW_LINES]]
            for mode, point in product(range(len(sizes)), through):
                points = np.tile(point, (sizes[mode], 1))
                points[:, mode] = np.arange(sizes[mode])
                Y = self.fibres.shared(points)
                scales = self._scales(np.linalg.norm(Y, axis=2) / self.basis.pencil.mass_scale)
                lines.add(mode, Y / np.sqrt(np.mean(scales**2, axis=0))[:, None] / self.basis.pencil.mass_scale)
            if not self.team.share(all(map(finite, (exact, *lines.by_mode)))):
                raise OutOfReach("the family is not of low rank")
            bases, pivots = zip(*self.team.decide(lambda: [_interpolating(F, lines.atol) for F in lines.by_mode]))
            ranks = [*map(len, pivots)]
            needed = 32 * exact[0].size * len(exact) / (ranks[0] or 1) + 1  # bytes for each fibre of the core
            if math.prod(ranks) > min(MOST_FIBRES, self.team.memory / needed):
                raise OutOfReach("the family is not of low rank")
            yield working(self.state.t, self.basis.size)
            nodes = np.array([*product(*pivots)], int).reshape(-1, len(sizes))
            interpolant = _Interpolant(self.fibres.shared(nodes).reshape(*ranks, *exact.shape[1:]), bases)
            errors = self.team.share(self._misses(interpolant, self._guides, exact))
            self.team.log(f"growth: the parameters to {tuple(ranks)} columns, which miss by {errors.max():.1e}")
            stalled = lines.interpolant is not None and interpolant.core.shape == lines.interpolant.core.shape
            lines.interpolant = interpolant
            passed = errors.max() <= FAMILY_PART * self.tolerance / 3  # the guides are few, so with room to spare
            lines.exhausted = stalled and not passed and lines.atol <= 100 * EPS
            if passed or lines.exhausted:
                return interpolant
            lines.atol = max(lines.atol / (30 if stalled else 3), 100 * EPS)

    def _test(self, interpolant: _Interpolant) -> Generator[Record, None, _Test]:
        """Solves every combination in the main basis. The processes share them."""
        sizes = self.family.sizes
        total = math.prod(sizes)
        drawn = self._drawn(DRAWN_COMBINATIONS) if total > ALL_COMBINATIONS else None
        bound = ResidualBound(self.fibres, self._guides, self.fibres.shared(self._guides))
        found = _Test(self._guides[:0], np.zeros(0), np.zeros(0))
        for part in chunks(total if drawn is None else len(drawn), TESTED_AT_ONCE * self.team.size):
            numbers = np.arange(part.start, part.stop)[self.team.rank :: self.team.size]
            own = np.column_stack(np.unravel_index(numbers, sizes)) if drawn is None else drawn[numbers]
            with self.team.phase("reduced"), self.team.together("a reduced equation failed", local=True):
                for points, Y in self.fibres.in_batches(own):
                    found = found.worst(
                        _Test(points, self._misses(interpolant, points, Y), self._relative(bound(points, Y), Y))
                    )
            yield working(self.state.t, self.basis.size)
        return self.team.fold(found, _Test.worst)


class _Lines:
    """The lines of fibres that have been drawn along each parameter, and the latest interpolant from them. Local."""

    def __init__(self, sizes: Sequence[int], atol: float) -> None:
        self.by_mode = [np.zeros((size, 0)) for size in sizes]
        self.atol = atol  # to which the bases hold them
        self.interpolant: _Interpolant | None = None
        self.exhausted = False  # whether further lines add nothing

    def add(self, mode: int, Y: Array) -> None:
        self.by_mode[mode] = np.hstack([self.by_mode[mode], Y.reshape(len(Y), -1)])


def _interpolating(lines: Array, atol: float) -> tuple[Array, Array]:
    """Returns a basis of these columns that is the identity at its pivots, and those (Q-DEIM). Local."""
    U, s, _ = np.linalg.svd(lines, full_matrices=False)
    U = U[:, : rank_for(s, atol * len(lines) ** 0.5)]
    pivots = scipy.linalg.qr(U.T, mode="r", pivoting=True)[1][: U.shape[1]] if U.size else np.zeros(0, int)
    return U @ np.linalg.inv(U[pivots]), pivots
