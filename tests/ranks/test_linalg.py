from contextlib import ExitStack

import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import dense, error, laplacian, mass_matrix

from perk_dist import ComputationError, LowRank
from perk_dist.linalg.blocks.gram_schmidt import Orthonormal
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.compression import compress
from perk_dist.linalg.lowrank import is_hermitian
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers.fill import Fill
from perk_dist.linalg.solvers.groups import MEMORY_PART, Groups
from perk_dist.linalg.solvers.resolvents import KEPT_FACTORISATIONS
from perk_dist.linalg.solvers.strategies import Solver
from perk_dist.parallel.hashing import checksum, noise
from perk_dist.parallel.layout import Layout

pytestmark = pytest.mark.mpi


def whole(team, X):
    return np.vstack(team.comm.allgather(X))


def uneven(team, size, seed):
    """Odd seeds leave a rank without rows."""
    cuts = np.sort(np.random.default_rng(seed).integers(0, size + 1, team.size - 1))
    cuts = [0, *cuts, size]
    if seed % 2 and team.size > 1:
        cuts[1] = 0
    return Layout(team, size, int(cuts[team.rank]), int(cuts[team.rank + 1]))


def conditioned(rows, values, seed=0):
    random = np.random.default_rng(seed)
    U, V = (np.linalg.qr(random.standard_normal((size, len(values))))[0] for size in (rows, len(values)))
    return (U * values) @ V.T


