"""Balanced truncation, against published Hankel values, dense Gramians and the plant's own frequency response."""

import io
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from descriptors import cavity, power_grid, saddle_point
from oracles import data, dense, grid, laplacian, mass_matrix, riccati_solution
from scipy.sparse.linalg import aslinearoperator, splu
from surveys.everyday import transfer_function
from surveys.trials import trial

from perk_dist import InputError, PerkWarning, Varying, balanced_truncation, second_order, solve
from perk_dist.linalg.solvers import resolvents
from perk_dist.linalg.solvers.strategies import solves_transposed

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
x = grid(60)
ROD = (
    laplacian(60, 8.0),
    np.column_stack([x < 0.2, abs(x - 0.7) < 0.1]) * 1.0,
    np.array([abs(x - 0.5) < 0.1, x > 0.9, x**2]) * 1.0,
    mass_matrix(60),
)


def worst_error(model, A, B, C, E=None, D=0.0, count=12):
    """On a grid of frequencies round the model's poles, and at its resonances."""
    poles, E = np.linalg.eigvals(model.A), sparse.eye(A.shape[0]) if E is None else E
    w = [*np.geomspace(abs(poles).min() / 100, abs(poles).max() * 100, count), *abs(poles.imag)[: count // 2]]
    G = [dense(C) @ splu(sparse.csc_matrix(1j * each * E - A)).solve(dense(B) + 0j) + D for each in w]
    return np.linalg.norm(G - model.response(w), 2, (1, 2)).max()


def assert_within_bound(model, once, *plant, **options):
    assert np.linalg.eigvals(model.A).real.max() < 0
    assert model.error_bound / 100 < once(worst_error, model, *plant, **options) <= model.error_bound


def hankel_values(P, Q):
    return np.sqrt(np.sort(abs(np.linalg.eigvals(P @ Q)))[::-1])


@pytest.mark.parametrize(("name", "order"), [("heat", 8), ("building", 20), ("cdplayer", 20)])
def test_the_published_hankel_values(name, order, once):
    given = scipy.io.loadmat(data(f"slicot/{name}.mat"))
    plant, published = [sparse.csr_matrix(given[key]).astype(float) for key in "ABC"], given["hsv"].ravel()
    model = balanced_truncation(*(given[key] for key in "ABC"), order=order)
    assert model.hankel_values[:order] == pytest.approx(published[:order], rel=1e-3)
    assert model.hankel_values == pytest.approx(published[: len(model.hankel_values)], rel=0.03)
    assert 0.999 < model.error_bound / (2 * published[order:].sum()) < 1.05
    assert_within_bound(model, once, *plant)


def test_the_smallest_plants():
    model = balanced_truncation(-2 * np.eye(1), [3.0], [4.0], D=5.0)
    assert [model.A.item(), (model.C @ model.B).item(), model.D.item()] == pytest.approx([-2, 12, 5])
    assert model.hankel_values == pytest.approx([3]) and model.error_bound < 1e-11
    A, B, C = -np.diag([1.0, 2, 3]), np.array([1.0, 1, 0]), np.array([1.0, 0, 1])  # only the first state is both
    assert pytest.approx(-np.eye(1)) == balanced_truncation(A, B, C).A
    nothing = balanced_truncation(A, 0 * B, C)
    assert nothing.A.shape == (0, 0) and nothing.error_bound == 0 and not nothing.response([1.0]).any()


@pytest.mark.parametrize("unit", [1.0, 1e5, 1j])
def test_a_tolerance_takes_the_least_order_in_any_units(unit, team, once):
    A, B, C, E = ROD
    states = sparse.diags(unit ** np.cos(np.arange(60)))
    A, C, E = (A + (unit == 1j) * 30j * sparse.diags(x)) @ states, C @ states, E @ states
    model = balanced_truncation(A, B, C, E=E, D=np.ones((3, 2)), tolerance=1e-4)
    values, order = model.hankel_values, len(model.A)
    assert model.error_bound <= 1e-4 * values[0] < 2.1 * values[order - 1 :].sum()
    assert_within_bound(model, once, A, B, C, E, D=1.0)
    V, W = team.whole(model.V), team.whole(model.W).conj().T
    assert np.allclose(W @ (E @ V), np.eye(order)) and np.allclose(C @ V, model.C)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("modal", {}),
        ("graded", {}),
        ("with a mass matrix", {}),
        ("modal", {"kind": "lqg"}),
        ("graded", {"horizon": 0.2}),
    ],
)
def test_units_that_the_operator_does_not_show_change_nothing(name, options, team):
    """A diagonal A has no couplings to balance, and units that change slowly look like convection."""
    A, B, C, E = (-sparse.diags(1.0 + np.arange(60)) if name == "modal" else ROD[0]), *ROD[1:]
    E = E if "mass" in name else sparse.eye(60)
    expected = balanced_truncation(A, B, C, E=E, order=4, **options)
    T, inverse = (sparse.diags(np.geomspace(1e-4, 1e4, 60) ** power) for power in (1, -1))
    A, B, C, E = T @ A @ inverse, T @ B, C @ inverse, T @ E @ inverse
    model = balanced_truncation(A, B, C, E=E if "mass" in name else None, order=4, **options)
    assert model.hankel_values[:4] == pytest.approx(expected.hankel_values[:4], rel=1e-3)
    assert model.error_bound == pytest.approx(expected.error_bound, rel=0.05, nan_ok=True)
    assert np.allclose(team.whole(model.W).T @ (E @ team.whole(model.V)), np.eye(4))


