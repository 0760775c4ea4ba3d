"""Enrichment for transport L X R^H, where L is a derivative on a fine grid and little diffusion smooths the residual.

A Krylov space is a poor basis there. It normalises each new direction, and so promotes high frequencies that the
solution never has. They bound the step, and their residuals call for still rougher columns. There are two remedies, and
neither changes the equation.

A column X z along an eigenvector z of R moves by A + c L, where the eigenvalue c is its speed. So a few columns can run
ahead at full length, as in the K-step of the BUG integrators (Ceruti and Lubich, 2022). Their snapshots keep their
weights, and only what is above the tolerance joins the basis.

The residual passes a low-pass filter, before it is measured and before it gives new directions. Far beyond the
solution's own frequencies it does not resonate, so its error there does not add up.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, norm
from perk_dist.cores.products import in_mode, unfold
from perk_dist.linalg.blocks.tall import empty, tall_norm
from perk_dist.linalg.operators.matrices import Matrix, gram_of
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.facing import ModeSketch, Sample
from perk_dist.parallel.hashing import noise

# The frequencies of a smooth solution end well below this multiple of their mean: a Gaussian is at 1e-16 there.
BANDWIDTH = 12.0
# A path costs a solve for each snapshot, and the basis must hold them all for a moment.
MOST_SNAPSHOTS = 64
# A column that others feed at this part of its frequency leaves its path within a wave length.
MOST_COUPLING = 0.2


class Characteristic(NamedTuple):
    column: Array  # coordinates, for a solution of unit norm
    speeds: Array  # c, for each operator of the mode
    frequency: float  # of the column under A + sum of c M


class Transport(NamedTuple):
    """What a mode needs to know of the products that carry the solution along it."""

    characteristics: Sequence[Characteristic] = ()
    wave_numbers: Sequence[tuple[int, float]] = ()  # about |L X| / |X|, for the places of those L among its operators


def transport(sketches: Sequence[ModeSketch], mode: int, sample: Sample) -> Transport:
    """Returns how the products carry a matrix along one of its modes. Local."""
    own = sketches[mode]
    keys = list[Hashable](own.projected)
    S = unfold(sample.S, mode) / (norm(sample.S) or 1.0)
    projected = {None: np.eye(S.shape[1])} | sketches[1 - mode].projected
    images = (image for image in sample.images if image.factor and image.keys[mode])
    products = [(keys.index(pair[mode]), in_mode(f, 1 - mode) * projected[pair[1 - mode]]) for pair, _, f in images]
    if not (products and len(own.smoothed)):
        return Transport()
    sizes = np.array([own.size_of(factors, S) for factors in np.eye(len(keys))])
    carrying = [place for place, M in enumerate(own.projected.values()) if _swings(M, S, sizes[place])]
    if not carrying:
        return Transport()
    together = np.sum([sizes[place] * R for place, R in products], axis=0)
    vectors = np.linalg.eigh(together + adjoint(together))[1]
    speeds = np.zeros((len(keys), len(vectors)))
    coupling = np.zeros(len(vectors))
    for place, R in products:
        quotients = np.einsum("ij,ij->j", vectors.conj(), R @ vectors).real
        speeds[place] += quotients
        coupling += sizes[place] * np.linalg.norm(R @ vectors - vectors * quotients, axis=0)
    # A column keeps to its own path only if z is nearly an eigenvector of every R. In a rotation it is not.
    alone = coupling < MOST_COUPLING * (sizes @ abs(speeds))
    found = _characteristics(own, S @ vectors[:, alone], speeds[:, alone], sizes, sample.rate)
    numbers = [(place, _wave_number(own, place, S, sizes[place])) for place in carrying]
    return Transport(found, [(place, number) for place, number in numbers if number])


def _wave_number(own: ModeSketch, place: int, S: Array, size: float) -> float:
    """Returns the wave number of the moving part, whose image under L has this size; zero until the basis holds it.

    A ripple on a constant has a tiny |L X| / |X|, and a filter at that would erase it. But |L L X| / |L X| is its own.
    """
    image = [*own.projected.values()][place] @ S
    if norm(image) < size / 2:
        return 0.0
    second = own.size_of(np.eye(len(own.projected))[place], image / norm(image))
    return max(float(size), second / 3**0.5)  # for a Gaussian the two agree


def _swings(M: Array, S: Array, size: float) -> bool:
    """Returns whether M, whose image of the unit S has this size, turns it more than it makes it grow or decay."""
    return bool(size > 2 * abs(np.vdot(S, M @ S).real))


def _characteristics(own: ModeSketch, columns: Array, speeds: Array, sizes: Array, rate: float) -> list[Characteristic]:
    """Returns the column that leaves the basis fastest, and the same among those that move the other way."""
    leaving = np.linalg.norm(own.smoothed @ np.vstack([columns, *(c * columns for c in speeds)]), axis=0)
    found = []
    for _ in range(2):
        if not leaving.any():
            break
        j = int(np.argmax(leaving))
        x = columns[:, j, None] / norm(columns[:, j])
        c = speeds[:, j]
        frequency = own.size_of(c, x)
        M = np.tensordot(c, [*own.projected.values()], 1)
        if _swings(M, x, frequency) and max(norm(own.galerkin.matrix @ x), rate) < frequency < BANDWIDTH * sizes @ abs(
            c
        ):
            weight = min(norm(columns[:, j]) * len(leaving) ** 0.5, 1.0)  # as it stands for all that move alike
            found.append(Characteristic(weight * x, c, frequency))
        leaving = leaving * ((sizes**2 * c) @ speeds < 0)
    return found


def path(pencil: Pencil, x: Array, frequency: float, duration: float) -> Array:
    """Snapshots of E x' = A x from the tall column x, by the trapezoidal rule, which damps no frequency. Collective."""
    pole = BANDWIDTH * frequency
    snapshots = empty(len(x), min(math.ceil(duration * pole / 2), MOST_SNAPSHOTS), x.dtype)
    for j in range(snapshots.shape[1]):
        solved, used = pencil.solve(pole, pencil.mass(x), frequency)
        snapshots[:, j, None] = x = 2 * used.real * solved - x
    return snapshots / snapshots.shape[1] ** 0.5


