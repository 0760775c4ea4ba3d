"""What a run that enriches its bases in rounds learns from comparing them."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from perk_dist.arrays import Array, relative_error
from perk_dist.equations.system import System
from perk_dist.integrate.settings import Settings
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.spaces.kept import ErrorEstimate

# A round tells the error of an earlier one only if its residual is this much smaller.
SATURATED = 4.0
# Rounds aim for this fall, so that they mostly reach that one.
SATURATION = 8.0
# The error is taken to fall like the residual, within this factor.
SAFETY = 10.0
# It falls by no more than this, as a residual that swings may happen to be small at the times where it is sampled.
MOST_GAIN = 10.0
# An estimate has stalled if so many rounds have doubled the bases without halving it.
STALLED_ROUNDS = 8
# Rounding in a stiff operator stalls an estimate, up to this error.
# Above it, undamped eigenvectors are still being found one by one.
HIGHEST_STALL = 1e-5


T = TypeVar("T")


class Round(NamedTuple, Generic[T]):
    residuals: list[float]  # of each distinct mode, as the error that it would cause without amplification
    solution: T

    def fall(self, estimated: ErrorEstimate) -> float:
        """Returns the fall of the residuals since this round, in the mode where they fell least."""
        pairs = zip(estimated.per_mode, self.residuals)
        return max(mode.error and mode.error / (old or mode.error) for mode, old in pairs)

    def remaining_part(self, estimated: ErrorEstimate) -> float:
        """Returns the error now, over the change since this round."""
        part = SAFETY * max(self.fall(estimated), estimated.rounding / max(self.residuals))
        return min(max(part, 1 / MOST_GAIN if estimated.error else 0.0), 1.0)


class Rounds(Generic[T]):
    """The rounds so far, each with its solution, and the residuals that the next ones aim for. Local.

    Once the residuals are that small, the solution is compared with that of a `coarse` round. If the change shows an
    error above the tolerance, the dynamics amplify the residual, and the aims are lowered.
    """

    def __init__(self, count: int, settings: Settings) -> None:
        assert settings.tolerance
        self.tolerance = settings.tolerance
        self.aims = [min(settings.krylov_tolerance, settings.tolerance / 2) / 2**0.5] * count
        self.searched = False  # for eigenvectors that no residual shows
        self.earlier: list[Round[T]] = []
        self.errors: list[float] = []  # that the comparisons have shown
        self._level, self._level_rounds = ErrorEstimate(math.inf), 0  # where the estimate has stayed, for how long

    def reached(self, estimated: ErrorEstimate) -> bool:
        """Returns whether the residuals are as small as the aims, or as they will get."""
        return self._stalled(estimated) or all(mode.error <= aim for mode, aim in zip(estimated.per_mode, self.aims))

    def _stalled(self, estimated: ErrorEstimate) -> bool:
        tried = self._level_rounds >= STALLED_ROUNDS and estimated.columns >= 2 * self._level.columns
        return tried and self._is_level(estimated) and estimated.error < HIGHEST_STALL

    def _is_level(self, estimated: ErrorEstimate) -> bool:
        """Returns whether the estimate has neither halved nor clearly grown, as it does at a further eigenvector."""
        return self._level.error / 2 < estimated.error < SATURATION * self._level.error

    def least_error(self, estimated: ErrorEstimate) -> float:
        """Returns what the residuals say once they are `reached`.

        Their rounding errors alone do not fail the tolerance.
        """
        error = min(estimated.error + estimated.rounding, self.tolerance / 4)
        return max(error, estimated.error) if self._stalled(estimated) else error

    def coarse(self, estimated: ErrorEstimate) -> Round[T] | None:
        """Returns the latest round whose residuals were clearly larger."""
        return next(
            (past for past in reversed(self.earlier) if any(past.residuals) and past.fall(estimated) <= 1 / SATURATED),
            None,
        )

    def stuck(self, estimated: ErrorEstimate, error: float) -> bool:
        """Returns whether more rounds would not lower this error.

        What two more comparisons have not halved is rounding.
        """
        return self._stalled(estimated) or (len(self.errors) > 2 and min(error, 1.0) > self.errors[-2] / 2)

    def aim_lower(self, estimated: ErrorEstimate, error: float) -> None:
        """Lowers the aims after a comparison has shown this error, which is infinite if there was no coarse round."""
        self.errors.append(min(error, 1.0))
        self.aims = [(mode.error or aim) / SATURATION for mode, aim in zip(estimated.per_mode, self.aims)]

    def add(self, estimated: ErrorEstimate, solution: T) -> None:
        self.earlier.append(Round([mode.error for mode in estimated.per_mode], solution))
        self._level_rounds += 1
        if not self._is_level(estimated):
            self._level = estimated.brief()
            self._level_rounds = 0

    @property
    def nearly_done(self) -> bool:
        """Whether the latest growth and two more would reach the aims, if each gains like the one before."""
        if len(self.earlier) < 2:
            return False
        before, latest = (max(past.residuals) for past in self.earlier[-2:])
        return latest < before and latest * (latest / before) ** 3 <= min(self.aims)

    @property
    def may_pause(self) -> bool:
        """A resumed run has forgotten its rounds, so it must get as far as a comparison before it is stopped again."""
        return len(self.earlier) > 1 or not self.errors


def relative_change(bases: Bases[Basis], system: System) -> Callable[[Array, Array], float]:
    """Returns a local function from S and a change of it to the relative change of X or a readout. Collective."""
    readouts = system.readouts(bases).values()

    def change(S: Array, D: Array) -> float:
        pairs = [(bases.users_norm(D), bases.users_norm(S))]
        pairs += [(measure.of(D), measure.size) for measure in (readout.measure(0.0, S) for readout in readouts)]
        return max(relative_error(part, whole) for part, whole in pairs)

    return change
