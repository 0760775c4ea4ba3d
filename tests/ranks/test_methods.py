import numpy as np
import oracles
import pytest
import scipy.io
from mpi4py import MPI
from oracles import data, error, grid, heat_source, laplacian, linear_solution, order
from surveys.manufactured import KINDS, manufactured, measured_order

from perk_dist import Equation, LowRank, PerkError, Polynomial, Source, lyapunov, solve

pytestmark = pytest.mark.mpi
TWO_STAGE = [("euler", 1.0, 1), ("runge", 1.0, 2), ("runge", 0.5, 2), ("runge-phi1", 1.0, 2), ("runge-phi1", 0.5, 2)]


def rectangular(m=40, n=27, diffusion=0.05):
    x, y = grid(m), grid(n)
    f, g = np.column_stack([x * (1 - x), np.sin(5 * x)]), np.column_stack([np.cos(y), y**2])
    return diffusion * laplacian(m, 8.0), diffusion * laplacian(n, -15.0), f, g


@pytest.mark.parametrize(("method", "c2", "expected"), TWO_STAGE)
def test_orders_on_a_rectangular_problem(method, c2, expected):
    A, B, f, g = rectangular()
    equation, exact = Equation(A, B, [Source(f, g, lambda t: np.exp(3 * t))]), linear_solution(A, B, f @ g.T, 1.0, 3.0)
    steps = [1 / 20, 1 / 40, 1 / 80]
    errors = [error(solve(equation, (0, 1), method=method, c2=c2, step=h, rank=20).final, exact) for h in steps]
    assert order(steps, errors) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(("method", "c2", "_"), TWO_STAGE)
def test_full_rank_is_the_dense_exponential_method(method, c2, _):
    A, B, f, g = rectangular(7, 5)
    X0 = np.random.default_rng(0).standard_normal((7, 5))
    terms = [Source(f, g, np.cos), Polynomial([0.2, 1, 0, -1])]
    found = solve(Equation(A, B, terms), (0, 0.25), X0, method=method, c2=c2, step=0.1, rank=5, krylov_tolerance=1e-12)
    L, x = np.kron(A.toarray(), np.eye(5)) + np.kron(np.eye(7), B.toarray().T), X0.ravel()
    for t, h in [(0, 0.1), (0.1, 0.1), (0.2, 0.05)]:
        x = oracles.exponential_step(
            method, c2, L, lambda t, x: np.cos(t) * (f @ g.T).ravel() + 0.2 + x - x**3, t, x, h
        )
    assert found.history["time"].tolist() == [0.1, 0.2, 0.25]
    assert error(found.final, x.reshape(7, 5)) < 1e-11


@pytest.mark.filterwarnings("ignore:rank 2 is too small")
@pytest.mark.parametrize("kept", [False, True])
def test_low_rank_is_the_papers_projected_euler_step(kept):
    A, B, f, g = rectangular(9, 8)
    random = np.random.default_rng(1)
    X0 = random.standard_normal((9, 2)) @ random.standard_normal((2, 8))
    U, _, Vt = np.linalg.svd(X0)
    G = f @ g.T - X0**2
    tangent = G - U[:, 2:] @ U[:, 2:].T @ G @ Vt[2:].T @ Vt[2:]
    U, s, Vt = np.linalg.svd(linear_solution(A, B, tangent, 0.1, X0=X0))
    equation = Equation(A, B, [Source(f, g), Polynomial([0, 0, -1])])
    space = {"krylov_tolerance": 1e-12} if kept else {"krylov": "extended", "krylov_size": 3}
    found = solve(equation, (0, 0.1), X0, method="euler", step=0.1, rank=2, **space)
    assert error(found.final, (U[:, :2] * s[:2]) @ Vt[:2]) < 1e-11


@pytest.mark.parametrize(("method", "least"), [("rk3", 2.7), ("rk4", 3.6)])
@pytest.mark.parametrize("n", [31, 2047])
@pytest.mark.long
def test_high_orders_with_a_cubic_term(method, least, n):
    """X = a(t) u v^T solves it exactly, as the sources make up the difference."""
    A, B, x, y = laplacian(n, 2.0), laplacian(n - 4), grid(n), grid(n - 4)
    u, v = 4 * x * (1 - x), np.sin(np.pi * y)

    def a(t):
        return 2 + np.sin(3 * t)

    terms = [
        Polynomial([0, 0, 0, -1]),
        Source(u, v, lambda t: 3 * np.cos(3 * t)),
        Source(np.column_stack([A @ u, u]), np.column_stack([v, B.T @ v]), lambda t: -a(t)),
        Source(u**3, v**3, lambda t: a(t) ** 3),
    ]
    steps, errors = [1 / 32, 1 / 64, 1 / 128], []
    for h in steps:
        options = {"method": method, "step": h, "rank_tolerance": 1e-10, "krylov_tolerance": 1e-10}
        X = solve(Equation(A, B, terms), (0, 0.25), LowRank(u, [a(0)], v), **options).final
        errors.append(error(X, a(0.25) * np.outer(u, v)))
    assert order(steps, errors) > least


