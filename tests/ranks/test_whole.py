"""Whole modes, the explicit flow, and the choice of both; against dense solutions by SciPy."""

import json
import logging

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from benchmarks import undamped_problems as problems
from benchmarks.problems import kerr
from oracles import dense, error, grid, integrate, laplacian, mass_matrix

from perk_dist import (
    ComputationError,
    Entrywise,
    Equation,
    InputError,
    LowRank,
    Polynomial,
    Product,
    Source,
    Stopped,
    lindblad,
    lyapunov,
    solve,
)
from perk_dist.parallel.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
SMALL = {
    "wave": lambda: problems.wave(50),
    "line source": lambda: problems.line_source(64, 30, 0.1),
    "oscillator": lambda: problems.oscillator(50, 4)._replace(end=3.0),
    "Jaynes-Cummings": lambda: problems.jaynes_cummings(25, 2.0)._replace(end=2.5),
}


def solved(problem, **options):
    options = {"tolerance": problem.tolerance, "krylov": "auto"} | options
    return solve(problem.equation, (0, problem.end), problem.start, **options)


def flows(caplog, team):
    """Those that a run has changed to."""
    lines = [record.getMessage().split() for record in caplog.records]
    return team.share([words[1] for words in lines if words[0] == "flow:" and words[2] == "from"])


@pytest.mark.parametrize("krylov", ["auto", pytest.param("adaptive", marks=pytest.mark.long)])
@pytest.mark.parametrize("name", SMALL)
def test_undamped_problems(name, krylov, once):
    problem = SMALL[name]()
    result = solved(problem, krylov=krylov)
    found = error(result.final, once(problem.by_scipy, "DOP853", 1e-10))
    assert found / 3 < result.error_estimate <= problem.tolerance
    assert krylov == "adaptive" or set(result.history["basis_size"]) == {len(problem.start.U)}


def test_many_output_times_are_read_off_long_steps(once):
    problem, times, calls = SMALL["oscillator"](), np.linspace(0, 3, 301), []
    number = sparse.diags(np.arange(50.0))
    equation = Equation(
        problem.equation.A, terms=[*problem.equation.terms, Entrywise(lambda t, X: calls.append(t) or 0 * X)]
    )
    result = solved(problem._replace(equation=equation), times=times, observables={"n": number})
    exact = once(problem.by_scipy, "DOP853", 1e-10, times)
    assert max(error(result.snapshots[times[j]], exact[j]) for j in range(1, 301, 23)) < 1e-5
    np.testing.assert_allclose(result.expectations["n"], [np.trace(number @ X).real for X in exact], rtol=1e-6)
    assert len(calls) < 12 * len(times)  # for the run and its companion together


@pytest.mark.parametrize("masses", [False, True])
def test_whole_modes_in_mixed_units(masses, once):
    (m, n), random = (60, 7), np.random.default_rng(0)
    A, B, units = laplacian(m, 30.0) / 1e3, random.standard_normal((n, n)), 10 ** random.uniform(-4, 4, (m, 1))
    E, f, g = mass_matrix(m) * m if masses else sparse.identity(m), np.sin(3 * grid(m))[:, None], np.ones((n, 1))
    exact = once(integrate, A, B, lambda t, X: np.cos(t) * f @ g.T - np.sin(t) * X, (0, 1), E=E)
    scaled = [dense(M) * units / units.T for M in (A, E)]
    terms = [Source(units * f, g, np.cos), Entrywise(lambda t, X: -np.sin(t) * X)]
    result = solve(Equation(scaled[0], B, terms, E=scaled[1] if masses else None), (0, 1), krylov="auto")
    assert error(result.final, units * exact) < 1e-6


def test_a_long_whole_mode_stays_sparse():
    """Two beams on a ring of 20000 points. A dense operator would take 3 GB."""
    n, end = 20_000, 2e-3
    D = n / 2 * sparse.diags([-1.0, 1.0, 1.0, -1.0], [-1, 1, 1 - n, n - 1], (n, n))
    start, speeds = np.random.default_rng(0).standard_normal((n, 2)), np.array([1.0, -0.5])
    result = solve(Equation(0 * D, np.zeros((2, 2)), [Product(D, np.diag(speeds))]), (0, end), start, krylov="auto")
    phases = np.exp(1j * end * n * np.outer(np.sin(2 * np.pi * np.fft.rfftfreq(n)), speeds))
    assert error(result.final, np.fft.irfft(phases * np.fft.rfft(start, axis=0), axis=0)) < 1e-6
    assert result.history["basis_size"][-1] == n


def test_no_mode_is_whole_that_does_not_fit(monkeypatch):
    monkeypatch.setattr(Team, "memory", property(lambda _: 1e7))
    assert solved(SMALL["oscillator"](), check=False).history["basis_size"].max() < 50


