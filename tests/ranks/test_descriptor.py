"""Mass matrices that are not positive definite, constraints, and second-order systems."""

import os

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from descriptors import cavity, index_1, index_2, power_grid, saddle_point
from oracles import data, dense, error, grid, integrate, laplacian, linear_solution, mass_matrix, riccati_solution
from problems import saved

from perk_dist import (
    Equation,
    InputError,
    LowRank,
    Polynomial,
    Product,
    Source,
    feedback,
    lyapunov,
    riccati,
    second_order,
    solve,
)
from perk_dist.cli.main import main

pytestmark = pytest.mark.mpi
n = 40
x = grid(n)
A, f, g = laplacian(n, 3.0) / 40, np.exp(-20 * (x - 0.4) ** 2), np.cos(3 * grid(31))
SKEWED = mass_matrix(n) + sparse.diags([0.2], [1], (n, n))
SIGNS = sparse.diags(np.where(x < 0.5, 1.0, -1.0))


def gramian(system, t):
    return system.states @ linear_solution(system.A, system.A.T, system.B @ system.B.T, t) @ system.states.T


def cost(system, t):
    """X and K."""
    Z = riccati_solution(system.A, system.B, system.C, t)
    return system.duals @ Z @ system.duals.T, system.B.T @ Z


@pytest.mark.parametrize(
    "options", [{}, {"method": "implicit"}, {"step": 0.002, "method": "rk4", "krylov": "extended", "krylov_size": 3}]
)
def test_regular_mass_matrices_with_every_term(options, once):
    a, E, b, F, L = SIGNS @ A, SIGNS @ SKEWED, laplacian(31) / 40, SKEWED.tocsr()[:31, :31], sparse.diags(x)
    terms = [Source(f, g, np.cos), Polynomial([0, 0, -1]), Product(L), lambda t, X: (-X.U * X.s, X.V)]
    exact = once(
        integrate, a, b, lambda t, X: np.cos(t) * np.outer(f, g) - X * X + L @ X - X, (0, 0.1), np.outer(f, g), E, F
    )
    assert error(solve(Equation(a, b, terms, E=E, F=F), (0, 0.1), LowRank(f, [1.0], g), **options).final, exact) < 1e-6


def test_control_equations_with_a_mass_matrix_that_is_not_symmetric():
    a, b = np.linalg.solve(dense(SKEWED), dense(A)), np.linalg.solve(dense(SKEWED), f)
    assert error(solve(lyapunov(A, f, E=SKEWED), (0, 1)).final, linear_solution(a, a.T, np.outer(b, b), 1)) < 1e-6
    equation, exact = riccati(A, f, x[None], E=SKEWED), riccati_solution(A, f[:, None], x[None], 1, SKEWED)
    result = solve(equation, (0, 1))
    assert error(result.final, exact) < 1e-6
    assert (
        max(error(K, f[None] @ exact @ SKEWED) for K in (result.feedback[1], feedback(equation, result.final))) < 1e-6
    )


@pytest.mark.parametrize("way", ["identity", "zeroed", "penalty"])
def test_dirichlet_nodes_as_codes_leave_them(way):
    a, E, B, inner = dense(A), dense(mass_matrix(n)), np.pad(f[1:-1], 1), slice(1, -1)
    reduced = np.linalg.solve(E[inner, inner], np.column_stack([a[inner, inner], B[inner]]))
    exact = np.pad(linear_solution(reduced[:, :-1], reduced[:, :-1].T, np.outer(*[reduced[:, -1]] * 2), 1), 1)
    X = riccati_solution(a[inner, inner], B[inner, None], x[None, inner], 1, E[inner, inner])
    K = B[None, inner] @ X @ E[inner, inner]
    if way == "penalty":
        a[0, 0] = a[-1, -1] = -1e30
    else:
        a[[0, -1]], E[[0, -1]] = -np.eye(n)[[0, -1]], np.eye(n)[[0, -1]] * (way == "identity")
    assert error(solve(lyapunov(a, B, E=E), (0, 1)).final, exact) < 1e-6
    assert error(solve(riccati(a, B, x[None], E=E), (0, 1)).feedback[1].dense()[:, inner], K) < 1e-6


