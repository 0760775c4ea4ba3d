"""Error control for the kept bases, as `step_control` is for the steps. Collective unless it says otherwise.

After each step the residual of the Galerkin projection is estimated. If it is too large, the bases grow and the step is
taken again.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeGuard

import numpy as np

from perk_dist.arrays import Array, adjoint, norm, pad
from perk_dist.cores.products import multi_mode_dot, outer
from perk_dist.cores.truncation import ROUNDING
from perk_dist.errors import BlowUpError, BreakdownError
from perk_dist.flows.steps.flow import Step
from perk_dist.flows.steps.implicit import GAMMA
from perk_dist.integrate.settings import Settings
from perk_dist.modes.bases import Bases
from perk_dist.modes.facing import Sample
from perk_dist.modes.mode import Mode
from perk_dist.reduced.galerkin import LinearPart, abscissa
from perk_dist.reduced.tableaus import phi, row
from perk_dist.reduced.terms import Cores, Image, Point
from perk_dist.spaces.kept import HORIZONS, OVERSHOOT, ErrorEstimate, KeptSpace
from perk_dist.spaces.probing import Probing
from perk_dist.spaces.remnants import remnant_error

# How often in a run a term is looked at on whole rows and columns.
VERIFICATIONS = 16
# A run that probes does so at least this often, with so many directions in each mode of a matrix. A core of more modes
# grows too fast for more than one.
PROBINGS = 8
PROBED_DIRECTIONS = 2
# A term adds at most so many columns at a time, as the next ones depend on those.
MOST_LINES = 24
# What a run with a fixed step or a limited rank is taken to err by.
UNKNOWN_ERROR = 1e-2
_EULER = row(1, phi(1))


class Trial(NamedTuple):
    """A step from t over h, which ends `ahead` of the next output."""

    t: float
    h: float
    ahead: float
    start: Cores
    step: Step  # with the cores of all fields
    kept: Cores  # its end, truncated


class Assessment(NamedTuple):
    """What a trial calls for. If nothing, `error` is the relative error that the bases leave in it."""

    error: float = 0.0
    estimated: ErrorEstimate | None = None  # for an enrichment
    projection_errors: list[float] | None = None  # of the terms, if they need a closer look
    atol: float = 0.0  # for those
    step: float = math.inf  # within which the new columns of an enrichment have to act


class Outlook(NamedTuple):
    """How a residual at the end of a step acts on the solution. The three rates are those of a `Sample`."""

    size: float  # the norm against which its error counts
    rate: float
    forgetting: float
    decay: float
    atol: float  # the residual that would just meet the tolerance
    kept: float  # the part of the norm that the step has left, or 1


class BasisControl:
    """Errors add up over the run, so each step's residual must be one that could act for the whole of it."""

    def __init__(self, space: KeptSpace, settings: Settings, holds_factors: bool = False) -> None:
        """With `holds_factors`, the state is truncated in every step."""
        self.space = space
        self.team = space.team
        self.name = space.system.names[0]
        self.span = settings.span
        self.tolerance = settings.krylov_tolerance
        self.duration = settings.duration
        self.latest: Trial | None = None
        self._holds_factors = holds_factors
        self._norms: dict[float, float] = {}  # of the solution, at the end of each step
        # What keeps the trace is a contraction, under which no small direction can take over. Tensors and fields
        # cannot afford to keep those, and rely on the check.
        only_matrix = space.system.alone and len(space.bases) == 2
        self._may_drop = holds_factors or bool(settings.max_rank) or space.system.trace is not None or not only_matrix
        # The latest times at which the samples were verified, the bases compressed, and the state found in the domain.
        self._verified = -math.inf
        self._compressed = settings.span[0]
        self._in_domain = -math.inf
        self._expected_error = (None if settings.max_rank else settings.resolved_for) or UNKNOWN_ERROR
        self._first_output = next(t for t in settings.outputs if t > settings.span[0])
        self._next_probing = settings.span[0] if settings.probes else math.inf
        self._version: tuple[int, ...] | None = None  # of the bases that were last found to hold the terms

    @property
    def bases(self) -> Bases[Mode]:
        return self.space.bases

    @property
    def has_compressed(self) -> bool:
        return self._compressed > self.span[0]

    def _own(self, cores: Cores) -> Array:
        """Returns the core of this field in the bases as they are now. Local."""
        return self.bases.fit(cores[self.name])

    def _restricted(self, cores: Cores, kept: Sequence[Array]) -> dict[str, Array]:
        """Returns the cores once the bases Q have become Q kept, which must hold them. Local."""
        shape = [len(C) for C in kept]
        own = {name: multi_mode_dot(pad(cores[name], *shape), map(adjoint, kept)) for name in self.space.system.names}
        return {**cores, **own}

    def shed(self, cores: Cores, rank: int) -> dict[str, Array]:
        """Lets go of what a start had beyond the rank to which it has been truncated. Returns the new cores."""
        if all(basis.size <= rank + sum(C.shape[1] for C, _ in basis.pinned.values()) for basis in self.bases):
            return dict(cores)
        own = [cores[name] / (norm(cores[name]) or 1.0) for name in self.space.system.names]
        self.bases.restrict(kept := self.bases.in_use(own, ROUNDING))
        return self._restricted(cores, kept)

    def linearised(self, trial: Trial) -> LinearPart:
        return trial.step.linearised or self.space.equation().modes

    def horizon(self, t: float) -> float:
        """Returns the time over which errors add up. On the way to a steady state it grows with t."""
        return self.duration if self.duration < math.inf else HORIZONS * (t - self.span[0]) or 1 / self.bases[0].unit

    def _load_scale(self, t: float, cores: Cores) -> float:
        """Returns the size of a constant term that would change the solution by its own size. Local."""
        return norm(cores[self.name]) / self.horizon(t)

    def _is_current(self, trial: Trial | None) -> TypeGuard[Trial]:
        return trial is not None and trial.kept[self.name].shape == self.bases.shape

    def prepare(self, t: float, cores: Cores) -> dict[str, Array]:
        """Compresses bases that have overgrown, and sees that they hold the terms at t. Returns the new cores."""
        if self._is_current(self.latest) and self.space.overgrown():
            cores = self._compress(t, cores, self.latest)
        self._hold_terms(t, cores, self.tolerance)
        if t - self._in_domain >= min(self.horizon(t) / VERIFICATIONS, (t - self.span[0]) / 2):
            self.check_domain(t, cores)
        if t >= self._next_probing and not self.bases.whole:
            self._probe(t, cores)
        return dict(cores)

    def check_domain(self, t: float, cores: Cores) -> None:
        try:
            self.space.check_domain(t, cores, self._expected_error)
        except BreakdownError as error:
            raise error.between(max(self._in_domain, self.span[0]), t) from None
        self._in_domain = t

    def _probe(self, t: float, cores: Cores) -> None:
        """Extends the bases by the leading directions of the residual at the state.

        It is done again once the elapsed time has grown fourfold, in good time for the first output, and at least
        `PROBINGS` times in the span.
        """
        bases = self.bases
        count = PROBED_DIRECTIONS if len(bases) == 2 else 1
        try:
            probing = Probing(self.space, [Point(1.0, t, cores)])
            found = [probing.response(mode, count) for mode in range(len(bases.distinct))]
            for basis, response in zip(bases.distinct, found):
                basis.embed(response.directions / response.weights, 0.0)
        except BlowUpError:  # the step will report it
            return
        if self.team.share(norm(cores[self.name])):
            first = min(self._first_output - self.span[0], self.horizon(t)) / 2
            self._next_probing = t + min(max(3 * (t - self.span[0]), first), self.duration / PROBINGS)

    def _hold_terms(self, t: float, cores: Cores, tolerance: float) -> None:
        while self._version is None:
            atol = self.team.share(OVERSHOOT**-0.5 * tolerance * self._load_scale(t, cores))
            try:
                self.space.equation()
                if not self._extend_for_terms(t, cores, self.team.share(self._projection_errors(t, cores)), atol):
                    self._version = self.bases.version
            except BlowUpError:  # the step will report it
                break

    def _compress(self, t: float, cores: Cores, trial: Trial) -> Cores:
        """Restricts the bases to the latest states, and to what the terms need. Returns the new cores."""
        space = self.space
        equation = space.equation()
        S = self._own(cores)
        end = self._own(trial.step.end)
        # A state in factors is truncated in every step, so it has no old directions left to drop. The small ones in
        # the end of its latest step come from the solves, and the next step needs them.
        elapsed = trial.h if self._holds_factors else t - self._compressed
        atol = max(self._negligible(t, elapsed, trial), ROUNDING) * norm(end)
        with self.team.together("a term failed"):
            loads = [equation.g(t, S, cores)] if space.general else []
            loads += [core for term in equation.terms if space.general for core in term.held(t, S, cores)]
        weight = atol / (OVERSHOOT * self.tolerance * self._load_scale(t, cores) or 1.0)
        if not (kept := space.compress([end, S, *(weight * load for load in loads)], atol)):
            return cores
        self._version = None
        self._compressed = t
        return self._restricted(cores, kept)

    def _negligible(self, t: float, elapsed: float, trial: Trial) -> float:
        """Returns the part of the solution that may be dropped for the `elapsed` time."""
        share = OVERSHOOT * self.tolerance * elapsed / self.horizon(t)
        if self._may_drop:
            return share
        # Any small direction may be what is left in the end. Only in a linear equation do we know how it could gain.
        if self.space.general or self.space.equation().quadratic or self.duration == math.inf:
            return 0.0
        decay = math.log(max(norm(trial.start[self.name]) / (norm(trial.kept[self.name]) or 1.0), 1.0)) / (
            trial.h or 1.0
        )
        gain = (decay + max(abscissa(self.linearised(trial)), 0.0)) * (self.span[1] - t)
        return self.team.share(share * math.exp(-gain))

    def conclude(self, trial: Trial, assessment: Assessment) -> float | None:
        """Returns the relative error that the bases leave; or None once they have grown for another try."""
        if assessment.projection_errors is not None:
            if self._extend_for_terms(trial.t + trial.h, trial.kept, assessment.projection_errors, assessment.atol):
                return None
            assessment = self.assess(trial, terms=False)
        if assessment.estimated:
            self.space.enrich(assessment.estimated, [self.tolerance] * len(self.bases), assessment.step)
            return None
        self.space.suffices()
        self.latest = trial
        self._norms[trial.t + trial.h] = norm(trial.kept[self.name])
        return assessment.error

    def assess(self, trial: Trial, terms: bool = True) -> Assessment:
        """Returns whether the bases have sufficed for a trial step, and what they lack.

        It changes nothing. Once the space is `ready` it does no tall work, but for a user's own term.
        """
        if self.bases.whole:
            return Assessment()
        space = self.space
        modes = self.linearised(trial)
        t, h, *_ = trial
        size, rate, forgetting, decay, atol, kept = self._outlook(trial)
        if terms and (doubt := self._doubted_terms(trial, atol)):
            return doubt
        if not size:  # A flux that the projection annuls leaves a solution at rest, and is all error.
            fluxes = self._images([(1.0, t + h, trial.step.end)])
            size = self.team.share(h * sum(norm(image.core) for image in fluxes))
        if not size:
            return Assessment()
        Y = trial.start[self.name]
        Z = trial.step.end[self.name]
        outputs = [(0.0, size)]
        samples = [Sample(Z, rate, forgetting, outputs, self._images([(1.0, t + h, trial.kept)]), decay)]
        if trial.step.quadrature:
            # Slow eigenvectors feel the residual's mean over the stages, and only fast ones its last value.
            mean = np.asarray(sum(weight * stage[self.name] for weight, _, stage in trial.step.quadrature))
            samples = [Sample(mean, rate, forgetting, outputs, self._images(trial.step.quadrature), decay), samples[0]]
            samples[1] = samples[1]._replace(rate=rate + 1 / (h or 1.0), forgetting=forgetting + 1 / (GAMMA * h or 1.0))
        elif not any(basis.pencil.means for basis in self.bases.distinct):
            # An exponential step passes over transients, unless A holds the mean of products.
            samples.append(Sample(Y - Z, 1 / (h or 1.0), forgetting, outputs, (), decay, mean_over=h))
        if (error := space.bound(samples, modes)) <= self.tolerance:
            return Assessment(error)
        return self._judged(space.estimate(samples, modes, self.tolerance), h, kept)

    def _outlook(self, trial: Trial) -> Outlook:
        start = norm(trial.start[self.name])
        end = norm(trial.step.end[self.name])
        forgetting = 1 / self.horizon(trial.t + trial.h)
        damping = -abscissa(self.linearised(trial))
        growth = (end - start) / (max(end, start) * trial.h or 1.0)
        # A solution that a source is building up will be larger by the time that the error has built up too.
        coming = max(growth + min(damping, 0.0), 0.0) * min(1 / max(HORIZONS * forgetting, damping), trial.ahead / 2)
        size, damping = self.team.share(((end or start) * (1 + coming), max(damping, 0.0)))
        rate = HORIZONS * forgetting + max(growth, 0.0)
        atol = self.tolerance * size * (forgetting + damping)
        return Outlook(size, rate, forgetting, max(-growth, 0.0), atol, min(1.0, end / (start or end or 1.0)))

    def _judged(self, estimated: ErrorEstimate, h: float, kept: float) -> Assessment:
        """Returns what this estimate calls for, after a step h that has `kept` this part of the norm. Local."""
        if estimated.error > self.tolerance:
            return Assessment(estimated=estimated, step=h or math.inf)
        return Assessment(max(estimated.error, estimated.rounding * kept))

    def _doubted_terms(self, trial: Trial, atol: float) -> Assessment | None:
        """If the bases miss more of a term than atol, or it is time for a closer look."""
        errors = self.team.share(self._projection_errors(trial.t + trial.h, trial.kept))
        doubted = errors and (max(errors) > atol or self._verification_due(trial.t + trial.h))
        return Assessment(projection_errors=errors, atol=atol) if doubted else None

    def _images(self, quadrature: Sequence[tuple[float, float, Cores]]) -> list[Image]:
        """Returns each term before its projection, averaged over these stages with their weights and times."""
        terms = [term for term in self.space.equation().terms if term.has_images]
        if not terms:
            return []
        with self.team.together("a term failed", local=True):
            found = [
                [(weight, term.image(t, self._own(cores), cores)) for weight, t, cores in quadrature] for term in terms
            ]
        return [
            parts[0][1]._replace(
                core=np.asarray(sum(weight * image.core for weight, image in parts)),
                factor=sum(weight * image.factor for weight, image in parts),
            )
            for parts in found
        ]

    def _projection_errors(self, t: float, cores: Cores) -> list[float]:
        """Returns what the bases miss of each term that they must hold."""
        space = self.space
        if not (terms := space.general.values()):
            return []
        with self.team.phase("terms"), self.team.together("a term failed", local=not space.collective):
            projection_errors = [
                sum(part.projection_error(t, self._own(cores), cores) for part in parts) for parts in terms
            ]
        return projection_errors

    def _verification_due(self, t: float) -> bool:
        return t - self._verified >= self.horizon(t) / VERIFICATIONS

    def _extend_for_terms(self, t: float, cores: Cores, projection_errors: list[float], atol: float) -> bool:
        """Returns whether the bases had to grow to hold the terms within atol."""
        space = self.space
        bases = self.bases
        version = bases.version
        verify = self._verification_due(t)
        for term, projection_error in zip(list(space.general), projection_errors):
            if projection_error > atol and bases.version == version:
                space.hold(term, [Point(1.0, t, cores)], MOST_LINES, OVERSHOOT * atol)
            if verify and bases.version == version:
                space.hold(term, [Point(1.0, t, cores)], 0, atol)
        if verify and bases.version == version:
            self._verified = t
        space.check_size(self.tolerance)
        if bases.version != version:
            self.team.log(
                f"growth: the bases to {bases.shape} columns, to hold the terms at t = {t:g} within {atol:.1e}"
            )
        return bases.version != version

    def stabilise(self, t: float, cores: Cores, h: float) -> bool:
        """Returns whether the bases have grown after an overflow. Small ones can have unstable Ritz values."""
        if self.bases.whole:
            return False
        space = self.space
        equation = self.space.equation()
        rate = self.team.share(abscissa(equation.modes))
        if rate * h < 100:
            return False
        S = self._own(cores)
        short = 10 / rate
        try:
            with self.team.together("a term failed"):
                Z = equation.combine(_EULER, [S, short * equation.g(t, S, cores)], short)
        except BlowUpError:
            return False
        samples = [Sample(Z, 1 / h, 1 / h, [(0.0, norm(Z) or 1.0)])]
        estimated = space.estimate(samples, equation.modes)
        if estimated.error > self.tolerance:
            space.enrich(estimated, [self.tolerance] * len(self.bases))
        return estimated.error > self.tolerance

    def rounding(self) -> float:
        """Returns the relative error in the latest step's end that no basis would remove."""
        trial = self.latest
        if not self._is_current(trial):
            return 0.0
        return self.space.projection_rounding(
            trial.kept[self.name], self.linearised(trial), 1 / self.horizon(trial.t + trial.h)
        )

    def remnant(self, cores: Cores, rounding: float, tolerance: float) -> float:
        """Returns the relative error of the state from rounding errors that have decayed more slowly than it has."""
        return remnant_error(self.space, self._own(cores), self._norms, rounding, tolerance) if self._norms else 0.0

    def tail(self, cores: Cores) -> float:
        """Returns the relative error of the state from frequencies that the bases have given up."""
        return 0.0

    def slowest_rate(self) -> float:
        """Returns the slowest rate of the latest step's linearised equation that is not zero."""
        assert self.latest
        rates = abs(outer(np.add, [mode.values for mode in self.linearised(self.latest)]))
        return self.team.share(float(rates[rates > self.space.resolution].min(initial=math.inf)))
