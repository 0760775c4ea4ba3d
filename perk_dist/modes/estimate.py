"""The error that the kept bases leave in a trajectory, from small matrices alone. Local.

The error e follows the linearised equation, driven by the Galerkin residual. Take the part w of the residual that lies
outside one basis and goes with a Ritz value mu of the other side. If it acts for a time 1 / r, it leaves about

    e = (r - mu - A)^-1 w = [(r - mu - A)^-1 (p - A)] (p - A)^-1 w.

The basis has a sketch of the last factor. The bracket, the gain, is taken at its largest over the spectrum on which
that lies, and the ratio of the two residuals tells how far out that is.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, norm, pad, product
from perk_dist.cores.products import others, unfold
from perk_dist.modes.facing import ModeSketch, Sample, corner, facing, loads_of
from perk_dist.reduced.galerkin import LinearPart


class Estimate(NamedTuple):
    """Relative errors. Column j of `parts`, a sketch, is removed by the pole `rates[j]`."""

    error: float  # what enrichment can remove
    rounding: float  # what it cannot
    parts: Array
    rates: Array
    changes: Array  # for each operator besides A, the multiple that the ideal solve adds to A
    coefficients: Array | None  # of the parts, if the side has operators besides A


NO_ERROR = Estimate(0.0, 0.0, np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)), None)


class _Part(NamedTuple):
    residual: Array
    rates: Array
    coefficients: Array
    changes: Array | None = None


def bound(sketches: Sequence[ModeSketch], modes: LinearPart, mode: int, samples: Sequence[Sample]) -> float:
    """Returns a number that is cheaper and larger than the `estimate`, for the samples of one step."""
    own = sketches[mode]
    first = samples[0]
    if not len(own.smoothed):
        return 0.0
    if any(image.keys[mode] and any(others(image.keys, mode)) for image in first.images):
        return math.inf
    residuals = []
    for sample in samples:
        loads = {key: unfold(C, mode) for key, C in loads_of(sketches, mode, sample).items()}
        residuals.append(norm(own.smoothed.dot(own.stacked(loads))) / sample.outputs[0][1])
    rate = sum(other.abscissa for other in others(modes, mode)) + first.decay
    return own.largest_gain(first.forgetting, rate) * max(residuals)


def estimate(sketches: Sequence[ModeSketch], modes: LinearPart, mode: int, samples: Sequence[Sample]) -> Estimate:
    """Returns the error that the basis of one mode leaves in a trajectory, whose equation is linearised to `modes`."""
    own = sketches[mode]
    errors = [0.0]
    roundings = [0.0]
    found: list[_Part] = []
    for sample in samples if len(own.smoothed) and samples and samples[0].S.size else ():
        S, Z, values, changes = facing(sketches, modes, mode, sample)
        R = own.smoothed @ Z
        frequency = own.frequency(Z, R)
        # How much of an error is left at the output that minds it most, relative to the norm there.
        logarithms = [ahead * (values.real + modes[mode].abscissa) - math.log(size) for ahead, size in sample.outputs]
        felt = np.exp(np.minimum(reduce(np.maximum, logarithms), 700))
        gains = own.gains(sample.forgetting, values.real + sample.decay, frequency)
        gains = np.minimum(gains, own.resonant_gain(sample._replace(S=S), norm(R), frequency)) * felt
        gains = np.maximum(gains, (own.pole + frequency) / sample.residual)
        parts = [_Part(R * gains, sample.rate + abs(values.real) + 1j * values.imag, Z * gains, changes)]
        for other in others(range(len(modes)), mode):
            if outside := corner(sketches, mode, other, sample):
                Z, theirs = outside
                R = own.smoothed @ Z
                mine = own.frequency(Z, R)
                gain = (own.pole + mine) * (sketches[other].pole + theirs) / (sample.forgetting + mine + theirs)
                gain *= felt.max(initial=0)
                parts.append(_Part(gain * R, np.full(Z.shape[1], sample.rate + theirs), gain * Z))
        error = math.hypot(*(norm(part.residual) for part in parts))
        floor = own.rounding(sample)
        if max(floor * gains.max(initial=0), EPS) < error < math.inf:
            parts += [] if own.galerkin.symmetric else _own_oscillations(own, sample._replace(S=S), error)
        else:
            roundings.append(error)
            # Rounding at the largest gain may hide eigenvectors of small gain whose residual is genuine.
            genuine = np.linalg.norm(parts[0].residual, axis=0) > floor * gains
            parts = [_Part(*(np.asarray(block)[..., genuine] for block in parts[0]))]
            error = norm(parts[0].residual)
        if EPS < error < math.inf:
            errors.append(error)
            found += parts
    if not found:
        return NO_ERROR._replace(rounding=max(roundings))
    residuals, rates, coefficients, _ = zip(*found)
    count = len(own.projected)
    changes = np.hstack([np.zeros((count, len(p.rates))) if p.changes is None else p.changes for p in found])
    stacked = np.hstack(coefficients) if count else None
    return Estimate(max(errors), max(roundings), np.hstack(residuals), np.hstack(rates), changes, stacked)


def _own_oscillations(own: ModeSketch, sample: Sample, error: float) -> list[_Part]:
    """The residual swings at this side's own rates too. Its Laplace transform tells which poles near those help."""
    swinging = abs(own.galerkin.values.imag) > np.maximum(abs(own.galerkin.values.real), sample.rate)
    if not (sample.rate and swinging.any()):
        return []
    values, vectors = own.galerkin.pairs
    poles = sample.rate + abs(values.real) + 1j * values.imag
    # Each pole tries a random combination of the solution's columns.
    columns = (
        sample.S / (norm(sample.S) or 1.0) @ np.random.default_rng(0).standard_normal((sample.S.shape[1], len(poles)))
    )
    columns /= np.linalg.norm(columns, axis=0) + EPS
    modal = product(own.galerkin.inverse_vectors, columns) * (abs(own.pole - values) / (poles - values[:, None]))
    R = own.modal_residuals @ (modal := modal * swinging)
    scale = error / (norm(R) or 1.0)
    return [_Part(scale * R, poles, pad(vectors @ (scale * modal), own.smoothed.shape[1]))]