@pytest.mark.parametrize(
    ("space", "poles"),
    [
        ({"krylov": "polynomial", "krylov_size": 3}, [np.inf, np.inf]),
        ({"krylov": "extended"}, [0]),
        ({"krylov": "extended", "krylov_size": 2}, [0, 0, np.inf]),
        ({"krylov": "rational", "krylov_size": 3}, [3 / 2**0.5 / 0.1] * 2),
        ({"krylov": "rational", "poles": [50, 10 + 30j, 10 - 30j]}, [50, 10 + 30j]),
    ],
)
def test_the_papers_spaces_give_their_galerkin_solutions(space, poles):
    def basis(M, block):
        blocks, last = [block], block
        for pole in poles:
            last = M @ last if pole == np.inf else np.linalg.solve(pole * np.eye(len(M)) - M, last)
            blocks += [M @ block] if pole == np.inf and 0 in poles else [last.real, last.imag][: 1 + bool(pole.imag)]
        return np.linalg.qr(np.hstack(blocks))[0]

    A, B = (M.toarray() for M in rectangular()[:2])
    random = np.random.default_rng(0)
    f, g = random.standard_normal((40, 2)), random.standard_normal((27, 2))
    Q, W = basis(A, f), basis(B.T, g)
    galerkin = Q @ linear_solution(Q.T @ A @ Q, W.T @ B @ W, Q.T @ f @ g.T @ W, 0.1) @ W.T
    X = solve(Equation(A, B, [Source(f, g)]), (0, 0.1), step=0.1, rank=20, method="euler", **space).final
    assert error(X, galerkin) < 1e-10


@pytest.mark.parametrize(
    "space", [{"krylov": "rational", "krylov_size": 9, "poles": "optimal"}, {"poles": [30, 200 + 50j]}]
)
def test_other_poles(space):
    A, B, f, g = rectangular(150, 120, 0.002)
    X = solve(Equation(A, B, [Source(f, g)]), (0, 0.1), step=0.02, rank=10, **space).final
    assert error(X, linear_solution(A, B, f @ g.T, 0.1)) < 1e-7


@pytest.mark.filterwarnings("ignore:rank 16 is too small")
@pytest.mark.parametrize("convection", [0.0, 10.0])
def test_the_error_does_not_change_with_the_mesh(convection):
    errors = []
    for n in (127, 2**15 - 1):
        equation = Equation(laplacian(n, convection), terms=[Source(heat_source(n), time=lambda t: np.exp(4 * t))])
        coarse = solve(equation, (0, 0.5), step=0.01, rank=16, krylov_tolerance=1e-7).final
        fine = solve(equation, (0, 0.5), step=0.01, rank=24, krylov_tolerance=1e-7, method="rk4").final
        errors.append(coarse.distance(fine) / fine.norm())
    assert errors[0] < 1.5e-4
    assert errors[1] == pytest.approx(errors[0], rel=0.02)


def test_ranks_above_the_numerical_rank_do_no_harm():
    A, f = laplacian(127), heat_source(127)
    exact, equation = (
        linear_solution(A, A, f @ f.T, 1.0, 4.0),
        Equation(A, terms=[Source(f, time=lambda t: np.exp(4 * t))]),
    )
    errors = [error(solve(equation, (0, 1), step=0.01, rank=rank).final, exact) for rank in (20, 60, 500)]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-3)
    assert errors[0] < 1.5e-4


def test_convection_diffusion_data(once):
    A, B = (scipy.io.mmread(data(f"convdiff/{name}25.mtx")) for name in "AB")
    B = oracles.dense(B)
    X = solve(lyapunov(A, B), (0, 0.02), step=0.001, rank=30).final
    assert error(X, once(linear_solution, A, A.T, B @ B.T, 0.02)) < 1e-6


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.long] * (kind != "polynomial")) for kind in KINDS]
)
@pytest.mark.parametrize(("space", "rank"), [("adaptive", 2), ("adaptive", 4), ("extended", 2)])
def test_orders_at_the_rank_of_a_manufactured_solution_and_above(kind, space, rank):
    assert measured_order(kind, "rk4", space, {"rank": rank}) > 3.7


@pytest.mark.parametrize("krylov", ["adaptive", "extended"])
def test_normal_parts_that_cancel_do_not_blame_the_rank(krylov):
    problem = manufactured("polynomial")
    result = solve(problem.equation, (0, 0.1), problem.at(0), step=0.01, method="rk4", rank=2, krylov=krylov)
    assert not result.warnings
    assert error(result.final, problem.at(0.1).dense()) < 1e-7


@pytest.mark.parametrize(("krylov", "size"), [("polynomial", 3), ("polynomial", 5), ("extended", 1), ("rational", 3)])
def test_rounding_errors_do_not_become_krylov_directions(krylov, size):
    """The images of these smooth columns are dependent, and the space is too small to hide a stray direction."""
    A, B, x, y = laplacian(30) / 50, laplacian(70) / 250, grid(30), grid(70)
    start = np.outer(np.exp(x), np.cos(2 * y)) + np.outer(np.sin(4 * x), 1 - y)
    options = {"step": 0.1, "method": "rk3", "krylov": krylov, "krylov_size": size}
    first, second = (
        solve(Equation(A, B, [Source(2 - x, np.exp(-y))], comm=comm), (0, 0.3), factor * start, **options).final.dense()
        for comm, factor in ((None, 1.0), (MPI.COMM_SELF, 1 + 4e-16))
    )
    assert error(first, second) < 1e-7


def test_a_failure_in_the_second_space_of_a_stage_is_reported_as_it_is():
    calls = iter([1.0] * 6)
    A, B, f, g = rectangular()
    options = {"step": 0.1, "krylov": "rational", "poles": {"left": [10.0], "right": lambda h: [next(calls) / h]}}
    with pytest.raises(PerkError, match="the function of the poles failed"):
        solve(Equation(A, B, [Source(f, g), Polynomial([0, 0, -1])]), (0, 1), **options)
