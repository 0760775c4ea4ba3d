"""Steady states of small Sylvester and Riccati equations.

Whatever finds a first solution, Newton's method has the last word. Its residual is formed from the factors of the
equation, so its step shows the error however that arose, and ends at the size that rounding leaves.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, finite, hermitian_part, norm, one_norm
from perk_dist.cores.truncation import Factors
from perk_dist.flows.exact.doubling import Riccati, solve
from perk_dist.flows.exact.flow import ExactFlow
from perk_dist.flows.exact.riccati import Doublings
from perk_dist.flows.steady.obstacles import Obstacle, hidden_vectors, indefinite_frequencies, nearest_pair, source_of
from perk_dist.parallel.deadline import overdue, stop_for
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.reduced.sylvester import ShiftedSolve
from perk_dist.reduced.terms import ReducedQuadratic, ReducedSource

# After this many time constants a transient is below rounding.
SETTLED = 40.0
# From far away a Newton step halves the error, so this many cover any distance that doubles can hold beside X.
MOST_NEWTON_STEPS = 60
# Steps that have not shrunk so many times in a row are rounding errors.
PATIENCE = 3
# Below this relative step Newton's method has converged.
CONVERGED = 1e-6
# Above this one it has found nothing.
LOST = 0.1
# A nearly singular R is approached from one that is this much larger.
DEARER = 1e3
# That is done up to so many times, which covers the digits of a double.
MOST_DEARER = 4
# Extended precision has no BLAS. Up to this size its products take less time than a Schur form.
EXTENDED_SIZE = 100
# A neutral eigenvector is at rest if it moves S by less than this part of it in the slowest time constant.
AT_REST = 1e-10


class Accuracy(NamedTuple):
    resolution: float  # rates below it are rounding errors of zero
    goal: float  # for the relative size of the last step
    change: Callable[[Array, Array], float]  # takes S and a step to that size, as the user would measure it


class Steady(NamedTuple):
    """S is None if no solution was found. There may be suspects beside a solution too."""

    S: Array | None
    step: float = math.inf  # the relative size of the last step of Newton's method or of refinement
    slowest: float = math.inf  # the least modulus of a rate of the linearised equation that is not zero
    linearised: LinearPart | None = None
    suspects: Sequence[Obstacle] = ()
    conserves: bool = False  # whether a neutral eigenvector keeps a part of the start


def residual(equation: ReducedEquation, S: Array) -> Array:
    """Small ones are summed in extended precision, with which refinement gets beyond the condition number."""
    X = S.astype(np.result_type(equation.dtype, np.longdouble)) if max(S.shape) <= EXTENDED_SIZE else S
    return sum((term(0.0, X) for term in equation.terms), equation.linear(X)).astype(equation.dtype, copy=False)


def sylvester_limit(equation: ReducedEquation, start: Array, accuracy: Accuracy) -> Steady:
    """Returns the algebraic solution plus the neutral part of the start. That must be at rest, and nothing may grow."""
    operator = ShiftedSolve(equation.modes, resolution=accuracy.resolution)
    S, step = refined(operator.neutral_part(start), lambda S: operator(residual(equation, S)), accuracy)
    rates = operator.rates
    (a, b) = operator.values
    slowest = slowest_rate(rates, operator.resolution)
    suspects = []

    def pair(index: int) -> tuple[complex, tuple]:
        i, j = np.unravel_index(index, rates.shape)
        return complex(rates[i, j]), (nearest_pair(equation.modes.left, a[i]), nearest_pair(equation.modes.right, b[j]))

    if rates.size and rates.real.max() > operator.resolution:
        suspects.append(Obstacle("grows", *pair(int(rates.real.argmax()))))
    if S is not None and operator.neutral.any():
        drift = operator.neutral_part(residual(equation, S))
        if not at_rest(drift, S, source_of(equation), operator.resolution, slowest):
            # How fast the drift itself turns tells which of the neutral pairs it lies on.
            turning = norm(equation.linear(drift)) / norm(drift)
            index = np.where(operator.neutral, abs(abs(rates) - turning), np.inf).argmin()
            return Steady(None, suspects=[*suspects, Obstacle("persists", *pair(int(index)))], conserves=True)
    return Steady(S, step, slowest, equation.modes, suspects, bool(operator.neutral.any()))


def at_rest(drift: Array, S: Array, source: Array, resolution: float, slowest: float) -> bool:
    rate = max(resolution, AT_REST * slowest if slowest < math.inf else 0.0)
    return norm(drift) <= rate * norm(S) + 100 * EPS * norm(source)


def slowest_rate(rates: Array, resolution: float) -> float:
    return float(abs(rates[abs(rates) > resolution]).min(initial=math.inf))


def refined(S: Array, correction: Callable[[Array], Array | None], accuracy: Accuracy) -> tuple[Array | None, float]:
    """Adds corrections until they meet the goal, stop shrinking or fail. Returns S and the size of its error."""
    steps: list[float] = []
    previous = None
    while len(steps) < MOST_NEWTON_STEPS:
        if (D := correction(S)) is None or not finite(D):
            return previous, 2 * steps[-1] if steps else math.inf
        previous = S
        S = S + D
        steps.append(accuracy.change(S, D))
        if steps[-1] <= accuracy.goal:
            return S, steps[-1]
        # While each step halves S, its relative size stays near 1.
        if len(steps) > PATIENCE and min(steps[:-PATIENCE]) <= min(steps[-PATIENCE:]) < LOST:
            break
    return previous, max(steps[-PATIENCE:])


def stabilising_solution(equation: ReducedEquation, accuracy: Accuracy, guess: Array | None = None) -> Steady:
    """Returns the solution of a Riccati equation whose closed loop has been seen to be stable."""
    quadratic = equation.quadratic
    best = Steady(None)
    assert quadratic
    if not all(equation.shape):
        return Steady(np.zeros(equation.shape, equation.dtype), 0.0, linearised=equation.modes)
    for first in _guesses(equation, quadratic, accuracy, guess, MOST_DEARER):
        found = _newton(equation, first, accuracy)
        best = found if found.step < best.step else best
        if best.step < CONVERGED:  # another guess would only meet the same rounding errors
            break
    suspects = hidden_vectors(equation, quadratic, accuracy.resolution)
    if best.step > CONVERGED and equation.symmetric:
        suspects += indefinite_frequencies(equation, _flow(equation).equation)
    return best._replace(suspects=suspects) if best.step < LOST else Steady(None, suspects=suspects)


def _newton(equation: ReducedEquation, S: Array, accuracy: Accuracy) -> Steady:
    """Runs Kleinman's iteration (1968), which fails unless each closed loop is stable."""
    latest = Steady(None)

    def correction(S: Array) -> Array | None:
        nonlocal latest
        stop_for(overdue())
        loops = equation.linearised(0.0, S)
        if not all(finite(loop.H) for loop in loops):
            return None
        operator = ShiftedSolve(loops)
        if max(values.real.max() for values in operator.values) >= 0:
            return None
        latest = Steady(S, slowest=slowest_rate(operator.rates, 0.0), linearised=loops)
        return operator(residual(equation, S))

    with suppress(np.linalg.LinAlgError):
        found, step = refined(S, correction, accuracy)
        return latest._replace(S=found, step=step)
    return Steady(None)