def test_a_solution_of_low_rank_stays_projected():
    A, f = laplacian(400), np.exp(-50 * (grid(400) - 0.3) ** 2)
    for terms in ([Source(f)], [Source(f), Entrywise(lambda t, X: -(X**3))]):
        assert solve(Equation(A, terms=terms), (0, 0.1), tolerance=1e-4, krylov="auto").history["basis_size"].max() < 60


@pytest.mark.parametrize("end", [30.0, np.inf])
def test_a_lightly_damped_gramian_becomes_whole(end, once):
    A, B = problems.light_damping(90)
    limit, decay = once(scipy.linalg.solve_continuous_lyapunov, dense(A), -B @ B.T), scipy.linalg.expm(30 * dense(A))
    result = solve(lyapunov(A, B), (0, end), krylov="auto")
    assert error(result.final, limit - (end < np.inf) * decay @ limit @ decay.T) < 1e-6
    assert result.history["basis_size"][-1] == 180


def test_a_whole_run_resumes_whole(team, folder, once):
    problem, rows = SMALL["wave"](), []
    for _ in range(4):
        with pytest.raises(Stopped):
            solved(problem, out=folder, resume=True, wall_seconds=1e-6)
    result = solved(problem, out=folder, resume=True, callback=rows.append)
    assert error(result.final, once(problem.by_scipy, "DOP853", 1e-10)) < 1e-4
    assert rows[0].time > result.history["time"][0] and {row.basis_size for row in rows if row.step} == {100}


def test_a_checkpoint_of_the_adaptive_kind_goes_on_as_it_was_made(folder):
    problem = SMALL["oscillator"]()._replace(end=0.1)
    with pytest.raises(Stopped):
        solved(problem, out=folder, krylov="adaptive", wall_seconds=1e-6)
    assert solved(problem, out=folder, resume=True).history["basis_size"].max() < 50
    assert json.loads((folder / "run.json").read_text())["settings"]["krylov"] == "adaptive"


def test_auto_is_implicit_only_while_the_equation_is_stiff(team, caplog):
    """X' = -k(t) (X - cos(8 t)) - 8 sin(8 t) has the solution cos(8 t), whatever k is."""

    def forced(t, X):
        return -1e6 * np.exp(-((t - 3) ** 2) * 8) * (X - np.cos(8 * t)) - 8 * np.sin(8 * t)

    caplog.set_level(logging.INFO, "perk_dist")
    result = solve(Equation(np.zeros((2, 2)), terms=[Entrywise(forced)]), (0, 10), np.ones((2, 2)), check=False)
    changes = flows(caplog, team)
    assert "implicit" in changes and changes[-1] == "explicit"
    assert error(result.final, np.full((2, 2), np.cos(80))) < 1e-5 and result.steps < 600


@pytest.mark.long
def test_a_jump_in_a_term_is_passed():
    term = Entrywise(lambda t, X: np.where(t < 0.3, -X, 2 * X))
    result = solve(Equation(np.zeros((2, 2)), terms=[term]), (0, 1), np.ones((2, 2)))
    assert error(result.final, np.full((2, 2), np.exp(1.1))) < 3e-6


def test_the_explicit_method_says_what_it_cannot_do():
    equation = Equation(-1e13 * np.eye(2), terms=[Source(np.ones(2))])
    with pytest.raises(ComputationError, match="stability bounds explicit steps"):
        solve(equation, (0, 1), np.eye(2), method="explicit")
    with pytest.raises(InputError, match="a steady state needs the method auto or implicit"):
        solve(equation, (0, np.inf), method="explicit")


def test_a_line_source_on_a_fine_grid_takes_few_steps_and_columns(once):
    problem = problems.line_source(4096, 24, 0.06)._replace(end=0.6)
    result = solved(problem, check=False)
    assert error(result.final, once(problems.line_source_by_fourier, problem)) < 1e-4
    assert result.steps < 40 and result.history["basis_size"].max() < 80


@pytest.mark.long
def test_free_streaming_on_a_fine_grid_breeds_no_rough_columns():
    n, speeds = 8192, np.linspace(-1, 1, 512)
    D = n / 2 * sparse.diags([1.0, -1.0], [-1, 1], (n, n))
    u, g = np.exp(-2000 * (np.arange(n) / n - 0.5) ** 2), np.exp(-16 * speeds**2)
    equation = Equation(0 * D, sparse.csr_matrix((512, 512)), [Product(D, sparse.diags(speeds))])
    result = solve(equation, (0, 0.25), LowRank(u, [1.0], g), tolerance=1e-4, check=False)
    phases = np.exp(-0.25j * n * np.outer(np.sin(2 * np.pi * np.fft.rfftfreq(n)), speeds))
    assert error(result.final, np.fft.irfft(phases * np.fft.rfft(u)[:, None], axis=0) * g) < 1e-4
    assert result.steps < 40


