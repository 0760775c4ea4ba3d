"""Which poles and directions extend a kept basis. Local.

Each part of the residual is removed by a solve at its own pole. A round takes the heaviest parts, and of each only
its dominant directions: the adaptive tangential choice of Druskin, Simoncini and Zaslavsky (2014), on a grid of poles.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, is_complex, narrowed, norm, rank_for
from perk_dist.factorisations import eigh, qr
from perk_dist.modes.estimate import Estimate
from perk_dist.modes.facing import ModeSketch
from perk_dist.modes.poles import GRID_RATIO, grid_poles

# Fewer than the factorisations that are kept.
POLES_PER_ROUND = 10
# A round costs the cube of the size of the basis. If that grows by this share, all rounds cost less than two last ones.
GROWTH_SHARE = 0.3
# The further poles for that need this part of the weight of the heaviest. Lighter ones add columns and gain nothing.
NEARLY_HEAVIEST = 0.5
# A round gains about this factor, so what is that much lighter than the heaviest part can wait.
ROUND_GAIN = 0.01
# A basis with this error lacks the slow eigenvectors, and so may one that gains little. Their pole is the estimate's,
# so it needs no new factorisation.
UNRESOLVED = 0.1
# An operator within the root of this factor of the ideal one removes half of the error.
MULTIPLES_RATIO = 6.0


class Solve(NamedTuple):
    """(pole E - A)^-1 times the sum of M Q z joins Q, with a z for E and for each of the mode's operators M."""

    pole: complex
    coordinates: list[Array]
    changes: Sequence[complex] = ()  # multiples of those operators that are added to A for this solve


class Progress(NamedTuple):
    """What a series of rounds has gained. It ends once the bases suffice."""

    slow: bool = False  # whether the latest round has gained little
    slow_before: bool = False  # whether an earlier one has
    step: float = math.inf  # that is repeated after each round


def enrichment(
    sketch: ModeSketch, estimate: Estimate, atol: float, unit: float, given: Sequence[complex], progress: Progress
) -> list[Solve]:
    """Returns solves that bring the error down to atol, at the `given` poles or those of the grid over `unit`."""
    real = sketch.galerkin.real
    rates = estimate.rates
    means = np.array(sketch.means)
    poles = grid_poles(unit, rates.real + 1j * abs(rates.imag) if real else rates)
    everything = np.ones(len(rates), bool)
    # A target is a pole, and the changes that go with it.
    wanted = [*zip(poles.astype(complex).tolist(), *_grid_changes(estimate.changes, means[:, None]).tolist())]
    targets = {target: label for label, target in enumerate(dict.fromkeys(wanted))}
    labels = np.array([targets[target] for target in wanted])
    heft = estimate.error * np.sqrt(np.bincount(labels, np.linalg.norm(estimate.parts / estimate.error, axis=0) ** 2))
    least = min(max(atol, ROUND_GAIN * estimate.error), heft.max() / 2)
    unchanged = (0.0,) * len(sketch.means)
    # A pole brings a column at least, or two for a conjugate pair.
    share = min(
        round(GROWTH_SHARE * sketch.galerkin.size / (1 + real)), np.count_nonzero(heft > NEARLY_HEAVIEST * heft.max())
    )
    most = max(POLES_PER_ROUND, share if progress.slow else 0)
    heaviest = sorted(targets.items(), key=lambda item: -heft[item[1]])[:most]
    chosen = {target: labels == label for target, label in heaviest if heft[label] > least}
    seen = [pole.real for pole, *_ in chosen]
    # A small basis has few Ritz values, and would find the other poles that it needs one in each round.
    unseen = []
    if progress.slow or estimate.error > UNRESOLVED:
        unseen = _poles_for_no_gain(progress, estimate.error, max(seen, default=0.0), unit)
    elif atol < ROUND_GAIN**2 * estimate.error and not poles.imag.any():
        unseen = _grid_between(seen, unit)
    chosen |= {target: everything for pole in unseen if (target := (complex(pole), *unchanged)) not in chosen}
    if given:
        chosen = {(pole, *unchanged): everything for pole in given}
    solves = []
    for (pole, *changes), columns in chosen.items():
        parts = _spanning(estimate.parts[:, columns], real)
        U, s = _left_singular(parts)
        if estimate.coefficients is None:
            solves.append(_continuation(sketch, pole, U[:, : max(1, rank_for(s, least))]))
        else:
            count = max(1, np.count_nonzero(s > least))
            mixture = adjoint(parts) @ (U[:, :count] / s[:count]) / s[:count]
            coefficients = _spanning(estimate.coefficients[:, columns], real) @ mixture
            solves.append(_residual(sketch, pole, (np.real(changes) * means).tolist(), coefficients))
    return solves


