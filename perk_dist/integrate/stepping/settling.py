"""When a run over an infinite span has reached its steady state."""

import math

from perk_dist.arrays import Array, norm, pad
from perk_dist.cores.truncation import ROUNDING
from perk_dist.equations.system import System
from perk_dist.errors import ComputationError
from perk_dist.integrate.run import State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import BasisControl

# Settling takes a few dozen steps for each decade of time. Far more mean that the solution keeps moving.
MOST_SETTLING_STEPS = 3000
# The slowest mode must have had this many time constants to show itself.
TIME_CONSTANTS = 10.0
# Steps that grow fourfold pass 12 decades in so many.
PLATEAU_STEPS = 20


class Settling:
    """The solution rests once it has stayed where it is while the elapsed time has tripled.

    That may be a plateau. So the run goes on until even a drift just above rounding would have shown.
    """

    def __init__(self, settings: Settings, system: System) -> None:
        assert settings.tolerance
        self.start, self.tolerance = settings.span[0], settings.tolerance
        self._since, self._moved, self._peak, self._steps_at_rest = 0.0, math.inf, 0.0, 0
        # A projection leaks a trace, or what a user's own term conserves, and that looks like a drift too.
        self._may_leak = system.trace is not None or any(term.collective for term in system.terms)

    def has_died_out(self, S: Array) -> bool:
        """Whether it has just fallen below the rounding errors of its past, on which no two runs agree. Local."""
        died = 0 < norm(S) < ROUNDING * self._peak
        if died:  # what a weak source builds up from here counts by itself
            self._peak = 0.0
        return died

    def settled(self, basis_control: BasisControl, state: State, S: Array) -> bool:
        """After each step. Raises if it never will. Collective."""
        assert basis_control.latest
        elapsed, slowest = state.t - self.start, basis_control.slowest_rate()
        basis_control.space.tune(min(slowest, 1 / elapsed) if slowest == math.inf else slowest)
        change = norm(S - pad(basis_control.latest.start, *S.shape))
        self._peak = max(self._peak, norm(S))
        # A solution that dies out is measured against what it has been.
        self._moved += basis_control.team.share(change / (max(norm(S), 1e-6 * self._peak) or 1.0))
        if self._moved > self.tolerance:
            self._since, self._moved = elapsed, 0.0
        self._steps_at_rest = (
            self._steps_at_rest + 1 if elapsed >= max(3 * self._since, TIME_CONSTANTS / slowest) else 0
        )
        leaks = self._may_leak and not basis_control.bases.whole
        rounding_would_show = 10 * elapsed * basis_control.space.resolution > self.tolerance
        if self._steps_at_rest and (leaks or rounding_would_show or self._steps_at_rest > PLATEAU_STEPS):
            return True
        if state.steps >= MOST_SETTLING_STEPS or elapsed * basis_control.space.resolution > 1 or elapsed > 1e100:
            raise ComputationError(
                f"we found no steady state: the solution still changes at t = {state.t:.3g}; try a finite span"
            )
        return False
