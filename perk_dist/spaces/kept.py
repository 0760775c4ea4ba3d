"""Bases that are kept through the run, and grow where an estimate asks. All collective."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, narrowed, norm
from perk_dist.equations.system import System
from perk_dist.equations.term import BoundTerm
from perk_dist.errors import ComputationError
from perk_dist.flows.equation import ReducedEquation
from perk_dist.flows.galerkin import Galerkin
from perk_dist.flows.terms import ReducedTerm, Structure
from perk_dist.krylov.bases import Bases
from perk_dist.krylov.eigenvectors import polished
from perk_dist.krylov.enrichment import POLES_PER_ROUND, blind_solve, enrichment
from perk_dist.krylov.estimate import Estimate, Sample, Side, bound, estimate
from perk_dist.krylov.growing import growing_modes
from perk_dist.krylov.kept import KeptBasis
from perk_dist.linalg.inputs import LARGEST_BASIS
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import inner, tall_norm
from perk_dist.parallel.team import Team

T = TypeVar("T")
Modes = tuple[Galerkin, Galerkin]

# Compressing fewer columns than this costs more than it saves.
SPARE_COLUMNS = 16
# The estimate's pole is this over the length of the run. One that followed the step would have to be applied anew.
HORIZONS = 4.0
# Enrichment aims this far below its target, which saves rounds of tall work.
OVERSHOOT = 0.1
# Under a product every new column has a residual of its own, so directions that are not needed breed others.
PRODUCT_OVERSHOOT = 0.35
# An estimate that has not halved in so many rounds may be the noise of inexact solves, up to this far above rounding.
STALLED_ROUNDS, STALLED_SLACK = 8, 1e3


class ErrorEstimate(NamedTuple):
    """Relative errors."""

    error: float  # what enrichment can remove
    rounding: float = 0.0  # what it cannot
    sides: Sequence[Estimate] = ()


class KeptSpace:
    def __init__(
        self, system: System, symmetric: bool, duration: float, poles: Sequence[complex] = (),
        states: Sequence[Array] = (),
    ) -> None:  # fmt: skip
        """`states` has for each basis the global indices of the unit vectors with which it starts."""

        def basis(index: int) -> KeptBasis:
            # A steady state has no time scale until the first Ritz values give one.
            side = system.sides[index]
            pole = HORIZONS / duration or 1e-7 * side.stiffness or 1.0
            return KeptBasis(side, max(pole, 30 * side.resolution), poles, states[index] if states else None)

        left = basis(0)
        self.bases = Bases(left, left if symmetric else basis(1))
        self.terms, self.team, self.duration, self._poles = system.terms, system.team, duration, len(poles)
        self.collective = any(term.collective for term in self.terms)
        self.resolution = sum(side.resolution for side in system.sides)
        self.general: dict[BoundTerm, Sequence[ReducedTerm]] = {}  # the terms that the bases must grow to hold
        self._equation: tuple[tuple[int, int], ReducedEquation] | None = None
        self._errors: list[float] = []  # of the rounds since the bases last sufficed
        self._idle_rounds = 0  # in a row, that added nothing
        self._steps = self._limit = 0  # since the last compression; the size that calls for the next
        self._units = [_typical_unit(side) for side in system.sides]
        for term in self.terms:
            term.seed(self.bases)

    def equation(self) -> ReducedEquation:
        bases = self.bases
        if not self._equation or self._equation[0] != bases.version:
            sides = bases.left.galerkin(), bases.right.galerkin()
            with self.team.phase("terms"):
                reduced = {term: term.project(bases) for term in self.terms}
                bases.users_norm(np.zeros(bases.shape))  # its tall work is done now, while the ranks are together
            self.general = {term: parts for term, parts in reduced.items() if term.structure is Structure.GENERAL}
            terms = [part for parts in reduced.values() for part in parts]
            equation = _Collective(self.team, *sides, terms) if self.collective else ReducedEquation(*sides, terms)
            self._equation = bases.version, equation
        return self._equation[1]

    def ready(self) -> None:
        """Does the tall work that a step and its estimate would need."""
        self.equation()
        self._sides()

    def _sides(self) -> list[Side]:
        return [basis.side() for basis in self.bases.distinct]

    def _leverage(self, samples: Sequence[Sample]) -> float:
        """How much more an error on all rows alike weighs in the user's units than in balanced ones. Local."""
        if not (any(self._units) and samples and (S := max((sample.S for sample in samples), key=norm)).any()):
            return 1.0
        left, right = self.bases.left.metric(), self.bases.right.metric()
        spread = max(self._units[0] * norm(S @ adjoint(right)), self._units[1] * norm(left @ S))
        return max(1.0, spread / (self.bases.users_norm(S) or spread))

    def hidden(self, estimated: ErrorEstimate, S: Array) -> float:
        """The error in the user's norm that a residual at the level of rounding may hide, on any pair of columns."""
        if not (self.bases.scaled and self.team.share(bool(S.any()))):
            return 0.0
        left, right = (norm(basis.metric()) / basis.size**0.5 for basis in (self.bases.left, self.bases.right))
        return self.team.share(estimated.rounding * left * right * norm(S) / (self.bases.users_norm(S) or math.inf))

    def bound(self, samples: Sequence[Sample], modes: Modes) -> float:
        """For the samples of one step: larger than the estimate, and much cheaper."""
        sides = self._sides()
        with self.team.phase("reduced"):
            left = bound(sides[0], sides[-1], modes[1].abscissa, samples)
            flipped = [] if self.bases.symmetric else [sample.adjoint() for sample in samples]
            right = bound(sides[1], sides[0], modes[0].abscissa, flipped) if flipped else left
            return self.team.share(math.hypot(left, right) * self._leverage(samples))

    def estimate(self, samples: Sequence[Sample], modes: Modes) -> ErrorEstimate:
        """The error of a trajectory, for a linearised equation with these `modes`. Only the first rank needs either."""
        sides, errors = self._sides(), self._errors
        recent, earlier = errors[-STALLED_ROUNDS:], errors[:-STALLED_ROUNDS]
        slack = STALLED_SLACK if earlier and min(recent) > min(earlier) / 2 else 1.0

        def both() -> ErrorEstimate:
            leverage = self._leverage(samples)
            weighted = [sample.magnified(leverage) for sample in samples]
            found = [estimate(sides[0], sides[-1], modes, weighted, slack)]
            if not self.bases.symmetric:
                flipped = [sample.adjoint() for sample in weighted]
                found.append(estimate(sides[1], sides[0], (modes[1], modes[0]), flipped, slack))
            return ErrorEstimate(
                math.hypot(found[0].error, found[-1].error), max(side.rounding for side in found), found
            )

        with self.team.phase("reduced"):
            return self.team.decide(both)

    def suffices(self) -> None:
        """Ends a series of rounds."""
        self._errors, self._idle_rounds = [], 0

    def enrich(self, estimated: ErrorEstimate, targets: Sequence[float]) -> None:
        """One round, with a target for each side."""
        errors, before = self._errors, self.bases.shape
        errors.append(estimated.error)
        self.check_size(max(targets))
        slow = len(errors) > 2 and errors[-1] > errors[-3] / 2
        for basis, side, found, target in zip(self.bases.distinct, self._sides(), estimated.sides, targets):
            atol = (PRODUCT_OVERSHOOT if side.projected else OVERSHOOT) * target
            if found.error > min(atol, estimated.error / 2):
                given = [next(basis.poles) for _ in range(min(self._poles, POLES_PER_ROUND))] if basis.poles else []
                with self.team.phase("reduced"):
                    plan = self.team.decide(enrichment, side, found, atol, basis.unit, slow, given)
                size = basis.size
                basis.enrich(plan)
                if basis.size == size:
                    basis.enrich([blind_solve(side, basis.unit)])
                poles = ", ".join(f"{narrowed(solve.pole):.3g}" for solve in plan)
                self.team.log(
                    f"growth: the {basis.pencil.prefix[:-1]} basis from {size} to {basis.size} columns, as its error"
                    f" is estimated at {found.error:.1e} for a target of {target:.1e}; poles {poles}"
                )
        self._idle_rounds = self._idle_rounds + 1 if self.bases.shape == before else 0

    def check_size(self, tolerance: float) -> None:
        if max(self.bases.shape) >= LARGEST_BASIS or self._idle_rounds > 2 * STALLED_ROUNDS:
            raise ComputationError(
                f"the Krylov tolerance {tolerance:.1e} is out of reach with {max(self.bases.shape)} basis vectors;"
                " the solution may not have low rank, or the linear solves may be too inexact"
            )

    def tune(self, slowest: float) -> None:
        """Keeps the estimate's pole fit for a solution whose slowest rate is this."""
        for basis in self.bases.distinct:
            wanted = max(HORIZONS / self.duration, slowest, 30 * basis.pencil.resolution)
            # Next to a singular A, a pole that is far too small would drown all else in the null space.
            drowned = max(basis.unit, abs(basis.galerkin().values).min(initial=math.inf)) < 1e-4 * wanted
            if self.team.share(0 < wanted < math.inf and (drowned or basis.unit > 4 * wanted)):
                basis.retune(self.team.share(wanted if drowned else wanted / 4))

    def add_growing_modes(self, rate: float) -> bool:
        """Those whose rate has a real part above `rate`. Returns whether the bases lacked any."""
        before = self.bases.shape
        for basis in self.bases.distinct:
            if not basis.whole and (modes := growing_modes(basis.pencil, rate, basis.unit)).shape[1]:
                basis.embed(modes, 1e-3)  # enrichment refines a mode once it has a Ritz value
                if rate < 0:  # but not a neutral one that the data does not excite
                    basis.embed(polished(basis.pencil, 0.0, modes), 0.0)
        return self.bases.shape != before

    def projection_rounding(self, S: Array, modes: Modes, memory: float) -> float:
        """The relative error that rounding in products with A leaves in S, if it acts for 1 / memory at the most."""
        errors = []
        for basis, core, own, other in zip(self.bases.distinct, (S, adjoint(S)), modes, modes[::-1]):
            if basis.whole or not self.team.share(bool(S.any())):
                continue
            u = basis.lift(self.team.decide(_main_direction, core))
            # The two products differ by rounding alone.
            noise = inner(self.team, basis.Q, basis.pencil.tested @ (3 * u) / 3 - basis.pencil.tested @ u)
            errors.append(self.team.decide(_response, own, other, noise, memory))
        return sum(errors) * (1 + self.bases.symmetric) + 8 * EPS

    def overgrown(self) -> bool:
        """Call it between steps. A basis may grow to twice what a step needed after its last compression."""
        self._steps += 1
        if self._steps == 1:
            self._limit = max(self._limit, 2 * max(self.bases.shape) + SPARE_COLUMNS)
        return max(self.bases.shape) > self._limit

    def compress(self, operands: Sequence[Array], atol: float) -> tuple[Array, Array] | None:
        """Restricts Q and P to Q C and P D, which hold the operands up to atol, and returns C and D; if that pays."""
        found = self.bases.in_use(operands, atol)
        self._limit = 2 * max(C.shape[1] for C in found) + SPARE_COLUMNS
        if max(self.bases.shape) <= self._limit:
            return None
        self._steps = 0
        self.bases.restrict(*found)
        return found


def _typical_unit(side: Pencil) -> float:
    """Zero for the user's own. With a mass matrix, errors follow its norm and not the rows."""
    if side.units.states is None or side.E:
        return 0.0
    return tall_norm(side.team, side.units.states) / side.layout.size**0.5


def _main_direction(S: Array) -> Array:
    S = S / norm(S)
    u = S @ S[np.argmax(np.linalg.norm(S, axis=1))].conj()
    return (u / norm(u))[:, None]


def _response(own: Galerkin, other: Galerkin, load: Array, memory: float) -> float:
    rate = own.abscissa + max(memory, abs(own.abscissa + other.abscissa))
    return norm(np.linalg.lstsq(rate * np.eye(len(load)) - own.matrix, load, rcond=1e-15)[0])


class _Collective(ReducedEquation):
    """Has a term that communicates."""

    def __init__(self, team: Team, left: Galerkin, right: Galerkin, terms: Sequence[ReducedTerm]) -> None:
        super().__init__(left, right, terms)
        self.team = team

    def agree(self, value: T) -> T:
        return self.team.share(value)

    def guard(self) -> AbstractContextManager[Any]:
        return self.team.together("a term failed")
