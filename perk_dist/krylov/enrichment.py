"""Which poles and directions extend the kept basis. Local.

The error that goes with a Ritz value mu of the other side vanishes at the pole r - mu, where r is the rate at which
the residual changes. Rounds take turns at r = 1 / h, at r = p, and at this side's own oscillations.
"""

import numpy as np

from perk_dist.arrays import Array, dominant, norm
from perk_dist.flows.galerkin import Galerkin
from perk_dist.krylov.estimate import Estimate, Estimator
from perk_dist.krylov.poles import grid_pole

POLES_PER_ROUND = 4
LIGHTEST_PART = 0.03  # of the heaviest
FAR_FROM_TARGET = 100.0


def residual_by_pole(
    estimator: Estimator, estimate: Estimate, Z: Array, other: Galerkin, unit: float, attempt: int
) -> dict[complex, Array]:
    """The heaviest parts of the residual, by the pole of the grid over `unit` that removes each."""
    turn, whole = attempt % 4, np.hstack([estimate.final, estimate.transient])
    if turn == 2 and estimator.own.values.imag.any():
        values, vectors = estimator.own.pairs
        amplitudes = np.linalg.norm(np.linalg.lstsq(vectors, Z / (norm(Z) or 1.0), rcond=None)[0], axis=1)
        rate, columns = unit, (estimator.smoothed @ vectors * amplitudes)[:, None]
    else:
        values, vectors = other.pairs
        rate = unit if turn == 1 else 1 / estimator.h
        columns = np.stack([estimate.final @ vectors, estimate.transient @ vectors], axis=1)
    poles = np.array([grid_pole(unit, complex(rate + abs(value.real), value.imag)) for value in values])
    parts = {pole: columns[..., poles == pole].reshape(len(whole), -1) for pole in dict.fromkeys(poles.tolist())}
    weights = {pole: np.linalg.norm(part) for pole, part in parts.items()}
    heaviest = sorted(weights, key=weights.__getitem__, reverse=True)[:POLES_PER_ROUND]
    parts = {pole: parts[pole] for pole in heaviest if weights[pole] >= LIGHTEST_PART * weights[heaviest[0]]}
    if estimate.error > FAR_FROM_TARGET * estimate.target and not poles.imag.any():
        # The Ritz values are still few, and the poles between them are needed too.
        rungs = np.geomspace(min(abs(poles)), max(map(abs, parts)), 64)
        parts = {grid_pole(unit, rung): whole for rung in rungs} | parts
    return parts


def continuation(estimator: Estimator, pole: complex, part: Array, atol: float) -> Array:
    """The least z such that (pole E - A)^-1 E Q z reaches the dominant directions of this part of the residual."""
    part = np.hstack([part.real, part.imag]) if np.iscomplexobj(part) else part
    directions = dominant(part, min(atol, norm(part) / 2))
    shifted = (pole if pole.imag else pole.real) * np.eye(len(estimator.own.H)) - estimator.own.matrix
    try:
        reach = np.linalg.solve(shifted.T, estimator.smoothed.T).T
    except np.linalg.LinAlgError:  # the pole is a Ritz value
        reach = estimator.smoothed
    return np.linalg.qr(np.linalg.pinv(reach, rcond=1e-6) @ directions)[0]
