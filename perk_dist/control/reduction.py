"""Balanced truncation by the square-root method (Laub, Heath, Paige and Ward, 1987; Tombs and Postlethwaite, 1987).

Small Hankel values need far more accurate Gramians than large ones, so those are solved for in passes, until the values
that matter have settled.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from perk_dist.arrays import Array, pad
from perk_dist.control.gramians import Balancing, in_suitable_units
from perk_dist.control.hankel import Aim, Cut, make_aim
from perk_dist.control.plant import Plant
from perk_dist.equations.equation import Equation, equation_team
from perk_dist.errors import ComputationError, InputError, PerkWarning
from perk_dist.linalg.resolvents import shared_factorisations
from perk_dist.solver import session

# Of the Gramians in each pass. A looser first one would cost nearly as much, and the last is what rounding allows.
GRAMIAN_TOLERANCES = (1e-8, 1e-10, 1e-12)


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """x_r' = A x_r + B u and y = C x_r + D u, from `balanced_truncation`. Nothing here is collective.

    A, B, C, D: whole NumPy arrays.
    hankel_values: descending, as many as were resolved.
    error_bound: on the error of the transfer function at any frequency: twice the sum of the Hankel values that were
        dropped, with an allowance for the unresolved ones. NaN for a finite horizon and for LQG, which have none.
    V, W: this process's rows of the projection, with x = V x_r and W^H E V = I.
    warnings: what was out of reach.

    >>> model = balanced_truncation(-np.diag([1, 2]), [1, 1], [1, 0])  # the output misses the second state
    >>> print(model.A.shape, f"{model.response([0.0]).real.item():.4f}")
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

    def response(self, frequencies: Any) -> Array:
        """C (i w - A)^-1 B + D for each angular frequency w, along the first axis."""
        identity = np.eye(len(self.A))
        return np.array([self.C @ np.linalg.solve(1j * w * identity - self.A, self.B) + self.D for w in frequencies])

    def __repr__(self) -> str:
        bound = "" if math.isnan(self.error_bound) else f", error at most {self.error_bound:.1e}"
        return f"<ReducedModel: order {len(self.A)}, {self.B.shape[1]} input(s), {len(self.C)} output(s){bound}>"


def balanced_truncation(
    A: Any, B: Any, C: Any, *, E: Any = None, D: Any = None, order: int | None = None, tolerance: float | None = None,
    horizon: float = math.inf, kind: str = "lyapunov", comm: Any = None,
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

    >>> balanced_truncation(-np.diag([1, 2, 50]), [1, 1, 1], [1, 1, 1], order=2)
    <ReducedModel: order 2, 1 input(s), 1 output(s), error at most 1.4e-02>
    """
    with opened(A, B, C, E, D, comm) as plant:
        model = truncate(plant, make_aim(order, tolerance, horizon, kind))
    for message in model.warnings if plant.team.rank == 0 else ():
        warnings.warn(message, PerkWarning, stacklevel=2)
    return model


@contextmanager
def opened(A: Any, B: Any, C: Any, E: Any, D: Any, comm: Any) -> Iterator[Plant]:
    """Collective."""
    team = equation_team(Equation(A, E=E, comm=comm))
    with session(team) as cleanup:
        yield Plant(cleanup, team, A, B, C, E, D)


def truncate(plant: Plant, aim: Aim) -> ReducedModel:
    """Collective."""
    team, last = plant.team, None
    if not team.all(team.share(aim) == aim):
        raise InputError("the processes were given different settings")
    with shared_factorisations():
        for tolerance in GRAMIAN_TOLERANCES:
            try:
                balancing = (
                    Balancing(plant, aim, tolerance, last.units) if last else in_suitable_units(plant, aim, tolerance)
                )
            except ComputationError:
                if not last:
                    raise
                break
            values = balancing.values
            if last:
                errors = abs(values - pad(last.values[: len(values)], len(values)))
                if aim.is_plain and not last.met_tolerance:  # both passes may have the same rounding errors
                    errors = np.maximum(errors, balancing.errors_by_residual())
            else:
                errors = balancing.errors_by_residual() if aim.is_plain else values
            last, cut = balancing, team.decide(Cut.of, values, errors, aim)
            team.log(f"reduction: Gramians at {tolerance:.0e} resolve {cut.resolved} of {len(values)} Hankel values")
            # A state that a Gramian lacks altogether has a Hankel value of up to the root of its tolerance.
            deep = cut.order < len(values) and values[cut.order] ** 2 >= tolerance * values[0] ** 2
            if cut.sharp and not cut.doubt and (deep or tolerance < GRAMIAN_TOLERANCES[0]):
                break
    assert last
    V, W = last.projection(cut.order)
    A, B, C = team.share(plant.projected(V, W))
    doubts = [cut.doubt] if cut.doubt else []
    if not plant.has_entries and last.has_unfit_units():
        doubts.append(
            f"the Gramians are out of balance by {last.imbalance:.0e}, which may hide errors in the Hankel values;"
            " scale the states, or give A and E with their entries"
        )
    if aim.tolerance and cut.order == aim.order and cut.bound > aim.tolerance * last.values[0]:
        reached = cut.bound / last.values[0]
        doubts.append(f"the tolerance {aim.tolerance:.1e} is not met: the order {aim.order} reaches {reached:.1e}")
    if aim.is_plain and team.share(bool((np.linalg.eigvals(A).real >= 0).any())):
        doubts.append(f"the model is not stable, as the order {cut.order} splits Hankel values that are nearly equal")
    bound = cut.bound if aim.is_plain else math.nan
    return ReducedModel(A, B, C, plant.D, last.values[: max(cut.resolved, cut.order)], bound, V, W, doubts)