@pytest.mark.parametrize("touched", ["inputs", "outputs"])
def test_index_1_in_any_order(touched):
    random, size = np.random.default_rng(0), n + 15
    a = sparse.block_diag([A, -3 * np.eye(15)]) + 0.4 * sparse.random(size, size, 0.05, random_state=1)
    E, B, C = sparse.block_diag([SKEWED, np.zeros((15, 15))]), *random.standard_normal((2, size, 2))
    (C if touched == "inputs" else B)[n:] = 0
    system, rows, columns = index_1(a, B, C.T, E, n), random.permutation(size), random.permutation(size)
    a, E = (sparse.csr_matrix(M)[rows][:, columns] for M in (a, E))
    assert error(solve(lyapunov(a, B[rows], E=E), (0, 1)).final, gramian(system, 1)[columns][:, columns]) < 1e-6
    equation, (X, K) = riccati(a, B[rows], C[columns].T, E=E), cost(system, 1)
    result = solve(equation, (0, 1))
    assert error(result.final, X[rows][:, rows]) < 1e-6
    for found in (result.feedback[1], feedback(equation, result.final)):
        assert error(found, (K @ system.states.T)[:, columns]) < 1e-6


def test_an_enclosed_flow_that_is_unstable():
    parts = cavity(8, growth=3.0)
    (a, B, C, E), system = saddle_point(*parts), index_2(*parts)
    assert np.linalg.eigvals(system.A).real.max() > 0.1
    assert error(solve(lyapunov(a, B, E=E), (0, 1)).final, gramian(system, 1)) < 1e-6
    assert error(solve(riccati(a, B, C, E=E), (0, 2)).final, cost(system, 2)[0]) < 1e-6
    K = solve(riccati(a, B, C, E=E), (0, np.inf)).feedback[np.inf].dense() @ system.states
    assert (
        error(K, system.B.T @ scipy.linalg.solve_continuous_are(system.A, system.B, system.C.T @ system.C, np.eye(2)))
        < 1e-6
    )
    assert np.linalg.eigvals(system.A - system.B @ K).real.max() < 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mixture", [[[1, 0], [0, 1]], [[1, 1], [0, 100]]], ids=["alone", "beside a force"])
def test_a_force_that_the_pressure_takes_up(mixture, seed):
    """A gradient, such as gravity, moves nothing. What its projection leaves is rounding error."""
    (a, G, _, _, C), random = cavity(4), np.random.default_rng(seed)
    M = sparse.diags(np.exp(random.uniform(-1, 1, 24)))
    parts = a, G, M, np.c_[random.standard_normal(24), G @ random.standard_normal(16)] @ mixture, C
    (a, B, _, E), system = saddle_point(*parts), index_2(*parts)
    assert error(solve(lyapunov(a, B, E=E), (0, 1)).final, gramian(system, 1)) < 1e-6


def test_an_output_on_the_pressure():
    """A difference of pressures, which is a function of the velocities."""
    a, G, M, B, C = parts = cavity(7)
    probe, weighted = np.eye(49)[3] - np.eye(49)[30], np.linalg.solve(dense(M), dense(G))
    system = index_2(a, G, M, B, -(probe @ np.linalg.pinv(G.T @ weighted, 1e-10) @ weighted.T @ a)[None])
    big, _, _, E = saddle_point(*parts)
    X = solve(lyapunov(big, C=np.r_[0 * C[0], probe][None], E=E, transpose=True), (0, 1)).final
    assert (
        error(X, system.duals @ linear_solution(system.A.T, system.A, system.C.T @ system.C, 1) @ system.duals.T) < 1e-6
    )


@pytest.mark.filterwarnings("ignore:the start")
@pytest.mark.parametrize("options", [{}, {"step": 0.01}])
def test_an_inconsistent_start_is_projected(options):
    parts = cavity(6)
    (a, B, _, E), system = saddle_point(*parts), index_2(*parts)
    result = solve(lyapunov(a, E=E), (0, 0.1), LowRank(B[:, 0], [1.0], B[:, 0]), **options)
    u = system.states @ scipy.linalg.expm(0.1 * system.A) @ system.states.T @ E @ B[:, 0]
    assert error(result.final, np.outer(u, u)) < 1e-6
    assert "projected" in result.warnings[0]


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        (lyapunov(A, f, E=-laplacian(n, ends="neumann")), "singular, and has no zero rows"),
        (lyapunov([[0, 1, 0], [-1, 0, 1], [1, 0, 0]], [0, 1, 0], E=np.diag([1, 1, 0])), "index above 2"),
        (lyapunov([[-1, 0], [1, 0]], [1, 0], E=np.diag([1, 0])), "do not determine"),
        (lyapunov(-np.eye(2)[::-1], [1, 0], E=[[1, 1], [0, 0]]), "equally many"),
        (riccati([[-1, 1], [1, -2]], [0, 1], [[0, 1]], E=np.diag([1, 0])), "feed-through"),
        (lyapunov([[-1, 1], [1, -2]], E=np.diag([1, 0]), terms=[Polynomial([1, 1])]), "needs a regular mass matrix"),
        (lyapunov([[-1, 1], [0, -1]], [0, 1], E=[[1, 0.2], [0, 0]]), "Dirichlet node"),
    ],
)
def test_what_is_refused(equation, cause):
    with pytest.raises(InputError, match=cause):
        solve(equation, (0, 1))


