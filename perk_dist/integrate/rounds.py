"""What a run that enriches its bases in rounds learns from comparing them."""

from collections.abc import Callable, Sequence

from perk_dist.arrays import Array
from perk_dist.equations.system import System
from perk_dist.krylov.bases import Bases
from perk_dist.krylov.basis import Basis
from perk_dist.spaces.gain import Gain
from perk_dist.spaces.kept import ErrorEstimate

# A round tells the error of an earlier one only if its residual is this much smaller. Rounds aim for the second.
SATURATED, SATURATION = 4.0, 8.0
# The error is taken to fall like the residual, within this factor; and by no more than the second.
SAFETY, MOST_GAIN = 10.0, 30.0


def fall(earlier: Sequence[float], estimated: ErrorEstimate) -> float:
    """Of the residuals since a round with these, on the side where they fell least."""
    return max(side.error and side.error / (old or side.error) for side, old in zip(estimated.sides, earlier))


def remaining_part(earlier: Sequence[float], estimated: ErrorEstimate) -> float:
    """The error now, over the change since a round with these residuals."""
    part = SAFETY * max(fall(earlier, estimated), estimated.rounding / max(earlier))
    return min(max(part, 1 / MOST_GAIN if estimated.error else 0.0), 1.0)


def relative_change(bases: Bases[Basis], system: System) -> Callable[[Array, Array], float]:
    """Collective. Gives a local function from S and a change of it to the relative change of the user's X or K."""
    gain = system.quadratic and Gain.of(bases, system.quadratic)

    def change(S: Array, D: Array) -> float:
        pairs = [(bases.users_norm(D), bases.users_norm(S))]
        pairs += [(gain.change(0.0, D), gain.norm(0.0, S))] if gain else []
        return max(part / (whole or part or 1.0) for part, whole in pairs)

    return change
