"""The error of the result, from a second run that shares none of the first one's errors. All collective.

Local estimates cannot see how the dynamics amplify an error. So a companion runs alongside, with its own steps, bases
and samples at other tolerances. Its distance from the run bounds the run's error, unless both are equally wrong. Where
that exceeds the tolerance, both start again with tighter ones.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from perk_dist.arrays import Array
from perk_dist.equations.system import System
from perk_dist.errors import CallError, ComputationError
from perk_dist.integrate.causes import (
    ILL_CONDITIONED,
    NO_ROOM,
    TOO_NOISY,
    coarse_clock,
    dropped_too_much,
    missed,
    too_small,
)
from perk_dist.integrate.exact_run import ExactRun
from perk_dist.integrate.kept_run import KeptRun
from perk_dist.integrate.run import Record, Run, Start, State
from perk_dist.integrate.settings import DEFAULT_TOLERANCE, KRYLOV_PART, LEAST_TOLERANCE, RANK_PART, Settings
from perk_dist.integrate.steady_run import SteadyRun
from perk_dist.integrate.stepping_run import SteppingRun
from perk_dist.spaces.comparison import Comparison
from perk_dist.spaces.outputs import Output

# The companion's tolerances are this much looser. If its error is at least four times the run's, a third of their
# distance bounds that.
LOOSER, DISTANCE_PART = 10.0, 1 / 3
TIGHTER = 0.05
MOST_PASSES = 6
_PREFIX = "check_"

MakeRun = Callable[[System, Settings, State, Start], SteppingRun]


class CheckedRun:
    saves_enrichment = False

    def __init__(
        self, make_run: MakeRun, systems: list[System], settings: Settings, state: State, start: Start
    ) -> None:
        """The systems are prepared for the run and for its companion."""
        self.make_run = make_run
        self.systems, self.settings, self.state = systems, settings, state
        self.fresh = Start(start.initial, start.initial, {}, start.symmetric)
        self._begin(start)

    def _begin(self, start: Start) -> None:
        state, settings = self.state, self.settings.tightened(self.state.tightening)
        own = {name: block for name, block in start.arrays.items() if not name.startswith(_PREFIX)}
        theirs = {name.removeprefix(_PREFIX): block for name, block in start.arrays.items() if name not in own}
        self.run = self.make_run(self.systems[0], settings, state, start._replace(arrays=own))
        exact = self.systems[1].has_exact_flow
        # A looser companion errs more only if it differs in nothing else. Otherwise it must be the tighter one.
        self.reference = exact or self.run.truncates or settings.method != "auto"
        tolerance = min((settings.tolerance or DEFAULT_TOLERANCE) * (TIGHTER if self.reference else LOOSER), 0.1)
        tolerance = max(tolerance, 10 * LEAST_TOLERANCE)
        # What both runs may get wrong alike, if nothing amplifies it.
        self.inner = KRYLOV_PART * (self.settings.tolerance or tolerance)
        other = replace(
            settings, method="auto", c2=1.0, step=None, tolerance=tolerance, rank_tolerance=RANK_PART * tolerance,
            max_rank=settings.max_rank and 2 * settings.max_rank + 16, krylov="adaptive", krylov_size=None, poles=(),
            krylov_tolerance=KRYLOV_PART * tolerance,
            fewest_steps=settings.tightened(TIGHTER if self.reference else LOOSER).fewest_steps,
        )  # fmt: skip
        before = state.companion or State(settings.span[0])
        if any(state.t < t < before.t for t in settings.outputs):  # it has passed an output time that is new
            before, theirs = State(settings.span[0]), {}
        kind = KeptRun if not exact else ExactRun if settings.duration < math.inf else SteadyRun
        self.companion: Run | None = kind(self.systems[1], other, before, self.fresh._replace(arrays=theirs))
        self._steps, self._compare = self.companion.steps(), Comparison()
        self._rounding = 0.0
        self.run.team.log(
            f"check: pass {len(state.failed_passes) + 1}, with the inner tolerances times {state.tightening:.1e},"
            f" beside {'an exact' if exact else 'a stepping'} companion at the tolerance {tolerance:.1e}"
        )

    def output(self) -> Output:
        return self.run.output()

    def arrays(self) -> dict[str, Array]:
        self.state.companion = self.companion.state if self.companion else None
        theirs = self.companion.arrays() if self.companion else {}
        return self.run.arrays() | {_PREFIX + name: block for name, block in theirs.items()}

    def steps(self) -> Iterator[Record | None]:
        state = self.state
        while True:
            record = Record(state.t, 0.0, 0, 0, math.nan, math.nan, math.nan, math.nan)
            yield from self._catch_up(record)  # a checkpoint may have come between a step and its check
            for record in self.run.steps():
                yield record
                if record.step:
                    yield from self._catch_up(record)
            if not self._tighten():
                return
            kept = {key: text for key, text in state.warnings.items() if key == "start"}
            vars(state).update(
                vars(
                    State(
                        self.settings.span[0],
                        warnings=kept,
                        tightening=state.tightening,
                        failed_passes=state.failed_passes,
                    )
                )
            )
            del self.run, self.companion, self._steps, self._compare
            self._begin(self.fresh)
            yield None

    def _catch_up(self, record: Record) -> Iterator[Record]:
        state = self.state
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
        run, companion, settings = self.run, self.companion, self.settings
        if not companion:
            return 1.0
        with run.team.phase("output"):
            distance = self._compare(run.output(), companion.output(), feedback=not run.holds_factors)
        if self.state.t == settings.span[1]:
            self._rounding = run.rounding_error()
        # Errors scale with the tolerance only if nothing amplifies them, and a failed pass says that something does.
        alike = not (self.reference or self.state.failed_passes) and companion.state.flow == self.state.flow
        shared = companion.state.error_estimate or companion.state.dropped
        shared += run.unresolved + run.clock_error + self._rounding
        return (DISTANCE_PART if alike else 1.0) * distance + max(shared, self.inner)

    def _limited(self, error: float) -> bool:
        """Whether the limit on the rank may account for this error."""
        return self.state.most_dropped > min(error / 10, self.settings.tolerance or math.inf)

    def _tighten(self) -> bool:
        """After a pass: prepares another, unless the tolerance is met or cannot be."""
        state, settings, tolerance = self.state, self.settings, self.settings.tolerance
        estimate = state.error_estimate or 0.0
        self.run.team.log(f"check: pass {len(state.failed_passes) + 1} estimates the error at {estimate:.1e}")
        state.warnings.pop("error", None)
        limit = too_small(settings.max_rank)
        if not tolerance or estimate <= tolerance:
            if not tolerance and state.most_dropped > (settings.rank_tolerance or DEFAULT_TOLERANCE):
                state.warnings["error"] = dropped_too_much(settings.max_rank, state.most_dropped)
            return False
        # Bases grow in jumps, so one pass may gain nothing. And an error of the size of the solution cannot fall.
        slow = [earlier / 2 < estimate < 0.1 for earlier in state.failed_passes[-2:]]
        whole = (
            estimate if self.reference or state.failed_passes else estimate / DISTANCE_PART
        )  # as later passes estimate it
        # A method of low order pays dearly for a guess that is too tight.
        factor = 0.01 if any(slow[-1:]) else min(0.3 * tolerance / whole, 0.3)
        factor = max(factor, 0.1 ** self.run.step_control.orders[0], 1e-3)
        if self._limited(estimate):
            cause = limit
        elif self.run.unresolved > estimate / 3:
            cause = TOO_NOISY
        elif self.run.clock_error > estimate / 3:
            cause = coarse_clock(settings.span)
        elif self.run.fixed_spaces and (any(slow) or len(state.failed_passes) > 1):
            cause = f"the {settings.krylov} Krylov space is too small"
        elif self._rounding > estimate / 3 or tolerance * state.tightening < 20 * LEAST_TOLERANCE:
            cause = NO_ROOM
        elif slow == [True, True] or len(state.failed_passes) + 1 >= MOST_PASSES:
            cause = f"{limit}, or {ILL_CONDITIONED}" if state.most_dropped else ILL_CONDITIONED
        else:
            state.tightening = max(state.tightening * factor, 10 * LEAST_TOLERANCE / tolerance)
            state.failed_passes.append(whole)
            return True
        state.warnings["error"] = missed(tolerance, estimate, cause)
        return False
