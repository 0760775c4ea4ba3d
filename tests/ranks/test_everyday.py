"""Inputs as a textbook types them are right under default settings, and what is out of reach is refused."""

import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import error, grid, laplacian
from scipy.integrate import solve_ivp
from surveys import everyday
from surveys.trials import trial

from perk_dist import (
    ComputationError,
    Entrywise,
    Equation,
    InputError,
    LowRank,
    PerkWarning,
    Pointwise,
    Polynomial,
    Tucker,
    lyapunov,
    solve,
    wave,
)

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("relaxation", 9),
        long("relaxation", 10),
        ("tails", 1),
        long("tails", 4),
        long("tails", 6),
        ("rest", 6),
        ("heaters", 1),
        long("heaters", 2),
        ("heaters", 5),
        long("sweep", 7),
        long("stirring", 7),
    ],
)
def test_a_part_of_the_survey(family, seed):
    krylov = solve.__kwdefaults__["krylov"]
    found = trial(seed, families=[getattr(everyday, family)], krylov=krylov)
    assert not found.faults() and not found.warning, found


@pytest.mark.long
def test_a_flash_that_lies_between_the_even_witnesses():
    found = trial(710244, families=[everyday.heaters], krylov=solve.__kwdefaults__["krylov"])
    assert not found.faults(), found


@pytest.mark.long
def test_a_front_invades_an_empty_state_that_amplifies_every_error():
    """Bases leave errors in the far field, which grow by exp(32) and blow up where they are negative."""
    x = np.linspace(-100, 100, 130)
    gradient = sparse.diags([-1.0, 1.0], [0, 1], (129, 130)) / (x[1] - x[0])
    L, patch = (-gradient.T @ gradient).tocsr(), 1.0 * (abs(x) < 3)
    K, start = sparse.kronsum(L, L).tocsr(), np.outer(patch, patch).ravel()
    exact = solve_ivp(lambda t, u: K @ u + u - u * u, (0, 32), start, "DOP853", [32], rtol=1e-10, atol=1e-30).y
    equation = Equation(L, L, [Polynomial([0, 1, -1])])
    result = solve(equation, (0, 32), LowRank(patch, None, patch), tolerance=1e-4, krylov="auto")
    assert error(result.final, exact.reshape(130, 130)) < 1e-4


def test_a_true_blow_up_is_confirmed_by_a_second_pass(caplog, team):
    caplog.set_level("INFO", "perk_dist")
    with pytest.raises(ComputationError, match=r"at t = 0\.(49999|50000).*blows up"):
        solve(Equation(np.zeros((3, 3)), terms=[Polynomial([0, 0, 1])]), (0, 1), 2 * np.ones((3, 3)))
    assert team.rank or "check: pass 2" in caplog.text


def test_a_pulse_inside_a_function_is_found():
    term = Entrywise(lambda t, X: 1000 * X * (0.537 < t < 0.538))
    result = solve(Equation(np.zeros((3, 3)), terms=[term]), (0, 1), np.ones((3, 3)))
    assert error(result.final, np.full((3, 3), np.e)) < 1e-6


def test_a_single_point_of_a_formula_is_seen():
    x, y = np.arange(3000.0), np.arange(2000.0)
    X = LowRank.from_function(lambda x, y: np.cos(x / 900 + y / 700) + 5 * (x == 2101) * (y == 77), (x, y))
    assert X.rank == 3 and X[2101, 77] == pytest.approx(5 + np.cos(2101 / 900 + 0.11))


def test_a_formula_that_is_zero_on_all_samples_of_a_huge_grid_is_refused():
    x = np.arange(2000.0)
    with pytest.raises(InputError, match=r"zero on all 256 x 256 x 256 points.*by its factors"):
        Tucker.from_function(lambda x, y, z: (x == 3) * (y == 3) * (z == 3), (x, x, x))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, u, x, y: np.sqrt(0.7 - x) * u, "gives NaN, however short the step"),
        (lambda t, u, x, y: np.sqrt(u) - 3, "not defined at the solution"),
    ],
)
def test_a_function_that_is_not_defined_is_refused(function, message):
    x = grid(20)
    with pytest.raises(ComputationError, match=message):
        solve(Equation(laplacian(20) / 100, terms=[Pointwise(function, grid=(x, x))]), (0, 1), np.ones((20, 20)))


def test_what_cannot_fit_is_refused():
    ones = np.ones(10**6)
    X, T = LowRank(ones, None, ones), Tucker(1.0, [ones] * 3)
    first, last = (Tucker(np.ones(r), [np.eye(500, k) for k in r]) for r in ((500, 500, 1, 1), (1, 1, 500, 500)))
    for attempt in (lambda: X[:, :], lambda: T[:, :, 0], lambda: first + last):
        with pytest.raises(InputError, match="does not fit the memory"):
            attempt()


def test_a_wave_with_a_large_jump_is_refused(monkeypatch):
    monkeypatch.setattr("perk_dist.integrate.stepping.wave_control.ROUGH_COLUMNS", 40)
    patch = 1.0 * (abs(grid(5000) - 0.5) < 0.1)
    with pytest.raises(ComputationError, match="has a jump along mode"):
        solve(wave(Equation(laplacian(5000))), (0, 0.3), {"value": LowRank(patch, None, patch)})


def test_the_rounding_of_an_ill_conditioned_mass_matrix_counts_in_the_estimate(team):
    """The exact E has the eigenvectors of a Hadamard matrix, and rounding its entries is the error that counts."""
    Z, masses, b = (
        np.kron(*[np.kron(*[[[1, 1], [1, -1]]] * 2)] * 2) / 4,
        np.geomspace(1, 1e-13, 16),
        np.cos(np.arange(16)),
    )
    with pytest.warns(PerkWarning) if team.rank == 0 else np.errstate():
        result = solve(lyapunov(-np.eye(16), b, E=Z * masses @ Z.T), (0, np.inf))
    true = error(result.final, Z @ (np.outer(b @ Z, b @ Z) / np.add.outer(masses, masses)) @ Z.T)
    assert 1e-6 < true < 3 * result.error_estimate < 1e-1 and "mass matrix" in result.warnings[0]
