"""Steady states with eigenvectors that neither grow nor decay, and the proofs that there are none."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sparse
from oracles import dense, error, grid, laplacian
from scipy.sparse.linalg import LinearOperator, eigs, splu
from surveys import plants
from surveys.steady_states import decay_chain, drift_diffusion, followers, gramian, shelved_atom, switches

from perk_dist import (
    ComputationError,
    Equation,
    LowRank,
    Polynomial,
    Product,
    Source,
    feedback,
    lindblad,
    lyapunov,
    riccati,
    solve,
)

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]
STEADY = (0, np.inf)
FREE_MASS = np.eye(2, k=1)


@pytest.mark.parametrize("end", [1e9, np.inf])
def test_the_gain_for_a_free_mass(end):
    result = solve(riccati(FREE_MASS, [0, 1], np.eye(2)), (0, end))
    assert error(result.final, np.array([[3**0.5, 1], [1, 3**0.5]])) < 1e-9
    assert error(result.feedback[end], np.array([[1, 3**0.5]])) < 1e-9


@pytest.mark.parametrize(
    ("draw", "seeds"),
    [
        (plants.diagram, range(10)),
        (plants.chain, range(1, 4)),
        pytest.param(plants.diagram, range(10, 200), marks=pytest.mark.long),
        pytest.param(plants.chain, range(4, 101), marks=pytest.mark.long),
    ],
)
def test_plants_that_scipy_solves(draw, seeds, once):
    solved = 0
    for seed in seeds:
        plant = draw(np.random.default_rng(seed))
        if found := once(plants.regulator, plant):
            result, solved = solve(plant.equation(), STEADY), solved + 1
            assert max(error(result.final, found[0]), error(result.feedback[np.inf], found[1])) < 3e-6, seed
    assert solved >= len(seeds) / 3


@pytest.mark.parametrize("seed", [4, *(pytest.param(seed, marks=pytest.mark.long) for seed in (0, 8, 17))])
def test_blocks_round_a_heated_rod(seed, once):
    """A coarse rod has nearly the same gains on the blocks, and nearly the same closed loop."""
    (plant, own), (coarse, same) = (plants.joined(np.random.default_rng(seed), plants.rod(n)) for n in (10_000, 100))
    K, (_, gain) = solve(plant.equation(), STEADY).feedback[np.inf].dense(), once(plants.regulator, coarse, 1e-6)
    assert error(K[:, own], gain[:, same]) < 1e-2

    def slowest_modes():
        lu = splu(sparse.csc_matrix(plant.A - 0.01 * sparse.eye(len(own))))
        response = lu.solve(plant.B)[:, 0]
        inverse = LinearOperator(plant.A.shape, lambda x: (y := lu.solve(x)) + response * (K @ y) / (1 - K @ response))
        return 0.01 + 1 / eigs(inverse, 4, v0=np.ones(len(own)), tol=1e-6)[0]

    expected = np.linalg.eigvals(dense(coarse.A) - coarse.B @ gain).real.max()
    assert once(slowest_modes).real.max() == pytest.approx(expected, rel=0.05) and expected < 0


@pytest.mark.parametrize("options", [{}, {"max_rank": 2}])
@pytest.mark.filterwarnings("ignore:the tolerance")
def test_the_feedback_fits_the_solution_in_any_units(options):
    d = np.array([1e6, 1.0, 1e-5])
    equation = riccati((np.eye(3, k=1) - 1e-5 * np.eye(3)) * d / d[:, None], np.eye(3)[2] / d, np.diag(d))
    result = solve(equation, STEADY, **options)
    assert error(result.feedback[np.inf], feedback(equation, result.final).dense()) < 1e-7
    assert options or error(result.feedback[np.inf].dense() / d, np.array([[1, 1 + 2**0.5, 1 + 2**0.5]])) < 1e-4


@pytest.mark.parametrize(
    "A",
    [
        decay_chain(np.random.default_rng(0), 60),
        decay_chain(np.random.default_rng(1), 300),
        followers(25, 0.25)[::-1, ::-1].T,
        scipy.signal.tf2ss(*scipy.signal.butter(28, 3.0, analog=True))[0],
    ],
    ids=["decay", "long decay", "followers", "companion"],
)
def test_gramians_of_chains(A, once):
    b = np.eye(len(A))[0]
    exact = once(
        gramian if len(A) < 100 else lambda A, W: scipy.linalg.solve_continuous_lyapunov(A, -W), A, np.outer(b, b)
    )
    assert error(solve(lyapunov(A, b), STEADY).final, exact) < 1e-6


def test_integrators_at_rest_keep_their_start():
    """A Jordan block at zero drives a lag, which follows the position while the velocity is zero."""
    A, start = np.array([[0, 1.0, 0], [0, 0, 0], [2, 0, -1]]), np.array([3.0, 0, 0])
    X = solve(lyapunov(A, [0, 0, 1]), STEADY, LowRank(start, None, start)).final
    assert error(X, np.outer([3, 0, 6], [3, 0, 6]) + np.diag([0, 0, 0.5])) < 1e-12


def test_a_nearly_singular_r():
    """x' = -x + u is passive. The solution with a feed-through d is known in closed form."""
    d = 1e-13
    X = solve(riccati([[-1.0]], [1.0], [[1.0]], Q=0.0, R=-2 * d, S=[-1.0]), STEADY).final
    assert X[0, 0] == pytest.approx(1 + 2 * d - 2 * np.sqrt(d + d * d), abs=1e-8)


