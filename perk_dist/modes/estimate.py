"""The error that the kept bases leave in a trajectory, from small matrices alone. Local.

The error e follows the linearised equation, driven by the Galerkin residual. Take the part w of the residual that lies
outside one basis and goes with a Ritz value mu of the other side. If it acts for a time 1 / r, it leaves about

    e = (r - mu - A)^-1 w = [(r - mu - A)^-1 (p - A)] (p - A)^-1 w.

The basis has a sketch of the last factor. The bracket, the gain, is taken at its largest over the spectrum on which
that lies, and the ratio of the two residuals tells how far out that is.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm, pad, product
from perk_dist.cores.products import in_mode, others, unfold
from perk_dist.factorisations import triangle
from perk_dist.reduced.galerkin import Galerkin
from perk_dist.reduced.terms import Image

# So many random mixtures of the rows of a matrix give its norm to 6 %.
ROUGH_ROWS = 128


class Sample(NamedTuple):
    """A point of a trajectory."""

    S: Array
    rate: float  # at which its residual changes
    memory: float  # r; the inverse of the time for which such a residual acts
    # For each output that feels it: the time until then, and the norm against which the error counts there.
    outputs: Sequence[tuple[float, float]]
    images: Sequence[Image] = ()
    decay: float = 0.0  # of the solution, whose relative error is damped that much less
    mean_over: float = 0.0  # if not zero, S is a transient that dies out, and counts by its mean over this time
    residual: float = math.inf  # if finite, the residual itself also counts, against this norm

    def magnified(self, factor: float) -> "Sample":
        return self._replace(outputs=[(ahead, size / factor) for ahead, size in self.outputs])

    def unfolded(self, mode: int) -> "Sample":
        """As a matrix whose rows are this mode's. All else in this file takes samples in that form."""
        if self.S.ndim == 2 and not mode:
            return self
        images = [
            Image((keys[mode], *others(keys, mode)), unfold(core, mode), in_mode(factor, mode))
            for keys, core, factor in self.images
        ]
        return self._replace(S=unfold(self.S, mode), images=images)


