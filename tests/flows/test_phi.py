from math import factorial

import numpy as np
import pytest
import scipy.linalg
from oracles import error

from perk_dist.reduced.galerkin import Galerkin, LinearPart
from perk_dist.reduced.phi import Diagonalised, Squared


def reference(H, K, tau, Z):
    L = tau * (np.kron(H, np.eye(len(K))) + np.kron(np.eye(len(H)), K))
    p = len(Z) - 1
    augmented = np.block([[L, Z[:0:-1].reshape(p, -1).T], [np.zeros((p, len(L))), np.eye(p, k=1)]])
    return (scipy.linalg.expm(augmented) @ [*Z[0].ravel(), *np.eye(p)[-1]])[: len(L)].reshape(Z[0].shape)


@pytest.mark.parametrize("tau", [1e-9, 0.03, 2.0])
@pytest.mark.parametrize("highest", [1, 2, 3])
@pytest.mark.parametrize("kind", ["symmetric", "general", "nilpotent", "opposite"])
def test_against_an_augmented_exponential(kind, highest, tau):
    random = np.random.default_rng(highest)
    H, K, Z = (
        random.standard_normal((5, 5)),
        random.standard_normal((3, 3)),
        random.standard_normal((highest + 1, 5, 3)),
    )
    if kind == "symmetric":
        H, K = -H[:, :3] @ H[:, :3].T, -K[:, :2] @ K[:, :2].T  # both singular
    if kind == "nilpotent":
        H, K = 5 * np.triu(H, 1), np.triu(K, 1)
    if kind == "opposite":
        H, K = H + 1000 * np.eye(5), K - 1000 * np.eye(3)
    phi = (Diagonalised if kind == "symmetric" else Squared)(
        LinearPart(Galerkin(M, None, kind == "symmetric") for M in (H, K))
    )
    assert error(phi.leave(phi(tau, np.array([*map(phi.enter, Z)]))), reference(H, K, tau, Z)) < 1e-11


@pytest.mark.parametrize("method", [Diagonalised, Squared])
def test_slow_modes_survive_extreme_stiffness(method):
    rates = np.array([-1e-3, -1.0, -1e11])
    side, zero = Galerkin(np.diag(rates), None, True), Galerkin(np.zeros((1, 1)), None, True)
    phi = method(LinearPart([side, zero]))
    found = phi.leave(phi(1.0, np.multiply.outer([0.0, 0.0, 1.0], phi.enter(np.ones((3, 1))))))[:, 0]
    series = [sum(z**j / factorial(j + 2) for j in range(30)) for z in rates[:2]]
    np.testing.assert_allclose(found, [*series, 1e-11 - 1e-22], rtol=1e-13)


def test_graded_matrices_keep_their_slow_ritz_values():
    scales = np.array([3.0, 1e6, 10.0, 1e5, 1.0])
    M = np.random.default_rng(0).standard_normal((5, 9))
    core = M @ M.T
    slowest = -1 / np.linalg.eigvalsh(np.linalg.inv(core) / np.outer(scales, scales))[-1]
    assert Galerkin(-core * np.outer(scales, scales), None, True).abscissa == pytest.approx(slowest, rel=1e-9)


def test_a_decayed_exponential_keeps_its_relative_accuracy():
    H = np.array([[-60.0, 30.0], [0.0, -70.0]])
    side = Galerkin(H, None, False)
    E = np.array([[np.exp(-60), 3 * (np.exp(-60) - np.exp(-70))], [0, np.exp(-70)]])
    assert error(Squared(LinearPart([side, side]))(1.0, np.eye(2)[None]), E @ E.T) < 1e-12
