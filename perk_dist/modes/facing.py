"""The estimate for one mode of a tensor with three or more. Local.

A mode sees a matrix: its unfolding, whose columns go with the sums of the other modes' Ritz values. Columns with nearly
the same sum are compressed to a few, which `estimate` then takes. The residual of a product that lies outside several
bases is a telescoping sum, with one piece for the first other mode that it is outside of.
"""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm
from perk_dist.cores.products import multi_mode_dot, others, unfold
from perk_dist.factorisations import triangle
from perk_dist.modes.estimate import NO_ERROR, Estimate, ModeSketch, Sample, estimate
from perk_dist.reduced.galerkin import Galerkin, LinearPart
from perk_dist.reduced.terms import Image

# Rates within this factor of each other count as one. The grid of poles is coarser.
BIN_RATIO = 1.5


def _coefficients(projected: Sequence[Mapping[Hashable, Array]], mode: int, sample: Sample) -> dict[Hashable, Array]:
    """Of the residual outside this mode and inside the others, as cores: for A under the key None, and for each M."""
    found: dict[Hashable, Array] = {None: sample.S}
    for keys, core, _ in sample.images:
        if keys[mode]:
            inside = [own[key] if key and k != mode else None for k, (own, key) in enumerate(zip(projected, keys))]
            found[keys[mode]] = found.get(keys[mode], 0) + multi_mode_dot(core, inside)
    return found


def _as_matrix(sample: Sample, unfolded: dict[Hashable, Array]) -> Sample:
    images = [Image((key, None), C) for key, C in unfolded.items() if key]
    return sample._replace(S=unfolded[None], images=images)


def tensor_bound(sketches: Sequence[ModeSketch], mode: int, modes: LinearPart, samples: Sequence[Sample]) -> float:
    """Like `bound`."""
    own, first = sketches[mode], samples[0]
    if not len(own.smoothed):
        return 0.0
    if any(image.keys[mode] and any(others(image.keys, mode)) for image in first.images):
        return math.inf
    rate = sum(other.abscissa for other in others(modes, mode)) + first.decay
    residuals = []
    for sample in samples:
        cores = _coefficients([sketch.projected for sketch in sketches], mode, sample)
        unfolded = {key: unfold(C, mode) for key, C in cores.items()}
        Z = own.coefficients(_as_matrix(sample, unfolded), own)
        residuals.append(norm(own.smoothed @ Z) / sample.outputs[0][1])
    return own.largest_gain(first.memory, rate) * max(residuals)


def tensor_estimates(sketches: Sequence[ModeSketch], modes: LinearPart, samples: Sequence[Sample]) -> list[Estimate]:
    """Like `estimate`, for each mode. The cores are taken to the Schur vectors of all modes, once for all."""
    projecting = [mode for mode, own in enumerate(sketches) if len(own.smoothed) and samples[0].S.size]
    vectors = [mode.schur[1] for mode in modes]
    inverses = [*map(adjoint, vectors)]
    projected = [{key: adjoint(U) @ M @ U for key, M in own.projected.items()} for own, U in zip(sketches, vectors)]
    bins = {mode: _bins(_other_values(modes, mode), samples[0].memory) for mode in projecting}
    found: list[list[Estimate]] = [[] for _ in modes]
    for sample in samples:
        images = [image._replace(core=multi_mode_dot(image.core, inverses)) for image in sample.images]
        turned = sample._replace(S=multi_mode_dot(sample.S, inverses), images=images)
        for mode in projecting:
            own, cores = sketches[mode], _coefficients(projected, mode, turned)
            stacked = np.vstack([unfold(C, mode) for C in cores.values()])
            blocks = [_few_columns(stacked.take(columns, 1)) for _, columns in bins[mode]]
            merged = _Merged.of(np.repeat([value for value, _ in bins[mode]], [block.shape[1] for block in blocks]))
            few = {key: vectors[mode] @ C for key, C in zip(cores, np.vsplit(np.hstack(blocks), len(cores)))}
            parts = [estimate(own, own, (modes[mode], merged), [_as_matrix(sample, few)])]
            parts += [_corner(sketches, mode, k, sample) for k in others(range(len(modes)), mode)]
            found[mode].append(_joined(parts, math.hypot(*(part.error for part in parts))))
    return [_joined(own, max(part.error for part in own)) if own else NO_ERROR for own in found]