def _guesses(
    equation: ReducedEquation, quadratic: ReducedQuadratic, accuracy: Accuracy, given: Array | None, depth: int
) -> Iterator[Array]:
    """Yields first iterates that may be stabilising, the cheapest first."""
    if given is not None:
        yield given
    flow = _flow(equation)
    for method in (_doubled_out, _from_hamiltonian):
        if (Z := method(flow.equation, accuracy.resolution)) is not None:
            yield flow.leave(Z)
    if equation.symmetric and (S := _from_extended_pencil(equation, quadratic)) is not None:
        yield S
    if depth == MOST_DEARER and equation.symmetric:
        # A weight on every state moves the eigenvectors that are hardly seen away from the axis.
        weight = EPS**0.5 * one_norm(source_of(equation)) * np.eye(equation.shape[0])
        easier = ReducedEquation(equation.modes, [*equation.terms, ReducedSource(weight)])
        yield from _guesses(easier, quadratic, accuracy, None, 0)
    if depth:
        dearer = replace(quadratic, R_inverse=quadratic.R_inverse / DEARER)
        terms = [dearer if term is quadratic else term for term in equation.terms]
        easier = ReducedEquation(equation.modes, terms)
        for first in _guesses(easier, dearer, accuracy, None, depth - 1):
            if (S := _newton(easier, first, accuracy).S) is not None:
                yield S
                return


def _flow(equation: ReducedEquation) -> ExactFlow:
    zero = Factors(np.zeros((equation.shape[0], 0)), np.zeros(0), np.zeros((equation.shape[1], 0)))
    return ExactFlow(equation, zero, math.inf)


def _doubled_out(equation: Riccati, resolution: float) -> Array | None:
    """Returns the limit of the flow from zero, if it forgets the start.

    It keeps the slow eigenvectors of a stiff equation.
    """
    if not 0 < equation.rate < math.inf:
        return None
    doublings = Doublings(equation, 1 / equation.rate, False)
    for j in count():
        if doublings.reach(j) < j or 2.0**j * max(resolution, EPS**2 * equation.rate) > SETTLED * equation.rate:
            break
        if doublings[j].growth < EPS**0.5:
            return doublings[j].Y
    return None


def _from_hamiltonian(equation: Riccati, _: float) -> Array | None:
    """Returns the solution from the invariant subspace of the Hamiltonian (Laub, 1979)."""
    assert equation.G is not None
    l = len(equation.K)
    sizes = one_norm(equation.W), one_norm(equation.G)
    scale = math.sqrt(sizes[0] / sizes[1]) if all(sizes) else (equation.rate or 1.0) / (sizes[1] or 1.0)
    scale = max(scale, EPS**0.25 * equation.rate / sizes[1]) if sizes[1] else scale
    hamiltonian = np.block([[-adjoint(equation.K), scale * equation.G], [equation.W / scale, equation.H]])
    try:
        balanced, (units, _order) = scipy.linalg.matrix_balance(hamiltonian, permute=False, separate=True)
        Z, growing = scipy.linalg.schur(balanced, sort="rhp")[1:]
    except ValueError:  # LinAlgError too: eigenvalues are too close to the axis to be sorted
        return None
    if growing != l:
        return None
    Z = units[:, None] * Z[:, :l]
    S = scale * solve(Z[:l].T, Z[l:].T).T
    return S if finite(S) else None


def _from_extended_pencil(equation: ReducedEquation, quadratic: ReducedQuadratic) -> Array | None:
    """Solves by the QZ algorithm on a pencil that holds R, which may so be nearly singular (Van Dooren, 1981)."""
    try:
        R = hermitian_part(np.linalg.inv(quadratic.R_inverse))
        W = hermitian_part(source_of(equation))
        A = adjoint(equation.modes.left.matrix)
        B = quadratic.inputs(0.0)[0]
        return scipy.linalg.solve_continuous_are(A, B, W, R, s=quadratic.left.N)
    except ValueError:
        return None
