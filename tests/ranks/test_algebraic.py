"""Algebraic fields, integrals and fields of other shapes, against dense solutions."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sparse
import xarray
from fields import dense_fields, periodic
from oracles import error, grid, laplacian
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

from perk_dist import (
    ComputationError,
    Coupled,
    Equation,
    InputError,
    LowRank,
    Pointwise,
    Polynomial,
    Product,
    Source,
    TensorEquation,
    Tucker,
    algebraic,
    load,
    solve,
    wave,
)
from perk_dist.cli.main import main

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]

(x, Dx, Lx), (y, Dy, Ly) = periodic(48), periodic(40)
RIPPLES = np.outer(np.sin(x), np.cos(y)) + 0.6 * np.outer(np.cos(2 * x), np.sin(y + 1))


def poisson(G, *operators):
    """Returns the X with L X = -G, without the null space of these symmetric operators."""
    pairs = [la.eigh(sparse.csr_matrix(L).toarray()) for L in operators]
    rates = sum(np.ix_(*(values for values, _ in pairs)))

    def turned(X, back):
        for k, (_, Z) in enumerate(pairs):
            X = np.moveaxis(np.tensordot(Z if back else Z.T, X, (1, k)), 0, k)
        return X

    return turned(-turned(G, False) / np.where(abs(rates) > 1e-8, rates, np.inf), True)


def read(name):
    return Pointwise(lambda t, u: u, [name])


class Plasma:
    """Vlasov-Poisson for electrons, with a ripple of the wave number 0.5. Derivatives in space are spectral."""

    def __init__(self, n=32, m=96, ripple=0.01):
        self.x, self.v = 4 * np.pi * np.arange(n) / n, 14 * (np.arange(m) + 0.5) / m - 7
        k = np.fft.fftfreq(n, 2 / n)
        self.D, self.L = (la.circulant(np.fft.ifft(symbol).real) for symbol in (1j * k, -(k**2)))
        self.Dv = periodic(m)[1] * 2 * np.pi / 14
        self.weights = np.full(m, 14 / m)
        force = Pointwise(lambda t, p, g: -p * g, [("phi", Product(self.D, None)), ("f", Product(None, self.Dv.T))])
        charge = Pointwise(lambda t, rho: 1 - rho, [("f", Product(None, self.weights[:, None]))])
        f = Equation(0 * self.D, 0 * self.Dv, [Product(-self.D, sparse.diags(self.v)), force])
        self.equation = Coupled({"f": f, "phi": algebraic(Equation(self.L, np.zeros((1, 1)), [charge]))})
        self.start = LowRank(1 + ripple * np.cos(self.x / 2), None, np.exp(-(self.v**2) / 2) / np.sqrt(2 * np.pi))

    def dense(self, end):
        inverse = la.pinv(self.L)

        def potential(f):
            return -inverse @ (1 - f @ self.weights)[:, None]

        def slope(t, f):
            return [-self.D @ f * self.v - self.D @ potential(f) * (f @ self.Dv.T)]

        f = dense_fields(slope, end, [np.outer(self.start.U, self.start.V)], rtol=1e-11)[0]
        return {"f": f, "phi": potential(f)}

    def electric(self, t, X):
        return X["phi"].apply(self.D).norm() ** 2 / 2


@pytest.mark.parametrize("options", [{}, {"method": "explicit"}])
def test_vlasov_poisson_matches_a_dense_solution(once, options):
    plasma = Plasma(ripple=0.1)
    result = solve(plasma.equation, (0, 3), {"f": plasma.start}, tolerance=1e-4, times=[0], **options)
    for t in (0, 3):
        for name, X in once(plasma.dense, t or 1e-12).items():
            assert error(result.snapshots[t][name], X) < 1e-4


@pytest.mark.long
def test_landau_damping_has_the_published_rate_and_keeps_mass_and_energy():
    plasma = Plasma(m=256)
    ones = np.ones(32)
    observables = {
        "electric": plasma.electric,
        "mass": {"f": LowRank(ones, None, plasma.weights)},
        "kinetic": {"f": LowRank(ones, None, plasma.weights * plasma.v**2 / 2)},
    }
    options = {"times": np.linspace(0, 25, 501), "observables": observables, "save": "expectations"}
    table = solve(plasma.equation, (0, 25), {"f": plasma.start}, krylov="auto", tolerance=1e-4, **options).expectations
    W = table["electric"]
    peaks = 1 + np.flatnonzero((W[1:-1] > W[:-2]) & (W[1:-1] > W[2:]))[1:]
    assert np.polyfit(table["time"][peaks], np.log(W[peaks]) / 2, 1)[0] == pytest.approx(-0.1533, rel=0.01)
    assert np.ptp(table["mass"]) < 1e-4 * table["mass"][0]
    assert np.ptp(table["kinetic"] + W) < 1e-4 * table["kinetic"][0]


def test_a_plasma_at_rest_stays_there_with_no_field():
    plasma = Plasma(ripple=0.0)
    final = solve(plasma.equation, (0, 2), {"f": plasma.start}).final
    assert final["f"].distance(plasma.start) < 1e-6 * plasma.start.norm() and final["phi"].norm() < 1e-10


def vorticity(sign=1):
    inputs = [("psi", Product(Dx, None)), ("psi", Product(None, Dy.T)), Product(Dx, None), Product(None, Dy.T)]
    advection = Pointwise(lambda t, px, py, wx, wy: px * wy - py * wx, inputs)
    stream = Equation(sign * Lx, sign * Ly, [Pointwise(lambda t, w: sign * w, ["w"])])
    return Coupled({"psi": algebraic(stream), "w": Equation(0.02 * Lx, 0.02 * Ly, [advection])})


def dense_vorticity(end):
    def slope(t, w):
        psi = poisson(w, Lx, Ly)
        return [0.02 * (Lx @ w + w @ Ly) + (Dx @ psi) * (w @ Dy.T) - (psi @ Dy.T) * (Dx @ w)]

    w = dense_fields(slope, end, [RIPPLES + 0.3])[0]
    return {"w": w, "psi": poisson(w, Lx, Ly)}


@pytest.mark.parametrize(("sign", "method"), [(1, "auto"), (-1, "auto"), (-1, "implicit"), (1, "rk4")])
def test_navier_stokes_in_vorticity_form_with_either_sign_of_the_laplacian(once, sign, method):
    """The vorticity has a mean, which the stream function leaves out."""
    final = solve(vorticity(sign), (0, 1.5), {"w": RIPPLES + 0.3}, tolerance=1e-4, method=method).final
    for name, X in once(dense_vorticity, 1.5).items():
        assert error(final[name], X) < 1e-4


def test_a_run_with_fields_of_two_shapes_resumes_and_loads(folder, once):
    plasma = Plasma(ripple=0.1)
    options = {"tolerance": 1e-4, "out": folder / "run", "resume": True, "observables": {"W": plasma.electric}}
    for end in (1, 2, 2):
        result = solve(plasma.equation, (0, end), {"f": plasma.start}, times=[0], grid=(plasma.x, plasma.v), **options)
    loaded = load(folder / "run")
    assert loaded.final["phi"].shape == (32, 1) and np.array_equal(loaded.expectations, result.expectations)
    assert loaded.expectations["W"][0] == pytest.approx(32 * 0.2**2 / 4, rel=1e-3)
    for name, X in once(plasma.dense, 2).items():
        assert error(loaded.final[name], X) < 1e-4


def staggered(n):
    """Returns the differences and the means from the cells of (0, 1) to the faces between them."""
    return n * sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)), sparse.diags([0.5, 0.5], [0, 1], (n - 1, n))


def along(M, X, mode):
    return np.moveaxis(np.tensordot(M.toarray(), X, (1, mode)), 0, mode)


def test_chemotaxis_with_a_signal_at_rest_on_a_staggered_grid_in_three_dimensions(once):
    sizes = (20, 16, 12)
    G, means = zip(*map(staggered, sizes))
    L = [-M.T @ M for M in G]
    fluxes = [
        Pointwise(lambda t, u, p: 2 * u * p, [Product({k: means[k]}), ("c", Product({k: G[k]}))], Product({k: G[k].T}))
        for k in range(3)
    ]
    signal = TensorEquation([L[0] - sparse.eye(20), *L[1:]], [read("u")])
    equation = Coupled({"u": TensorEquation([0.1 * M for M in L], fluxes), "c": algebraic(signal)})
    bumps = [1 + np.cos(np.pi * (np.arange(n) + 0.5) / n) / 2 for n in sizes]

    def reference():
        def slope(t, u):
            c = poisson(u, *signal.operators)
            flows = (2 * along(means[k], u, k) * along(G[k], c, k) - 0.1 * along(G[k], u, k) for k in range(3))
            return [sum(along(G[k].T, flow, k) for k, flow in enumerate(flows))]

        return dense_fields(slope, 0.1, [np.einsum("i,j,k", *bumps)])[0]

    final = solve(equation, (0, 0.1), {"u": Tucker(1.0, bumps)}, tolerance=1e-4).final
    u = once(reference)
    assert [*final] == ["u", "c"] and error(final["u"], u) < 1e-4
    assert error(final["c"], poisson(u, *signal.operators)) < 1e-4


def test_one_equation_takes_a_staggered_flux_of_a_narrow_bump_and_its_own_mean(once, folder):
    n = 400
    (G, means), z = staggered(n), (np.arange(n) + 0.5) / n
    flux = Pointwise(lambda t, u: u * u / 2, [Product(means, None)], Product(G.T, None))
    mean = Pointwise(lambda t, u, mean: mean - u, [Product(), Product(np.full((1, n), 1 / n), None)])
    equation = Equation(-1e-3 * G.T @ G, 0.1 * Ly, [flux, mean])
    start = LowRank(np.exp(-(((z - 0.31) / 0.01) ** 2)), None, 1 + np.sin(y) / 2)

    def slope(t, u):
        return [G.T @ ((means @ u) ** 2 / 2 - 1e-3 * G @ u) + 0.1 * u @ Ly + u.mean(axis=0) - u]

    for end in (0.005, 0.01):
        final = solve(equation, (0, end), start, tolerance=1e-4, out=folder / "run", resume=True).final
    assert error(final, once(dense_fields, slope, 0.01, [np.outer(start.U, start.V)])[0]) < 1e-4


def test_an_elastic_plate_is_a_wave_beside_its_moment(once):
    A, B = (0.05 * laplacian(n) for n in (36, 30))
    bending = Pointwise(lambda t, p, q: -p - q, [("m", Product(A, None)), ("m", Product(None, B))])
    curvature = Pointwise(lambda t, p, q: p + q, [("u", Product(A, None)), ("u", Product(None, B))])
    damping = Pointwise(lambda t, v: -v / 2, ["u_rate"])
    moment = algebraic(Equation(-sparse.eye(36), 0 * B, [curvature]))
    start = np.outer(np.sin(np.pi * grid(36)) ** 3, np.sin(2 * np.pi * grid(30)) + np.sin(np.pi * grid(30)))

    def slopes(t, u, v):
        m = A @ u + u @ B
        return [v, A @ u + u @ B - A @ m - m @ B - v / 2]

    equation = Coupled({"u": wave(Equation(A, B, [bending, damping])), "m": moment})
    final = solve(equation, (0, 0.7), {"u": start}, tolerance=1e-4).final
    u, v = once(dense_fields, slopes, 0.7, [start, 0 * start])
    assert max(error(final["u"], u), error(final["u_rate"], v), error(final["m"], A @ u + u @ B)) < 1e-4


CONDUCTIVITY = sparse.diags(1 + 3 * np.sin(x) ** 2)
CIRCLES = {
    "a chain against the order given": (
        {"p": Equation(Lx, Ly, [read("q")]), "q": Equation(Lx - sparse.eye(48), Ly, [read("u")])},
        lambda p, q, u: (Lx @ p + p @ Ly + q, Lx @ q + q @ Ly - q + u),
    ),
    "a circle of two": (
        {
            "p": Equation(Lx - sparse.eye(48), Ly, [read("q"), read("u")]),
            "q": Equation(Lx, Ly, [Pointwise(lambda t, p, q: -p - 2 * q, ["p", "q"])]),
        },
        lambda p, q, u: (Lx @ p + p @ Ly - p + q + u, Lx @ q + q @ Ly - p - 2 * q),
    ),
    "Poisson-Boltzmann, and a varying coefficient": (
        {
            "p": Equation(Lx, Ly, [Pointwise(lambda t, p, u: 3 * u - np.sinh(p), ["p", "u"])]),
            "q": Equation(
                Lx, 0 * Ly, [Product(CONDUCTIVITY, Ly), Pointwise(lambda t, u: u, [("u", Product(None, Dy))])]
            ),
        },
        lambda p, q, u: (Lx @ p + p @ Ly + 3 * u - np.sinh(p), Lx @ q + CONDUCTIVITY @ q @ Ly + u @ Dy),
    ),
    "formulas": (
        {
            "p": Equation(0 * Lx, 0 * Ly, [Polynomial([0, -1]), read("q")]),
            "q": Equation(-sparse.eye(48), 0 * Ly, [Pointwise(lambda t, u: u * u, ["u"])]),
        },
        lambda p, q, u: (q - p, u * u - q),
    ),
}


@pytest.mark.parametrize("name", CIRCLES)
def test_algebraic_fields_that_read_each_other_solve_their_equations(name):
    fields, residuals = CIRCLES[name]
    equation = Coupled({key: algebraic(own) for key, own in fields.items()} | {"u": Equation(0.1 * Lx, 0.1 * Ly)})
    final = solve(equation, (0, 1), {"u": RIPPLES}, tolerance=1e-7).final
    p, q, u = (final[key].dense() for key in "pqu")
    assert error(u, la.expm(0.1 * Lx.toarray()) @ RIPPLES @ la.expm(0.1 * Ly.toarray())) < 1e-7
    assert max(map(la.norm, residuals(p, q, u))) < 2e-5 * la.norm(u)


def test_gauss_law_with_a_first_derivative_is_no_null_space():
    """The eigenvalues of the operator are imaginary."""
    field = algebraic(Equation(Dx, np.zeros((1, 1)), [Pointwise(lambda t, rho: -rho, ["rho"])]))
    start = LowRank(np.cos(x) + np.cos(3 * x), None, np.ones(1))
    equation = Coupled({"rho": Equation(-sparse.eye(48), np.zeros((1, 1))), "E": field})
    E = solve(equation, (0, 1), {"rho": start}, tolerance=1e-3).final["E"]
    assert error(E, la.pinv(Dx.toarray()) @ start.U / np.e) < 1e-3


@pytest.mark.parametrize("at_rest", [False, True])
def test_the_steady_state_of_two_fields(once, at_rest):
    n = 30
    L, one = laplacian(n), np.ones(n)
    u = Equation(L, L, [Source(10 * one, one), Pointwise(lambda t, u, v: -5 * u * v, ["u", "v"])])
    v = Equation(L, L, [Pointwise(lambda t, u, v: 20 * u - v, ["u", "v"])])

    def reference():
        K, u = -sparse.kronsum(L, L, "csc"), np.zeros(n * n)
        for _ in range(12):
            v = spsolve(K + sparse.eye(n * n), 20 * u)
            u = spsolve(K + sparse.diags(5 * v), np.full(n * n, 10.0))
        return {"u": u.reshape(n, n), "v": v.reshape(n, n)}

    final = solve(Coupled({"u": u, "v": algebraic(v) if at_rest else v}), (0, np.inf), tolerance=1e-4).final
    for name, X in once(reference).items():
        assert error(final[name], X) < 1e-4


def test_own_terms_of_a_tensor_and_of_fields():
    """Each is a decay at the rate of a squared norm, so the norms solve small equations."""
    start = Tucker(1.0, [np.sin(x) / 5, np.cos(y) / 4, np.ones(9) / 3])
    tensor = TensorEquation([0 * Lx, 0 * Ly, np.zeros((9, 9))], [lambda t, X: -(X.norm() ** 2) * X])
    final = solve(tensor, (0, 1), start, tolerance=1e-5).final
    assert final.distance(start / np.sqrt(1 + 2 * start.norm() ** 2)) < 1e-5 * final.norm()
    u = Equation(0 * Lx, 0 * Ly, [lambda t, X: -(X["v"].norm() ** 2) * X["u"]])
    v = Equation(0 * Lx, 0 * Ly, [lambda t, X: X["u"]])
    mode = LowRank(np.sin(x) / 5, None, np.cos(y) / 4)
    size = mode.norm()
    a, b = solve_ivp(lambda t, z: [-((size * z[1]) ** 2) * z[0], z[0]], (0, 1), [1, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    final = solve(Coupled({"u": u, "v": v}), (0, 1), {"u": mode}, tolerance=1e-5).final
    assert final["u"].distance(a * mode) < 1e-5 * a * size and final["v"].distance(b * mode) < 1e-5 * b * size


def test_bad_fields_and_observables_get_one_clear_message():
    plasma = Plasma()
    start = {"f": plasma.start}
    with pytest.raises(InputError, match="phi is algebraic, so the others determine it"):
        solve(plasma.equation, (0, 1), start | {"phi": np.zeros((32, 1))})
    with pytest.raises(
        InputError, match=r"the observable W must return one number, not ndarray of the shape \(32, 1\)"
    ):
        solve(plasma.equation, (0, 1e6), start, observables={"W": lambda t, X: X["phi"].dense()})
    with pytest.raises(InputError, match="must return one number, not NoneType"):
        solve(plasma.equation, (0, 1e6), start, observables={"W": lambda t, X: None})
    f = plasma.equation.fields["f"]
    for item, message in (
        ("f", r"input 0 of .* has the shape \(32, 96\), which does not broadcast to \(32, 1\)"),
        (("f", Product(None, np.ones((1, 96)))), "the matrix for mode 1 of input 0 .* has 1 rows, but needs 96"),
    ):
        phi = algebraic(Equation(plasma.L, np.zeros((1, 1)), [Pointwise(lambda t, rho: rho, [item])]))
        with pytest.raises(InputError, match=message):
            solve(Coupled({"f": f, "phi": phi}), (0, 1), start)
    decay = Equation(Lx, Ly)
    with pytest.raises(InputError, match="nothing determines the algebraic field p"):
        solve(Coupled({"u": decay, "p": algebraic(Equation(0 * Lx, 0 * Ly, [read("u")]))}), (0, 1), {"u": RIPPLES})
    impossible = algebraic(Equation(-sparse.eye(48), 0 * Ly, [Pointwise(lambda t, p: 1 + p * p)]))
    with pytest.raises(ComputationError, match=r"algebraic field\(s\) p does not converge"):
        solve(Coupled({"u": decay, "p": impossible}), (0, 1), {"u": RIPPLES})


PLASMA_FILE = """
[equation]
kind = "coupled"