def _other_values(modes: LinearPart, mode: int) -> Array:
    """The sums of the other modes' Ritz values, one for each column of this mode's unfolding."""
    values = np.zeros(1)
    for k, other in enumerate(modes):
        # Two later modes are conjugated alike, so each sees the other's values conjugated once more than the first.
        if k != mode:
            values = np.add.outer(values, other.schur[0].conj() if k and mode else other.schur[0]).ravel()
    return values


class _Merged(Galerkin):
    """The other modes as one, in its own Schur vectors."""

    @classmethod
    def of(cls, values: Array) -> "_Merged":
        merged = cls(np.zeros((0, 0)), None, False)
        merged.schur = values, np.eye(len(values))
        return merged


def _bins(values: Array, memory: float) -> list[tuple[complex, Array]]:
    """Groups of nearly equal values: a typical one that is no more damped, and their places."""
    damping = values.real.max() - values.real + memory
    swing = np.arcsinh(values.imag / damping)
    labels = (np.log(damping / memory) // math.log(BIN_RATIO)) * 4096 + np.round(swing / math.log(BIN_RATIO))
    order = np.argsort(labels.astype(np.int64), kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [(values[places].real.max() + 1j * values[places].imag.mean(), places) for places in groups]


def _few_columns(C: Array) -> Array:
    """With the same C C^H."""
    rows = np.flatnonzero(C.any(axis=1))
    if C.shape[1] <= len(rows) or not len(rows):
        return C[:, : len(rows) or 1]
    few = np.zeros((len(C), len(rows)), C.dtype)
    few[rows] = adjoint(triangle(adjoint(C[rows])))
    return few


def _corner(sketches: Sequence[ModeSketch], mode: int, other: int, sample: Sample) -> Estimate:
    """Outside these two modes, and inside all before the `other`. Later ones are taken inside and outside."""
    own, second = sketches[mode], sketches[other]
    images = [image for image in sample.images if image.keys[mode] and image.keys[other]]
    if not (images and len(second.smoothed)):
        return NO_ERROR

    def factor(k: int, key: Hashable) -> Array | None:
        if k > other and any(image.keys[k] for image in images):
            return sketches[k].at_full_length(key)
        return sketches[k].projected[key] if key else None

    def coefficients(outside: dict[Hashable, Array]) -> Array:
        loads = []
        for keys, core, _ in images:
            matrices = [
                None if k == mode else outside[key] if k == other else factor(k, key) for k, key in enumerate(keys)
            ]
            loads.append((keys[mode], unfold(multi_mode_dot(core, matrices), mode)))
        return own.stacked(0 * loads[0][1], loads)

    Z = _few_columns(coefficients(second.reached))
    R = own.smoothed @ Z
    if not norm(R) > 4 * EPS * (norm(own.smoothed) + 8) * norm(Z):
        return NO_ERROR
    mine, theirs = (
        own.frequency(Z, R),
        max(norm(own.smoothed @ coefficients(second.raw_reached)) / norm(R) - second.pole, 0.0),
    )
    gain = (own.pole + mine) * (second.pole + theirs) / (sample.memory + mine + theirs) / sample.outputs[0][1]
    changes = np.zeros((len(own.projected), Z.shape[1]))
    return Estimate(gain * norm(R), 0.0, gain * R, np.full(Z.shape[1], sample.rate + theirs), changes, gain * Z)


def _joined(parts: list[Estimate], error: float) -> Estimate:
    rounding, parts = max(part.rounding for part in parts), [part for part in parts if part.parts.shape[1]]
    if not parts:
        return NO_ERROR._replace(rounding=rounding)
    residuals, rates, changes, coefficients = list(zip(*parts))[2:]
    stacked = None if coefficients[0] is None else np.hstack(coefficients)
    return Estimate(error, rounding, np.hstack(residuals), np.concatenate(rates), np.hstack(changes), stacked)