def test_the_units_of_a_shell_change_nothing_or_are_told(team):
    A, units = aslinearoperator(-np.diag([1.0, 2, 3])), np.array([1e8, 1, 1e-8])
    expected = np.linalg.eigvalsh(1 / np.add.outer([1, 2, 3], [1, 2, 3]))[-1]
    assert balanced_truncation(A, units, 1 / units, order=1).hankel_values[0] == pytest.approx(expected, rel=1e-3)
    with pytest.warns(PerkWarning, match="out of balance") if team.rank == 0 else nullcontext():
        balanced_truncation(A, units, 1 / units, order=1, horizon=1)


@pytest.mark.parametrize("seed", [0, 1, 112, 295])
def test_the_companion_form_of_a_slow_plant(seed):
    found = trial(seed, families=[transfer_function])
    assert not found.faults() and not found.warning, found


@pytest.mark.parametrize("order", [1, 4, 9])
def test_the_bound_holds_where_it_is_attained(order):
    """For a symmetric plant the error at rest is twice the sum of the dropped values."""
    A, b = laplacian(3000), 1.0 * (grid(3000) < 0.3)
    model = balanced_truncation(A, b, b, order=order)
    error = -b @ splu(A.tocsc()).solve(b) - model.response([0.0]).real.item()
    assert error <= model.error_bound < 1.05 * error


def test_what_is_out_of_reach_is_told(team):
    for options, message in [
        ({"order": 59}, "the order 59 is out of reach: only"),
        ({"tolerance": 1e-15}, "tolerance 1.0e-15 is out of reach"),
        ({"tolerance": 1e-8, "order": 3}, "tolerance 1.0e-08 is not met: the order 3 reaches"),
    ]:
        with pytest.warns(PerkWarning) if team.rank == 0 else nullcontext():
            model = balanced_truncation(*ROD[:3], E=ROD[3], **options)
        assert message in model.warnings[0] and len(model.A) < 59


