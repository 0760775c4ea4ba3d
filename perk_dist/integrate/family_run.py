"""The run of a tensor equation whose modes are parameters but for one; see `equations.parameters`. All collective.

This is a reduced-basis method. Single fibres are solved in full, until one basis of the main mode serves fresh ones
too. In that basis any fibre is cheap. So each parameter gets a basis from whole lines of fibres, and the core
interpolates at the pivots of those bases. No steps are taken, however stiff the products are.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, finite, norm, rank_for
from perk_dist.cores import dense, in_mode
from perk_dist.equations.parameters import Family, Separated, contracted
from perk_dist.equations.preparation import prepared
from perk_dist.flows.family import solved_each
from perk_dist.integrate.causes import AMPLIFIED, missed
from perk_dist.integrate.exact_run import ExactRun
from perk_dist.integrate.run import OUTPUT_SHARE, Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.steady_run import NeedsSteps, SteadyRun
from perk_dist.linalg.tall import beside, chunks, column_scales, row_squares
from perk_dist.linalg.tucker import Tucker, tucker_from_rows
from perk_dist.modes.basis import Basis
from perk_dist.parallel.layout import even_rows
from perk_dist.spaces.outputs import GivenOutput, Output

# The main basis and the interpolation may each err by this part of the tolerance at the points that test them. What
# extends them is accurate to the second part, so that it serves the points nearby too.
FAMILY_PART, SNAPSHOT_PART = 0.25, 0.025
# The main basis suffices once it has served so many fresh points in a row.
SERVED_POINTS = 24
# Of the corners of the parameters, where a family is most extreme, so many are solved first.
MOST_CORNERS = 32
# The way to the first output is sampled at these parts of its time, as the reduced equation has to take it too.
EARLY_TIMES = (1 / 64, 1 / 16, 1 / 4, 1 / 2)
# Cheap fibres: those that test the interpolation, and the worst of them, through which new lines are drawn.
TESTED_POINTS, NEW_LINES = 256, 3
# Beyond these the family is not of low rank in this way, and steps are tried.
MOST_MAIN_COLUMNS, MOST_FIBRES = 300, 1 << 18
# So many reduced equations are solved at once.
FIBRE_BATCH = 128


class FamilyRun:
    """It always flows from the initial value, so a checkpoint needs no arrays."""

    saves_enrichment = False

    def __init__(self, family: Family, settings: Settings, state: State, X: Tucker) -> None:
        """X is the solution at the time of the state."""
        assert settings.tolerance
        self.family, self.settings, self.state, self.team = family, settings, state, family.team
        self.tolerance, self.random, state.flow = settings.tolerance, np.random.default_rng(0), "exact"
        self.outputs = [t for t in settings.outputs if t > settings.span[0]]
        self.times = [t - settings.span[0] for t in self.outputs]
        pencil = family.pencil
        pencil.dtype = float if family.system.real else complex
        self.basis = Basis(pencil)
        # These lie in the basis from now on.
        self._start = np.multiply(*self.basis.embed_columns(family.start.factor))
        self._sources = [np.multiply(*self.basis.embed_columns(pencil.load(f.factor))) for f in family.sources]
        self._X, self._orders = X.truncated(EPS), self.team.share(family.orders())

    def output(self) -> Output:
        return GivenOutput(self.state.t, self._X)

    def arrays(self) -> dict[str, Array]:
        return {}

    def steps(self) -> Iterator[Record]:
        state = self.state
        error = yield from self._serve_fibres()
        core, factors, missed_part = yield from self._interpolate()
        error += missed_part + (truncation := OUTPUT_SHARE * self.settings.rank_tolerance)
        state.error_estimate = error
        if error > self.tolerance:
            state.warnings["error"] = missed(self.tolerance, error, AMPLIFIED)
        for j, t in enumerate(self.outputs):
            if t > state.t:
                self._X = self._tensor(np.moveaxis(core[..., j, :], -1, 0), self.basis.Q, factors).truncated(truncation)
                h, state.t, state.steps = t - state.t, t, state.steps + 1
                yield Record(t, h, max(self._X.ranks), self.basis.size, 0.0, truncation, error, norm(self._X.core))

    def _tensor(self, core: Array, main: Array, parameters: Sequence[Array]) -> Tucker:
        """From a core with the main mode first."""
        family, k = self.family, self.family.main
        factors = [F[layout.rows] for F, layout in zip(parameters, family.layouts)]
        factors = [in_mode(F, k) for F in (*factors[:k], main, *factors[k:])]
        layouts = [side.layout for side in family.system.pencils]
        return tucker_from_rows(layouts, in_mode(np.moveaxis(core, 0, k), k), factors)

    def _drawn(self, count: int) -> Array:
        """Points. Half of the indices are uniform; the others crowd towards the extremes, where most changes happen."""
        sizes, (u, kind) = np.array(self.family.sizes), self.random.random((2, count, len(self.family.sizes)))
        from_end = ((sizes + 1) ** u).astype(int) - 1
        places = np.select([kind < 0.25, kind < 0.5], [from_end, sizes - 1 - from_end], (u * sizes).astype(int))
        pairs = zip(self._orders, places.T)
        return np.column_stack([np.array(own)[self.random.integers(len(own), size=count), at] for own, at in pairs])

    def _corners(self) -> list[Array]:
        """Points at which each parameter has an extreme. Of too many, some in which each extreme occurs."""
        extremes = [np.unique([order[[0, -1]] for order in own]) for own in self._orders]
        if math.prod(map(len, extremes)) <= MOST_CORNERS:
            return [*map(np.array, product(*extremes))]
        return [*np.column_stack([self.random.permutation(np.resize(own, MOST_CORNERS)) for own in extremes])]

    def _working(self) -> Record:
        return Record(self.state.t, 0.0, 0, self.basis.size, math.nan, math.nan, math.nan, math.nan)

    def _reduced(self, points: Array) -> Array:
        """The coordinates of these fibres, by point and output. The processes share the points."""
        basis, family, k = self.basis, self.family, self.basis.size
        H: Array = np.array(
            [dense(basis.projected(M)) if M else np.eye(k) for M in family.matrices], basis.pencil.dtype
        )
        own = points[even_rows(len(points), self.team.rank, self.team.size)]
        found = np.zeros((len(own), len(self.times), k), H.dtype)

        def coordinates(C: Array, part: Separated, at: Array) -> Array:
            return np.pad(part.weights(at) @ C.T, ((0, 0), (0, k - len(C))))

        with self.team.phase("reduced"), self.team.together("a reduced equation failed", local=True):
            for rows in chunks(len(own), FIBRE_BATCH):
                matrices, start = (
                    np.tensordot(family.coefficients(own[rows]), H, 1),
                    coordinates(self._start, family.start, own[rows]),
                )
                f = sum((coordinates(C, part, own[rows]) for C, part in zip(self._sources, family.sources)), 0 * start)
                hermitian = np.array_equal(matrices, matrices.conj().swapaxes(1, 2))
                found[rows] = solved_each(matrices, f, start, self.times, hermitian)
        return self.team.whole(found.reshape(len(own), len(self.times) * k)).reshape(len(points), len(self.times), k)

    def _in_full(self, point: Array) -> tuple[Array, Array, Array, float]:
        """The fibre at the outputs and before them, and its Krylov basis, as tall blocks; and its estimated error."""
        asked, begin = self.settings, self.settings.span[0]
        early = [begin + part * self.times[0] for part in EARLY_TIMES if self.times[0] < math.inf]
        settings = replace(asked.tightened(SNAPSHOT_PART), times=(*early, *self.outputs[:-1]), fewest_steps=1)
        with ExitStack() as cleanup:
            system, start = self.family.at(cleanup, point)
            arguments = (
                prepared(system, asked.span, True, start),
                settings,
                State(begin),
                Start(start, start, {}, False),
            )
            run = ExactRun(*arguments) if asked.duration < math.inf else SteadyRun(*arguments)
            found = [
                run.output().solution() for record in run.steps() if record.step and settings.is_output(record.time)
            ]
            X = beside(*(x.U @ (x.s[:, None] * adjoint(self.team.whole(x.V))) for x in found))
            krylov = run.bases.left.pencil.units.users_state(run.bases.left.Q).copy()
        return X[:, -len(self.outputs) :], X[:, : -len(self.outputs)], krylov, run.state.error_estimate or 0.0

    def _serve_fibres(self) -> Generator[Record, None, float]:
        """Extends the main basis. Returns the worst relative error at the points that it has served since."""
        basis, served, squares, waiting = self.basis, list[float](), list[Array](), self._corners()
        while waiting or len(served) < SERVED_POINTS:
            point = waiting.pop() if waiting else self._drawn(1)[0]
            X, early, krylov, uncertain = self._in_full(point)
            squares.append(self.team.sum(row_squares(X.T)))
            # A fibre that is far smaller than most does not count for more than it adds to the tensor.
            sizes = np.sqrt(np.maximum(squares[-1], np.median(squares, axis=0)))
            sizes[sizes == 0] = 1.0

            def miss(point: Array = point, X: Array = X, sizes: Array = sizes) -> float:
                errors = self.team.sum(row_squares(((basis.lift(self._reduced(point[None])[0].T) - X) / sizes).T))
                return self.team.share(float(np.nan_to_num(errors.max(), nan=math.inf)) ** 0.5)

            error, size = miss(), basis.size
            served = [*served, error + uncertain] if error <= FAMILY_PART * self.tolerance else []
            if error > 2 * SNAPSHOT_PART * self.tolerance:
                atol = SNAPSHOT_PART * self.tolerance * basis.pencil.mass_scale
                basis.embed(
                    np.asfortranarray(beside(X / sizes, early / column_scales(self.team, early).clip(sizes[0]))), atol
                )
                if miss() > FAMILY_PART * self.tolerance:  # its way leads through much more than these
                    basis.embed_columns(krylov)
            self.team.log(f"growth: the main basis has {basis.size} columns, after an error of {error:.1e} at {point}")
            if basis.size > MOST_MAIN_COLUMNS or not (served or basis.size > size):
                raise NeedsSteps
            yield self._working()
        return max(served)

    def _interpolate(self) -> Generator[Record, None, tuple[Array, list[Array], float]]:
        """A core with the outputs and the main mode last, whole bases of the parameters, and the relative error."""
        sizes, through = self.family.sizes, self._drawn(NEW_LINES)
        lines, ranks = [np.zeros((size, 0)) for size in sizes], list[int]()
        tests, atol = self._drawn(TESTED_POINTS), SNAPSHOT_PART * self.tolerance
        typical = np.median(np.linalg.norm(exact := self._reduced(tests), axis=2), axis=0)

        def scales(Y: Array) -> Array:
            found = np.maximum(np.linalg.norm(Y, axis=2), typical)
            return np.where(found > 0, found, 1.0)

        while True:
            for mode, point in product(range(len(sizes)), through):
                points = np.tile(point, (sizes[mode], 1))
                points[:, mode] = np.arange(sizes[mode])
                Y = self._reduced(points)
                Y = Y / np.sqrt(np.mean(scales(Y) ** 2, axis=0))[:, None]
                lines[mode] = np.hstack([lines[mode], Y.reshape(sizes[mode], -1)])
            if not self.team.share(all(map(finite, (exact, *lines)))):
                raise NeedsSteps
            bases, pivots = zip(*self.team.decide(lambda: [_interpolating(F, atol) for F in lines]))  # noqa: B023
            before, ranks = ranks, [*map(len, pivots)]
            if math.prod(ranks) > min(
                MOST_FIBRES, self.team.memory / (32 * exact[0].size * TESTED_POINTS / (ranks[0] or 1) + 1)
            ):
                raise NeedsSteps
            yield self._working()
            nodes = np.array([*product(*pivots)], int).reshape(-1, len(sizes))
            core = self._reduced(nodes).reshape(*ranks, *exact.shape[1:])
            errors = np.linalg.norm(contracted(core, bases, tests) - exact, axis=2) / scales(exact)
            errors = self.team.share(np.nan_to_num(errors.max(axis=1), nan=math.inf))
            self.team.log(f"growth: the parameters to {tuple(ranks)} columns, which miss by {errors.max():.1e}")
            if errors.max() <= FAMILY_PART * self.tolerance or (ranks == before and atol < 1e-3 * self.tolerance):
                return core, [*bases], float(errors.max())
            through, atol = tests[np.argsort(-errors)[:NEW_LINES]], atol / 3
            exact = self._reduced(tests := self._drawn(TESTED_POINTS))


def _interpolating(lines: Array, atol: float) -> tuple[Array, Array]:
    """A basis of these columns that is the identity at its pivots, and those (Q-DEIM). Local."""
    U, s, _ = np.linalg.svd(lines, full_matrices=False)
    U = U[:, : rank_for(s, atol * len(lines) ** 0.5)]
    pivots = scipy.linalg.qr(U.T, mode="r", pivoting=True)[1][: U.shape[1]] if U.size else np.zeros(0, int)
    return U @ np.linalg.inv(U[pivots]), pivots
