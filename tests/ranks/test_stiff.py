"""Stiff products and reactions, varying coefficients, and sampled terms."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from oracles import data, dense, error, grid, integrate, laplacian, mass_matrix
from scipy.integrate import solve_ivp

from perk_dist import (
    ComputationError,
    Entrywise,
    Equation,
    InputError,
    LowRank,
    Polynomial,
    Product,
    Source,
    Varying,
    feedback,
    lyapunov,
    riccati,
    solve,
)
from perk_dist.examples.problems import example

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
m, n = 40, 31
x, y = grid(m), grid(n)
f, g = np.exp(-20 * (x - 0.4) ** 2), 1 + np.cos(3 * y)
STEADY = (0, np.inf)


def kronecker(pairs, source, end, E=None, F=None):
    """E X' F = sum of L X R + source, from zero, as one long vector."""
    M = np.kron(np.eye(len(source)) if E is None else dense(E), np.eye(source.shape[1]) if F is None else dense(F).T)
    L = np.linalg.solve(M, sum(np.kron(dense(left), dense(right).T) for left, right in pairs))
    rest = -np.linalg.solve(L, np.linalg.solve(M, source.ravel()))
    return (rest if end == np.inf else rest - scipy.linalg.expm(end * L) @ rest).reshape(source.shape)


@pytest.mark.parametrize("masses", [False, True])
@pytest.mark.parametrize(("end", "in_rounds"), [(0.05, False), (0.05, True), (np.inf, False)])
def test_products_that_hold_all_of_the_stiffness(masses, end, in_rounds, once, request):
    """The solution of rounds is read off a pass with twice as many steps."""
    if not in_rounds:
        request.getfixturevalue("without_rounds")
    pairs = [(laplacian(m, 3.0), sparse.diags(0.1 + 5 * y**2)), (sparse.diags(1 + x), laplacian(n))]
    E, F = (mass_matrix(m), mass_matrix(n, 1)) if masses else (None, None)
    terms = [*(Product(*pair) for pair in pairs), Source(f, g)]
    result = solve(Equation(sparse.csr_matrix((m, m)), np.zeros((n, n)), terms, E=E, F=F), (0, end), tolerance=1e-5)
    assert error(result.final, once(kronecker, pairs, np.outer(f, g), end, E, F)) < 1e-5
    assert result.steps < 150 * (1 + in_rounds)


@pytest.mark.parametrize("end", [0.1, np.inf])
def test_a_sum_that_is_symmetric_as_a_whole_keeps_one_basis(team, end, once):
    A, E, N, D = laplacian(n, 2.0), mass_matrix(n), 0.3 * laplacian(n), sparse.diags(y)
    noise = 0.4 * (laplacian(n, 2.0) - laplacian(n))
    terms = [Product(N, D), Product(D, N), Product(noise, noise.T), Source(g, y), Source(y, g)]
    X = solve(lyapunov(A, E=E, terms=terms), (0, end), tolerance=1e-5).final
    pairs = [(A, E), (E, A.T), (N, D), (D, N), (noise, noise.T)]
    assert error(X, once(kronecker, pairs, np.outer(g, y) + np.outer(y, g), end, E, E)) < 1e-5
    assert team.all(np.array_equal(abs(X.U), abs(X.V)))


@pytest.mark.parametrize("name", ["rotation", "anisotropic"])
@pytest.mark.long
def test_gaussians_take_no_more_steps_on_a_finer_grid(name, without_rounds):
    """Without the check, whose second pass would take shorter steps."""
    steps = []
    for size in (2**11, 2**14):
        problem = example(name, size)
        result = solve(problem.equation, problem.span, problem.initial, check=False, **problem.options)
        assert problem.error(result.final) < 1e-4
        steps.append(result.steps)
    assert steps[1] <= steps[0] + 2 and max(steps) < 40


@pytest.mark.long
def test_the_cookie_problem():
    given = scipy.io.loadmat(data("cookie/cookie.mat"))
    A0, *inclusions = given["A"].ravel()
    A1, b, c = sum(inclusions), dense(given["b"]).ravel(), np.arange(101.0)
    equation = Equation(-A0, np.zeros((101, 101)), [Product(-A1, sparse.diags(c)), Source(b, np.ones(101))])
    X = solve(equation, (0, 10), tolerance=1e-5).final.dense()
    for j in (0, 3, 100):
        rates, Z = np.linalg.eigh(dense(A0 + j * A1))
        assert error(X[:, j], Z @ (-np.expm1(-10 * rates) / rates * (b @ Z))) < 3e-5


