"""A run under a tolerance meets it, or says that it did not."""

import json
import os
import signal
import warnings

import numpy as np
import pytest
import scipy.linalg
from oracles import dense, error, grid, integrate, laplacian
from problems import saved
from scipy.integrate import solve_ivp
from surveys.families import ripple, scaled
from surveys.fields import FIELD_FAMILIES
from surveys.tensors import TENSOR_FAMILIES
from surveys.trials import ALL_FAMILIES, trial

from perk_dist import Entrywise, Equation, InputError, LowRank, PerkWarning, Polynomial, Product, Source, Stopped, solve
from perk_dist.examples.problems import example

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
n = 48
x = grid(n)
A, f, g = laplacian(n) / 100, np.exp(-50 * (x - 0.3) ** 2), np.exp(-50 * (x - 0.7) ** 2)
RATES, MODES = np.linalg.eigh(dense(A))
L = RATES[:, None] + RATES
PATCH = np.cos(np.pi / 2 * np.clip(abs(x - 0.5) / 0.1, 0, 1)) ** 2 * (abs(x - 0.5) < 0.1)
FISHER = Equation(A / 30, terms=[Polynomial([0, 1, -1])])


def fisher(t):
    def slope(_, y):
        X = y.reshape(n, n)
        return (A @ X / 30 + (A @ X.T).T / 30 + X - X * X).ravel()

    return solve_ivp(
        slope, (0, t), 1e-4 * np.outer(PATCH, PATCH).ravel(), "DOP853", [t], rtol=1e-11, atol=1e-24
    ).y.reshape(n, n)


@pytest.mark.parametrize(
    "seed", [1004, 1006, *(pytest.param(seed, marks=pytest.mark.long) for seed in (*range(1008, 1022), 9059))]
)
def test_a_part_of_the_survey(seed):
    found = trial(seed, families=ALL_FAMILIES[:14])
    assert not found.faults(), found
    assert found.limited or not found.warning, found


@pytest.mark.long
@pytest.mark.parametrize(("family", "seed"), [(scaled, 90229), (scaled, 90207), (ripple, 100456)])
def test_a_companion_that_errs_like_the_run_does_not_hide_the_error(family, seed):
    found = trial(seed, families=[family], krylov="adaptive")
    assert found.error < found.options["tolerance"] and not found.warning, found


@pytest.mark.long
@pytest.mark.parametrize("family", ALL_FAMILIES[14:], ids=lambda family: family.__name__)
def test_late_clocks_seeds_and_steady_states_in_the_survey(family):
    found = trial(1, families=[family])
    assert not found.faults() and not found.warning, found


def test_a_seed_far_below_the_tolerance_grows():
    """Counter-streaming beams: u' = -u_x + c v and v' = v_x + c u make a ripple grow at the rate sqrt(c^2 - 1)."""
    z = 2 * np.pi * np.arange(n) / n
    D = (np.roll(np.eye(n), 1, 1) - np.roll(np.eye(n), -1, 1)) * n / (4 * np.pi)
    speeds, coupling = np.diag([-1.0, 1.0]), np.array([[0, 1.5], [1.5, 0]])
    longest_wave, start = 2 / n * np.cos(z[:, None] - z), np.outer(1 + 1e-9 * np.cos(z), [1.0, 1.0])
    equation = Equation(0 * D, 0 * speeds, [Product(D, speeds), Product(longest_wave, coupling)])
    rates = np.kron([[0, 1], [-1, 0]], speeds) * np.sin(z[1]) / z[1] + np.kron(np.eye(2), coupling)
    amplitudes = (scipy.linalg.expm(16 * rates) @ [1e-9, 1e-9, 0, 0]).reshape(2, 2)
    exact = 1 + np.column_stack([np.cos(z), np.sin(z)]) @ amplitudes
    assert abs(exact - 1).max() > 0.03
    assert error(solve(equation, (0, 16), start, tolerance=1e-3).final, exact) < 1e-3


@pytest.mark.parametrize("method", ["implicit", "rk4"])
def test_amplified_errors_lead_to_another_pass_that_survives_a_resume(team, folder, once, method):
    options = {
        "tolerance": 1e-3,
        "times": [0, 5.0],
        "method": method,
        "krylov": "adaptive",
        "out": folder,
        "resume": True,
    }
    start, times = LowRank(PATCH, [1e-4], PATCH), []

    def stop_in_the_second_pass(row):
        times.append(row.time)
        if times != sorted(times) and 6 < row.time < 13 and team.rank == 0:
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.raises(Stopped):
        solve(FISHER, (0, 13), start, callback=stop_in_the_second_pass, **options)
    result = solve(FISHER, (0, 13), start, **options)
    errors = [error(saved(folder / path), once(fisher, t)) for path, t in (("snapshots/t=5.0", 5), ("final", 13))]
    assert max(errors) / 3 < result.error_estimate <= 1e-3
    assert len(result.history) == result.steps
    assert (np.diff(result.history["time"]) > 0).all()
    assert json.loads((folder / "run.json").read_text())["error_estimate"] == result.error_estimate


