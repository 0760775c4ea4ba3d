"""Balanced truncation: the choice of a method for the factors of the Gramians, and the test of its model."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from perk_dist.arrays import TINY, Array, adjoint, finite, norm
from perk_dist.control.adi import by_adi
from perk_dist.control.balanced import Balanced
from perk_dist.control.gramians import by_gramians
from perk_dist.control.hankel import Aim, make_aim
from perk_dist.control.modal import by_eigenvectors
from perk_dist.control.model import ReducedModel, projected, transfer_function, with_static_gain
from perk_dist.control.plant import Plant
from perk_dist.equations.discrete import cayley
from perk_dist.equations.equation import Equation, equation_team
from perk_dist.errors import ComputationError, InputError, PerkWarning
from perk_dist.linalg.blocks.tall import inner
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.linalg.solvers.resolvents import shared_factorisations
from perk_dist.linalg.solvers.strategies import SolveError
from perk_dist.solver import session

# The eigenvectors of a plant with so many states take a fraction of a second, and with the second number several.
FEW_MODAL_STATES = 400
MOST_MODAL_STATES = 1500
# With more columns in a factor, its products take minutes. Such a plant has many inputs, and is solved for as a whole.
MOST_ADI_COLUMNS = 3000
# Beside its bound, a model may miss the plant's response by this part of the largest Hankel value. That much is
# rounding in the response of a stiff plant.
RESPONSE_ROUNDING = 1e-6


def balanced_truncation(
    A: Any, B: Any, C: Any, *, E: Any = None, D: Any = None, order: int | None = None, tolerance: float | None = None,
    horizon: float = math.inf, kind: str = "lyapunov", discrete: bool = False, match_dc: bool = False, comm: Any = None,
) -> ReducedModel:  # fmt: skip
    """A small model of E x' = A x + B u and y = C x + D u. Collective.

    A, E, comm: as for `Equation`. E may be singular, with constraints of index 1 or 2.
    B: n x m, whole or as each process's own rows.
    C: p x n, whole or as each process's own columns.
    D: p x m, whole; None is zero.
    order: the number of states of the model. With `tolerance` too, it is a limit.
    tolerance: on twice the sum of the Hankel values that are dropped, relative to the largest; 1e-4 without `order`.
    horizon: a finite one gives time-limited truncation, which fits the response from 0 to that time.
    kind: "lyapunov" balances the Gramians. "lqg" balances the solutions of the two Riccati equations of an LQG
        controller, and so takes an unstable plant too.
    discrete: whether the plant is E x[k+1] = A x[k] + B u[k], as the model then is. The horizon must be infinite.
    match_dc: whether the model has the plant's static gain, by singular perturbation. The bound stays, and D changes.

    >>> balanced_truncation(-np.diag([1, 2, 50]), [1, 1, 1], [1, 1, 1], order=2)
    <ReducedModel: order 2, 1 input(s), 1 output(s), error at most 1.4e-02>
    """
    with opened(A, B, C, E, D, comm) as plant:
        model = reduced(plant, make_aim(order, tolerance, horizon, kind, match_dc), discrete)
    for message in model.warnings if plant.team.rank == 0 else ():
        warnings.warn(message, PerkWarning, stacklevel=2)
    return model


@contextmanager
def opened(A: Any, B: Any, C: Any, E: Any, D: Any, comm: Any) -> Iterator[Plant]:
    """Yields the plant. All solves with it or its transpose share their factorisations meanwhile. Collective."""
    team = equation_team(Equation(A, E=E, comm=comm))
    with session(team) as cleanup:
        cleanup.enter_context(shared_factorisations())
        yield Plant(cleanup, team, A, B, C, E, D)


def reduced(plant: Plant, aim: Aim, discrete: bool = False) -> ReducedModel:
    """Returns the model that the aim asks for, of a plant that may be in `discrete` time. Collective."""
    if not plant.team.all(plant.team.share((aim, discrete)) == (aim, discrete)):
        raise InputError("the processes were given different settings")
    model = _truncated_in_discrete_time(plant, aim) if discrete else _truncated(plant, aim)
    return with_static_gain(plant, model) if aim.match_dc else model


def _truncated_in_discrete_time(plant: Plant, aim: Aim) -> ReducedModel:
    """The Cayley transform has the same Hankel values and the same W. Its states V are E^-1 (A + E) / 2 times ours."""
    if aim.horizon < math.inf:
        raise InputError("a plant in discrete time has no time-limited truncation; leave the horizon out")
    if plant.pencil.restricts:
        raise InputError("a plant in discrete time needs a regular E")
    team = plant.team
    cleanup = plant.A.cleanup
    transform = cayley(cleanup, team, *plant.given)
    F = transform.offset(plant.B)
    B = Rows(transform.inputs(F), "of the discrete plant")
    C = Rows(adjoint(plant.C), "of the discrete plant")
    continuous = Plant(cleanup, team, transform.A, B, C, transform.E, team.share(plant.D - inner(team, plant.C, F)))
    model = _truncated(continuous, aim)
    V = plant.pencil.units.users_state(plant.pencil.load(continuous.mass(model.V)))
    return replace(projected(plant, model, V), discrete=True)


def _truncated(plant: Plant, aim: Aim) -> ReducedModel:
    """Returns the first model that passes its test and meets the aim, or else the best that passes."""
    team = plant.team
    passed = []
    missed = math.nan
    for method in _methods(plant, aim):
        balanced = None
        with suppress(SolveError):  # a pole has met an eigenvalue, as the last method will tell
            balanced = method()
        if not balanced:
            continue
        model, missed = _tested(plant, aim, balanced)
        team.log(f"reduction: the model misses the plant's response by {missed:.1e} of what its bound allows")
        if missed <= 1:
            passed.append((balanced.cut.resolved, model))
            if not balanced.cut.doubt:
                break
    if not passed:
        balanced = by_gramians(plant, aim)
        model, missed = _tested(plant, aim, balanced)
        passed = [(balanced.cut.resolved, model)] if missed <= 1 else []
    if not passed:
        raise ComputationError(
            f"rounding errors spoil the reduction: the model misses the plant's response by {missed:.1e} times its"
            " bound. State the plant in better conditioned coordinates, such as a cascade of sections of low order"
        )
    return passed[-1][1] if not passed[-1][1].warnings else max(passed, key=lambda pair: pair[0])[1]


def _methods(plant: Plant, aim: Aim) -> list[Callable[[], Balanced | None]]:
    """Returns the methods that work on the factors themselves, the cheapest first. They serve the plain kind."""
    size = plant.layout.size
    if not aim.is_plain:
        return []
    adi = partial(by_adi, plant, aim, MOST_ADI_COLUMNS)
    modal = partial(by_eigenvectors, plant, aim)
    if size > MOST_MODAL_STATES or not (plant.has_entries and plant.definite):
        return [adi]
    if size <= FEW_MODAL_STATES:
        return [modal, adi]
    return [partial(by_adi, plant, aim, size // 2), modal, adi]


def _tested(plant: Plant, aim: Aim, balanced: Balanced) -> tuple[ReducedModel, float]:
    """Returns the model, and its largest error against the plant's own response over what its bound allows."""
    team = plant.team
    values = balanced.values
    cut = balanced.cut
    V, W = plant.pencil.completed(balanced.V, balanced.W)
    A, B, C = team.share(plant.projected(V, W))
    doubts = [doubt for doubt in (cut.doubt, balanced.doubt) if doubt]
    if aim.tolerance and cut.order == aim.order and cut.bound > aim.tolerance * values[0]:
        reached = cut.bound / values[0]
        doubts.append(f"the tolerance {aim.tolerance:.1e} is not met: the order {aim.order} reaches {reached:.1e}")
    poles = team.decide(np.linalg.eigvals, A)
    if aim.is_plain and (poles.real >= 0).any():
        doubts.append(f"the model is not stable, as the order {cut.order} splits Hankel values that are nearly equal")
    model = ReducedModel(A, B, C, plant.D, values[: max(cut.resolved, cut.order)], math.nan, V, W, doubts)
    if aim.horizon < math.inf:  # it fits the start of the response in time, and no frequency
        return model, 0.0
    responses = balanced.responses or _responses(plant, poles, at_rest=aim.is_plain)
    errors = [_distance(G, transfer_function(model, s), aim.kind == "lqg") for s, G in responses.items()]
    error = team.share(max(errors, default=0.0))
    allowed = cut.bound + RESPONSE_ROUNDING * (values.max(initial=0) + norm(plant.D))
    model = replace(model, error_bound=max(cut.bound, error)) if aim.is_plain else model
    if aim.is_plain:  # a projection can fit the response although its factors, and so the values, are wrong
        error = max(error, team.share(_imbalance(model)))
    return model, error and error / (allowed or TINY)


