"""Results that compute, weights as observables, and a user's own tableau and poles."""

import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import dense, error, grid, integrate, laplacian, order
from scipy.sparse.linalg import aslinearoperator

from perk_dist import (
    Equation,
    InputError,
    LowRank,
    Polynomial,
    Source,
    Tableau,
    TensorEquation,
    Tucker,
    load,
    phi,
    solve,
)
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.parallel.layout import Layout

pytestmark = pytest.mark.mpi
A, B, f, g = 0.1 * laplacian(31, 5.0), 0.1 * laplacian(26), np.sin(3 * grid(31)), 1 + grid(26)


def drawn(seed, dtype, *shapes):
    random = np.random.default_rng(seed)
    return [random.standard_normal(s) + (1j * random.standard_normal(s) if dtype is complex else 0) for s in shapes]


def low_rank(seed, dtype, rank, shape=(7, 2)):
    U, V = drawn(seed, dtype, *((size, rank) for size in shape))
    s = np.cos(np.arange(rank) * 2.0)
    return LowRank(U, s, V), (U * s) @ V.conj().T


def tucker(seed, dtype, ranks, shape=(6, 2, 5)):
    core, *factors = drawn(seed, dtype, ranks, *zip(shape, ranks))
    return Tucker(core, factors), np.einsum("abc,ia,jb,kc", core, *factors)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("make", "ranks"), [(low_rank, (3, 1, 0)), (tucker, ((3, 2, 4), (1, 2, 2), (0, 0, 0)))])
def test_sums_multiples_and_inner_products_are_those_of_the_arrays(make, ranks, dtype):
    (X, x), (Y, y), (zero, _) = make(0, dtype, ranks[0]), make(1, float, ranks[1]), make(2, float, ranks[2])
    pairs = [(X + Y, x + y), (Y - X, y - x), (np.float64(-2) * X, -2 * x), (Y * 2j, 2j * y), (-X / 4, -x / 4)]
    for found, expected in [*pairs, (sum([X, zero, Y]), x + y), (0 * X, 0 * x), ((X + X - Y).truncated(0), 2 * x - y)]:
        assert type(found) is type(X) and np.allclose(found.dense(), expected, atol=1e-13)
    assert [X.inner(Y), Y.inner(X), zero.inner(X)] == pytest.approx([np.vdot(x, y), np.vdot(y, x), 0])
    assert (X - X).norm() < 1e-14 * X.norm() and zero.truncated(0.1).norm() == 0
    for refused in (lambda: X + 1, lambda: X * X, lambda: X + x):
        with pytest.raises(TypeError):
            refused()


def test_truncation_keeps_the_least_rank_for_its_tolerance():
    s, (U, V, W) = 0.1 ** np.arange(6), (np.linalg.qr(F)[0] for F in drawn(0, complex, (20, 6), (9, 6), (8, 6)))
    X, core = LowRank(U, s, V), np.zeros((6, 6, 6))
    np.fill_diagonal(core, s)
    T = Tucker(core, [U, V, W])
    assert (X + X).truncated(2e-3).s == pytest.approx(2 * s[:3])
    assert (small := (T + T).truncated(2e-3)).ranks == (3, 3, 3)
    assert small.distance(2 * T) == pytest.approx(2 * np.linalg.norm(s[3:]))
    with pytest.raises(InputError, match="relative"):
        X.truncated(5)


def test_operators_are_applied_whole_as_own_rows_and_rectangular(team):
    (X, x), (T, t) = low_rank(0, complex, 2, (7, 5)), tucker(0, complex, (3, 2, 4))
    L, R, wide, tall, flat = drawn(1, complex, (7, 7), (5, 5), (2, 7), (5, 11), (1, 7))
    own = [sparse.csr_matrix(M)[Layout.even(team, len(M)).rows] for M in (L, R)]
    for given, expected in [
        ((sparse.csr_matrix(L), R), L @ x @ R),
        (own, L @ x @ R),
        ((None, aslinearoperator(R)), x @ R),
        ((wide, tall), wide @ x @ tall),
        ((flat,), flat @ x),
    ]:
        assert error(X.apply(*given), expected) < 1e-14
    assert np.allclose(T.apply({2: tall.T}).dense(), t @ tall)
    with pytest.raises(InputError, match="the right matrix has 7 rows, but needs 5"):
        X.apply(None, L)
    with pytest.raises(InputError, match="matrices are 7 x 5 and 7 x"):
        X + low_rank(0, float, 1)[0]


def test_a_product_that_would_not_fit_points_to_apply():
    X, D = LowRank(np.ones(10**6), None, None), sparse.eye(10**6, format="csr")
    for product in (lambda: D @ X, lambda: X @ D):
        with pytest.raises(InputError, match=r"X\.apply"):
            product()
    assert X.apply(D, D).norm() == pytest.approx(1e6)


def test_weights_are_observed_on_any_shape(folder):
    weights = {"mass": LowRank(1 + 0 * f, None, 1 + 0 * g), "moment": Tucker(1j, [grid(31), g])}
    outputs = {"times": [0.1], "observables": weights, "save": "expectations"}
    solve(
        Equation(A, B, [Source(LowRank(f, [2.0], g))]), (0, 0.3), grid={"r": f, "z": g}, out=folder / "run", **outputs
    )
    result = load(folder / "run")
    for t, mass, moment in result.expectations:
        X = integrate(A, B, lambda t, X: 2 * np.outer(f, g), (0, t))
        assert [mass, moment] == pytest.approx([X.sum(), -1j * grid(31) @ X @ g], rel=1e-5)
    assert result.expectations["mass"].dtype == float and np.array_equal(result.grid["z"], g)
    start, ones = Tucker(1.0, [f, g, g]), Tucker(1.0, [1 + 0 * f, 1 + 0 * g, 1 + 0 * g])
    decay = TensorEquation([-sparse.eye(31), 0 * B, 0 * B])
    mass = solve(decay, (0, 1), start, observables={"mass": ones}).expectations["mass"]
    assert mass == pytest.approx([f.sum() * g.sum() ** 2 / np.e], rel=1e-5)