@pytest.mark.long
@pytest.mark.parametrize("tolerance", [1e-4, 1e-5])
def test_one_more_pass_suffices_where_the_span_limits_the_steps(tolerance):
    problem, times = example("rotation", 256), []
    options = {"tolerance": tolerance, "callback": lambda row: times.append(row.time)}
    assert solve(problem.equation, problem.span, problem.initial, **options).error_estimate <= tolerance
    assert np.count_nonzero(np.diff(times) < 0) <= 1


@pytest.mark.parametrize("terms", [[], [Polynomial([0, 0, -1])]], ids=["exact", "stepping"])
def test_a_rank_that_is_too_small_is_named_with_the_error(team, terms, once):
    equation = Equation(A, terms=[Source(np.column_stack([f, g])), *terms])
    with pytest.warns(PerkWarning) if team.rank == 0 else np.errstate():
        result = solve(equation, (0, 1), max_rank=3)
    true = error(
        result.final, once(integrate, A, A, lambda t, X: np.outer(f, f) + np.outer(g, g) - len(terms) * X * X, (0, 1))
    )
    assert result.warnings == [
        f"the tolerance 1.0e-06 is not met: the error is estimated at up to {result.error_estimate:.1e}"
        " because rank 3 is too small for the solution"
    ]
    assert result.error_estimate == pytest.approx(true, rel=0.2)


def test_rounding_errors_that_grow_are_reported():
    """The start lies on a decaying mode up to rounding, and another mode grows by 1e21."""
    Z = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    warnings.simplefilter("ignore")
    result = solve(
        Equation(Z @ np.diag([48.0, -1, -2, -3]) @ Z.T, np.zeros((1, 1))), (0, 1), LowRank(Z[:, 1], [1.0], [1.0])
    )
    assert result.error_estimate > 0.1
    assert "rounding" in result.warnings[0]


def test_the_check_is_off_at_a_fixed_step_unless_asked_for(folder, once):
    equation = Equation(A, terms=[Source(f, time=np.cos), Polynomial([0, 0, -1])])
    exact = once(integrate, A, A, lambda t, X: np.cos(t) * np.outer(f, f) - X * X, (0, 1))
    assert np.isnan(solve(equation, (0, 1), step=0.1).error_estimate)
    assert np.isnan(solve(equation, (0, 1), check=False, out=folder).error_estimate)
    assert json.loads((folder / "run.json").read_text())["error_estimate"] is None
    result = solve(equation, (0, 1), step=0.1, check=True)
    assert result.error_estimate == pytest.approx(error(result.final, exact), rel=0.05)


@pytest.mark.parametrize("options", [{}, {"method": "rk4"}, {"method": "implicit"}])
@pytest.mark.parametrize("shape", ["gauss", "box"])
def test_the_narrowest_pulse_that_is_sure_to_be_seen(shape, options):
    centre, width = 0.5317, 1.01 / 4096
    if shape == "box":
        time, response = (lambda t: (centre <= t < centre + width) / width), scipy.special.exprel(-width * L)
    else:
        time, response = (
            (lambda t: np.exp(-(((t - centre) / width) ** 2)) / width),
            np.pi**0.5 * np.exp((width * L) ** 2 / 4),
        )
    modes = np.expm1(L) / L * np.outer(*[f @ MODES] * 2) + response * np.exp((1 - centre) * L) * np.outer(
        *[g @ MODES] * 2
    )
    X = solve(Equation(A, terms=[Source(f), Source(g, time=time)]), (0, 1), **options).final
    assert error(X, MODES @ modes @ MODES.T) < 1e-6


def test_a_source_that_swings_costs_no_steps():
    a, omega = dense(laplacian(n, 9.0)) / 100, 3000.0
    result = solve(Equation(a, a.T, [Source(g, time=lambda t: np.cos(omega * t))]), (0, 1))
    W = scipy.linalg.solve_sylvester(a - 1j * omega * np.eye(n), a.T + 0j, -np.outer(g, g) + 0j)
    assert error(result.final, (np.exp(1j * omega) * W - scipy.linalg.expm(a) @ W @ scipy.linalg.expm(a.T)).real) < 1e-6
    assert result.steps == 16


def test_max_step_finds_a_pulse_inside_a_term():
    term = Entrywise(lambda t, X: np.exp(-(((t - 0.537) / 2e-3) ** 2)) * 100 * X)
    result = solve(Equation(np.zeros((3, 3)), terms=[term]), (0, 1), np.ones((3, 3)), max_step=0.004)
    assert result.history["step"].max() <= 0.004 * (1 + 1e-12)
    assert error(result.final, np.full((3, 3), np.exp(0.2 * np.pi**0.5))) < 1e-6
    with pytest.raises(InputError, match="conflict"):
        solve(Equation(A), (0, 1), step=0.1, max_step=0.1)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_tensors_in_the_survey(seed):
    found = trial(seed, families=TENSOR_FAMILIES, krylov="adaptive")
    assert not found.faults() and (found.limited or not found.warning), found


@pytest.mark.long
@pytest.mark.parametrize("seed", range(len(FIELD_FAMILIES)))
def test_fields_in_the_survey(seed):
    found = trial(seed, families=FIELD_FAMILIES, krylov="adaptive")
    assert not found.faults() and (found.limited or not found.warning), found
