"""Mode products, and the flows on a core with three modes."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import error

from perk_dist.arrays import norm
from perk_dist.cores.products import mode_dot, unfold
from perk_dist.flows.steps.exponential import ExponentialFlow
from perk_dist.flows.steps.implicit import ImplicitFlow
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import Galerkin
from perk_dist.reduced.tableaus import RK4
from perk_dist.reduced.terms import ReducedProduct


def draw(random, *shape):
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)


@pytest.mark.parametrize("shape", [(3, 4), (3, 4, 2), (3, 0, 2)])
def test_a_mode_product_acts_on_the_unfolding(shape):
    random = np.random.default_rng(0)
    S = draw(random, *shape)
    for mode, size in enumerate(shape):
        M = draw(random, 5, size)
        np.testing.assert_allclose(unfold(mode_dot(S, M, mode), mode), M @ unfold(S, mode), atol=1e-14)


@pytest.mark.parametrize("flow", [ExponentialFlow(RK4), ImplicitFlow(1e-12)], ids=["exponential", "implicit"])
def test_a_step_in_three_modes(flow):
    random, shape = np.random.default_rng(1), (3, 4, 2)
    S, H, M = draw(random, *shape), [draw(random, k, k) for k in shape], [draw(random, k, k) for k in shape]
    equation = ReducedEquation([Galerkin(A, None, False) for A in H], [ReducedProduct([M[0], None, M[2]])])
    L = scipy.sparse.kronsum(scipy.sparse.kronsum(H[2].conj(), H[1].conj()), H[0]).toarray()
    L += np.kron(np.kron(M[0], np.eye(4)), M[2].conj())
    exact = (scipy.linalg.expm(0.005 * L) @ S.ravel()).reshape(shape)
    assert error(flow.step(equation, 0.0, S, 0.005).end, exact) < 1e-8


@pytest.mark.parametrize("scale", [0.0, 1e-300, 1e-160, 1.0, 1e160, 1e300])
@pytest.mark.parametrize("unit", [1, 1j])
def test_a_norm_keeps_its_digits_where_the_squares_leave_the_range(scale, unit):
    assert norm(scale * np.array([[3, 0], [0, 4 * unit]])) == pytest.approx(5 * scale, rel=1e-15, abs=0)
