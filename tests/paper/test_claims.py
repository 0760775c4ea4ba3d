"""The paper's main claims, on the experiments of scripts/reproduce_paper.py at small sizes."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import order
from paper import experiments, figures


def drawn(draw, experiment):
    rows, figure = list(experiment), Figure()
    draw(figure, rows)
    assert figure.axes[0].has_data()

    def select(column="error", **wanted):
        return np.array([row[column] for row in rows if wanted.items() <= row.items()])

    return select


def test_a_constant_source_leaves_only_the_error_of_the_rank():
    errors = drawn(figures.constant_source, experiments.constant_source([15, 100], 0.01, rank=8, steps=20))
    assert (errors(variant="kept basis") < 1.1 * errors(method="best of that rank")).all()
    assert (errors(method="Lie-Trotter") > 30 * errors(variant="extended")).all()
    assert (errors(method="projector splitting", n=100) > 1).all()


def test_the_error_is_stable_under_refinement_and_below_that_of_splitting():
    errors = drawn(figures.mesh_refinement, experiments.mesh_refinement([31, 127], [4095], 40, rank=12))
    for method, rival in (("euler", "Lie-Trotter"), ("runge", "Strang")):
        assert errors(method=method).max() < min(1.02 * errors(method=method).min(), errors(method=rival).min() / 3)


def test_the_rank_only_limits_the_accuracy():
    errors = drawn(figures.ranks, experiments.ranks([20, 250], chosen=(6, 12, 16), n=32))
    assert errors(rank=12, method="runge") == pytest.approx(errors(rank=16, method="runge"), rel=1e-3)
    assert errors(rank=6, variant="kept basis")[-1] < 1.5 * errors(rank=6, variant="best of that rank")[-1]


def test_the_non_strict_method_has_order_two_with_a_larger_constant():
    errors = drawn(figures.convergence, experiments.methods([100, 200], n=32))
    strict, loose = (errors(method=method, variant="extended") for method in ("runge", "runge-phi1"))
    assert order([2, 1], loose) > 1.8
    assert (strict < loose).all()
    assert strict == pytest.approx(errors(method="runge", variant="dense"), rel=1e-3)


def test_riccati_converges_to_the_best_error_of_its_rank():
    errors = drawn(figures.convergence, experiments.riccati([10, 30], [1000], n=60, rank=18))
    assert order([3, 1], errors(method="euler")) == pytest.approx(1, abs=0.2)
    assert order([3, 1], errors(method="runge", variant="extended")) == pytest.approx(2, abs=0.2)
    assert errors(method="runge", steps=1000) < 1.2 * errors(method="best of that rank", steps=1000)
    assert (errors(method="Strang") > 100 * errors(method="euler")).all()


@pytest.mark.parametrize("method", ["euler", "runge"])
def test_krylov_errors_lie_below_the_bounds(method):
    errors = drawn(figures.krylov_errors, experiments.krylov_errors([2, 3, 5, 8], n=80))
    optimal = errors(method=method, space="rational, optimal poles")
    assert (optimal < errors(method=method, space="a priori bound")).all()
    assert optimal[-1] < min(1e-11, errors(method=method, space="polynomial")[-1])


def test_allen_cahn_at_rank_two():
    assert drawn(figures.allen_cahn, experiments.allen_cahn(128))(time=10.0) < 2e-3


def test_the_rank_follows_the_phases():
    values = drawn(figures.singular_values, experiments.singular_values(48))
    assert values("value", time=0.5, index=4) == pytest.approx(1000 * values("value", time=0.1, index=4), rel=0.01)
    column = drawn(figures.rank_adaptive, experiments.rank_adaptive(100, [1e-6], 48))
    assert column(variant="kept basis").max() < 3e-6
    assert (column("rank", time=0.3) > column("rank", time=0.5)).all()
    assert (column("rank", time=0.5) > column("rank", time=0.1)).all()
