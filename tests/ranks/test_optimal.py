"""Regulators, filters and small models in the user's terms, against SciPy's dense solvers."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sparse
from benchmarks.structures import cantilever
from oracles import error, grid, laplacian
from scipy.integrate import solve_ivp

from perk_dist import (
    ComputationError,
    InputError,
    Varying,
    balanced_truncation,
    feedback,
    kalman,
    load,
    lqr,
    lyapunov,
    riccati,
    second_order,
    solve,
)
from perk_dist.cli.main import main
from perk_dist.linalg.solvers import resolvents

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]

n = 30
x = grid(n)
A = (0.05 * laplacian(n) + sparse.diags([1.0, -1.0], [-1, 1], (n, n)) + sparse.eye(n)).toarray()
DRIFT = np.diag(np.sin(3 * x))
MASS = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)).toarray() / 9
SKEWED = MASS + 0.05 * np.eye(n, k=2)
B = np.column_stack([np.exp(-40 * (x - 0.3) ** 2), x])
C = np.array([np.cos(2 * x), 1.0 * (x > 0.7), x**2]) / 5
Q = np.diag([1.0, 2.0, 0.5])
R = np.array([[0.2, 0.05], [0.05, 0.1]])
S = 0.01 * C.T[:, :2]
TERMINAL = np.array([np.sin(np.pi * x)]) / 3


def dense_riccati(slope, span, start):
    """Returns the function that gives the solution at any time."""

    def flat(t, z):
        return slope(t, z.reshape(n, n)).ravel()

    found = solve_ivp(flat, span, start.ravel(), "DOP853", dense_output=True, rtol=1e-11, atol=1e-14)
    return lambda t: found.sol(t).reshape(n, n)


@pytest.mark.parametrize(("E", "varies"), [(MASS, False), (SKEWED, False), (MASS, True)])
def test_a_regulator_over_a_horizon_has_its_gain_at_any_time(once, E, varies):
    times = [0.0, 0.123, 0.5, 0.7431, 0.79999, 0.8]

    def reference():
        def inputs(t):
            return la.solve(E, B) * (1 + varies * t)

        def gain(t, P):
            return la.solve(R, inputs(t).T @ P + S.T)

        def slope(t, P):
            F = la.solve(E, A + varies * np.cos(4 * t) * DRIFT)
            return -(F.T @ P + P @ F + C.T @ Q @ C - gain(t, P).T @ R @ gain(t, P))

        P = dense_riccati(slope, (0.8, 0), TERMINAL.T @ TERMINAL)
        return [gain(t, P(t)) for t in times]

    plant = (
        (Varying([(A, 1.0), (DRIFT, lambda t: np.cos(4 * t))]), Varying([(B, lambda t: 1 + t)])) if varies else (A, B)
    )
    regulator = lqr(*plant, C, E=E, Q=Q, R=R, S=S, terminal=TERMINAL, horizon=0.8, tolerance=1e-5)
    for t, K in zip(times, once(reference)):
        assert error(regulator.gain(t), K) < 2e-5
    with pytest.raises(InputError, match=r"horizon runs from 0 to 0\.8"):
        regulator.gain(0.9)


def test_the_gain_of_a_swinging_plant_is_resolved_between_its_first_points():
    """x' = i w x for two frequencies, with a cost that makes the gain swing a hundred times."""
    spin = la.block_diag([[0, 300], [-300, 0]], [[-1]])
    b, c = np.array([[1.0], [0.0], [1.0]]), np.array([[1.0, 0.0, 1.0]])
    regulator = lqr(spin, b, c, terminal=c, horizon=2.0)
    for t in (0.31, 1.234, 1.9):
        flow = la.expm((2 - t) * np.block([[-spin, b @ b.T], [c.T @ c, spin.T]])) @ np.vstack([np.eye(3), c.T @ c])
        assert error(regulator.gain(t), b.T @ flow[3:] @ la.inv(flow[:3])) < 2e-6