@pytest.mark.parametrize("growth", [0.0, 40.0])
def test_time_limited_and_lqg_values_are_those_of_dense_solutions(growth, once):
    A, B, C, E = ROD
    A, D = A + growth * E, np.array([[0.5, 0], [0.2, 1], [0, -0.3]])
    a, b = np.linalg.solve(dense(E), dense(A)), np.linalg.solve(dense(E), B)

    def limited(a, b):
        P, flow = scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T), scipy.linalg.expm(0.05 * a)
        return P - flow @ P @ flow.T

    def regulator(a, b, c, d):
        return scipy.linalg.solve_continuous_are(a, b, c.T @ c, np.eye(d.shape[1]) + d.T @ d, s=c.T @ d)

    for options, P, Q in [
        ({"horizon": 0.05}, limited(a, b), limited(a.T, C.T)),
        ({"kind": "lqg", "D": D}, regulator(a.T, C.T, b.T, D.T), regulator(a, b, C, D)),
        ({"kind": "LQG", "horizon": 0.05}, riccati_solution(a.T, C.T, b.T, 0.05), riccati_solution(a, b, C, 0.05)),
    ]:
        model = balanced_truncation(A, B, C, E=E, order=6, **options)
        assert model.hankel_values[:6] == pytest.approx(hankel_values(P, Q)[:6], rel=1e-3)
        assert np.isnan(model.error_bound)


def with_algebraic_part():
    """Of index 1, with inputs and outputs on the algebraic part, and its equations in another order."""
    random = np.random.default_rng(0)
    A = scipy.linalg.block_diag(dense(ROD[0]), -100 * np.eye(9))
    A += 20 * random.random(A.shape) * (random.random(A.shape) < 0.03)
    B, C = np.vstack([ROD[1], 30 * random.random((9, 2))]), np.hstack([ROD[2], 30 * random.random((3, 9))])
    rows, E = random.permutation(69), scipy.linalg.block_diag(dense(ROD[3]), np.zeros((9, 9)))
    return A[rows], B[rows], C, E[rows]


def flow(pressure_seen, inflow):
    """Stokes flow with one pressure fixed. An output may see a pressure, and an input may drive the divergence."""
    A, G, M, B, C = cavity(6)
    A, B, C, E = saddle_point(A, G[:, 1:], M, B, C)
    C[0, -4], B[-9, 1] = pressure_seen, inflow
    return A, B, C, E


@pytest.mark.parametrize(
    "plant", [with_algebraic_part(), flow(1, 0), flow(0, 3)], ids=["index 1", "pressure", "inflow"]
)
def test_constraints_pass_through(plant, team, once):
    A, B, C, E = plant
    model = balanced_truncation(A, B, C, E=E, tolerance=1e-3)
    assert abs(model.D).max() > 1e-3
    assert_within_bound(model, once, *plant)
    V, W = team.whole(model.V), team.whole(model.W).T
    assert np.allclose(W @ B, model.B) and np.allclose(C @ V, model.C)
    # The LQG values belong to the transfer function, so an accurate model has them too.
    small = balanced_truncation(A, B, C, E=E, tolerance=1e-6)
    values = [
        balanced_truncation(*matrices, kind="lqg", order=3, **more).hankel_values[:3]
        for matrices, more in (((A, B, C), {"E": E}), ((small.A, small.B, small.C), {"D": small.D}))
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-3)


def test_a_second_order_plant(once):
    K, M = -laplacian(40), mass_matrix(40)
    parts = M, 0.02 * K + M, K, 1.0 * (grid(40) < 0.3)[:, None], np.eye(40)[[25]]
    first = second_order(*parts)
    model, identity = balanced_truncation(first.A, first.B, first.C, E=first.E, order=6), sparse.eye(40)
    A, E = sparse.bmat([[None, identity], [-K, -parts[1]]]), sparse.block_diag([identity, M])
    assert_within_bound(model, once, A, np.pad(parts[3], ((40, 0), (0, 0))), np.pad(parts[4], ((0, 0), (0, 40))), E)


@pytest.mark.long
def test_a_stiff_string_in_si_units():
    """Rounding stalls the rounds of its observability Gramian. The reference is the same string by modes."""
    n, b, c = 620, 1.0 * (grid(620) < 0.3), np.eye(620)[450]
    K, M = -1e10 * laplacian(n), 1e-3 * mass_matrix(n)
    plant = second_order(M, 1e-7 * K + M, K, b[:, None], c[None])
    model = balanced_truncation(plant.A, plant.B, plant.C, E=plant.E, order=6)
    squares, V = scipy.linalg.eigh(dense(K), dense(M), subset_by_index=(0, 149))
    w, gains = np.sqrt(squares), (b @ V) * (c @ V) / np.sqrt(squares)
    A = np.block([[0 * np.diag(w), np.diag(w)], [-np.diag(w), -np.diag(1e-7 * squares + 1)]])
    B, C = np.r_[0 * w, abs(gains) ** 0.5], np.r_[gains / abs(gains) ** 0.5, 0 * w]
    expected = np.sort(abs(np.linalg.eigvals(scipy.linalg.solve_sylvester(A, A, -np.outer(B, C)))))[::-1]
    assert model.hankel_values[:6] == pytest.approx(expected[:6], rel=1e-3)


