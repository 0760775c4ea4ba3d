"""The flows alone, against SciPy."""

import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg
from oracles import error, order
from scipy.integrate import quad, solve_ivp

from perk_dist.cores.products import compact
from perk_dist.cores.truncation import Factors
from perk_dist.flows.exact.flow import ExactFlow
from perk_dist.flows.exact.pieces import resolve
from perk_dist.flows.exact.riccati import Escape
from perk_dist.flows.steady.newton import Accuracy, stabilising_solution
from perk_dist.flows.steps.explicit import ExplicitFlow
from perk_dist.flows.steps.exponential import ExponentialFlow
from perk_dist.flows.steps.implicit import ImplicitFlow
from perk_dist.paper.methods import METHODS
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import Galerkin, LinearPart
from perk_dist.reduced.preconditioners import sylvester_resolvent
from perk_dist.reduced.terms import Inputs, ReducedProduct, ReducedQuadratic, ReducedSource

NONE = np.zeros(0)
ACCURACY = Accuracy(1e-13, 1e-10, lambda S, D: np.linalg.norm(D) / np.linalg.norm(S))


def side(H):
    return Galerkin(np.array(H, float), None, False)


def factors(S):
    return Factors(np.eye(len(S)), np.ones(len(S)), S.T)


def control(A, B, W, R_inverse, N=None):
    own, inputs = side(A.T), Inputs([B], N)
    return ReducedEquation([own, own], [ReducedSource(W), ReducedQuadratic(inputs, inputs, R_inverse)])


def reference(equation, start, end, method="DOP853"):
    def slope(t, y):
        return (equation.linear(S := y.reshape(start.shape)) + equation.g(t, S)).ravel()

    return solve_ivp(slope, (0, end), start.ravel(), method, [end], rtol=1e-12, atol=1e-14).y.reshape(start.shape)


def rectangular(seed):
    random = np.random.default_rng(seed)
    H, K, W, S, L, R, B, D = (
        random.standard_normal(shape) for shape in [(5, 5), (3, 3), (5, 3), (5, 3), (5, 5), (3, 3), (5, 2), (3, 2)]
    )
    quadratic = ReducedQuadratic(Inputs([0.2 * B]), Inputs([0.2 * D]), np.eye(2))
    return side(H - np.eye(5)), side(K), W, S, ReducedProduct([L, 0.3 * R], np.cos), quadratic


