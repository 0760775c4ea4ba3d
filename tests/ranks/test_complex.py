"""Complex data in every kind, term and flow."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from oracles import dense, error, grid, integrate, laplacian, linear_solution, mass_matrix
from problems import saved
from scipy.sparse.linalg import aslinearoperator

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
    Varying,
    feedback,
    load,
    lyapunov,
    riccati,
    second_order,
    solve,
)  # fmt: skip
from perk_dist.cli.main import main

pytestmark = pytest.mark.mpi
m, n = 41, 30
x, y = grid(m), grid(n)
A, B = (1 + 0.7j) * laplacian(m, 4.0) / 200 + sparse.diags(2j * x), (1 - 0.3j) * laplacian(n) / 150
f, g = np.exp(-20 * (x - 0.4) ** 2 + 3j * x), np.cos(3 * y) + 1j * y
L, R = sparse.diags([1j * x, 0.3 + 0 * x[1:]], [0, 1]), sparse.diags([y - 0.5j, 0.2j + 0 * y[1:]], [0, -1])
HERMITIAN = mass_matrix(m) + sparse.diags([0.1j, -0.1j], [1, -1], (m, m))
START = np.outer(f, g.conj())


def H(M):
    return M.conj().T


def spin(t):
    return np.exp(3j * t)


TERMS = {
    "source": (Source(f, g, spin), lambda t, X: spin(t) * START),
    "product": (Product(L, R, spin), lambda t, X: spin(t) * (L @ X @ R)),
    "one-sided": (Product(None, R), lambda t, X: X @ R),
    "polynomial": (Polynomial([0, 1j, -0.5 + 0.2j]), lambda t, X: 1j * X + (-0.5 + 0.2j) * X * X),
    "entrywise": (Entrywise(lambda t, X: 1j * abs(X) ** 2 * X), lambda t, X: 1j * abs(X) ** 2 * X),
    "own": (lambda t, X: (1j * t * X.U * X.s, X.V), lambda t, X: 1j * t * X),
}
FLOWS = [
    {},
    {"method": "implicit"},
    {"method": "rk4", "step": 0.01},
    {"method": "rk4", "step": 0.01, "krylov": "rational", "krylov_size": 5, "poles": [200 + 100j]},
]


@pytest.mark.parametrize("options", [*FLOWS[:3], pytest.param(FLOWS[3], marks=pytest.mark.long)])
@pytest.mark.parametrize("name", TERMS)
def test_every_term_in_every_flow(name, options, once):
    term, G = TERMS[name]
    result = solve(Equation(A, B, [term]), (0, 0.1), LowRank(f, None, g), **options)
    assert error(result.final, once(integrate, A, B, G, (0, 0.1), START)) < 1e-6
    assert not result.warnings


@pytest.mark.parametrize("name", TERMS)
def test_a_term_alone_makes_the_problem_complex(name, once):
    term, G = TERMS[name]
    result = solve(Equation(A.real, B.real, [term]), (0, 0.1), START.real, tolerance=1e-5)
    assert error(result.final, once(integrate, A.real, B.real, G, (0, 0.1), START.real + 0j)) < 1e-5


def test_real_problems_stay_real():
    equation = Equation(A.real + 0j, B.real, [Source(f.real, g.real, np.cos), Entrywise(lambda t, X: np.sin(X))])
    assert solve(equation, (0, 0.1)).final.U.dtype == float


@pytest.mark.parametrize("E", [HERMITIAN, HERMITIAN + sparse.diags(0.3j * x)], ids=["definite", "regular"])
def test_mass_matrices(E, once):
    F, terms = mass_matrix(n), [TERMS[name] for name in ("source", "product", "polynomial")]
    exact = once(integrate, A, B, lambda t, X: sum(G(t, X) for _, G in terms), (0, 0.1), START, E, F)
    assert error(solve(Equation(A, B, [term for term, _ in terms], E=E, F=F), (0, 0.1), START).final, exact) < 1e-6


def test_operators_that_are_scattered_shells_or_badly_scaled():
    exact, order = linear_solution(A, B, START, 0.3), np.random.default_rng(0).permutation(m)
    X = solve(Equation(A.tocsr()[order][:, order], aslinearoperator(B), [Source(f[order], g)]), (0, 0.3)).final
    assert error(X, exact[order]) < 1e-6
    d = 10 ** np.random.default_rng(0).uniform(-4, 4, m)
    X = solve(Equation(dense(A) * d[:, None] / d, B, [Source(d * f, g)]), (0, 0.3)).final
    assert error(X, d[:, None] * exact) < 1e-6
    steady = solve(Equation(A, B, [Source(f, g)]), (0, np.inf)).final
    assert error(steady, scipy.linalg.solve_sylvester(dense(A), dense(B), -START)) < 1e-6


@pytest.mark.parametrize("transpose", [False, True])
def test_a_hermitian_problem_keeps_one_basis(transpose, once):
    inputs = Varying([(f, 1j), (x, spin)])
    outputs = Varying([(f.conj()[None], -1j), (x[None], lambda t: spin(-t))])
    a = Varying([(H(A), 1.0), (H(L), lambda t: spin(-t))] if transpose else [(A, 1.0), (L, spin)])
    terms = [Product(L, H(L)), Polynomial([0, 0, -0.3]), Entrywise(lambda t, X: -(abs(X) ** 2) * X)]
    equation = lyapunov(
        a, None if transpose else inputs, C=outputs if transpose else None, transpose=transpose, terms=terms
    )

    def G(t, X):
        b = 1j * f + spin(t) * x
        return (
            spin(t) * (L @ X)
            + spin(-t) * (X @ H(L))
            + np.outer(b, b.conj())
            + L @ X @ H(L)
            - 0.3 * X * X
            - abs(X) ** 2 * X
        )

    X = solve(equation, (0, 0.2), tolerance=1e-5).final
    assert error(X, once(integrate, A, H(A), G, (0, 0.2), np.zeros((m, m), complex))) < 1e-5
    assert np.array_equal(abs(X.U), abs(X.V))


@pytest.mark.parametrize("term", [Source(f, time=spin), Entrywise(lambda t, X: 1j * X), Product(L, H(L), spin)])
def test_a_term_that_only_looks_hermitian(term):
    start = np.outer(f, f.conj())
    X = solve(Equation(A, terms=[term]), (0, 0.2), start, tolerance=1e-4).final.dense()
    assert error(X, H(X)) > 1e-3


@pytest.mark.parametrize("E", [None, HERMITIAN + sparse.diags(0.3j * x)], ids=["plain", "mass"])
def test_a_riccati_equation(E, folder, once):
    a, b, C = A + 0.8 * sparse.eye(m), np.column_stack([f, 1j * x]), np.array([f.conj() * x, np.ones(m)]) / 5
    Q, W, S, M = (
        np.array([[2, 1j], [-1j, 1]]),
        np.array([[1, 0.5j], [-0.5j, 2]]),
        0.01j * H(C),
        dense(sparse.eye(m) if E is None else E),
    )
    equation = riccati(a, b, C, E=E, Q=Q, R=W, S=S)

    def gain(X):
        return np.linalg.solve(W, H(b) @ X @ M + H(S))

    exact = once(integrate, H(a), a, lambda t, X: H(C) @ Q @ C - H(gain(X)) @ W @ gain(X), (0, 0.5), 0j * M, H(M), M)
    for options in ({"out": folder}, {"method": "implicit"}):
        result = solve(equation, (0, 0.5), **options)
        assert error(result.final, exact) < 1e-6
        assert max(error(K, gain(exact)) for K in (result.feedback[0.5], feedback(equation, result.final))) < 2e-6
    assert error(np.load(folder / "final" / "K.npy"), gain(exact)) < 1e-6
    steady = scipy.linalg.solve_continuous_are(dense(a), b, H(C) @ Q @ C, W, M, S)
    assert error(solve(equation, (0, np.inf)).final, steady) < 1e-6


def test_constraints_and_a_second_order_system():
    G = np.column_stack([f, x * 1j])
    Z, a = scipy.linalg.null_space(H(G)), sparse.bmat([[A, G], [H(G), None]])
    b, reduced = H(Z) @ (x * f), H(Z) @ A @ Z
    X = solve(lyapunov(a, np.r_[x * f, 0, 0], E=sparse.diags(np.r_[np.ones(m), 0, 0])), (0, 1)).final
    assert error(X[:m, :m], Z @ linear_solution(reduced, H(reduced), np.outer(b, b.conj()), 1) @ H(Z)) < 1e-6
    plant, a, c = (
        second_order(np.eye(n), np.eye(n), -B, Cp=g[None]),
        np.block([[0 * dense(B), np.eye(n)], [dense(B), -np.eye(n)]]),
        np.r_[g, 0 * g],
    )
    X = solve(lyapunov(plant.A, C=plant.C, E=plant.E, transpose=True), (0, 1)).final
    assert error(X, linear_solution(H(a), a, np.outer(c.conj(), c), 1)) < 1e-6


def test_low_rank_matrices():
    X, M = LowRank(np.column_stack([f, x]), [2.0, -1.0], np.column_stack([g, 1j * y])), np.outer(g, x + 1j)
    whole = 2 * START + 1j * np.outer(x, y)
    for found, expected in [
        (X.dense(), whole), (X.T.dense(), whole.T), (X.H.dense(), H(whole)), (X[3:9, [1, 5]], whole[3:9, [1, 5]]),
        (X @ g, whole @ g), (f @ X, f @ whole), (X.trace(M), np.trace(M @ whole)), (X.norm(), np.linalg.norm(whole)),
    ]:  # fmt: skip
        assert np.allclose(found, expected, rtol=1e-13)
    with pytest.raises(InputError, match="must be real"):
        LowRank(f, [1j], g).norm()


def test_rows_that_are_complex_on_one_rank_alone(team):
    source, rows = np.where(np.arange(m) < 3, f, f.real), np.array_split(np.arange(m), team.size)[team.rank]
    X = solve(Equation(A.real, B.real, [Source(np.real_if_close(source[rows]), y)]), (0, 1)).final
    assert error(X, linear_solution(A.real + 0j, B.real + 0j, np.outer(source, y), 1)) < 1e-6


def test_a_function_that_turns_complex_unseen_is_reported():
    source = Source(x, y, lambda t: 1j if 0.502 < t < 0.504 else 0.0)
    with pytest.raises(ComputationError, match="complex number always"):
        solve(Equation(A.real, B.real, [source]), (0, 1))


@pytest.mark.parametrize("name", ["source", "polynomial"])
def test_a_complex_run_resumes(name, folder, once):
    (term, G), options = TERMS[name], {"out": folder, "resume": True, "times": [0.05], "tolerance": 1e-5}
    with pytest.raises(Stopped):
        solve(Equation(A, B, [term]), (0, 0.1), START, wall_seconds=1e-9, **options)
    with pytest.raises(InputError, match="A differs"):
        solve(Equation(A.conj(), B, [term]), (0, 0.1), START, **options)
    solve(Equation(A, B, [term]), (0, 0.1), START, **options)
    for t, X in load(folder).snapshots.items():
        assert error(X, once(integrate, A, B, G, (0, t), START)) < 1e-5


def test_a_problem_file(folder, once):
    def write():
        scipy.io.mmwrite(folder / "A.mtx", A)
        scipy.io.savemat(folder / "B.mat", {"B": B})
        np.savetxt(folder / "f.csv", f)
        np.save(folder / "g.npy", g)
        (folder / "p.toml").write_text(
            '[equation]\nkind = "sylvester"\nA = "A.mtx"\nB = "B.mat"\n'
            'polynomial = [0, "1j"]\nentrywise = "i * conj(x)"\n'
            '[[equation.source]]\nleft = "f.csv"\nright = "g.npy"\ntime = "exp(3j * t)"\n[time]\nspan = [0, 0.2]'
        )

    once(write)
    assert main(["run", str(folder / "p.toml"), "--out", str(folder / "out")]) == 0
    exact = once(integrate, A, B, lambda t, X: spin(t) * START + 1j * (X + X.conj()), (0, 0.2), 0 * START)
    assert error(saved(folder / "out" / "final"), exact) < 1e-6
