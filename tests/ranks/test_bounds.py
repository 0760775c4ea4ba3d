import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import error, grid, laplacian, linear_solution, mass_matrix
from scipy.integrate import quad

from perk_dist import Equation, InputError, LowRank, krylov_bounds, solve
from perk_dist.paper.poles import optimal_poles

pytestmark = pytest.mark.mpi


def slowest(n):
    return -((2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2)


@pytest.mark.parametrize(
    ("A", "B", "expected"),
    [
        (laplacian(50), 0.5 * laplacian(30), 0.5 * slowest(30)),
        (laplacian(20_000), None, slowest(20_000)),
        (sparse.kronsum(laplacian(20), laplacian(25)), None, slowest(20) + slowest(25)),
        (laplacian(40, ends="neumann"), laplacian(9), 0.0),
        (-3 * sparse.eye(2), None, -3.0),
    ],
)
def test_the_logarithmic_norm(A, B, expected):
    assert krylov_bounds(Equation(A, B)).logarithmic_norm == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        (Equation(laplacian(20), laplacian(20, 3.0)), "B is not symmetric"),
        (Equation(laplacian(20) + 12 * sparse.eye(20)), "A has the eigenvalue 2.14"),
        (Equation(laplacian(20), E=mass_matrix(20)), "mass matrix"),
    ],
)
def test_failed_assumptions_are_named(equation, cause):
    with pytest.raises(InputError, match=cause):
        krylov_bounds(equation)


@pytest.mark.parametrize("h", [1e-9, 0.01, 1.0])
def test_the_bound_is_the_papers_integral(h):
    bounds, rate = krylov_bounds(Equation(laplacian(10))), slowest(10)
    integral = quad(lambda s: np.exp((h - s) * rate) * (3 + 5 * s / h), 0, h)[0]
    assert bounds.error(4, h, 2, 3, 5) == pytest.approx(32**0.5 / 27 * (2 * np.exp(h * rate) + integral))
    size = bounds.size(1e-7, h, 2, 3, 5)
    assert bounds.error(size, h, 2, 3, 5) <= 1e-7 < bounds.error(size - 1, h, 2, 3, 5)


@pytest.mark.parametrize("degree", [2, 5, 8, 11])
def test_the_poles_give_the_best_rate_for_the_exponential(degree):
    x = -np.geomspace(1e-3, 1e4, 2000)[:, None]
    fractions = 1 / (x - np.array(optimal_poles(degree + 1, 1.0)))
    basis = np.hstack([x**0, fractions.real, fractions.imag])
    assert abs(basis @ np.linalg.lstsq(basis, np.exp(x), rcond=1e-14)[0] - np.exp(x)).max() < 3 * 9.289**-degree


def test_a_rational_space_takes_its_size_from_the_tolerance():
    A, B, start = laplacian(90), laplacian(70), LowRank(np.exp(grid(90))[:, None], np.ones(1), np.ones((70, 1)))
    exact = linear_solution(A, B, np.zeros((90, 70)), 0.01, X0=start.U @ start.V.T)
    sizes = []
    for tolerance in (1e-3, 1e-8):
        result = solve(Equation(A, B), (0, 0.01), start, step=0.01, krylov="rational", krylov_tolerance=tolerance)
        assert error(result.final, exact) < tolerance
        sizes.append(result.history["basis_size"][0])
    assert sizes[0] < sizes[1] < 30
