"""Error control for the bases of an algebraic field, which are judged as those of a steady state. All collective."""

import math

from perk_dist.arrays import Array, norm
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.flows.steps.flow import Step
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import Assessment, BasisControl, Trial
from perk_dist.modes.facing import Sample
from perk_dist.reduced.terms import Cores
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.kept import KeptSpace


class AlgebraicControl(BasisControl):
    """The error of such a field is L^-1 times its residual at the same time, and does not add up."""

    def __init__(self, space: KeptSpace, settings: Settings, fields: Fields) -> None:
        super().__init__(space, settings)
        self.fields = fields
        self._slowest = space.bases[0].unit  # rate of its operator
        self._size = 0.0  # against which its errors have counted last

    def _load_scale(self, t: float, cores: Cores) -> float:
        return max(norm(cores[self.name]), self._size) * self._slowest

    def prepare(self, t: float, cores: Cores) -> dict[str, Array]:
        version = self.bases.version
        cores = super().prepare(t, cores)
        if self.bases.version != version:
            self.space.keep_solvable()
        return cores

    def _hold_terms(self, t: float, cores: Cores, tolerance: float) -> None:
        """Does nothing. The field changes with its bases, so `assess` sees to it that they hold its terms."""

    def assess(self, trial: Trial, terms: bool = True) -> Assessment:
        if self.bases.whole:
            return Assessment()
        space = self.space
        equation = space.equation()
        t = trial.t + trial.h
        cores = trial.kept
        S = self._own(cores)
        inverse = self.fields.algebraic_equations().inverses[self.name]
        with self.team.together("a term failed", local=not self.fields.collective):
            least = self.fields.least_norms(t, cores)[self.name]
        slowest = inverse.slowest if inverse.slowest < math.inf else self.bases[0].unit
        self._size, self._slowest = size, slowest = self.team.share((max(norm(S), least), slowest))
        if terms and space.general:
            load = size * slowest or self.team.share(max(self._projection_errors(t, cores)))
            if doubt := self._doubted_terms(trial, self.tolerance * load):
                return doubt
        if not size:
            return Assessment()
        samples = [Sample(S, 0.0, slowest, [(0.0, size)], self._images([(1.0, t, cores)]))]
        estimated = space.estimate(samples, equation.modes)
        return Assessment(estimated=estimated) if estimated.error > self.tolerance else Assessment(estimated.error)

    def conclude(self, trial: Trial, assessment: Assessment) -> float | None:
        error = super().conclude(trial, assessment)
        if error is None:
            self.space.keep_solvable()
        return error

    def stabilise(self, t: float, cores: Cores, h: float) -> bool:
        return False

    def slowest_rate(self) -> float:
        return math.inf


def consistent(fields: Fields, settings: Settings, t: float, cores: Cores) -> dict[str, Array]:
    """Returns the cores with the algebraic fields at the time t, once their bases have grown until they suffice."""
    controls = [AlgebraicControl(space, settings, fields) for space in fields.algebraic]
    try:
        while True:
            cores = fields.completed(t, cores)
            trial = Trial(t, 0.0, 0.0, cores, Step(cores, None), cores)
            if all(_suffices(control, trial) for control in controls):
                return dict(cores)
    except BlowUpError as error:
        raise ComputationError(f"at the start: {error}") from None


def _suffices(control: AlgebraicControl, trial: Trial) -> bool:
    control.space.ready()
    return control.conclude(trial, control.fields.on_cores(lambda: control.assess(trial))) is not None