def rail():
    return [scipy.io.mmread(io.BytesIO(next(data("rail").glob(f"*1357*.{k}")).read_bytes())).tocsr() for k in "ABCE"]


def oseen():
    return saddle_point(*(scipy.io.mmread(data(f"oseen/{name}.mtx.gz")) for name in "AGMBC"))


def triple_chain():
    M, D, K = (scipy.io.mmread(data(f"triple-chain/{name}.mtx")).tocsr() for name in "MDK")
    B, identity = np.repeat([0.0, 1.0], 301)[:, None], sparse.eye(301)
    return sparse.bmat([[None, identity], [-K, -D]]), B, B.T, sparse.block_diag([identity, M])


@pytest.mark.long
@pytest.mark.parametrize("plant", [rail, power_grid, oseen, triple_chain])
def test_public_plants_stay_within_the_bound(plant, once):
    A, B, C, E = plant()
    assert_within_bound(balanced_truncation(A, B, C, E=E, order=12), once, A, B, C, E, count=6)


@pytest.mark.skipif(not solves_transposed(), reason="this PETSc's direct solver has no transposed solve")
@pytest.mark.parametrize("wind", [0.0, 30.0])
def test_the_gramians_share_their_factorisations(wind, monkeypatch, once):
    """With a rotating wind the poles are complex, and the second Gramian needs the transposes."""
    made, make, z = [], resolvents._Kept._make, grid(24)
    monkeypatch.setattr(resolvents._Kept, "_make", lambda kept, *given: made.append(given[0]) or make(kept, *given))
    D, Z = sparse.diags([-12.5, 12.5], [-1, 1], (24, 24)), sparse.diags(z - 0.5)
    A = sparse.kronsum(laplacian(24), laplacian(24)) + wind * (sparse.kron(D, Z) - sparse.kron(Z, D))
    B, C = np.kron(z < 0.3, z < 0.5)[:, None] * 1.0, np.kron(z > 0.6, z > 0.2)[None] * 1.0
    monkeypatch.setitem(solve.__kwdefaults__, "krylov", "adaptive")
    assert_within_bound(balanced_truncation(A, B, C, order=4), once, A, B, C, count=6)
    assert len(made) == len(set(made))


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        ((ROD[0] + 99 * sparse.eye(60), *ROD[1:3]), {}, 'not stable, so reduce it with kind = "lqg"'),
        ((np.eye(2, k=1), [0.0, 1], [1.0, 0]), {}, "lqg"),
        ((np.diag([1.0, -1]), [0.0, 1], [1.0, 1]), {"kind": "lqg"}, "stabilisable and detectable"),
        (flow(1, 3)[:3], {"E": flow(1, 3)[3]}, "derivative of the inputs"),
        (ROD[:3], {"D": np.ones((2, 3))}, "D is 2 x 3, but C has 3 rows"),
        (ROD[:3], {"order": 0}, "order must be positive"),
        (ROD[:3], {"horizon": -1}, "horizon must be positive"),
        (ROD[:3], {"kind": "lqr"}, "did you mean 'lqg'"),
        ((Varying([(ROD[0], np.cos)]), *ROD[1:3]), {}, "must be constant"),
        ((ROD[0], ROD[1][1:], ROD[2]), {}, "B has 59 rows"),
    ],
)
def test_bad_input_gets_one_message(plant, options, message):
    with pytest.raises(InputError, match=message):
        balanced_truncation(*plant, **options)
