"""Schroedinger and Lindblad equations."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from benchmarks.problems import kerr
from oracles import dense, error, integrate

from perk_dist import Entrywise, Equation, InputError, LowRank, Stopped, Varying, lindblad, load, solve
from perk_dist.cli.main import main
from perk_dist.examples.problems import example
from perk_dist.examples.quantum import Cavity
from perk_dist.parallel.layout import Layout

pytestmark = pytest.mark.mpi
LEVELS = 36
H, JUMP, KET = kerr(LEVELS)
NUMBER = sparse.diags(np.arange(1.0 * LEVELS))


def master_equation(hamiltonian, jumps, t):
    jumps = [dense(L) for L in jumps]
    loss = -sum(L.conj().T @ L for L in jumps) / 2

    def G(t, X):
        return -1j * (hamiltonian(t) @ X - X @ hamiltonian(t)) + sum(L @ X @ L.conj().T for L in jumps)

    return integrate(loss, loss, G, (0, t), np.outer(KET, KET) + 0j)


def test_the_discrete_nonlinear_schroedinger_equation(once):
    n, j = 60, np.arange(1, 61)
    A, (a, b, c) = 0.5j * sparse.diags([1.0, 1.0], [-1, 1], (n, n)), np.exp(-(((j - [[36], [30], [24]]) / 6) ** 2))
    start, cubic = LowRank(np.c_[a, b], None, np.c_[b, c]), lambda t, X: 0.3j * abs(X) ** 2 * X
    X = solve(Equation(A, A, [Entrywise(cubic)]), (0, 3), start, tolerance=1e-5).final
    assert error(X, once(integrate, A, A, cubic, (0, 3), start.dense() + 0j)) < 1e-5


@pytest.mark.long
@pytest.mark.parametrize("cubic", [False, True])
def test_a_packet_costs_no_more_columns_or_steps_on_a_finer_grid(cubic):
    work = []
    for n in (2**10, 2**14):
        packet = example("schroedinger", n)
        terms = [Entrywise(lambda t, X: 0.3j * abs(X) ** 2 * X)] * cubic
        result = solve(Equation(packet.equation.A, packet.equation.B, terms), (0, 1), packet.initial, tolerance=1e-4)
        assert result.final.norm() == pytest.approx(packet.initial.norm(), rel=1e-4)
        work.append(np.array([result.steps, result.history["basis_size"].max()]))
    assert (work[1] <= 1.3 * work[0]).all()
    assert cubic or packet.error(result.final) < 1e-4


@pytest.mark.long
def test_a_driven_cavity_stays_coherent(team):
    cavity = Cavity(Layout.even(team, 3000))
    options = {"times": [0.1, 0.3], "observables": {"n": cavity.number}, "tolerance": 1e-4}
    result = solve(cavity.equation, (0, 0.5), cavity.state(0), **options)
    for t, n in result.expectations.tolist():
        assert result.snapshots[t].distance(cavity.state(t)) < 1e-4
        assert n == pytest.approx(abs(cavity.amplitude(t)) ** 2, rel=1e-4)


@pytest.mark.parametrize("options", [{"tolerance": 1e-5}, {"step": 0.005, "method": "rk4"}])
def test_a_kerr_cavity_under_a_pulse(options, once):
    def drive(t):
        return np.exp(2j * t - 30 * (t - 0.2) ** 2)

    varying = Varying([(H, 1.0), (JUMP, drive), (JUMP.T, lambda t: np.conj(drive(t)))])
    jumps = [JUMP, 0.03j * NUMBER]
    X = solve(lindblad(varying, jumps), (0, 0.4), KET, **options).final
    exact = once(master_equation, lambda t: dense(H + drive(t) * JUMP + np.conj(drive(t)) * JUMP.T), jumps, 0.4)
    assert error(X, exact) < 1e-5
    assert X.trace() == pytest.approx(KET @ KET, rel=1e-13)
    assert np.array_equal(abs(X.U), abs(X.V))
    assert np.linalg.eigvalsh(X.dense())[0] > -1e-5


def test_a_closed_system_and_a_steady_state():
    ket = scipy.linalg.expm(-1j * dense(H)) @ KET
    assert error(solve(lindblad(H), (0, 1), KET).final, np.outer(ket, ket.conj())) < 1e-6
    a, weights = sparse.diags(np.sqrt(np.arange(1, 12)), 1), 0.25 ** np.arange(12)
    X = solve(lindblad(a.T @ a, [a, 0.5 * a.T]), (0, np.inf), np.eye(12)[3]).final
    assert error(X, np.diag(weights / weights.sum())) < 1e-6


def test_expectation_values_alone_from_a_problem_file(folder, once):
    def write():
        scipy.io.savemat(folder / "m.mat", {"H": H, "a": JUMP, "n": NUMBER, "ket": KET})
        (folder / "p.toml").write_text(
            '[equation]\nkind = "lindblad"\nH = "m.mat:H"\njumps = ["m.mat:a"]\n[initial]\nleft = "m.mat:ket"\n'
            '[time]\nspan = [0, 0.2]\ntolerance = 1e-4\n[output]\ntimes = [0, 0.1]\nsave = "expectations"\n'
            'observables = {n = "m.mat:n", a = "m.mat:a"}'
        )

    once(write)
    assert main(["run", str(folder / "p.toml"), "--out", str(folder / "out")]) == 0
    table, result = np.genfromtxt(folder / "out" / "expectations.csv", delimiter=",", names=True), load(folder / "out")
    assert table["time"].tolist() == [0, 0.1, 0.2] and list(result.snapshots) == [0.2]
    assert np.array_equal(result.expectations["a"], table["areal"] + 1j * table["aimag"])
    X = once(master_equation, lambda t: dense(H), [JUMP], 0.1)
    for name, M in {"n": NUMBER, "a": JUMP}.items():
        assert result.expectations[name][1] == pytest.approx(np.trace(M @ X), rel=1e-4)
    assert once(main, ["plot", str(folder / "out")]) == 0
    assert (folder / "out" / "plots" / "expectations.png").exists()


def test_expectation_values_survive_a_resume(folder):
    equation, options = lindblad(H, [JUMP]), {"times": [0, 0.05], "observables": {"n": NUMBER}, "tolerance": 1e-4}
    with pytest.raises(Stopped):
        solve(equation, (0, 0.1), KET, out=folder, wall_seconds=1e-9, **options)
    resumed = solve(equation, (0, 0.1), KET, out=folder, resume=True, **options).expectations
    assert resumed["n"] == pytest.approx(solve(equation, (0, 0.1), KET, **options).expectations["n"], rel=1e-4)


@pytest.mark.parametrize(
    ("hamiltonian", "start", "cause"),
    [
        (JUMP, KET, "not Hermitian"),
        (Varying([(JUMP + JUMP.T, lambda t: np.exp(1j * t))]), KET, "not Hermitian at t"),
        (H, None, "needs an initial state"),
    ],
)
def test_what_is_refused(hamiltonian, start, cause):
    with pytest.raises(InputError, match=cause):
        solve(lindblad(hamiltonian, [JUMP]), (0, 1), start)


@pytest.mark.parametrize("options", [{}, {"method": "implicit"}])
def test_a_start_that_is_not_hermitian(options, once):
    start, loss = JUMP @ np.outer(KET, KET) @ NUMBER + 0j, dense(-1j * H - JUMP.T @ JUMP / 2)
    exact = once(integrate, loss, loss.conj().T, lambda t, X: JUMP @ X @ JUMP.T, (0, 0.3), start)
    assert error(solve(lindblad(H, [JUMP]), (0, 0.3), start, tolerance=1e-5, **options).final, exact) < 1e-5


@pytest.mark.parametrize("options", [{}, {"method": "implicit"}])
def test_a_jump_of_several_parts_that_vary(options, once):
    a = np.diag(np.sqrt(np.arange(1.0, 6)), 1)
    parts = [(a, 0.5), (a.T, lambda t: 0.4 * np.exp(3j * t)), (a.T @ a, np.sin), (a @ a, 0.1j)]

    def G(t, X):
        L = sum(M * (f(t) if callable(f) else f) for M, f in parts)
        return L @ X @ L.conj().T - (L.conj().T @ L @ X + X @ L.conj().T @ L) / 2

    X = solve(lindblad(a + a.T, [Varying(parts)]), (0, 1), np.eye(6)[2], **options).final
    assert error(X, once(integrate, -1j * (a + a.T), 1j * (a + a.T), G, (0, 1), np.diag(np.eye(6)[2]) + 0j)) < 1e-6
    assert np.array_equal(abs(X.U), abs(X.V))


def test_a_jump_that_varies_in_a_problem_file(folder, once):
    def write():
        scipy.io.savemat(folder / "m.mat", {"H": np.diag([0.0, 1.0]), "a": np.eye(2, k=1), "ket": np.eye(2)[:, 1:]})
        (folder / "p.toml").write_text(
            '[equation]\nkind = "lindblad"\nH = "m.mat:H"\njumps = ["m.mat:a", {matrix = "m.mat:a", time = "t"}]\n'
            '[initial]\nleft = "m.mat:ket"\n[time]\nspan = [0, 1]'
        )

    once(write)
    assert main(["run", str(folder / "p.toml"), "--out", str(folder / "out")]) == 0
    assert load(folder / "out").final[1, 1] == pytest.approx(np.exp(-1 - 1 / 3), rel=1e-5)


def test_a_weak_part_of_h_beside_a_strong_one_that_is_off():
    varying = Varying([(1e-9 * NUMBER, 1.0), (JUMP + JUMP.T, lambda t: 0.0)])
    assert error(solve(lindblad(varying), (0, 1), KET).final, np.outer(KET, KET)) < 1e-6
