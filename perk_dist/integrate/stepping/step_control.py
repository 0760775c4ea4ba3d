"""The choice of step sizes. Local; every rank gets the same answers from the same errors."""

import math
from typing import Protocol

from perk_dist.errors import BlowUpError, BreakdownError, ComputationError, InputError, UndefinedError
from perk_dist.integrate.causes import coarse_clock
from perk_dist.integrate.settings import MOST_STEPS, Settings

FIRST_STEP = 1e-4  # of the span
# A step is this part of the one that would just meet the target, so that few are rejected.
STEP_SAFETY = 0.9
# The estimate holds only near the step that was taken, so the next is at most so many times as long.
MOST_STEP_GROWTH = 4.0
# And at least this part of it.
MOST_SHRINKING = 0.1


class StepControl(Protocol):
    """Chooses the steps of a run. `error` is a step's relative error estimate, and `size` the norm at its start."""

    h: float  # the step that it wants next
    orders: tuple[int, int]  # of the flow, and the power of h in its error estimate
    tolerance: float

    def propose(self, t: float, stop: float) -> tuple[float, float]:
        """Returns the next time, which is at most `stop`, and the step to it."""

    def share(self, h: float, steps: int) -> float:
        """Returns the part of a tolerance on the result that the step h may spend, after so many steps."""

    def tolerates(self, t: float, h: float, error: float, size: float, share: float) -> bool:
        """Returns whether the step is accurate enough. It changes nothing."""

    def accepts(self, t: float, h: float, error: float, size: float, share: float) -> bool:
        """Returns whether the step is accurate enough, and sets the next one."""

    def limit(self, stable_step: float, room: float) -> None:
        """Keeps the next step stable, if it is free. `room` is the time between the stops round the latest step."""

    def recover(self, t: float, h: float, size: float, cause: BlowUpError) -> None:
        """Shortens the next step after an overflow in this one, or raises."""


class FixedSteps:
    """Keeps to the grid start + n * step, which output times do not shift."""

    orders = (0, 0)
    tolerance = math.inf

    def __init__(self, settings: Settings, step: float) -> None:
        self.start = settings.span[0]
        self.duration = settings.duration
        self.h = step
        self.slack = max(1e-9 * step, 4 * math.ulp(max(map(abs, settings.span))))

    def propose(self, t: float, stop: float) -> tuple[float, float]:
        following = self.start + self.h * (math.floor((t - self.start + self.slack) / self.h) + 1)
        following = stop if following >= stop - self.slack else following
        return following, self.h if abs(following - t - self.h) <= self.slack else following - t

    def share(self, h: float, steps: int) -> float:
        return min(1.0, self.h / self.duration)

    def accepts(self, t: float, h: float, error: float, size: float, share: float) -> bool:
        return True

    tolerates = accepts

    def limit(self, stable_step: float, room: float) -> None:
        pass

    def recover(self, t: float, h: float, size: float, cause: BlowUpError) -> None:
        raise ComputationError(
            f"blow-up in the step from t = {t:g}, where the norm is {size:.3g}: {cause}."
            " If the true solution is bounded, shorten the step or give a tolerance"
        )