def test_a_second_order_system_in_python_and_in_a_file(folder, once):
    M, K = mass_matrix(n), -laplacian(n) / 10
    D, zero = 0.5 * M + 0.01 * K, np.zeros((n, n))
    a, E = np.block([[zero, np.eye(n)], [-dense(K), -dense(D)]]), scipy.linalg.block_diag(np.eye(n), dense(M))
    exact = riccati_solution(a, np.r_[0 * f, f][:, None], np.r_[x, f][None], 2, E)
    plant = second_order(M, D, K, f, x[None], f[None])
    assert error(solve(riccati(plant.A, plant.B, plant.C, E=plant.E), (0, 2)).final, exact) < 1e-6
    once(scipy.io.savemat, folder / "rod.mat", {"M": M, "D": D, "K": K, "B": f, "Cp": x, "Cv": f})
    keys = "".join(f'{key} = "rod.mat:{key}"\n' for key in ("M", "D", "K", "B", "Cp", "Cv"))
    once((folder / "rod.toml").write_text, f'[equation]\nkind = "riccati"\n{keys}[time]\nspan = [0, 2]')
    assert main(["run", str(folder / "rod.toml"), "--out", str(folder / "out")]) == 0
    assert error(saved(folder / "out" / "final"), exact) < 1e-6


@pytest.mark.long
def test_the_triple_chain_in_three_forms():
    M, D, K = (scipy.io.mmread(data(f"triple-chain/{name}.mtx")).tocsr() for name in "MDK")
    force = np.repeat([0.0, 1.0], 301)
    plant = second_order(M, D, K, force[301:])
    a, b = (np.linalg.solve(dense(plant.E.data), dense(part)) for part in (plant.A.data, force))
    forms = [(sparse.bmat([[None, N], [-K, -D]]), force, sparse.block_diag([N, M])) for N in (K, -K)]
    exact = linear_solution(a, a.T, np.outer(b, b), 10)
    for A, B, E in [(plant.A, plant.B, plant.E), *forms]:
        assert error(solve(lyapunov(A, B, E=E), (0, 10)).final, exact) < 1e-6


@pytest.mark.long
def test_the_power_grid():
    a, B, C, E = power_grid()
    system, X = index_1(a, B, C, E, 606), solve(lyapunov(a, B, E=E), (0, 10)).final
    assert error(X[:606, :606], linear_solution(system.A, system.A.T, system.B @ system.B.T, 10)) < 1e-5
    assert not X[606:, :3].any()


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.skipif(not os.environ.get("PERK_DIST_TEST_DENSE"), reason="its dense solutions take a quarter of an hour")
def test_the_flow_round_a_cylinder():
    parts = [scipy.io.mmread(data(f"oseen/{name}.mtx.gz")) for name in "AGMBC"]
    (a, B, C, E), system = saddle_point(*parts), index_2(*parts)
    assert error(solve(lyapunov(a, B, E=E), (0, 4)).final, gramian(system, 4)) < 1e-5
    assert error(solve(riccati(a, B, C, E=E), (0, 4)).final, cost(system, 4)[0]) < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_rounding_in_the_algebraic_unknowns_is_no_feed_through(seed):
    random, k = np.random.default_rng(seed), 12
    a = scipy.linalg.block_diag(dense(laplacian(n)) / n**2 - 2 * np.eye(n), -0.4 * np.eye(k))
    a += 0.5 * random.random(a.shape) * (random.random(a.shape) < 0.04)
    E, B = scipy.linalg.block_diag(dense(mass_matrix(n)), np.zeros((k, k))), random.standard_normal((n + k, 1))
    C, rows, columns = np.pad(x, (0, k))[None], random.permutation(n + k), random.permutation(n + k)
    plain = solve(riccati(a, B, C, E=E), (0, 1)).feedback[1].dense()
    shuffled = riccati(a[rows][:, columns], B[rows], C[:, columns], E=E[rows][:, columns])
    assert error(solve(shuffled, (0, 1)).feedback[1], plain[:, columns]) < 1e-6


