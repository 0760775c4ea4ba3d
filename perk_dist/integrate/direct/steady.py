"""A run that solves for the steady state of a linear or Riccati equation, and tests it before it returns it.

The bases grow in rounds until the estimate and the change between rounds are small. The solution is then tested by a
route of its own: its residual is formed from the tall factors, the bases take up the response to it, and a Newton or
refinement step in those bases shows the error, and whether the closed loop is still stable.
"""

import math
from collections.abc import Generator, Iterator
from functools import cache
from typing import NamedTuple, NoReturn

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, finite, norm, pad
from perk_dist.cores.products import multi_mode_dot
from perk_dist.cores.truncation import Factors, Truncation, singular_values
from perk_dist.equations.system import System
from perk_dist.errors import ComputationError, NoSteadyStateError
from perk_dist.flows.steady.kronecker import MOST_DENSE, Kronecker
from perk_dist.flows.steady.newton import SETTLED, Accuracy, Steady, refined, stabilising_solution, sylvester_limit
from perk_dist.flows.steady.obstacles import Obstacle, source_of
from perk_dist.integrate.causes import AMPLIFIED, missed, too_small
from perk_dist.integrate.direct.rounds import SATURATION, Round, Rounds, relative_change
from perk_dist.integrate.run import OUTPUT_SHARE, Record, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.whole_choice import WholeChoice
from perk_dist.modes.bases import Bases
from perk_dist.modes.estimate import Sample
from perk_dist.modes.mode import Mode
from perk_dist.modes.readout import Measure
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import abscissa
from perk_dist.reduced.sylvester import ShiftedSolve
from perk_dist.spaces.invariants import hold_invariants, is_invariant, trace_weights
from perk_dist.spaces.kept import ErrorEstimate, KeptSpace
from perk_dist.spaces.outputs import Output
from perk_dist.spaces.residual import projected_residual, residual_of
from perk_dist.spaces.small_blocks import FEW_UNKNOWNS, MOST_UNKNOWNS, can_be_whole, fits_as_a_whole, small_blocks
from perk_dist.spaces.view import View
from perk_dist.spaces.witnesses import cause, is_eigenpair, is_proved, sharpen

# The residual may be this many times the tolerance, relative to the sources.
RESIDUAL_PART = 3.0
# The reduced equation is solved to this part of the tolerance.
REDUCED_PART = 1e-3
# Rounds without a reduced solution after which the bases are given up. Each adds about 20 columns.
MOST_BARREN_ROUNDS = 25
# How often the eigenvectors of suspects are improved beside a solution. One that is genuine needs it once.
MOST_SEARCHES = 3
# Bases are compressed beyond this many coordinates; but not for ever, as that may undo what a round gains.
FEW_COORDINATES, MOST_COMPRESSIONS = 900, 20
# Four solves at a pole near the slowest rate find a neutral mode to well within this part of that rate.
NEARLY_NEUTRAL = 0.05
# A mode that was not proved to grow is still too likely to, if its residual is below this part of its rate.
LIKELY = 1e-3
# The work of solving a reduced equation, in cubes of its size.
SYLVESTER_CUBES, NEWTON_CUBES = 80, 500
# From a solution with this error Newton's method takes two steps, which cost less than the doublings of a new guess.
WARM = 1e-2


class NeedsSteps(ComputationError):
    """The reduced equation is too large to be solved for, or does not show what the equation conserves."""


class _Solved(NamedTuple):
    S: Array
    slowest: float


class _Answer(NamedTuple):
    found: Steady
    S: Array
    error: float


