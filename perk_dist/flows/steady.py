"""Steady states of small equations with constant data."""

import math
from itertools import count

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, finite, hermitian_part, norm, one_norm
from perk_dist.errors import ComputationError
from perk_dist.flows.doubling import Riccati, solve
from perk_dist.flows.riccati import Escape, Ladder, RiccatiFlow
from perk_dist.flows.truncation import Factors

# After this many time constants a transient is below rounding.
SETTLED = 40.0
_ON_THE_AXIS = (
    "no solution is stabilising, because the Hamiltonian has eigenvalues on the imaginary axis:"
    " the output does not see an undamped mode, or the weights are too indefinite"
)


class NoSteadyState(ComputationError):
    """With the cause."""


def steady_state(equation: Riccati, start: Factors, resolution: float) -> Array:
    """The stabilising solution of a Riccati equation, or the limit of a linear one.

    Rates below `resolution` are rounding errors of zero.
    """
    if not equation.W.size:
        return equation.W
    if equation.G is not None and _hides_an_undamped_mode(equation, resolution):
        raise NoSteadyState(_ON_THE_AXIS)
    if (S := _doubled_out(equation, resolution)) is not None:
        return S
    return _neutral_limit(equation, start, resolution) if equation.G is None else _stabilising(equation, resolution)


def _doubled_out(equation: Riccati, resolution: float) -> Array | None:
    """The limit from zero, if it forgets the start: P then vanishes, which says that the closed loop is stable."""
    if not equation.rate:
        return None
    ladder = Ladder(equation, 1 / equation.rate, False)
    for j in count():
        if ladder.reach(j) < j or 2.0**j * resolution > SETTLED * equation.rate:
            break
        if one_norm(ladder[j].left.P) * one_norm(ladder[j].right.P) < EPS:
            return ladder[j].Y
    return None


def pair_rates(equation: Riccati) -> Array:
    """The eigenvalues of the linear part."""
    return (np.linalg.eigvals(equation.H)[:, None] + np.linalg.eigvals(equation.K).conj()).ravel()


def settling_time(rates: Array, resolution: float) -> float:
    """When the decaying modes are gone, unless a growing one dominates sooner."""
    slowest = (-rates.real[rates.real < -resolution]).min(initial=math.inf)
    rate = max(slowest if slowest < math.inf else abs(rates).max(initial=0), 4 * rates.real.max(initial=0))
    return SETTLED / (rate or 1.0)


def _neutral_limit(equation: Riccati, start: Factors, resolution: float) -> Array:
    """A mode that does not decay does no harm if it is at rest, as the mean is under Neumann conditions."""
    rates = pair_rates(equation)
    worst, horizon = complex(rates[np.argmax(rates.real)]), settling_time(rates, resolution)
    if worst.real > resolution:
        raise NoSteadyState(f"the equation is unstable, with a mode that grows at the rate {worst.real:.6g}")
    flow = RiccatiFlow(equation, start, horizon)
    try:
        first, *later = (flow.at(factor * horizon) for factor in (1.0, math.sqrt(2), 2.0))
        if max(norm(S - first) for S in later) <= max(1e-10, resolution * horizon) * norm(first):
            return first
    except Escape:
        pass
    cause = "oscillates without damping" if abs(worst.imag) > resolution else "does not decay, and keeps growing"
    raise NoSteadyState(f"the equation is not asymptotically stable: a mode {cause}")


def _stabilising(equation: Riccati, resolution: float) -> Array:
    """From the invariant subspace of the Hamiltonian (Laub, 1979). Doubling about it restores the slow modes."""
    assert equation.G is not None
    l = len(equation.K)
    sizes = one_norm(equation.W), one_norm(equation.G)
    scale = math.sqrt(sizes[0] / sizes[1]) if all(sizes) else (equation.rate or 1.0) / (sizes[1] or 1.0)
    scale = max(scale, EPS**0.25 * equation.rate / sizes[1]) if sizes[1] else scale
    hamiltonian = np.block([[-adjoint(equation.K), scale * equation.G], [equation.W / scale, equation.H]])
    balanced, (units, _) = scipy.linalg.matrix_balance(hamiltonian, permute=False, separate=True)
    try:
        _, Z, growing = scipy.linalg.schur(balanced, sort="rhp")
    except np.linalg.LinAlgError:  # eigenvalues too close to the axis to be sorted
        growing = -1
    if growing == l:
        Z = units[:, None] * Z[:, :l]
        S = scale * solve(Z[:l].T, Z[l:].T).T
        S = hermitian_part(S) if equation.K is equation.H else S
        if finite(S) and (correction := _doubled_out(equation.about(S), resolution)) is not None:
            return S + correction
    values, vectors = np.linalg.eig(equation.H)
    reach = np.linalg.norm(equation.G @ vectors, axis=0) / (sizes[1] or 1.0)
    if (beyond := (values.real >= -resolution) & (reach < math.sqrt(EPS))).any():
        value = max(values[beyond], key=lambda value: value.real)
        raise NoSteadyState(f"the plant is not stabilisable: no input reaches its mode {np.real_if_close(value):.6g}")
    raise NoSteadyState(_ON_THE_AXIS)


def _hides_an_undamped_mode(equation: Riccati, resolution: float) -> bool:
    """Hautus's test. Rounding would move such a mode off the axis by the root of eps, and pass for a solution."""
    values, vectors = np.linalg.eig(equation.H.T)
    undamped = vectors[:, abs(values.real) <= resolution]
    return bool((np.linalg.norm(undamped.T @ equation.W, axis=1) <= 8 * EPS * norm(equation.W)).any())