def test_a_regular_pencil_of_a_high_index_is_not_called_singular():
    """Its determinant is 1e-9 (p + 1), and it looks singular at a large p."""
    E, a = scipy.linalg.block_diag(1e-9, np.eye(5, k=1)), scipy.linalg.block_diag(-1e-9, np.eye(5))
    with pytest.raises(InputError, match="could not solve the constraints") as caught:
        solve(lyapunov(a, np.eye(6)[0], E=E), (0, 1))
    assert "singular" not in str(caught.value)


def test_a_singular_pencil_without_a_zero_column():
    a, E = np.array([[-1.0, 1, 1], [1, -2, -2], [0, 3, 3]]), np.diag([1.0, 0, 0])
    with pytest.raises(InputError, match=r"is singular: its equations do not determine unknown [12]"):
        solve(lyapunov(a, np.eye(3)[0], E=E), (0, 1))


@pytest.mark.parametrize("end", [40.0, np.inf])
def test_dirichlet_nodes_with_one_on_both_diagonals(end):
    M, b, c = mass_matrix(n) / n, np.pad(f, 1), np.pad(x, 1)[None]
    a, E = (sparse.block_diag([[[1.0]], inner, [[1.0]]]) for inner in (laplacian(n) / n, M))
    X = solve(riccati(a, b, c, E=E), (0, end)).final
    assert error(X, np.pad(riccati_solution(laplacian(n) / n, f[:, None], x[None], 40, M), 1)) < 1e-6


def test_such_a_node_that_is_driven_is_a_mode_like_any_other():
    a, E, b = np.diag([-3.0, 1.0]), np.diag([2.0, 1.0]), np.ones(2)
    exact = linear_solution(np.diag([-1.5, 1.0]), np.diag([-1.5, 1.0]), np.outer([0.5, 1], [0.5, 1]), 2.0)
    assert error(solve(lyapunov(a, b, E=E), (0, 2)).final, exact) < 1e-6


@pytest.mark.parametrize("end", [3.0, np.inf])
def test_the_observability_gramian_of_a_structure(end, once):
    M, K = mass_matrix(n), -laplacian(n)
    D = 0.5 * M + 0.01 * K
    plant, inverse = (
        second_order(M, D, K, f, x[None], f[None]),
        scipy.linalg.block_diag(np.eye(n), np.linalg.inv(dense(M))),
    )
    a, c = np.block([[0 * dense(K), np.eye(n)], [-dense(K), -dense(D)]]) @ inverse, np.r_[x, f] @ inverse
    X = solve(lyapunov(plant.A, C=plant.C, E=plant.E, transpose=True), (0, end)).final
    assert error(X, once(linear_solution, a.T, a, np.outer(c, c), min(end, 200))) < 1e-6


@pytest.mark.parametrize(("speed", "tolerance"), [(1e6, 1e-6), (1.0, 1e-12)], ids=["stiff", "beyond rounding"])
def test_the_observability_gramian_of_a_long_string(speed, tolerance, recwarn):
    """The velocity of a mode with the output c, the damping d and the frequency w is seen as c^2 / (2 d w^2)."""
    size, mode = 700, np.sin(np.pi * grid(700)) / 350.5**0.5
    K, w = -(speed**2) * laplacian(size), speed * 2 * (size + 1) * np.sin(np.pi / (2 * size + 2))
    C = np.array([mode + 0.1 * np.eye(size)[500]])
    plant = second_order(sparse.eye(size), 0.05 / speed * K, K, mode[:, None], C)
    equation = lyapunov(plant.A, C=plant.C, E=plant.E, transpose=True)
    result, v = solve(equation, (0, np.inf), tolerance=tolerance), np.r_[0 * mode, mode]
    assert v @ (result.final @ v) == pytest.approx((C[0] @ mode) ** 2 / (0.1 / speed * w**4), rel=1e-5)
    assert result.history["basis_size"].max() < 200
