import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from mpi4py import MPI
from oracles import error, grid, laplacian, linear_solution, symmetric_solution
from petsc4py import PETSc
from scipy.integrate import quad

from perk_dist import Equation, LowRank, Polynomial, Source, solve
from perk_dist.parallel.layout import Layout

pytestmark = pytest.mark.mpi
CHOICES = [
    {"step": 0.01, "rank": 30},
    {"tolerance": 1e-7},
    {"step": 0.01, "rank": 30, "krylov": "extended", "krylov_size": 8},
]
everywhere = pytest.mark.parametrize("options", CHOICES, ids=["fixed", "tolerance", "extended"])
A, B = laplacian(30, 5.0), laplacian(21, -3.0)
f, g = np.exp(grid(30)), np.cos(4 * grid(21))
EXACT = linear_solution(A, B, np.outer(f, g), 0.05)


@everywhere
def test_repeated_and_zero_columns(options):
    left, right = np.column_stack([f, 0 * f, f, f]), np.column_stack([g, g, 0 * g, g])
    X = solve(Equation(A, B, [Source(left, right)]), (0, 0.05), LowRank(left, [1, 2, 3, -4], right), **options).final
    assert error(X, linear_solution(A, B, 2 * np.outer(f, g), 0.05, X0=-3 * np.outer(f, g))) < 1e-7


@everywhere
def test_an_eigenvector_as_the_start(options):
    u = np.sin(np.pi * grid(50))
    X = solve(Equation(laplacian(50)), (0, 1), LowRank(u, [1.0], u), **options).final
    assert X.rank == 1
    assert error(X, np.exp(-8 * (51 * np.sin(np.pi / 102)) ** 2) * np.outer(u, u)) < 1e-9


@everywhere
@pytest.mark.parametrize("c", [0.0, -3.0, 4.0])
def test_multiples_of_the_identity(options, c):
    X = solve(Equation(c * sparse.eye(30), c * np.eye(21), [Source(f, g)]), (0, 1), **options).final
    assert error(X, scipy.special.exprel(2 * c) * np.outer(f, g)) < 1e-12


@everywhere
def test_zero_stays_zero(options, folder):
    X = solve(Equation(A, B, [Source(0 * f, g), Polynomial([0, 1, 1])]), (0, 0.05), out=folder, **options).final
    assert X.rank == 0
    assert np.load(folder / "final" / "U.npy").shape == (30, 0)


@everywhere
@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (1, 5), (2, 2)])
def test_more_ranks_than_rows(options, shape):
    random = np.random.default_rng(0)
    a, b, u, v = (random.standard_normal(size) for size in ((shape[0],) * 2, (shape[1],) * 2, shape[0], shape[1]))
    X = solve(Equation(a, b, [Source(u, v)]), (0, 0.05), **options).final
    assert error(X, linear_solution(a, b, np.outer(u, v), 0.05)) < 1e-7


@everywhere
@pytest.mark.parametrize(("left", "right"), [(1e-100, 1), (1e100, 1), (1e100, 1e100), (1e-100, 1e-100)])
def test_scaled_data(options, left, right):
    X = solve(Equation(A, B, [Source(left * f, right * g)]), (0, 0.05), **options).final
    assert error(X, left * right * EXACT) < 1e-7


@everywhere
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_scaled_time(options, scale):
    options = options | ({"step": options["step"] / scale} if "step" in options else {})
    X = solve(Equation(scale * A, scale * B, [Source(scale * f, g)]), (0, 0.05 / scale), **options).final
    assert error(X, EXACT) < 1e-7


def test_columns_of_very_different_scale():
    left, right = np.column_stack([1e-30 * f, 1e30 * f**2]), np.column_stack([1e30 * g, 1e-30 * g**2])
    X = solve(Equation(A, B, [Source(left, right)]), (0, 0.05)).final
    assert error(X, linear_solution(A, B, left @ right.T, 0.05)) < 1e-6


@everywhere
@pytest.mark.parametrize("ends", ["neumann", "periodic"])
def test_singular_operators(options, ends):
    a, b, u, v = laplacian(200, ends=ends), laplacian(90, ends=ends), np.exp(grid(200)), grid(90) ** 2
    X = solve(Equation(a, b, [Source(u, v)]), (0, 0.2), **options).final
    assert error(X, symmetric_solution(a, b, np.outer(u, v), 0.2)) < 1e-6