class LowPass:
    """F = the product of (I + L^H L / cutoff^2)^-1 over the operators L that carry the solution. Collective."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self._largest: dict[Matrix, float] = {}
        self._factors: dict[Matrix, tuple[Pencil, float]] = {}  # -L^H L, and the square of the cutoff

    def __bool__(self) -> bool:
        return bool(self._factors)

    def __call__(self, X: Array) -> Array:
        for pencil, pole in self._factors.values():
            X = pole * pencil.solve(pole, X, pole)[0]
        return X

    def filters(self, L: Matrix) -> bool:
        """Returns whether L is a transport, whose frequencies can be filtered."""
        if L not in self._largest:
            self._largest[L] = 0.0 if self.pencil.composed else norm_of_transport(L)
        return bool(self._largest[L])

    def admit(self, L: Matrix, wave_number: float, unit: float) -> bool:
        """Lets the band of a solution with this mean wave number pass. Returns whether F has changed."""
        pole = 4.0 ** round(math.log2(BANDWIDTH / 2 * wave_number))  # on a grid, so that it changes seldom
        if L in self._factors:
            gram, before = self._factors[L]
            self._factors[L] = gram, max(pole, before)
            return pole > before
        # Any diffusion in A has smoothed all but the root of unit / diffusion of the range of frequencies.
        rough = min(1.0, unit / (self.pencil.diffusion or unit)) ** 0.5
        if not self.filters(L) or rough * self._largest[L] <= pole**0.5:
            return False
        self._factors[L] = Pencil(gram_of(L, -1.0), None, self.pencil.prefix, True), pole
        return True


def norm_of_transport(L: Matrix) -> float:
    """Returns the norm of L if it is a transport, and else zero. Collective.

    That is a real difference operator, whose rows cancel on a constant, and which is far from symmetric. So an upwind
    difference is one, and a diffusion is not.
    """
    if L.shell or L.imag:
        return 0.0
    team = L.team
    rows = L.csr()
    moduli = np.asarray(abs(rows).sum(axis=1))
    left, total = team.sum([abs(np.asarray(rows.sum(axis=1))).sum(), moduli.sum()])
    if not team.share(left < total / BANDWIDTH):
        return 0.0
    x = noise(L.rows, 1)
    image = L @ x
    is_turning = tall_norm(team, image - L.adjoint_times(x)) > tall_norm(team, image) / 2
    return float(team.max(moduli.max(initial=0))) * team.share(is_turning)
