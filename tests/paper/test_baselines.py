"""The methods that the paper compares with, and its reference solutions."""

import numpy as np
import pytest
from oracles import error, integrate, laplacian, linear_solution, order, riccati_solution
from paper import dense, models, rivals

STEPS = np.array([8, 16, 32])
random = np.random.default_rng(3)
A, B, L, R = (random.standard_normal((n, n)) / n**0.5 for n in (9, 7, 9, 7))
U, V = (np.linalg.qr(random.standard_normal((n, 3)))[0] for n in (9, 7))
S = np.diag([1.0, 0.5, 0.2])


def term(t, X):
    """It does not commute with the linear part."""
    return np.cos(t) * L @ X + X @ R - X @ X.T @ X


EXACT = integrate(A, B, term, (0, 0.5), U @ S @ V.T)


@pytest.mark.parametrize(
    ("integrator", "expected"),
    [(rivals.projector_splitting, 1), (rivals.unconventional, 1), (rivals.lie_trotter, 1), (rivals.strang, 2)],
)
def test_the_order_of_a_rival(integrator, expected):
    """Against the projected flow, as projector splitting would be exact on one that keeps the rank."""
    C = np.random.default_rng(0).standard_normal((9, 7)) / 10

    def projected(t, X):
        left, _, right = np.linalg.svd(X)
        return term(t, X) + C - left[:, 3:] @ (left[:, 3:].T @ C @ right[3:].T) @ right[3:]

    field = rivals.Field(dense.Operator(A), dense.Operator(B.T), lambda t, K, L: (term(t, K @ L.T) + C, np.eye(7)))
    reference = integrate(A, B, projected, (0, 0.5), U @ S @ V.T)
    errors = [models.distance(integrator(field, (U, S, V), (0, 0.5), steps), reference) for steps in STEPS]
    assert order(1 / STEPS, errors) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    ("flow", "expected"), [(dense.exponential_euler, 1), (dense.exponential_runge, 2), (dense.classical_runge_kutta, 4)]
)
def test_the_order_of_a_dense_method(flow, expected):
    P, R = dense.Operator(A), dense.Operator(B)
    errors = [error(flow(P, R, term, 0.0, 0.5, U @ S @ V.T, steps), EXACT) for steps in STEPS]
    assert order(1 / STEPS, errors) == pytest.approx(expected, abs=0.2)


def test_the_reference_solutions():
    heat, riccati, phases = models.Heat(20), models.Riccati(20), models.FivePhases(12)
    assert heat.error(linear_solution(laplacian(20), laplacian(20), heat.f @ heat.f.T, 1.0, 4.0)) < 1e-12
    assert riccati.error(riccati_solution(riccati.A, np.eye(20), riccati.f.T, 0.11)) < 1e-11

    def source(t, _):
        return sum(term.time(t) * term.left @ term.right.T for term in phases.sources)

    X = integrate(phases.A, phases.A, source, (0, 0.3), phases.initial.dense())
    assert error(phases.exact([0.0, 0.2, 0.3])[0.3], X) < 1e-9