@pytest.mark.parametrize("options", [{}, {"method": "rk4"}, {"step": 0.002, "method": "implicit"}])
def test_varying_operators_and_products(options, once):
    A0, A1, B0, B1, E = (
        laplacian(m) / 50,
        laplacian(m, 9.0) / 200,
        laplacian(n, -3.0) / 50,
        sparse.diags(y),
        mass_matrix(m),
    )
    A, B = Varying([(A0, 2.0), (A1, np.sin)]), Varying([(B0, lambda t: 1 + t), (B1, np.cos)])
    equation = Equation(A, B, [Source(f, g), Product(sparse.diags(x), B1, time=np.exp)], E=E)

    def G(t, X):
        return np.sin(t) * A1 @ X + E @ X @ (t * B0 + np.cos(t) * B1) + np.outer(f, g) + np.exp(t) * x[:, None] * X * y

    assert error(solve(equation, (0, 0.4), **options).final, once(integrate, 2 * A0, B0, G, (0, 0.4), E=E)) < 1e-6


@pytest.mark.parametrize("R", [1.0, 1e-8])
def test_a_riccati_equation_with_varying_data(R, once):
    size = 26
    z = grid(size)
    A0, A1, B0, B1, C0, C1 = (
        dense(laplacian(size)) / 20,
        dense(laplacian(size, 9.0)) / 80,
        z * (z < 0.5),
        1 - z,
        z * z,
        z,
    )
    equation = riccati(
        *(
            Varying([(M0, 1), (M1, time)])
            for M0, M1, time in ((A0, A1, np.sin), (B0, B1, lambda t: t), (C0, C1, np.cos))
        ),
        R=R,
    )

    def parts(t, v):
        return A0 + np.sin(t) * A1, B0 + t * B1, C0 + np.cos(t) * C1, v.reshape(size, size)

    def slope(t, v):
        A, B, C, X = parts(t, v)
        return (A.T @ X + X @ A + np.outer(C, C) - np.outer(X @ B, B @ X) / R).ravel()

    def jacobian(t, v):
        A, B, _, X = parts(t, v)
        closed, identity = A.T - np.outer(X @ B, B) / R, np.eye(size)
        return np.kron(closed, identity) + np.kron(identity, closed)

    exact = once(lambda: solve_ivp(slope, (0, 1), np.zeros(size**2), "BDF", [1], jac=jacobian, rtol=1e-9, atol=1e-14).y)
    result = solve(equation, (0, 1), tolerance=1e-5)
    assert error(result.final, exact.reshape(size, size)) < 1e-5
    for K in (result.feedback[1], feedback(equation, result.final, 1.0)):
        assert error(K, (B0 + B1)[None] @ exact.reshape(size, size) / R) < 1e-4
    assert result.steps < 150
    with pytest.raises(InputError, match="needs the time"):
        feedback(equation, result.final)


def test_varying_inputs_of_a_lyapunov_equation():
    A, B = laplacian(m, 4.0) / 20, Varying([(f, 1.0), (x, lambda t: np.sin(9 * t))])
    exact = integrate(A, A.T, lambda t, X: np.outer(*[f + np.sin(9 * t) * x] * 2), (0, 1))
    assert error(solve(lyapunov(A, B), (0, 1)).final, exact) < 1e-6


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        (Equation(Varying([])), "list of pairs"),
        (Equation(Varying([(np.eye(3), "t")])), "must be a function of t"),
        (Equation(Varying([(np.eye(3), 1), (np.eye(4), np.sin)])), "needs 3 x 3"),
        (Equation(np.eye(3), E=Varying([(np.eye(3), 1)])), "must be constant"),
    ],
)
def test_bad_varying_data(equation, cause):
    with pytest.raises(InputError, match=cause):
        solve(equation, (0, 1))


