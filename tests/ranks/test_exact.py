"""Lyapunov, Sylvester and Riccati equations with constant data, as engineers bring them."""

import json
from contextlib import ExitStack

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from oracles import data, dense, error, grid, laplacian, linear_solution, mass_matrix, riccati_solution
from plants import large_plant, small_plant
from scipy.interpolate import CubicHermiteSpline

from perk_dist import (
    ComputationError,
    Equation,
    InputError,
    LowRank,
    Source,
    Stopped,
    feedback,
    lyapunov,
    riccati,
    solve,
)
from perk_dist import solver as solver_module
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.parallel.layout import Layout

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
n = 90
x = grid(n)
ROD, MASS = laplacian(n), mass_matrix(n)
B, C = np.column_stack([x < 0.2, abs(x - 0.7) < 0.1]) * 1.0, (abs(x - 0.4) < 0.1)[None] / 10
STEADY = (0, np.inf)


def model(stem):
    return [sparse.csr_matrix(scipy.io.mmread(data(f"{stem}.{name}").open("rb"))) for name in "ABCE"]


def stabilising(A, B, W, R=1.0, S=None):
    return scipy.linalg.solve_continuous_are(dense(A), B / R**0.5, W, np.eye(B.shape[1]), s=S)


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.long) for first in (20, 160))])
def test_small_plants_in_mixed_units(first, once):
    for seed in range(first, first + (140 if first else 20)):
        plant = once(small_plant, seed)
        equation = riccati(plant.A, plant.B, plant.C, R=plant.R)
        X = solve(equation, (0, plant.end), plant.start).final
        assert max(error(X, plant.X), error(feedback(equation, X), plant.K)) < 1e-5, seed


@pytest.mark.parametrize("kind", ["rod", "convection", "plate", "modes", "mass"])
@pytest.mark.parametrize("seed", [0, 1])
def test_large_plants_in_random_units(kind, seed, once):
    plant, E = once(large_plant, seed, kind)
    equation = riccati(plant.A, plant.B, plant.C, R=plant.R, E=E)
    result = solve(equation, (0, plant.end))
    assert error(result.final, plant.X) < 1e-6
    assert error(feedback(equation, result.final), plant.K if E is None else plant.K @ E) < 1e-6
    assert result.history["basis_size"].max() < 100


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "rk4"},
        {"method": "implicit"},
        {"step": 0.05},
        {"step": 0.01, "krylov": "extended", "krylov_size": 8},
    ],
)
def test_units_on_both_sides_and_in_every_flow(options):
    a, b, f, g = laplacian(60, 5.0) / 20, laplacian(45) / 20, np.exp(grid(60)), np.cos(3 * grid(45))
    d, e = (10 ** np.random.default_rng(size).uniform(-4, 4, size) for size in (60, 45))
    equation = Equation(dense(a) * d[:, None] / d, dense(b) * e / e[:, None], [Source(d * f, e * g)])
    X = solve(equation, (0, 0.2), **options).final
    assert error(X, linear_solution(a, b, np.outer(f, g), 0.2) * np.outer(d, e)) < 3e-6


def test_a_companion_form():
    """The Gramian of the sixth-order lag 1 / (1 + s / 1000)^6, whose states are derivatives."""
    units = 1e3 ** np.arange(6)
    tame = np.eye(6, k=1)
    tame[-1] = -np.poly(-np.ones(6))[:0:-1]
    b = np.eye(6)[-1]
    X = solve(lyapunov(1e3 * tame * units[:, None] / units, b * units), (0, 5e-3)).final.dense()
    assert error(X / np.outer(units, units), linear_solution(1e3 * tame, 1e3 * tame.T, np.outer(b, b), 5e-3)) < 1e-6


def test_stiffness_and_mass_in_one_matrix():
    """A damped beam in energy form, whose E has a condition number of 1e11. Its modes give the Gramian."""
    m = 120
    K, force = 100 * laplacian(m) @ laplacian(m), np.sin(np.pi * grid(m)) + grid(m) * (1 - grid(m))
    A, E = sparse.bmat([[None, K], [-K, -sparse.eye(m) - 1e-4 * K]]), sparse.block_diag([K, sparse.eye(m)])
    modes = np.sqrt(2 / (m + 1)) * np.sin(np.pi * np.outer(grid(m), np.arange(1, m + 1)))
    w = 10 * (2 * (m + 1) * np.sin(np.pi / 2 * grid(m))) ** 2
    a, b = np.block([[0 * modes, np.diag(w)], [-np.diag(w), -np.diag(1 + 1e-4 * w * w)]]), np.r_[0 * w, force @ modes]
    back = scipy.linalg.block_diag(modes / w, modes)
    exact = back @ scipy.linalg.solve_continuous_lyapunov(a, -np.outer(b, b)) @ back.T
    assert error(solve(lyapunov(A, np.r_[0 * force, force], E=E), STEADY).final, exact) < 1e-6


