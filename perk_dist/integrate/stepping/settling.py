"""When a run over an infinite span has reached its steady state."""

import math
from collections.abc import Sequence

from perk_dist.arrays import Array, norm, pad
from perk_dist.cores.truncation import ROUNDING
from perk_dist.errors import ComputationError
from perk_dist.integrate.run import State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import BasisControl
from perk_dist.reduced.terms import Cores
from perk_dist.spaces.fields import Fields

# Settling takes a few dozen steps for each decade of time. Far more mean that the solution keeps moving.
MOST_SETTLING_STEPS = 3000
# The slowest eigenvector must have had this many time constants to show itself.
TIME_CONSTANTS = 10.0
# Steps that grow fourfold pass 12 decades in so many.
PLATEAU_STEPS = 20


class Settling:
    """The solution rests once it has stayed where it is while the elapsed time has tripled.

    That may be a plateau. So the run goes on until even a drift just above rounding would have shown.
    """

    def __init__(self, settings: Settings, fields: Fields) -> None:
        assert settings.tolerance
        self.fields = fields
        self.start = settings.span[0]
        self.tolerance = settings.tolerance
        self._since = 0.0  # the elapsed time at which it last had moved
        self._moved = math.inf  # since then
        self._peaks = {space.system.names[0]: 0.0 for space in fields.evolving}
        self._steps_at_rest = 0
        # A projection leaks a trace, or what a user's own term conserves, and that looks like a drift too.
        self._may_leak = fields.collective or any(space.system.trace is not None for space in fields.spaces)

    def _change(self, name: str, before: Array, cores: dict[str, Array]) -> float:
        """Returns the relative change of one unknown, and clears one that has died out."""
        S = cores[name]
        size = self.fields.team.share(norm(S))
        # No two runs agree on the rounding errors of their past. What a weak source builds up from here counts anew.
        if 0 < size < ROUNDING * self._peaks[name]:
            cores[name] = S = 0 * S
            self._peaks[name] = size = 0.0
        self._peaks[name] = max(self._peaks[name], size)
        # A solution that dies out is measured against what it has been.
        return self.fields.team.share(norm(S - pad(before, *S.shape)) / (max(size, 1e-6 * self._peaks[name]) or 1.0))

    def settled(self, controls: Sequence[BasisControl], state: State, before: Cores, cores: dict[str, Array]) -> bool:
        """Returns whether the step from `before` has ended at rest, and raises if it never will. Collective."""
        elapsed = state.t - self.start
        slowest = min(control.slowest_rate() for control in controls)
        resolution = max(control.space.resolution for control in controls)
        for control in (control for control in controls if not control.space.system.algebraic):
            control.space.tune(1 / elapsed if slowest == math.inf else slowest)
        self._moved += max(self._change(name, S, cores) for name, S in before.items() if name in self._peaks)
        if self._moved > self.tolerance:
            self._since = elapsed
            self._moved = 0.0
        at_rest = elapsed >= max(3 * self._since, TIME_CONSTANTS / slowest)
        self._steps_at_rest = self._steps_at_rest + 1 if at_rest else 0
        leaks = self._may_leak and not all(control.bases.whole for control in controls)
        leaks = leaks or controls[0].space.system.as_train  # its frames project, whatever its bases are
        rounding_would_show = 10 * elapsed * resolution > self.tolerance
        if at_rest and (leaks or rounding_would_show or self._steps_at_rest > PLATEAU_STEPS):
            return True
        if state.steps >= MOST_SETTLING_STEPS or elapsed * resolution > 1 or elapsed > 1e100:
            raise ComputationError(
                f"we found no steady state: the solution still changes at t = {state.t:.3g}; try a finite span"
            )
        return False
