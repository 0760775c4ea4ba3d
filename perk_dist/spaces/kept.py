"""Bases that are kept through the run, and grow where an estimate asks. All collective."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np

from perk_dist.arrays import EPS, Array, norm
from perk_dist.cores.products import PerMode, kronecker_sum, multi_mode_dot, outer, unfold
from perk_dist.equations.system import System
from perk_dist.equations.terms.sampled import SAMPLING_NOISE
from perk_dist.equations.terms.term import BoundTerm
from perk_dist.errors import BlowUpError, BreakdownError, ComputationError
from perk_dist.flows.steady.newton import slowest_rate
from perk_dist.linalg.blocks.tall import inner, tall_norm
from perk_dist.linalg.operators.inputs import LARGEST_BASIS
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.enrichment import Progress
from perk_dist.modes.estimate import NO_ERROR, Estimate, bound, estimate
from perk_dist.modes.facing import ModeSketch, Sample
from perk_dist.modes.krylov import CLEAR_OF_ROUNDING, KrylovMode
from perk_dist.modes.mode import Mode
from perk_dist.modes.transport import Transport, transport
from perk_dist.modes.whole import whole_mode
from perk_dist.parallel.team import Team
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import LinearPart, abscissa
from perk_dist.reduced.terms import NO_FIELDS, Cores, Point, ReducedTerm, Structure
from perk_dist.spaces.invariants import hold_null_spaces
from perk_dist.spaces.space import Space

T = TypeVar("T")

# Up to this many rows a basis would be complete after its first round. A tensor gets a core no larger than its square.
TINY_MODE = 24
# Compressing fewer columns than this costs more than it saves.
SPARE_COLUMNS = 16
# A step and its companion hold about so many cores at once.
STEP_CORES = 60
# A round on a core of so many entries takes ten seconds or more.
SLOW_CORE = 1 << 22
# It is not begun if the bases would outgrow the memory even though each further column divided the error by this.
BEST_COLUMN_GAIN = 100.0
# The estimate's pole is this over the length of the run. One that followed the step would have to be applied anew.
HORIZONS = 4.0
# Enrichment aims this far below its target, which saves rounds of tall work.
OVERSHOOT = 0.1
# Under a product every new column has a residual of its own, so directions that are not needed breed others.
# So enrichment then aims closer to its target, and leaves out the pole of the step.
PRODUCT_OVERSHOOT = 0.35
# After so many rounds in a row that add no column, the tolerance is out of reach.
MOST_IDLE_ROUNDS = 16
# A round has gained little unless it has divided the estimate by this.
SLOW_ROUND = 4.0


class ErrorEstimate(NamedTuple):
    """Relative errors."""

    error: float  # what enrichment can remove
    rounding: float = 0.0  # what it cannot
    per_mode: Sequence[Estimate] = ()  # for each distinct one
    transports: Sequence[Transport] = ()  # likewise, if they were asked for
    columns: int = 0  # of the largest basis that it was made for

    def brief(self) -> "ErrorEstimate":
        """Returns the estimate without the parts of the residuals, which only the rank that plans the growth needs."""
        return self._replace(per_mode=[NO_ERROR._replace(error=e.error, rounding=e.rounding) for e in self.per_mode])


class KeptSpace(Space):
    bases: Bases[Mode]

    def __init__(
        self, system: System, duration: float, poles: Callable[[int], Sequence[complex]] = lambda _: (),
        whole: Sequence[bool] = (), states: Sequence[Array] = (),
    ) -> None:  # fmt: skip
        """Each mode has the user's `poles`, and is `whole` or else starts with the given `states`."""
        # A slow load acts on a wave as it would over this time in an equation of first order.
        duration = [math.inf, duration, duration**2 / 4][system.order]

        def mode(index: int) -> Mode:
            # A steady state has no time scale until the first Ritz values give one.
            pencil = system.pencils[index]
            unit = max(HORIZONS / duration or 1e-7 * pencil.stiffness or 1.0, CLEAR_OF_ROUNDING * pencil.resolution)
            if (whole and whole[index]) or (
                pencil.layout.size <= TINY_MODE ** (2 / len(system.pencils)) and not pencil.restricts
            ):
                return whole_mode(pencil, unit)
            krylov = KrylovMode(pencil, unit, poles(index))
            if states:
                krylov.hold_states(states[index])
            return krylov

        super().__init__(system, Bases([mode(0)] * 2 if system.hermitian else map(mode, range(len(system.pencils)))))
        self.terms = system.terms
        self.duration = duration
        self.collective = any(term.collective for term in self.terms)
        self.resolution = sum(side.resolution for side in system.pencils)
        self.general: dict[BoundTerm, Sequence[ReducedTerm]] = {}  # the terms that the bases must grow to hold
        self._equation: tuple[list[tuple[int, ...]], ReducedEquation] | None = None
        self._error = math.inf  # before the latest round, unless the bases have sufficed since
        self._was_slow = False  # whether a round has gained little since then
        self._idle_rounds = 0  # in a row, that added nothing
        self._steps = self._limit = 0  # since the last compression; the size that calls for the next
        self._units = [_typical_unit(side) for side in system.pencils]
        for term in self.terms:
            term.seed(self.bases)
        if system.algebraic:
            hold_null_spaces(self.bases)
            self.keep_solvable()

    def equation(self) -> ReducedEquation:
        bases = self.bases
        version = [bases.version, *(other.version for other in bases.neighbours.values())]
        if not self._equation or self._equation[0] != version:
            self._check_core(bases.shape)
            linear = bases.linear_part()
            with self.team.phase("terms"):
                reduced = {term: term.project(bases) for term in self.terms}
                for basis in bases.distinct:
                    basis.metric()  # its tall work is done now, while the ranks are together
            general = [term for term in reduced if term.structure is Structure.GENERAL and not bases.whole]
            self.general = {term: reduced[term] for term in general}
            terms = [part for parts in reduced.values() for part in parts]
            pairs = zip(bases.distinct, self.system.uncancelled)
            own = [None if M is None else Basis.projected(basis, basis.pencil.operator(M)) for basis, M in pairs]
            arguments = linear, terms, bases.spread(own) if own else (), self.system.names
            equation = _Collective(self.team, *arguments) if self.collective else ReducedEquation(*arguments)
            self._equation = version, equation
        return self._equation[1]

    def _check_core(self, shape: tuple[int, ...]) -> None:
        """Raises before any core of this shape is made, if steps with it would not fit."""
        memory = self.team.memory
        needed = STEP_CORES * math.prod(shape) * (8 if self.bases[0].real else 16)
        if len(shape) > 2 and needed > memory:
            raise ComputationError(
                f"steps with a core of shape {shape} would need {needed / 1e9:.2g} GB on each process, which has"
                f" {memory / 1e9:.2g} GB; loosen the tolerance, set max_rank, or run fewer processes on a node"
            )

    def lacks_whole(self, which: Sequence[bool]) -> bool:
        """Returns whether `make_whole` would change anything. Local."""
        return any(wanted and mode.grows for mode, wanted in zip(self.bases, which))

    def make_whole(self, which: Sequence[bool]) -> PerMode[Array | None]:
        """Replaces these modes by whole ones. Returns for each mode the matrix that takes old coordinates to new."""
        old = self.bases
        kept = zip(self.bases.distinct, which)
        new = [whole_mode(mode.pencil, mode.unit) if wanted and mode.grows else mode for mode, wanted in kept]
        self.bases = Bases(old.spread(new))
        self._equation = None
        self._limit = 0
        self._steps = 0
        for before, mode in zip(old, new):
            mode.version = before.version + (mode is not before)
        for term in self.terms:
            term.seed(self.bases)
        self.team.log(f"bases: from {old.shape} to {self.bases.shape} columns, as full modes are cheaper")
        return old.spread(None if mode is before else mode.coordinates(before.Q) for before, mode in zip(old, new))

    def ready(self) -> None:
        self.equation()
        if not self.bases.whole:
            self._sketches()

    def _sketches(self) -> PerMode[ModeSketch]:
        return self.bases.each(Mode.sketch)

    def _leverage(self, samples: Sequence[Sample]) -> float:
        """Returns how much more an error on all rows alike weighs in the user's units than in balanced ones. Local."""
        if not (any(self._units) and samples and (S := max((sample.S for sample in samples), key=norm)).any()):
            return 1.0
        metrics = [basis.metric() for basis in self.bases]
        spread = max(
            unit * norm(multi_mode_dot(S, [*metrics[:k], None, *metrics[k + 1 :]]))
            for k, unit in enumerate(self._units)
        )
        return max(1.0, spread / (self.bases.users_norm(S) or spread))

    def bound(self, samples: Sequence[Sample], linearised: LinearPart) -> float:
        """Returns a bound for the samples of one step, which is larger than the estimate and much cheaper."""
        sketches = self._sketches()
        with self.team.phase("reduced"):
            bounds = sketches.spread(bound(sketches, linearised, k, samples) for k in range(len(sketches.distinct)))
            return self.team.share(math.hypot(*bounds) * self._leverage(samples))

    def estimate(self, samples: Sequence[Sample], linearised: LinearPart, enough: float = math.inf) -> ErrorEstimate:
        """Returns the error of a trajectory, whose equation is `linearised` so. Only the first rank needs either.

        If it is above `enough`, the first sample is searched for transport, which the enrichment can then follow.
        """
        if self.bases.whole:
            return ErrorEstimate(0.0, 0.0, [NO_ERROR] * len(self.bases.distinct))
        sketches = self._sketches()

        def of_all_modes() -> ErrorEstimate:
            leverage = self._leverage(samples)
            weighted = [sample.magnified(leverage) for sample in samples] if leverage > 1 else samples
            distinct = range(len(sketches.distinct))
            found = sketches.spread(estimate(sketches, linearised, mode, weighted) for mode in distinct)
            error = math.hypot(*(mode.error for mode in found))
            transports = [transport(sketches, k, samples[0]) for k in distinct if error > enough and len(sketches) == 2]
            rounding = max(mode.rounding for mode in found)
            return ErrorEstimate(error, rounding, found.distinct, transports, self.largest())

        with self.team.phase("reduced"):
            return self.team.decide(of_all_modes, brief=ErrorEstimate.brief)

    def suffices(self) -> None:
        """Ends a series of rounds."""
        self._error = math.inf
        self._was_slow = False
        self._idle_rounds = 0

    def enrich(self, estimated: ErrorEstimate, targets: Sequence[float], step: float = math.inf) -> None:
        """Makes one round of growth, with a target for each mode. If a `step` is to be repeated, this is its length."""
        before = self.bases.shape
        slow = SLOW_ROUND * estimated.error > self._error
        self._error = estimated.error
        self.check_size(max(targets))
        transports = estimated.transports or repeat(Transport())
        for mode, found, carried, target in zip(self.bases.distinct, estimated.per_mode, transports, targets):
            atol = (PRODUCT_OVERSHOOT if mode.operators else OVERSHOOT) * target
            if found.error > min(atol, estimated.error / 2):
                mode.enrich(found, atol, carried, Progress(slow, self._was_slow, math.inf if mode.operators else step))
        self._was_slow = self._was_slow or slow
        self._idle_rounds = self._idle_rounds + 1 if self.bases.shape == before else 0
        if len(self.bases) > 2 and math.prod(self.bases.shape) > SLOW_CORE:
            self._check_core(tuple(map(_fewest_columns, self.bases, before, estimated.per_mode, targets)))

    def hold(self, term: BoundTerm, points: Sequence[Point], most: int, atol: float) -> None:
        """Extends the bases by what they miss of a term at these points; see `BoundTerm.lines`."""
        states = [(point, self.bases.fit(point.cores[self.system.names[0]])) for point in points]
        modes = [mode for mode, basis in enumerate(self.bases.distinct) if not basis.whole]
        for mode, lines in [(mode, term.lines(self.bases, mode, states, most, atol)) for mode in modes]:
            if lines.shape[1]:
                self.bases[mode].embed(lines, max(atol, SAMPLING_NOISE * self.bases[mode].block.length(lines)))

    def check_domain(self, t: float, cores: Cores, error: float) -> None:
        """Raises if the state lies further outside the domain of a term than this relative error can explain."""
        terms = [term for term in self.equation().terms if term.structure is Structure.GENERAL]
        if not terms:
            return
        S = self.bases.fit(cores[self.system.names[0]])
        with suppress(BlowUpError):  # the step will report it
            distance = self.team.settle("a term failed", lambda: max(term.trespass(t, S, cores) for term in terms))
            if distance > error**0.5:  # far above the error, and far below the solution
                raise BreakdownError(
                    f"a pointwise term is not defined at the solution at t = {t:g}: it gives NaN, on entries that"
                    f" make up {distance:.1e} of the norm"
                )

    def largest(self) -> int:
        """Returns the columns of the largest basis that is not whole."""
        return max((basis.size for basis in self.bases.projecting), default=0)

    def check_size(self, tolerance: float) -> None:
        if self.largest() >= LARGEST_BASIS or self._idle_rounds > MOST_IDLE_ROUNDS:
            raise ComputationError(
                f"the Krylov tolerance {tolerance:.1e} is out of reach with {self.largest()} basis vectors;"
                " the solution may not have low rank, or the linear solves may be too inexact"
            )

    def slowest_rate(self) -> float:
        """Returns the least modulus of an eigenvalue of the projected L that is not zero; or else that of a pole."""
        modes = self.bases.linear_part()
        slowest = self.team.decide(
            lambda: slowest_rate(outer(np.add, [mode.values for mode in modes]), self.resolution)
        )
        return slowest if slowest < math.inf else HORIZONS * self.bases[0].unit

    def keep_solvable(self) -> None:
        """Follows a change of the bases of an algebraic field: sees to their poles, and to false null vectors.

        A skew operator has one in every basis of an odd size. The image of that vector removes it.
        """
        for basis in self.bases.projecting:
            if basis.size and not basis.pencil.symmetric:
                values, vectors = self.team.decide(getattr, basis.galerkin(), "pairs")
                for null in basis.parts(vectors[:, abs(values) <= self.resolution]):
                    images = basis.pencil.solve_mass(basis.pencil.A @ basis.lift(null))
                    basis.embed(images, CLEAR_OF_ROUNDING * self.resolution)
        self.tune(self.slowest_rate())

    def tune(self, slowest: float) -> None:
        """Keeps the estimate's pole fit for a solution whose slowest rate is this."""
        for mode in self.bases.distinct:
            mode.tune(max(HORIZONS / self.duration, slowest))

    def add_growing_vectors(self, rate: float) -> bool:
        """Takes up the eigenvectors that grow faster than `rate`. Returns whether the bases lacked any."""
        before = self.bases.shape
        for mode in self.bases.distinct:
            mode.add_growing_vectors(rate)
        return self.bases.shape != before

    def projection_rounding(self, S: Array, linearised: LinearPart, memory: float) -> float:
        """Returns the relative error that rounding in products with A leaves in S, over a time of 1 / memory."""
        errors = []
        memory = self.slowest_rate() if self.system.algebraic else memory
        for mode, basis in enumerate(self.bases.distinct):
            if basis.whole or not self.team.share(bool(S.any())):
                continue
            u = basis.lift(self.team.decide(_main_direction, unfold(S, mode)))
            # The two products differ by rounding alone.
            noise = inner(self.team, basis.Q, basis.pencil.tested @ (3 * u) / 3 - basis.pencil.tested @ u)
            errors.append(self.team.decide(_response, linearised, mode, noise, memory))
        return sum(errors) * (1 + self.bases.symmetric) + 8 * EPS

    def frequency(self, S: Array) -> float:
        """Returns the typical frequency of a wave with this core, and at least that of the span."""
        S = self.bases.fit(S) / (norm(S) or 1.0)
        slope = kronecker_sum(S, [mode.operator for mode in self.bases.linear_part()])
        return math.sqrt(1 / self.duration + abs(np.vdot(S, slope)))

    def amplitudes(self, cores: Cores) -> tuple[float, float]:
        """Returns the sizes between which the value and the rate of a wave swing."""
        S, R = (cores[name] for name in self.system.names)
        return math.hypot(norm(S), norm(R) / self.frequency(R)), math.hypot(norm(R), norm(S) * self.frequency(S))

    def overgrown(self) -> bool:
        """Call it between steps. A core may grow to four times what a step needed after its last compression."""
        self._steps += 1
        if self._steps == 1:
            self._limit = max(self._limit, self._room_for(self.largest()))
        return self.largest() > self._limit

    def _room_for(self, columns: int) -> int:
        part = 2 / len(self.bases)
        return round(2**part * columns + SPARE_COLUMNS * part**2)

    def compress(self, operands: Sequence[Array], atol: float) -> PerMode[Array] | None:
        """Restricts each Q to a Q C that holds the operands up to atol, and returns each C; if that pays."""
        found = self.bases.in_use(operands, atol)
        self._limit = self._room_for(max(C.shape[1] for C, basis in zip(found, self.bases) if not basis.whole))
        if self.largest() <= self._limit:
            return None
        self._steps = 0
        self.bases.restrict(found)
        return found