@pytest.mark.parametrize("form", ["energy", "usual", "shuffled"])
def test_overdamped_modes_count_beside_resonant_ones(once, form):
    """A cantilever of cubic elements, pushed at its tip. Stiff modes hold little energy, but their slopes move fast."""
    count = 60
    points, weights = np.polynomial.legendre.leggauss(4)
    nodes, points = np.linspace(0, 1, count + 1), (np.arange(count)[:, None] + (points + 1) / 2).ravel() / count
    unit, weights = np.eye(2 * count + 2)[:, 2:], np.tile(weights, count)[:, None] / (2 * count)
    shapes = CubicHermiteSpline(nodes, unit[::2], unit[1::2])
    K, M = (once(np.matmul, c * shapes(points, d).T, weights * shapes(points, d)) for c, d in ((200, 2), (1, 0)))
    K, M, force = (K + K.T) / 2, (M + M.T) / 2, unit[-2]
    compliances, modes = scipy.linalg.eigh(M, K)
    w = compliances**-0.5
    a = np.block([[0 * K, np.diag(w)], [-np.diag(w), -np.diag(2 + 1e-4 * w * w)]])
    b, back = np.r_[0 * w, force @ modes * w], scipy.linalg.block_diag(modes, modes * w)
    settled = back @ scipy.linalg.solve_continuous_lyapunov(a, -np.outer(b, b)) @ back.T
    top, force = K if form == "energy" else np.eye(2 * count), np.r_[0 * force, force]
    A, E = np.block([[0 * K, top], [-K, -2 * M - 1e-4 * K]]), scipy.linalg.block_diag(top, M)
    order = np.random.default_rng(0).permutation(4 * count) if form == "shuffled" else np.arange(4 * count)
    A, E = (sparse.csr_matrix(matrix)[order][:, order] for matrix in (A, E))
    assert error(solve(lyapunov(A, force[order], E=E), (0, 15)).final, settled[order][:, order]) < 1e-6


@pytest.mark.parametrize(("shift", "ends", "definite"), [(0.0, 0, True), (-1e3, 0, False), (0.0, 1, False)])
def test_an_ill_conditioned_mass_matrix_is_told_from_an_indefinite_or_singular_one(team, shift, ends, definite):
    L = laplacian(600).tolil()
    L[0, 0] = L[-1, -1] = L[0, 0] + ends * L[0, 1]
    layout, E = Layout.even(team, 600), sparse.csr_matrix(L @ L + shift * sparse.eye(600))
    with ExitStack() as cleanup:
        M = Matrix(cleanup, layout, E[layout.rows])
        assert Pencil(M, M, "left_", True).has_definite_mass() == definite


def test_rounds_that_add_nothing_do_not_go_on_for_ever(monkeypatch):
    equation = lyapunov(ROD, np.ones(n))
    monkeypatch.setattr("perk_dist.modes.krylov.KrylovMode.enrich", lambda *_: None)
    with pytest.raises(ComputationError, match="out of reach"):
        solve(equation, (0, 1), krylov="adaptive")


@pytest.mark.parametrize("weight", [1e-6, 1e-12])
def test_a_faint_slow_mode_is_all_that_is_left(weight):
    modes = np.sin(np.pi * np.outer(x, [1, 4]))
    rates = -8 * ((n + 1) * np.sin(np.pi * np.array([1, 4]) / (2 * n + 2))) ** 2
    X = solve(lyapunov(ROD), (0, 0.4), LowRank(modes, [weight, 1.0], modes)).final
    assert error(X, (modes * [weight, 1.0] * np.exp(0.4 * rates)) @ modes.T) < 1e-6


@pytest.mark.parametrize(("tilt", "span"), [(1e-2, (0, 3)), (1e-7, (0, 5)), (1e-7, STEADY), (0.0, STEADY)])
def test_an_unstable_mode_that_the_sensor_hardly_sees(tilt, span):
    A, sensor = ROD + 50 * sparse.eye(n), np.exp(-50 * (x - 0.5) ** 2)[None] * (1 + tilt * (x - 0.5)) / n
    assert error(solve(riccati(A, B, sensor), span).final, stabilising(A, B, sensor.T @ sensor)) < 1e-6


