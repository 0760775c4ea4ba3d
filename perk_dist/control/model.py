"""A small model of a plant, and how it is made from the balancing projection."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.control.plant import Plant, refined_solve
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import beside, combine, inner
from perk_dist.linalg.solvers.strategies import SolveError


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """x_r' = A x_r + B u and y = C x_r + D u, from `balanced_truncation`. Nothing here is collective.

    A, B, C, D: whole NumPy arrays.
    hankel_values: descending, as many as were resolved.
    error_bound: on the error of the transfer function at any frequency: twice the sum of the Hankel values that were
        dropped, with an allowance for the unresolved ones. NaN for a finite horizon and for LQG, which have none.
    V, W: this process's rows of the projection, with x = V x_r and W^H E V = I.
    warnings: what was out of reach.
    discrete: whether it is x_r[k+1] = A x_r[k] + B u[k], as the plant was.

    >>> model = balanced_truncation(-np.diag([1, 2]), [1, 1], [1, 0])  # the output misses the second state
    >>> print(model.A.shape, f"{model.response(0.0).real.item():.4f}")
    (1, 1) 1.0000
    """

    A: Array
    B: Array
    C: Array
    D: Array
    hankel_values: Array
    error_bound: float
    V: Array
    W: Array
    warnings: list[str]
    discrete: bool = False

    def response(self, frequencies: Any) -> Array:
        """Returns C (i w - A)^-1 B + D at one angular frequency w, or for several along the first axis.

        In discrete time, exp(i w) stands for i w, so w is in radians for each step.
        """
        w = np.asarray(frequencies)
        points = np.exp(1j * w) if self.discrete else 1j * w
        return np.array([transfer_function(self, s) for s in points.ravel()]).reshape(*w.shape, *self.D.shape)

    def __repr__(self) -> str:
        bound = "" if math.isnan(self.error_bound) else f", error at most {self.error_bound:.1e}"
        return f"<ReducedModel: order {len(self.A)}, {self.B.shape[1]} input(s), {len(self.C)} output(s){bound}>"


def transfer_function(model: ReducedModel, s: complex) -> Array:
    return model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D


def projected(plant: Plant, model: ReducedModel, V: Array) -> ReducedModel:
    """Returns the truncation of this plant with the W of the model and the tall block V. Collective."""
    A, B, C = plant.team.share(plant.projected(V, model.W))
    return replace(model, A=A, B=B, C=C, D=plant.D, V=V)


def with_static_gain(plant: Plant, model: ReducedModel) -> ReducedModel:
    """Returns the model whose dropped states are at rest and not at zero: singular perturbation. Collective.

    That is the truncation of the reciprocal plant, which has G(1 / s) and the same Gramians (Liu and Anderson, 1989).
    So it needs solves with A, and no dropped state. In discrete time, A - E stands for A.
    """
    team = plant.team
    scaled = plant.scaled
    order = len(model.A)
    rest = 1.0 if model.discrete else 0.0
    try:
        X, used = refined_solve(scaled.resolvents, rest, beside(scaled.units.equation(plant.mass(model.V)), scaled.B))
    except SolveError:
        used = math.nan
    if used != rest:
        raise InputError("the plant has an eigenvector that does not move, so it has no static gain to match")
    X = -X
    states = scaled.units.users_state(X)
    projection = inner(team, model.W, plant.mass(states))
    outputs = inner(team, scaled.C, X)

    def reciprocal() -> tuple[Array, Array, Array, Array]:
        A = np.linalg.inv(projection[:, :order])
        C = outputs[:, :order] @ A
        return A, A @ projection[:, order:], C, plant.D - outputs[:, order:] + C @ projection[:, order:]

    A, B, C, D = team.decide(reciprocal)
    return replace(model, A=A + rest * np.eye(order), B=B, C=C, D=D, V=combine(states[:, :order], A))
