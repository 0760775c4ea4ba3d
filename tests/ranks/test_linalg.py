from contextlib import ExitStack

import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import dense, error, laplacian, mass_matrix

from perk_dist import ComputationError, LowRank
from perk_dist.linalg.compression import compress
from perk_dist.linalg.gram_schmidt import Orthonormal
from perk_dist.linalg.lowrank import is_symmetric
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tsqr import tsqr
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
        resolvent = Pencil(Matrix(cleanup, layout, A[layout.rows]), mass, "left_", False).resolvent(pole, 1.0)
        Y = whole(team, resolvent(X[layout.rows]))
        assert (resolvent.solver.banded is None) == (kind == "scattered" and n == 61)
    assert error(Y, np.linalg.solve(dense(pole * E) - dense(A), E @ X)) < 1e-10


@pytest.mark.parametrize("chosen", [None, "lu"])
def test_a_pole_on_an_eigenvalue_is_moved(team, petsc_options, chosen):
    if chosen and team.size > 1:
        petsc_options(left_pc_type="redundant", left_ksp_type="preonly")
    elif chosen:
        petsc_options(left_pc_type=chosen)
    A, layout = sparse.diags(np.arange(1.0, 10), format="csr"), Layout.even(team, 9)
    with ExitStack() as cleanup:
        resolvent = Pencil(Matrix(cleanup, layout, A[layout.rows]), None, "left_", True).resolvent(4.0, 1.0)
        Y = whole(team, resolvent(np.ones((layout.count, 1))))
    assert resolvent.pole != 4
    assert error(Y[:, 0], 1 / (resolvent.pole - A.diagonal())) < 1e-12


@pytest.mark.parametrize(("convection", "growth"), [(0.0, 0.0), (10.0, 0.0), (0.0, 3000.0)])
def test_large_matrices_get_multigrid_only_where_it_converges(team, monkeypatch, convection, growth):
    monkeypatch.setattr("perk_dist.linalg.pencil.MULTIGRID_ROWS", 100)
    A = (sparse.kronsum(laplacian(30, convection), laplacian(30)) + growth * sparse.eye(900)).tocsr()
    layout, X = Layout.even(team, 900), np.random.default_rng(0).standard_normal((900, 2))
    with ExitStack() as cleanup:
        resolvent = Pencil(Matrix(cleanup, layout, A[layout.rows]), None, "left_", not convection).resolvent(7.0, 1.0)
        Y = whole(team, resolvent(X[layout.rows]))
        assert resolvent.solver.direct == bool(growth)
    assert error(Y, np.linalg.solve(7 * np.eye(900) - dense(A), X)) < 1e-9


def test_a_failed_solve_is_reported(team, petsc_options):
    petsc_options(left_pc_type="none", left_ksp_max_it=2)
    layout = Layout.even(team, 200)
    with ExitStack() as cleanup, pytest.raises(ComputationError, match=r"-left_ failed with DIVERGED_(MAX_)?IT"):
        Pencil(Matrix(cleanup, layout, laplacian(200)[layout.rows]), None, "left_", True).resolvent(1.0, 1.0)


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
    assert is_symmetric(Y)
    assert not is_symmetric(X)
