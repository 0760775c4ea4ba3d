"""The initial value."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS
from perk_dist.equations.terms.term import Pencils
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import combine, empty, inner
from perk_dist.linalg.compression import compress
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.linalg.operators.inputs import (
    Rows,
    check_alike,
    check_rank_in_reach,
    factor_pair,
    factor_rows,
    label,
    local_rows,
    real_matrix,
)
from perk_dist.linalg.operators.matrices import fingerprint
from perk_dist.linalg.tucker import Tucker
from perk_dist.parallel.hashing import noise


def initial_value(pencils: Pencils, given: Any, kets: bool = False) -> LowRank:
    """Checked factors, from None (zero), a LowRank, a dense matrix, or with `kets` a pure state. Collective."""
    rows, columns, team = pencils.left.layout, pencils.right.layout, pencils.left.team
    if given is None:
        return from_rows(rows, columns, empty(rows.count, 0), np.zeros(0), empty(columns.count, 0))
    if isinstance(given, Tucker):
        raise InputError("the initial value of a matrix equation must be a LowRank or a matrix, not a Tucker")
    if not isinstance(given, LowRank):
        if team.all(sparse.issparse(given)):  # such as the identity, which may not even fit as a dense matrix
            X = abs(local_rows(rows, given, "the initial value"))
            # Entries that compression would drop do not count, so a thermal state passes.
            check_rank_in_reach(rows, 1e3 * EPS * float(team.max(X.data.max(initial=0))) < X, "the initial value")
        X = factor_rows(rows, given, "the initial value")
        if kets and X.shape[1] == 1 < columns.size:
            return from_rows(rows, columns, X, np.ones(1), X)
        if X.shape[1] != columns.size:
            name = label(given, "the initial value")
            raise InputError(f"{name} has {X.shape[1]} columns, but the equation needs {columns.size}")
        return compress(rows, columns, X)
    U, V = factor_pair(rows, columns, given.U, given.V, "the initial value")
    weights: Any = given.s
    name = label(weights, "the initial weights")
    with team.together(name, InputError, local=True):
        weights = np.ones(U.shape[1]) if weights is None else weights.data if isinstance(weights, Rows) else weights
        s = real_matrix(weights, name)
        s = s.toarray() if hasattr(s, "toarray") else s
        if s.size != U.shape[1] or s.size not in s.shape:
            raise InputError(f"{name} must be a list of {U.shape[1]} numbers, one for each column, not {s.size}")
    check_alike(team, s, name)
    return from_rows(rows, columns, U, s.ravel(), V, given.sampled_to)


def initial_fingerprint(pencils: Pencils, X: LowRank) -> list[float]:
    """The same for any factors of one matrix. Collective."""
    seen = inner(pencils.left.team, X.V, noise(pencils.right.layout, 2))
    return X.with_slack(fingerprint(pencils.left.layout, combine(X.U, X.s[:, None] * seen)))
