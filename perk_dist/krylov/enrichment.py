"""Which poles and directions extend a kept basis. Local.

Each part of the residual is removed by a solve at its own pole. A round takes the heaviest parts, and of each only
its dominant directions: the adaptive tangential choice of Druskin, Simoncini and Zaslavsky (2014), on a grid of poles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, is_complex, norm, rank_for
from perk_dist.krylov.estimate import Estimate, Side
from perk_dist.krylov.poles import grid_poles

# Fewer than the factorisations that are kept.
POLES_PER_ROUND = 10
# A round gains about this factor, so what is that much lighter than the heaviest part can wait.
ROUND_GAIN = 0.01
# An operator within the root of this factor of the ideal one removes half of the error.
MULTIPLES_RATIO = 6.0


class Solve(NamedTuple):
    """(pole E - A)^-1 times the sum of M Q z joins Q, with a z for E and for each of the side's operators M."""

    pole: complex
    coordinates: list[Array]
    changes: Sequence[complex] = ()  # multiples of those operators that are added to A for this solve


def enrichment(
    side: Side, estimate: Estimate, atol: float, unit: float, stalled: bool, given: Sequence[complex] = ()
) -> list[Solve]:
    """To bring the error down to atol, with the `given` poles or those of the grid over `unit`."""
    real, rates, means = side.galerkin.real, estimate.rates, np.array(side.means)
    poles, everything = (
        grid_poles(unit, rates.real + 1j * abs(rates.imag) if real else rates),
        np.ones(len(rates), bool),
    )
    # A target is a pole, and the changes that go with it.
    table = np.vstack([poles.real, poles.imag, _grid_changes(estimate.changes, means[:, None])])
    targets, labels = np.unique(table, axis=1, return_inverse=True)
    heft = (
        np.sqrt(np.bincount(labels.ravel(), (np.linalg.norm(estimate.parts / estimate.error, axis=0)) ** 2))
        * estimate.error
    )
    least, unchanged = min(max(atol, ROUND_GAIN * estimate.error), heft.max() / 2), (0.0,) * len(side.means)
    chosen = {
        (complex(*targets[:2, j]), *targets[2:, j].tolist()): labels.ravel() == j
        for j in np.argsort(-heft)[:POLES_PER_ROUND]
        if heft[j] > least
    }
    if given:
        chosen = {(pole, *unchanged): everything for pole in given}
    elif atol < ROUND_GAIN**2 * estimate.error and not poles.imag.any():
        # The Ritz values are still few, and the poles between them will be needed too.
        between = grid_poles(unit, np.geomspace(abs(poles).min(), max(abs(pole) for pole, *_ in chosen), 64))
        chosen = {(pole, *unchanged): everything for pole in np.unique(between).tolist()} | chosen
    if stalled or estimate.error > 1:  # this pole always reaches the residual, and brings a new basis the slow modes
        chosen[unit, *unchanged] = everything
    solves = []
    for (pole, *changes), columns in chosen.items():
        parts = _spanning(estimate.parts[:, columns], real)
        U, s = _left_singular(parts)
        if estimate.coefficients is None:
            solves.append(_continuation(side, pole, U[:, : max(1, rank_for(s, least))]))
        else:
            count = max(1, np.count_nonzero(s > least))
            mixture = adjoint(parts) @ (U[:, :count] / s[:count]) / s[:count]
            coefficients = _spanning(estimate.coefficients[:, columns], real) @ mixture
            solves.append(_residual(side, pole, (np.real(changes) * means).tolist(), coefficients))
    return solves


def blind_solve(side: Side, pole: float) -> Solve:
    """Arnoldi's step from the last column, for when rounding errors in the estimate have led a round astray."""
    last = np.eye(len(side.galerkin.H), dtype=side.galerkin.H.dtype)[:, -1:]
    return Solve(pole, [last] * (1 + len(side.projected)))


def _left_singular(parts: Array) -> tuple[Array, Array]:
    """Only the leading ones are needed, so the Gram matrix of a wide block has digits enough."""
    if parts.shape[1] < len(parts):
        return np.linalg.svd(parts, full_matrices=False)[:2]
    scale = norm(parts) or 1.0
    squares, U = np.linalg.eigh((scaled := parts / scale) @ adjoint(scaled))
    kept = np.flatnonzero(squares >= 1e-14 * squares[-1])[::-1]
    return U[:, kept], scale * np.sqrt(squares[kept])


def _grid_changes(changes: Array, means: Array) -> Array:
    """In units of the means. Like poles, the multiples of an operator count by their ratio, on a geometric grid."""
    ratios = np.clip(1 + (changes / np.where(means != 0, means, np.inf)).real, MULTIPLES_RATIO**-4, MULTIPLES_RATIO**4)
    return MULTIPLES_RATIO ** np.round(np.log(ratios) / np.log(MULTIPLES_RATIO)) - 1


def _spanning(C: Array, real: bool) -> Array:
    return np.hstack([C.real, C.imag]) if real and is_complex(C) else C


def _shifted(side: Side, pole: complex) -> Array:
    return (pole if pole.imag else pole.real) * np.eye(len(side.galerkin.H)) - side.galerkin.matrix


def _continuation(side: Side, pole: complex, directions: Array) -> Solve:
    """The least z for which the solve reaches these directions of A's residual.

    A larger one would bury the new direction under what Q already holds.
    """
    shifted = _shifted(side, pole)
    try:
        reach = np.linalg.solve(shifted.T, side.smoothed.T).T
    except np.linalg.LinAlgError:  # the pole is a Ritz value
        reach = side.smoothed.astype(shifted.dtype)
    # Directions that are reached a million times more weakly than the rest would be mostly rounding.
    return Solve(pole, [np.linalg.qr(np.linalg.pinv(reach, rcond=1e-6) @ directions)[0]])


def _residual(side: Side, pole: complex, changes: Sequence[complex], coefficients: Array) -> Solve:
    """The residual with these coefficients itself, but for the shifted matrix times Q c, which would only add Q c."""
    own, *others = np.split(coefficients, 1 + len(side.projected))
    z = _shifted(side, pole) @ own - sum(H @ c for H, c in zip(side.projected.values(), others))
    return Solve(pole, [z, *((c - change * own).astype(z.dtype) for c, change in zip(others, changes))], changes)
