"""What is left of a pulse that a flow has carried out of the domain."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import error, grid, laplacian
from scipy.fft import dst, idst

from perk_dist import Equation, LowRank, PerkWarning, Product, TensorEquation, Tucker, solve

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]


def transport(n, diffusion, speed):
    return diffusion * laplacian(n, speed / diffusion)


def pulse(n, centre=0.6, width=0.08):
    return np.exp(-(((grid(n) - centre) / width) ** 2))


def carried(A, u, t):
    """By uniformisation, which adds only positive numbers, and so keeps the digits of each entry."""
    rate = -A.diagonal().min()
    steps = int(rate * t / 20) + 1
    P = (A + rate * sparse.eye(len(u))).tocsr() * (t / steps)
    for _ in range(steps):
        term = u
        for j in range(1, 80):
            term = P @ term / j
            u = u + term
        u = u * np.exp(-rate * t / steps)
    return u


def warned(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=PerkWarning):
        result = solve(*arguments, **options)
    assert "rounding errors are amplified" in " ".join(result.warnings)
    return result


@pytest.mark.parametrize("n", [60, pytest.param(600, marks=pytest.mark.long)])
def test_full_modes_keep_the_digits_of_the_remnant(n):
    A, B = transport(n, 0.01, 1.0), transport(n, 0.02, 0.2)
    u, v = pulse(n), pulse(n, 0.4, 0.2)
    result = solve(Equation(A, B.T), (0, 2), LowRank(u, None, v), tolerance=1e-6, krylov="auto")
    assert error(result.final, np.outer(carried(A, u, 2), carried(B, v, 2))) < 1e-6


@pytest.mark.parametrize("swings", [False, pytest.param(True, marks=pytest.mark.long)])
def test_bases_say_that_they_have_lost_them(swings):
    A, B = transport(60, 0.01, 1.0), transport(60, 0.02, 0.2)
    u, v = pulse(60), pulse(60, 0.4, 0.2)
    equation = Equation(A, B.T, [Product(time=np.cos)] * swings)
    result = warned(equation, (0, 1.6), LowRank(u, None, v), tolerance=1e-6, krylov="adaptive")
    exact = np.exp(swings * np.sin(1.6)) * np.outer(carried(A, u, 1.6), carried(B, v, 1.6))
    assert error(result.final, exact) < result.error_estimate < 1e-3


@pytest.mark.long
def test_a_small_tensor_with_steps():
    sides = [transport(66, 0.01, 1.0), transport(60, 0.02, 0.2), transport(20, 0.02, 0.0)]
    factors = [pulse(66), pulse(60, 0.4, 0.2), np.ones(20)]
    start = Tucker(np.ones((1, 1, 1)), [u[:, None] for u in factors])
    result = solve(TensorEquation(sides), (0, 1.8), start, tolerance=1e-5, krylov="auto")
    assert error(result.final, np.einsum("i,j,k", *(carried(A, u, 1.8) for A, u in zip(sides, factors)))) < 1e-5


@pytest.mark.long
def test_a_fine_grid_loses_them_sooner():
    """A diagonal scaling makes A symmetric, and then sines solve it. That needs the digits of a long double."""
    n = 2**16 - 1
    A, u = transport(n, 0.01, 1.0), pulse(n)
    below, middle, above = map(np.longdouble, A[1, :3].toarray()[0])
    scale = np.sqrt(below / above) ** np.arange(n)
    values = middle + 2 * np.sqrt(below * above) * np.cos(np.arccos(np.longdouble(-1)) * np.arange(1, n + 1) / (n + 1))
    exact = (scale * idst(np.exp(1.4 * values) * dst(u / scale, 1), 1)).astype(float)
    result = warned(Equation(A, np.zeros((2, 2))), (0, 1.4), LowRank(u, None, np.ones(2)), tolerance=1e-6)
    assert error(result.final, np.outer(exact, np.ones(2))) < result.error_estimate < 1e-2


def test_a_uniform_loss_damps_rounding_errors_too():
    A, u = transport(60, 0.02, 0.1), pulse(60, 0.4, 0.2)
    lossy = A - 40 * sparse.eye(60)
    result = solve(Equation(lossy, A.T), (0, 2), LowRank(u, None, u), tolerance=1e-6, krylov="adaptive")
    assert error(result.final, np.exp(-80) * np.outer(carried(A, u, 2), carried(A, u, 2))) < 1e-6
