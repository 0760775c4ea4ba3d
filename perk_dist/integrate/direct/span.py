"""Any flow as a reduced solver: each round takes steps over the whole span, in bases that do not change meanwhile.

The bases then grow by the leading directions of the error of that trajectory. They suffice once two rounds agree.
Those may share the errors of their steps, so the solution is read off a last pass with shorter ones, which must agree
too. Where the fall of the residual foretells that the next round will agree, the last pass takes its place. This needs
no bound on the residual and no companion, and does all its tall work in a few wide blocks.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.equations.system import Systems
from perk_dist.errors import BlowUpError, BreakdownError, ComputationError, InputError
from perk_dist.integrate.causes import AMPLIFIED, missed
from perk_dist.integrate.direct.passes import Pass
from perk_dist.integrate.direct.rounds import relative_change
from perk_dist.integrate.direct.transient import EVEN_SAMPLES, MOST_WATCHED, watched_times
from perk_dist.integrate.run import OUTPUT_SHARE, OutOfReach, Record, Start, State, working
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.algebraic_control import consistent
from perk_dist.integrate.stepping.methods import FlowMethod
from perk_dist.integrate.stepping.run import SteppingRun
from perk_dist.integrate.stepping.seeds import find_seed, seed_factor
from perk_dist.integrate.stepping.stops import Stops
from perk_dist.integrate.whole_choice import WholeChoice
from perk_dist.reduced.tableaus import RK4
from perk_dist.reduced.terms import Cores, Point
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.kept import KeptSpace
from perk_dist.spaces.outputs import Snapshot
from perk_dist.spaces.probing import Probing
from perk_dist.spaces.remnants import remnant_error

# A basis grows by this share of its columns, so that a round differs clearly from the one before.
ROUND_SHARE = 0.24
# But by at least so many, shared among the modes of a tensor as among two.
FEWEST_NEW = 4
# Directions that are lighter than the heaviest of all modes by this factor can wait, but for one in each mode.
LIGHT_PART = 1e-3
# The part of the tolerance that the bases may spend.
BASES_PART = 0.65
# That which the steps of a round may spend.
STEPS_PART = 0.3
# Those of an early round may err by this part of the least distance of two rounds so far.
EARLY_STEPS_PART = 0.03
# The loosest tolerance at which steps still tell a basis what it lacks.
LOOSEST_STEPS = 1e-2
# The tolerance of the steps in the last pass, over that in the rounds.
# That pass takes twice as many steps, and has a third of the error or less.
SHORTER = 0.1
# The residual foretells the distance of two rounds within this factor.
FORETOLD = 3.0
# Rounds that differ by this much have no digit yet.
UNRELATED = 0.05
# Rounds that agree to this mostly converge in a few more, and whole modes would have to start again.
PROMISING = 0.1
# So they may then cost this much more than others, which is about a whole run with its companion.
PROMISING_PATIENCE = 8.0
# Smooth solutions gain far more than this while their bases double. Those that travel, or turn rough, gain less.
LEAST_DOUBLING_GAIN = 10.0
# That is judged once the bases have so many columns.
JUDGED_COLUMNS = 32
# Or, with many modes, once a core has so many entries that a pass takes seconds.
JUDGED_ENTRIES = 1 << 13
# The loop of steps takes over after so many passes in a row that break down, or last ones that disagree.
MOST_FAILURES = 3
# The work of a pass that takes about a minute. Longer ones need checkpoints of their own.
MOST_PASS_WORK = 1e12


class FlowOverSpan:
    """A reduced solver that takes steps over the full span in each round, with the bases fixed.

    It raises `OutOfReach` once the solution is found to travel, to break down, or to be cheaper in whole modes.
    """

    def __init__(self, systems: Systems, settings: Settings, state: State, start: Start, whole: WholeChoice) -> None:
        assert settings.tolerance
        self.settings = settings
        self.state = state
        self.team = systems.team
        self.tolerance = settings.tolerance
        self.whole = whole
        self.fields = Fields([KeptSpace(own, settings.duration, whole=state.whole) for own in systems])
        self.cores = consistent(self.fields, settings, settings.span[0], self.fields.embed(start.initial, {}))
        self.stops = Stops(systems, settings)
        begin = settings.span[0]
        self.watched = [t for t in settings.outputs if t > begin]
        if len(self.watched) > MOST_WATCHED:
            elapsed = watched_times([t - begin for t in self.watched], 0.0, EVEN_SAMPLES)[1]
            self.watched = [*(begin + t for t in elapsed[:-1]), settings.span[1]]
        self._saved = start.arrays
        self._first = State(begin)  # with which each pass starts
        self._latest: Pass | None = None
        self._distances: list[float] = []  # of each round from the one before
        self._columns: list[int] = []  # of the largest basis in each round
        self._sizes: list[float] = []  # of the error that the residual of each round has shown
        self._error = math.inf  # that the bases leave
        self._has_grown = False  # since the latest pass
        self._tightening = 1.0  # of the steps, where their errors add up or are amplified
        self._measured: set[str | None] = set()  # the flows for which that has been measured
        self._breakdowns = 0
        self._disagreements = 0
        self._run: SteppingRun | None = None  # from which the solution is read off
        state.flow = "exact"

    @property
    def may_pause(self) -> bool:
        return len(self._distances) > 2

    def snapshot(self) -> Snapshot:
        if self._run:
            return self._run.snapshot()
        return self.fields.snapshot(
            self.state.t, self.cores, lambda space: self.settings.truncation(space.bases.symmetric, OUTPUT_SHARE)
        )

    def arrays(self) -> dict[str, Array]:
        return self._run.arrays() if self._run else self.fields.saved(self.fields.spaces)

    def whole_modes(self) -> list[bool]:
        patience = PROMISING_PATIENCE if min(self._distances, default=1.0) < PROMISING else 1.0
        self.state.whole = which = self.whole.after_step(self.fields.spaces, self.state, patience)
        if which and all(which):
            raise OutOfReach("full modes are cheaper")
        return which

    def make_whole(self, which: Sequence[bool]) -> None:
        self.cores = self.fields.make_whole(which, self.cores)
        self._latest = None

    def _stepping(self, settings: Settings, state: State) -> SteppingRun:
        for space in self.fields.kept:
            space.equation()
        stops = self.stops.with_outputs(settings.outputs)
        method = FlowMethod({"rk4": RK4})
        return SteppingRun(self.fields, method, [], self.whole, stops, settings, state, self.fields.fit(self.cores))

    def _pass(self, error: float) -> Generator[Record, None, Pass]:
        """Takes steps that aim at this error."""
        settings = replace(self.settings, times=tuple(self.watched))
        settings = settings.tightened(self._tightening * error / self.tolerance)
        state = replace(self._first)
        run = self._stepping(replace(settings, fewest_steps=self.settings.fewest_steps // 2), state)
        found = Pass(settings.span, self.stops.breaks, run.cores)
        spent = self.whole.spent
        try:
            for record in run.steps():
                if state.steps == 3:  # by now the step suits the start
                    self._first.h = record.step
                before = record.time - record.step
                found.add(Point(record.step, before + self.stops.length(before, record.time, record.step), run.cores))
                if record.time in self.watched:
                    found.watched[record.time] = run.cores
                    found.seed_factors[record.time] = seed_factor(state, self.settings)
                if self.whole.spent - spent > MOST_PASS_WORK:
                    raise OutOfReach("the steps take too long to be repeated")
                yield working(self.state.t, self.fields.columns)
        except (BlowUpError, BreakdownError, InputError):  # small bases can be unstable where the equation is not
            return found
        self._first.flow = state.flow
        found.complete = True
        return found

    def _distance(self, t: float, cores: Cores, earlier: Cores) -> float:
        """Returns the largest relative distance of an unknown or of a readout."""
        cores = self.fields.fit(cores)
        earlier = self.fields.fit(earlier)
        least = self.fields.shared_least_norms(t, cores)
        distances = []
        for name, space in self.fields.shown.items():
            S = cores[name]
            D = S - earlier[name]
            change = relative_change(space.bases, space.system)
            distances.append(norm(D) / least[name] if norm(S) < least[name] else change(S, D))
        return self.team.share(max(distances))

    def _apart(self, new: Pass, old: Pass | None) -> float:
        """Returns the largest distance of two passes, relative to any seed; or 1 if one of them has broken down."""
        if not (old and old.complete and new.complete):
            return 1.0
        distances = [self._distance(t, new.watched[t], old.watched[t]) / new.seed_factors[t] for t in self.watched]
        return min(max(distances), 1.0)

    def round(self) -> Generator[Record, None, bool]:
        try:
            return (yield from self._round())
        except ComputationError as error:  # the loop of steps may get further, and else knows more of the cause
            raise OutOfReach(str(error)) from error

    def _round(self) -> Generator[Record, None, bool]:
        if max(self._breakdowns, self._disagreements) >= MOST_FAILURES:
            raise OutOfReach("the passes break down or disagree")
        if not self._sizes:
            find_seed(self.fields, self._first, self.cores, self.settings)
            self._grow(Pass(self.settings.span, (), self.cores))
            self.fields.restore(self._saved)
        least = min(self._distances, default=1.0)
        aim = min(max(STEPS_PART * self.tolerance, EARLY_STEPS_PART * least), LOOSEST_STEPS)
        earlier = self._latest
        self._latest = yield from self._pass(aim)
        self._has_grown = False
        self._breakdowns = 0 if self._latest.complete else self._breakdowns + 1
        distance = self._apart(self._latest, earlier)
        self._error = self._error_after(distance)
        is_unexplained = FORETOLD * self._foretold() < distance < UNRELATED
        self._distances.append(distance)
        self._columns.append(max(space.largest() for space in self.fields.kept))
        self.team.log(f"round: {self._columns[-1]} columns; {distance:.1e} from the round before")
        is_accurate = self._latest.complete and aim <= self.tolerance
        if is_accurate and self._error <= BASES_PART * self.tolerance:
            return True
        if is_unexplained and least / 2 < distance and self._first.flow not in self._measured:
            yield from self._measure_steps(self._latest, aim)
        self._check_gain()
        self._grow(self._latest)
        self._has_grown = True
        self._error = self._foretold()
        return is_accurate and self._latest.complete and self._error <= BASES_PART * self.tolerance

    def _foretold(self) -> float:
        """Returns the distance that a pass in the present bases should have from the latest, by the residual's fall."""
        if len(self._distances) < (2 if self._sizes[-1] else 1):
            return math.inf
        return self._distances[-1] * self._sizes[-1] / (self._sizes[-2] or self._sizes[-1] or 1.0)

    def _error_after(self, distance: float) -> float:
        """Returns the error that the present bases leave, if a pass in them has this distance from the latest."""
        # Where rounds gain little, what is left is the sum of a geometric series.
        least = min(self._distances, default=1.0)
        ratio = min(distance / (least or 1.0), 0.9)
        rest = min(distance, least) * ratio / (1 - ratio)
        # A growth may happen to gain nothing. The residual tells what it should have changed.
        return max(distance, rest, self._foretold() / FORETOLD)

    def _measure_steps(self, coarse: Pass, aim: float) -> Generator[Record, None, None]:
        """Finds out whether it is the steps that keep the rounds apart, by a pass with shorter ones."""
        self._measured.add(self._first.flow)
        self._latest = yield from self._pass(SHORTER * aim)
        if self._latest.complete:
            self._tightening *= min(aim / (self._apart(self._latest, coarse) or aim), 1.0)

    def _check_gain(self) -> None:
        """Raises if the bases have doubled for little gain, and are still far from the tolerance."""
        columns = self._columns[-1]
        least = min(self._distances)
        halfway = [distance for distance, count in zip(self._distances, self._columns) if 2 * count <= columns]
        is_far = least > LEAST_DOUBLING_GAIN * self.tolerance
        entries = max(math.prod(space.bases.shape) for space in self.fields.evolving)
        if (
            (columns >= JUDGED_COLUMNS or entries >= JUDGED_ENTRIES)
            and is_far
            and LEAST_DOUBLING_GAIN * least > min(halfway, default=math.inf)
        ):
            raise OutOfReach(f"{columns} columns for the whole span still leave an error of {least:.0e}")

    def _grow(self, found: Pass) -> None:
        """Extends each basis by its share of the leading directions of the error."""
        growths = []
        size = 0.0
        least = self.fields.shared_least_norms(found.points[-1].t, found.points[-1].cores)
        for space in self.fields.kept:
            space.check_size(self.tolerance)
            points = found.relative(space.system.names[0], least[space.system.names[0]])
            weights = self.team.share([point.weight for point in points])
            probing = Probing(
                space, [p._replace(weight=weight) for p, weight in zip(points, weights)], len(self._sizes)
            )
            bases = space.bases.distinct
            counts = [max(int(ROUND_SHARE * basis.size), round(FEWEST_NEW * 2 / len(space.bases))) for basis in bases]
            errors, sizes = zip(*map(probing.error, range(len(bases)), counts))
            growths += [(basis, error, LIGHT_PART * max(sizes)) for basis, error in zip(bases, errors)]
            size = max(size, *sizes)
        for basis, (directions, weights, _), light in growths:
            if len(weights):
                kept = max(np.count_nonzero(weights > light), 1)
                basis.embed(directions[:, :kept] / weights[:kept], LIGHT_PART)
        for space in self.fields.algebraic:
            space.keep_solvable()
        self._sizes.append(size)

    def read_off(self) -> Generator[Record, None, bool]:
        """If the last pass disagrees, later ones take shorter steps."""
        state = self.state
        rounding, remnant = self._rounding()
        if remnant > self.tolerance / 2 and self.whole.affords_entrywise():
            raise OutOfReach("so little is left of the solution that rounding in the bases may swamp it")
        before = replace(state, warnings=dict(state.warnings))
        try:
            error = yield from self._last_pass(rounding)
        except (ComputationError, InputError):
            error = math.inf
        if error <= self.tolerance:
            state.error_estimate = error + remnant
            if state.error_estimate > self.tolerance:
                state.warnings["error"] = missed(self.tolerance, state.error_estimate, AMPLIFIED)
            return True
        self.team.log(f"round: the last pass is given up at t = {state.t:g}, with an error of {error:.1e}")
        vars(state).update(vars(before))
        self._run = None
        if not self._has_grown:  # and otherwise the next round shows whether it is the bases that lack
            self._disagreements += 1 if error < UNRELATED else MOST_FAILURES
            self._tightening *= max(STEPS_PART * self.tolerance / error, SHORTER**3)
            self._latest = None
        return False

    def _rounding(self) -> tuple[float, float]:
        """Returns the relative error from rounding in the bases, and what a deep decay may make of it."""
        assert self._latest
        points = self._latest.points
        rounding = 0.0
        remnant = 0.0
        for space in self.fields.kept:
            name = space.system.names[0]
            S = space.bases.fit(points[-1].cores[name])
            own = space.projection_rounding(S, space.equation().modes, 1 / self.settings.duration)
            norms = {point.t: norm(point.cores[name]) for point in points}
            rounding = max(rounding, own)
            remnant = max(remnant, remnant_error(space, S, norms, own, self.tolerance))
        return rounding, remnant

    def _last_pass(self, rounding: float) -> Generator[Record, None, float]:
        """Advances the state until the end, or until its error is found too large. Returns that error."""
        state = self.state
        latest = self._latest
        assert latest
        for space in self.fields.kept:
            for point in latest.points:
                space.check_domain(point.t, self.fields.fit(point.cores), self.tolerance)
        shared = rounding + self.stops.unresolved + self.stops.clock_error
        shared += OUTPUT_SHARE * self.settings.rank_tolerance
        settings = replace(self.settings, times=tuple(sorted({*self.settings.times, *self.watched})))
        settings = settings.tightened(self._tightening * STEPS_PART * SHORTER)
        settings = replace(
            settings, fewest_steps=self.settings.fewest_steps, rank_tolerance=self.settings.rank_tolerance
        )
        for name in ("flow", "h", "seed", "background_rank"):
            setattr(state, name, getattr(self._first, name))
        state.error_estimate = shared + self._error
        if state.error_estimate > self.tolerance:
            return math.inf
        self._run = run = self._stepping(settings, state)
        for record in run.steps():
            if record.time in latest.watched:
                distance = self._distance(record.time, run.cores, latest.watched[record.time])
                if self._has_grown:
                    error = shared + self._error_after(distance / latest.seed_factors[record.time])
                else:
                    error = shared + self._error + distance / 2
                state.error_estimate = max(state.error_estimate, error)
                if error > self.tolerance:
                    break
            yield record._replace(krylov_error=self._error)
        return state.error_estimate
