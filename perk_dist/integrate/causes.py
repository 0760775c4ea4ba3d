"""The words for a tolerance that was missed, and for its causes. All runs use these."""

import math

AMPLIFIED = "rounding errors are amplified, as the problem is ill conditioned or the tolerance too tight"
TOO_NOISY = "a time function is too rough or too noisy to be resolved"
ROUGH_WAVE = "the wave is not smooth, as where the start misses the boundary values; its rate suffers most"
ILL_CONDITIONED_MASS = "the mass matrix is so ill conditioned that the last digits of its entries count"
NO_ROOM = "rounding errors leave no room for tighter inner tolerances"
ILL_CONDITIONED = "the problem is ill conditioned, and tighter inner tolerances did not help"


def missed(tolerance: float, estimate: float, cause: str) -> str:
    return f"the tolerance {tolerance:.1e} is not met: the error is estimated at up to {estimate:.1e} because {cause}"


def too_small(rank: int | tuple[int, ...] | None) -> str:
    return f"rank {rank} is too small for the solution"


def dropped_too_much(rank: int | tuple[int, ...] | None, dropped: float) -> str:
    """Where there is no estimate of the error to hold against a tolerance."""
    return f"{too_small(rank)}: what was dropped adds up to {dropped:.1e} of its norm"


def coarse_clock(span: tuple[float, float]) -> str:
    return (
        f"the span starts at {span[0]:.10g}, where times differ by at least {math.ulp(span[0]):.1e};"
        " count the time from the start of the span"
    )
