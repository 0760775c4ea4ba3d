"""Rows of a basis on which a column in its span is fitted, and further rows on which the fit is checked. Collective.

Rows are drawn with a density that is half leverage and half uniform, and weighted by its inverse (Cohen and Migliorati,
2017). So every feature that the basis holds gets rows, however narrow, and norms on the sample estimate true norms.
The fit takes the pivots among them (Q-DEIM; Drmac and Gugercin, 2016), and a third as many rows again.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint
from perk_dist.factorisations import pivoted_triangle, qr
from perk_dist.linalg.operators.units import Units
from perk_dist.modes.basis import Basis

# With so many rows for each column of a basis, a random sample is mostly well conditioned.
ROWS_PER_COLUMN = 4
# So many more let a small basis notice what it misses.
SPARE_ROWS = 48
# The weighted sample of orthonormal columns has singular values near 1, unless it misses a feature.
LEAST_SINGULAR_VALUE = 0.3
_NO_ROWS = np.zeros(0, int)
# Other bases, each with the function that tells where it lies among the rows.
Beside = Mapping[Basis, Callable[[], Array]]


class DrawnRows(NamedTuple):
    """A sample of the rows of a basis; all small."""

    indices: Array  # global, and ascending
    weights: Array  # a column
    units: Units  # of these rows
    Q: Array  # weighted
    fit: Array  # the places of the rows of the fit
    inverse: Array  # takes weighted values on those to coordinates


def sampled_rows(basis: Basis, beside: Beside = MappingProxyType({}), landmarks: Array = _NO_ROWS) -> DrawnRows:
    """The features of the bases `beside` it get rows too, and the global indices `landmarks` are among them."""
    key = ("rows", landmarks.tobytes(), *((id(other.pencil), other.version) for other in beside))
    return basis.derived(key, lambda: _sample(basis, beside, landmarks))


def _gram(basis: Basis) -> Array:
    return basis.projected(basis.pencil.identity) if basis.block.mass else np.eye(basis.size)


def _sample(basis: Basis, beside: Beside, landmarks: Array) -> DrawnRows:
    team = basis.team
    layout = basis.pencil.layout
    units = basis.pencil.units
    k = basis.size
    with team.phase("terms"):
        count = ROWS_PER_COLUMN * k + sum(other.size for other in beside) + SPARE_ROWS
        gram = _gram(basis)
        leverages = [basis.row_squares() / np.trace(gram).real] if k else []
        leverages += [leverage() for leverage in beside.values()]
        uniform = np.full(layout.count, 1 / layout.size)
        density = (sum(leverages) / len(leverages) + uniform) / 2 if leverages else uniform
        ends = np.cumsum([0.0, *team.table(float(density.sum()))])
        cumulative = ends[team.rank] + np.cumsum(density)
        while True:
            if count >= layout.size:
                mine = np.arange(layout.count)
                weights = np.ones(layout.count)
            else:
                # One draw from each of `count` equal parts. The seed differs from one basis to the next.
                draws = (np.arange(count) + np.random.default_rng([k, count]).random(count)) / count * ends[-1]
                draws = draws[(ends[team.rank] <= draws) & (draws < ends[team.rank + 1])]
                mine, repeats = np.unique(
                    np.searchsorted(cumulative, draws).clip(max=layout.count - 1), return_counts=True
                )
                weights = np.sqrt(repeats / (count * density[mine]))
                # A landmark that was not drawn stands for itself alone.
                more = np.setdiff1d(
                    landmarks[(layout.start <= landmarks) & (landmarks < layout.stop)] - layout.start, mine
                )
                order = np.argsort(np.append(mine, more))
                mine = np.append(mine, more)[order]
                weights = np.append(weights, np.ones(len(more)))[order]
            scales = [np.ones(len(mine)) if d is None else d[mine, 0] for d in units]
            table = team.whole(np.column_stack([layout.start + mine, weights, *scales, basis.Q[mine]]))
            indices, weights, states, equations = (table[:, j : j + 1].real for j in range(4))
            Q = weights * table[:, 4:]
            if (fit := team.decide(_fit_rows, Q, None if count >= layout.size else gram)) is not None:
                return DrawnRows(indices[:, 0].astype(np.int64), weights, Units(states, equations), Q, *fit)
            count *= 2


def _fit_rows(Q: Array, gram: Array | None) -> tuple[Array, Array] | None:
    k = Q.shape[1]
    if k and gram is not None and not _is_definite(adjoint(Q) @ Q - LEAST_SINGULAR_VALUE**2 * gram):
        return None
    order = pivoted_triangle(Q.T)[1]
    others = np.sort(order[k:])
    chosen = np.concatenate(
        [order[:k], others[np.linspace(0, len(others) - 1, min(k // 3 + 4, len(others))).astype(int)]]
    )
    U, R = qr(Q[chosen])
    return chosen, np.linalg.solve(R, adjoint(U))


def _is_definite(M: Array) -> bool:
    try:
        np.linalg.cholesky(M)
    except np.linalg.LinAlgError:
        return False
    return True
