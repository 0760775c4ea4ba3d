"""Solvers for the steady state of a linear or Riccati equation, which test it before they return it.

The bases grow in rounds until the estimate and the change between rounds are small. The solution is then tested by a
route of its own: its residual is formed from the tall factors, the bases take up the response to it, and a Newton or
refinement step in those bases shows the error, and whether the closed loop is still stable.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, finite, norm
from perk_dist.cores.products import multi_mode_dot
from perk_dist.cores.truncation import Truncation
from perk_dist.equations.system import System
from perk_dist.errors import NoSteadyStateError
from perk_dist.flows.steady.kronecker import MOST_DENSE, Kronecker
from perk_dist.flows.steady.newton import SETTLED, Accuracy, Steady, refined, stabilising_solution, sylvester_limit
from perk_dist.flows.steady.obstacles import Obstacle, source_of
from perk_dist.integrate.direct.rounds import SATURATION, relative_change
from perk_dist.integrate.direct.solver import Candidate, ExactSolver
from perk_dist.integrate.run import OUTPUT_SHARE, OutOfReach, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.modes.facing import Sample
from perk_dist.modes.readout import Measure
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import abscissa
from perk_dist.reduced.sylvester import ShiftedSolve
from perk_dist.spaces.invariants import hold_invariants, is_invariant, trace_weights
from perk_dist.spaces.residual import projected_residual, residual_of
from perk_dist.spaces.small_blocks import FEW_UNKNOWNS, MOST_UNKNOWNS, can_be_whole, fits_as_a_whole, small_blocks
from perk_dist.spaces.witnesses import cause, is_eigenpair, is_proved, sharpen

# The residual may be this many times the tolerance, relative to the sources.
RESIDUAL_PART = 3.0
# The reduced equation is solved to this part of the tolerance.
REDUCED_PART = 1e-3
# Rounds without a reduced solution after which the bases are given up. Each adds about 20 columns.
MOST_BARREN_ROUNDS = 25
# How often the eigenvectors of suspects are improved beside a solution. One that is genuine needs it once.
MOST_SEARCHES = 3
# Bases are compressed beyond this many coordinates.
FEW_COORDINATES = 900
# But only so often, as that may undo what a round gains.
MOST_COMPRESSIONS = 20
# Four solves at a pole near the slowest rate find a neutral eigenvector to well within this part of that rate.
NEARLY_NEUTRAL = 0.05
# An eigenvector that was not proved to grow is still too likely to, if its residual is below this part of its rate.
LIKELY = 1e-3
# Solving a reduced Sylvester equation takes so many cubes of its size.
SYLVESTER_CUBES = 80
# Newton's method takes so many.
NEWTON_CUBES = 500
# From a solution with this error Newton's method takes two steps, which cost less than the doublings of a new guess.
WARM = 1e-2


class SteadyState(ExactSolver):
    """Solves a matrix equation.

    It raises `OutOfReach` if it finds neither a solution nor a proof that there is none.
    """

    reason = "none; the equation is linear or a Riccati equation, so its steady state is solved for"

    @staticmethod
    def suits(system: System, settings: Settings, initial: Any) -> bool:
        is_solvable = system.has_exact_flow or system.is_linear
        return is_solvable and len(system.pencils) == 2 and settings.duration == math.inf

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        self.products = not system.has_exact_flow
        self._may_be_whole = not self.products or fits_as_a_whole(system, MOST_UNKNOWNS)
        self._found = Steady(None)
        self._barren = 0  # rounds without a solution
        self._has_failed = False  # in bases that are not whole
        super().__init__(system, settings, state, start)

    def first_states(self) -> Sequence[Array]:
        with self.team.phase("setup"):
            return self.system.pencils.each(small_blocks)

    def embedded(self) -> Array:
        self.factors = self.bases.embed(self.initial)
        self._searches = 0
        self._matrix: Kronecker | None = None  # of the latest solve with products
        self._holds_invariants = self.products or (not self.system.quadratic and bool(self.factors.s.any()))
        if self._holds_invariants:
            hold_invariants(self.bases, total=self.products)
        return self.factors.matrix

    def _may_become_whole(self) -> bool:
        return self._may_be_whole and any(can_be_whole(b.pencil) and not b.whole for b in self.bases.distinct)

    def whole_modes(self, first: bool = False) -> list[bool]:
        """Each side that is small enough becomes whole once that is cheaper, or Krylov spaces have failed."""
        cubes = NEWTON_CUBES if self.system.quadratic else SYLVESTER_CUBES
        if first and self.products:  # a round then costs the sixth power of the columns
            wanted = fits_as_a_whole(self.system, FEW_UNKNOWNS)
        elif first:
            wanted = all(self.whole_choice.for_dense_work([], [], cubes) or [False])
        elif wanted := self._may_become_whole():
            bases = self.bases
            self.whole_choice.count_round(bases, cubes)
            if self.products:
                large = math.prod(bases.shape) > MOST_DENSE / 2
            else:
                large = all(self.whole_choice.for_dense_work([self.space], [], cubes) or [False])
            half_full = any(basis.pencil.layout.size / 2 < basis.size for basis in bases.projecting)
            wanted = large or half_full or self._has_failed or bases.shape == self._shape
        return [can_be_whole(pencil) for pencil in self.system.pencils] if wanted else self.state.whole

    def _fail(self) -> None:
        """Asks for whole modes, or raises if there can be none."""
        self._has_failed = True
        if not self._may_become_whole():
            raise OutOfReach(
                "we could not solve for the steady state, nor prove that there is none. The problem may be too close to"
                " one without a solution: try a long finite span, better scaled units, or a little damping"
            )

    def solve(self) -> Candidate | None:
        # From the solution of the round before, Newton's method may converge at once.
        warm = self.rounds.earlier and max(self.rounds.earlier[-1].residuals) < WARM
        self._found = found = self._solve(
            self.bases.fit(self.rounds.earlier[-1].solution.cores[math.inf]) if warm else None
        )
        self._shape = self.bases.shape
        if found.S is not None:
            samples = [] if self.bases.whole else self._samples(found, found.S)
            return Candidate(
                {math.inf: found.S}, found.slowest, samples, found.linearised or self.space.equation().modes
            )
        self._look_beyond(found)
        self._barren += 1
        if self.bases.shape == self._shape or self._barren > MOST_BARREN_ROUNDS:
            self._fail()
        return None

    def core_at(self, elapsed: float) -> Array:
        assert self._found.S is not None
        return self.bases.fit(self._found.S)

    def measures(self, S: Array) -> list[Measure]:
        modes = self.space.equation().modes
        found = []
        if size := norm(source_of(self.space.equation())) / OUTPUT_SHARE:  # the residual stays small
            found += [Measure((modes.left.matrix, None), size, False), Measure((None, modes.right.matrix), size, False)]
        if self.system.quadratic and self.bases.symmetric and self.bases.whole:  # each state's gain keeps its digits
            roots = np.sqrt(np.maximum(abs(S.diagonal()), EPS**2 * (norm(S) or 1.0)))
            found.append(Measure([np.diag(1 / roots)] * 2, norm(S / roots / roots[:, None])))
        return found

    def _solve(self, guess: Array | None = None) -> Steady:
        """Solves in the present bases. Raises if that shows a witness against a steady state."""
        equation = self.space.equation()
        bases = self.bases
        accuracy = Accuracy(self.space.resolution, REDUCED_PART * self.tolerance, relative_change(bases, self.system))
        start = bases.fit(self.start)
        with self.team.phase("reduced"):
            if self.products:
                return self._solve_with_products(equation, start, accuracy)
            if self.system.quadratic:
                found = self.team.decide(stabilising_solution, equation, accuracy, guess, helped=True)
            else:
                found = self.team.decide(sylvester_limit, equation, start, accuracy)
        if found.conserves and not self._holds_invariants:
            self._holds_invariants = True
            hold_invariants(bases, total=False)
            return self._solve()
        for suspect in found.suspects:
            if is_proved(self.space, self.system, suspect):
                self._refuse(suspect)
        # A failed proof may have extended the bases.
        return found if bases.shape == equation.shape else found._replace(S=None)

    def _solve_with_products(self, equation: ReducedEquation, start: Array, accuracy: Accuracy) -> Steady:
        """Solves, unless the bases are too large, or only seem to conserve something."""
        trace = trace_weights(self.system, self.bases)
        self._matrix = matrix = Kronecker(equation, trace)
        if self.bases.whole:  # its entries are then the user's own, and have no errors from a projection
            accuracy = accuracy._replace(resolution=0.0)
        if self.team.share(matrix.size > MOST_DENSE and not matrix.is_sparse):
            return Steady(None)
        found = self.team.decide(matrix.limit, start, accuracy)
        if self.bases.whole and found.suspects:
            self._refuse(found.suspects[0])
        if found.conserves and not self.bases.whole:
            Y = self.team.decide(lambda: matrix.invariants)
            mixture = (Y @ np.cos(np.arange(Y.shape[1]))).reshape(equation.shape)
            if not ((trace is not None and Y.shape[1] == 1) or is_invariant(self.system, self.bases, mixture)):
                return Steady(None)
        return found

    def _refuse(self, witness: Obstacle) -> NoReturn:
        raise NoSteadyStateError(f"there is no steady state: {cause(witness, self.space.resolution)}")

    def _samples(self, found: Steady, S: Array) -> list[Sample]:
        """Returns the samples for the estimate. The residual itself counts too, against the sources."""
        equation = self.space.equation()
        slowest = found.slowest if found.slowest < math.inf else 1.0
        limit = RESIDUAL_PART * self.tolerance / self.settings.krylov_tolerance * norm(source_of(equation))
        forgetting = slowest if self.products or found.conserves else slowest / SETTLED
        samples = []
        if S.any():
            images = [term.image(0.0, S) for term in equation.terms if term.has_images]
            samples.append(Sample(S, 0.0, forgetting, [(0.0, norm(S))], images, residual=limit or math.inf))
        if not self.system.quadratic and not found.conserves and self.factors.s.any():
            # What is left of the start may lie on an eigenvector that does not decay, once the bases have found it.
            samples += self._response(self.bases.fit(self.start), slowest)
        return samples

    def _response(self, load: Array, rate: float) -> list[Sample]:
        """Returns a sample of (rate - L)^-1 load, where the rate is raised beyond any growth of the linear part L."""
        equation = self.space.equation()

        def sample() -> list[Sample]:
            shift = max(rate, 2 * abscissa(equation.modes))
            S = ShiftedSolve(equation.modes, shift)(load)
            images = [term.image(0.0, S) for term in equation.terms if term.has_images]
            return [Sample(S, 0.0, shift, [(0.0, norm(S))], images)] if S.any() and finite(S) else []

        return self.team.decide(sample)

    def _look_beyond(self, found: Steady) -> None:
        """Small bases can lack a solution that the equation has. They grow as for a damped one, and by its suspects."""
        if self.products or self.bases.whole:
            return
        space = self.space
        equation = self.space.equation()
        load = source_of(equation) + self.bases.fit(self.start)
        estimated = space.estimate(self._response(load, self.bases.left.unit), space.equation().modes)
        if estimated.error > EPS**0.5:
            space.enrich(estimated, [estimated.error / SATURATION] * 2)
            space.suffices()
        for suspect in found.suspects:
            sharpen(space, suspect)

    def add_lacking_vectors(self, first: bool) -> bool:
        """Adds the eigenvectors that grow but that the data does not excite, and better vectors for suspects."""
        found = self._found
        version = self.bases.version
        self._searches += 1
        if self._searches == 1 and not self.products:
            # A feedback must also move neutral eigenvectors, to which a short search gives merely a slow rate.
            slow = -NEARLY_NEUTRAL * min(found.slowest, self.bases.left.unit)
            self.space.add_growing_vectors(slow if self.system.quadratic else self.space.resolution)
        for suspect in found.suspects if self._searches <= MOST_SEARCHES else ():
            sharpen(self.space, suspect)
        return self.bases.version != version

    def changes(self, new: Candidate, old: Candidate) -> Array:
        if self.products and not 1 / 2 < new.slowest / old.slowest < 2:
            return np.ones(1)  # this rate may be a leak of something that the equation conserves
        return super().changes(new, old)

    def verify(self, candidate: Candidate, amplified: bool) -> float:
        """Returns the size of one more step, which is taken in bases that hold the response to the residual."""
        found = self._found
        with self.team.phase("output"):
            Y = self.team.decide(Truncation(self.bases.symmetric).of_matrix, found.S)[0]
            residual = residual_of(self.system, self.bases.lift(Y), self.bases.symmetric)
        shape = self.bases.shape
        for basis, directions in zip(self.bases.distinct, residual.directions if Y.s.size else ()):
            basis.respond_to(directions)
        if self.bases.shape == shape:
            return max(found.step, residual.backward_error)
        S = self.core_at(math.inf)
        if (tested := self._solve(S)).S is None:
            self._found = found._replace(S=S, linearised=None)
            return 1.0
        self._found = tested
        step = self.team.share(relative_change(self.bases, self.system)(tested.S, tested.S - S))
        return max(step, found.step, tested.step, residual.backward_error)

    def conclude(self, candidate: Candidate, errors: Array) -> Array | None:
        errors = errors + (0.0 if self.bases.whole else self._unround())
        if self._is_limit() and not (errors.max() > self.tolerance and self._may_become_whole()):
            return errors
        self._fail()
        return None

    def _unround(self) -> float:
        """Removes the rounding errors of the projected operators, as far as it can. Returns what is left."""
        space = self.space
        S = self.core_at(math.inf)
        if not (loops := self._found.linearised):
            return 0.0
        if self.products:
            return space.projection_rounding(S, loops, min(self._found.slowest, 1e300))
        resolution = -1.0 if self.system.quadratic else space.resolution
        operator = cache(lambda: ShiftedSolve(loops, resolution=resolution))
        change = relative_change(self.bases, self.system)

        def correction(S: Array) -> Array:
            R = projected_residual(self.bases, space.equation(), S)
            return self.team.decide(lambda: operator()(R))

        accuracy = Accuracy(resolution, self.tolerance / 10, lambda S, D: self.team.share(change(S, D)))
        better, step = refined(S, correction, accuracy)
        self._found = self._found._replace(S=S if better is None else better)
        return min(step, 1.0)

    def _is_limit(self) -> bool:
        """Returns whether the transient dies out, as far as we can tell. An algebraic solution exists in any case."""
        if self._matrix:
            transient = self.bases.fit(self.start) - self.core_at(math.inf)
            with self.team.phase("reduced"):
                obstacle = self.team.decide(self._matrix.restless_vector, transient, self._found.slowest)
            if obstacle and obstacle.kind != "may grow" and self.bases.whole:
                self._refuse(obstacle)
            return not obstacle
        return not any(
            all(is_eigenpair(basis, pair, LIKELY * suspect.rate.real) for basis, pair in zip(self.bases, suspect.pairs))
            for suspect in self._found.suspects
            if suspect.kind == "grows"
        )

    def after_growth(self, before: tuple[int, ...]) -> None:
        """With products it keeps the new columns, and of the old ones what the start and the latest rounds use."""
        bases = self.bases
        earlier = self.rounds.earlier
        if not self.products or math.prod(bases.shape) <= FEW_COORDINATES or len(earlier) > MOST_COMPRESSIONS:
            return
        cores = [bases.fit(past.solution.cores[math.inf]) for past in earlier]
        operands = [S / (norm(S) or 1.0) for S in (bases.fit(self.start), *cores[-2:])]
        kept = bases.in_use(operands, REDUCED_PART * min(self.rounds.aims), known=before)
        inverses = [*map(adjoint, kept)]
        for past, S in zip(earlier, cores):
            past.solution.cores[math.inf] = multi_mode_dot(S, inverses)
        self.start = multi_mode_dot(bases.fit(self.start), inverses)
        bases.restrict(kept)


class TensorSteadyState(ExactSolver):
    """Solves L S + G = 0 for a tensor with sources alone, from rest. It raises `OutOfReach` unless all modes decay."""

    reason = "none; the tensor equation is linear, so its steady state is solved for"

    @staticmethod
    def suits(system: System, settings: Settings, initial: Any) -> bool:
        # Only steps find what a neutral eigenvector keeps of a start.
        is_free = system.is_plain_tensor and settings.leaves_bases_free
        return is_free and settings.duration == math.inf and not initial.held_core.any()

    def solve(self) -> Candidate:
        equation = self.space.equation()
        with self.team.phase("reduced"):
            self._S, slowest = self.team.decide(self._limit, equation)
        samples = [Sample(self._S, 0.0, slowest / SETTLED, [(0.0, norm(self._S))])] if self._S.any() else []
        return Candidate({math.inf: self._S}, slowest, samples, equation.modes)

    def _limit(self, equation: ReducedEquation) -> tuple[Array, float]:
        """Returns the core and the slowest rate of decay. Local."""
        resolution = self.space.resolution
        rate = abscissa(equation.modes)
        if rate > resolution and all(mode.symmetric for mode in equation.modes):  # their eigenvalues are no lower
            witness = Obstacle("grows", rate, ())
            raise NoSteadyStateError(f"there is no steady state: {cause(witness, resolution)} or more")
        if rate < -resolution:
            solve = ShiftedSolve(equation.modes)
            accuracy = Accuracy(resolution, REDUCED_PART * self.tolerance, lambda S, D: norm(D) / (norm(S) or 1.0))
            S, error = refined(self.bases.fit(self.start), lambda S: solve(equation.slope(0.0, S)), accuracy)
            if S is not None and error <= self.tolerance / 4:
                return S, -rate
        raise OutOfReach("the reduced equation does not decay")

    def core_at(self, elapsed: float) -> Array:
        return self._S