def test_a_heavy_terminal_weight():
    start = LowRank(np.column_stack([C[0], x]), [1e10, 1.0], np.column_stack([C[0], x]))
    equation = riccati(ROD / 50, 10 * B, C)
    halves = solve(equation, (0.3, 1), solve(equation, (0, 0.3), start, tolerance=1e-9).final, method="rk4").final
    assert error(solve(equation, (0, 1), start).final, halves.dense()) < 3e-6


def test_work_does_not_grow_with_cheap_control_or_the_horizon():
    results = [
        solve(riccati(ROD, B, C, R=R), (0, end), krylov="adaptive")
        for R, end in ((1, 3), (1e-12, 3), (1, 1e9), (1e-8, 1e9))
    ]
    for result, R in zip(results, (1, 1e-12, 1, 1e-8)):
        assert result.steps == 16
        assert result.history["basis_size"].max() < 60
        assert error(result.final, stabilising(ROD, B, C.T @ C, R)) < 1e-6


@pytest.mark.parametrize("options", [{}, {"method": "rk4"}, {"method": "implicit"}])
def test_the_cross_weight_and_its_feedback(options, folder):
    A, S, R = laplacian(n, 3.0) / 20, np.column_stack([0.5 * C[0], -0.2 * C[0]]), np.array([[2.0, 0.5], [0.5, 1.0]])
    shifted = dense(A) - B @ np.linalg.solve(R, S.T)
    Q = scipy.linalg.block_diag(np.eye(1), -np.linalg.inv(R))
    exact = riccati_solution(shifted, B, np.vstack([C, S.T]), 0.5, MASS, Q, R)
    equation, K = riccati(A, B, C, E=MASS, R=R, S=S), np.linalg.solve(R, B.T @ exact @ MASS + S.T)
    result = solve(equation, (0, 0.5), out=folder, **options)
    assert error(result.final, exact) < 1e-6
    for found in (feedback(equation, result.final), result.feedback[0.5], np.load(folder / "final" / "K.npy")):
        assert error(found, K) < 1e-6


def test_indefinite_weights_and_their_escape_time():
    R = np.diag([1.0, -4.0])
    assert error(solve(riccati(ROD, B, C, R=R), (0, 1)).final, riccati_solution(ROD, B, C, 1, R=R)) < 1e-6
    # In the eigenvector u it is s' = 2 a s + 1 + 400 s^2.
    u, a = np.sin(np.pi * x) * (2 / (n + 1)) ** 0.5, -((2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2)
    when = (np.pi / 2 - np.arctan(a / (400 - a * a) ** 0.5)) / (400 - a * a) ** 0.5
    with pytest.raises(ComputationError, match=f"escapes to infinity at t = {1 + when:.5f}"):
        solve(riccati(ROD, u, u[None], R=-1 / 400), (1, 5))


def test_steady_sylvester_and_neumann_equations():
    a, b, f, g = laplacian(n, 8.0), laplacian(40, -3.0), np.exp(x), np.cos(5 * grid(40))
    exact = scipy.linalg.solve_sylvester(dense(a), dense(b), -np.outer(f, g))
    assert error(solve(Equation(a, b, [Source(f, g)]), STEADY).final, exact) < 1e-6
    X = solve(Equation(laplacian(n, ends="neumann")), STEADY, LowRank(f, [1.0], f)).final
    assert error(X, np.full((n, n), f.mean() ** 2)) < 1e-6


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        (lyapunov(ROD + 20 * sparse.eye(n), B), "unstable, with an eigenvector that grows at the rate 20.26"),
        (lyapunov(laplacian(n, ends="neumann"), B), "does not decay"),
        (lyapunov(np.array([[0, 1.0], [-4, 0]]), np.ones(2)), "not asymptotically stable"),
        (riccati(ROD + 50 * sparse.eye(n), np.sin(np.pi * x), C), "not stabilisable"),
        (riccati(ROD, B, C, R=-1e-4), "imaginary axis"),
    ],
)
def test_why_there_is_no_steady_state(equation, cause):
    with pytest.raises(ComputationError, match=f"no steady state.*{cause}"):
        solve(equation, STEADY)


@pytest.mark.parametrize(
    "options",
    [{"step": 0.1}, {"method": "rk4"}, {"times": [1.0]}, {"equation": Equation(ROD, terms=[Source(x, time=np.cos)])}],
)
def test_what_a_steady_state_cannot_have(options):
    with pytest.raises(InputError, match=r"steady state|finite end"):
        solve(**{"equation": lyapunov(ROD, B), "span": STEADY, **options})