@dataclass(eq=False)
class ModeSketch:
    """A kept basis in small matrices. Residuals have coefficients for A and for each other operator M, stacked."""

    galerkin: Galerkin
    pole: float
    projected: dict[Hashable, Array]  # Q^H M Q
    means: list[complex]  # the multiple of each M that A contains
    # These take coefficients to sketches of the residual: of its smoothed part outside Q, and of itself.
    smoothed: Array
    raw: Array
    _filters: dict[float, Array] = field(default_factory=dict)

    @cached_property
    def reached(self) -> dict[Hashable, Array]:
        """For each M, its columns of `smoothed` in no more rows than all of them need."""
        return self._by_operator(self.smoothed)

    @cached_property
    def raw_reached(self) -> dict[Hashable, Array]:
        """The same of `raw`."""
        return self._by_operator(self.raw)

    def _by_operator(self, residuals: Array) -> dict[Hashable, Array]:
        k = len(self.galerkin.H)
        return dict(zip(self.projected, np.split(triangle(residuals[:, k:]), len(self.projected), 1)))

    def at_full_length(self, key: Hashable) -> Array:
        """M Q in coordinates of Q and of the residuals. None stands for the mass matrix."""
        inside = self.projected[key] if key else np.eye(self.galerkin.size)
        outside = self.raw_reached[key] if key else 0 * next(iter(self.raw_reached.values()))
        return np.vstack([inside, outside])

    @cached_property
    def modal_residuals(self) -> Array:
        """Of A on each Ritz vector, smoothed."""
        return product(self.smoothed[:, : len(self.galerkin.H)], self.galerkin.pairs[1])

    @cached_property
    def _swings(self) -> Array:
        """Which Ritz values oscillate more than they decay, the fastest first."""
        values = self.galerkin.values
        found = np.flatnonzero(self._spectrum[2] & (values.imag != 0))
        return found[np.argsort(-abs(values[found]))]

    def resonant_gain(self, sample: Sample, residual: float, frequency: float) -> float:
        """A bound on the gain where fast modes are undamped, and this is the norm of the smoothed residual.

        A mode resonates only with a residual that swings as fast. So the modes of S above any frequency may be given up
        as error, and then the residual reaches no further than that.
        """
        if not (self._swings.size and residual and sample.rate):
            return math.inf
        amplitudes = np.linalg.norm(product(self.galerkin.inverse_vectors[self._swings], sample.S), axis=1)
        given_up = np.hypot.accumulate(np.append(0.0, amplitudes[:-1]))
        reach = self.pole + sample.rate + 2 * abs(self.galerkin.values[self._swings])
        return min((self.pole + frequency) / sample.memory, (reach / sample.memory + 2 * given_up / residual).min())

    @cached_property
    def _rough_raw(self) -> Array:
        """`raw` in fewer rows, which give its norms roughly."""
        if min(self.raw.shape) <= 2 * ROUGH_ROWS:
            return self.raw
        return np.random.default_rng(0).normal(0, ROUGH_ROWS**-0.5, (ROUGH_ROWS, len(self.raw))) @ self.raw

    def frequency(self, coefficients: Array, smoothed: Array) -> float:
        """How fast A is on a residual."""
        return max(norm(self._rough_raw.dot(coefficients)) / (norm(smoothed) or 1.0) - self.pole, 0.0)

    def size_of(self, factors: Array, S: Array) -> float:
        """The norm of the sum of factor * M Q S over the operators M, inside the basis and outside."""
        inside = sum(factor * (M @ S) for factor, M in zip(factors, self.projected.values()) if factor)
        outside = sum(
            factor * (N @ S) for factor, N in zip(factors, np.hsplit(self.raw, 1 + len(factors))[1:]) if factor
        )
        return math.hypot(norm(np.asarray(inside, S.dtype)), norm(np.asarray(outside, S.dtype)))

    def coefficients(self, sample: Sample, other: "ModeSketch") -> Array:
        """Of the residual outside this basis and inside the other."""
        own = self._mean(sample.mean_over).dot(sample.S) if sample.mean_over else sample.S
        return self.stacked(
            own, [(L, C if R is None else C @ adjoint(other.projected[R])) for (L, R), C, _ in sample.images if L]
        )

    def corner(self, sample: Sample, other: "ModeSketch") -> Array | None:
        """The coefficients of the residual outside both bases, smoothed on the other side."""
        loads = [(L, core @ adjoint(other.reached[R])) for (L, R), core, _ in sample.images if L and R]
        return self.stacked(0 * loads[0][1], loads) if loads else None

    def corner_frequency(self, sample: Sample, other: "ModeSketch") -> float:
        Z = self.corner(sample, other)
        return 0.0 if Z is None else self.frequency(Z, self.smoothed @ Z)

    def stacked(self, own: Array, loads: list[tuple[Hashable, Array]]) -> Array:
        if not self.projected:
            return own
        return np.vstack([own, *(sum((C for L, C in loads if L is key), 0 * own) for key in self.projected)])

    def other_modes(self, sample: Sample, other: "ModeSketch", modes: Galerkin) -> tuple[Array, Array, Array]:
        """Ritz values and orthonormal vectors of the other side; and for each, the multiples of M that add to A.

        A product L X R^H acts like r L X along a mode of R with the value r.
        """
        values, vectors = modes.schur
        varying = [image for image in sample.images if image.factor and image.keys[0] in self._contained]
        changes = np.zeros((len(self.projected), len(values)), complex)
        for (L, R), _, factor in varying:
            quotients = np.einsum("ij,ij->j", vectors, (other.projected[R] @ vectors).conj()) if R else 1.0
            changes[list(self.projected).index(L)] += factor * quotients
        return values, vectors, changes

    @cached_property
    def _contained(self) -> set[Hashable]:
        return {M for M, mean in zip(self.projected, self.means) if mean}

    def _mean(self, h: float) -> Array:
        """The mean of exp(t H) over a step is about (I - h H)^-1."""
        if h not in self._filters:
            own = self.galerkin
            implicit = (1 + h * max(own.abscissa, 0.0)) * np.eye(len(own.H)) - h * own.matrix
            self._filters = {h: np.linalg.inv(implicit)}
        return self._filters[h]

    def gains(self, memory: float, rates: Array, frequency: float) -> Array:
        """For the other side's real `rates`, over the modes that oscillate or are slower than `frequency`."""
        distances, decays, swinging = self._spectrum
        felt = (decays <= frequency) | swinging
        gains = distances[felt][:, None] / (memory + np.maximum(0.0, decays[felt][:, None] - rates))
        at_frequency = (self.pole + frequency) / (memory + np.maximum(0.0, frequency - rates))
        return np.fmax(gains.max(axis=0, initial=0), at_frequency if frequency < math.inf else 1.0)

    def largest_gain(self, memory: float, rate: float) -> float:
        """Like `gains` for one rate, at any frequency."""
        distances, decays, _ = self._spectrum
        return float((distances / np.maximum(decays + (memory - rate), memory)).max(initial=1.0))

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """Of each Ritz value: its distance from the pole, its rate of decay, and whether it oscillates faster."""
        values = self.galerkin.values
        return abs(self.pole - values), -values.real, abs(values.imag) > -values.real

    def rounding(self, sample: Sample) -> float:
        """What rounding errors alone put in the smoothed residual."""
        return self._rounding * norm(sample.S)

    @cached_property
    def _rounding(self) -> float:
        return 4 * EPS * (norm(self.smoothed[:, : self.galerkin.size]) + 8)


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
    coefficients: Array | None
    changes: Array | None = None

    def where(self, columns: Array) -> "_Part":
        coefficients, changes = (None if M is None else M[:, columns] for M in (self.coefficients, self.changes))
        return _Part(self.residual[:, columns], self.rates[columns], coefficients, changes)


