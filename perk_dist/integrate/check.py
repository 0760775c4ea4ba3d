"""The error of the result, from a second run that shares none of the first one's errors. All collective.

Local estimates cannot see how the dynamics amplify an error. So a companion runs alongside, with its own steps, bases
and samples at other tolerances. Its bases also take the leading directions of their residual, whatever the estimate
says of those, so the two do not overlook the same ones. Where their distance exceeds the tolerance at an output, both
start again with tighter tolerances, and with what they have learned.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

from perk_dist.arrays import Array
from perk_dist.errors import BreakdownError, CallError, ComputationError
from perk_dist.integrate.causes import (
    AMPLIFIED,
    ILL_CONDITIONED,
    NO_ROOM,
    ROUGH_WAVE,
    TOO_NOISY,
    coarse_clock,
    dropped_too_much,
    missed,
    too_small,
)
from perk_dist.integrate.direct.run import DirectRun
from perk_dist.integrate.run import Record, Run, Start, State, working
from perk_dist.integrate.settings import (
    DEFAULT_TOLERANCE,
    KEPT_SPACES,
    KRYLOV_PART,
    LEAST_TOLERANCE,
    RANK_PART,
    Settings,
)
from perk_dist.integrate.stepping.run import SteppingRun
from perk_dist.spaces.comparison import Comparison
from perk_dist.spaces.outputs import Snapshot

# The companion's tolerances are this much looser. If it errs twice as much as the run, their distance bounds the
# error of the run.
LOOSER = 4.0
# A companion that serves as a reference has tolerances so much tighter that their distance is the run's own error.
TIGHTER = 0.05
# After so many passes the tolerance is taken to be out of reach.
MOST_PASSES = 6
# So many of them may be given up before the end. Later ones go on, to show how the error falls.
MOST_GIVEN_UP = 2
# The next pass aims at this part of the tolerance, as errors do not follow their tolerances exactly.
AIM = 0.3
# It tightens them by no more than this, since an error that large says little about its cause.
TIGHTEST = 1e-3
# If all modes become whole within this part of the span, the errors of the bases are not worth the steps in them.
EARLY_PART = 0.25
# The factor on the inner tolerances of a pass that is to confirm a breakdown. It delays a false one by 3.5 time
# constants of the instability.
DOUBTING = 0.03
# A pass with this error says nothing of how far the tolerances would have to fall.
NO_DIGIT = 0.1
_PREFIX = "check_"


class CheckedRun:
    """A run with steps beside its companion."""

    saves_enrichment = False

    def __init__(
        self, make_run: Callable[[Settings, State, Start], SteppingRun],
        make_companion: Callable[[Settings, State, Start], SteppingRun | DirectRun], exact: bool, settings: Settings,
        state: State, start: Start,
    ) -> None:  # fmt: skip
        """With `exact`, the companion needs no steps."""
        self.make_run = make_run
        self.make_companion = make_companion
        self.exact = exact
        self.settings = settings
        self.state = state
        self.fresh = Start(start.initial, start.initial)
        self._breakdown: BreakdownError | None = None  # of the pass before
        self._begin(start, self.fresh)

    def _begin(self, start: Start, companions_start: Start) -> None:
        state = self.state
        settings = self.settings.tightened(self.state.tightening)
        method = "explicit" if state.entrywise else "auto"
        settings = replace(settings, method=method) if state.entrywise else settings
        own = {name: block for name, block in start.arrays.items() if not name.startswith(_PREFIX)}
        theirs = {name.removeprefix(_PREFIX): block for name, block in start.arrays.items() if name not in own}
        self.run = self.make_run(settings, state, start._replace(arrays=own))
        self._was_projected = False
        exact = self.exact
        # A looser companion errs more only if it differs in nothing else. Otherwise it must be the tighter one.
        reference = exact or self.run.truncates or self.settings.method != "auto"
        self._is_twin = not exact and not self.run.truncates
        scaled = settings.tightened(factor := TIGHTER if reference else LOOSER)
        tolerance = max(min((settings.tolerance or DEFAULT_TOLERANCE) * factor, 0.1), 10 * LEAST_TOLERANCE)
        # What both runs may get wrong alike, if nothing amplifies it.
        self.inner = KRYLOV_PART * (self.settings.tolerance or tolerance)
        other = replace(
            scaled, method=method, c2=1.0, step=None, tolerance=tolerance, rank_tolerance=RANK_PART * tolerance,
            max_rank=settings.max_rank and 2 * settings.max_rank + 16, krylov_tolerance=KRYLOV_PART * tolerance,
            krylov="adaptive" if settings.krylov == "adaptive" else "auto", krylov_size=None, poles=(),
            mode_ranks=(), probes=True,
        )  # fmt: skip
        before = state.companion or State(settings.span[0])
        if any(state.t < t < before.t for t in settings.outputs):  # it has passed an output time that is new
            before = State(settings.span[0])
            theirs = {}
        before.whole = before.whole or ([] if exact else state.whole)
        self.companion: Run | None = self.make_companion(other, before, companions_start._replace(arrays=theirs))
        self._stepping = self.companion if isinstance(self.companion, SteppingRun) else None
        self._steps = self.companion.steps()
        self._compare = defaultdict[str, Comparison](Comparison)
        self._rounding = self._tail = 0.0
        self.run.team.log(
            f"check: pass {len(state.failed_passes) + 1}, with the inner tolerances times {state.tightening:.1e},"
            f" beside {'an exact' if exact else 'a stepping'} companion at the tolerance {tolerance:.1e}"
        )

    def snapshot(self) -> Snapshot:
        return self.run.snapshot()

    def arrays(self) -> dict[str, Array]:
        self.state.companion = self.companion.state if self.companion else None
        theirs = self.companion.arrays() if self.companion else {}
        return self.run.arrays() | {_PREFIX + name: block for name, block in theirs.items()}

    def steps(self) -> Iterator[Record | None]:
        while True:
            try:
                if not (yield from self._pass()):
                    return
            except BreakdownError as breakdown:
                self._doubt(breakdown)
            self._start_again()
            yield None

    def _doubt(self, breakdown: BreakdownError) -> None:
        """Prepares a more accurate pass, or raises if this one has confirmed the breakdown of the one before.

        Errors that invade an unstable state blow up too. But they do so later, the smaller they are.
        """
        state = self.state
        tolerance = self.settings.tolerance
        before = self._breakdown
        if not tolerance:
            raise breakdown
        elapsed = breakdown.earliest - self.settings.span[0]
        if before and breakdown.earliest <= before.latest + elapsed * min(max(30 * tolerance, 1e-4), 1e-2):
            raise before
        if before and (len(state.failed_passes) >= MOST_PASSES or self._is_tightest()):
            raise ComputationError(
                f"the tolerance {tolerance:.1e} is out of reach, because the equation amplifies errors until they"
                f" swamp the solution: at t = {before.latest:.3g}, and at t = {breakdown.latest:.3g} in a tighter run."
                " Shorten the span, or use a grid so small that all entries of X can be held"
            )
        self.run.team.log(f"check: pass {len(state.failed_passes) + 1} breaks down at t = {breakdown.latest:g}")
        self._breakdown = breakdown
        state.failed_passes.append(math.inf)
        if not self._go_entrywise():
            state.tightening = max(state.tightening * DOUBTING, 10 * LEAST_TOLERANCE / tolerance)

    def _go_entrywise(self) -> bool:
        """Prepares a pass with whole modes and explicit steps, if it can. Returns whether it has.

        Bases and eigenvectors spread errors evenly over the entries. Such a pass keeps each entry's own digits, so
        the far tail of a front stays tiny.
        """
        state = self.state
        if state.entrywise or self.settings.method != "auto" or not self.run.whole.affords_entrywise():
            return False
        state.entrywise = True
        state.whole = [True] * len(self.run.whole.sizes)
        state.tightening = DOUBTING
        return True

    def _is_tightest(self) -> bool:
        return (self.settings.tolerance or 1.0) * self.state.tightening < 20 * LEAST_TOLERANCE

    def _pass(self) -> Generator[Record, None, bool]:
        """Returns whether another is needed."""
        state = self.state
        settings = self.settings
        record = working(state.t, 0)
        yield from self._catch_up(record)  # a checkpoint may have come between a step and its check
        for record in self.run.steps():
            yield record
            if record.step:
                yield from self._catch_up(record)
            if record.step and state.t < settings.span[1] and (self._became_whole_early() or self._gives_up()):
                return True
        return self._tighten() or self._count_remnant()

    def _count_remnant(self) -> bool:
        """Adds the rounding errors that outlast a deep decay, or prepares a pass without them. Returns whether it has.

        Tighter inner tolerances would not lower them, so they count only after the last pass.
        """
        state = self.state
        tolerance = self.settings.tolerance or DEFAULT_TOLERANCE
        remnants = (control.remnant(self.run.cores, self._rounding, tolerance) for control in self.run.controls)
        remnant = max(remnants, default=0.0)
        state.error_estimate = (state.error_estimate or 0.0) + remnant
        if not (remnant and state.error_estimate > (self.settings.tolerance or math.inf)):
            return False
        if self._go_entrywise():
            state.failed_passes.append(math.inf)
            return True
        state.warnings.setdefault("error", missed(tolerance, state.error_estimate, AMPLIFIED))
        return False

    def _start_again(self) -> None:
        state = self.state
        starts = self.run.again(self.fresh), self._stepping.again(self.fresh) if self._stepping else self.fresh
        warnings = {key: text for key, text in state.warnings.items() if key == "start"}
        kept = {name: getattr(state, name) for name in ("tightening", "failed_passes", "whole", "entrywise")}
        vars(state).update(vars(State(self.settings.span[0], warnings=warnings, **kept)))
        del self.run, self.companion, self._stepping, self._steps, self._compare
        self._begin(*starts)

    def _became_whole_early(self) -> bool:
        is_whole = bool(self.state.whole) and all(self.state.whole)
        was_projected = self._was_projected
        self._was_projected = not is_whole
        early = self.state.t - self.settings.span[0] < EARLY_PART * self.settings.duration < math.inf
        return is_whole and was_projected and early

    def _gives_up(self) -> bool:
        """Returns whether an output has missed the tolerance, and another pass would follow.

        Errors are taken to grow like t.
        """
        state = self.state
        settings = self.settings
        estimate = self.state.error_estimate or 0.0
        if estimate <= (settings.tolerance or math.inf) or len(state.failed_passes) >= MOST_GIVEN_UP or self._cause():
            return False
        self.run.team.log(f"check: pass {len(state.failed_passes) + 1} is given up at t = {state.t:g}")
        self._aim_lower(estimate * settings.duration / (state.t - settings.span[0]))
        state.failed_passes.append(math.inf)
        return True

    def _catch_up(self, record: Record) -> Iterator[Record]:
        state = self.state
        if self.companion and self._is_twin:  # modes that are cheaper whole for one are so for both
            state.whole = self.companion.state.whole = max(state.whole, self.companion.state.whole, key=sum)
        try:
            while self.companion and self.companion.state.t < state.t:
                if not ((taken := next(self._steps)) and taken.step) or state.t == math.inf:
                    yield record._replace(step=0.0)
        except CallError:
            raise
        except ComputationError:  # it blew up or stalled where the run did not, so the run's error is unknown
            self.companion = None
        if state.t > self.settings.span[0] and self.settings.is_output(state.t):
            state.error_estimate = max(state.error_estimate or 0.0, self._estimate())

    def _estimate(self) -> float:
        run = self.run
        companion = self.companion
        settings = self.settings
        if not companion:
            return 1.0
        with run.team.phase("output"):
            theirs = companion.snapshot().fields
            ours = run.snapshot().fields.items()
            distance = max(self._compare[name](X, theirs[name], not run.method.holds_factors) for name, X in ours)
        if self.state.t == settings.span[1]:
            self._rounding = max((control.rounding() for control in run.controls), default=0.0)
        shared = companion.state.error_estimate or companion.state.dropped
        self._tail = max([self._tail, *(control.tail(run.cores) for control in run.controls)])
        shared += run.stops.unresolved + run.stops.clock_error + self._rounding + self._tail
        return distance + max(shared, self.inner)

    def _limited(self, error: float) -> bool:
        """Returns whether the limit on the rank may account for this error."""
        return self.state.most_dropped > min(error / 10, self.settings.tolerance or math.inf)

    def _tighten(self) -> bool:
        """Prepares another pass after a whole one, unless the tolerance is met or cannot be. Returns whether it has."""
        state = self.state
        settings = self.settings
        tolerance = self.settings.tolerance
        estimate = state.error_estimate or 0.0
        self.run.team.log(f"check: pass {len(state.failed_passes) + 1} estimates the error at {estimate:.1e}")
        state.warnings.pop("error", None)
        if not tolerance or estimate <= tolerance:
            if not tolerance and state.most_dropped > (settings.rank_tolerance or DEFAULT_TOLERANCE):
                state.warnings["error"] = dropped_too_much(settings.mode_ranks or settings.max_rank, state.most_dropped)
            return False
        cause = self._cause()
        if (cause in (NO_ROOM, ILL_CONDITIONED) or estimate > NO_DIGIT) and self._go_entrywise():
            state.failed_passes.append(math.inf)
            return True
        if cause:
            state.warnings["error"] = missed(tolerance, estimate, cause)
            return False
        self._aim_lower(estimate)
        state.failed_passes.append(estimate)
        return True

    def _cause(self) -> str | None:
        """Returns why tighter inner tolerances would not bring the estimate down, if that is so."""
        state = self.state
        settings = self.settings
        estimate = self.state.error_estimate or 0.0
        finished = [earlier for earlier in state.failed_passes if earlier < math.inf]
        # Bases grow in jumps, so one pass may gain nothing. And an error of the size of the solution cannot fall.
        slow = [earlier / 2 < estimate < 0.1 for earlier in finished[-2:]]
        low_rank = too_small(settings.mode_ranks or settings.max_rank)
        if self._limited(estimate):
            return low_rank
        if self._tail:
            return ROUGH_WAVE
        if self.run.stops.unresolved > estimate / 3:
            return TOO_NOISY
        if self.run.stops.clock_error > estimate / 3:
            return coarse_clock(settings.span)
        if settings.krylov not in KEPT_SPACES and (any(slow) or len(finished) > 1):
            return f"the {settings.krylov} Krylov space is too small"
        if self._rounding > estimate / 3 or self._is_tightest():
            return NO_ROOM
        if slow == [True, True] or len(finished) + 1 >= MOST_PASSES:
            return f"{low_rank}, or {ILL_CONDITIONED}" if state.most_dropped else ILL_CONDITIONED
        return None

    def _aim_lower(self, estimate: float) -> None:
        """Tightens the inner tolerances after a pass with this estimate of its error."""
        state = self.state
        tolerance = self.settings.tolerance
        assert tolerance
        # A method of low order pays dearly for a guess that is too tight.
        factor = max(AIM * min(tolerance / estimate, 1.0), 0.1 ** self.run.step_control.orders[0], TIGHTEST)
        state.tightening = max(state.tightening * factor, 10 * LEAST_TOLERANCE / tolerance)
