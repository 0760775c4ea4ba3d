"""Rows of a basis on which a column in its span is fitted, and further rows on which the fit is checked. Collective.

Rows are drawn with a density that is half leverage and half uniform, and weighted by its inverse (Cohen and Migliorati,
2017). So every feature that the basis holds gets rows, however narrow, and norms on the sample estimate true norms.
The fit takes the pivots among them (Q-DEIM; Drmac and Gugercin, 2016), and a third as many rows again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import Array, adjoint
from perk_dist.cores import Operator
from perk_dist.linalg.tall import row_squares
from perk_dist.modes.basis import Basis

ROWS_PER_COLUMN, SPARE_ROWS = 4, 48
# The weighted sample of orthonormal columns has singular values near 1, unless it misses a feature.
LEAST_SINGULAR_VALUE = 0.3


class Rows(NamedTuple):
    """Of Q; all small."""

    states: Array  # in the user's units
    weights: Array  # a column, which takes the user's equations to weighted balanced ones
    Q: Array  # weighted


class SampledRows(NamedTuple):
    fit: Rows
    inverse: Array  # takes the user's equations on those rows to the coordinates
    check: Rows  # these include the others


def sampled_rows(basis: Basis) -> SampledRows:
    return basis.derived("rows", lambda: _sample(basis))


def _sample(basis: Basis) -> SampledRows:
    team, layout, units, k = basis.team, basis.pencil.layout, basis.pencil.units, basis.size
    with team.phase("terms"):
        count, Q = ROWS_PER_COLUMN * k + SPARE_ROWS, basis.Q
        gram = basis.projected(basis.pencil.identity) if basis.block.mass else np.eye(k)
        density = (row_squares(Q) / (np.trace(gram).real or 1) + 1 / layout.size) / (2 if k else 1)
        ends = np.cumsum([0.0, *team.table(float(density.sum()))])
        cumulative = ends[team.rank] + np.cumsum(density)
        while True:
            if count >= layout.size:
                mine, weights = np.arange(layout.count), np.ones(layout.count)
            else:
                # One draw from each of `count` equal parts. The seed differs from one basis to the next.
                draws = (np.arange(count) + np.random.default_rng([k, count]).random(count)) / count * ends[-1]
                draws = draws[(ends[team.rank] <= draws) & (draws < ends[team.rank + 1])]
                mine, repeats = np.unique(
                    np.searchsorted(cumulative, draws).clip(max=layout.count - 1), return_counts=True
                )
                weights = np.sqrt(repeats / (count * density[mine]))
            scales = [np.ones(len(mine)) if d is None else d[mine, 0] for d in units]
            table = team.whole(np.column_stack([weights, *scales, Q[mine]]))
            (weights, states, equations), rows = np.hsplit(table[:, :3].real, 3), table[:, 3:]
            check = Rows(states * rows, weights * equations, weights * rows)
            if (chosen := team.decide(_fit_rows, check.Q, None if count >= layout.size else gram)) is not None:
                fit = Rows(*(part[chosen[0]] for part in check))
                return SampledRows(fit, chosen[1] * fit.weights.T, check)
            count *= 2


def _fit_rows(Q: Array, gram: Array | None) -> tuple[Array, Array] | None:
    count, k = Q.shape
    if k and gram is not None and scipy.linalg.eigvalsh(adjoint(Q) @ Q, gram)[0] < LEAST_SINGULAR_VALUE**2:
        return None
    order = scipy.linalg.qr(Q.T, mode="r", pivoting=True, check_finite=False)[1] if k else np.arange(count)
    others = np.sort(order[k:])
    chosen = np.concatenate(
        [order[:k], others[np.linspace(0, len(others) - 1, min(k // 3 + 4, len(others))).astype(int)]]
    )
    U, R = np.linalg.qr(Q[chosen])
    return chosen, np.linalg.solve(R, adjoint(U))


def interpolation(basis: Basis) -> Sequence[Operator | None]:
    """From coordinates to the user's states on the rows of the fit, and from the user's equations there back."""
    if basis.unit_vectors:
        return basis.pencil.units.whole(basis.team)
    rows = sampled_rows(basis)
    return rows.fit.states, rows.inverse
