"""The choice of linear solver, inexact solves, and what must not grow with the number of ranks."""

import tracemalloc
from contextlib import ExitStack
from functools import reduce

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from mpi4py import MPI
from oracles import error, laplacian
from petsc4py import PETSc

from perk_dist import PerkError, lyapunov, riccati, solve
from perk_dist.flows.exact.doubling import FlowMap
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers import resolvents
from perk_dist.linalg.solvers.fill import Fill
from perk_dist.linalg.solvers.shifts import interleaved
from perk_dist.parallel import helpers
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of

pytestmark = pytest.mark.mpi


def mesh(side, dimensions, convection=0.0):
    return reduce(sparse.kronsum, [laplacian(side, convection), *[laplacian(side)] * (dimensions - 1)]).tocsr()


def spots(side, dimensions, count, seed, width=0.02):
    x = (np.indices((side,) * dimensions).reshape(dimensions, -1).T + 1) / (side + 1)
    centres = np.random.default_rng(seed).uniform(0.15, 0.85, (count, dimensions))
    return np.column_stack([np.exp(-((x - c) ** 2).sum(1) / width) for c in centres])


def fill_of(team, A, symmetric=False):
    layout = Layout.even(team, A.shape[0])
    return Fill.of(layout, A[layout.rows], symmetric)


def used(team, what):
    """By method, over all ranks, in the latest run."""
    found = {}
    for own in team.comm.allgather(dict(team.solves)):
        for (_, method, _), counts in own.items():
            found[method] = found.get(method, 0) + counts[what]
    return found


@pytest.fixture
def large(monkeypatch):
    """A small mesh is treated like one whose factors do not fit."""
    monkeypatch.setattr(resolvents.Resolvents, "_break_even", lambda *_: np.inf)


def test_a_small_dense_block_does_not_hide_a_mesh(team):
    A = mesh(24, 3)
    drive = sparse.csr_matrix(([1.0], ([0], [0])), (A.shape[0], 10))
    block = np.ones((10, 10)) - 20 * np.eye(10)
    for plant in (sparse.bmat([[A, drive], [None, block]], "csr"), sparse.block_diag([block, A], "csr")):
        assert 0.2 < fill_of(team, plant).operations / fill_of(team, A).operations < 5


@pytest.mark.parametrize(("side", "dimensions"), [(60, 2), (13, 3)])
def test_the_memory_of_a_complex_factorisation_is_foreseen(team, side, dimensions):
    A = mesh(side, dimensions)
    shifted = interleaved(((1 + 30j) * sparse.eye(A.shape[0]) - A).tocsr())
    factors = sparse.linalg.splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A")
    assert 0.3 < 12 * factors.nnz / fill_of(team, A, True).doubled(True).bytes < 2.5


def test_no_rank_holds_more_of_the_pattern_than_its_own_rows(team):
    A = mesh(40, 3)
    layout = Layout.even(team, A.shape[0])
    rows = A[layout.rows]
    tracemalloc.start()
    Fill.of(layout, rows, True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert team.all(peak < 12 * rows.nnz)


def test_a_factorisation_pays_later_on_more_ranks(team):
    def break_even(ranks):
        layout = Layout.even(ranks, A.shape[0])
        with ExitStack() as cleanup:
            return Pencil(Matrix(cleanup, layout, A[layout.rows]), None, "left_", True).resolvents._break_even(False)

    A = mesh(47, 3)
    alone = break_even(team_of(MPI.COMM_SELF))
    assert 10 < alone < np.inf
    assert break_even(team) >= 0.5 * team.size * alone


@pytest.mark.parametrize("kind", ["symmetric", "convective", "complex", "index 1"])
def test_every_kind_of_large_mesh_gets_multigrid(team, large, kind):
    A, B = mesh(7, 3, 40.0 * (kind == "convective")), spots(7, 3, 1, 0)
    A, differential = (1 + 0.3j) * A if kind == "complex" else A, (np.arange(343) % 50 > 0) | (kind != "index 1")
    E, B = sparse.diags(1.0 * differential) if kind == "index 1" else None, B * differential[:, None]
    X = solve(lyapunov(A, B, E=E), (0, np.inf), tolerance=1e-7, krylov="adaptive").final.dense()
    assert sum(used(team, "iterations").values()) > 0
    M, d, a = A.toarray(), np.flatnonzero(differential), np.flatnonzero(~differential)
    reduced = M[np.ix_(d, d)] - M[np.ix_(d, a)] @ np.linalg.solve(M[np.ix_(a, a)], M[np.ix_(a, d)])
    assert error(X[np.ix_(d, d)], scipy.linalg.solve_continuous_lyapunov(reduced, -B[d] @ B[d].T)) < 3e-7


@pytest.mark.parametrize("break_even", [0, 4])
def test_every_factorisation_is_used(team, monkeypatch, break_even):
    monkeypatch.setattr(resolvents.Resolvents, "_break_even", lambda *_: break_even)
    monkeypatch.setattr(resolvents, "MULTIGRID_OPERATIONS", 1.0)
    made, used_ones = [], set()
    make, apply = resolvents.Resolvent.__init__, resolvents.Resolvent.solve
    monkeypatch.setattr(resolvents.Resolvent, "__init__", lambda self, *given: made.append(self) or make(self, *given))
    monkeypatch.setattr(resolvents.Resolvent, "solve", lambda self, B: used_ones.add(self) or apply(self, B))
    solve(lyapunov(mesh(10, 3), spots(10, 3, 2, 0)), (0, 1), krylov="adaptive")
    direct = [each for each in made if each.solver.direct]
    assert team.sum(len(direct)) > 0
    assert team.all(set(direct) <= used_ones)


# Asked for 1e-5, hypre's last iteration leaves an error of 1e-7. GAMG's leaves 2e-6, which is above the basis' aim.
with_hypre = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="PETSc lacks hypre")