@pytest.mark.parametrize("times", [np.linspace(0, 2, 401), np.geomspace(1e-5, 2, 150)], ids=["even", "geometric"])
@pytest.mark.parametrize("convection", [0.0, 60.0])
def test_every_output_time_is_accurate(times, convection, once):
    A = laplacian(n, convection) / 30
    result = solve(riccati(A, B, C, E=MASS, R=1e-3), (0, 2), times=times)
    for t in (times[1], *times[7::47], times[-2]):
        exact = once(riccati_solution, A, B, C, t, MASS, R=1e-3)
        assert error(result.snapshots[t], exact) < 1e-6
        assert error(result.feedback[t], 1e3 * B.T @ exact @ MASS) < 1e-6
        assert result.history["norm"][result.history["time"] == t] == pytest.approx(np.linalg.norm(exact), rel=1e-6)


def test_a_run_can_save_the_feedback_alone(folder):
    result = solve(riccati(ROD, B, C), (0, 1), times=[0.1], save="feedback", out=folder)
    assert {path.name for path in (folder / "snapshots" / "t=0.1").iterdir()} == {"K.npy", "meta.json"}
    assert (list(result.snapshots), list(result.feedback)) == ([1], [0.1, 1])
    assert error(result.feedback[0.1], B.T @ riccati_solution(ROD, B, C, 0.1)) < 1e-6


@pytest.mark.parametrize("span", [(0, 0.5), STEADY])
def test_enrichment_reports_stops_and_resumes(span, folder, monkeypatch):
    monkeypatch.setattr(solver_module, "HEARTBEAT_SECONDS", 0.0)
    equation, rows = riccati(ROD, B, C, R=1e-4), []
    for _ in range(60):
        try:
            result = solve(
                equation, span, krylov="adaptive", out=folder, resume=True, wall_seconds=1e-6, callback=rows.append
            )
            break
        except Stopped:
            continue
    waiting = [row.basis_size for row in rows if not row.step]
    assert len(waiting) > 2
    assert waiting == sorted(set(waiting))
    assert [row.time for row in rows if row.step] == result.history["time"].tolist()
    assert error(result.final, riccati_solution(ROD, B, C, min(span[1], 10), R=1e-4)) < 1e-6
    assert json.loads((folder / "run.json").read_text(), parse_constant=pytest.fail)["time"] == span[1]


def test_an_extended_run_keeps_what_its_result_had_dropped(folder):
    modes = np.sin(np.pi * np.outer(x, [1, 4]))
    start = LowRank(modes, [1e-11, 1.0], modes)
    assert solve(lyapunov(ROD), (0, 1e-3), start, out=folder).final.rank == 1
    X = solve(lyapunov(ROD), (0, 0.4), start, out=folder, resume=True).final
    assert error(X, solve(lyapunov(ROD), (0, 0.4), start).final.dense()) < 1e-6


@pytest.mark.parametrize(("R", "end"), [(1.0, 4500), (1e-8, 4500), (1e-12, 4500), (1.0, np.inf)])
@pytest.mark.long
def test_the_rail(R, end):
    A, B, C, E = model("rail/rail_371_c60")
    equation, exact = riccati(A, B, C, E=E, R=R), riccati_solution(A, B, C, min(end, 1e8), E, R=R)
    X = solve(equation, (0, end)).final
    assert error(X, exact) < 1e-6
    assert error(feedback(equation, X), B.T @ exact @ E / R) < 1e-6


@pytest.mark.long
def test_the_large_rail_has_a_small_residual():
    A, B, C, E = model("rail/rail_20209_c60")
    X = solve(riccati(A, B, C, E=E), STEADY).final
    R, s, K = np.linalg.qr(np.hstack([A.T @ X.U, E @ X.U, dense(C).T]), mode="r"), np.diag(X.s), B.T @ X.U * X.s
    residual = R @ scipy.linalg.block_diag(np.block([[0 * s, s], [s, -K.T @ K]]), np.eye(6)) @ R.T
    assert np.linalg.norm(residual) < 1e-6 * np.linalg.norm(dense(C @ C.T))


@pytest.mark.parametrize("name", ["heat", "pde", "building", "cdplayer"])
@pytest.mark.long
def test_steady_gramians_give_the_published_hankel_values(name):
    given = scipy.io.loadmat(data(f"slicot/{name}.mat"))
    equations = lyapunov(given["A"], given["B"]), lyapunov(given["A"], C=given["C"], transpose=True)
    P, Q = (solve(equation, STEADY, tolerance=1e-9).final.dense() for equation in equations)
    values, published = np.sqrt(np.sort(abs(np.linalg.eigvals(P @ Q)))[::-1]), given["hsv"].ravel()
    leading = published > 1e-3 * published[0]
    np.testing.assert_allclose(values[leading], published[leading], rtol=1e-4)