@pytest.mark.parametrize(("left", "right"), [(60, 0), (5000, -5000), (-5000, 5000)])
def test_unstable_operators(left, right):
    a, b = laplacian(300, 2.0) + left * sparse.eye(300), laplacian(200) + right * sparse.eye(200)
    u, v = np.exp(grid(300)), np.cos(grid(200))
    exact = linear_solution(laplacian(300, 2.0) + (left + right) * sparse.eye(300), laplacian(200), np.outer(u, v), 0.3)
    assert error(solve(Equation(a, b, [Source(u, v)]), (0, 0.3)).final, exact) < 1e-6


@pytest.mark.parametrize("options", [{"step": 0.1, "rank": 40}, {}])
def test_a_rough_start_decays_to_its_slow_part(options):
    a, random = laplacian(300), np.random.default_rng(0)
    u, v = random.standard_normal((2, 300))
    decay = scipy.linalg.expm(0.1 * a.toarray())
    X = solve(Equation(a), (0, 0.1), LowRank(u, [1.0], v), **options).final
    assert error(X, np.outer(decay @ u, decay @ v)) < 1e-6


def test_each_ranks_own_rows(team):
    def own(size):
        return slice(0, 0) if team.rank == 0 and team.size > 1 else Layout.even(team, size).rows

    rows, columns = own(30), own(21)
    if team.rank == 1:
        rows, columns = slice(0, rows.stop), slice(0, columns.stop)
    X = solve(Equation(A[rows], B[columns], [Source(f[rows], g[columns])]), (0, 0.05)).final
    assert len(X.U) == rows.stop - rows.start
    assert error(X, EXACT) < 1e-6


def as_petsc(M, kind):
    mat = PETSc.Mat().createAIJ(M.shape)
    mat.setUp()
    rows = M[slice(*mat.getOwnershipRange())]
    mat.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    mat.assemble()
    if kind != "shell":
        return mat.convert(kind)

    class Shell:
        def mult(self, _, x, y):
            mat.mult(x, y)

        def multTranspose(self, _, x, y):
            mat.multTranspose(x, y)

    shell = PETSc.Mat().createPython(M.shape, Shell())
    shell.setUp()
    return shell


@pytest.mark.parametrize("kind", ["aij", "dense", "shell"])
def test_petsc_matrices(kind):
    a, b = as_petsc(A, kind), as_petsc(B, kind)
    assert error(solve(Equation(a, b, [Source(f, g)]), (0, 0.05)).final, EXACT) < 1e-6
    assert a.getSize() == (30, 30)  # still alive
    a.destroy()
    b.destroy()


def test_solvers_chosen_for_each_side(petsc_options):
    petsc_options(left_pc_type="bjacobi", right_ksp_type="gmres")
    assert error(solve(Equation(A, B, [Source(f, g)]), (0, 0.05)).final, EXACT) < 1e-6


def test_disjoint_communicators_do_not_disturb_each_other():
    colour = MPI.COMM_WORLD.rank % 2
    comm, end = MPI.COMM_WORLD.Split(colour), (0.05, 0.02)[colour]
    for _ in range(1 + colour):
        X = solve(Equation(A, B, [Source(f, g)], comm=comm), (0, end)).final
    comm.Free()
    assert error(X, linear_solution(A, B, np.outer(f, g), end)) < 1e-6


def test_a_fixed_step_survives_unstable_ritz_values_of_a_stable_operator():
    """The first basis sees only the transient growth, at the rate 1e4, and the step overflows in it."""
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((60, 60)))[0]
    blocks = scipy.linalg.block_diag(*([[-k, 2e4], [0, -k - 1]] for k in range(1, 31)))
    u, v = Q.sum(axis=1), Q @ scipy.linalg.expm(blocks).sum(axis=1)
    result = solve(Equation(Q @ blocks @ Q.T), (0, 1), LowRank(u, [1], u), step=0.25)
    assert error(result.final, np.outer(v, v)) < 1e-4


def test_steps_leave_a_zero_start_under_a_source_that_sets_in_slowly():
    """The first step has the same relative error at any length."""
    result = solve(
        Equation(-np.eye(1), terms=[Source([1.0], time=lambda t: t**6)]), (0, 1), method="rk4", tolerance=1e-3
    )
    exact = quad(lambda s: np.exp(2 * (s - 1)) * s**6, 0, 1)[0]
    assert result.final[0, 0] == pytest.approx(exact, rel=1e-3)
