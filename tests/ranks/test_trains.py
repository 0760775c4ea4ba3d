"""Cores that are trains: against dense solutions in a few small modes, and exact ones in many."""

import json
import pickle
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import scipy.stats
from chains import cascade, gaussians, heat_error, heated_cube, marginal
from fields import periodic
from oracles import grid, laplacian, mass_matrix
from scipy.sparse.linalg import spsolve
from tensors import bumps, by_scipy, kron, kronecker_sum, miss, outer

from perk_dist import (
    ComputationError,
    InputError,
    Pointwise,
    Polynomial,
    Product,
    Source,
    Stopped,
    TensorEquation,
    Train,
    Tucker,
    Varying,
    load,
    solve,
)
from perk_dist.integrate.trains import choice
from perk_dist.linalg import tucker
from perk_dist.parallel.team import Team

pytestmark = pytest.mark.mpi

SHAPE = (14, 5, 12, 3)
OPERATORS = [0.1 * laplacian(n) for n in SHAPE]
POSITIONS = [sparse.diags(grid(n)) for n in SHAPE]
SLOPES = [sparse.diags([-1.0, 1.0], [-1, 1], (n, n)) * (n + 1) / 2 for n in SHAPE]
START = bumps(SHAPE)


@pytest.fixture
def as_trains(monkeypatch):
    monkeypatch.setattr(choice, "prefers_train", lambda system: True)


def random_tensor(shape, rank, seed, dtype=float):
    random = np.random.default_rng(seed)

    def draw(*sizes):
        return random.standard_normal(sizes) + (1j * random.standard_normal(sizes) if dtype is complex else 0)

    bonds = [1, *[rank] * (len(shape) - 1), 1]
    cores = [draw(r, 2, s) for r, s in pairwise(bonds)]
    factors = [draw(n, 2) for n in shape]
    whole = reduce(lambda X, G: np.tensordot(X, G, 1), [F @ G for F, G in zip(factors, cores)])[0, ..., 0]
    return Tucker(Train(cores), factors), whole


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_tensor_with_a_train_computes_as_its_array_does(dtype):
    shape = (4, 3, 5, 2, 3)
    (X, x), (Y, y) = random_tensor(shape, 3, 0, dtype), random_tensor(shape, 2, 1, dtype)
    Z = Tucker(Y.core, Y.factors)
    assert isinstance(Y.core, np.ndarray) and miss(X, x) + miss(Z, y) < 1e-14
    assert np.isclose(X.norm(), la.norm(x)) and np.isclose(X.inner(Y), np.vdot(x, y))
    assert np.isclose(X.distance(Y), la.norm(x - y)) and np.isclose(Z.distance(X), la.norm(x - y))
    assert X.distance(X + 1e-12 * Y) == pytest.approx(1e-12 * la.norm(y), rel=0.01)
    assert miss(2 * X - Z, 2 * x - y) < 1e-14
    assert miss(X.apply({2: np.ones((1, 5))}), x.sum(axis=2, keepdims=True)) < 1e-14
    for key in [(1, 2, 3, 1, 0), (..., 1), (slice(1, 3), [0, 2], slice(None), [1, 0]), ([0, 1], [2, 2])]:
        assert np.allclose(X[key], x[key]) and np.shape(X[key]) == np.shape(x[key])
    cut = (X + X + 1e-6 * Y).truncated(1e-4)
    assert miss(cut, 2 * x) < 1e-4 and max(cut.held_core.bonds) == 3
    assert miss(pickle.loads(pickle.dumps(X)), x) < 1e-14


def test_fifty_modes_compute_without_their_core():
    u, v = np.ones(100), np.cos(np.arange(100))
    X = Tucker(1.0, [u] * 50) + Tucker(2.0, [v] * 50)
    assert isinstance(X.core, Train) and X.ranks == (2,) * 50 and X.core.bonds == (2,) * 49
    assert X[(1,) * 50] == pytest.approx(1 + 2 * np.cos(1) ** 50)
    assert X.norm() == pytest.approx(np.sqrt(1e100 + 4 * (v @ v) ** 50))
    assert (X - X).truncated(0.1).norm() < 50 * 1e-14 * X.norm()
    with pytest.raises(InputError, match="does not fit the memory"):
        X.dense()
    with pytest.raises(InputError, match="cores of a train need the shapes"):
        Train([np.ones((1, 2, 3)), np.ones((2, 2, 1))])


def two_bumps(*x):
    return np.exp(-100 * sum((own - 0.2) ** 2 for own in x)) + np.exp(-100 * sum((own - 0.7) ** 2 for own in x))


