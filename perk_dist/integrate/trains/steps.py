"""The method that steps a train, and the control of its bases."""

import math
from collections.abc import Sequence
from contextlib import suppress

from perk_dist.arrays import TINY, Array
from perk_dist.cores.train import Core, Train
from perk_dist.errors import BlowUpError
from perk_dist.flows.steps.costs import Cost
from perk_dist.flows.steps.flow import Step
from perk_dist.flows.trains.sweeps import RADAU_STAGES, Limits, radau_step
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import Assessment, BasisControl, Trial
from perk_dist.integrate.stepping.flow_choice import Attempt, Choice
from perk_dist.modes.facing import Sample
from perk_dist.reduced.terms import Cores
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.kept import OVERSHOOT
from perk_dist.spaces.trains import MissedFibres, TrainSpace

# The name of its flow.
SWEEPS = "sweeps"
# A run of so many steps may leave the whole of the sweeps' tolerance in each, as their errors are mostly unrelated.
FREE_STEPS = 10
# A density may lose so many tolerances of its mass over the span. Its marginals err by about twice that.
LOST_MASS = 0.8
# A step's loss counts for no more than this factor, as it is noisy.
MOST_CAUTION_CHANGE = 8.0
# The sweeps' tolerance falls no further than this for the sake of the mass. The rest is left to the check.
MOST_CAUTION = 0.02


class SweepMethod:
    """Radau IIA collocation, solved in sweeps. It is implicit in all terms. Local."""

    holds_factors = False

    def __init__(self, space: TrainSpace) -> None:
        self.space = space
        self.memory = space.team.memory
        self._caution = 1.0  # a factor on the tolerance of the sweeps
        self._tried: tuple[float, Train] | None = None  # the time from which the latest step was taken, and its end

    def use(self, flow: str, settings: Settings) -> tuple[int, int]:
        self.tolerance = settings.tolerance or settings.krylov_tolerance
        return 2 * RADAU_STAGES - 1, 2 * RADAU_STAGES - 2

    def step(self, fields: Fields, cores: dict[str, Array], attempt: Attempt) -> tuple[Choice, Step | None]:
        t, h, share, *_ = attempt
        space = self.space
        name = space.system.names[0]
        S: Core = cores[name]
        end = S
        error = 0 * S
        if S.size and h:
            # A step that is taken again begins with the frames that it has found.
            guess = self._tried[1].padded(*S.shape) if self._tried and self._tried[0] == t else S
            self._tried = None
            limits = Limits(self._caution * self.tolerance * min(1.0, FREE_STEPS * share), self.memory)
            end, error = radau_step(space.train_equation(), t, S, h, guess, limits)
            self._tried = t, end
            end = self._kept_mass(S, end, share) if space.system.density else end
        return Choice(SWEEPS, Cost(0.0, math.inf)), Step({name: end}, {name: error})

    def _kept_mass(self, start: Train, end: Train, share: float) -> Train:
        """Returns the end of a step of a density, and lets the mass that it has lost set the cuts of the next.

        Outputs get their mass back. On the way to a stationary state each step must, or it would drain for ever.
        """
        before = self.space.mass(start)
        after = self.space.mass(end)
        if self.space.duration == math.inf:
            return end * (before / after) if before > 0 < after else end
        allowed = LOST_MASS * self.tolerance * share * abs(before)
        factor = min(max(allowed / (abs(after - before) or TINY), 1 / MOST_CAUTION_CHANGE), MOST_CAUTION_CHANGE)
        self._caution = min(max(self._caution * factor**0.5, MOST_CAUTION), 1.0)
        return end


class TrainControl(BasisControl):
    """Each basis is assessed between the frames of the end of a step. The bases only grow."""

    space: TrainSpace
    _missed: Sequence[MissedFibres] = ()  # by the latest assessment

    def prepare(self, t: float, cores: Cores) -> dict[str, Array]:
        """Lets the bases hold the pointwise terms before the first step, which else could be all rounding errors."""
        if self._version is None:
            self.stabilise(t, cores, 0.0)
            self._version = self.bases.version
        return dict(cores)

    def stabilise(self, t: float, cores: Cores, h: float) -> bool:
        """Sweeps do not settle while the bases miss much of a pointwise term. Returns whether they have grown."""
        space = self.space
        version = self.bases.version
        if space.pointwise:
            space.ready()
            S: Core = self._own(cores)
            atol = self.team.share(self.tolerance * self._load_scale(t, cores))
            with suppress(BlowUpError):  # the step will report it
                for missed in self.team.settle("a term failed", lambda: space.missed_fibres(t, S, atol)):
                    space.take_up(t, missed, atol)
            space.check_size(self.tolerance)
        return self.bases.version != version

    def assess(self, trial: Trial, terms: bool = True) -> Assessment:
        space = self.space
        t = trial.t + trial.h
        Z: Core = trial.step.end[self.name]
        if self.bases.whole or not Z.size:
            return Assessment()
        size, rate, forgetting, decay, atol, kept = self._outlook(trial)
        atol /= len(self.bases) ** 0.5
        self._missed = space.missed_fibres(t, Z, atol) if terms else ()
        if self._missed:
            return Assessment(projection_errors=[], atol=atol)
        samples = [Sample(Z, rate, forgetting, [(0.0, size)], (), decay)] if size else []
        return self._judged(space.estimate_at(t, samples), trial.h, kept)

    def conclude(self, trial: Trial, assessment: Assessment) -> float | None:
        if assessment.projection_errors is not None:
            version = self.bases.version
            for missed in self.team.share(self._missed):
                self.space.take_up(trial.t + trial.h, missed, OVERSHOOT * assessment.atol)
            self.space.check_size(self.tolerance)
            if self.bases.version != version:
                return None
            assessment = self.team.settle("a step failed", lambda: self.assess(trial, terms=False))
        return super().conclude(trial, assessment)

    def slowest_rate(self) -> float:
        return self.team.share(self.space.least_rate())
