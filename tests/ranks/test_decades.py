"""Solutions whose size spans many decades: as they set in, and as they decay to the end of the range of doubles."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import dense, error, grid, laplacian
from scipy.integrate import quad
from scipy.sparse.linalg import expm_multiply

from perk_dist import (
    Coupled,
    Entrywise,
    Equation,
    LowRank,
    PerkWarning,
    Pointwise,
    Polynomial,
    Product,
    Source,
    TensorEquation,
    Tucker,
    solve,
)

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
n = 30
x = grid(n)
A = laplacian(n)
SINE = np.sin(np.pi * x)
# That of the product of two sines.
RATE = 8 * (n + 1) ** 2 * np.sin(np.pi / (2 * n + 2)) ** 2
START = LowRank(SINE, None, None)


@pytest.mark.parametrize("krylov", ["auto", "adaptive"])
@pytest.mark.parametrize(("count", "frequency"), [(1, 0), (2, 300), (6, 10)])
def test_heaters_that_were_switched_off_long_ago(count, frequency, krylov):
    values, V = np.linalg.eigh(30 * dense(A))
    L = values[:, None] + values
    terms = []
    exact = 0
    for centre, off in zip(np.linspace(0.3, 0.8, count), np.linspace(0.51, 0.27, count)):
        spot = np.exp(-50 * (x - centre) ** 2)
        terms.append(Source(spot, time=lambda t, off=off: np.cos(frequency * t) * (t < off)))
        ends = [(np.exp(L * (1 - t) + 1j * frequency * t) / (1j * frequency - L)).real for t in (0, off)]
        exact = exact + np.outer(V.T @ spot, V.T @ spot) * (ends[1] - ends[0])
    result = solve(Equation(30 * A, 30 * A, terms), (0, 1), tolerance=1e-5, krylov=krylov)
    assert error(result.final, V @ exact @ V.T) < 1e-5


@pytest.mark.parametrize("method", ["auto", "rk4", pytest.param("implicit", marks=pytest.mark.long)])
def test_a_solution_that_leaves_the_range_of_doubles_ends_at_zero(method):
    """The start is so small that the cubic term does not count. Some outputs would be subnormal numbers."""
    times = np.arange(1.0, 8.0, 0.5)
    equation = Equation(A, A, [Polynomial([0, 0, 0, -1])])
    result = solve(equation, (0, 8), 1e-260 * START, times=times, tolerance=1e-4, method=method)
    for t in times:
        exact = 1e40 * np.exp(-RATE * t) * np.outer(SINE, SINE)  # in units of 1e-300
        distance = np.linalg.norm(1e300 * result.snapshots[t].dense() - exact)
        assert distance < 1e-4 * max(np.linalg.norm(exact), 0.01)
    assert result.final.norm() == 0


@pytest.mark.parametrize(
    "term",
    [
        Product(-10 * sparse.diags(x), sparse.diags(x)),
        Entrywise(lambda t, u: -10 * np.sin(u)),
        lambda t, X: (-10 * X.U * X.s, X.V),
    ],
)
def test_a_vanished_solution_takes_long_steps(term):
    result = solve(Equation(A, A, [term]), (0, 1000), 1e-300 * START, tolerance=1e-3, krylov="adaptive")
    assert result.final.norm() == 0
    assert result.steps < 200


def test_a_start_near_the_end_of_the_range_keeps_its_digits():
    result = solve(Equation(A, A, [Product(-3 * sparse.eye(n), None)]), (0, 0.1), 1e-300 * START, tolerance=1e-5)
    assert error(result.final, 1e-300 * np.exp(-0.1 * (RATE + 3)) * np.outer(SINE, SINE)) < 1e-5


def test_a_species_that_is_used_up_leaves_the_other_to_its_steady_state():
    used_up = Equation(A, A, [Pointwise(lambda t, a, b: -50 * a * b, ["a", "b"])])
    fed = Equation(A, A, [Source(20 * SINE)])
    final = solve(Coupled({"a": used_up, "b": fed}), (0, 50), {"a": 1e-295 * START}, tolerance=1e-3).final
    assert final["a"].norm() == 0
    assert error(final["b"], 400 / RATE * np.outer(SINE, SINE)) < 1e-3


def test_a_train_that_vanishes_is_no_blow_up():
    equation = TensorEquation([laplacian(12)] * 7, [])
    assert solve(equation, (0, 15), Tucker(1e-300, [np.ones(12)] * 7), tolerance=1e-2).final.norm() == 0


@pytest.mark.long
def test_a_toggle_switch_whose_first_bases_lose_all_its_mass():
    counts = np.arange(60.0)
    birth = sparse.diags([np.ones(59), -1.0 * (counts < 59)], [-1, 0])
    death = sparse.diags([counts[1:], -counts], [1, 0])
    repressed = sparse.diags(25 / (1 + (counts / 8) ** 2))
    equation = Equation(death, death.T, [Product(birth, repressed), Product(repressed, birth.T)])
    first, second = np.eye(60)[[20, 0]]
    generator = sparse.kronsum(death, death) + sparse.kron(birth, repressed) + sparse.kron(repressed, birth)
    exact = expm_multiply(120 * generator.tocsr(), np.kron(first, second)).reshape(60, 60)
    assert error(solve(equation, (0, 120), LowRank(first, None, second), tolerance=1e-4).final, exact) < 1e-4


def heated(course, t):
    """Returns the amplitude of the product of two sines under the source course(t), from rest."""
    return quad(lambda s: np.exp(RATE * (s - t)) * course(s), 0, t, epsabs=0, epsrel=1e-10, limit=500)[0]


@pytest.mark.parametrize("terms", [[], [Polynomial([0, 0, 0, -1e-9])]])
def test_outputs_over_twenty_decades_of_time(terms):
    times = np.logspace(-12, 8, 14)
    result = solve(Equation(A, A, [Source(SINE), *terms]), (0, 1e9), times=times, tolerance=1e-5)
    for t in times:
        assert error(result.snapshots[t], -np.expm1(-RATE * t) / RATE * np.outer(SINE, SINE)) < 1e-5


@pytest.mark.parametrize(
    ("course", "onset"),
    [(lambda t: np.sin(t) ** 4, 0.0), (lambda t: t**3, 0.0), (lambda t: t**2, 2.174), (lambda t: t**3, 1.533)],
)
def test_outputs_just_after_a_source_has_set_in(course, onset):
    times = onset + np.array([5.5e-6, 2.4e-5, 5.8e-3, 0.3])
    source = Source(SINE, time=lambda t: course(max(t - onset, 0)))
    result = solve(Equation(A, A, [source]), (0, 6), times=times, tolerance=1e-5)
    for t in times:
        assert error(result.snapshots[t], heated(course, t - onset) * np.outer(SINE, SINE)) < 1e-5


def test_a_ramp_whose_foot_is_rounding_errors():
    """The first outputs have no digits, and may get a warning. They must not cost the others theirs."""
    source = Source(SINE, time=lambda t: (1 + np.tanh(30 * (t - 1))) / 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PerkWarning)
        result = solve(Equation(A, A, [source]), (0, 2), times=np.linspace(0, 2, 41), tolerance=1e-5)
    for t in (0.7, 1, 2):
        amplitude = heated(lambda s: 1 / (1 + np.exp(60 * (1 - s))), t)
        assert error(result.snapshots[t], amplitude * np.outer(SINE, SINE)) < 1e-5


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_a_time_function_whose_square_is_out_of_range(scale):
    result = solve(Equation(A, A, [Source(SINE, time=lambda t: scale * np.cos(30 * t))]), (0, 6), tolerance=1e-5)
    amplitude = ((np.exp(180j) - np.exp(-6 * RATE)) / (RATE + 30j)).real
    assert error(result.final, scale * amplitude * np.outer(SINE, SINE)) < 1e-5


def test_a_spike_that_underflows_before_the_first_point_of_the_scan():
    result = solve(Equation(A, A, [Source(SINE, time=lambda t: 1e7 * np.exp(-1e7 * t))]), (0, 1), tolerance=1e-5)
    assert error(result.final, 1e7 * np.exp(-RATE) / (1e7 - RATE) * np.outer(SINE, SINE)) < 1e-5
