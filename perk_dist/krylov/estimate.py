"""The error that the kept bases leave in a trajectory, from small matrices alone. Local.

The error e follows the linearised equation, driven by the Galerkin residual. Take the part w of the residual that lies
outside one basis and goes with a Ritz value mu of the other side. If it acts for a time 1 / r, it leaves about

    e = (r - mu - A)^-1 w = [(r - mu - A)^-1 (p - A)] (p - A)^-1 w.

The frontier holds the last factor. The bracket, the gain, is taken at its largest over the spectrum on which that lies.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, norm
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
        return self._replace(S=self.S.T, images=[Image(right, core.T, left) for left, core, right in self.images])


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
    frequency: Frequency | None = None
    _means: dict[float, Array] = field(default_factory=dict)

    def residual(self, sample: Sample, other: "Side") -> Array:
        """Outside this basis, and inside the other; smoothed."""
        R = (self._mean(sample.mean_over) if sample.mean_over else self.smoothed[None]) @ sample.S
        for left, core, right in sample.images:
            if left is not None:
                part = self.smoothed[left] @ core
                R += part if right is None else part @ other.projected[right].T
        return R

    def corner(self, sample: Sample, other: "Side") -> Array | None:
        """Outside both bases; smoothed on both sides."""
        parts = [self.smoothed[L] @ core @ other.smoothed[R].T for L, core, R in sample.images if L and R]
        return sum(parts[1:], parts[0]) if parts else None

    def _mean(self, h: float) -> Array:
        """The mean of exp(t H) over a step is about (I - h H)^-1."""
        if h not in self._means:
            own = self.galerkin
            implicit = (1 + h * max(own.abscissa, 0.0)) * np.eye(len(own.H)) - h * own.matrix
            self._means = {h: np.linalg.solve(implicit.T, self.smoothed[None].T).T}
        return self._means[h]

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


def bound(own: Side, other: Side, abscissa: float, samples: Sequence[Sample]) -> float:
    """Cheaper and larger than `estimate`, for samples of one step; `abscissa` is that of the other side."""
    first = samples[0]
    if any(image.left and image.right for image in first.images):
        return math.inf
    gain = float(own.gains(first.memory, np.array([abscissa + first.decay]), math.inf)[0])
    return gain * max(norm(own.residual(sample, other)) / sample.outputs[0][1] for sample in samples)


def estimate(
    own: Side, other: Side, modes: tuple[Galerkin, Galerkin], samples: Sequence[Sample], slack: float = 1.0
) -> Estimate:
    """`modes` are the linearised equation's own and other side. Errors within `slack` times rounding count as that."""
    assert own.frequency and other.frequency
    values, vectors = modes[1].schur
    mirrored, growth = abs(values.real) + 1j * values.imag, values.real + modes[0].abscissa
    errors, roundings, parts, rates = [0.0], [0.0], [np.zeros((len(own.smoothed[None]), 0))], [np.zeros(0)]
    for sample in samples:
        R = own.residual(sample, other)
        frequency = own.frequency(R)
        # How much of an error is left at the output that minds it most, relative to the norm there.
        felt = np.exp(np.max([ahead * growth - math.log(size) for ahead, size in sample.outputs], axis=0).clip(max=700))
        gains = own.gains(sample.memory, values.real + sample.decay, frequency) * felt
        gains = np.maximum(gains, (own.pole + frequency) / sample.residual)
        found = [((R @ vectors) * gains, sample.rate + mirrored)]
        if (corner := own.corner(sample, other)) is not None:
            mine, theirs = own.frequency(corner), other.frequency(corner.T)
            gain = (own.pole + mine) * (other.pole + theirs) / (sample.memory + mine + theirs) * felt.max(initial=0)
            found.append((corner * gain, np.full(corner.shape[1], sample.rate + theirs)))
        error = math.hypot(*(norm(abs(part)) for part, _ in found))
        if not max(slack * own.rounding(sample) * gains.max(initial=0), EPS) < error < math.inf:
            roundings.append(error)
            continue
        errors.append(error)
        if swings := _own_oscillations(own, sample):
            found.append((swings[0] * error, swings[1]))
        parts += [part for part, _ in found]
        rates += [rate for _, rate in found]
    return Estimate(max(errors), max(roundings), np.hstack(parts), np.concatenate(rates))


def _own_oscillations(own: Side, sample: Sample) -> tuple[Array, Array] | None:
    """The residual swings with this side's modes too, and is then removed by poles next to those. Of norm 1."""
    swinging = abs(own.galerkin.values.imag) > np.maximum(abs(own.galerkin.values.real), sample.rate)
    if not (sample.rate and swinging.any()):
        return None
    values, vectors = own.galerkin.pairs
    amplitudes = np.linalg.norm(own.galerkin.inverse_vectors @ (sample.S / (norm(sample.S) or 1.0)), axis=1)
    parts = own.smoothed[None] @ vectors * amplitudes
    return parts / (norm(abs(parts)) or 1.0), sample.rate + abs(values.real) + 1j * values.imag
