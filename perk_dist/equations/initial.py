"""The initial value."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS, norm, rank_for
from perk_dist.cores.hosvd import hosvd
from perk_dist.cores.products import in_mode
from perk_dist.cores.train import FEW_MODES, constant
from perk_dist.cores.truncation import decompose
from perk_dist.equations.system import System
from perk_dist.equations.terms.term import Pencils
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import combine, empty, inner
from perk_dist.linalg.compression import compress
from perk_dist.linalg.lowrank import LowRank, from_rows, weights_of
from perk_dist.linalg.operators.inputs import (
    check_alike,
    check_rank_in_reach,
    factor_pair,
    factor_rows,
    label,
    local_rows,
)
from perk_dist.linalg.operators.matrices import fingerprint
from perk_dist.linalg.tucker import Tucker, as_tucker, checked_core, on_layouts, tucker_fingerprint, tucker_from_rows
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.team import team_of


def initial_value(pencils: Pencils, given: Any, kets: bool = False) -> LowRank:
    """Returns checked factors, from None (zero), a LowRank, a dense matrix, or with `kets` a pure state. Collective."""
    rows = pencils.left.layout
    columns = pencils.right.layout
    team = pencils.left.team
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
    s = weights_of(team, given, U.shape[1], "the initial weights")
    check_alike(team, s[:, None], label(given.s, "the initial weights"))
    return from_rows(rows, columns, U, s, V, given.sampled_to)


def initial_tensor(pencils: Pencils, given: Any) -> Tucker:
    """Returns checked factors, from None (zero), a Tucker, or a dense array that is whole on every process."""
    layouts = [side.layout for side in pencils]
    team = pencils[0].team
    name = "the initial value"
    if given is None:
        shape = (0,) * len(layouts)
        core = constant(0.0, shape) if len(shape) > FEW_MODES else np.zeros(shape)
        return tucker_from_rows(layouts, core, [empty(rows.count, 0) for rows in layouts])
    if isinstance(given, LowRank):
        raise InputError("the initial value of a tensor equation must be a Tucker or an array, not a LowRank")
    if isinstance(given, Tucker):
        return on_layouts(given, layouts, name)
    X = checked_core(team, given, name)
    shape = tuple(layout.size for layout in layouts)
    if X.shape != shape:
        raise InputError(f"{name} has the shape {X.shape}, but the equation needs {shape}")
    found = team.decide(hosvd, X, lambda s: rank_for(s, 8 * EPS * norm(s)))[0]
    factors = [in_mode(U[layout.rows], mode) for mode, (U, layout) in enumerate(zip(found.vectors, layouts))]
    return tucker_from_rows(layouts, found.core, [*map(np.asfortranarray, factors)])


def held_value(X: LowRank | Tucker) -> LowRank | Tucker:
    """Returns checked factors as a run takes them: a tensor of two modes becomes a matrix. Collective."""
    if isinstance(X, LowRank) or len(X.factors) > 2:
        return X
    C, s, D = team_of(X.comm).decide(decompose, X.core, False)
    U = combine(X.factors[0], C)
    V = combine(X.factors[1].conj(), D)
    return LowRank(U, s, V, X.comm, global_shape=X.global_shape, sampled_to=X.sampled_to)


def initial_fingerprint(system: System, X: LowRank | Tucker) -> list[Any]:
    """Returns numbers that are the same for any factors of one start. Collective."""
    if system.as_tensor or isinstance(X, Tucker):
        return tucker_fingerprint(system.layouts, as_tucker(X))
    seen = inner(system.team, X.V, noise(system.layouts[1], 2))
    return X.with_slack(fingerprint(system.layouts[0], combine(X.U, X.s[:, None] * seen)))