class SteadyRun:
    saves_enrichment = True

    def __init__(self, system: System, settings: Settings, state: State, start: Start) -> None:
        """Collective, like all its methods."""
        assert settings.tolerance
        self.system, self.settings, self.state, self.team, self.start = system, settings, state, system.team, start
        self.tolerance, state.flow = settings.tolerance, "exact"
        self.products = not system.has_exact_flow
        self.truncation = Truncation(start.symmetric, OUTPUT_SHARE * settings.rank_tolerance, settings.max_rank)
        self._may_be_whole = not self.products or fits_as_a_whole(system, MOST_UNKNOWNS)
        self.whole_choice = WholeChoice(system, settings, start)
        self._cubes = NEWTON_CUBES if system.quadratic else SYLVESTER_CUBES
        self._begin(self._whole_is_cheaper(None))
        self.bases.restore(start.arrays)

    def _whole_is_cheaper(self, bases: Bases[Mode] | None) -> bool:
        if self.products:  # a round then costs the sixth power of the columns
            return not bases and fits_as_a_whole(self.system, FEW_UNKNOWNS)
        which = self.whole_choice.for_dense_work(bases, [], self._cubes)
        return bool(which) and all(which)

    def _begin(self, whole: bool) -> None:
        """With `whole`, each side that is small enough takes all unit vectors."""
        pencils = self.system.pencils
        with self.team.phase("setup"):
            states = pencils.each(small_blocks)
        which = [whole and can_be_whole(pencil) for pencil in pencils]
        self.space = KeptSpace(self.system, self.start.symmetric, math.inf, self.settings.given_poles, which, states)
        self.bases = self.space.bases
        self.rounds, self._searches = Rounds[_Solved](len(self.bases.distinct), self.settings), 0
        self._matrix: Kronecker | None = None  # of the latest solve with products
        self.initial = self.bases.embed(self.start.initial)
        self.S = self.initial.matrix
        self._holds_invariants = self.products or (not self.system.quadratic and bool(self.initial.s.any()))
        if self._holds_invariants:
            hold_invariants(self.bases, total=self.products)

    def output(self) -> Output:
        S, equation, more = self.bases.fit(self.S), self.space.equation(), []
        if size := norm(source_of(equation)) / OUTPUT_SHARE:  # the residual stays small
            more += [
                Measure((equation.modes.left.matrix, None), size, False),
                Measure((None, equation.modes.right.matrix), size, False),
            ]
        if self.system.quadratic and self.bases.symmetric and self.bases.whole:  # each state's gain keeps its digits
            roots = np.sqrt(np.maximum(abs(S.diagonal()), EPS**2 * (norm(S) or 1.0)))
            more.append(Measure([np.diag(1 / roots)] * 2, norm(S / roots / roots[:, None])))
        return Output(View(self.bases, self.system), self.state.t, lambda: S, self.truncation, more=more)

    def arrays(self) -> dict[str, Array]:
        if self.state.t == math.inf:
            return {}
        return self.bases.saved()

    def steps(self) -> Iterator[Record]:
        answer = yield from self._rounds()
        if (not answer or answer.error > self.tolerance) and self._may_become_whole():
            self.team.log("growth: the bases to the whole space, which is small; Krylov spaces gain too little here")
            self._begin(whole=True)
            answer = yield from self._rounds()
        if not answer and self.products:
            self.team.log("flow: steps after all; the linear system for the steady state is beyond reach")
            raise NeedsSteps
        if not answer:
            raise ComputationError(
                "we could not solve for the steady state, nor prove that there is none. The problem may be too close to"
                " one without a solution: try a long finite span, better scaled units, or a little damping"
            )
        yield self._conclude(answer.S, answer.error)

    def _may_become_whole(self) -> bool:
        return self._may_be_whole and any(can_be_whole(b.pencil) and not b.whole for b in self.bases.distinct)

    def _rounds(self) -> Generator[Record, None, _Answer | None]:
        """None if these bases lead to no solution, or have grown so large that whole ones are cheaper."""
        bases = self.bases
        barren = 0
        while True:
            found, version = self._solve(self._warm_start()), bases.version
            if found.S is None:
                self._look_beyond(found)
                if bases.version == version or (barren := barren + 1) > MOST_BARREN_ROUNDS:
                    return None
            elif answer := self._improve(found, found.S):
                return answer if self._is_limit(answer) else None
            large = any(basis.pencil.layout.size / 2 < basis.size and not basis.whole for basis in bases.distinct)
            large = large or (self.products and math.prod(bases.shape) > MOST_DENSE / 2)
            self.whole_choice.count_round(bases, self._cubes)
            large = large or self._whole_is_cheaper(bases)
            if self._may_become_whole() and (large or bases.version == version):
                return None
            if self.rounds.may_pause:
                yield Record(self.state.t, 0.0, 0, max(bases.shape), math.nan, math.nan, math.nan, norm(self.S))

    def _warm_start(self) -> Array | None:
        """The solution of the round before, if Newton's method would converge from it at once."""
        earlier = self.rounds.earlier
        return self.bases.fit(earlier[-1].solution.S) if earlier and max(earlier[-1].residuals) < WARM else None

    def _improve(self, found: Steady, S: Array) -> _Answer | None:
        """Extends the bases, unless their solution passes all tests or can get no better."""
        space, rounds, version = self.space, self.rounds, self.bases.version
        if self.bases.whole:
            return _Answer(found, S, self._test(found, S)[2])
        space.tune(found.slowest)
        estimated = space.estimate(self._samples(found, S), found.linearised or space.equation().modes)
        if rounds.reached(estimated):
            if self._add_lacking_modes(found):
                return None
            error = self._compared(found, S, estimated)
            if (stuck := rounds.stuck(estimated, error)) or error <= self.tolerance / 2 or not estimated.error:
                tested, S_tested, step = self._test(found, S)
                error = max(error, step)
                if stuck or error <= self.tolerance / 2 or self.bases.version == version:
                    return self._unrounded(_Answer(tested, S_tested, error))
            rounds.aim_lower(estimated, error)
        rounds.add(estimated, _Solved(S, found.slowest))
        if self.bases.version == version:
            space.enrich(estimated, rounds.aims)
        if self.products and self.bases.version != version:
            self._compress(S.shape)
        return None

    def _compress(self, old: tuple[int, ...]) -> None:
        """Keeps the new columns, and of the `old` ones what the start and the latest rounds use.

        With products a round costs the sixth power of the columns.
        """
        bases, earlier = self.bases, self.rounds.earlier
        if math.prod(bases.shape) <= FEW_COORDINATES or len(earlier) > MOST_COMPRESSIONS:
            return
        operands = [
            bases.fit(S) / (norm(S) or 1.0) for S in (self.initial.matrix, *(past.solution.S for past in earlier[-2:]))
        ]
        used = bases.in_use(operands, REDUCED_PART * min(self.rounds.aims), known=old)
        inverses = [*map(adjoint, used)]
        earlier[:] = [
            Round(residuals, _Solved(multi_mode_dot(bases.fit(S), inverses), slowest))
            for residuals, (S, slowest) in earlier
        ]
        U, s, V = self.initial.padded(*bases.shape)
        self.initial = Factors(inverses[0] @ U, s, inverses[1] @ V)
        self.S = self.initial.matrix
        bases.restrict(used)

    def _solve(self, guess: Array | None = None) -> Steady:
        """In the present bases. Raises if that shows a witness against a steady state."""
        equation, bases = self.space.equation(), self.bases
        accuracy = Accuracy(self.space.resolution, REDUCED_PART * self.tolerance, relative_change(bases, self.system))
        start = self.initial.padded(*bases.shape).matrix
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
        """Without a solution if the bases are too large, or if they only seem to conserve something."""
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
        """For the estimate. The residual itself counts too, against the sources."""
        equation, slowest = self.space.equation(), found.slowest if found.slowest < math.inf else 1.0
        limit = RESIDUAL_PART * self.tolerance / self.settings.krylov_tolerance * norm(source_of(equation))
        memory, samples = slowest if self.products or found.conserves else slowest / SETTLED, []
        if S.any():
            images = [term.image(0.0, S) for term in equation.terms if term.has_images]
            samples.append(Sample(S, 0.0, memory, [(0.0, norm(S))], images, residual=limit or math.inf))
        if not self.system.quadratic and not found.conserves and self.initial.s.any():
            # What is left of the start may lie on a mode that does not decay, once the bases have found it.
            samples += self._response(self.initial.padded(*equation.shape).matrix, slowest)
        return samples

    def _response(self, load: Array, rate: float) -> list[Sample]:
        """A sample of (rate - L)^-1 load, where the rate is raised beyond any growth of the linear part L."""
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
        space, equation = self.space, self.space.equation()
        load = source_of(equation) + self.initial.padded(*equation.shape).matrix
        estimated = space.estimate(self._response(load, self.bases.left.unit), space.equation().modes)
        if estimated.error > EPS**0.5:
            space.enrich(estimated, [estimated.error / SATURATION] * 2)
            space.suffices()
        for suspect in found.suspects:
            sharpen(space, suspect)

    def _add_lacking_modes(self, found: Steady) -> bool:
        """Those that grow but that the data does not excite, and better vectors for suspects. Returns whether any."""
        version, self._searches = self.bases.version, self._searches + 1
        if self._searches == 1 and not self.products:
            # A feedback must also move neutral modes, which a short search finds with a rate that is merely slow.
            slow = -NEARLY_NEUTRAL * min(found.slowest, self.bases.left.unit)
            self.space.add_growing_modes(slow if self.system.quadratic else self.space.resolution)
        for suspect in found.suspects if self._searches <= MOST_SEARCHES else ():
            sharpen(self.space, suspect)
        return self.bases.version != version

    def _compared(self, found: Steady, S: Array, estimated: ErrorEstimate) -> float:
        """The error, from the change since a round with a clearly larger residual. Infinite if there was none."""
        error = max(found.step, self.rounds.least_error(estimated))
        coarse = self.rounds.coarse(estimated)
        if not coarse or not max(coarse.residuals):
            return math.inf if estimated.error else error
        if self.products and estimated.error and not 1 / 2 < found.slowest / coarse.solution.slowest < 2:
            return math.inf  # this rate may be a leak of something that the equation conserves
        change = self.team.share(relative_change(self.bases, self.system)(S, S - pad(coarse.solution.S, *S.shape)))
        return max(error, change * coarse.remaining_part(estimated))

    def _test(self, found: Steady, S: Array) -> tuple[Steady, Array, float]:
        """The solution after one more step in bases that hold the response to the residual; and the size of that."""
        with self.team.phase("output"):
            Y = self.team.decide(Truncation(self.bases.symmetric), S)[0].svd
            assert Y
            residual = residual_of(self.system, self.bases.lift(Y), self.bases.symmetric)
        version = self.bases.version
        for basis, directions in zip(self.bases.distinct, residual.directions):
            if Y.s.size:
                basis.respond_to(directions)
        if self.bases.version == version:
            return found, S, max(found.step, residual.backward_error)
        S = self.bases.fit(S)
        if (tested := self._solve(S)).S is None:
            return found._replace(linearised=None), S, 1.0
        step = self.team.share(relative_change(self.bases, self.system)(tested.S, tested.S - S))
        return tested, tested.S, max(step, tested.step, residual.backward_error)

    def _unrounded(self, answer: _Answer) -> _Answer:
        """With the rounding errors of the projected operators removed, or else counted."""
        space, (found, S, error) = self.space, answer
        if not found.linearised:
            return answer
        if self.products:
            return _Answer(found, S, error + space.projection_rounding(S, found.linearised, min(found.slowest, 1e300)))
        loops, resolution = found.linearised, -1.0 if self.system.quadratic else space.resolution
        operator = cache(lambda: ShiftedSolve(loops, resolution=resolution))
        change = relative_change(self.bases, self.system)

        def correction(S: Array) -> Array:
            R = projected_residual(self.bases, space.equation(), S)
            return self.team.decide(lambda: operator()(R))

        accuracy = Accuracy(resolution, self.tolerance / 10, lambda S, D: self.team.share(change(S, D)))
        better, step = refined(S, correction, accuracy)
        return _Answer(found, S if better is None else better, error + min(step, 1.0))

    def _is_limit(self, answer: _Answer) -> bool:
        """Whether the transient dies out, as far as we can tell. An algebraic solution exists in any case."""
        if self._matrix:
            transient = self.initial.padded(*answer.S.shape).matrix - answer.S
            with self.team.phase("reduced"):
                obstacle = self.team.decide(self._matrix.restless_mode, transient, answer.found.slowest)
            if obstacle and obstacle.kind != "may grow" and self.bases.whole:
                self._refuse(obstacle)
            return not obstacle
        return not any(
            all(is_eigenpair(basis, mode, LIKELY * suspect.rate.real) for basis, mode in zip(self.bases, suspect.modes))
            for suspect in answer.found.suspects
            if suspect.kind == "grows"
        )

    def _conclude(self, S: Array, error: float) -> Record:
        state, bases, most = self.state, self.bases, self.settings.max_rank
        self.S, state.t, state.h, state.steps = S, math.inf, math.inf, state.steps + 1
        s = self.team.decide(singular_values, bases.users_core(S), bases.symmetric)
        rank = self.truncation.rank(s)
        dropped = norm(s[rank:]) / (norm(s) or 1.0)
        state.error_estimate = total = error + max(dropped, self.truncation.rtol)
        if total > self.tolerance:
            limited = rank == most and dropped > error
            state.warnings["error"] = missed(self.tolerance, total, too_small(most) if limited else AMPLIFIED)
        return Record(math.inf, math.inf, rank, max(bases.shape), 0.0, dropped, error, norm(s))
