"""The error that the kept bases leave in a trajectory, from small matrices alone. Local.

The error e follows the linearised equation, driven by the Galerkin residual. Take the part w of the residual that lies
outside one basis and goes with a Ritz value mu of the other side. If it acts for a time 1 / r, it leaves about

    e = (r - mu - A)^-1 w = [(r - mu - A)^-1 (p - A)] (p - A)^-1 w.

The frontier holds the last factor. The bracket, the gain, is taken at its largest over the spectrum on which that lies.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, norm, pad
from perk_dist.flows.equation import Image
from perk_dist.flows.galerkin import Galerkin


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

    def transposed(self) -> "Sample":
        return self._replace(S=self.S.T, images=[Image(R, core.T, L, factor) for L, core, R, factor in self.images])


class Frequency(NamedTuple):
    """A Rayleigh quotient of A on the frontier: of A itself if that is symmetric, else the root of A^T A's."""

    stiffness: Array
    mass: Array
    power: float

    def __call__(self, R: Array) -> float:
        R = R / (norm(R) or 1.0)
        return max(float(np.vdot(R, self.stiffness @ R)) / (float(np.vdot(R, self.mass @ R)) or 1.0), 0.0) ** self.power


@dataclass(eq=False)
class Side:
    """A kept basis in small matrices. The keys are operators M, and None is A."""

    galerkin: Galerkin
    pole: float
    smoothed: dict[Hashable, Array]  # (p E - A)^-1 (M Q - E Q projected[M]) in the coordinates of the frontier
    projected: dict[Hashable, Array]
    means: list[float]  # the multiple of each M that A contains
    frequency: Frequency | None = None
    _filters: dict[float, Array] = field(default_factory=dict)

    @cached_property
    def outside(self) -> Array:
        """Takes stacked coefficients, of A and of each other operator, to their smoothed residual."""
        return np.hstack([self.smoothed[key] for key in (None, *self.projected)])

    def coefficients(self, sample: Sample, other: "Side") -> Array:
        """Of the residual outside this basis and inside the other."""
        own = self._mean(sample.mean_over) @ sample.S if sample.mean_over else sample.S
        return self._stacked(
            own, [(L, C if R is None else C @ other.projected[R].T) for L, C, R, _ in sample.images if L]
        )

    def corner(self, sample: Sample, other: "Side") -> Array | None:
        """The coefficients of the residual outside both bases, smoothed on the other side."""
        loads = [(L, core @ other.smoothed[R].T) for L, core, R, _ in sample.images if L and R]
        return self._stacked(0 * loads[0][1], loads) if loads else None

    def _stacked(self, own: Array, loads: list[tuple[Hashable, Array]]) -> Array:
        if not self.projected:
            return own
        return np.vstack([own, *(sum((C for L, C in loads if L is key), 0 * own) for key in self.projected)])

    def other_modes(self, sample: Sample, other: "Side", modes: Galerkin) -> tuple[Array, Array, Array]:
        """Ritz values and orthonormal vectors of the other side; and for each, the multiples of M that add to A.

        A product L X R^T acts like r L X along a mode of R with the value r. So the modes should be those of R too.
        """
        values, vectors = modes.schur
        varying = [image for image in sample.images if image.factor and image.left in self._contained]
        paired = [image for image in varying if image.right]
        if paired and modes.symmetric:
            S = sample.S / (norm(sample.S) or 1.0)
            K = modes.matrix + sum(f * np.vdot(S, self.projected[L] @ S) * other.projected[R] for L, _, R, f in paired)
            vectors = np.linalg.eigh(K + K.T)[1]
            values = np.einsum("ij,ij->j", vectors, modes.matrix @ vectors)
        changes = np.zeros((len(self.projected), len(values)))
        for L, _, R, factor in varying:
            quotients = np.einsum("ij,ij->j", vectors.conj(), other.projected[R] @ vectors).real if R else 1.0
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
        values = self.galerkin.values
        if frequency < math.inf:
            values = np.append(values[(values.real >= -frequency) | (abs(values.imag) > -values.real)], -frequency)
        damping = memory + np.maximum(0.0, -values.real[:, None] - rates)
        return (abs(self.pole - values)[:, None] / damping).max(axis=0, initial=float(frequency == math.inf))

    def rounding(self, sample: Sample) -> float:
        """What rounding errors alone put in the smoothed residual."""
        return 4 * EPS * (norm(self.smoothed[None]) + 8) * norm(sample.S)


