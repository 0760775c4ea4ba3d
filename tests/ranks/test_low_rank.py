import pickle

import numpy as np
import pytest
import scipy.sparse as sparse
from oracles import error, laplacian

from perk_dist import Equation, InputError, LowRank, Source, solve
from perk_dist.parallel.layout import Layout

pytestmark = pytest.mark.mpi
random = np.random.default_rng(0)
U, s, V = random.standard_normal((7, 2)), [2.0, -1.0], random.standard_normal((5, 2))
WHOLE = (U * s) @ V.T


@pytest.fixture(params=["whole", "rows", "lists", "sparse", "result"])
def X(request, team):
    rows, columns = (Layout.even(team, size).rows for size in (7, 5))
    if request.param == "result":
        return solve(Equation(np.zeros((7, 7)), np.zeros((5, 5))), (0, 1), LowRank(U, s, V)).final
    factors = {"whole": (U, V), "rows": (U[rows], V[columns]), "lists": (U.tolist(), V.tolist())}
    left, right = factors.get(request.param) or (sparse.csr_matrix(U), sparse.csr_matrix(V))
    return LowRank(left, s, right)


def test_shapes_norms_and_transposes(X):
    assert (X.shape, X.T.shape, X.rank) == ((7, 5), (5, 7), 2)
    assert X.norm() == pytest.approx(np.linalg.norm(WHOLE))
    assert error(X.T.dense(), WHOLE.T) < 1e-14
    assert X.distance(LowRank(U[:, 0], [2.0], V[:, 0])) == pytest.approx(np.linalg.norm(np.outer(U[:, 1], V[:, 1])))
    assert len(repr(X)) < 40
    with pytest.raises(InputError, match="7 x 5"):
        X.distance(X.T)


@pytest.mark.parametrize(
    "key",
    [
        (2, 3),
        (-1, 0),
        4,
        (slice(None), 1),
        (slice(6, 1, -2), slice(1, 3)),
        ([0, 6], [4, 1]),
        ([1, 1, 5], slice(None)),
        np.ix_([0, 2], [1, 3]),
        (U[:, 0] > 0, 2),
    ],
)
def test_indices_are_global(X, key):
    assert np.shape(X[key]) == np.shape(WHOLE[key])
    np.testing.assert_allclose(X[key], WHOLE[key], atol=1e-13)


def test_products_and_traces(X, team):
    M, rows, columns = random.standard_normal((5, 7)), Layout.even(team, 7).rows, Layout.even(team, 5).rows
    np.testing.assert_allclose(X @ M[:, 0], WHOLE @ M[:, 0])
    np.testing.assert_allclose(X @ M[columns], (WHOLE @ M)[rows])
    np.testing.assert_allclose(M @ X, M @ WHOLE)
    assert X.trace(M) == X.trace(sparse.csr_matrix(M)[columns]) == pytest.approx(np.trace(M @ WHOLE))
    with pytest.raises(IndexError):
        X[7, 0]
    with pytest.raises(InputError, match="no trace"):
        X.trace()


def test_vectors_and_defaults():
    X = LowRank(U[:, 0], None, None)
    assert X.shape == (7, 7)
    assert X.trace() == pytest.approx(U[:, 0] @ U[:, 0])


def test_results_and_equations_pickle_and_print_briefly(team):
    equation = Equation(laplacian(30), terms=[Source(np.ones(30), time=np.cos)], comm=team.comm)
    result = solve(pickle.loads(pickle.dumps(equation)), (0, 1), times=[0.1 + 0.2])
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.final.dense(), result.snapshots[1].dense())
    assert np.array_equal(copy.snapshots[0.3].dense(), result.snapshots[0.3].dense())
    assert (0.31 in copy.snapshots, len(copy.history)) == (False, result.steps)
    assert max(len(repr(equation)), len(repr(result))) < 100
