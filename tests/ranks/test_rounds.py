"""Steps over the whole span in rounds, which is what the method auto tries first."""

import numpy as np
import pytest
import scipy.sparse as sparse
from fields import dense_fields, periodic
from oracles import error

from perk_dist import (
    ComputationError,
    Coupled,
    Equation,
    LowRank,
    Pointwise,
    Product,
    TensorEquation,
    Tucker,
    load,
    solve,
)
from perk_dist.examples.problems import example
from perk_dist.integrate.direct import span

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::perk_dist.PerkWarning")]

(x, Dx, Lx), (y, Dy, Ly) = periodic(90), periodic(70)
U = np.column_stack([np.sin(x), np.cos(2 * x)])
V = np.column_stack([np.cos(y), np.sin(y + 1)])
START = LowRank(U, [0.5, 0.2], V)
STIRRING = sparse.diags(np.sin(x)) @ Dx, sparse.diags(np.cos(y))


def reaction(t, u):
    return u - u**3


def stirred(end):
    def slope(t, X):
        return [0.05 * (Lx @ X + X @ Ly) + STIRRING[0] @ X @ STIRRING[1] + reaction(t, X)]

    return dense_fields(slope, end, [U * [0.5, 0.2] @ V.T])[0]


MATRIX = Equation(0.05 * Lx, 0.05 * Ly, [Product(*STIRRING), Pointwise(reaction)])
TENSOR = TensorEquation([0.05 * Lx, 0.05 * Ly], [Product(dict(enumerate(STIRRING))), Pointwise(reaction)])


@pytest.fixture
def told(caplog, team):
    caplog.set_level("INFO", "perk_dist")
    return lambda text: team.share(sum(message.startswith(text) for message in caplog.messages))


def test_a_smooth_solution_needs_few_rounds_and_no_companion(told, once):
    result = solve(MATRIX, (0, 1), START, tolerance=1e-4, krylov="adaptive")
    assert error(result.final, once(stirred, 1)) < result.error_estimate < 1e-4
    assert 2 < told("round") < 12 and not told("check")


def test_a_last_pass_that_was_foretold_too_early_is_void(told, once, monkeypatch):
    monkeypatch.setattr(span.FlowOverSpan, "_foretold", lambda self: 0.0)
    monkeypatch.setattr(span, "EARLY_STEPS_PART", 0.0)
    result = solve(MATRIX, (0, 1), START, tolerance=5e-4, krylov="adaptive", times=[0.25])
    assert told("round: the last pass is given up") and not told("check")
    assert (np.diff(result.history["time"]) > 0).all()
    assert error(result.snapshots[0.25], once(stirred, 0.25)) < 5e-4
    assert error(result.final, once(stirred, 1)) < result.error_estimate < 5e-4


@pytest.mark.parametrize("end", [1.0, np.inf])
def test_a_matrix_a_tensor_of_two_modes_and_one_field_give_the_same_for_the_same_work(once, end):
    """With many outputs, and as the steady state that the reaction settles to from a positive start."""
    start = START if end < np.inf else LowRank(2 + np.sin(x), [0.2], 2 + np.cos(y))
    exact = once(stirred, end) if end < np.inf else np.ones((90, 70))
    options = {"tolerance": 1e-4, "krylov": "adaptive", "times": np.linspace(0, 1, 41) if end < np.inf else ()}
    matrix = solve(MATRIX, (0, end), start, **options)
    tensor = solve(TENSOR, (0, end), Tucker(np.diag(start.s), [start.U, start.V]), **options)
    field = solve(Coupled({"u": MATRIX}), (0, end), {"u": start}, **options)
    for result, final in ((matrix, matrix.final), (tensor, tensor.final), (field, field.final["u"])):
        assert error(final, exact) < 1e-4
        assert result.steps == pytest.approx(matrix.steps, rel=0.25)
        assert result.history["basis_size"].max() == pytest.approx(matrix.history["basis_size"].max(), rel=0.25)


def test_a_run_that_is_stopped_in_its_last_pass_resumes(folder, once):
    options = {"tolerance": 1e-4, "krylov": "adaptive", "times": [0.25, 0.5], "out": folder / "run"}

    def stop(record):
        if record.time > 0.3:
            raise RuntimeError("the node is lost")

    with pytest.raises(ComputationError, match="the node is lost"):
        solve(MATRIX, (0, 1), START, callback=stop, checkpoint_seconds=0, **options)
    assert error(solve(MATRIX, (0, 1), START, resume=True, **options).final, once(stirred, 1)) < 1e-4
    assert error(load(folder / "run").snapshots[0.25], once(stirred, 0.25)) < 1e-4


@pytest.mark.long
@pytest.mark.parametrize("name", ["rotation", "anisotropic"])
def test_a_finer_grid_takes_about_as_many_columns(name):
    columns = []
    for size in (2**11, 2**15):
        problem = example(name, size)
        result = solve(problem.equation, problem.span, problem.initial, **problem.options)
        assert problem.error(result.final) < 1e-4
        columns.append(result.history["basis_size"].max())
    assert columns[1] <= 1.25 * columns[0]