class Estimate(NamedTuple):
    """Relative errors. Column j of `parts`, in the coordinates of the frontier, is removed by the pole `rates[j]`."""

    error: float  # what enrichment can remove
    rounding: float  # what it cannot
    parts: Array
    rates: Array
    changes: Array  # for each operator besides A, the multiple that the ideal solve adds to A
    coefficients: Array | None  # of the parts, if the side has operators besides A


def bound(own: Side, other: Side, abscissa: float, samples: Sequence[Sample]) -> float:
    """Cheaper and larger than `estimate`, for samples of one step; `abscissa` is that of the other side."""
    first = samples[0]
    if any(image.left and image.right for image in first.images):
        return math.inf
    gain = float(own.gains(first.memory, np.array([abscissa + first.decay]), math.inf)[0])
    return gain * max(norm(own.outside @ own.coefficients(sample, other)) / sample.outputs[0][1] for sample in samples)


def estimate(
    own: Side, other: Side, modes: tuple[Galerkin, Galerkin], samples: Sequence[Sample], slack: float = 1.0
) -> Estimate:
    """`modes` are the linearised equation's own and other side. Errors within `slack` times rounding count as that."""
    assert own.frequency and other.frequency
    # With A alone the coefficients are not needed, and the residual has far fewer rows.
    keep = (lambda Z: Z) if own.projected else (lambda Z: own.outside @ Z)
    finish = (lambda Z: own.outside @ Z) if own.projected else (lambda R: R)
    errors, roundings, parts, rates = [0.0], [0.0], [keep(np.zeros((own.outside.shape[1], 0)))], [np.zeros(0)]
    all_changes = [np.zeros((len(own.projected), 0))]
    for sample in samples:
        values, vectors, changes = own.other_modes(sample, other, modes[1])
        mirrored, growth = abs(values.real) + 1j * values.imag, values.real + modes[0].abscissa
        R = keep(own.coefficients(sample, other))
        frequency = own.frequency(finish(R))
        # How much of an error is left at the output that minds it most, relative to the norm there.
        felt = np.exp(np.max([ahead * growth - math.log(size) for ahead, size in sample.outputs], axis=0).clip(max=700))
        gains = own.gains(sample.memory, values.real + sample.decay, frequency) * felt
        gains = np.maximum(gains, (own.pole + frequency) / sample.residual)
        found = [((R @ vectors) * gains, sample.rate + mirrored)]
        if (corner := own.corner(sample, other)) is not None:
            mine, theirs = own.frequency(finish(corner)), other.frequency(finish(corner).T)
            gain = (own.pole + mine) * (other.pole + theirs) / (sample.memory + mine + theirs) * felt.max(initial=0)
            found.append((corner * gain, np.full(corner.shape[1], sample.rate + theirs)))
        error = math.hypot(*(norm(abs(finish(part))) for part, _ in found))
        if not max(slack * own.rounding(sample) * gains.max(initial=0), EPS) < error < math.inf:
            roundings.append(error)
            continue
        errors.append(error)
        if swings := _own_oscillations(own, sample):
            found.append((keep(swings[0]) * error, swings[1]))
        parts += [part for part, _ in found]
        rates += [rate for _, rate in found]
        all_changes.append(pad(changes, len(changes), sum(len(rate) for _, rate in found)))
    whole = np.hstack(parts)
    return Estimate(
        max(errors),
        max(roundings),
        finish(whole),
        np.concatenate(rates),
        np.hstack(all_changes),
        whole if own.projected else None,
    )


def _own_oscillations(own: Side, sample: Sample) -> tuple[Array, Array] | None:
    """The residual swings with this side's modes too, and is then removed by poles next to those. Returns
    the coefficients of such a residual of norm 1, and its rates.
    """
    swinging = abs(own.galerkin.values.imag) > np.maximum(abs(own.galerkin.values.real), sample.rate)
    if not (sample.rate and swinging.any()):
        return None
    values, vectors = own.galerkin.pairs
    amplitudes = np.linalg.norm(own.galerkin.inverse_vectors @ (sample.S / (norm(sample.S) or 1.0)), axis=1)
    Z = pad(vectors * amplitudes, own.outside.shape[1])
    return Z / (norm(abs(own.outside @ Z)) or 1.0), sample.rate + abs(values.real) + 1j * values.imag
