"""Functions of time as users have them: on a late clock, with noise, by the hundred, or with a pole."""

import numpy as np
import pytest
from oracles import dense, error, grid, laplacian

from perk_dist import ComputationError, Equation, InputError, Polynomial, Source, solve

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::perk_dist.PerkWarning")]
n = 30
A, f = laplacian(n) / 50, np.exp(grid(n))
RATES, MODES = np.linalg.eigh(dense(A))
FLOWS = pytest.mark.parametrize("loss", [0.0, 1.0], ids=["exact", "stepping"])


def response(omega, length, phase=0.0, loss=0.0, f=f, speed=1.0):
    """To cos(omega t + phase) f f^T."""
    L, c = speed * (RATES[:, None] + RATES) - loss, f @ MODES
    swing = np.exp(1j * phase) * (np.exp(1j * omega * length) - np.exp(L * length)) / (1j * omega - L)
    return MODES @ (np.outer(c, c) * swing.real) @ MODES.T


def counted(function, span, loss, tolerance, speed=1.0):
    calls = []
    terms = [Source(f, time=lambda t: calls.append(t) or function(t)), *[Polynomial([0, -loss])] * bool(loss)]
    return solve(Equation(speed * A, terms=terms), span, tolerance=tolerance), len(calls)


@FLOWS
@pytest.mark.parametrize("start", [86400.0, -3e6, 1.7e9])
def test_a_late_clock_costs_no_more_than_an_early_one(start, loss):
    result, calls = counted(lambda t: np.cos(1.3 * t), (start, start + 4), loss, 1e-5)
    assert error(result.final, response(1.3, 4, 1.3 * start, loss)) < 1e-5
    assert calls < 10_000 and not result.warnings


def test_the_exact_flow_needs_no_finer_clock_than_the_users():
    start, length = 1.7e9, 2.0**-11
    result, _ = counted(lambda t: np.cos(5e3 * (t - start)), (start, start + length), 0.0, 1e-9, 1e3)
    assert error(result.final, response(5e3, length, speed=1e3)) < 1e-9
    assert not result.warnings


def test_steps_that_the_clock_cannot_count_name_the_span():
    start, length = 1.7e9, 2.0**-11
    result, _ = counted(lambda t: np.cos(5e3 * (t - start)), (start, start + length), 1.0, 1e-6, 1e3)
    assert result.error_estimate > error(result.final, response(5e3, length, loss=1.0, speed=1e3))
    assert "start of the span" in result.warnings[0]
    with pytest.raises(InputError, match="start of the span"):
        solve(Equation(A, terms=[Polynomial([0, 0, -1e7])]), (start, start + 1), np.outer(f, f), method="rk4")


@FLOWS
@pytest.mark.parametrize(
    "noisy",
    [np.float32, lambda x: 1.1 * float(np.float32(x / 1.1)), lambda x: round(x, 7)],
    ids=["single", "scaled", "round"],
)
@pytest.mark.parametrize("omega", [0.02, 9.0])
def test_noise_below_the_tolerance_costs_nothing(noisy, omega, loss):
    result, calls = counted(lambda t: noisy(np.cos(omega * t)), (0, 1), loss, 1e-5)
    assert error(result.final, response(omega, 1, loss=loss)) < 1e-5
    assert calls < 10_000 and not result.warnings


@pytest.mark.parametrize("omega", [2.0, 300.0])
def test_noise_above_the_tolerance_is_counted_and_named(omega):
    result, calls = counted(lambda t: round(np.cos(omega * t), 6), (0, 1), 0.0, 1e-9)
    assert error(result.final, response(omega, 1)) < 3 * result.error_estimate < 1e-4
    assert calls < 20_000 and "noisy" in result.warnings[0]


def test_a_train_of_pulses_is_not_noise():
    L, c, period = RATES[:, None] + RATES, f @ MODES, 2.0**-8
    result, _ = counted(lambda t: 1.0 * (t % period < 0.3 * period), (0, 1), 0.0, 1e-8)
    pulse = (np.exp(L * period) - np.exp(L * 0.7 * period)) / L
    assert error(result.final, MODES @ (np.outer(c, c) * pulse * np.expm1(L) / np.expm1(L * period)) @ MODES.T) < 1e-8


def test_many_sources_each_with_its_own_function():
    heaters = [(np.exp(-30 * (grid(n) - j / 12) ** 2) * 10.0 ** (j % 3), 1.7**j) for j in range(12)]
    terms = [Source(u, time=lambda t, w=w: np.cos(w * t + 1)) for u, w in heaters]
    result = solve(Equation(A, terms=terms), (0, 1), times=[0.3], tolerance=1e-8)
    for t, X in result.snapshots.items():
        assert error(X, sum(response(w, t, 1.0, f=u) for u, w in heaters)) < 1e-8


@FLOWS
@pytest.mark.parametrize("function", [np.tan, lambda t: np.cos(t) ** -2])
def test_a_pole_is_refused_with_its_time(function, loss):
    with pytest.raises(ComputationError, match=r"pole at t = 1\.570796"):
        counted(function, (0, 2), loss, 1e-6)