@pytest.mark.parametrize(
    ("modes", "function"),
    [
        (40, lambda *x: np.exp(1j * sum(x)) + x[0] * x[-1]),
        (8, lambda *x: 1 / (1 + sum(x))),
        (10, lambda *x: np.exp(-sum((a - b) ** 2 for a, b in pairwise(x)))),
        (12, two_bumps),
    ],
)
def test_a_formula_of_many_modes_is_sampled(modes, function):
    x = np.linspace(0, 1, 31)
    X = Tucker.from_function(function, [x] * modes, 1e-6)
    random = np.random.default_rng(1)
    for points in random.integers(31, size=(modes, 200)), random.integers(-1, 2, (modes, 200)) + [6, 21] * 100:
        exact = function(*x[points])
        assert la.norm(X[tuple(points)] - exact) < 2e-5 * max(la.norm(exact), 1e-3)


def test_a_formula_of_many_modes_that_is_zero_is_refused():
    with pytest.raises(InputError, match="zero on all points"):
        Tucker.from_function(lambda *x: 0 * sum(x), [np.arange(9.0)] * 8)


def linear_cases():
    far = {0: SLOPES[0], 3: POSITIONS[3]}
    stiff = {0: laplacian(14), 1: POSITIONS[1], 2: POSITIONS[2]}
    skew = {1: 3j * POSITIONS[1], 2: POSITIONS[2]}
    pulse = lambda t: 1.0 * (0.1 < t < 0.13)  # noqa: E731
    yield [(far, None), (stiff, None)], None, OPERATORS
    yield (
        [(far, np.cos), ({1: SLOPES[1], 2: POSITIONS[2]}, lambda t: 2 * np.cos(t)), ({2: SLOPES[2]}, np.sin)],
        pulse,
        OPERATORS,
    )
    yield (
        [(skew, None), ({0: POSITIONS[0], 2: SLOPES[2]}, lambda t: np.exp(5j * t))],
        np.cos,
        [1j * A for A in OPERATORS],
    )


@pytest.mark.parametrize(("products", "time", "operators"), [*linear_cases()], ids=["stiff", "varying", "complex"])
def test_products_and_sources_match_a_dense_solution(as_trains, once, products, time, operators):
    load = bumps(SHAPE, 0.3)
    terms = [*(Product(*product) for product in products), Source(Tucker(5.0, load), time)]
    result = solve(TensorEquation(operators, terms), (0, 0.2), Tucker(1.0, START), tolerance=1e-5, times=[0.1])
    L, F = kronecker_sum(operators), 5 * outer(load).ravel()
    matrices = [(kron(SHAPE, M), f or (lambda t: 1)) for M, f in products]

    def exact():
        X = outer(START).astype(L.dtype)
        for start, length in (0, 0.1), (0.1, 0.03), (0.13, 0.07):

            def slope(s, y, start=start, length=length):
                t = start + np.clip(s, 1e-12, length - 1e-12)
                return L @ y + sum(f(t) * (M @ y) for M, f in matrices) + (time(t) if time else 1) * F

            yield (X := by_scipy(slope, length, X))

    middle, _, end = once(lambda: [*exact()])
    assert isinstance(result.final.held_core, Train) and not result.warnings
    assert max(miss(result.snapshots[0.1], middle), miss(result.final, end)) < 1e-5


def test_mass_matrices_units_and_a_varying_operator(as_trains, once):
    units = sparse.diags(np.geomspace(1e-3, 1e3, 12))
    plain = [OPERATORS[0] / 15, *OPERATORS[1:]]
    plain[2] = units @ plain[2] @ sparse.diags(1 / units.diagonal())
    E = mass_matrix(14)
    operators = [plain[0], Varying([(plain[1], lambda t: 1 + t)]), *plain[2:]]
    product = {0: E @ POSITIONS[0], 3: POSITIONS[3]}
    start = [*START[:2], units @ START[2], START[3]]
    equation = TensorEquation(operators, [Product(product)], masses=[E, None, None, None])
    X = solve(equation, (0, 0.3), Tucker(1.0, start), tolerance=1e-5).final
    L = kronecker_sum([sparse.csr_matrix(la.solve(E.toarray(), plain[0].toarray())), *plain[1:]])
    L += kron(SHAPE, {0: POSITIONS[0], 3: POSITIONS[3]})
    more = kron(SHAPE, {1: plain[1]})
    assert miss(X, once(by_scipy, lambda t, y: L @ y + t * (more @ y), 0.3, outer(start))) < 1e-5