@pytest.mark.parametrize(
    ("tolerance", "rtol"), [(1e-10, None), (1e-5, 1e-8), (1e-4, 1e-6), pytest.param(1e-4, 1e-5, marks=with_hypre)]
)
def test_inexact_solves_need_the_basis_of_exact_ones(team, monkeypatch, tolerance, rtol):
    equation = riccati(mesh(12, 3), 100 * spots(12, 3, 2, 1), spots(12, 3, 2, 2).T / 17)
    direct = solve(equation, (0, 1), tolerance=tolerance, krylov="adaptive")
    monkeypatch.setattr(resolvents.Resolvents, "_break_even", lambda *_: np.inf)
    options = PETSc.Options("left_")
    try:
        if rtol:
            options["ksp_rtol"] = rtol
        inexact = solve(equation, (0, 1), tolerance=tolerance, krylov="adaptive")
    finally:
        options.delValue("ksp_rtol")
    assert sum(used(team, "iterations").values()) > 0
    assert inexact.history["basis_size"].max() <= 1.3 * direct.history["basis_size"].max()
    assert inexact.final.distance(direct.final) < tolerance * direct.final.norm()


def test_the_estimate_does_not_solve_accurately_for_each_column(team, large, monkeypatch):
    accurate, solved = [], resolvents.Resolvents._solved

    def noted(self, resolvent, B):
        accurate.append(B.shape[1] * ((self.rtol or 0) < 1e-4))
        return solved(self, resolvent, B)

    monkeypatch.setattr(resolvents.Resolvents, "_solved", noted)
    result = solve(lyapunov(mesh(12, 3), spots(12, 3, 2, 1)), (0, 1), tolerance=1e-8, krylov="adaptive")
    assert sum(accurate) < 1.3 * result.history["basis_size"].max()


def test_the_set_up_of_a_long_chain_takes_few_exchanges(team, monkeypatch):
    calls, at_columns = [], Layout.at_columns
    monkeypatch.setattr(Layout, "at_columns", lambda *given: calls.append(1) or at_columns(*given))
    f = np.sin(np.linspace(0, 3, 256))
    solve(riccati(laplacian(256), f, f[None]), (0, 1), tolerance=1e-2)
    assert len(calls) <= 2 * np.log2(team.size) + 6


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_block_product_is_one_exchange(team, dtype):
    random = np.random.default_rng(0)
    M = sparse.random(40, 23, 0.3, "csr", random_state=1)
    rows, columns = Layout.stacked(team, 40 * (team.rank == team.size - 1)), Layout.even(team, 23)
    X, Y = (random.standard_normal((n, 7)) * (1 + 2j if dtype is complex else 1) for n in (23, 40))
    with ExitStack() as cleanup:
        for layout in (rows, Layout.even(team, 40)):
            matrix, before = Matrix(cleanup, layout, M[layout.rows], columns), team.traffic["exchanges"]
            assert error(team.whole(matrix @ X[columns.rows]), M @ X) < 1e-14
            assert error(team.whole(matrix.adjoint_times(Y[layout.rows])), M.T @ Y) < 1e-14
            assert team.size == 1 or team.traffic["exchanges"] - before == 2


@pytest.mark.parametrize("density", [0.0, 1e-3])
def test_a_large_block_is_multiplied_in_one_call(team, density):
    M = sparse.random(1500, 4000, density, "csr", random_state=np.random.default_rng(1))
    X = np.random.default_rng(0).standard_normal((4000, 27))
    rows, columns = Layout.even(team, 1500), Layout.even(team, 4000)
    with ExitStack() as cleanup:
        matrix = Matrix(cleanup, rows, M[rows.rows], columns)
        for block in (X, np.asfortranarray(X)):
            np.testing.assert_allclose(team.whole(matrix @ block[columns.rows]), M @ X, atol=1e-14)


def test_many_inputs_share_the_small_problem_and_look_for_no_blow_up(team, monkeypatch):
    monkeypatch.setattr(helpers, "HELPER_COLUMNS", 8)
    monkeypatch.setattr(FlowMap, "escapes", None)
    shared, share = [], helpers.Helpers.share
    monkeypatch.setattr(helpers.Helpers, "share", lambda *given: shared.append(1) or share(*given))
    A, B, C = mesh(11, 2), spots(11, 2, 70, 1), spots(11, 2, 3, 2).T
    X = solve(riccati(A, B, C), (0, 3), krylov="adaptive").final
    assert error(X.dense(), scipy.linalg.solve_continuous_are(A.toarray(), B, C.T @ C, np.eye(70))) < 1e-6
    assert bool(team.sum(len(shared))) == (team.size > 1)


def failing(A, B):
    if B[0, 0]:
        raise np.linalg.LinAlgError("not these columns")
    return B


def test_an_error_of_a_helper_is_an_error_of_all(team, monkeypatch):
    monkeypatch.setattr(helpers, "HELPER_COLUMNS", 2)
    B = np.ones((12, 1)) * (np.arange(12) + (team.size == 1))
    with pytest.raises(PerkError, match="not these columns"):
        team.decide(helpers.by_columns, failing, np.eye(12), B, helped=True)
    assert np.array_equal(team.decide(helpers.times, np.eye(12), B, helped=True), B)
