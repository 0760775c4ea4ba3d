"""Which poles and directions extend a kept basis. Local.

Each part of the residual is removed by a solve at its own pole. A round takes the heaviest parts, and of each only
its dominant directions: the adaptive tangential choice of Druskin, Simoncini and Zaslavsky (2014), on a grid of poles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, dominant, norm, rank_for
from perk_dist.krylov.estimate import Estimate, Side
from perk_dist.krylov.poles import grid_poles

# Fewer than the factorisations that are kept.
POLES_PER_ROUND = 10
# A round gains about this factor, so what is that much lighter than the heaviest part can wait.
ROUND_GAIN = 0.01


class Promotion(NamedTuple):
    """Rotate the frontier, and move its first `width` columns into Q."""

    rotation: Array
    width: int


class Solve(NamedTuple):
    """(pole E - A)^-1 times the sum of M Q z joins Q, with a z for E and for each of the side's operators M."""

    pole: complex
    coordinates: list[Array]


class Enrichment(NamedTuple):
    promotion: Promotion | None
    solves: list[Solve]


def promotion(C: Array, atol: float) -> Promotion | None:
    """Of the frontier's directions in which its coordinates C exceed atol."""
    if norm(C) <= atol:
        return None
    U, s, _ = np.linalg.svd(C, full_matrices=len(C) > C.shape[1])
    return Promotion(U, max(1, rank_for(s, atol)))


def enrichment(
    side: Side, estimate: Estimate, atol: float, unit: float, stalled: bool, given: Sequence[complex] = ()
) -> Enrichment:
    """To bring the error down to atol, with the `given` poles or those of the grid over `unit`."""
    whole, poles = _real(estimate.parts), grid_poles(unit, estimate.rates)
    parts = {pole: _real(estimate.parts[:, poles == pole]) for pole in np.unique(poles).tolist()}
    heaviest = sorted(parts, key=lambda pole: -norm(parts[pole]))[:POLES_PER_ROUND]
    least = min(max(atol, ROUND_GAIN * estimate.error), norm(parts[heaviest[0]]) / 2)
    parts = {pole: parts[pole] for pole in heaviest if norm(parts[pole]) > least}
    if given:
        parts = dict.fromkeys(given, whole)
    elif atol < ROUND_GAIN**2 * estimate.error and not poles.imag.any():
        # The Ritz values are still few, and the poles between them will be needed too.
        rungs = grid_poles(unit, np.geomspace(abs(poles).min(), max(map(abs, parts)), 64))
        parts = dict.fromkeys(np.unique(rungs).tolist(), whole) | parts
    # The frontier costs no solve, and always reaches the residual. It also brings a new basis the slow modes.
    free = parts.pop(unit, None)
    promoted = whole if stalled or estimate.error > 1 else free
    solves = [_continuation(side, pole, dominant(part, least)) for pole, part in parts.items()]
    return Enrichment(None if promoted is None else promotion(promoted, least), solves)


def _real(C: Array) -> Array:
    return np.hstack([C.real, C.imag]) if np.iscomplexobj(C) else C


def _continuation(side: Side, pole: complex, directions: Array) -> Solve:
    """The least right-hand side whose solution reaches these directions of the residual.

    A larger one would bury the new direction under what Q already holds.
    """
    shifted = (pole if pole.imag else pole.real) * np.eye(len(side.galerkin.H)) - side.galerkin.matrix
    try:
        through_mass = np.linalg.solve(shifted.T, side.smoothed[None].T).T
    except np.linalg.LinAlgError:  # the pole is a Ritz value
        through_mass = side.smoothed[None] + 0 * shifted[0]
    reach = [through_mass, *(side.smoothed[M] + through_mass @ H for M, H in side.projected.items())]
    sizes = [norm(abs(block)) or 1.0 for block in reach]
    # Directions that are reached a million times more weakly than the rest would be mostly rounding.
    inverse = np.linalg.pinv(np.hstack([block / size for block, size in zip(reach, sizes)]), rcond=1e-6)
    blocks = np.split(np.linalg.qr(inverse @ directions)[0], len(reach))
    return Solve(pole, [z * (min(sizes) / size) for z, size in zip(blocks, sizes)])
