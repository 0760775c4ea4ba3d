import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import error, grid, integrate, laplacian, mass_matrix

from perk_dist import ComputationError, Entrywise, Equation, LowRank, Polynomial, Product, Source, solve
from perk_dist.parallel.layout import Layout

pytestmark = pytest.mark.mpi
m, n = 41, 30
A, B = 0.02 * laplacian(m, 6.0), 0.03 * laplacian(n, -4.0)
u, v = np.sin(np.pi * grid(m)) + grid(m), np.cos(2 * grid(n))
L, R = sparse.diags([1.0, -0.5], [1, -2], (m, m)), sparse.diags([0.3, 1.0], [0, 3], (n, n))


def damping(t, X):
    return -t * X.U * X.s, X.V


TERMS = {
    "polynomial": ([Polynomial([0.5, 1, -0.3, -1])], lambda t, X: 0.5 + X - 0.3 * X**2 - X**3),
    "entrywise": ([Entrywise(lambda t, X: np.sin(3 * X) + t)], lambda t, X: np.sin(3 * X) + t),
    "product": ([Product(L, R), Product(right=R)], lambda t, X: L @ X @ R + X @ R),
    "own": ([damping], lambda t, X: -t * X),
    "sum": (
        [damping, Product(L), Polynomial([0, 0, -1]), Source(u**2, v, np.cos)],
        lambda t, X: -t * X + L @ X - X**2 + np.cos(t) * np.outer(u**2, v),
    ),
}


@pytest.mark.parametrize("masses", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_terms_match_a_dense_solution(name, masses, once):
    (terms, G), E, F = TERMS[name], mass_matrix(m) if masses else None, mass_matrix(n, 1) if masses else None
    X = solve(Equation(A, B, terms, E=E, F=F), (0, 0.3), LowRank(u, [1.0], v), tolerance=1e-5).final
    assert error(X, once(integrate, A, B, G, (0, 0.3), np.outer(u, v), E, F)) < 1e-5


@pytest.mark.parametrize("term", [Polynomial([1.0, -1.0]), Entrywise(lambda t, X: 1 - X)])
@pytest.mark.parametrize("options", [{}, {"step": 0.01, "rank": 12, "method": "rk4"}])
def test_a_nonlinear_term_moves_a_zero_start(term, options):
    X = solve(Equation(A, B, [term]), (0, 0.2), **options).final
    assert error(X, integrate(A, B, lambda t, X: 1 - X, (0, 0.2))) < 1e-6


def test_symmetric_problems_stay_exactly_symmetric_with_indefinite_data(team):
    terms = [Source(u, -u), Source(u**2), Polynomial([0, 0, -1]), Product(L, L.T), Entrywise(lambda t, X: np.cos(X))]
    start = np.column_stack([u, np.cos(7 * grid(m))])

    def G(t, X):
        return np.outer(u**2, u**2) - np.outer(u, u) - X**2 + L @ X @ L.T + np.cos(X)

    X = solve(Equation(A, A.T, terms), (0, 0.2), LowRank(start, [1, -1], start), tolerance=1e-5).final
    assert team.all(np.array_equal(abs(X.U), abs(X.V)))
    assert (X.s >= 0).all()
    assert error(X, integrate(A, A.T, G, (0, 0.2), (start * [1, -1]) @ start.T)) < 1e-5


@pytest.mark.parametrize(
    "coefficients", [[0], [2], [0, 0, 1], [0, 1, 0, -1], [1, 0, 0, 0.5, -2, 0], [1, 2, 3, 4, 5, 6]]
)
@pytest.mark.parametrize("rank", [1, 4])
def test_polynomials_are_exact(coefficients, rank):
    random = np.random.default_rng(rank)
    start = LowRank(random.uniform(-1, 1, (m, rank)), random.uniform(-1, 1, rank), random.uniform(-1, 1, (n, rank)))
    equation, X0 = Equation(0 * A, 0 * B, [Polynomial(coefficients)]), (start.U * start.s) @ start.V.T
    X = solve(equation, (0, 1), start, step=1, method="euler", rank_tolerance=1e-13, krylov_tolerance=1e-13).final
    assert error(X, X0 + np.polynomial.polynomial.polyval(X0, coefficients)) < 1e-11


def test_an_entrywise_term_sees_a_narrow_bump():
    x = grid(3000)
    bump, zero = np.exp(-(((x - 0.613) / 0.002) ** 2)), sparse.csr_matrix((3000, 3000))
    start = LowRank(np.column_stack([1 + 0 * x, bump]), [0.1, 2.0], np.column_stack([1 + 0 * x, bump[::-1]]))
    X = solve(Equation(zero, zero, [Entrywise(lambda t, X: np.sin(X))]), (0, 0.01), start, step=0.01, method="euler")
    X0 = 0.1 + 2 * np.outer(bump, bump[::-1])
    assert error(X.final, X0 + 0.01 * np.sin(X0)) < 1e-7


@pytest.mark.parametrize("kind", ["source", "own"])
@pytest.mark.parametrize("options", [{}, {"step": 0.01}, {"step": 0.01, "rank": 2}])
def test_a_source_orthogonal_to_the_solution_is_found(team, kind, options):
    first, second = (np.sin(k * np.pi * grid(100)) for k in (1, 2))
    own = second[Layout.even(team, 100).rows]
    term = Source(second) if kind == "source" else lambda t, X: (own, own)
    X = solve(Equation(laplacian(100), terms=[term]), (0, 0.1), LowRank(first, [1.0], first), **options).final
    a, b = (-8 * (101 * np.sin(k * np.pi / 202)) ** 2 for k in (1, 2))
    assert X.rank == 2
    assert error(X, np.exp(0.1 * a) * np.outer(first, first) + np.expm1(0.1 * b) / b * np.outer(second, second)) < 1e-9


@pytest.mark.filterwarnings("ignore:rank 1 is too small")
@pytest.mark.parametrize("kind", ["source", "own"])
@pytest.mark.parametrize("limit", ["rank", "max_rank"])
def test_a_rank_that_is_too_small_is_reported(team, kind, limit):
    first, second = (np.sin(k * np.pi * grid(100)) for k in (1, 2))
    own = second[Layout.even(team, 100).rows]
    equation = Equation(laplacian(100), terms=[Source(second) if kind == "source" else lambda t, X: (own, own)])
    (warning,) = solve(equation, (0, 0.01), LowRank(first, [1.0], first), step=0.001, **{limit: 1}).warnings
    assert 2e-3 < float(warning.split("up to ")[1].split()[0]) < 5e-2  # the missed part is 0.8 % of the solution


@pytest.mark.parametrize("kind", ["own", "entrywise", "time", "callback"])
def test_an_exception_on_one_rank_is_raised_on_all(team, kind):
    def check(t):
        if t > 0.02 and team.rank == team.size - 1:
            raise ZeroDivisionError("my mistake")
        return 1.0

    terms = {
        "own": [lambda t, X: (check(t) * X.U, X.V)],
        "entrywise": [Entrywise(lambda t, X: check(t) * X)],
        "time": [Source(u, v, check)],
    }.get(kind, [])
    with pytest.raises(ComputationError, match="ZeroDivisionError: my mistake"):
        solve(Equation(A, B, terms), (0, 0.1), LowRank(u, [1.0], v), step=0.01, callback=lambda row: check(row.time))


def test_a_term_of_the_wrong_shape_is_refused():
    with pytest.raises(ComputationError, match="returned factors of shapes"):
        solve(Equation(A, B, [lambda t, X: (np.ones(99), X.V)]), (0, 0.1), LowRank(u, [1.0], v))
