"""Tensor equations with unequal sizes in every mode, against SciPy on the Kronecker matrix."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from oracles import dense, error, laplacian, mass_matrix, order
from scipy.sparse.linalg import expm_multiply, spsolve
from tensors import bumps, by_scipy, kron, kronecker_sum, miss, outer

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
    TensorEquation,
    Tucker,
    Varying,
    load,
    solve,
)
from perk_dist.parallel.team import Team
from perk_dist.reduced.galerkin import Galerkin, LinearPart
from perk_dist.reduced.preconditioners import sylvester_resolvent

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
SHAPE = (21, 17, 13)
OPERATORS = [0.02 * laplacian(21, 30.0), 0.03 * laplacian(17), 0.01 * laplacian(13, -20.0)]


def rank_one(vectors):
    return Tucker(1.0, vectors)


def random_tucker(shape, ranks, seed=0, dtype=float):
    random = np.random.default_rng(seed)
    core, *factors = (
        random.standard_normal(size) + (1j * random.standard_normal(size) if dtype is complex else 0)
        for size in (ranks, *zip(shape, ranks))
    )
    X = core
    for F in factors:
        X = np.tensordot(X, F, (0, 1))
    return Tucker(core, factors), X


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_tucker_is_indexed_and_measured_like_its_array(dtype):
    (T, X), (S, Y) = random_tucker((7, 2, 5, 6), (3, 2, 4, 1), 0, dtype), random_tucker((7, 2, 5, 6), (2, 3, 2, 3), 1)
    assert (T.shape, T.ranks) == ((7, 2, 5, 6), (3, 2, 4, 1))
    assert miss(T, X) < 1e-14
    assert T.norm() == pytest.approx(np.linalg.norm(X))
    assert [T.distance(S), S.distance(T), T.distance(Y)] == pytest.approx([np.linalg.norm(X - Y)] * 3)
    assert T.distance(pickle.loads(pickle.dumps(T))) < 1e-13 * T.norm()
    i, all_of = np.array([[0, 4, -1], [2, 2, 1]]), slice(None)
    keys = [
        (1, 0, -2, 3),
        2,
        (..., 1),
        (all_of, 1, slice(1, 4)),
        (i, all_of, i),
        (all_of, 0, i, i),
        (..., [1, 2], all_of),
    ]
    for key in [*keys, (1, all_of, [0, 3]), ...]:
        assert np.shape(T[key]) == X[key].shape
        assert np.allclose(T[key], X[key])
    with pytest.raises(IndexError):
        T[7]


@pytest.mark.parametrize("method", ["auto", "explicit", "implicit", "rk4"])
def test_sources_products_and_varying_operators(once, method):
    f, g, (T, X0) = bumps(SHAPE), bumps(SHAPE, 0.6), (rank_one(bumps(SHAPE, 0.3)), outer(bumps(SHAPE, 0.3)))
    x = [sparse.diags(np.linspace(-1, 1, n)) for n in SHAPE]
    operators = [OPERATORS[0], Varying([(OPERATORS[1], 1.0), (x[1], np.cos)]), OPERATORS[2]]
    terms = [Source(rank_one(f)), Source(rank_one(g), np.sin), Product({0: x[0], 2: OPERATORS[2]}, lambda t: t / 2)]
    result = solve(TensorEquation(operators, terms), (0, 0.5), T, tolerance=1e-4, method=method)
    L, M, P = kronecker_sum(OPERATORS), kron(SHAPE, {1: x[1]}), kron(SHAPE, {0: x[0], 2: OPERATORS[2]})
    F, G = outer(f).ravel(), outer(g).ravel()
    exact = once(by_scipy, lambda t, y: L @ y + np.cos(t) * (M @ y) + t / 2 * (P @ y) + F + np.sin(t) * G, 0.5, X0)
    assert miss(result.final, exact) < min(3e-4, 4 * result.error_estimate)


def test_a_product_that_leaves_three_bases_at_once(once):
    """x y z takes the ground state of three oscillators to a state that no single basis or pair of them sees."""
    shape = (12, 10, 11)
    H = [sparse.diags(-1j * (1 + 0.2 * k) * np.arange(n)) for k, n in enumerate(shape)]
    x = [sparse.diags([np.sqrt(np.arange(1, n))] * 2, [1, -1]) for n in shape]
    terms, start = [Product({0: -0.05j * x[0], 1: x[1], 2: x[2]})], [np.eye(n)[0] for n in shape]
    result = solve(TensorEquation(H, terms), (0, 1), rank_one(start), tolerance=1e-5)
    L = kronecker_sum(H) - 0.05j * kron(shape, dict(enumerate(x)))
    assert miss(result.final, expm_multiply(L, outer(start).ravel() + 0j).reshape(shape)) < 3e-5


def test_complex_data_in_every_mode_and_mass_matrices(once):
    shape = (11, 9, 10)
    A = [(0.01 + 0.01j * (k + 1)) * laplacian(n, 3.0 * k) / n for k, n in enumerate(shape)]
    turn = sparse.diags(np.exp(0.3j * np.arange(9)))
    E = [mass_matrix(11), turn @ mass_matrix(9, 1) @ turn.conj(), None]
    (T, X0), (S, F) = random_tucker(shape, (2, 1, 2), 0, complex), random_tucker(shape, (1, 2, 2), 1, complex)
    R = sparse.diags(np.exp(1j * np.arange(10)))
    terms = [Source(S, lambda t: 1e-3 * np.exp(2j * t)), Product({2: 0.002 * R})]
    result = solve(TensorEquation(A, terms, masses=E), (0, 0.4), T, tolerance=1e-5)
    inverses = {k: np.linalg.inv(dense(E[k])) for k in (0, 1)}
    L = kronecker_sum([inverses[0] @ A[0], inverses[1] @ A[1], A[2]]) + kron(shape, inverses | {2: 0.002 * R})
    load = 1e-3 * (kron(shape, inverses) @ F.ravel())
    assert miss(result.final, once(by_scipy, lambda t, y: L @ y + np.exp(2j * t) * load, 0.4, X0)) < 3e-5


@pytest.mark.parametrize(
    ("term", "f", "scale"),
    [(Polynomial([0, 1, 0, -1]), lambda y: y - y**3, 1.0), (Entrywise(lambda t, X: np.cos(X)), np.cos, 0.0)],
)
def test_pointwise_terms(once, term, f, scale):
    shape = (40, 33, 28)
    A, X0 = [0.01 * laplacian(n) for n in shape], scale * outer(bumps(shape))
    result, L = solve(TensorEquation(A, [term]), (0, 1), X0, tolerance=1e-3), kronecker_sum(A)
    assert miss(result.final, once(by_scipy, lambda t, y: L @ y + f(y), 1.0, X0, 1e-6)) < 3e-3


def test_a_steady_state_over_a_parameter():
    shape, p = (30, 5, 12), np.linspace(0, 3, 5)
    A, f = [laplacian(30), np.zeros((5, 5)), laplacian(12, 4.0)], [bumps(shape)[0], np.ones(5), bumps(shape)[2]]
    terms = [Source(rank_one(f)), Product({0: -10 * sparse.diags(f[0]), 1: np.diag(p)})]
    X = solve(TensorEquation(A, terms), (0, np.inf), tolerance=1e-4).final
    for j, value in enumerate(p):
        own = dense(A[0]) - 10 * value * np.diag(f[0])
        assert error(X[:, j], scipy.linalg.solve_sylvester(own, dense(A[2]).T, -np.outer(f[0], f[2]))) < 3e-4


def test_two_modes_agree_with_a_matrix_equation():
    A, B, (T, X0) = (1 + 1j) * OPERATORS[0], (1 - 2j) * OPERATORS[2], random_tucker((21, 13), (2, 3), 0, complex)
    terms = [Source(T, np.cos), Product({0: sparse.diags(np.linspace(0, 1, 21)), 1: 0.3 * B})]
    tensor = solve(TensorEquation([A, B], terms), (0, 0.3), T).final
    plain = [Source(X0, np.eye(13), np.cos), Product(sparse.diags(np.linspace(0, 1, 21)), 0.3 * B.T)]
    matrix = solve(Equation(A, B.T, plain), (0, 0.3), X0).final.dense()
    assert miss(tensor, matrix) < 3e-6
    assert miss(solve(Equation(A, B.T, terms), (0, 0.3), X0).final, matrix) < 3e-6


@pytest.mark.long
@pytest.mark.parametrize(("method", "rank", "expected"), [("euler", 4, 1), ("runge", 4, 2), ("runge", (5, 3, 4), 2)])
def test_the_projected_methods_keep_their_order_on_a_stiff_tensor(once, method, rank, expected):
    shape = (31, 24, 19)
    A, start = [laplacian(n) for n in shape], [np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape]
    equation, L = TensorEquation(A, [Polynomial([0, 20, 0, -10])]), kronecker_sum(A)
    exact, steps = once(by_scipy, lambda t, y: L @ y + 20 * y - 10 * y**3, 0.1, outer(start), 1e-8), [0.02, 0.01, 0.005]
    results = [solve(equation, (0, 0.1), rank_one(start), method=method, step=h, rank=rank) for h in steps]
    assert [result.final.ranks for result in results] == [tuple(np.broadcast_to(rank, 3))] * 3
    assert order(steps, [miss(result.final, exact) for result in results]) == pytest.approx(expected, abs=0.25)


def test_the_implicit_flow_substitutes_where_there_are_no_eigenvectors():
    H = [-(k + 1) * np.eye(n) + (1 + k * 1j) * np.eye(n, k=1) for k, n in enumerate((4, 3, 5))]
    R = random_tucker((4, 3, 5), (3, 3, 3), 0, complex)[1]
    Z = sylvester_resolvent(LinearPart(Galerkin(M, None, False, False) for M in H), 0.7)(R)
    L = kronecker_sum([H[0], H[1].conj(), H[2].conj()])
    assert error(Z.ravel() - 0.7 * (L @ Z.ravel()), R.ravel()) < 1e-12


def heated():
    return TensorEquation(OPERATORS, [Source(rank_one(bumps(SHAPE)), np.cos)])


def heated_exactly(end):
    L, F = kronecker_sum(OPERATORS), outer(bumps(SHAPE))
    return by_scipy(lambda t, y: L @ y + np.cos(t) * F.ravel(), end, 0 * F)


def test_a_run_is_stopped_resumed_and_loaded(folder, once):
    def stop(record):
        if record.time > 0.4:
            raise Stopped("enough")

    options = {"tolerance": 1e-4, "times": [0.25], "out": folder, "checkpoint_seconds": 0}
    with pytest.raises(Stopped):
        solve(heated(), (0, 1), callback=stop, **options)
    with pytest.raises(InputError, match="operator 1 differs"):
        solve(
            TensorEquation([OPERATORS[0], 2 * OPERATORS[1], OPERATORS[2]], heated().terms),
            (0, 1),
            resume=True,
            **options,
        )
    solve(heated(), (0, 1), resume=True, **options)
    run, result = json.loads((folder / "run.json").read_text()), load(folder)
    assert (run["format_version"], run["shape"]) == (4, [*SHAPE]) and run["resumed_from"] > 0.25
    assert miss(result.final, once(heated_exactly, 1.0)) < 3e-4
    assert miss(result.snapshots[0.25], once(heated_exactly, 0.25)) < 3e-4


def test_a_rank_that_is_too_small_in_one_mode_warns_and_is_part_of_a_checkpoint(folder, recwarn):
    result = solve(heated(), (0, 1), tolerance=1e-3, rank=(6, 1, 5), out=folder)
    assert result.final.ranks[1] == 1 and "rank (6, 1, 5) is too small" in result.warnings[0]
    with pytest.raises(InputError, match="most_rank was"):
        solve(heated(), (0, 2), tolerance=1e-3, rank=6, out=folder, resume=True)


def test_format_version_3_opens_and_resumes(folder, once):
    once(lambda: shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format-3" / "heated", folder / "run"))
    assert miss(load(folder / "run").final, once(heated_exactly, 0.5)) < 3e-4
    result = solve(heated(), (0, 1), tolerance=1e-4, krylov="adaptive", times=[0.25], out=folder / "run", resume=True)
    assert miss(result.final, once(heated_exactly, 1.0)) < 3e-4


def test_a_core_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(Team, "memory", property(lambda _: 3e4))
    with pytest.raises(ComputationError, match=r"a core of shape \(.*loosen the tolerance"):
        solve(heated(), (0, 1), krylov="adaptive")


def test_a_core_that_is_bound_to_outgrow_the_memory_is_refused_early(monkeypatch):
    monkeypatch.setattr("perk_dist.spaces.kept.SLOW_CORE", 200)
    monkeypatch.setattr("perk_dist.integrate.trains.choice.prefers_train", lambda system: False)
    sizes, shape = [], range(30, 44)
    equation = TensorEquation([*map(laplacian, shape)], [Source(rank_one(bumps(shape)))])
    with pytest.raises(ComputationError, match=r"a core of shape \(.*loosen the tolerance"):
        solve(equation, (0, 1), callback=lambda record: sizes.append(record.basis_size))
    assert max(sizes, default=0) <= 2


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        (TensorEquation(OPERATORS[:1]), {}, "two or more operators"),
        (TensorEquation(OPERATORS, masses=[None]), {}, "each of the 3 modes"),
        (TensorEquation(OPERATORS, masses=[None, -sparse.eye(17), None]), {}, "mass 1 must be symmetric positive"),
        (TensorEquation(OPERATORS, [Product({3: np.eye(2)})]), {}, "names the mode 3"),
        (TensorEquation(OPERATORS, [Product(np.eye(21))]), {}, "by mode"),
        (TensorEquation(OPERATORS, [Source(np.ones(21))]), {}, "as a Tucker"),
        (TensorEquation(OPERATORS, [Source(rank_one(bumps((21, 17))))]), {}, "has 2 modes, but needs 3"),
        (TensorEquation(OPERATORS, ["cubic"]), {}, "must be a list of Source"),
        (TensorEquation(OPERATORS), {"initial": np.ones((21, 13, 17))}, "has the shape"),
        (TensorEquation(OPERATORS), {"initial": rank_one(bumps((21, 17, 14)))}, "factor 2 of the initial value"),
        (TensorEquation(OPERATORS), {"initial": Tucker(np.ones((2, 1, 1)), bumps(SHAPE))}, "factors have"),
        (TensorEquation(OPERATORS), {"rank": [2, 3]}, "has 2 entries, but X has 3 modes"),
        (TensorEquation(OPERATORS), {"rank": [2, 0, 3]}, "each fixed rank must be positive"),
        (TensorEquation(OPERATORS), {"krylov": "extended", "step": 0.1}, "is for matrices"),
        (TensorEquation(OPERATORS), {"observables": {"n": np.eye(21)}}, "only a matrix equation has traces"),
    ],
)
def test_bad_input_gets_one_message(equation, options, message):
    with pytest.raises(InputError, match=message):
        solve(equation, (0, 1), **options)


def test_zero_stays_zero():
    X = solve(TensorEquation(OPERATORS), (0, 1)).final
    assert X.norm() == 0 and not X.dense().any() and X.shape == SHAPE


FORMULAS = {
    "smooth": lambda x, y, z: 1 / (1 + x + 2 * y + 3 * z),
    "complex": lambda x, y, z: np.exp(3j * x * y - z) + 1j * z,
    "constant": lambda x, y, z: 2.0,
    "two narrow bumps": lambda x, y, z: sum(
        np.exp(-((x - c) ** 2 + (y - c) ** 2 + (z - 1 + c) ** 2) / 4e-4) for c in (0.21, 0.8)
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_tensor_from_a_formula(name):
    grid = [np.linspace(0, 1, n) for n in (150, 41, 60)]
    T = Tucker.from_function(FORMULAS[name], grid)
    assert miss(T, np.broadcast_to(FORMULAS[name](*np.ix_(*grid)), T.shape)) < 1e-8
    assert max(T.ranks) < 14


def test_a_matrix_from_a_formula():
    x, y = np.linspace(0, 1, 5000), np.linspace(-1, 1, 3)
    X = LowRank.from_function(lambda x, y: np.exp(2j * x * y) / (2 + x + y), (x, y), 1e-10)
    assert error(X, np.exp(2j * x[:, None] * y) / (2 + x[:, None] + y)) < 1e-10
    assert LowRank.from_function(lambda x, y: 0 * x * y, (x, y)).rank == 0
    with pytest.raises(InputError, match="contains Inf"):
        LowRank.from_function(lambda x, y: 1 / (x + y), (x, y))


def test_a_formula_of_high_rank_is_refused(monkeypatch):
    monkeypatch.setattr("perk_dist.linalg.cross.MOST_CROSS_RANK", 30)
    monkeypatch.setattr("perk_dist.linalg.cross.MOST_CORE_ENTRIES", 5000)
    with pytest.raises(InputError, match=r"not of low rank: at the ranks \(30, 30\)"):
        LowRank.from_function(lambda x, y: abs(x - y), [np.linspace(0, 1, 300)] * 2)
    with pytest.raises(InputError, match="not of low rank"):
        Tucker.from_function(lambda *x: abs(sum(x) - 3), [np.linspace(0, 1, 40)] * 6)


@pytest.mark.parametrize(
    ("growth", "source", "z"), [(0.0, 1.0, 1.0), (3.0, 0.0, 1j), (-40.0, 0.0, 1.0), (0.0, 0.0, 0.0)]
)
def test_symmetric_modes_with_constant_sources_take_no_steps(growth, source, z, folder, once):
    """A mode has a mass matrix, one is singular, and with z = i one is complex."""
    E, turn = mass_matrix(21), sparse.diags((z or 1.0) ** np.arange(17))
    A = [
        0.02 * laplacian(21) + growth * E,
        turn @ (0.03 * laplacian(17)) @ turn.conj(),
        laplacian(13, ends="neumann") / 99,
    ]
    f, start = bumps(SHAPE), z * outer(bumps(SHAPE, 0.3, 0.01))
    equation = TensorEquation(A, [Source(Tucker(source, f))], masses=[E, None, None])
    solve(equation, (1, 1.2), start, tolerance=1e-5, times=[1, 1.01], out=folder / "run")
    result = solve(equation, (1, 2), start, tolerance=1e-5, times=[1, 1.01], out=folder / "run", resume=True)
    inverse = np.linalg.inv(dense(E))
    L, load = kronecker_sum([inverse @ A[0], *A[1:]]), source * outer([inverse @ f[0], *f[1:]]).reshape(-1, 1)
    flow = sparse.bmat([[L, load], [None, sparse.csr_matrix((1, 1))]], "csr")
    assert result.steps == 3
    for t, X in result.snapshots.items():
        exact = once(expm_multiply, (t - 1) * flow, np.append(start, float(source)))[:-1].reshape(SHAPE)
        assert X.distance(exact) <= 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("z", [1.0, 1 + 0.2j])
@pytest.mark.parametrize("end", [0.5, np.inf])
def test_constant_sources_take_no_steps_without_symmetry_or_for_ever(z, end, monkeypatch, once):
    monkeypatch.setattr("perk_dist.integrate.direct.transient.MOST_UNKNOWNS", 0)
    E, A, f = mass_matrix(17), [z * OPERATORS[0], OPERATORS[1] / 17, OPERATORS[2] + 0.2 * sparse.eye(13)], bumps(SHAPE)
    start = outer(bumps(SHAPE, 0.3)) * (end < np.inf)
    result = solve(TensorEquation(A, [Source(rank_one(f))], masses=[None, E, None]), (0, end), start, tolerance=1e-5)
    inverse = np.linalg.inv(dense(E))
    L = kronecker_sum([A[0], inverse @ A[1], A[2]]).tocsc()
    limit = -once(spsolve, L, outer([f[0], inverse @ f[1], f[2]]).ravel().astype(L.dtype))
    exact = limit + (once(expm_multiply, end * L, start.ravel() - limit) if end < np.inf else 0)
    assert result.steps == 1 and miss(result.final, exact.reshape(SHAPE)) < min(1e-5, 4 * result.error_estimate)


def test_an_unstable_tensor_has_no_steady_state_even_if_the_source_misses_the_mode():
    shape = (30, 25, 20)
    f = [np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1)) * (1 + np.hanning(n)) for n in shape]
    equation = TensorEquation([laplacian(n) + 15 * sparse.eye(n) for n in shape], [Source(rank_one(f))])
    with pytest.raises(ComputationError, match="no steady state: the equation is unstable"):
        solve(equation, (0, np.inf))


def test_a_neutral_mode_leaves_the_steady_state_of_a_tensor_to_steps():
    shape = (12, 10, 9)
    A, f = [laplacian(n, ends="neumann") for n in shape], [*bumps(shape)[:2], np.arange(9) - 4.0]
    X, L = solve(TensorEquation(A, [Source(rank_one(f))]), (0, np.inf)).final.dense(), kronecker_sum(A)
    assert abs(X.mean()) < 1e-6 * X.std() and error(L @ X.ravel(), -outer(f).ravel()) < 1e-4


def test_a_result_of_the_exact_flow_goes_on_with_steps(folder, once):
    A, f = [0.02 * laplacian(n) for n in SHAPE], bumps(SHAPE)
    equation, L = TensorEquation(A, [Source(rank_one(f))]), kronecker_sum(A)
    assert solve(equation, (0, 0.1), tolerance=1e-4, out=folder).steps == 1
    more = {"times": np.linspace(0.2, 0.5, 17), "tolerance": 1e-4, "out": folder, "resume": True}
    exact = once(by_scipy, lambda t, y: L @ y + outer(f).ravel(), 0.5, np.zeros(SHAPE))
    assert miss(solve(equation, (0, 0.5), **more).final, exact) < 3e-4