class AdaptiveSteps:
    orders = (4, 4)

    def __init__(self, settings: Settings, duration: float, h: float | None) -> None:
        """`duration` is that of the span, or a time scale if that is infinite."""
        assert settings.tolerance
        self.duration = duration
        self.tolerance = settings.tolerance
        self.max_step = settings.max_step or math.inf
        self.longest = settings.longest_step
        self.span = settings.span
        self.stable_part = settings.stable_part
        self.h = max(min(h or _on_grid(FIRST_STEP * duration), self.longest), self._shortest(self.span[0]))
        self._rejected = False

    def propose(self, t: float, stop: float) -> tuple[float, float]:
        if t + min(1.1 * self.h, self.max_step) >= stop:
            return stop, stop - t
        return t + self.h, (t + self.h) - t

    def share(self, h: float, steps: int) -> float:
        # Both terms add up to about 1. The second spares the tiny steps of an initial layer.
        return min(1.0, max(h / self.duration, 10 / (steps + 10) ** 2))

    def _target(self, share: float) -> tuple[int, float]:
        order, part = error_target(self.orders, share)
        return order, part * self.tolerance

    def tolerates(self, t: float, h: float, error: float, size: float, share: float) -> bool:
        # From exactly zero, a source that sets in slowly has the same relative error at any step.
        return error <= self._target(share)[1] or (size == 0 and math.isfinite(error) and h <= 1e3 * self._shortest(t))

    def accepts(self, t: float, h: float, error: float, size: float, share: float) -> bool:
        order, target = self._target(share)
        accepted = self.tolerates(t, h, error, size, share)
        factor = step_factor(error, target, order)
        if not accepted:
            self._shorten(t, h * factor, size, f"the error estimate stays at {error:.1e}")
        elif error <= target:
            longest = max(self.h, h) if self._rejected else math.inf
            wanted = h * factor if h >= 0.9 * self.h else max(h * factor, self.h)
            self.h = _on_grid(max(min(wanted, longest, self.longest), self._shortest(t)))
        self._rejected = not accepted
        return accepted

    def recover(self, t: float, h: float, size: float, cause: BlowUpError) -> None:
        if isinstance(cause, UndefinedError) and MOST_SHRINKING * h < self._shortest(t):
            message = (
                f"{cause}, however short the step. Check where it is defined; the solution has the norm {size:.3g}"
            )
            raise BreakdownError(message).between(t, t)
        self._shorten(t, MOST_SHRINKING * h, size, str(cause))
        self._rejected = True

    def limit(self, stable_step: float, room: float) -> None:
        if self.h <= self.stable_part * stable_step:
            return
        needed = max(self.duration / MOST_STEPS, self._shortest(max(map(abs, self.span))))
        if stable_step < min(needed, room):  # between close stops, the choice of a flow has no reason to change yet
            raise ComputationError(
                f"stability bounds explicit steps to {stable_step:.1e}; the method auto is not bound"
            )
        self.h = self.stable_part * _on_grid(stable_step)

    def _shortest(self, t: float) -> float:
        return 16 * math.ulp(max(abs(t), 1e-3 * self.duration))

    def _shorten(self, t: float, h: float, size: float, cause: str) -> None:
        if self._shortest(t) > h >= self._shortest(t - self.span[0]):
            raise InputError(f"a step of {h:.1e} is needed, but {coarse_clock(self.span)}")
        if h < self._shortest(t):
            raise BreakdownError(
                f"the step fell to {h:.1e} at t = {t:.9g}, where the norm is {size:.3g}: {cause}."
                f" The solution blows up there, or the tolerance {self.tolerance:g} is out of reach"
            ).between(t, t)
        self.h = _on_grid(h)


def error_target(orders: tuple[int, int], share: float) -> tuple[int, float]:
    """Returns the power of h by which a step is chosen, and the part of the tolerance that its estimate may be."""
    order, error_order = orders
    if error_order > order:  # the estimate is the method's own error, which adds up
        return order, share
    return error_order, 1.0


def step_factor(error: float, target: float, order: int) -> float:
    """Returns by how much a step with this error may change, so that the next one meets the target."""
    if not error < math.inf:
        return MOST_SHRINKING
    factor = STEP_SAFETY * (target / error) ** (1 / order) if error else math.inf
    return min(max(factor, MOST_SHRINKING), MOST_STEP_GROWTH)


def _on_grid(h: float) -> float:
    """Rounds h down to one of 8 values per octave, so that rounding errors do not change the sequence of steps."""
    mantissa, exponent = math.frexp(h)
    return math.ldexp(math.floor(16 * mantissa) / 16, exponent)