def bound(own: ModeSketch, other: ModeSketch, modes: Sequence[Galerkin], samples: Sequence[Sample]) -> float:
    """Cheaper and larger than `estimate`, for samples of one step."""
    first = samples[0]
    if any(all(image.keys) for image in first.images):
        return math.inf
    residuals = [norm(own.smoothed.dot(own.coefficients(sample, other))) / sample.outputs[0][1] for sample in samples]
    return own.largest_gain(first.memory, modes[1].abscissa + first.decay) * max(residuals)


def estimate(own: ModeSketch, other: ModeSketch, modes: Sequence[Galerkin], samples: Sequence[Sample]) -> Estimate:
    """`modes` are the linearised equation's own and other side."""
    errors, roundings = [0.0], [0.0]
    found = [_Part(np.zeros((len(own.smoothed), 0)), np.zeros(0), np.zeros((own.smoothed.shape[1], 0)))]
    for sample in samples:
        values, vectors, changes = own.other_modes(sample, other, modes[1])
        Z = own.coefficients(sample, other)
        frequency = own.frequency(Z, R := own.smoothed @ Z)
        # How much of an error is left at the output that minds it most, relative to the norm there.
        logarithms = [ahead * (values.real + modes[0].abscissa) - math.log(size) for ahead, size in sample.outputs]
        felt = np.exp(np.minimum(reduce(np.maximum, logarithms), 700))
        gains = own.gains(sample.memory, values.real + sample.decay, frequency)
        gains = np.minimum(gains, own.resonant_gain(sample, norm(R), frequency)) * felt
        gains = np.maximum(gains, (own.pole + frequency) / sample.residual)
        rates, weights = sample.rate + abs(values.real) + 1j * values.imag, vectors * gains
        parts = [_Part(product(R, weights), rates, product(Z, weights) if own.projected else None, changes)]
        if (corner := own.corner(sample, other)) is not None and corner.size:
            Z = corner
            mine, theirs = own.frequency(Z, R := own.smoothed @ Z), other.corner_frequency(sample.unfolded(1), own)
            gain = (own.pole + mine) * (other.pole + theirs) / (sample.memory + mine + theirs) * felt.max(initial=0)
            parts.append(_Part(gain * R, np.full(Z.shape[1], sample.rate + theirs), gain * Z))
        error = math.hypot(*(norm(part.residual) for part in parts))
        floor = own.rounding(sample)
        if not max(floor * gains.max(initial=0), EPS) < error < math.inf:
            roundings.append(error)
            # Rounding at the largest gain may hide modes of small gain whose residual is genuine.
            parts = [parts[0].where(np.linalg.norm(parts[0].residual, axis=0) > floor * gains)]
            if EPS < (error := norm(parts[0].residual)) < math.inf:
                errors.append(error)
                found += parts
            continue
        errors.append(error)
        found += parts if own.galerkin.symmetric else [*parts, *_own_oscillations(own, sample, error)]
    count = len(own.projected)
    changes = np.concatenate(
        [np.zeros((count, len(part.rates))) if part.changes is None else part.changes for part in found], 1
    )
    stacked = np.hstack([part.coefficients for part in found if part.coefficients is not None]) if count else None
    residuals = np.concatenate([part.residual for part in found], 1)
    rates = np.concatenate([part.rates for part in found])
    return Estimate(max(errors), max(roundings), residuals, rates, changes, stacked)


def _own_oscillations(own: ModeSketch, sample: Sample, error: float) -> list[_Part]:
    """The residual swings with this side's modes too. Its Laplace transform tells which poles near those help."""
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
    return [_Part(scale * R, poles, pad(vectors @ (scale * modal), own.smoothed.shape[1]) if own.projected else None)]
