"""Each tuned rule of the kept bases beside an input that needs it. Work is counted, and never timed."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from benchmarks.problems import kerr
from oracles import error, grid, laplacian, linear_solution
from surveys.trials import trial

from perk_dist import Equation, LowRank, PerkWarning, Source, lindblad, lyapunov, riccati, solve
from perk_dist.examples.problems import example
from perk_dist.flows.steady import newton as steady
from perk_dist.flows.steps.costs import Cost
from perk_dist.integrate import check
from perk_dist.integrate.direct.rounds import Round
from perk_dist.integrate.settings import make_settings
from perk_dist.integrate.stepping.flow_choice import Attempt, FlowChoice
from perk_dist.modes.enrichment import Progress, enrichment
from perk_dist.modes.estimate import Estimate
from perk_dist.modes.facing import ModeSketch
from perk_dist.reduced.galerkin import Galerkin
from perk_dist.spaces.kept import ErrorEstimate

pytestmark = [pytest.mark.mpi, pytest.mark.long, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]


def columns(name, size, **options):
    problem = example(name, size)
    result = solve(problem.equation, problem.span, problem.initial, **problem.options | options, krylov="adaptive")
    return result.history["basis_size"].max()


def test_a_solution_that_builds_up_is_measured_by_its_coming_size():
    assert columns("heat", 2**15) <= 19


def test_poles_follow_the_oscillations_of_a_mode():
    assert columns("schroedinger", 1024, method="rk4", check=False) <= 42


def test_a_slow_residual_does_not_resonate_with_fast_modes():
    A, u = 0.01j * laplacian(1000), np.exp(-200 * (grid(1000) - 0.35) ** 2)
    result = solve(Equation(A, A), (0, 0.2), LowRank(u, [1], u), tolerance=1e-4, krylov="adaptive")
    assert result.history["basis_size"].max() <= 22


def test_growth_under_products_aims_close_to_its_target():
    assert columns("rotation", 512) <= 46


def test_what_a_fixed_rank_drops_fades_with_the_solution():
    A, x = laplacian(60), grid(60)
    f = np.exp(-50 * (x - 0.3) ** 2)
    result = solve(Equation(A, A, [Source(f)]), (0, 40), step=0.1, max_rank=4, rank_tolerance=1e-3, krylov="adaptive")
    assert error(result.final, linear_solution(A, A, np.outer(f, f), 40)) < 1e-3


@pytest.mark.parametrize(("seed", "most"), [(23054, 500), (23008, 400)], ids=["user's norm", "symmetrising"])
def test_mixed_units_cost_few_solves(seed, most):
    found = trial(seed, krylov="adaptive")
    assert not found.faults() and found.solves <= most, found


def test_a_residual_that_has_fallen_far_does_not_vouch_for_an_error_that_has():
    """The error can stall where the residual does not, as when a mode is still missing."""
    estimated = ErrorEstimate(1e-12, per_mode=[ErrorEstimate(1e-12)])
    assert Round([1e-3], None).remaining_part(estimated) > 0.01


def test_a_residual_that_is_small_by_chance_does_not_hide_the_error():
    """A bump leaves the domain. One more column divides the residual by 50, and the next multiplies it by 8."""
    found = trial(131055, krylov="adaptive")
    assert found.family == "leaving" and not found.faults(), found


def test_a_large_basis_grows_by_a_share_after_a_slow_round():
    residuals = np.random.default_rng(0).standard_normal((3, 200))
    sketch = ModeSketch(Galerkin(-np.eye(200), None, True), 1.0, {}, [], residuals, residuals)
    alike = Estimate(0.01, 0.0, 0.01 * np.ones((3, 40)), 1 + 10j * np.arange(1, 41), np.zeros((0, 40)), None)
    assert [len(enrichment(sketch, alike, 1e-6, 1.0, (), Progress(slow))) for slow in (False, True)] == [10, 1 + 30]


def test_slow_rounds_at_fast_poles_try_the_slowest_pole_once():
    sketch = ModeSketch(Galerkin(-np.eye(3), None, True), 1.0, {}, [], np.eye(3), np.eye(3))
    fast = Estimate(1e-4, 0.0, 1e-4 * np.ones((3, 1)), np.array([4096.0]), np.zeros((0, 1)), None)
    plans = [enrichment(sketch, fast, 1e-6, 1.0, (), Progress(True, before, 1 / 16)) for before in (False, True)]
    assert [[solve.pole for solve in plan] for plan in plans] == [[4096, 1], [4096]]


@pytest.mark.parametrize(("reached", "flow"), [(0.5, "implicit"), (0.02, "explicit")])
def test_a_rival_flow_takes_over_only_if_its_trial_step_is_long_enough(monkeypatch, reached, flow):
    """Stability bounds explicit steps to 0.01, and an implicit one costs ten of them."""
    choose = FlowChoice()
    costs = {"explicit": Cost(1e6, 0.01), "rk4": Cost(1e6, 0.001), "implicit": Cost(1e7, np.inf)}
    monkeypatch.setattr(choose, "_costs", lambda *_: costs)
    equation = SimpleNamespace(share=lambda value: value)
    attempt = Attempt(t=0.0, h=0.01, share=0.1, ahead=0.0, wanted=0.1, room=10.0, overhead=0.0)
    assert choose(equation, None, "explicit", attempt, make_settings((0, 10)), lambda name, h: reached).flow == flow


@pytest.fixture
def growths(caplog):
    """Counts those of the runs so far."""
    caplog.set_level("INFO", "perk_dist")
    return lambda: sum(message.startswith("growth") for message in caplog.messages)


def test_a_narrow_source_finds_the_slow_modes_in_few_rounds(growths):
    f = np.exp(-1e5 * (grid(3000) - 0.3) ** 2)
    solve(lyapunov(laplacian(3000), f), (0, 1), krylov="adaptive")
    assert 0 < growths() <= 7


def test_a_round_takes_the_poles_between_those_that_it_sees(growths):
    columns("heat", 2**15)
    assert 0 < growths() <= 3


def test_a_round_that_gains_little_is_followed_by_the_slowest_pole(growths):
    problem = example("rank-adaptive", 128)
    solve(problem.equation, problem.span, problem.initial, tolerance=1e-4, method="runge", check=False)
    assert 0 < growths() <= 6


def test_a_round_that_gains_little_for_a_step_is_followed_by_the_pole_of_that_step(growths, without_rounds):
    problem = example("allen-cahn", 256)
    solve(problem.equation, (0, 1), problem.initial, tolerance=1e-5, check=False, krylov="adaptive")
    assert 0 < growths() <= 13


def test_the_bases_of_a_truncated_state_keep_their_solves_when_they_are_compressed(growths):
    problem, options = example("allen-cahn", 256), {"method": "euler", "step": 0.1, "rank": 2, "krylov_tolerance": 1e-3}
    with pytest.warns(PerkWarning, match="rank 2 is too small"):
        solve(problem.equation, problem.span, problem.initial, **options)
    assert 0 < growths() <= 25


def test_a_second_pass_does_not_start_in_bases_that_fit_the_end_alone(caplog, monkeypatch, without_rounds):
    caplog.set_level("INFO", "perk_dist")
    monkeypatch.setattr(check, "LOOSER", 100)  # so the first pass fails
    H, jump, ket = kerr(120)
    result = solve(lindblad(H, [jump]), (0, 2), ket, tolerance=1e-3, krylov="adaptive")
    assert "check: pass 2" in caplog.text and result.history["basis_size"].mean() < 50


def test_rounds_that_are_about_to_end_do_not_give_way_to_whole_modes():
    problem = example("rank-adaptive", 128)
    result = solve(problem.equation, problem.span, problem.initial, tolerance=1e-5, krylov="auto")
    assert result.history["basis_size"].max() < 128


def test_later_rounds_of_a_steady_state_start_from_the_one_before(growths, monkeypatch):
    guesses, doubled_out = [], steady._doubled_out
    monkeypatch.setattr(steady, "_doubled_out", lambda *given: guesses.append(1) or doubled_out(*given))
    A, x = laplacian(120), grid(120)
    B, C = 10 * np.exp(-200 * (x[:, None] - 0.3) ** 2), np.exp(-200 * (x[None] - 0.6) ** 2)
    X = solve(riccati(A, B, C), (0, np.inf), tolerance=1e-9, krylov="adaptive").final
    assert error(X, scipy.linalg.solve_continuous_are(A.toarray(), B, C.T @ C, np.eye(1))) < 1e-9
    assert len(guesses) <= 3 < growths()