def _imbalance(model: ReducedModel) -> float:
    """Returns how far the Hankel values are from solving the diagonals of the model's own Lyapunov equations."""
    decays = -2 * model.A.diagonal().real
    values = model.hankel_values[: len(decays)]
    scale = np.maximum(abs(decays), abs(model.A).max(axis=1, initial=0))
    misses = (abs(decays * values - (abs(F) ** 2).sum(axis=1)) / scale for F in (model.B, model.C.T))
    return max(float(miss.max(initial=0)) for miss in misses)


def _responses(plant: Plant, poles: Array, at_rest: bool) -> dict[complex, Array]:
    """Returns the plant's transfer function below, among and above the moduli of these poles, clear of each."""
    moduli = abs(poles[poles != 0])
    frequencies = np.geomspace(moduli.min() / 30, 3 * moduli.max(), 4) if len(moduli) else np.zeros(0)
    frequencies = np.append(frequencies, [0.0] * at_rest)
    return dict(zip((1j * frequencies).tolist(), plant.response(1j * frequencies)))


def _distance(G: Array, model: Array, chordal: bool) -> float:
    """Returns the spectral norm of the difference, or the chordal distance, which the LQG values bound."""
    difference = G - model
    if chordal:
        difference = np.linalg.solve(np.linalg.cholesky(np.eye(len(G)) + G @ adjoint(G)), difference)
        difference = np.linalg.solve(
            np.linalg.cholesky(np.eye(G.shape[1]) + adjoint(model) @ model), adjoint(difference)
        )
    return float(np.linalg.norm(difference, 2)) if difference.size and finite(difference) else norm(difference)