def on_residual(sketch: ModeSketch, solves: Sequence[Solve]) -> list[Solve]:
    """Returns the same solves, less their Galerkin solutions Q c. Each gets one more z, for A.

    An iterative solver errs by a part of its solution. That is then a part of what is new, and not of what Q holds.
    """
    found = []
    for pole, (own, *others), changes in solves:
        multiples = changes or [0.0] * len(others)
        projected = sketch.projected.values()
        shifted = _shifted(sketch, pole) - sum(change * H for change, H in zip(multiples, projected))
        c = np.linalg.lstsq(shifted, own + sum(H @ z for H, z in zip(projected, others)), rcond=None)[0]
        others = [z + change * c for z, change in zip(others, multiples)]
        found.append(Solve(pole, [own - narrowed(pole) * c, *others, c], changes))
    return found


def _poles_for_no_gain(progress: Progress, error: float, fastest: float, unit: float) -> list[float]:
    """Returns poles besides those that the estimate asks for, of which this is the `fastest`."""
    # Once the slowest pole has been tried, the basis has the Ritz values by which the estimate would ask for it.
    rates = [0.0] if error > UNRESOLVED or not progress.slow_before else []
    # New columns start empty, and those of slower poles hardly fill within a step.
    rates += [1 / progress.step] if progress.slow and fastest * progress.step < 1 else []
    return grid_poles(unit, np.array(rates)).real.tolist()


def _grid_between(poles: list[float], unit: float) -> list[float]:
    """Returns the real poles of the grid from the slowest of these to the fastest."""
    first, last = (round(math.log(pole / unit, GRID_RATIO)) for pole in (min(poles), max(poles)))
    return [unit * GRID_RATIO**j for j in range(first, last)]


def _left_singular(parts: Array) -> tuple[Array, Array]:
    """Only the leading ones are needed, so the Gram matrix of a wide block has digits enough."""
    if parts.shape[1] < len(parts):
        return np.linalg.svd(parts, full_matrices=False)[:2]
    scale = norm(parts) or 1.0
    squares, U = eigh((scaled := parts / scale) @ adjoint(scaled))
    kept = np.flatnonzero(squares >= 1e-14 * squares[-1])[::-1]
    return U[:, kept], scale * np.sqrt(squares[kept])


def _grid_changes(changes: Array, means: Array) -> Array:
    """Returns the changes in units of the means. Like poles they count by their ratio, so they lie on a grid."""
    ratios = np.clip(1 + (changes / np.where(means != 0, means, np.inf)).real, MULTIPLES_RATIO**-4, MULTIPLES_RATIO**4)
    return MULTIPLES_RATIO ** np.round(np.log(ratios) / np.log(MULTIPLES_RATIO)) - 1


def _spanning(C: Array, real: bool) -> Array:
    return np.hstack([C.real, C.imag]) if real and is_complex(C) else C


def _shifted(sketch: ModeSketch, pole: complex) -> Array:
    return (pole if pole.imag else pole.real) * np.eye(len(sketch.galerkin.H)) - sketch.galerkin.matrix


def _continuation(sketch: ModeSketch, pole: complex, directions: Array) -> Solve:
    """Returns the least z for which the solve reaches these directions of A's residual.

    A larger one would bury the new direction under what Q already holds.
    """
    shifted = _shifted(sketch, pole)
    try:
        reach = np.linalg.solve(shifted.T, sketch.smoothed.T).T
    except np.linalg.LinAlgError:  # the pole is a Ritz value
        reach = sketch.smoothed.astype(shifted.dtype)
    # Directions that are reached a million times more weakly than the rest would be mostly rounding.
    return Solve(pole, [qr(np.linalg.lstsq(reach, directions, rcond=1e-6)[0])[0]])


def _residual(sketch: ModeSketch, pole: complex, changes: Sequence[complex], coefficients: Array) -> Solve:
    """Returns the solve for the residual with these coefficients, less what would only add a part Q c."""
    own, *others = np.split(coefficients, 1 + len(sketch.projected))
    z = _shifted(sketch, pole) @ own - sum(H @ c for H, c in zip(sketch.projected.values(), others))
    return Solve(pole, [z, *((c - change * own).astype(z.dtype) for c, change in zip(others, changes))], changes)
