"""What one mode sees of a trajectory: small matrices of its residuals, and the core as a matrix that faces it.

Local.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm, product
from perk_dist.cores.products import in_mode, mode_dot, multi_mode_dot, others, unfold
from perk_dist.factorisations import triangle
from perk_dist.reduced.galerkin import Galerkin, LinearPart
from perk_dist.reduced.terms import Image

# So many random mixtures of the rows of a matrix give its norm to 6 %.
ROUGH_ROWS = 128
# Rates within this factor of each other count as one. The grid of poles is coarser.
BIN_RATIO = 1.5


class Sample(NamedTuple):
    """A point of a trajectory."""

    S: Array
    rate: float  # at which its residual changes
    forgetting: float  # r; such a residual acts for one over this time
    # For each output that feels it: the time until then, and the norm against which the error counts there.
    outputs: Sequence[tuple[float, float]]
    images: Sequence[Image] = ()
    decay: float = 0.0  # of the solution, whose relative error is damped that much less
    mean_over: float = 0.0  # if not zero, S is a transient that dies out, and counts by its mean over this time
    residual: float = math.inf  # if finite, the residual itself also counts, against this norm

    def magnified(self, factor: float) -> "Sample":
        return self._replace(outputs=[(ahead, size / factor) for ahead, size in self.outputs])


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
    def smoothed_by_operator(self) -> dict[Hashable, Array]:
        """Each operator M has its columns of `smoothed`, in no more rows than all of them need."""
        return self._by_operator(self.smoothed)

    @cached_property
    def raw_by_operator(self) -> dict[Hashable, Array]:
        """Each operator M has a sketch of M Q - E Q (Q^H M Q), in no more rows than all of them need."""
        return self._by_operator(self.raw)

    def _by_operator(self, residuals: Array) -> dict[Hashable, Array]:
        k = len(self.galerkin.H)
        return dict(zip(self.projected, np.split(triangle(residuals[:, k:]), len(self.projected), 1)))

    def at_full_length(self, key: Hashable) -> Array:
        """Returns M Q in coordinates of Q and of the residuals. None stands for the mass matrix."""
        inside = self.projected[key] if key else np.eye(self.galerkin.size)
        outside = self.raw_by_operator[key] if key else 0 * next(iter(self.raw_by_operator.values()))
        return np.vstack([inside, outside])

    @cached_property
    def modal_residuals(self) -> Array:
        """The smoothed residual of A on each Ritz vector."""
        return product(self.smoothed[:, : len(self.galerkin.H)], self.galerkin.pairs[1])

    @cached_property
    def _swings(self) -> Array:
        """Which Ritz values oscillate more than they decay, the fastest first."""
        values = self.galerkin.values
        found = np.flatnonzero(self._spectrum[2] & (values.imag != 0))
        return found[np.argsort(-abs(values[found]))]

    def resonant_gain(self, sample: Sample, residual: float, frequency: float) -> float:
        """Bounds the gain where fast eigenvectors are undamped, for a smoothed residual of this norm.

        An eigenvector resonates only with a residual that swings as fast. So the part of S above any frequency may be
        given up as error, and then the residual reaches no further than that.
        """
        if not (self._swings.size and residual and sample.rate):
            return math.inf
        amplitudes = np.linalg.norm(product(self.galerkin.inverse_vectors[self._swings], sample.S), axis=1)
        given_up = np.hypot.accumulate(np.append(0.0, amplitudes[:-1]))
        reach = self.pole + sample.rate + 2 * abs(self.galerkin.values[self._swings])
        return min(
            (self.pole + frequency) / sample.forgetting, (reach / sample.forgetting + 2 * given_up / residual).min()
        )

    @cached_property
    def _rough_raw(self) -> Array:
        """`raw` in fewer rows, which give its norms roughly."""
        if min(self.raw.shape) <= 2 * ROUGH_ROWS:
            return self.raw
        return np.random.default_rng(0).normal(0, ROUGH_ROWS**-0.5, (ROUGH_ROWS, len(self.raw))) @ self.raw

    def frequency(self, coefficients: Array, smoothed: Array) -> float:
        """Returns how fast A is on a residual."""
        return max(norm(self._rough_raw.dot(coefficients)) / (norm(smoothed) or 1.0) - self.pole, 0.0)

    def size_of(self, factors: Array, S: Array) -> float:
        """Returns the norm of the sum of factor * M Q S over the operators M, inside the basis and outside."""
        inside = sum(factor * (M @ S) for factor, M in zip(factors, self.projected.values()) if factor)
        outside = sum(
            factor * (N @ S) for factor, N in zip(factors, np.hsplit(self.raw, 1 + len(factors))[1:]) if factor
        )
        return math.hypot(norm(np.asarray(inside, S.dtype)), norm(np.asarray(outside, S.dtype)))

    def stacked(self, loads: Mapping[Hashable, Array]) -> Array:
        """Returns the coefficients of a residual from those for A, under the key None, and for some operators M."""
        zero = 0 * next(iter(loads.values()))
        return np.vstack([loads.get(key, zero) for key in (None, *self.projected)]) if self.projected else loads[None]

    @cached_property
    def contained(self) -> set[Hashable]:
        """The operators M of which A contains a multiple."""
        return {M for M, mean in zip(self.projected, self.means) if mean}

    def mean(self, h: float) -> Array:
        """Returns (I - h H)^-1, which is about the mean of exp(t H) over a step."""
        if h not in self._filters:
            own = self.galerkin
            implicit = (1 + h * max(own.abscissa, 0.0)) * np.eye(len(own.H)) - h * own.matrix
            self._filters = {h: np.linalg.inv(implicit)}
        return self._filters[h]

    def gains(self, forgetting: float, rates: Array, frequency: float) -> Array:
        """Returns the factor from a smoothed residual to its error, for each of the other side's `rates`.

        Those rates are real. The factor is the largest over all Ritz values that oscillate or are slower than
        `frequency`.
        """
        distances, decays, swinging = self._spectrum
        felt = (decays <= frequency) | swinging
        gains = distances[felt][:, None] / (forgetting + np.maximum(0.0, decays[felt][:, None] - rates))
        at_frequency = (self.pole + frequency) / (forgetting + np.maximum(0.0, frequency - rates))
        return np.fmax(gains.max(axis=0, initial=0), at_frequency if frequency < math.inf else 1.0)

    def largest_gain(self, forgetting: float, rate: float) -> float:
        """Returns the largest of the `gains` for one rate, at any frequency."""
        distances, decays, _ = self._spectrum
        return float((distances / np.maximum(decays + (forgetting - rate), forgetting)).max(initial=1.0))

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """Each Ritz value has a distance from the pole, a rate of decay, and a flag that it oscillates faster."""
        values = self.galerkin.values
        return abs(self.pole - values), -values.real, abs(values.imag) > -values.real

    def rounding(self, sample: Sample) -> float:
        """Returns what rounding errors alone put in the smoothed residual."""
        return self._rounding * norm(sample.S)

    @cached_property
    def _rounding(self) -> float:
        return 4 * EPS * (norm(self.smoothed[:, : self.galerkin.size]) + 8)


class Facing(NamedTuple):
    """A sample as a matrix with the rows of one mode. Each of its c columns goes with a Ritz value of the others."""

    S: Array  # k x c
    coefficients: Array  # of the residual outside this mode and inside the others; see `ModeSketch.stacked`
    values: Array  # those c values
    changes: Array  # for each operator M and each column, the multiple of M that adds to A along it


def loads_of(sketches: Sequence[ModeSketch], mode: int, sample: Sample) -> dict[Hashable, Array]:
    """Returns the cores on which A, under the key None, and each M of this mode leave a residual inside the others."""
    own = sketches[mode]
    found: dict[Hashable, Array] = {
        None: mode_dot(sample.S, own.mean(sample.mean_over) if sample.mean_over else None, mode)
    }
    for keys, core, _ in sample.images:
        if keys[mode]:
            inside = [sketches[k].projected[key] if key and k != mode else None for k, key in enumerate(keys)]
            found[keys[mode]] = found.get(keys[mode], 0) + multi_mode_dot(core, inside)
    return found


def facing(sketches: Sequence[ModeSketch], modes: LinearPart, mode: int, sample: Sample) -> Facing:
    """Returns the unfolding of a dense core in the Schur vectors of the other modes.

    A product L X R^H acts like r L X along an eigenvector of R with the value r. A tensor has far more columns than
    rows, so those with nearly the same value are compressed to a few.
    """
    own = sketches[mode]
    rest = others(range(len(modes)), mode)
    turns = [None if k == mode else adjoint(other.schur[1]) for k, other in enumerate(modes)]
    loads = {key: unfold(multi_mode_dot(C, turns), mode) for key, C in loads_of(sketches, mode, sample).items()}
    # Two later modes are conjugated alike, so each sees the other's values conjugated once more than the first does.
    values = reduce(np.add.outer, [in_mode(modes[k].schur[0], k and mode) for k in rest]).ravel()
    coefficients = own.stacked(loads)
    if len(rest) > 1:
        values, coefficients = binned(values, coefficients, sample.forgetting)
    changes = np.zeros((len(own.projected), len(values)), complex)
    for keys, _, factor in sample.images if len(rest) == 1 else ():
        if factor and keys[mode] in own.contained:
            Z = modes[rest[0]].schur[1]
            R = keys[rest[0]]
            quotients = np.einsum("ij,ij->j", Z, (sketches[rest[0]].projected[R] @ Z).conj()) if R else 1.0
            changes[[*own.projected].index(keys[mode])] += in_mode(factor, mode) * quotients
    return Facing(coefficients[: own.galerkin.size], coefficients, values, changes)


def binned(values: Array, columns: Array, forgetting: float) -> tuple[Array, Array]:
    """Returns few columns for each group of nearly equal values, each with a typical value that is no more damped."""
    damping = values.real.max() - values.real + forgetting
    swing = np.arcsinh(values.imag / damping)
    labels = (np.log(damping / forgetting) // math.log(BIN_RATIO)) * 4096 + np.round(swing / math.log(BIN_RATIO))
    order = np.argsort(labels.astype(np.int64), kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    blocks = [few_columns(columns.take(places, 1)) for places in groups]
    typical = [values[places].real.max() + 1j * values[places].imag.mean() for places in groups]
    return np.repeat(typical, [block.shape[1] for block in blocks]), np.hstack(blocks)


def few_columns(C: Array) -> Array:
    """Returns a matrix with the same C C^H, and no more columns than C has rows that are not zero."""
    rows = np.flatnonzero(C.any(axis=1))
    if C.shape[1] <= len(rows) or not len(rows):
        return C[:, : len(rows) or 1]
    few = np.zeros((len(C), len(rows)), C.dtype)
    few[rows] = adjoint(triangle(adjoint(C[rows])))
    return few


def corner(sketches: Sequence[ModeSketch], mode: int, other: int, sample: Sample) -> tuple[Array, float] | None:
    """Returns the coefficients of the residual outside these two modes, smoothed in the `other`, and its rate there.

    What lies outside several bases is a telescoping sum. So modes before the `other` count inside their bases, and
    later ones both inside and outside.
    """
    own = sketches[mode]
    images = [image for image in sample.images if image.keys[mode] and image.keys[other]]
    if not (images and len(sketches[other].smoothed)):
        return None

    def factor(k: int, key: Hashable) -> Array | None:
        if k > other and any(image.keys[k] for image in images):
            return sketches[k].at_full_length(key)
        return sketches[k].projected[key] if key else None

    def coefficients(outside: dict[Hashable, Array]) -> Array:
        loads: dict[Hashable, Array] = {}
        for keys, core, _ in images:
            matrices = [
                None if k == mode else outside[key] if k == other else factor(k, key) for k, key in enumerate(keys)
            ]
            loads[keys[mode]] = loads.get(keys[mode], 0) + unfold(multi_mode_dot(core, matrices), mode)
        return own.stacked(loads)

    Z = few_columns(coefficients(sketches[other].smoothed_by_operator))
    size = norm(own.smoothed @ Z)
    if not size > 4 * EPS * (norm(own.smoothed) + 8) * norm(Z):
        return None
    raw = norm(own.smoothed @ coefficients(sketches[other].raw_by_operator))
    return Z, max(raw / size - sketches[other].pole, 0.0)
