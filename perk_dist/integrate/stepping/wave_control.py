"""Error control for the bases of a wave, X'' = L X + G, which hold its value and its rate.

The error of the value follows e'' = L e + w for the residual w. If w swings with a frequency omega, it leaves about
(omega^2 - L)^-1 w, or over a span T up to omega T times that where it resonates. The rate is left to the check.
"""

import math
from itertools import cycle, islice

import numpy as np

from perk_dist.arrays import Array, adjoint, dominant, norm
from perk_dist.cores.products import mode_dot, unfold
from perk_dist.errors import ComputationError
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import Assessment, BasisControl, Trial
from perk_dist.linalg.blocks.tall import inner, tall_norm
from perk_dist.modes.enrichment import GROWTH_SHARE
from perk_dist.modes.facing import Sample
from perk_dist.modes.mode import Mode
from perk_dist.modes.poles import grid_poles
from perk_dist.reduced.terms import Cores
from perk_dist.spaces.fields import RESTING_PART
from perk_dist.spaces.kept import KeptSpace

# So many columns cost about as much as the step and the estimate of one more round.
LEAST_GROWTH = 4
# A residual that resonates falls fast as the basis grows. One that falls by less than this is that of a rough tail.
STALLED = 3.0
# A jump takes about all the rows of its mode. So its tail is given up once a basis has this many columns.
ROUGH_COLUMNS = 200
# By then a round gains orders of magnitude on smooth data, and less than this on a jump.
ROUGH_GAIN = 10.0
# A tail as large as this is never given up.
LARGEST_TAIL = 0.1
# Nor is one in a mode that is at most so many times as long as its basis, and can soon be whole.
NEARLY_WHOLE = 5


def _is_large(basis: Mode) -> bool:
    """Returns whether it has columns enough for any smooth data, and is still far from whole."""
    return ROUGH_COLUMNS <= basis.size < basis.pencil.layout.size / NEARLY_WHOLE


class WaveControl(BasisControl):
    """The control of the bases that the value and the rate of a wave share. Its own core is that of the value."""

    def __init__(self, space: KeptSpace, settings: Settings, may_be_whole: bool) -> None:
        super().__init__(space, settings)
        self._latest, self._rough = math.inf, 0.0  # the estimates before the last round, and where rounds stalled
        self.has_given_up = False
        self._may_be_whole = may_be_whole
        self._poles = settings.given_poles

    def _load_scale(self, t: float, cores: Cores) -> float:
        return self.space.amplitudes(cores)[1] / self.duration

    def _compress(self, t: float, cores: Cores, trial: Trial) -> Cores:
        """Returns the cores as they are, since the bases of a wave are never compressed.

        A Krylov space that has been cut has a residual of many directions, and grows back far larger.
        """
        return cores

    def assess(self, trial: Trial, terms: bool = True) -> Assessment:
        if self.bases.whole:
            return Assessment()
        t = trial.t + trial.h
        S = trial.kept[self.name]
        equation = self.space.equation()
        (value, rate), omega = self.team.share((self.space.amplitudes(trial.kept), self.space.frequency(S)))
        if terms and (doubt := self._doubted_terms(trial, self.tolerance * rate / self.duration)):
            return doubt
        if not value:
            return Assessment()
        swings = omega * self.duration
        samples = [Sample(S, omega**2, omega**2, [(0.0, value / swings)], self._images([(1.0, t, trial.kept)]))]
        estimated = self.space.estimate(samples, equation.modes)
        error = estimated.error
        allowed = LARGEST_TAIL if self.has_given_up else self.tolerance
        if error <= self.tolerance or error <= min(STALLED * self._rough, swings * allowed):
            return Assessment(error / swings)
        return Assessment(estimated=estimated)

    def tail(self, cores: Cores) -> float:
        """Returns the relative error of the rate in what the bases have given up: the faster half of their Ritz
        vectors.

        Those have the energy of the tail, half of it in the rate, but not its phase.
        """
        if not self.has_given_up:
            return 0.0
        R = self.bases.fit(cores[self.space.system.names[1]])
        modes = enumerate(self.bases.linear_part())
        faster = {k: mode.schur[1][:, mode.size // 2 :] for k, mode in modes if mode.size >= ROUGH_COLUMNS}
        parts = [norm(mode_dot(R, adjoint(Z), k)) for k, Z in faster.items()]
        return self.team.share(2 * math.hypot(*parts) / max(norm(R), RESTING_PART * self.space.amplitudes(cores)[1]))

    def conclude(self, trial: Trial, assessment: Assessment) -> float | None:
        """A wave needs ever more columns as it spreads, all at one pole. So a basis that grows, grows by a share."""
        before = self.bases.shape
        omega = self.team.share(self.space.frequency(trial.kept[self.name]))
        if assessment.projection_errors is None:
            self._note(assessment.estimated.error if assessment.estimated else assessment.error * omega * self.duration)
        if assessment.estimated and not self._may_be_whole:
            self._refuse_jump(trial.kept[self.name])
        error = super().conclude(trial, assessment)
        self._latest = assessment.estimated.error if assessment.estimated else math.inf
        if not assessment.estimated:
            return error
        for k, (mode, size) in enumerate(zip(self.bases, before)):
            poles = self._poles(k) or grid_poles(mode.unit, np.array([omega**2])).tolist()
            count = round((1 + GROWTH_SHARE) * size) + LEAST_GROWTH - mode.size if mode.size > size else 0
            mode.arnoldi(mode.Q[:, -1:], islice(cycle(poles), max(count, 0)), mode.unit)
        return error

    def _note(self, estimate: float) -> None:
        """Notes what the latest round has gained, if the bases have just grown."""
        large = any(map(_is_large, self.bases))
        gives_up = large and self._latest / ROUGH_GAIN < estimate < LARGEST_TAIL
        if estimate > self.tolerance and (gives_up or STALLED * estimate > self._latest):
            self._rough = estimate
            self.has_given_up = self.has_given_up or gives_up

    def _refuse_jump(self, S: Array) -> None:
        """Raises if a large basis still grows, and too much of the energy of S swings at the scale of the grid."""
        for mode, basis in enumerate(self.bases):
            pencil = basis.pencil
            if not (_is_large(basis) and pencil.diffusion):
                continue
            x = basis.lift(self.team.decide(lambda C: dominant(C, 0.0)[:, :1], unfold(self.bases.fit(S), mode)))
            image = pencil.A @ x
            energy = abs(inner(self.team, x, image).sum()) * pencil.diffusion
            tail = self.team.share(tall_norm(self.team, image) / pencil.mass_scale / (energy**0.5 or 1.0))
            if tail > 2 * LARGEST_TAIL:
                raise ComputationError(
                    f"the wave has a jump along mode {mode}, in its start or against the boundary values. Its energy"
                    f" reaches the scale of the grid, so it would take all {pencil.layout.size} rows, and X is too"
                    " large to hold all its entries. Smooth the jump, or use a coarser grid"
                )

    def stabilise(self, t: float, cores: Cores, h: float) -> bool:
        return False