@pytest.mark.parametrize("start", [None, Tucker(1.0, START)], ids=["solved", "stepped"])
def test_a_steady_state_with_stiff_products(as_trains, once, start):
    product = {0: laplacian(14), 1: POSITIONS[1], 3: POSITIONS[3]}
    equation = TensorEquation(OPERATORS, [Product(product), Source(Tucker(1.0, START))])
    result = solve(equation, (0, np.inf), start, tolerance=1e-5)
    exact = once(spsolve, -(kronecker_sum(OPERATORS) + kron(SHAPE, product)).tocsc(), outer(START).ravel())
    assert miss(result.final, exact.reshape(SHAPE)) < 1e-5 and (result.steps == 1) == (start is None)


def test_an_equation_that_grows_has_no_steady_state(as_trains):
    growth = Product({0: 300 * (POSITIONS[0] - 0.5 * sparse.eye(14)), 2: POSITIONS[2] - 0.5 * sparse.eye(12)})
    with pytest.raises(ComputationError, match="steady state"):
        solve(TensorEquation(OPERATORS, [growth, Source(Tucker(1.0, START))]), (0, np.inf), tolerance=1e-2, check=False)


def test_a_stationary_law_keeps_its_mass(as_trains, once):
    equation, start = cascade(4, 6)
    X = solve(equation, (0, np.inf), start, tolerance=1e-4).final
    L = kronecker_sum(equation.operators) + sum(kron((6,) * 4, term.left) for term in equation.terms)
    law = once(lambda: spsolve(sparse.vstack([L[:-1], np.ones(6**4)]).tocsc(), np.eye(6**4)[-1]))
    assert miss(X, law.reshape((6,) * 4)) < 1e-4 and marginal(X, 0).sum() == pytest.approx(1, abs=1e-4)


def test_a_pointwise_term_with_a_derivative_and_coordinates(as_trains, once):
    shape = (24, 6, 20, 4)
    points, slopes, diffusions = zip(*map(periodic, shape))

    def function(t, u, p, a, b, c, d):
        return -u * p - u**3 + np.cos(a - c + t) * np.sin(d)

    term = Pointwise(function, [Product(), Product({2: slopes[2]})], grid=points)
    X = solve(TensorEquation(diffusions, [term]), (0, 0.5), tolerance=1e-4).final
    L, D = kronecker_sum(diffusions), kron(shape, {2: slopes[2]})

    def slope(t, y):
        return L @ y + function(t, y.reshape(shape), (D @ y).reshape(shape), *np.ix_(*points)).ravel()

    assert isinstance(X.held_core, Train) and miss(X, once(by_scipy, slope, 0.5, np.zeros(shape))) < 1e-4


@pytest.mark.long
def test_allen_cahn_in_eight_modes_stays_a_function_of_the_sum_of_the_indices():
    x, _, L = periodic(16)
    start = Tucker.from_function(lambda *x: np.cos(sum(x)) / 2, [x] * 8)
    X = solve(TensorEquation([0.02 * L] * 8, [Polynomial([0, 1, 0, -1])]), (0, 1), start, tolerance=1e-4).final
    profile = by_scipy(lambda t, v: 0.16 * (L @ v) + v - v**3, 1, np.cos(x + 7 * x[0]) / 2)
    points = np.random.default_rng(0).integers(16, size=(8, 500))
    exact = profile[points.sum(axis=0) % 16]
    assert la.norm(X[tuple(points)] - exact) < 1e-4 * la.norm(exact)


def test_the_steady_heat_of_forty_modes():
    result = solve(heated_cube(40, 70), (0, np.inf), tolerance=1e-4)
    assert heat_error(result.final, np.inf) < result.error_estimate < 1e-4


@pytest.mark.long
def test_a_cascade_keeps_its_mass_and_has_poissons_law():
    equation, start = cascade(8, 16)
    total = Tucker(1.0, [np.ones(16)] * 8)
    result = solve(equation, (0, 8), start, tolerance=1e-4, times=[4], observables={"mass": total})
    law = scipy.stats.poisson.pmf(np.arange(16), 10 * (1 - np.exp(-0.07 * 8)))
    assert abs(result.expectations["mass"] - 1).max() < 1e-4 and abs(marginal(result.final, 0) - law).sum() < 3e-4


def test_a_limit_on_the_rank_is_reported(as_trains, recwarn):
    result = solve(heated_cube(4, 12), (0, 0.1), tolerance=1e-4, max_rank=2)
    assert max(result.final.ranks) == 2 and "rank 2 is too small" in result.warnings[0]