def test_a_stiff_reaction_takes_no_more_steps(without_rounds):
    """The sources make a(t) u v^T the solution."""
    A, B, u, v = laplacian(m), laplacian(n), np.sin(np.pi * x), 4 * y * (1 - y)

    def a(t):
        return 1 + np.sin(5 * t) / 2

    steps = []
    for k in (1e2, 1e6):
        linear = Source(np.column_stack([k * u - A @ u, u]), np.column_stack([v, -B @ v]), a)
        sources = [linear, Source(u, v, lambda t: 2.5 * np.cos(5 * t)), Source(k * u**3, v**3, lambda t: a(t) ** 3)]
        problem = Equation(A, B, [Polynomial([0, -k, 0, -k]), *sources]), (0, 1), LowRank(u, [1.0], v)
        assert error(solve(*problem).final, a(1) * np.outer(u, v)) < 1e-6
        steps.append(solve(*problem, check=False).steps)
    assert steps[1] <= steps[0] < 100


def test_a_nonlinear_steady_state():
    A, B = laplacian(m, 3.0), laplacian(n)
    X = solve(Equation(A, B, [Polynomial([0, 5, 0, -1]), Source(100 * f, g)]), STEADY).final.dense()
    L, Y = np.kron(dense(A), np.eye(n)) + np.kron(np.eye(m), dense(B).T), X.ravel()
    newton = np.linalg.solve(L + np.diag(5 - 3 * Y**2), L @ Y + 5 * Y - Y**3 + 100 * np.outer(f, g).ravel())
    assert np.linalg.norm(newton) < 1e-6 * np.linalg.norm(Y)


@pytest.mark.parametrize("term", [Polynomial([1, 0, 10]), Product(4 * sparse.eye(n), 6 * sparse.eye(n))])
def test_no_steady_state_under_a_term_that_outgrows_the_damping(term):
    with pytest.raises(ComputationError, match="no steady state"):
        solve(Equation(laplacian(n), terms=[term, Source(5 * g)]), STEADY, tolerance=1e-3)


@pytest.mark.parametrize("options", [{}, {"step": 0.02, "method": "rk4"}])
@pytest.mark.parametrize("term", [Polynomial([0, 0, 1]), Entrywise(lambda t, X: X * X)])
def test_a_hot_spot_five_cells_wide(term, options):
    """X' = X^2 in every entry."""
    size = 10**5
    spot, zero = np.zeros(size), sparse.csr_matrix((size, size))
    spot[61_803:61_808] = [0.3, 0.8, 1.0, 0.7, 0.2]
    U = np.column_stack([np.ones(size), spot])
    X = solve(Equation(zero, zero, [term]), (0, 0.5), LowRank(U, [1e-4, 1.0], U), **options).final
    near, start = slice(61_800, 61_811), 1e-4 + np.outer(*[spot[61_800:61_811]] * 2)
    assert error(X[near, near], start / (1 - 0.5 * start)) < 1e-5


@pytest.mark.parametrize("begins", [0.0, 0.4])
def test_a_term_that_is_zero_except_on_a_narrow_front(begins):
    """X is a plain ramp, so its basis gives no hint of where the term acts."""
    size = 10**5
    ramp, zero = grid(size), sparse.csr_matrix((size, size))

    def term(t, X):
        return 1e-5 * max(t - begins, 0.0) ** 2 * np.maximum(0.0, 1 - ((X - 0.6137) / 1e-4) ** 2) ** 2

    equation = Equation(zero, np.zeros((50, 50)), [Entrywise(term)])
    X = solve(equation, (0, 1), LowRank(ramp, [1.0], np.ones(50)), tolerance=1e-10).final
    near = slice(61_350, 61_390)
    exact = solve_ivp(term, (0, 1), ramp[near], "DOP853", [1], rtol=1e-13, atol=0, max_step=0.01).y[:, 0]
    assert error(X[near, 0].ravel() - ramp[near], exact - ramp[near]) < 0.02


def test_steps_between_enrichments_see_no_whole_columns():
    size, tall = 5000, []
    u = np.sin(np.pi * grid(size))

    def term(t, X):
        tall.append(len(X) > 1000)
        return -X * X

    counts = []
    for step in (0.01, 0.001):
        tall.clear()
        solve(
            Equation(laplacian(size) / 100, terms=[Entrywise(term)]),
            (0, 1),
            LowRank(u, [1.0], u),
            step=step,
            krylov_tolerance=1e-4,
        )
        counts.append(sum(tall))
    assert counts[1] <= 1.5 * counts[0] + 4 < 100
