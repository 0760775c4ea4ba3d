import numpy as np
import oracles
import pytest
import scipy.sparse as sparse
from oracles import error, grid, heat_source, laplacian, linear_solution

from perk_dist import ComputationError, Equation, LowRank, Polynomial, Source, solve
from perk_dist.examples.problems import example

pytestmark = pytest.mark.mpi
TOLERANCES = (1e-3, 1e-5, 1e-7)


def five_phases(problem, n):
    """From the exact response to each linear piece of the source."""
    A, (first, second) = laplacian(n), (LowRank(s.left, np.ones(18), s.right).dense() for s in problem.equation.terms)
    values, P = np.linalg.eigh(A.toarray())
    z = 0.2 * (values[:, None] + values)
    X, *sources = (P.T @ M @ P for M in (problem.initial.dense(), first, first, second, second, first, first))
    for C0, C1 in zip(sources, sources[1:]):  # noqa: RUF007
        X = np.exp(z) * X + 0.2 * (np.expm1(z) / z * C0 + (np.expm1(z) - z) / z**2 * (C1 - C0))
    return P @ X @ P.T


@pytest.mark.parametrize("name", ["heat", "riccati", "allen-cahn", "rank-adaptive"])
@pytest.mark.long
def test_the_examples_meet_their_tolerances(name, once):
    n = 48 if name == "allen-cahn" else 100
    problem = example(name, n)
    if name == "heat":
        exact = linear_solution(laplacian(n), laplacian(n), heat_source(n) @ heat_source(n).T, 1.0, 4.0)
    elif name == "riccati":
        alpha = (2 + np.cos(2 * np.pi * (np.arange(n + 1) + 0.5) / (n + 1))) * (n + 1) ** 2
        A = sparse.diags([alpha[1:-1], -alpha[1:] - alpha[:-1] - 1, alpha[1:-1]], [-1, 0, 1])
        waves = [np.sqrt(2) * wave(2 * np.pi * k * grid(n)) for k in range(1, 5) for wave in (np.cos, np.sin)]
        exact = oracles.riccati_solution(A, np.eye(n), np.array([np.ones(n), *waves]), 0.1)
    else:
        exact = once(oracles.allen_cahn, n, 10.0) if name == "allen-cahn" else five_phases(problem, n)
    for tolerance in TOLERANCES:
        X = solve(problem.equation, problem.span, problem.initial, tolerance=tolerance).final
        assert error(X, exact) < 10 * tolerance


@pytest.mark.parametrize(
    ("method", "tolerances"),
    [("euler", [1e-2]), ("runge", [1e-3, 1e-5]), ("runge-phi1", [1e-3]), ("rk3", [1e-3, 1e-6]), ("rk4", TOLERANCES)],
)
@pytest.mark.long
def test_a_rectangular_problem_meets_its_tolerances_at_every_output_time(method, tolerances):
    A, B, f, g = laplacian(60, 20.0), laplacian(45, -7.0), np.exp(grid(60)), np.cos(5 * grid(45))
    equation, times = Equation(A, B, [Source(f, g, lambda t: np.exp(4 * t))]), [0.0, 0.0123, 0.1, 0.5]
    for tolerance in tolerances:
        result = solve(equation, (0, 0.5), LowRank(f, [0.1], g), method=method, tolerance=tolerance, times=times)
        assert set(times[1:]) <= set(result.history["time"])
        assert list(result.snapshots) == times
        for t, X in result.snapshots.items():
            assert error(X, linear_solution(A, B, np.outer(f, g), t, 4.0, 0.1 * np.outer(f, g))) < 10 * tolerance


@pytest.mark.parametrize(
    ("time", "integral"),
    [(lambda t: float(t > 0.537), 0.463), (lambda t: t**6, 1 / 7), (lambda t: np.cos(40 * t), np.sin(40) / 40)],
)
def test_sources_that_switch_on_start_slowly_or_oscillate(time, integral):
    zero, f = np.zeros((4, 4)), np.arange(4.0)
    assert error(solve(Equation(zero, terms=[Source(f, time=time)]), (0, 1)).final, integral * np.outer(f, f)) < 1e-5


@pytest.mark.long
def test_an_undamped_wave():
    n = 400
    A = sparse.diags([-1.0, 1.0, 1.0, -1.0], [-1, 1, 1 - n, n - 1], (n, n)) * n / 2
    u = np.exp(-(((grid(n) - 0.5) / 0.05) ** 2))
    moved = oracles.scipy.linalg.expm(0.7 * A.toarray()) @ u
    assert error(solve(Equation(A), (0, 0.7), LowRank(u, [1.0], u)).final, np.outer(moved, moved)) < 1e-6


def test_a_blow_up_at_a_fixed_step_says_when():
    """X' = X^2 from 1 is 1 / (1 - t)."""
    with pytest.raises(ComputationError, match=r"t = 1\.") as caught:
        solve(Equation(np.zeros((5, 5)), terms=[Polynomial([0, 0, 1])]), (0, 2), np.ones((5, 5)), step=0.05)
    assert "blow" in str(caught.value)


@pytest.mark.parametrize("options", [{}, {"step": 0.1}])
def test_linear_overflow_is_a_blow_up(options):
    with pytest.raises(ComputationError, match="overflows"):
        solve(Equation(laplacian(20) + 500 * sparse.eye(20), terms=[Source(np.ones(20))]), (0, 1), **options)


@pytest.mark.parametrize("options", [{"tolerance": 1e-17}, {"step": 0.1, "krylov_tolerance": 1e-20}])
def test_a_tolerance_out_of_reach_is_refused(options):
    with pytest.raises(ComputationError, match="out of reach"):
        solve(Equation(laplacian(20), terms=[Source(np.ones(20))]), (0, 1), **options)


@pytest.mark.filterwarnings("ignore:the Krylov tolerance")
def test_a_tolerance_below_the_rounding_floor_ends_with_a_message():
    n = 2**14
    equation = Equation(laplacian(n), terms=[Source(np.ones(n))])
    try:
        message = " ".join(solve(equation, (0, 1), step=0.5, krylov_tolerance=1e-14).warnings)
    except ComputationError as failure:
        message = str(failure)
    assert "out of reach" in message