def test_a_run_of_many_modes_is_stopped_resumed_and_loaded(folder):
    def stop(record):
        if record.time > 0.02:
            raise Stopped("enough")

    options = {"tolerance": 1e-3, "times": [0.01], "out": folder, "checkpoint_seconds": 0}
    with pytest.raises(Stopped):
        solve(heated_cube(14, 9, np.cos), (0, 0.05), callback=stop, **options)
    loads = gaussians(14, 9)
    for other in Tucker(-1.0, loads), Tucker(1.0, loads[::-1]):
        with pytest.raises(InputError, match="terms differs"):
            solve(TensorEquation([laplacian(9)] * 14, [Source(other, np.cos)]), (0, 0.05), resume=True, **options)
    solve(heated_cube(14, 9, np.cos), (0, 0.05), resume=True, **options)
    result = load(folder)
    assert json.loads((folder / "run.json").read_text())["resumed_from"] > 0.01
    assert max(heat_error(result.final, 0.05, np.cos), heat_error(result.snapshots[0.01], 0.01, np.cos)) < 1e-3


def test_a_checkpoint_of_an_array_with_all_its_probes_goes_on_as_a_train_and_back(folder, monkeypatch):
    """Format 3 has 2^d products with random vectors, however many modes there are."""
    operators = [np.array([[-1.0, 0.5], [0.3, -2.0]])] * 9
    equation = TensorEquation(operators, [Product({0: operators[0], 8: operators[0]})])
    start = [np.array([1.0, k]) for k in range(9)]

    def stop(record):
        if record.step and record.time > limit:
            raise Stopped("enough")

    options = {"tolerance": 1e-4, "method": "implicit", "out": folder, "resume": True, "checkpoint_seconds": 0}
    for limit, is_train, probed in (0.1, False, 9), (0.2, True, 8):  # noqa: B007
        monkeypatch.setattr(choice, "prefers_train", lambda system, answer=is_train: answer)
        monkeypatch.setattr(tucker, "MOST_PROBED_MODES", probed)
        with pytest.raises(Stopped):
            solve(equation, (0, 0.5), Tucker(1.0, start), callback=stop, **options)
    monkeypatch.setattr(choice, "prefers_train", lambda system: False)
    X = solve(equation, (0, 0.5), Tucker(1.0, start), **options).final
    L = kronecker_sum(operators) + kron((2,) * 9, equation.terms[0].left)
    assert miss(X, by_scipy(lambda t, y: L @ y, 0.5, outer(start))) < 1e-4


def test_a_bond_that_outgrows_the_memory_is_named(monkeypatch):
    monkeypatch.setattr(Team, "memory", property(lambda _: 3e6))
    X, Z = np.array([[0, 1j], [1j, 0]]), np.diag([1.0, -1.0])
    pairs = [Product({k: 1j * Z, 23 - k: Z}) for k in range(12)]
    with pytest.raises(ComputationError, match=r"bond between the modes \d+ and \d+ .* another order of the modes"):
        solve(TensorEquation([X] * 24, pairs), (0, 1), Tucker(1.0, [np.eye(2)[0]] * 24))


def test_what_a_train_does_not_take_is_named():
    with pytest.raises(InputError, match=r"40 modes need a train .* the method rk4"):
        solve(heated_cube(40, 5), (0, 1), method="rk4")


@pytest.mark.parametrize("sizes", [(2, 9, 2), (9, 2, 8)], ids=["out of the frames", "out of two bases"])
def test_a_coupling_that_no_single_mode_shows_is_followed(as_trains, sizes):
    """Pairs are made from the vacuum. Each gives a state that is orthogonal to all before it in both modes."""
    raising = [np.diag(np.sqrt(np.arange(1.0, n)), -1) for n in sizes]
    made = dict(enumerate(raising)) if sizes[0] == 2 else {0: raising[0], 2: raising[2]}
    products = [{k: M * (-1) ** (k == 0) for k, M in made.items()}, {k: M.T for k, M in made.items()}]
    start = [np.eye(n)[0] for n in sizes]
    equation = TensorEquation([np.zeros((n, n)) for n in sizes], [*map(Product, products)])
    X = solve(equation, (0, 0.5), Tucker(1.0, start), tolerance=1e-4, krylov="adaptive", check=False).final
    exact = la.expm(0.5 * sum(kron(sizes, own) for own in products).toarray())[:, 0]
    assert miss(X, exact.reshape(sizes)) < 1e-4