def _fewest_columns(mode: Mode, before: int, found: Estimate, target: float) -> int:
    """Returns the fewest columns that could meet the target, from an estimate that was made with `before` columns."""
    more = math.ceil(math.log(min(max(found.error, target), 1.0) / target, BEST_COLUMN_GAIN))
    return max(mode.size, min(before + more, mode.pencil.layout.size))


def _typical_unit(side: Pencil) -> float:
    """Returns the typical unit of a state, or zero for the user's own. With a mass matrix, errors follow its norm."""
    if side.units.states is None or side.E:
        return 0.0
    return tall_norm(side.team, side.units.states) / side.layout.size**0.5


def _main_direction(S: Array) -> Array:
    S = S / norm(S)
    u = S @ S[np.argmax(np.linalg.norm(S, axis=1))].conj()
    return (u / norm(u))[:, None]


def _response(linearised: LinearPart, mode: int, load: Array, memory: float) -> float:
    own = linearised[mode]
    rate = own.abscissa + max(memory, abs(abscissa(linearised)))
    return norm(np.linalg.lstsq(rate * np.eye(len(load)) - own.matrix, load, rcond=1e-15)[0])


class _Collective(ReducedEquation):
    """Has a term that communicates, so a process must not leave a step alone."""

    def __init__(self, team: Team, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.team = team

    def value(self, term: Callable[..., Array], *arguments: Any) -> Array:
        with self.team.together("a term failed"):
            return term(*arguments)

    def linearised(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> LinearPart:
        with self.team.together("a term failed"):
            return super().linearised(t, S, cores)

    def share(self, value: T) -> T:
        return self.team.share(value)