[equation.fields.phi]
kind = "algebraic"
A = "plasma.mat:L"
B = "plasma.mat:one_zero"
pointwise = {function = "1 - rho", inputs = {rho = {field = "f", right = "weights.csv"}}}

[equation.fields.f]
A = "plasma.mat:x_zero"
B = "plasma.mat:v_zero"
product = {left = "plasma.mat:minus_D", right = "plasma.mat:V"}
pointwise = {function = "p * g", inputs = {p = {field = "phi", left = "plasma.mat:minus_D"}, g = {right = "DvT.mtx"}}}

[equation.fields.work]
A = "plasma.mat:x_zero"
B = "plasma.mat:one_zero"
term = {python = "own.py:potential"}

[grid]
x = {periodic = [0, "4 * pi"]}
v = "v.csv"

[initial.f]
expression = "(1 + 0.1 * cos(x / 2)) * exp(-v^2 / 2) / sqrt(2 * pi)"

[initial.work]
expression = "sin(x / 2)"

[time]
span = [0, 0.5]
tolerance = 1e-4

[output]
times = [0]
observables = {size = {python = "own.py:size"}}
"""


def test_a_plasma_from_a_problem_file_is_drawn_and_exported(folder, once, team):
    plasma = Plasma(ripple=0.1)

    def write():
        zeros = {"one_zero": np.zeros((1, 1)), "x_zero": 0 * plasma.D, "v_zero": np.zeros((96, 96))}
        scipy.io.savemat(folder / "plasma.mat", {"L": plasma.L, "minus_D": -plasma.D, "V": np.diag(plasma.v), **zeros})
        scipy.io.mmwrite(folder / "DvT.mtx", plasma.Dv.T)
        np.savetxt(folder / "weights.csv", plasma.weights)
        np.savetxt(folder / "v.csv", plasma.v)
        (folder / "own.py").write_text('potential = lambda t, X: X["phi"]\nsize = lambda t, X: X["phi"].norm()\n')
        (folder / "plasma.toml").write_text(PLASMA_FILE)

    once(write)
    out = str(folder / "out")
    assert main(["run", str(folder / "plasma.toml"), "--out", out]) == 0
    right = once(plasma.dense, 0.5)
    assert load(out).expectations["size"][-1] == pytest.approx(la.norm(right["phi"]), rel=1e-4)
    if team.rank == 0:
        for command in (["plot", out], ["info", out], ["export", out, f"{out}.nc"], ["export", out, f"{out}.vtr"]):
            assert main(command) == 0
        assert (folder / "out" / "plots" / "field_phi.png").exists()
        with xarray.open_dataset(f"{out}.nc") as exported:
            assert exported["phi"].dims == ("x",) and exported["f"].dims == ("x", "v")
            assert max(error(exported[name].values.reshape(X.shape), X) for name, X in right.items()) < 1e-4
