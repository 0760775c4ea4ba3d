"""The times at which steps must end: the outputs, and the breaks of the data."""

import math
from bisect import bisect_right
from copy import copy

from perk_dist.equations.system import Systems
from perk_dist.integrate.run import resolved
from perk_dist.integrate.settings import Settings


class Stops:
    """Making one is collective, and the rest is local. Fixed steps keep to their grid, and know no breaks."""

    def __init__(self, systems: Systems, settings: Settings) -> None:
        pieces = [] if settings.step else resolved(systems, settings).values()
        self.start, self.end = settings.span
        self.outputs = settings.outputs
        # The relative errors of the time functions: their own noise, and that from rounding the times of the stages.
        self.unresolved = max((piece.error for piece in pieces), default=0.0)
        self.clock_error = max((piece.clock_error for piece in pieces), default=0.0)
        self._breaks = {t for piece in pieces for t in piece.breaks[1:-1].tolist()}
        self._breaks |= set() if settings.step else {t for term in systems.terms for t in term.features.breaks}
        self.breaks = sorted(self._breaks)
        self._times = sorted({*self.outputs, *self._breaks})

    def with_outputs(self, outputs: tuple[float, ...]) -> "Stops":
        other = copy(self)
        other.outputs = outputs
        other._times = sorted({*outputs, *self._breaks})
        return other

    def after(self, t: float) -> float:
        return self._times[bisect_right(self._times, t)]

    def break_after(self, t: float) -> float:
        place = bisect_right(self.breaks, t)
        return self.breaks[place] if place < len(self.breaks) else self.end

    def ahead(self, t: float, following: float) -> float:
        """Returns the time from the end of a step from t to the next output; zero if the step passes one."""
        return max(self.outputs[bisect_right(self.outputs, t)] - following, 0.0)

    def room(self, t: float) -> float:
        """Returns the distance between the stops before and after t."""
        place = bisect_right(self._times, t)
        return self._times[place] - (self._times[place - 1] if place else self.start)

    def length(self, t: float, following: float, h: float) -> float:
        """Returns h, or a rounding error less: the last stage must not see beyond a jump of a time function."""
        while following in self._breaks and t + h >= following:
            h -= math.ulp(following)
        return max(h, 0.0)
