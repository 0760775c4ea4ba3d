import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from oracles import data, dense, error, integrate, laplacian, mass_matrix, riccati_solution

from perk_dist import LowRank, Source, feedback, lyapunov, riccati, solve

pytestmark = pytest.mark.mpi
n = 70
random = np.random.default_rng(0)
A, E = 0.01 * laplacian(n, 12.0), mass_matrix(n)
B, C = random.standard_normal((n, 2)), random.standard_normal((3, n))


@pytest.mark.parametrize("transpose", [False, True])
def test_gramians_with_a_mass_matrix(transpose):
    equation = lyapunov(A, C=C, E=E, transpose=True) if transpose else lyapunov(A, B, E=E)
    M, W = (A.T, C.T @ C) if transpose else (A, B @ B.T)
    assert error(solve(equation, (0, 0.3)).final, integrate(M, M.T, lambda t, X: W, (0, 0.3), None, E, E)) < 1e-6


@pytest.mark.parametrize(
    ("inputs", "Q", "R"),
    [
        (B, np.array([[2.0, 1, 0], [1, 1, 0], [0, 0, -0.01]]), np.array([[2.0, 0.5], [0.5, 1]])),
        (sparse.diags([1.0, 0.5], [0, -1], (n, n - 1)), 3.0, 0.5),
    ],
    ids=["narrow", "sparse"],
)
def test_riccati_and_its_feedback(inputs, Q, R, folder):
    equation, start = riccati(A, inputs, C, E=E, Q=Q, R=R), LowRank(B, [0.01, 0.02], B)
    result = solve(equation, (0, 0.2), start, out=folder, times=[0.1], tolerance=1e-5)
    for t, X, path in ((0.1, result.snapshots[0.1], "snapshots/t=0.1"), (0.2, result.final, "final")):
        exact = riccati_solution(A, inputs, C, t, E, Q, R, (B * [0.01, 0.02]) @ B.T)
        K = np.linalg.solve(R * np.eye(n - 1) if np.isscalar(R) else R, dense(inputs).T @ exact @ E)
        assert error(X, exact) < 1e-5
        assert error(feedback(equation, X), K) < 1e-4
        assert error(np.load(folder / path / "K.npy"), K) < 1e-4


def test_riccati_without_symmetry():
    equation, G = riccati(A, 0.1 * B, C, terms=[Source(B[:, 0], C[0])]), C.T @ C + np.outer(B[:, 0], C[0])
    exact = integrate(A.T, A, lambda t, X: G - 0.01 * X @ B @ B.T @ X, (0, 0.2))
    assert error(solve(equation, (0, 0.2), tolerance=1e-5).final, exact) < 1e-5


@pytest.mark.parametrize(("name", "horizon"), [("heat", 150), ("pde", 0.1), ("building", 60), ("cdplayer", 600)])
@pytest.mark.long
def test_published_hankel_singular_values(name, horizon):
    model = scipy.io.loadmat(data(f"slicot/{name}.mat"))
    equations = lyapunov(model["A"], model["B"]), lyapunov(model["A"], C=model["C"], transpose=True)
    P, Q = (solve(equation, (0, horizon), tolerance=1e-7).final.dense() for equation in equations)
    values = np.sqrt(np.sort(abs(np.linalg.eigvals(P @ Q)))[::-1])
    np.testing.assert_allclose(values[:2], model["hsv"].ravel()[:2], rtol=1e-3)
