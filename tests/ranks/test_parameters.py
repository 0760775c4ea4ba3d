"""Tensor equations whose modes are parameters but for one, against dense solutions of single fibres."""

from itertools import product

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from oracles import data, dense, grid, laplacian, mass_matrix

from perk_dist import ComputationError, Product, Source, TensorEquation, Tucker, solve

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
x, a, b = grid(31), np.linspace(0, 50, 44), np.linspace(-1, 1, 53)
L, D, E = dense(laplacian(31)) / 50, dense(laplacian(31, 2.0) - laplacian(31)), dense(mass_matrix(31))
HALF = np.diff(np.eye(31)[:15], axis=0)
STIFF, f, u = -20 * HALF.T @ HALF, np.exp(-30 * (x - 0.3) ** 2), np.sin(np.pi * x)


def fibre(A, load, start, t):
    if t == np.inf:
        return -np.linalg.solve(A, load)
    return (scipy.linalg.expm(t * np.block([[A, load[:, None]], [np.zeros(len(A) + 1)]])) @ np.append(start, 1))[:-1]


def family(z):
    """The main mode is the middle one. With a factor z that is not real, all kinds of data are complex."""
    terms = [
        Product({0: sparse.diags(a), 1: STIFF}),
        Product({1: z * D, 2: sparse.diags(z * b)}),
        Source(Tucker(z, [1 + 0 * a, f, np.exp(z * b)])),
    ]
    equation = TensorEquation([0 * np.diag(a), L, -z * np.diag(b**2)], terms, masses=[None, E, None])

    def exact(t):
        def at(i, j):
            A = np.linalg.solve(E, L + a[i] * STIFF + z * z * b[j] * D) - z * b[j] ** 2 * np.eye(31)
            return fibre(A, np.linalg.solve(E, z * f * np.exp(z * b[j])), z * u / (1 + a[i]), t)

        return np.array([[at(i, j) for j in range(0, 53, 4)] for i in range(0, 44, 3)]).swapaxes(1, 2)

    return equation, Tucker(1.0, [1 / (1 + a), z * u, 1 + 0 * b]), exact


def miss(X, exact):
    return np.linalg.norm(X[::3, :, ::4] - exact) / np.linalg.norm(exact)


@pytest.mark.long
def test_a_family_is_solved_without_steps_and_resumes(folder):
    equation, start, exact = family(np.exp(0.1j))
    solve(equation, (0, 0.3), start, tolerance=1e-3, times=[0], out=folder / "run")
    result = solve(equation, (0, 1), start, tolerance=1e-3, times=[0, 0.5], out=folder / "run", resume=True)
    assert result.steps == 3
    for t, X in result.snapshots.items():
        assert miss(X, exact(t)) < result.error_estimate < 1e-3


def test_the_steady_state_of_a_family(once):
    equation, start, exact = family(1.0)
    result = solve(equation, (0, np.inf), start, tolerance=1e-3)
    assert result.steps == 1 and miss(result.final, once(exact, np.inf)) < 1e-3


def test_extreme_values_count_wherever_they_stand_in_the_list():
    c, d = np.ones(300), np.full(400, 10.0)
    c[123], d[77] = 0.01, 0.03
    terms = [Product({0: L, 1: sparse.diags(c)}), Product({2: sparse.diags(-d)}), Source(Tucker(1.0, [f, c**0, d**0]))]
    equation = TensorEquation([0 * sparse.eye(n) for n in (31, 300, 400)], terms)
    X = solve(equation, (0, np.inf), tolerance=1e-4).final
    for i, j in product([0, 123], [0, 77]):
        exact = fibre(c[i] * L - d[j] * np.eye(31), f, None, np.inf)
        assert np.linalg.norm(X[:, i, j] - exact) < 1e-3 * np.linalg.norm(exact)


def test_one_growing_corner_leaves_no_steady_state():
    terms = [Product({0: sparse.diags(a / 50), 2: sparse.diags(b)}), Source(Tucker(1.0, [1 + a, f, 1 + b**2]))]
    with pytest.raises(ComputationError, match="no steady state"):
        solve(TensorEquation([0 * np.diag(a), L, 0 * np.diag(b)], terms), (0, np.inf))


@pytest.mark.long
def test_the_cookie_problem_with_four_parameters():
    given, sizes = scipy.io.loadmat(data("cookie/cookie.mat")), (101, 81, 51, 26)
    (A, *inclusions), load = given["A"].ravel(), dense(given["b"]).ravel()
    values = [np.linspace(0, 100, size) for size in sizes]
    terms = [Product({0: -M, k: sparse.diags(c)}) for k, (M, c) in enumerate(zip(inclusions, values), 1)]
    terms += [Source(Tucker(1.0, [load, *map(np.ones, sizes)]))]
    X = solve(TensorEquation([-A, *(0 * sparse.eye(size) for size in sizes)], terms), (0, 10), tolerance=1e-3).final
    for at in [*product([0, 40], [1], [-1], [7])]:
        rates, Z = np.linalg.eigh(dense(A + sum(c[i] * M for c, i, M in zip(values, at, inclusions))))
        exact = Z @ (-np.expm1(-10 * rates) / rates * (load @ Z))
        assert np.linalg.norm(X[:, *at] - exact) < 1e-3 * np.linalg.norm(exact)
