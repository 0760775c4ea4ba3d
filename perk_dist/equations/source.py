"""Factored sources."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.equations.term import CoordinateTerm, Sides, Term
from perk_dist.errors import ComputationError, InputError
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.inputs import Rows, factor_pair, label, real_matrix
from perk_dist.linalg.lowrank import LowRank, is_symmetric
from perk_dist.linalg.matrices import fingerprint
from perk_dist.parallel.team import Team


@dataclass(frozen=True, eq=False)
class Source(Term):
    """G = time(t) * left @ right.T. The factors are whole or each rank's own rows; `right` defaults to `left`."""

    left: Any
    right: Any = None
    time: Callable[[float], float] | None = None

    def bind(self, sides: Sides) -> CoordinateTerm:
        if self.time is not None and not callable(self.time):
            raise InputError("the time of a source must be a function of t")
        left, right = factor_pair(sides.left.layout, sides.right.layout, self.left, self.right, "a source")
        return bind_source(sides, left, np.eye(left.shape[1]), right, self.time)


def bind_source(
    sides: Sides, left: Array, core: Array, right: Array, time: Callable[[float], float] | None = None
) -> CoordinateTerm:
    """G = time(t) * left @ core @ right.T, with a symmetric core."""
    team = sides.left.team
    same = team.all(sides.left is sides.right and (left is right or np.array_equal(left, right)))
    ones = np.ones(len(core))
    symmetric = same or (sides.left is sides.right and is_symmetric(LowRank(left @ core, ones, right, team.comm)))
    left_key, right_key = team.share((id(left), id(left if same else right)))

    def amplitude(t: float) -> float:
        if time is None:
            return 1.0
        with team.together(f"the time function of a source failed at t = {t:g}"):
            value = float(time(t))
            if not np.isfinite(value):
                raise ComputationError(f"the time function of a source is {value} at t = {t:g}")
        return value

    def coordinates(t: float, _: Array, left_basis: Basis, right_basis: Basis) -> Array:
        L, left_scales = left_basis.pin(left_key, left)
        R, right_scales = right_basis.pin(right_key, right)
        return L @ (amplitude(t) * left_scales[:, None] * core * right_scales) @ R.T

    def identity(times: Sequence[float]) -> Any:
        factors = [fingerprint(side.layout, factor) for side, factor in zip(sides, (left, right))]
        return ["source", *factors, core.ravel().tolist(), *([amplitude(t)] for t in times)]

    return CoordinateTerm(symmetric, identity, coordinates, depends_on_state=False)


def weight_matrix(team: Team, value: Any, size: int, name: str) -> sparse.csr_matrix:
    """A symmetric weight given as a number, a diagonal or a matrix, whole on every rank. Collective."""
    name = label(value, name)
    with team.together(name, InputError, local=True):
        W = sparse.csr_matrix(real_matrix(value.data if isinstance(value, Rows) else value, name))
        if W.shape in ((1, 1), (size, 1), (1, size)):
            W = sparse.diags(np.broadcast_to(W.toarray().ravel(), size), format="csr")
        if W.shape != (size, size):
            raise InputError(f"{name} is {W.shape[0]} x {W.shape[1]}, but must be a number or {size} x {size}")
        if size and abs(W - W.T).max() > 1e-12 * abs(W).max():
            raise InputError(f"{name} must be symmetric")
    return (W + W.T) / 2
