"""A stop in the midst of work that leaves no checkpoint, such as the set-up. Local, and without MPI.

A run stops after a step or a round, with a checkpoint. This is for when the first one does not come soon.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from perk_dist.errors import Stopped
from perk_dist.parallel.signals import first_request

# Work gets this long beyond the time limit or a signal to reach a checkpoint.
GRACE_SECONDS = 5.0
_limits: list[float] = []
_postponed: list[bool] = []


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    _limits.append(time.monotonic() + (math.inf if seconds is None else seconds))
    try:
        yield
    finally:
        _limits.pop()


@contextmanager
def postponed() -> Iterator[None]:
    """Puts off a stop for as long as it would lose work that a checkpoint could hold."""
    _postponed.append(True)
    try:
        yield
    finally:
        _postponed.pop()


def overdue() -> str | None:
    """Returns the reason to stop at once, if there is one."""
    late = -math.inf if _postponed else time.monotonic() - GRACE_SECONDS
    return "a signal" if first_request() < late else "the time limit" if min(_limits, default=math.inf) < late else None


def stop_for(reason: str | None) -> None:
    if reason:
        raise Stopped(
            f"stopped by {reason} before the first step was done, so this run needs more time; any checkpoint stays"
        )