def krogstad():
    """Of order 4."""
    half, ends = phi(1, 0.5), 4 * phi(3) - phi(2)
    a = [[half / 2], [half / 2 - phi(2, 0.5), phi(2, 0.5)], [phi(1) - 2 * phi(2), 0, 2 * phi(2)]]
    b = [phi(1) - 3 * phi(2) + 4 * phi(3), *[2 * phi(2) - 4 * phi(3)] * 2, ends]
    return Tableau([0, 0.5, 0.5, 1], a, b, order=4)


RUNGE = Tableau([0, 1], [[phi(1)]], [phi(1) - phi(2), phi(2)], order=2)
REACTION, START = Equation(A / 10, B / 10, [Polynomial([0, 1, 0, -1])]), np.outer(f, np.sin(np.pi * grid(26)))


@pytest.mark.parametrize("space", [{}, {"krylov": "extended", "krylov_size": 2}, {"rank": 3}])
def test_a_tableau_of_runge_is_the_papers_method(space):
    own, papers = (solve(REACTION, (0, 0.3), START, step=0.1, method=m, **space).final for m in (RUNGE, "runge"))
    assert own.distance(papers) < 1e-9 * papers.norm()


def test_a_tableau_has_its_order_meets_a_tolerance_and_is_part_of_a_checkpoint(folder, once):
    exact, steps = once(integrate, A / 10, B / 10, lambda t, X: X - X**3, (0, 1), START), [0.25, 0.125]
    errors = [error(solve(REACTION, (0, 1), START, step=h, method=krogstad()).final, exact) for h in steps]
    assert order(steps, errors) == pytest.approx(4, abs=0.5)
    for method in (Tableau([0], [], [phi(1)], 1), RUNGE):
        assert error(solve(REACTION, (0, 1), START, tolerance=1e-2, method=method).final, exact) < 1e-2
    solve(REACTION, (0, 0.2), START, step=0.1, method=RUNGE, out=folder / "run")
    with pytest.raises(InputError, match="tableau was"):
        solve(REACTION, (0, 0.4), START, step=0.1, method=krogstad(), out=folder / "run", resume=True)
    assert solve(REACTION, (0, 0.4), START, step=0.1, method=RUNGE, out=folder / "run", resume=True).steps == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [], [phi(1)], 1), "first node"),
        (([0, 1], [], [phi(1)], 1), "needs 1 rows"),
        (([0, 1], [[phi(1), phi(1)]], [phi(1)], 1), "must be explicit"),
        (([0, 0.5], [[phi(1, 0.5)]], [phi(1)], 1), "row 1 of a adds up to 1 and not to 0.5"),
        (([0], [], [24 * phi(4)], 1), "k must be 0 to 3"),
        (([0], [], [1.0], 1), "multiples of phi"),
    ],
)
def test_a_bad_tableau_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Tableau(*arguments)


@pytest.mark.parametrize(
    ("options", "left", "right"),
    [
        ({"krylov": "adaptive", "poles": {"left": [7, 90], "right": [11, 130]}}, {7, 90}, {11, 130}),
        ({"krylov": "rational", "poles": lambda h: [3 / h] * 9}, {30}, {30}),
        ({"krylov": "rational", "poles": {0: lambda h: [3 / h] * 9, 1: [40]}}, {30}, {40}),
    ],
)
def test_own_poles_are_used_on_their_side(options, left, right, monkeypatch):
    """The equation is symmetric, so sides with unlike poles must not share their basis."""
    used, solve_at, solve_each = set(), Pencil.solve, Pencil.solve_each
    monkeypatch.setattr(Pencil, "solve", lambda P, p, *rest: (used.add(round(p.real)), solve_at(P, p, *rest))[1])
    monkeypatch.setattr(Pencil, "solve_each", lambda P, ps, *rest: (used.update(ps), solve_each(P, ps, *rest))[1])
    X = solve(Equation(B, terms=[Source(g)]), (0, 0.2), step=0.1, **options).final
    assert error(X, integrate(B, dense(B).T, lambda t, X: np.outer(g, g), (0, 0.2))) < 1e-4
    assert left | right <= used and len(used) <= len(left | right) + 1  # the estimate has a pole of its own


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"poles": lambda h: [1 / h]}, "need the rational Krylov kind"),
        ({"poles": {"up": [1]}}, "keys left and right"),
        ({"poles": {2: [1]}}, "name the mode 2"),
        ({"poles": {"left": [1]}, "krylov": "rational"}, "both sides"),
        ({"poles": lambda h: "many", "krylov": "rational"}, "list of finite numbers"),
        ({"grid": (f, f)}, "grid of mode 1 has 31 points"),
        ({"grid": {"x": f, "time": g}}, "other than time"),
        ({"observables": {"w": LowRank(g, None, f)}}, "the observable w has 26 rows"),
    ],
)
def test_bad_options_get_one_message(options, message):
    with pytest.raises(InputError, match=message):
        solve(Equation(A, B), (0, 1), **options)
