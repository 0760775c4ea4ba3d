"""Pointwise terms, coupled fields and waves on rectangular grids, against dense solutions by SciPy."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sparse
from fields import dense_fields, periodic
from oracles import dense, error, grid, laplacian, mass_matrix, order
from scipy.fft import dst

from perk_dist import (
    Coupled,
    Equation,
    InputError,
    LowRank,
    Pointwise,
    Product,
    Source,
    TensorEquation,
    Tucker,
    load,
    solve,
    wave,
)
from perk_dist.examples import fields as built_in
from perk_dist.parallel.layout import Layout

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
(x, Dx, Lx), (y, Dy, Ly) = periodic(36), periodic(27)
SMOOTH = 0.7 * np.outer(np.sin(x), np.cos(y)) + 0.3 * np.sin(y + 1)
BUMP = np.outer(np.exp(-3 * (x - 3) ** 2), np.exp(-3 * (y - 3.3) ** 2))
ONE = LowRank(np.ones(36), None, np.ones(27), global_shape=(36, 27))


def laplace(u):
    return Lx @ u + u @ Ly


def burgers():
    terms = [Pointwise(lambda t, u: -u * u / 2, outer=outer) for outer in (Product(Dx, None), Product(None, Dy.T))]
    return Equation(0.05 * Lx, 0.05 * Ly, terms), SMOOTH, lambda t, u: 0.05 * laplace(u) - (Dx @ u**2 + u**2 @ Dy.T) / 2


def gross_pitaevskii():
    def f(t, u, x, y):
        return -1j * (np.sqrt(1 + (x - 3) ** 2 + 2 * (y - 3) ** 2 + (x - 3) * (y - 3)) + 3 * abs(u) ** 2) * u

    equation = Equation(0.1j * Lx, 0.1j * Ly, [Pointwise(f, grid=(x, y))])
    return equation, BUMP + 0j, lambda t, u: 0.1j * laplace(u) + f(t, u, x[:, None], y)


def cahn_hilliard():
    terms = [Pointwise(lambda t, u: u**3, outer=outer) for outer in (Product(Lx, None), Product(None, Ly))]
    equation = Equation(-0.05 * Lx @ Lx - Lx, -0.05 * Ly @ Ly - Ly, [Product(-0.1 * Lx, Ly), *terms])
    return equation, SMOOTH / 2, lambda t, u: laplace(u**3 - u - 0.05 * laplace(u))


def both_derivatives():
    def f(t, p, q, x, y):
        return np.hypot(p, q) * np.sin(x + y + t)

    equation = Equation(0.1 * Lx, 0.1 * Ly, [Pointwise(f, [Product(Dx, None), Product(None, Dy.T)], grid=(x, y))])
    return equation, SMOOTH, lambda t, u: 0.1 * laplace(u) + f(t, Dx @ u, u @ Dy.T, x[:, None], y)


def stiff_derivatives():
    """A and B are zero, so all the stiffness is in the term."""
    term = Pointwise(lambda t, u, p, q: u * u * (p + q), [Product(), Product(Lx, None), Product(None, Ly)])
    return Equation(0 * Lx, 0 * Ly, [term]), 1.5 + SMOOTH, lambda t, u: u * u * laplace(u)


def narrow_source():
    """It depends on the coordinates alone, and lies where the start has no feature."""

    def f(t, x, y):
        return np.exp(-20 * ((x - 1) ** 2 + (y - 5) ** 2 + (x - 1) * (y - 5)))

    equation = Equation(0.1 * Lx, 0.1 * Ly, [Pointwise(f, [], grid=(x, y))])
    return equation, BUMP, lambda t, u: 0.1 * laplace(u) + f(t, x[:, None], y)


@pytest.mark.parametrize(
    "problem", [burgers, gross_pitaevskii, cahn_hilliard, both_derivatives, stiff_derivatives, narrow_source]
)
def test_a_pointwise_term_matches_a_dense_solution(problem, once):
    equation, start, slope = problem()
    (exact,) = once(dense_fields, lambda t, u: [slope(t, u)], 0.4, [start])
    assert error(solve(equation, (0, 0.4), start, tolerance=1e-4).final, exact) < 1e-4


@pytest.mark.parametrize("options", [{"method": "runge"}, {"method": "runge", "krylov": "extended", "krylov_size": 3}])
def test_the_papers_methods_take_a_flux(options, once):
    equation, start, slope = burgers()
    (exact,), steps = once(dense_fields, lambda t, u: [slope(t, u)], 0.2, [start]), [0.1, 0.05]
    errors = [error(solve(equation, (0, 0.2), start, step=h, **options).final, exact) for h in steps]
    assert order(steps, errors) == pytest.approx(2, abs=0.2)


def test_a_function_may_overwrite_its_coordinates():
    def potential(t, u, x, y):
        x -= 0.5
        return -x * y * u

    x, y = grid(40), grid(30)
    equation = Equation(0 * laplacian(40), 0 * laplacian(30), [Pointwise(potential, grid=(x, y))])
    assert error(solve(equation, (0, 1), np.ones((40, 30))).final, np.exp(-np.outer(x - 0.5, y))) < 1e-6


def test_a_flux_with_mass_matrices(once):
    E, F = dense(mass_matrix(36)), dense(mass_matrix(27, 1))
    term = Pointwise(lambda t, u, p: -u * p, [Product(), Product(None, Dy.T)], Product(Dx, None, np.cos))

    def slope(t, u):
        load = 0.1 * (Lx @ u @ F + E @ u @ Ly) - np.cos(t) * Dx @ (u * (u @ Dy.T))
        return [np.linalg.solve(E, np.linalg.solve(F, load.T).T)]

    result = solve(Equation(0.1 * Lx, 0.1 * Ly, [term], E=E, F=F), (0, 0.2), SMOOTH, tolerance=1e-4)
    assert error(result.final, once(dense_fields, slope, 0.2, [SMOOTH])[0]) < 1e-4


def test_a_flux_on_a_fine_grid_keeps_small_bases(team):
    """Its start spans eigenvectors, whose residuals are rounding errors and no seed of an instability."""
    fine, D, L = periodic(8192)
    start = LowRank(
        np.column_stack([np.sin(fine), 1 + 0 * fine]), [0.7, 0.3], np.column_stack([np.cos(fine), np.sin(fine)])
    )
    terms = [Pointwise(lambda t, u: -u * u / 2, outer=outer) for outer in (Product(D, None), Product(None, D.T))]
    result = solve(Equation(0.05 * L, 0.05 * L, terms), (0, 0.1), start, tolerance=1e-3)
    assert result.history["basis_size"].max() < 30 and result.steps < 40


def test_a_ground_state_that_only_a_term_moves_is_no_seed():
    """On a fine grid the Gaussian is an eigenvector of the trap to within 1e-6."""
    z = np.linspace(-8, 8, 8000)
    H = 1j * (laplacian(8000) / 16**2 * (7999 / 8001) ** 2 - sparse.diags(z * z)) / 2
    start, term = (
        LowRank(np.exp(-((z - 1) ** 2) / 2), None, np.exp(-z * z / 2)),
        Pointwise(lambda t, u: -2j * abs(u) ** 2 * u),
    )
    result = solve(Equation(H, H, [term]), (0, 0.5), start, tolerance=1e-3, check=False)
    assert result.history["basis_size"].max() < 50
    assert result.final.norm() == pytest.approx(start.norm(), rel=1e-3)


def species(unit=1.0):
    def f(t, u, v):
        return 1 - 4 * u + u * u * v / unit

    def g(t, u, v):
        return 3 * unit * u - u * u * v

    parts = {"u": (0.05, f), "v": (0.2, g)}
    equation = Coupled({name: Equation(c * Lx, c * Ly, [Pointwise(h, ["u", "v"])]) for name, (c, h) in parts.items()})
    return equation, lambda t, u, v: [0.05 * laplace(u) + f(t, u, v), 0.2 * laplace(v) + g(t, u, v)]


@pytest.mark.parametrize(("unit", "method"), [(1e-10, "auto"), (1e8, "implicit"), (1.0, "rk3")])
def test_each_species_meets_the_tolerance_in_its_own_units(unit, method, once):
    """The second has no start, so it starts from zero."""
    result = solve(species(unit)[0], (0, 0.5), {"u": 1 + SMOOTH}, tolerance=1e-4, times=[0.2], method=method)
    for t in (0.2, 0.5):
        u, v = once(dense_fields, species()[1], t, [1 + SMOOTH, 0 * SMOOTH])
        assert error(result.snapshots[t]["u"], u) < 1e-4
        assert error(result.snapshots[t]["v"], unit * v) < 1e-4


def test_a_field_reads_the_derivative_of_another(once):
    flux = Pointwise(lambda t, u, p: -u * p, ["u", ("v", Product(Dx, None))], Product(Dx, None))
    fields = {"u": Equation(0.2 * Lx, 0.2 * Ly, [flux]), "v": Equation(Lx, Ly, [Pointwise(lambda t, u: u, ["u"])])}
    exact = once(
        dense_fields,
        lambda t, u, v: [0.2 * laplace(u) - Dx @ (u * (Dx @ v)), laplace(v) + u],
        0.3,
        [1 + SMOOTH, BUMP],
    )
    final = solve(Coupled(fields), (0, 0.3), {"u": 1 + SMOOTH, "v": BUMP}, tolerance=1e-4).final
    assert max(map(error, final.values(), exact)) < 1e-4


def test_the_smallest_fields_and_one_that_stays_zero():
    zero = np.zeros((1, 1))
    turn = {"u": Pointwise(lambda t, v: v, ["v"]), "v": Pointwise(lambda t, u: -u, ["u"])}
    equation = Coupled({name: Equation(zero, zero, [term]) for name, term in turn.items()} | {"w": Equation(zero)})
    final = solve(equation, (0, 1), {"u": np.ones((1, 1))}).final
    assert [X.dense().item() for X in final.values()] == pytest.approx([np.cos(1), -np.sin(1), 0], abs=1e-6)
    free = solve(wave(Equation(zero, zero, [Source([2.0])])), (0, 3)).final
    assert [X.dense().item() for X in free.values()] == pytest.approx([18, 12])


@pytest.mark.parametrize("n", [40, 4000])
def test_a_wave_is_exact_keeps_its_energy_and_takes_as_few_steps_on_any_grid(n, team):
    model, A = built_in.Membrane(Layout.even(team, n)), laplacian(n)
    result = solve(model.equation, (0, 0.5), model.start, tolerance=1e-5, times=[0])
    start, end = (
        X["rate"].norm() ** 2 - X["value"].inner(X["value"].apply(A) + X["value"].apply(None, A))
        for X in result.snapshots.values()
    )
    assert model.error(0.5, result.final["value"]) < 1e-5
    assert end == pytest.approx(start, rel=1e-5)
    assert result.steps < 60 and result.history["basis_size"].max() < 100


def test_a_bump_that_does_not_quite_vanish_at_the_wall_is_not_resolved_for_ever():
    z, A = grid(8000), laplacian(8000)
    start = LowRank(np.exp(-((z - 0.5) ** 2) / 0.01), None, np.exp(-((z - 0.4) ** 2) / 0.01))
    result = solve(wave(Equation(A)), (0, 0.5), {"value": start}, tolerance=2e-5, check=False)
    assert result.history["basis_size"].max() < 100


def test_a_jump_at_the_wall_is_given_up_and_counts_in_the_estimate(monkeypatch, recwarn):
    monkeypatch.setattr("perk_dist.integrate.stepping.wave_control.ROUGH_COLUMNS", 40)
    n, z = 1500, grid(1500)
    u, v = np.exp(-100 * (z - 0.3) ** 2), np.sin(np.pi * z)
    result = solve(wave(Equation(laplacian(n))), (0, 0.5), {"value": LowRank(u, None, v)}, tolerance=1e-5)
    a = 2 * (n + 1) * np.sin(np.pi * z / 2)
    w, c = np.hypot(a, a[0]), dst(u, 1, norm="ortho")
    value, rate = (np.outer(dst(c * f, 1, norm="ortho"), v) for f in (np.cos(w / 2), -w * np.sin(w / 2)))
    assert "the wave is not smooth" in result.warnings[0] and result.history["basis_size"].max() < 200
    assert error(result.final["value"], value) < u[0]
    assert result.error_estimate / 10 < error(result.final["rate"], rate) < result.error_estimate


@pytest.mark.parametrize("damping", [0.0, 0.5])
def test_sine_gordon(damping, once):
    terms = [Pointwise(lambda t, u: -np.sin(u))] + [Pointwise(lambda t, v: -damping * v, ["rate"])] * bool(damping)
    exact = once(dense_fields, lambda t, u, v: [v, laplace(u) - np.sin(u) - damping * v], 1, [3 * BUMP, SMOOTH])
    final = solve(wave(Equation(Lx, Ly, terms)), (0, 1), {"value": 3 * BUMP, "rate": SMOOTH}, tolerance=1e-4).final
    assert max(map(error, final.values(), exact)) < 1e-4


def test_a_wave_in_three_modes_with_a_mass_matrix():
    sizes, E = (14, 11, 9), dense(mass_matrix(14))
    values, vectors = np.linalg.eig(np.linalg.solve(E, dense(laplacian(14))))
    sines = [np.sin(np.pi * grid(n)) for n in sizes[1:]]
    rate = values.max() + sum((laplacian(len(s)) @ s)[0] / s[0] for s in sines)
    start = Tucker(1.0, [vectors[:, values.argmax()], *sines])
    equation = wave(TensorEquation([*map(laplacian, sizes)], masses=[E, None, None]))
    final = solve(equation, (0, 0.7), {"value": start}).final
    assert final["value"].distance(np.cos(0.7 * (-rate) ** 0.5) * start) < 1e-6 * start.norm()


def test_burgers_in_three_modes(team, once):
    sizes = (16, 14, 12)
    equation, start = built_in.burgers([Layout.even(team, n) for n in sizes])

    def slope(t, u):
        parts = enumerate(map(periodic, sizes))
        return [sum(np.apply_along_axis(lambda v: 0.05 * L @ v - D @ v**2 / 2, k, u) for k, (_, D, L) in parts)]  # noqa: B023

    (exact,) = once(dense_fields, slope, 0.3, [start.dense()], rtol=1e-6)
    assert solve(equation, (0, 0.3), start, tolerance=1e-4).final.distance(exact) < 1e-4 * np.linalg.norm(exact)


def saved_species(folder, end):
    outputs = {"times": [0.1], "observables": {"mass": {"v": ONE}}, "grid": (x, y), "out": folder, "resume": True}
    return solve(species()[0], (0, end), {"u": 1 + SMOOTH}, tolerance=1e-4, krylov="adaptive", **outputs)


def saved_wave(folder, end):
    equation = wave(Equation(Lx, Ly, [Pointwise(lambda t, u: -np.sin(u))]))
    return solve(equation, (0, end), {"value": BUMP}, tolerance=1e-4, krylov="adaptive", out=folder, resume=True)


@pytest.mark.parametrize("name", ["species", "wave"])
def test_fields_of_format_version_3_open_and_resume(name, folder, once):
    once(shutil.copytree, Path(__file__).parents[1] / "fixtures" / "format-3" / name, folder / "run")
    slope, start, run = {
        "species": (species()[1], [1 + SMOOTH, 0 * SMOOTH], saved_species),
        "wave": (lambda t, u, v: [v, laplace(u) - np.sin(u)], [BUMP, 0 * BUMP], saved_wave),
    }[name]
    before = load(folder / "run")
    assert max(map(error, before.final.values(), once(dense_fields, slope, 0.2, start))) < 1e-4
    after, exact = run(folder / "run", 0.4), once(dense_fields, slope, 0.4, start)
    assert max(map(error, after.final.values(), exact)) < 1e-4
    if name == "species":
        assert after.expectations["mass"][-1] == pytest.approx(exact[1].sum(), rel=1e-4)
        assert list(before.grid) == ["x", "y"] and np.array_equal(before.grid["y"], y)
        with pytest.raises(InputError, match="problem has changed"):
            solve(species(2.0)[0], (0, 1), {"u": 1 + SMOOTH}, tolerance=1e-4, out=folder / "run", resume=True)


def with_term(term):
    return Equation(Lx, Ly, [term])


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        (with_term(Pointwise(lambda t, u: u, grid=(x, y))), {}, r"must take 4 arguments: t, 1 input\(s\) and 2 coord"),
        (with_term(Pointwise(np.sin)), {}, "must take 2 arguments"),
        (
            with_term(Pointwise(lambda t, u, x, y: u, grid=(x, x))),
            {},
            "grid of mode 1 has 36 points, but that mode has 27",
        ),
        (with_term(Pointwise(lambda t, u, x, y: u, grid=[x])), {}, "list of 2 arrays"),
        (with_term(Pointwise(lambda t, v: v, ["v"])), {}, "unknown field 'v'; only a Coupled"),
        (with_term(Pointwise(lambda t, u: u, outer=Dx)), {}, "outer must be a Product"),
        (with_term(Pointwise(lambda t, u: u, [Dx])), {}, "must be a Product or a field's name"),
        (Coupled({"u": with_term(Pointwise(lambda t, v: v, ["v"]))}), {}, "unknown field 'v'; the fields are u"),
        (species()[0], {"initial": {"w": BUMP}}, "the start names the unknown field 'w'"),
        (species()[0], {"initial": BUMP}, "must be a mapping by name"),
        (species()[0], {"initial": {"v": BUMP.T}}, "in the field v: .* 27 rows"),
        (species()[0], {"observables": {"mass": ONE}}, "must name the field"),
        (Coupled({"u": Equation(Lx, Ly), "v": TensorEquation([Lx, Ly])}), {}, "must both have an Equation"),
        (wave(Equation(Lx, Ly, E=-sparse.eye(36))), {}, "positive definite"),
        (Equation(Lx, Ly), {"initial": {"value": BUMP}}, "takes its start by name"),
    ],
)
def test_bad_input_gets_one_message(equation, options, message):
    with pytest.raises(InputError, match=message):
        solve(equation, (0, 1), **options)
