"""Error control for the kept bases, as `step_control` is for the steps. Collective unless it says otherwise.

After each step the residual of the Galerkin projection is estimated. If it is too large, the bases grow and the step is
taken again.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, norm
from perk_dist.cores.products import outer
from perk_dist.cores.truncation import ROUNDING, Iterate
from perk_dist.errors import BlowUpError, BreakdownError
from perk_dist.flows.steps.flow import Step
from perk_dist.flows.steps.implicit import GAMMA
from perk_dist.integrate.settings import Settings
from perk_dist.modes.bases import Bases
from perk_dist.modes.estimate import Sample
from perk_dist.modes.mode import Mode
from perk_dist.reduced.galerkin import LinearPart, abscissa
from perk_dist.reduced.tableaus import phi, row
from perk_dist.reduced.terms import Image, Structure
from perk_dist.spaces.kept import HORIZONS, OVERSHOOT, ErrorEstimate, KeptSpace
from perk_dist.spaces.probing import leading_directions

# How often in a run a term is looked at on whole rows and columns.
VERIFICATIONS = 16
# A run that probes does so at least this often, with so many directions in each mode of a matrix. A core of more modes
# grows too fast for more than one.
PROBINGS = 8
PROBED_DIRECTIONS = 2
# What a run with a fixed step or a limited rank is taken to err by.
UNKNOWN_ERROR = 1e-2
_EULER = row(1, phi(1))


class Trial(NamedTuple):
    """A step from t over h, which ends `ahead` of the next output."""

    t: float
    h: float
    ahead: float
    start: Array
    step: Step
    kept: Array  # its end, truncated


class Assessment(NamedTuple):
    """What a trial calls for. If nothing, `error` is the relative error that the bases leave in it."""

    error: float = 0.0
    estimated: ErrorEstimate | None = None  # for an enrichment
    projection_errors: list[float] | None = None  # of the terms, if they need a closer look
    atol: float = 0.0  # for those
    step: float = math.inf  # within which the new columns of an enrichment have to act


class BasisControl:
    """Errors add up over the run, so each step's residual must be one that could act for the whole of it."""

    def __init__(self, space: KeptSpace, settings: Settings) -> None:
        self.space, self.team, self.span = space, space.team, settings.span
        self.tolerance, self.duration = settings.krylov_tolerance, settings.duration
        self.latest: Trial | None = None
        self._verified, self._compressed = -math.inf, settings.span[0]  # the latest times of each
        self._in_domain = -math.inf  # the latest time at which the state was found to be
        error = None if settings.max_rank else settings.resolved_for
        self._trespass = (error or UNKNOWN_ERROR) ** 0.5  # far above the error, and far below the solution
        self._first_output = next(t for t in settings.outputs if t > settings.span[0])
        self._next_probing = settings.span[0] if settings.probes else math.inf
        self._version: tuple[int, ...] | None = None  # of the bases that were last found to hold the terms

    @property
    def bases(self) -> Bases[Mode]:
        return self.space.bases

    def learned(self) -> dict[str, Array]:
        """The bases that another pass should start with. Compressed ones fit only the end of the span."""
        return {} if self._compressed > self.span[0] else self.bases.saved()

    def linearised(self, trial: Trial) -> LinearPart:
        return trial.step.linearised or self.space.equation().modes

    def horizon(self, t: float) -> float:
        """The time over which errors add up. On the way to a steady state it grows with t."""
        return self.duration if self.duration < math.inf else HORIZONS * (t - self.span[0]) or 1 / self.bases[0].unit

    def _load_scale(self, t: float, S: Array) -> float:
        """The size of a constant term that would change the solution by its own size. Local."""
        return norm(S) / self.horizon(t)

    def prepare(self, t: float, Y: Iterate, truncated: bool) -> Iterate:
        """Before a step: compresses bases that have overgrown, and sees that they hold the terms at its start."""
        space, trial = self.space, self.latest
        if trial and trial.step.end.shape == self.bases.shape and space.overgrown():
            # A state in factors is truncated in every step, so it has no old directions left to drop. The small ones
            # in the end of its latest step come from the solves, and the next step needs them.
            elapsed = trial.h if Y.svd else t - self._compressed
            Y = self._compress(t, Y, trial, max(self._negligible(t, elapsed, trial, truncated), ROUNDING))
        self._hold_terms(t, Y.S, self.tolerance)
        if t - self._in_domain >= min(self.horizon(t) / VERIFICATIONS, (t - self.span[0]) / 2):
            self.check_domain(t, self.bases.fit(Y.S))
        if t >= self._next_probing and not self.bases.whole:
            self._probe(t, self.bases.fit(Y.S))
        return Y

    def check_domain(self, t: float, S: Array) -> None:
        """Raises if the state S lies further outside the domain of a term than the errors of a run can explain."""
        terms = [term for term in self.space.equation().terms if term.structure is Structure.GENERAL]
        if not terms:
            return
        with suppress(BlowUpError):  # the step will report it
            distance = self.team.settle("a term failed", lambda: max(term.trespass(t, S) for term in terms))
            if distance > self._trespass:
                raise BreakdownError(
                    f"a pointwise term is not defined at the solution at t = {t:g}: it gives NaN, on entries that"
                    f" make up {distance:.1e} of the norm"
                ).between(max(self._in_domain, self.span[0]), t)
        self._in_domain = t

    def _probe(self, t: float, S: Array) -> None:
        """Extends the bases by the leading directions of the residual at S, and by those that the terms have outside.

        It is done again once the elapsed time has grown fourfold, in good time for the first output, and at least
        `PROBINGS` times in the span.
        """
        bases = self.bases
        count = PROBED_DIRECTIONS if len(bases) == 2 else 1
        try:
            found = leading_directions(bases, S, self._images([(1.0, t, S)]), count)
            for basis, columns in zip(bases.distinct, found):
                basis.embed(columns, 0.0)
            for term in list(self.space.general):
                term.enrich(bases, t, bases.fit(S), 0.0, most=1)
        except BlowUpError:  # the step will report it
            return
        if self.team.share(S.any()):
            first = min(self._first_output - self.span[0], self.horizon(t)) / 2
            self._next_probing = t + min(max(3 * (t - self.span[0]), first), self.duration / PROBINGS)

    def _hold_terms(self, t: float, S: Array, tolerance: float) -> None:
        while self._version is None:
            atol = self.team.share(OVERSHOOT**-0.5 * tolerance * self._load_scale(t, S))
            try:
                self.space.equation()
                if not self._extend_for_terms(t, S, self.team.share(self._projection_errors(t, S)), atol):
                    self._version = self.bases.version
            except BlowUpError:  # the step will report it
                break

    def _compress(self, t: float, Y: Iterate, trial: Trial, rtol: float) -> Iterate:
        """To the latest states within rtol, and to what the terms need. See `KeptSpace.compress`."""
        space, equation, atol = self.space, self.space.equation(), rtol * norm(trial.step.end)
        with self.team.together("a term failed"):
            loads = [equation.g(t, Y.S)] if space.general else []
            loads += [core for term in equation.terms if space.general for core in term.held(t, Y.S)]
        weight = atol / (OVERSHOOT * self.tolerance * self._load_scale(t, Y.S) or 1.0)
        if restriction := space.compress([trial.step.end, Y.S, *(weight * load for load in loads)], atol):
            self._version, self._compressed = None, t
        return Y.restricted(restriction) if restriction else Y

    def _negligible(self, t: float, elapsed: float, trial: Trial, truncated: bool) -> float:
        """The part of the solution that may be dropped for the `elapsed` time, to let go of what it has left behind."""
        share = OVERSHOOT * self.tolerance * elapsed / self.horizon(t)
        if truncated:
            return share
        # Any small direction may be what is left in the end. Only in a linear equation do we know how it could gain.
        if self.space.general or self.space.equation().quadratic or self.duration == math.inf:
            return 0.0
        decay = math.log(max(norm(trial.start) / (norm(trial.step.end) or 1.0), 1.0)) / (trial.h or 1.0)
        gain = (decay + max(abscissa(self.linearised(trial)), 0.0)) * (self.span[1] - t)
        return self.team.share(share * math.exp(-gain))

    def conclude(self, trial: Trial, assessment: Assessment) -> float | None:
        """The relative error that the bases leave; or None once they have grown for another try."""
        if assessment.projection_errors is not None:
            if self._extend_for_terms(trial.t + trial.h, trial.kept, assessment.projection_errors, assessment.atol):
                return None
            assessment = self.assess(trial, terms=False)
        if assessment.estimated:
            self.space.enrich(assessment.estimated, [self.tolerance] * len(self.bases), assessment.step)
            return None
        self.space.suffices()
        self.latest = trial
        return assessment.error

    def assess(self, trial: Trial, terms: bool = True) -> Assessment:
        """It changes nothing, and does no tall work once the space is `ready`, but for a user's own term."""
        if self.bases.whole:
            return Assessment()
        space, modes, (t, h, ahead, Y, *_), Z = self.space, self.linearised(trial), trial, trial.step.end
        memory, start, end = 1 / self.horizon(t + h), norm(Y), norm(Z)
        damping = -abscissa(modes)
        growth = (end - start) / (max(end, start) * h or 1.0)
        # A solution that a source is building up will be larger by the time that the error has built up too.
        coming = max(growth + min(damping, 0.0), 0.0) * min(1 / max(HORIZONS * memory, damping), ahead / 2)
        size, damping = self.team.share(((end or start) * (1 + coming), max(damping, 0.0)))
        if terms and (doubt := self._doubted_terms(trial, self.tolerance * size * (memory + damping))):
            return doubt
        # A flux that the projection annuls leaves a solution at rest, and is all error.
        size = size or self.team.share(h * sum(norm(image.core) for image in self._images([(1.0, t + h, Z)])))
        if not size:
            return Assessment()
        rate, decay, outputs = HORIZONS * memory + max(growth, 0.0), max(-growth, 0.0), [(0.0, size)]
        samples = [Sample(Z, rate, memory, outputs, self._images([(1.0, t + h, trial.kept)]), decay)]
        if trial.step.quadrature:
            # Slow modes feel the residual's mean over the stages, and only fast ones its last value.
            mean = np.asarray(sum(weight * stage for weight, _, stage in trial.step.quadrature))
            samples = [Sample(mean, rate, memory, outputs, self._images(trial.step.quadrature), decay), samples[0]]
            samples[1] = samples[1]._replace(rate=rate + 1 / (h or 1.0), memory=memory + 1 / (GAMMA * h or 1.0))
        elif not any(basis.pencil.means for basis in self.bases.distinct):
            # An exponential step passes over transients, unless A holds the mean of products.
            samples.append(Sample(Y - Z, 1 / (h or 1.0), memory, outputs, (), decay, mean_over=h))
        if (error := space.bound(samples, modes)) > self.tolerance:
            estimated = space.estimate(samples, modes, self.tolerance)
            if estimated.error > self.tolerance:
                return Assessment(estimated=estimated, step=h or math.inf)
            error = max(estimated.error, estimated.rounding * min(1.0, end / (start or end)))
        return Assessment(error)

    def _doubted_terms(self, trial: Trial, atol: float) -> Assessment | None:
        """If the bases miss more of a term than atol, or it is time for a closer look."""
        errors = self.team.share(self._projection_errors(trial.t + trial.h, trial.kept))
        doubted = errors and (max(errors) > atol or self._verification_due(trial.t + trial.h))
        return Assessment(projection_errors=errors, atol=atol) if doubted else None

    def motions(self, t: float, S: Array) -> list[float]:
        """How far S would move over the run, relative to its norm: in any way, and out of each basis.

        What is within rounding is given as zero. An infinite run counts for the time constant of its growth.
        """
        space, size, equation = self.space, self.team.share(norm(S)), self.space.equation()
        with self.team.together("a term failed"):
            parts = equation.linear(S), equation.g(t, S)
            growth = abscissa(equation.linearised(t, S)) if self.duration == math.inf else 0.0
        horizon = 1 / growth if (growth := self.team.share(growth)) > space.resolution else self.horizon(t)
        speed, rounding = norm(parts[0] + parts[1]), 100 * EPS * sum(map(norm, parts)) + space.resolution * size
        sample = Sample(S, HORIZONS / horizon, 1 / horizon, [(0.0, size)], self._images([(1.0, t, S)]))
        errors = [mode.error for mode in space.estimate([sample], equation.modes).per_mode]
        outside = [error * (error > space.resolution * horizon / HORIZONS) for error in errors]  # as its solves round
        inside = horizon * max([speed * (speed > rounding), *self._projection_errors(t, S)]) / size
        return self.team.share([max(inside, *outside), *outside])

    def moved_by_terms(self, t: float, S: Array, tolerance: float) -> list[bool]:
        """For each distinct mode, whether it has to grow to hold the terms to this tolerance; which it then does."""
        before = self.bases.shape
        self._hold_terms(t, S, tolerance)
        self._version = None
        return [basis.size > size for basis, size in zip(self.bases.distinct, before)]

    def _images(self, quadrature: Sequence[tuple[float, float, Array]]) -> list[Image]:
        """Of the terms, summed with these weights."""
        terms = [term for term in self.space.equation().terms if term.has_images]
        if not terms:
            return []
        with self.team.together("a term failed", local=True):
            found = [[(weight, term.image(t, S)) for weight, t, S in quadrature] for term in terms]
        return [
            parts[0][1]._replace(
                core=np.asarray(sum(weight * image.core for weight, image in parts)),
                factor=sum(weight * image.factor for weight, image in parts),
            )
            for parts in found
        ]

    def _projection_errors(self, t: float, S: Array) -> list[float]:
        """Of the terms that the bases must hold."""
        space = self.space
        if not (terms := space.general.values()):
            return []
        with self.team.phase("terms"), self.team.together("a term failed", local=not space.collective):
            projection_errors = [sum(part.projection_error(t, self.bases.fit(S)) for part in parts) for parts in terms]
        return projection_errors

    def _verification_due(self, t: float) -> bool:
        return t - self._verified >= self.horizon(t) / VERIFICATIONS

    def _extend_for_terms(self, t: float, S: Array, projection_errors: list[float], atol: float) -> bool:
        """Whether the bases had to grow to hold the terms within atol."""
        space, bases = self.space, self.bases
        S, version, verify = bases.fit(S), bases.version, self._verification_due(t)
        for term, projection_error in zip(list(space.general), projection_errors):
            if projection_error > atol and bases.version == version:
                term.enrich(bases, t, S, OVERSHOOT * atol)
            if verify and bases.version == version:
                term.verify_samples(bases, t, S, atol)
        if verify and bases.version == version:
            self._verified = t
        space.check_size(self.tolerance)
        if bases.version != version:
            self.team.log(
                f"growth: the bases to {bases.shape} columns, to hold the terms at t = {t:g} within {atol:.1e}"
            )
        return bases.version != version

    def stabilise(self, t: float, Y: Iterate, h: float) -> bool:
        """After an overflow. A small basis can have unstable Ritz values that A lacks; returns whether it has grown."""
        if self.bases.whole:
            return False
        space, equation = self.space, self.space.equation()
        rate = self.team.share(abscissa(equation.modes))
        if rate * h < 100:
            return False
        S, short = self.bases.fit(Y.S), 10 / rate
        try:
            with self.team.together("a term failed"):
                Z = equation.combine(_EULER, [S, short * equation.g(t, S)], short)
        except BlowUpError:
            return False
        samples = [Sample(Z, 1 / h, 1 / h, [(0.0, norm(Z) or 1.0)])]
        estimated = space.estimate(samples, equation.modes)
        if estimated.error > self.tolerance:
            space.enrich(estimated, [self.tolerance] * len(self.bases))
        return estimated.error > self.tolerance

    def rounding(self) -> float:
        """What no basis removes from the latest step's end."""
        trial = self.latest
        if not trial or trial.step.end.shape != self.bases.shape:
            return 0.0
        return self.space.projection_rounding(
            trial.step.end, self.linearised(trial), 1 / self.horizon(trial.t + trial.h)
        )

    def slowest_rate(self) -> float:
        """Of the latest step's linearised equation, that is not zero."""
        assert self.latest
        rates = abs(outer(np.add, [mode.values for mode in self.linearised(self.latest)]))
        return self.team.share(float(rates[rates > self.space.resolution].min(initial=math.inf)))
