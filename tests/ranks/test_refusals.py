"""Input that could be solved wrongly, or for ever, without a word."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import error, laplacian, linear_solution
from problems import A, B, exact, f, g

from perk_dist import Entrywise, Equation, InputError, LowRank, Polynomial, Source, Varying, lyapunov, riccati, solve
from perk_dist.parallel.layout import Layout

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("function", [np.sin, partial(np.power, 2), lambda X: X, 3.0])
def test_an_entrywise_function_must_take_the_time_too(function):
    with pytest.raises(InputError, match="function of t and X"):
        solve(Equation(A, B, [Entrywise(function)]), (0, 0.1), LowRank(f, [1, 1], g))


def test_a_function_need_not_be_hashable():
    @dataclass
    class Growth:
        rate: float

        def __call__(self, t):
            return np.exp(self.rate * t)

    assert error(solve(Equation(A, B, [Source(f, g, Growth(4.0))]), (0, 0.1)).final, exact()) < 1e-6


def test_factors_that_are_one_array_on_one_process_alone(team):
    rows = Layout.even(team, 40)
    first = np.asfortranarray(f[rows.rows, :1])
    second = first if team.rank == 0 else 3 * first
    F, G = (np.vstack(team.comm.allgather(part)) for part in (first, second))
    result = solve(Equation(A, A.T, [Source(first), Source(second)]), (0, 0.1))
    assert error(result.final, linear_solution(A, A.T, F @ F.T + G @ G.T, 0.1)) < 1e-6


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    "equation",
    [
        lambda c: lyapunov(A, c * f),
        lambda c: lyapunov(c * A, f),
        lambda c: riccati(A, f, f.T, R=c),
        lambda c: lyapunov(Varying([(A, c)]), f),
        lambda c: lyapunov(A, Varying([(f, c)])),
        lambda c: Equation(A, B, [Source(f, g), Polynomial([0, c])]),
    ],
)
def test_whole_data_must_agree_between_the_processes(team, equation):
    with pytest.raises(InputError, match="differs between the processes"):
        solve(equation(1.0 + team.rank), (0, 0.1))


def test_a_weight_of_full_rank_is_refused():
    with pytest.raises(InputError, match=r"rank 5000 or more.*at most 3000"):
        solve(riccati(laplacian(5000), np.ones(5000), sparse.eye(5000)), (0, np.inf))


def test_a_sparse_start_is_refused_by_its_numerical_rank():
    equation, weights = Equation(-sparse.eye(3100)), np.maximum(0.1 ** np.arange(3100.0), 1e-300)
    with pytest.raises(InputError, match="initial value has rank 3100 or more"):
        solve(equation, (0, 1), sparse.eye(3100))
    assert solve(equation, (0, 1), sparse.diags(weights)).final[1, 1] == pytest.approx(0.1 * np.exp(-2))


def test_too_many_output_times_are_refused():
    with pytest.raises(InputError, match="more than 1000000 output times"):
        solve(lyapunov(A, f), (0, 1e7), times=range(10**7))


def test_the_distance_from_an_array():
    X = solve(Equation(A, B, [Source(f, g)]), (0, 0.1)).final
    assert X.distance(exact()) == pytest.approx(np.linalg.norm(X.dense() - exact()))
    with pytest.raises(InputError, match="28 columns"):
        X.distance(exact()[:, 1:])
