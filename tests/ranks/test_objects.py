"""What Python and PETSc users pass in."""

import inspect

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from oracles import ROOT, error, grid, integrate, laplacian, linear_solution, mass_matrix
from petsc4py import PETSc
from problems import A, B, exact, f, g
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from test_edge_cases import as_petsc

import perk_dist
from perk_dist import Equation, InputError, Product, Source, load, lyapunov, solve
from perk_dist.linalg.solvers.strategies import Solver
from perk_dist.parallel.layout import Layout

pytestmark = pytest.mark.mpi
SOURCE = Source(f, g, lambda t: np.exp(4 * t))


def test_load_opens_a_folder_of_either_format(folder):
    result = solve(Equation(A, B, [SOURCE]), (0, 0.1), times=[0.02], out=folder)
    for loaded in (load(folder), load(ROOT / "tests" / "fixtures" / "format-1" / "result")):
        assert list(loaded.snapshots) == [0.02, 0.1]
        assert max(error(loaded.final, exact()), error(loaded.snapshots[0.3 - 0.28], exact(0.02))) < 1e-6
        assert len(loaded.history) == loaded.steps
    assert np.isnan(loaded.error_estimate)
    assert load(folder).error_estimate == result.error_estimate
    with pytest.raises(InputError, match="not complete"):
        load(ROOT / "tests" / "fixtures" / "format-1" / "checkpoint")


@pytest.mark.parametrize("whole", [True, False])
def test_linear_operators_are_shells(team, whole):
    a, b = (aslinearoperator(M if whole else M[Layout.even(team, M.shape[0]).rows]) for M in (A / 2, B))
    assert error(solve(Equation(a, b, [SOURCE, Product(a)]), (0, 0.1), tolerance=1e-4).final, exact()) < 1e-4


def test_a_linear_operator_without_its_transpose():
    with pytest.raises(InputError, match="needs rmatvec"):
        solve(Equation(A, LinearOperator(B.shape, B.dot), [SOURCE]), (0, 0.1))


def test_a_mass_matrix_that_is_symmetric_up_to_rounding(team):
    E = mass_matrix(40)
    E.data *= 1 + 1e-13 * np.random.default_rng(0).uniform(-1, 1, E.nnz)
    X = solve(Equation(A, A.T, [Source(f)], E=E, F=E.T), (0, 0.01)).final
    assert error(X, integrate(A, A.T, lambda t, X: f @ f.T, (0, 0.01), E=E, F=E)) < 1e-6
    assert team.all(np.array_equal(X.U, X.V))


def test_sell_matrices():
    a = as_petsc(A, "sell")
    assert error(solve(Equation(a, B, [SOURCE]), (0, 0.1)).final, exact()) < 1e-6
    a.destroy()


def test_a_nest_is_factorised_like_its_entries(team):
    n = 2000
    stiff, weak = as_petsc(laplacian(n), "aij"), as_petsc(sparse.eye(n, format="csr"), "aij")
    nest, u = PETSc.Mat().createNest([[stiff, weak], [None, stiff]]), np.sin(np.pi * grid(n))
    own, rate = u[Layout.even(team, n).rows], -((2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2)
    X = solve(lyapunov(nest, np.r_[0 * own, own]), (0, 0.1)).final
    modes = np.array([[rate, 1], [0, rate]])
    assert X.norm() == pytest.approx(
        u @ u * np.linalg.norm(linear_solution(modes, modes.T, np.diag([0.0, 1]), 0.1)), rel=1e-6
    )
    for mat in (nest, stiff, weak):
        mat.destroy()


def test_block_size_and_near_null_space_reach_the_solver(monkeypatch, petsc_options):
    rows, seen, choose = sparse.kron(laplacian(30), [[2, 1], [1, 2]], "csr"), [], Solver._choose
    mat = as_petsc(rows, "aij")
    mat.setBlockSize(2)
    vector = mat.createVecRight()
    vector.set(60**-0.5)
    mat.setNearNullSpace(PETSc.NullSpace().create(vectors=[vector]))

    def spy(self, *arguments):
        seen.append((self.matrix.mat.getBlockSize(), len(self.matrix.mat.getNearNullSpace().getVecs())))
        choose(self, *arguments)

    monkeypatch.setattr(Solver, "_choose", spy)
    petsc_options(left_pc_type="gamg")
    X = solve(lyapunov(mat, grid(60)), (0, 0.1)).final
    assert error(X, linear_solution(rows, rows, np.outer(grid(60), grid(60)), 0.1)) < 1e-6
    assert set(seen) == {(2, 1)}


def test_pivoting_that_outgrows_the_workspace(petsc_options, once):
    if not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("this PETSc has no MUMPS")
    line = 1e-4 * laplacian(22, -1e4)
    a, u = sparse.kronsum(line, line, "csr"), np.kron(*[np.sin(np.pi * grid(22))] * 2)
    petsc_options(left_pc_type="lu", left_mat_mumps_icntl_14=1)
    X = solve(Equation(a, -np.eye(1), [Source(u, np.ones(1))]), (0, 500)).final
    assert error(X, once(scipy.linalg.solve, np.eye(484) - a.toarray(), u[:, None])) < 1e-6


def test_docstrings_describe_every_parameter():
    for name in {*perk_dist.__all__} - {"OptimalGain"}:  # which only lqr and kalman make
        if not (isinstance(item := getattr(perk_dist, name), type) and issubclass(item, BaseException)):
            described = {
                word for line in item.__doc__.splitlines() for word in line.partition(":")[0].strip().split(", ")
            }
            assert {p for p in inspect.signature(item).parameters if p[0] != "_"} <= described, name