@pytest.mark.long
def test_a_basis_lets_go_of_what_the_solution_has_left():
    """A coherent state of 75 photons decays in a Kerr cavity, and passes through 150 of its levels."""
    H, jump, ket = kerr(300)
    result = solve(lindblad(H, [jump]), (0, 2), ket, tolerance=1e-4, krylov="adaptive")
    assert (np.diff(result.history["basis_size"]) < 0).any() and result.history["basis_size"].max() < 100


def test_a_failed_pass_ends_at_the_first_output_that_shows_it(caplog, team):
    """The growth of a small front amplifies the errors of its tail."""
    x, times = grid(48), []
    patch = np.cos(np.pi / 2 * np.clip(abs(x - 0.5) / 0.1, 0, 1)) ** 2 * (abs(x - 0.5) < 0.1)
    equation = Equation(laplacian(48) / 3000, terms=[Entrywise(lambda t, X: X - X * X)])
    options = {"times": np.arange(1, 13), "method": "rk4", "callback": lambda row: times.append(row.time)}
    result = solve(equation, (0, 13), LowRank(patch, [1e-4], patch), tolerance=1e-3, **options)
    assert times != sorted(times) and times.count(13) == 1 and result.error_estimate <= 1e-3


@pytest.mark.long
def test_a_kinetic_equation_at_a_tight_tolerance_keeps_a_small_basis():
    """A displaced Gaussian turns in phase space under friction, and stays a Gaussian."""
    z = np.linspace(-8, 8, n := 2000)
    h, Z, D = z[1] - z[0], sparse.diags(z), sparse.diags([-0.5, 0.5], [-1, 1], (n, n)) / (z[1] - z[0])
    friction = D @ Z + sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) / h**2
    start = LowRank(np.exp(-((z - 2) ** 2) / 2), [1.0], np.exp(-(z**2) / 2))
    equation = Equation(0 * Z, friction.T, [Product(-D, Z), Product(Z, D.T)])
    result = solve(equation, (0, 0.2), start, tolerance=1e-7, check=False, krylov="adaptive")
    x, v = scipy.linalg.expm(0.2 * np.array([[0, 1], [-1, -1]])) @ [2, 0]
    exact = LowRank(np.exp(-((z - x) ** 2) / 2), [1.0], np.exp(-((z - v) ** 2) / 2))
    assert result.final.distance(exact) < 1e-4 * exact.norm()  # the error of the grid
    assert result.history["basis_size"].max() < 70


def test_a_start_of_high_rank_is_whole_at_once(caplog):
    A, X = 1e-5 * laplacian(200), np.random.default_rng(0).standard_normal((200, 200))
    with caplog.at_level("INFO", "perk_dist"):
        result = solve(Equation(A, A, [Polynomial([0, -1])]), (0, 0.1), X, tolerance=1e-4, krylov="auto")
    flow = scipy.linalg.expm(0.1 * dense(A))
    assert error(result.final, np.exp(-0.1) * flow @ X @ flow) < 1e-4
    assert not any("as full modes are cheaper" in message for message in caplog.messages)


def test_a_users_own_term_makes_the_longer_mode_whole_and_keeps_the_other_small(once):
    A, B, f, g = laplacian(60) / 100, laplacian(90, 5.0) / 100, np.sin(np.pi * grid(60)), grid(90) * (1 - grid(90))
    ranks = []

    def damping(t, X):
        ranks.append(X.rank)
        return -X.norm() * X.U * X.s, X.V

    result = solve(Equation(A, B, [Source(grid(60), g), damping]), (0, 1), LowRank(f, [0.1], g), krylov="auto")
    source = np.outer(grid(60), g)
    exact = once(integrate, A, B, lambda t, X: source - np.linalg.norm(X) * X, (0, 1), 0.1 * np.outer(f, g))
    assert error(result.final, exact) < 1e-6
    assert set(result.history["basis_size"]) == {90} and max(ranks) < 30


def test_a_product_that_is_nearly_a_part_of_the_operator_does_not_bound_exponential_steps(team, caplog):
    """A pulse travels at speeds that differ by 2 %. Each column is exact in Fourier's basis."""
    caplog.set_level("INFO", "perk_dist")
    n, speeds = 200, np.linspace(1, 1.02, 30)
    shift = sparse.eye(n, k=1) + sparse.eye(n, k=1 - n)
    pulse = np.exp(-(((grid(n) - 0.3) / 0.1) ** 2))
    equation = Equation(0 * shift, np.zeros((30, 30)), [Product(n / 2 * (shift.T - shift), sparse.diags(speeds))])
    result = solve(equation, (0, 2), LowRank(pulse, None, np.ones(30)), tolerance=1e-2, krylov="adaptive")
    phases = np.exp(-2j * n * np.outer(np.sin(2 * np.pi * np.fft.fftfreq(n)), speeds))
    assert error(result.final, np.fft.ifft(np.fft.fft(pulse)[:, None] * phases, axis=0).real) < 1e-2
    assert "rk4" in flows(caplog, team) and result.steps < 50
