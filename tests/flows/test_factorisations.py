"""The direct calls of LAPACK, by the properties that define each factorisation."""

import numpy as np
import pytest
import scipy.linalg

from perk_dist.factorisations import eigh, outside, pivoted_triangle, qr, triangle

SHAPES = [(1, 1), (7, 3), (3, 7), (150, 140), (4, 0), (0, 4)]


@pytest.fixture(params=[0, 1j], ids=["real", "complex"])
def random(request):
    rng = np.random.default_rng(0)
    return lambda *shape: rng.standard_normal(shape) + request.param * rng.standard_normal(shape)


@pytest.mark.parametrize("shape", SHAPES)
def test_qr_and_its_triangles(random, shape):
    S = random(*shape)
    given, (Q, R), (pivoted, order) = S.copy(), qr(S), pivoted_triangle(S)
    np.testing.assert_allclose(Q @ R, given, atol=1e-12)
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(min(shape)), atol=1e-12)
    for found, columns in ((R, given), (triangle(S), given), (pivoted, given[:, order])):
        assert found.shape == (min(shape), shape[1])
        assert not np.tril(found, -1).any()
        np.testing.assert_allclose(found.conj().T @ found, columns.conj().T @ columns, atol=1e-10)
    assert (np.diff(abs(pivoted.diagonal())) <= 0).all()
    np.testing.assert_array_equal(S, given)


@pytest.mark.parametrize("rows, columns", [(7, 3), (7, 0), (7, 7), (150, 70)])
def test_the_part_outside_some_columns(random, rows, columns):
    P, X = random(rows, columns), random(rows, 5)
    for spanning in (P, P.real):
        expected = X - spanning @ scipy.linalg.pinv(spanning) @ X if columns else X
        found = outside(spanning, X)
        np.testing.assert_allclose(found.conj().T @ found, expected.conj().T @ expected, atol=1e-10)


@pytest.mark.parametrize("size", [0, 1, 40])
def test_eigenvalues_come_from_the_lower_triangle(random, size):
    H = (S := random(size, size)) + S.conj().T
    values, Z = eigh(np.tril(H))
    assert (np.diff(values) >= 0).all()
    np.testing.assert_allclose(Z * values @ Z.conj().T, H, atol=1e-12)
    np.testing.assert_allclose(Z.conj().T @ Z, np.eye(size), atol=1e-12)