ROD, NEUMANN = laplacian(400), laplacian(400, ends="neumann")
BUMP = np.exp(-30 * (grid(400) - 0.3) ** 2)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        (riccati(np.eye(2), [1, 1], np.eye(2)), "not stabilisable: no input reaches its eigenvalue 1$"),
        (riccati(FREE_MASS, [1, 0], np.eye(2)), "not stabilisable: no input reaches its eigenvalue 0$"),
        (riccati(FREE_MASS, [0, 1], [[0, 1]]), "no weight sees the undamped eigenvalue 0$"),
        (riccati(NEUMANN, BUMP, (BUMP - BUMP.mean())[None]), "no weight sees the undamped eigenvalue 0$"),
        (riccati([[-1.0]], [1.0], [[2.0]], R=-1.0), "too indefinite at the frequency 0$"),
        (
            riccati(sparse.block_diag([ROD, [[0, 2], [-2, 0]]]), np.r_[BUMP, 0, 0], np.r_[BUMP, 1, 0][None]),
            "eigenvalue .*2j",
        ),
        (lyapunov(FREE_MASS, [0, 1]), "does not decay"),
        (lyapunov(laplacian(400, 4.0) + 20 * sparse.eye(400), BUMP), "grows at the rate 12.26"),
        (Equation(np.diag([-1, -2]), terms=[Product(np.eye(2), 5 * np.eye(2)), Source([1, 1])]), "grows at the rate 3"),
    ],
)
def test_a_refusal_names_its_witness(equation, cause):
    with pytest.raises(ComputationError, match=f"there is no steady state.*{cause}"):
        solve(equation, STEADY)


def test_what_is_not_proved_is_not_claimed():
    """The slow lag is stable, but lost in the rounding errors of the fast one."""
    with pytest.raises(ComputationError, match="could not solve") as caught:
        solve(lyapunov(np.diag([-1e10, -1e-10]), [1, 1]), STEADY)
    assert "no steady state" not in str(caught.value)


@pytest.mark.parametrize("n", [30, 2000])
@pytest.mark.parametrize("coupled", [False, True])
def test_a_fokker_planck_equation_keeps_its_mass(n, coupled):
    x, y = grid(n), grid(n - 7)
    V, W = 4 * np.cos(9 * x), 6 * y
    A, u, v = drift_diffusion(V), np.exp(-50 * (x - 0.3) ** 2), y**3
    equation = Equation(A, drift_diffusion(W).T, [Product(A, sparse.diags(3 * y))] * coupled)
    p, q = np.exp(-V) * u.sum() / np.exp(-V).sum(), np.exp(-W) * v.sum() / np.exp(-W).sum()
    X = solve(equation, STEADY, LowRank(u, None, v), tolerance=1e-5).final
    assert X.distance(LowRank(p, None, q)) < 1e-5 * X.norm()


def test_a_master_equation():
    problem = switches(np.random.default_rng(0))
    assert error(solve(problem.equation, STEADY, problem.start).final, problem.limit) < 1e-6


@pytest.mark.parametrize("method", [None, "implicit"])
def test_a_plateau_is_not_the_steady_state(method):
    H, jumps, exact = shelved_atom(2.0, 1e-9, 4e-9)
    assert error(solve(lindblad(H, jumps), STEADY, np.eye(3)[0], method=method).final, exact) < 1e-6


def test_a_plateau_of_a_nonlinear_equation():
    """The mean changes a billion times more slowly than the rest, through a term whose rate we cannot see."""

    def slow_loss(t, X):
        return -1e-9 * X.U * X.s * X.norm(), X.V

    A = laplacian(5, ends="neumann") / 36
    X = solve(
        Equation(A, A, [slow_loss, Source(1e-9 * np.ones(5), 20 * np.ones(5))]), STEADY, np.eye(5), tolerance=1e-3
    )
    assert error(X.final, np.full((5, 5), 2.0)) < 1e-3


def test_each_conserved_quantity_is_kept():
    """Dephasing keeps every population. Between two dark states a coherence swings for ever."""
    levels, ket = np.diag(np.arange(7.0)), np.arange(1, 8) / 140**0.5
    assert error(solve(lindblad(levels, [levels]), STEADY, ket).final, np.diag(ket**2)) < 1e-9
    with pytest.raises(ComputationError, match=r"oscillates without damping at the rate 1$"):
        solve(lindblad(np.diag([0.0, 1, 0]), [np.outer([1, 1, 0], [0, 0, 1])]), STEADY, np.eye(3)[2])


def test_an_unstable_state_is_left_however_close_the_start():
    A = laplacian(30, ends="neumann") / 100
    X = solve(Equation(A, A, [Polynomial([0, -2, 3, -1])]), STEADY, np.full((30, 30), 1 + 1e-9), tolerance=1e-3).final
    assert error(X, np.full((30, 30), 2.0)) < 1e-3


def test_a_jordan_block_that_grows_under_a_product_has_no_limit():
    with pytest.raises(ComputationError, match="no steady state"):
        solve(Equation(FREE_MASS, terms=[Product(np.eye(2), 3 * np.eye(2)), Source([0, 1])]), STEADY, tolerance=1e-2)


def test_many_rates_that_span_twelve_decades():
    rates = np.logspace(-6, 6, 1500)
    assert (
        error(solve(lyapunov(sparse.diags(-rates), np.ones(1500)), STEADY).final, 1 / (rates[:, None] + rates)) < 1e-6
    )


@pytest.mark.parametrize("source", [0.0, 1e-20])
def test_a_nonlinear_solution_that_dies_out_leaves_what_its_source_sustains(source):
    A, u = laplacian(12), np.sin(np.pi * grid(12))
    equation = Equation(A, A, [Polynomial([0, 0, 0, -1]), Source(source * u, u)])
    X = solve(equation, (0, np.inf), np.outer(u, u), tolerance=1e-3).final
    assert X.dense() == pytest.approx(source * np.outer(u, u) * u[0] / (-2 * A @ u)[0], rel=3e-3, abs=0)