@pytest.mark.parametrize("rows", [12, 700, 40_000])
@pytest.mark.parametrize("decades", [0, 8, 30])
def test_tsqr_is_orthogonal_at_any_condition(team, rows, decades):
    X, layout = conditioned(rows, np.logspace(0, -decades, 12)), uneven(team, rows, rows + decades // 8)
    Q, R = tsqr(team, X[layout.rows])
    Q = whole(team, Q)
    assert abs(Q.T @ Q - np.eye(Q.shape[1])).max() < 1e-14
    assert error(Q @ R, X) < 1e-14


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("rows", [2, 50])
def test_tsqr_reveals_repeated_and_zero_columns(team, rows, scale):
    a, b, c = np.random.default_rng(1).standard_normal((3, rows))
    X = scale * np.column_stack([a, 0 * a, b, a, a + b, c])
    Q, R = tsqr(team, X[Layout.even(team, rows).rows], rtol=1e-13)
    assert Q.shape[1] == min(3, rows)
    assert error(whole(team, Q) @ R, X) < 1e-14


@pytest.mark.parametrize("seed", range(4))
def test_gram_schmidt_deflates_nearly_dependent_blocks(team, seed):
    random, layout = np.random.default_rng(seed), uneven(team, 90, seed)
    basis, seen = Orthonormal(layout), random.standard_normal((90, 3))
    for novelty in [1, 1e-4, 1e-9, 1e-13, 0, 1e-17, *[1] * 30]:
        X = seen @ random.standard_normal((seen.shape[1], 4)) + novelty * random.standard_normal((90, 4))
        C = basis.absorb(X[layout.rows], 0.0)
        seen = whole(team, basis.columns)
        assert error(seen @ C, X) < 1e-14
        assert abs(seen.T @ seen - np.eye(basis.size)).max() < 1e-14
    assert basis.size == 90


@pytest.mark.parametrize("seed", range(4))
def test_gram_schmidt_keeps_all_that_an_oblique_projection_leaves(team, seed):
    random, layout = np.random.default_rng(seed), uneven(team, 20, seed)
    inside = np.linalg.qr(random.standard_normal((20, 6)))[0]
    tests = inside * np.exp(random.uniform(-1, 1, (20, 1)))
    projector = inside @ np.linalg.solve(tests.T @ inside, tests.T)
    basis = Orthonormal(layout, consistent=lambda X: (projector @ whole(team, X))[layout.rows])
    for stray in [1, 1e-6, 1e-13, 1, 1]:
        X = np.c_[inside @ random.standard_normal(6), stray * random.standard_normal(20)]
        C = basis.absorb(X[layout.rows], 0.0)
        Q = whole(team, basis.columns)
        assert error(Q @ C, projector @ X) < 1e-13
        assert abs(Q.T @ Q - np.eye(basis.size)).max() < 1e-14 and error(projector @ Q, Q) < 1e-13
    assert basis.size == 6


def operator(kind, n):
    random = np.random.default_rng(n)
    if kind == "scattered":
        return sparse.random(n, n, min(1, 6 / n), random_state=1, format="csr") - 4 * sparse.eye(n)
    if kind == "wide":
        offsets = [k for k in (-n + 2, -3, -1, 0, 2, n - 1) if abs(k) < n]
        bands = (sparse.diags(random.standard_normal(n - abs(k)), k, (n, n)) for k in offsets)
        return sum(bands) - 6 * sparse.eye(n)
    return laplacian(n, 30.0 * (kind != "dirichlet"), kind)


@pytest.mark.parametrize("kind", ["dirichlet", "periodic", "wide", "scattered"])
@pytest.mark.parametrize("n", [2, 3, 7, 61])
@pytest.mark.parametrize(("pole", "with_mass"), [(3.0, False), (2 + 40j, False), (0.5, True), (1 + 5j, True)])
def test_shifted_solves_match_dense_ones(team, kind, n, pole, with_mass):
    A, E = operator(kind, n).tocsr(), mass_matrix(n) if with_mass else sparse.eye(n, format="csr")
    layout, X = uneven(team, n, n + with_mass), np.random.default_rng(0).standard_normal((n, 3))
    with ExitStack() as cleanup:
        mass = Matrix(cleanup, layout, E[layout.rows]) if with_mass else None
        pencil = Pencil(Matrix(cleanup, layout, A[layout.rows]), mass, "left_", False)
        Y = whole(team, pencil.solve(pole, pencil.mass(X[layout.rows]), 1.0)[0])
        assert (pencil.resolvents.bands is None) == (kind == "scattered" and n == 61)
    assert error(Y, np.linalg.solve(dense(pole * E) - dense(A), E @ X)) < 1e-10


@pytest.mark.parametrize("chosen", [None, "lu"])
def test_a_pole_on_an_eigenvalue_is_moved(team, petsc_options, chosen):
    if chosen and team.size > 1:
        petsc_options(left_pc_type="redundant", left_ksp_type="preonly")
    elif chosen:
        petsc_options(left_pc_type=chosen)
    A, layout = sparse.diags(np.arange(1.0, 10), format="csr"), Layout.even(team, 9)
    with ExitStack() as cleanup:
        pencil = Pencil(Matrix(cleanup, layout, A[layout.rows]), None, "left_", True)
        Y, pole = pencil.solve(4.0, np.ones((layout.count, 1)), 1.0)
    assert pole != 4
    assert error(whole(team, Y)[:, 0], 1 / (pole - A.diagonal())) < 1e-12


def test_pivoting_without_any_package_for_it(team, monkeypatch):
    for name in ("parallel_direct_solver", "serial_direct_solver"):
        monkeypatch.setattr(f"perk_dist.linalg.solvers.strategies.{name}", lambda *_: None)
    random, layout = np.random.default_rng(0), Layout.even(team, 40)
    M, B = sparse.csr_matrix(laplacian(40))[random.permutation(40)], random.standard_normal((40, 3))
    with ExitStack() as cleanup:
        solver = Solver(Matrix(cleanup, layout, M[layout.rows]), "left_")
        assert error(M @ whole(team, solver(B[layout.rows])), B) < 1e-12


@pytest.fixture
def strategies(monkeypatch):
    """Of the solvers that this rank sets up."""
    made, make = [], Solver.__init__

    def noted(self, *arguments, strategy=None, **options):
        made.append(strategy)
        make(self, *arguments, strategy=strategy, **options)

    monkeypatch.setattr(Solver, "__init__", noted)
    return made


@pytest.mark.parametrize(("convection", "growth"), [(0.0, 0.0), (10.0, 0.0), (0.0, 3000.0)])
def test_multigrid_serves_where_it_converges_until_a_factorisation_pays(
    team, monkeypatch, strategies, convection, growth
):
    monkeypatch.setattr("perk_dist.linalg.solvers.resolvents.Resolvents._break_even", lambda *_: 5)
    A = (sparse.kronsum(laplacian(30, convection), laplacian(30)) + growth * sparse.eye(900)).tocsr()
    layout, X = Layout.even(team, 900), np.random.default_rng(0).standard_normal((900, 2))
    with ExitStack() as cleanup:
        pencil = Pencil(Matrix(cleanup, layout, A[layout.rows]), None, "left_", not convection)
        for call in range(3):
            Y = whole(team, pencil.solve(7.0, X[layout.rows], 1.0)[0])
            assert (team.comm.allreduce(strategies) == ["multigrid"] * team.size) == (call < 2 and not growth)
            assert error(Y, np.linalg.solve(7 * np.eye(900) - dense(A), X)) < 1e-9


@pytest.mark.parametrize("room", [0.5, 2.1, 100])
def test_groups_of_any_size_share_the_poles_and_reuse_an_analysis(team, monkeypatch, strategies, room):
    """A rank has room for so many factorisations. Three ranks then make one group, two, and three."""
    monkeypatch.setattr(Fill, "of", lambda *_: Fill(MEMORY_PART * team.memory / room, 0.0))
    A, layout = sparse.kronsum(laplacian(20, 5.0), laplacian(20), "csr"), uneven(team, 400, 1)
    X, poles = np.random.default_rng(0).standard_normal((400, 3)), [*range(1, 41), 2 + 5j, 3 + 9j]
    with ExitStack() as cleanup:
        pencil = Pencil(Matrix(cleanup, layout, A[layout.rows]), None, "left_", False)
        found = dict(pencil.solve_each(poles, [X[layout.rows]] * len(poles), 1.0))
    for j, pole in enumerate(poles):
        assert error(whole(team, found[j]), sparse.linalg.spsolve(pole * sparse.eye(400, format="csc") - A, X)) < 1e-12
    assert len(strategies) <= KEPT_FACTORISATIONS + 2


def test_settling_gives_the_first_result_or_any_error(team):
    before = team.traffic["collectives"]
    for size in (3, 50_000, 50_000, 10):
        assert np.array_equal(
            team.settle("it", lambda size=size: np.arange(size) + team.share(team.rank)), np.arange(size)
        )
    assert team.traffic["collectives"] - before <= 5
    with pytest.raises(ComputationError, match="it: ZeroDivisionError"):
        team.settle("it", lambda: 1 / (team.size - 1 - team.rank))


def test_a_failure_in_one_group_is_raised_on_all(team):
    groups = Groups(Layout.even(team, 10), Fill(0.0, 0.0))

    def work():
        if groups.index == groups.count - 1:
            raise ComputationError("in the last group")

    with pytest.raises(ComputationError, match="in the last group"), team.together("outside"):
        groups.each(work)


def test_a_failed_solve_is_reported(team, petsc_options):
    petsc_options(left_pc_type="none", left_ksp_max_it=2)
    layout = Layout.even(team, 200)
    with ExitStack() as cleanup, pytest.raises(ComputationError, match=r"-left_ failed with DIVERGED_(MAX_)?IT"):
        Pencil(Matrix(cleanup, layout, laplacian(200)[layout.rows]), None, "left_", True).solve(
            1.0, noise(layout, 1), 1.0
        )


def test_noise_and_checksums_ignore_the_split(team):
    even, other = Layout.even(team, 101), uneven(team, 101, 3)
    X = whole(team, noise(even, 3))
    assert np.array_equal(X, whole(team, noise(other, 3)))
    assert checksum(even, X[even.rows]) == checksum(other, X[other.rows]) != checksum(even, X[::-1][even.rows])


@pytest.mark.parametrize("rank", [0, 3, 40])
def test_dense_matrices_are_compressed(team, rank):
    random = np.random.default_rng(rank)
    X = random.standard_normal((40, rank)) @ random.standard_normal((rank, 55))
    rows, columns = Layout.even(team, 40), Layout.even(team, 55)
    assert error(compress(rows, columns, X[rows.rows]), X) < 1e-13


def test_low_rank_norms_and_symmetry(team):
    U, V = np.random.default_rng(0).standard_normal((2, 30, 3))
    own, s = Layout.even(team, 30).rows, np.array([2.0, -1.0, 0.5])
    X, Y = LowRank(U[own], s, V[own]), LowRank(U[own], s, -3 * U[own])
    assert X.norm() == pytest.approx(np.linalg.norm((U * s) @ V.T), rel=1e-13)
    assert X.distance(Y) == pytest.approx(np.linalg.norm((U * s) @ (V + 3 * U).T), rel=1e-13)
    assert is_hermitian(Y)
    assert not is_hermitian(X)


def test_rows_are_gathered_and_dealt_out_in_order(team):
    own = np.full((team.rank, 2), float(team.rank))
    assert np.array_equal(team.whole(own)[:, 0], np.repeat(np.arange(team.size), np.arange(team.size)))
    assert np.array_equal(team.scatter(team.gather(own)), own)


def test_objects_whose_addresses_have_the_same_sum_are_told_apart(team, monkeypatch):
    """Two sources that shared a key would get the same factor."""
    monkeypatch.setattr("perk_dist.parallel.team.id", lambda address: address, raising=False)
    shifts = [96 * k * (2 * team.rank - team.size + 1 if team.size > 1 else 1) for k in range(50)]
    assert len({team.identity(2**46 + shift) for shift in shifts}) == 50
