"""What a run that enriches its bases in rounds learns from comparing them."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from perk_dist.arrays import Array
from perk_dist.equations.system import System
from perk_dist.integrate.settings import Settings
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.spaces.kept import ErrorEstimate

# A round tells the error of an earlier one only if its residual is this much smaller. Rounds aim for the second.
SATURATED, SATURATION = 4.0, 8.0
# The error is taken to fall like the residual, within this factor; and by no more than the second.
SAFETY, MOST_GAIN = 10.0, 30.0


T = TypeVar("T")


class Round(NamedTuple, Generic[T]):
    residuals: list[float]  # of each distinct mode, as the error that it would cause without amplification
    solution: T

    def fall(self, estimated: ErrorEstimate) -> float:
        """Of the residuals since this round, in the mode where they fell least."""
        pairs = zip(estimated.per_mode, self.residuals)
        return max(mode.error and mode.error / (old or mode.error) for mode, old in pairs)

    def remaining_part(self, estimated: ErrorEstimate) -> float:
        """The error now, over the change since this round."""
        part = SAFETY * max(self.fall(estimated), estimated.rounding / max(self.residuals))
        return min(max(part, 1 / MOST_GAIN if estimated.error else 0.0), 1.0)


class Rounds(Generic[T]):
    """The rounds so far, each with its solution, and the residuals that the next ones aim for. Local.

    Once the residuals are that small, the solution is compared with that of a `coarse` round. If the change shows an
    error above the tolerance, the dynamics amplify the residual, and the aims are lowered.
    """

    def __init__(self, count: int, settings: Settings) -> None:
        assert settings.tolerance
        self.aims = [min(settings.krylov_tolerance, settings.tolerance / 2) / 2**0.5] * count
        self.earlier: list[Round[T]] = []
        self.errors: list[float] = []  # that the comparisons have shown

    def reached(self, estimated: ErrorEstimate) -> bool:
        return all(mode.error <= aim for mode, aim in zip(estimated.per_mode, self.aims))

    def coarse(self, estimated: ErrorEstimate) -> Round[T] | None:
        """The latest round whose residuals were clearly larger."""
        return next((past for past in reversed(self.earlier) if past.fall(estimated) <= 1 / SATURATED), None)

    def stuck(self, error: float) -> bool:
        """What two more comparisons have not halved is rounding."""
        return len(self.errors) > 2 and min(error, 1.0) > self.errors[-2] / 2

    def aim_lower(self, estimated: ErrorEstimate, error: float) -> None:
        """After a comparison that has shown this error, which is infinite if there was no coarse round."""
        self.errors.append(min(error, 1.0))
        self.aims = [(mode.error or aim) / SATURATION for mode, aim in zip(estimated.per_mode, self.aims)]

    def add(self, estimated: ErrorEstimate, solution: T) -> None:
        self.earlier.append(Round([mode.error for mode in estimated.per_mode], solution))

    @property
    def may_pause(self) -> bool:
        """A resumed run has forgotten its rounds, so it must get as far as a comparison before it is stopped again."""
        return len(self.earlier) > 1 or not self.errors


def relative_change(bases: Bases[Basis], system: System) -> Callable[[Array, Array], float]:
    """Collective. Gives a local function from S and a change of it to the relative change of X or a readout."""
    readouts = system.readouts(bases).values()

    def change(S: Array, D: Array) -> float:
        pairs = [(bases.users_norm(D), bases.users_norm(S))]
        pairs += [(measure.of(D), measure.size) for measure in (readout.measure(0.0, S) for readout in readouts)]
        return max(part / (whole or part or 1.0) for part, whole in pairs)

    return change
