"""Directions of the residual that join the bases however small they are. All collective.

An estimate can tell what a residual leaves in the solution, but not what that then does. A flux of the size epsilon
may act through a product of the size 1 / epsilon. So the second solution of the check takes the leading directions of
the residual in every mode, and asks no estimate whether they matter.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint
from perk_dist.cores.products import multi_mode_dot, unfold
from perk_dist.linalg.blocks.tall import beside, combine, inner, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.modes.bases import Bases
from perk_dist.modes.mode import Mode
from perk_dist.parallel.hashing import noise
from perk_dist.reduced.terms import Image

# So many random combinations beyond the directions that are wanted let the leading ones stand out.
SPARE_PROBES = 3
# A direction must exceed the rounding errors of the residual by this factor. Noise is rough, and would bound the steps.
CLEAR_OF_NOISE = 30.0


def leading_directions(bases: Bases[Mode], S: Array, images: Sequence[Image], count: int) -> list[Array]:
    """Returns for each distinct mode a tall block of up to `count` orthonormal columns that its basis lacks.

    The residual is that of the core S under the linear part, and under the terms with these `images`. It includes what
    lies outside several bases at once. It is smoothed by a solve at the slowest pole of the mode.
    """
    own = [Image(tuple(basis.pencil.A if j == k else None for j, basis in enumerate(bases)), S) for k in range(S.ndim)]
    images = [*own, *images]
    width = count + SPARE_PROBES
    tests = [_tested(basis, {image.keys[mode] for image in images}, width, mode) for mode, basis in enumerate(bases)]
    found = []
    for mode, basis in enumerate(bases.distinct):
        loads: dict[Any, Array] = {}
        for keys, core, _ in images:
            if keys[mode] and not basis.whole:
                rows = [None if k == mode else tests[k][key] for k, key in enumerate(keys)]
                loads[keys[mode]] = loads.get(keys[mode], 0) + _fibres(core, mode, rows, width)
        found.append(_responses(basis, loads)[:, :count] if loads else basis.lift(np.zeros((basis.size, 0))))
    return found


def _projection(basis: Mode, M: Matrix) -> Array:
    """Returns Q^H M Q."""
    return basis.galerkin().operator if M is basis.pencil.A else basis.projected(M)


def _tested(basis: Mode, operators: set[Hashable], width: int, mode: int) -> dict[Hashable, Array]:
    """Returns W^H M Q of shape (width, k) for each operator M, with one random W. None stands for the mass matrix."""
    pencil = basis.pencil
    W = noise(pencil.layout, width, first=mode * width)
    found: dict[Hashable, Array] = {None: adjoint(basis.coordinates(W))}
    for M in (M for M in (pencil.A, *basis.operators) if M in operators):  # in the same order on all processes
        if basis.whole:
            found[M] = found[None] @ _projection(basis, M)
        elif M.shell:  # which need not offer its transpose
            found[M] = inner(basis.team, W, M @ basis.Q)
        else:
            found[M] = inner(basis.team, M.adjoint_times(W), basis.Q)
    return found


def _fibres(core: Array, mode: int, rows: Sequence[Array | None], width: int) -> Array:
    """Returns `width` fibres of this mode as columns. Each other mode is contracted with one of its `rows` for each."""
    each = ([None if W is None else W[j : j + 1] for W in rows] for j in range(width))
    return np.hstack([unfold(multi_mode_dot(core, matrices), mode) for matrices in each])


def _responses(basis: Mode, loads: dict[Matrix, Array]) -> Array:
    """Returns the directions of (p E - A)^-1 sum_M (M Q - E Q Q^H M Q) loads[M] outside Q, the heaviest first."""
    pencil = basis.pencil
    inside = np.sum([_projection(basis, M) @ C for M, C in loads.items()], axis=0)
    residual = -pencil.mass(basis.lift(basis.team.share(inside)))
    rounding = 0 * residual[:, :1]
    for M, C in loads.items():
        X = basis.lift(basis.team.share(C))
        residual += M @ X
        rounding += M @ (EPS * noise(pencil.layout, 1) * np.linalg.norm(X, axis=1, keepdims=True))
    Z = pencil.solve(basis.unit, beside(residual, rounding), basis.unit)[0]
    Z = basis.smooth(Z)
    floor = CLEAR_OF_NOISE * tall_norm(basis.team, Z[:, -1:])
    floor += CLEAR_OF_NOISE * EPS * tall_norm(basis.team, Z)
    outside = Z[:, :-1] - combine(basis.Q, basis.coordinates(Z[:, :-1]))
    return tsqr(basis.team, np.asfortranarray(outside), floor)[0]