def test_flows_know_nothing_of_mpi():
    names = ", ".join(f"perk_dist.flows.{name}" for name in ("exact.flow", "steps.exponential", "steps.implicit"))
    subprocess.run([sys.executable, "-c", f"import sys, {names}; assert 'mpi4py' not in sys.modules"], check=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("linear", [False, True])
def test_the_exact_flow_at_any_times(seed, linear):
    H, K, W, S, _, quadratic = rectangular(seed)
    equation = ReducedEquation([H, K], [ReducedSource(W)] + [quadratic] * (not linear))
    flow = ExactFlow(equation, factors(S), 0.5)
    for t in (1e-7, 0.05, 0.1, 0.15, 0.2, 0.3141, 0.5, 0.125):
        assert error(flow.after(t), reference(equation, S, t)) < 1e-10


@pytest.mark.parametrize("R", [1.0, 1e-10])
@pytest.mark.parametrize("horizon", [1e3, 1e12, np.inf])
def test_unstable_plants_settle_on_the_stabilising_solution(R, horizon):
    random = np.random.default_rng(0)
    A, B, C = random.standard_normal((6, 6)) + np.eye(6), random.standard_normal((6, 2)), random.standard_normal((3, 6))
    N = 0.3 * R**0.5 * C.T[:, :2]
    equation = control(A, B, C.T @ C, np.eye(2) / R, N)
    flow = ExactFlow(equation, factors(0 * A), horizon)
    S = flow.after(horizon) if horizon < np.inf else stabilising_solution(equation, ACCURACY).S
    assert error(S, scipy.linalg.solve_continuous_are(A, B / R**0.5, C.T @ C, np.eye(2), s=N / R**0.5)) < 1e-7


def test_a_mode_that_grows_from_a_tiny_weight():
    """s' = 2 s - s^2 is the logistic equation."""
    flow = ExactFlow(control(np.eye(1), np.eye(1), np.zeros((1, 1)), np.eye(1)), factors(np.array([[1e-60]])), 80.0)
    for t in (10.0, 69.0, 80.0):
        assert flow.after(t)[0, 0] == pytest.approx(2 / (1 + 2e60 * np.exp(-2 * t)), rel=1e-9)


@pytest.mark.parametrize(("W", "R", "start", "when"), [(1, -1, 0, np.pi / 2), (-1, 1, 0, np.pi / 2), (0, 1, -4, 0.25)])
def test_escape_times(W, R, start, when):
    identity = np.eye(2)  # a double escape leaves the sign of every determinant as it was
    flow = ExactFlow(control(0 * identity, identity, W * identity, R * identity), factors(start * identity), 100.0)
    with pytest.raises(Escape) as caught:
        flow.after(100.0)
    assert caught.value.time == pytest.approx(when, rel=1e-8)


@pytest.mark.parametrize(
    ("A", "B", "cause"),
    [([[1, 0], [0, -1]], [0, 1], "unreached"), ([[0, 0], [0, -1]], [1, 1], "unseen")],
)
def test_why_there_is_no_stabilising_solution(A, B, cause):
    equation = control(np.array(A, float), np.array(B, float)[:, None], np.diag([0.0, 1.0]), np.eye(1))
    assert {suspect.kind for suspect in stabilising_solution(equation, ACCURACY).suspects} == {cause}


@pytest.mark.parametrize(
    "time",
    [lambda t: np.cos(900 * t), lambda t: 1.0 * (t > 0.37), lambda t: np.exp(-(((t - 0.6) / 1e-3) ** 2)), np.sqrt],
    ids=["swings", "jump", "pulse", "root"],
)
def test_sources_that_vary_by_quadrature(time):
    rates, pieces = np.array([0.5, -3.0, -400.0, -1e5]), resolve(time, 0.0, 1.0, 1e-12, NONE)
    equation = ReducedEquation([side(np.diag(rates)), side([[0.0]])], [ReducedSource(np.ones((4, 1)), time)])
    found = ExactFlow(equation, factors(np.zeros((4, 1))), 1.0, {time: pieces}, 1e-11).after(1.0)
    edges = sorted({*np.linspace(0, 1, 101), 0.999, 0.9999})
    kernels = [lambda s, z=z: np.exp(z * (1 - s)) * time(s) for z in rates]
    exact = [sum(quad(kernel, *ends, epsabs=1e-14)[0] for ends in pairwise(edges)) for kernel in kernels]
    assert error(found[:, 0], np.array(exact)) < 1e-9


def test_pieces_end_at_jumps_and_kinks():
    breaks = resolve(lambda t: (t >= 0.3) + abs(t - 0.71), 0.0, 1.0, 1e-11, NONE).breaks
    assert len(breaks) <= 5
    assert 0.3 in breaks
    assert abs(breaks - 0.71).min() < 1e-9


@pytest.mark.parametrize(("name", "expected"), [("euler", 1), ("runge", 2), ("rk3", 3), ("rk4", 4), ("implicit", 4)])
def test_orders_of_the_stepping_flows(name, expected):
    H, K, W, S, product, quadratic = rectangular(1)
    equation = ReducedEquation([H, K], [ReducedSource(W, np.exp), product, quadratic])
    flow = ImplicitFlow(1e-13) if name == "implicit" else ExponentialFlow(METHODS[name](1.0))
    counts, errors = (16, 32, 64), []
    for count in counts:
        Y = S
        for step in range(count):
            Y = flow.step(equation, 0.5 * step / count, Y, 0.5 / count).end
        errors.append(error(Y, reference(equation, S, 0.5)))
    assert -order(counts, errors) == pytest.approx(expected, abs=0.25)


def test_the_implicit_flow_is_l_stable():
    zero = side([[0.0]])
    equation = ReducedEquation([zero, zero], [ReducedProduct([np.array([[-1e9]]), None])])
    assert abs(ImplicitFlow(1e-12).step(equation, 0.0, np.ones((1, 1)), 1.0).end) < 1e-7


@pytest.mark.parametrize("H", [np.eye(5, k=1), np.random.default_rng(0).standard_normal((5, 5))], ids=["jordan", "any"])
def test_the_sylvester_resolvent(H):
    K, R = np.array([[-1.0, 3], [-3, -1]]), np.arange(10.0).reshape(5, 2)
    Z = sylvester_resolvent(LinearPart([side(H), side(K)]), 0.1)(R)
    assert error(Z - 0.1 * (H @ Z + Z @ K.T), R) < 1e-13


def test_implicit_stages_are_preconditioned_by_the_diagonals_of_products():
    a, b, calls = np.geomspace(1, 1e4, 12), np.geomspace(1, 1e4, 9), []
    product = ReducedProduct([np.diag(-a), np.diag(b)], lambda t: calls.append(t) or 1.0)
    equation = ReducedEquation([Galerkin(np.diag(-x), None, True) for x in (a, b)], [product])
    end = ImplicitFlow(1e-10).step(equation, 0.0, np.ones((12, 9)), 0.01).end
    assert end[0, 0] == pytest.approx(np.exp(-0.03)) and len(calls) <= 15 + 3  # three find the swing of the error


def test_the_explicit_flow_has_order_8_and_dense_output_of_order_7():
    H, K, W, S, product, quadratic = rectangular(0)
    equation = ReducedEquation([H, K], [ReducedSource(W, np.exp), product, quadratic])

    def errors(h):
        step = ExplicitFlow().step(equation, 0.0, S, h)
        pairs = (step.end, h), (step.between(0.3), 0.3 * h)
        return np.array([error(found, reference(equation, S, t, "Radau")) for found, t in pairs])

    assert (np.log2(errors(0.2) / errors(0.1)) > [8, 7]).all()


@pytest.mark.parametrize("hermitian", [False, True])
def test_sparse_operators_act_as_dense_ones(hermitian):
    random, n = np.random.default_rng(0), 70
    H, K, L = (np.diag(random.standard_normal(n - abs(k)) + 1j * random.standard_normal(), k) for k in (0, 1, -2))
    S, R = random.standard_normal((n, n)) + 1j * random.standard_normal((n, n)), L if hermitian else H.real @ K.real
    S, K = (S + S.conj().T, H) if hermitian else (S, K)
    modes = (
        [Galerkin(compact(H), None, False)] * 2 if hermitian else [Galerkin(compact(M), None, False) for M in (H, K)]
    )
    equation = ReducedEquation(modes, [ReducedProduct([compact(L), compact(R)], np.cos)])
    exact = H @ S + S @ K.conj().T + np.cos(1.0) * L @ S @ R.conj().T
    assert max(error(equation.slope(1.0, S), exact), error(equation.linear(S) + equation.g(1.0, S), exact)) < 1e-14