@pytest.mark.parametrize("E", [MASS, SKEWED])
def test_a_filter_over_a_horizon_and_at_rest(once, E):
    noise = np.diag([2.0, 0.5])

    def reference():
        F, G = la.solve(E, A), la.solve(E, B)

        def slope(t, P):
            return F @ P + P @ F.T + G @ noise @ G.T - (1 + t) ** 2 * P @ C.T @ la.solve(Q, C @ P)

        steady = la.solve_continuous_are(F.T, C.T, G @ noise @ G.T, Q)
        return [E @ P @ C.T @ la.inv(Q) for P in (1.37 * dense_riccati(slope, (0, 0.5), 0 * A)(0.37), steady)]

    early, steady = once(reference)
    varying = kalman(A, B, Varying([(C, lambda t: 1 + t)]), E=E, Q=noise, R=Q, horizon=0.5, tolerance=1e-5)
    assert error(varying.gain(0.37), early) < 2e-5
    assert la.norm(np.asarray(kalman(A, B, C, E=E, Q=noise, R=Q).gain()) - steady) < 1e-6 * la.norm(steady)


STEP = la.expm(0.1 * A)
STABLE = la.expm(0.1 * (A - 3 * np.eye(n)))
DISCRETE = {
    "unstable": (1.1 * STEP, None),
    "mass": (SKEWED @ STEP, SKEWED),
    "alternating": (la.block_diag(-1.0, STEP[1:, 1:]), None),
    "cyclic": (la.block_diag(np.roll(np.eye(4), 1, 0), STABLE[4:, 4:]), None),
    "delays": (np.eye(n, k=1), None),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_the_regulator_and_the_filter_in_discrete_time(name):
    F, E = DISCRETE[name]
    inputs, outputs = B + np.eye(n, 2), C + np.eye(3, n)
    inverse = np.eye(n) if E is None else la.inv(E)
    X = inverse.T @ la.solve_discrete_are(inverse @ F, inverse @ inputs, outputs.T @ Q @ outputs, R, s=S) @ inverse
    K = la.solve(R + inputs.T @ X @ inputs, inputs.T @ X @ F + S.T)
    regulator = lqr(F, inputs, outputs, E=E, Q=Q, R=R, S=S, discrete=True)
    assert error(regulator.gain(), K) < 1e-6 and error(regulator.result.final, X) < 1e-6
    equation = riccati(F, inputs, outputs, E=E, Q=Q, R=R, S=S, discrete=True)
    assert error(feedback(equation, regulator.result.final), K) < 1e-5
    P = la.solve_discrete_are((inverse @ F).T, outputs.T, inverse @ inputs @ R @ (inverse @ inputs).T, Q)
    L = F @ P @ outputs.T @ la.inv(Q + outputs @ P @ outputs.T)
    assert error(kalman(F, inputs, outputs, E=E, Q=R, R=Q, discrete=True).gain(), L) < 1e-6


@pytest.mark.parametrize("E", [np.eye(n), SKEWED])
def test_steins_equation_in_both_forms(E):
    reached = la.solve_discrete_lyapunov(STABLE, la.solve(E, B) @ la.solve(E, B).T)
    seen = la.inv(E).T @ la.solve_discrete_lyapunov(STABLE.T, C.T @ C) @ la.inv(E)
    assert error(solve(lyapunov(E @ STABLE, B, E=E, discrete=True), (0, np.inf)).final, reached) < 1e-6
    assert error(solve(lyapunov(E @ STABLE, C=C, E=E, transpose=True, discrete=True), (0, np.inf)).final, seen) < 1e-6


def test_discrete_time_refuses_a_finite_span_and_an_unstable_gramian():
    with pytest.raises(InputError, match="only its steady state"):
        lqr(STEP, B, C, discrete=True, horizon=10)
    with pytest.raises(ComputationError, match="no steady state"):
        solve(lyapunov(1.5 * STEP, B, discrete=True), (0, np.inf))


@pytest.mark.parametrize("match_dc", [False, True])
@pytest.mark.parametrize("discrete", [False, True])
def test_a_model_keeps_its_bound_and_if_asked_the_static_gain(discrete, match_dc):
    F = STABLE if discrete else A - 3 * np.eye(n)
    D = np.full((3, 2), 0.01)
    model = balanced_truncation(SKEWED @ F, SKEWED @ B, C, E=SKEWED, D=D, order=4, discrete=discrete, match_dc=match_dc)
    gramian = la.solve_discrete_lyapunov if discrete else lambda F, W: la.solve_continuous_lyapunov(F, -W)
    values = np.sort(abs(la.eigvals(gramian(F, B @ B.T) @ gramian(F.T, C.T @ C))))[::-1] ** 0.5
    assert model.hankel_values[:5] == pytest.approx(values[:5], rel=1e-3)
    frequencies = [0.0, *np.geomspace(0.01, np.pi if discrete else 1e4, 30)]
    points = np.exp(1j * np.array(frequencies)) if discrete else 1j * np.array(frequencies)
    errors = [
        la.norm(C @ la.solve(s * np.eye(n) - F, B) + D - model.response(w), 2) for s, w in zip(points, frequencies)
    ]
    assert values[4] < max(errors) < model.error_bound < 2.2 * values[4:].sum()
    assert errors[0] < 1e-12 if match_dc else np.array_equal(model.D, D)


def test_lqg_in_discrete_time_balances_the_two_riccati_solutions():
    F = 1.1 * STEP
    pair = la.solve_discrete_are(F, B, C.T @ C, np.eye(2)), la.solve_discrete_are(F.T, C.T, B @ B.T, np.eye(3))
    values = np.sort(abs(la.eigvals(pair[0] @ pair[1])))[::-1] ** 0.5
    model = balanced_truncation(F, B, C, order=4, kind="lqg", discrete=True)
    assert model.hankel_values[:4] == pytest.approx(values[:4], rel=1e-3)


def test_an_integrator_has_no_static_gain():
    with pytest.raises(InputError, match="no static gain"):
        balanced_truncation(np.diag([0.0, -1.0, -2.0]), np.ones(3), np.ones(3), order=2, kind="lqg", match_dc=True)


def test_a_missing_time_names_those_that_the_result_has():
    result = solve(riccati(A, B, C), (0, 1), times=[0.25])
    with pytest.raises(KeyError, match=r"^the result has nothing at t = 0.3, only at t = 0.25, 1;"):
        result.feedback[0.3]
    assert result.snapshots.get(0.3) is None


@pytest.mark.parametrize("transposed", [False, True])
def test_a_steel_cantilever_is_solved_with_matrices_of_half_the_size(monkeypatch, once, transposed):
    """The reference works in the undamped modes, in which the energy is the plain norm."""
    M, D, K, forces, sensors = cantilever(6, 1, 1)
    plant = second_order(M, D, K, forces, sensors)
    sizes, make = set(), resolvents._Kept._make
    monkeypatch.setattr(
        resolvents._Kept, "_make", lambda *given: sizes.add((made := make(*given)).shifts.layout.size) or made
    )

    def reference():
        squares, shapes = la.eigh(K.toarray(), M.toarray())
        w = np.diag(squares**0.5)
        F = np.block([[0 * w, w], [-w, -shapes.T @ D @ shapes]])
        b = np.vstack([0 * forces, shapes.T @ forces])
        c = np.hstack([sensors @ shapes @ la.inv(w), 0 * sensors])
        T = la.block_diag(shapes @ la.inv(w), shapes)
        if not transposed:
            return T @ la.solve_continuous_lyapunov(F, -b @ b.T) @ T.T
        return b.T @ la.solve_continuous_are(F, b, 1e12 * c.T @ c, np.eye(2)) @ la.inv(T)

    if transposed:
        found = lqr(plant.A, plant.B, plant.C, E=plant.E, Q=1e12, krylov="adaptive").gain()
    else:
        found = solve(lyapunov(plant.A, plant.B, E=plant.E), (0, np.inf), krylov="adaptive").final
    assert error(found, once(reference)) < 2e-6
    assert sizes <= {K.shape[0]}


@pytest.mark.parametrize("kind", ["lqr", "kalman"])
def test_a_problem_file_states_a_regulator_or_a_filter(folder, once, kind):
    more = 'terminal = "plant.mat:T"' if kind == "lqr" else ""
    text = f"""
    [equation]
    kind = "{kind}"
    A = [{{matrix = "plant.mat:A"}}, {{matrix = "plant.mat:F", time = "t"}}]
    B = "plant.mat:B"
    C = "plant.mat:C"
    E = "plant.mat:E"
    {more}
    [time]
    span = [0, 0.5]
    tolerance = 1e-5
    """
    once(scipy.io.savemat, folder / "plant.mat", {"A": A, "F": DRIFT, "B": B, "C": C, "E": MASS, "T": TERMINAL})
    once((folder / "plant.toml").write_text, text)
    assert main(["run", str(folder / "plant.toml"), "--out", str(folder / "out")]) == 0
    plant = Varying([(A, 1.0), (DRIFT, lambda t: t)]), B, C
    if kind == "lqr":
        gain = lqr(*plant, E=MASS, terminal=TERMINAL, horizon=0.5).gain(0)
    else:
        gain = kalman(*plant, E=MASS, horizon=0.5).gain(0.5).H
    assert error(load(folder / "out").feedback[0.5], gain.dense()) < 2e-5
