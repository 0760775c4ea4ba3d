"""The stage equations for one core of a train, between the frames on both sides. Local.

The unknown Z has the axes (stage, frame behind, mode, frame ahead). In those last three the operator is a Kronecker
sum, plus one product of three matrices for each coupling that is not closed within a frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, is_complex, norm
from perk_dist.errors import BlowUpError
from perk_dist.factorisations import eigh
from perk_dist.flows.trains.equation import Collocation, Stages
from perk_dist.flows.trains.frames import Frame, on_first
from perk_dist.reduced.anderson import anderson
from perk_dist.reduced.preconditioners import Map

# Eigenvectors of this condition number on all three axes still leave a preconditioner with a few digits.
SOUND_VECTORS = 1e4


class SiteTerm(NamedTuple):
    """The product of a matrix on each of the three axes, or None, times a course."""

    course: int
    matrices: Sequence[Array | None]


class Triangular(NamedTuple):
    """A = V (diag(values) + above) W with W = V^-1, where `above` is strictly upper triangular or None."""

    values: Array
    V: Array
    W: Array
    above: Array | None = None


def on_axes(Z: Array, matrices: Sequence[Array | None]) -> Array:
    """Applies a matrix or None to each of the last three axes of Z, which has four."""
    L, M, R = matrices
    if L is not None:
        Z = (L @ Z.reshape(*Z.shape[:2], -1)).reshape(len(Z), len(L), *Z.shape[2:])
    if M is not None:
        Z = M @ Z
    if R is not None:
        Z = (Z.reshape(-1, Z.shape[3]) @ R.T).reshape(*Z.shape[:3], len(R))
    return Z


class Site:
    def __init__(self, system: Collocation, behind: Frame, ahead: Frame) -> None:
        self.system = system
        self.behind = behind
        self.ahead = ahead
        self.mode = mode = behind.mode
        self.terms = [
            SiteTerm(course, [A if axis == own else None for own in range(3)])
            for axis, by_course in enumerate((behind.closed, system.alone[mode], ahead.closed))
            for course, A in by_course.items()
        ]
        for number in sorted({*behind.open, *ahead.open}):
            matrices = behind.open.get(number), system.coupled[mode].get(number), ahead.open.get(number)
            self.terms.append(SiteTerm(system.course_of[number], matrices))

    def _weights(self, course: int, stages: Stages) -> Array:
        return self.system.courses[course][stages.places, None, None, None]

    def operator(self, Z: Array, stages: Stages) -> Array:
        """Returns (L - D) Z."""
        total = on_first(-stages.D, Z)
        for course, matrices in self.terms:
            image = on_axes(Z, matrices)
            total += self._weights(course, stages) * image if course else image
        return total

    def load(self, shape: tuple[int, ...], stages: Stages) -> Array:
        total = np.zeros(shape, self.system.dtype)
        for (weights, _), image, R in zip(self.system.loads, self.behind.load_images(self.system), self.ahead.loads):
            total += weights[stages.places, None, None, None] * (image @ R.T)
        return total

    def sampled(self, Z: Array, stages: Stages, number: int) -> Array:
        """Returns a pointwise term in the coordinates of the frame behind and of the mode, at the samples ahead."""
        function = self.system.functions[number]
        own = function.modes[self.mode]
        behind = self.behind.samples[number]
        inputs = [on_axes(Z, each) for each in zip(behind.inputs, own.inputs, self.ahead.samples[number].inputs)]
        indices = self.indices(number, own.indices)
        times = self.system.times[stages.places]
        values = np.array([function.values(t, [X[i] for X in inputs], indices) for i, t in enumerate(times)])
        return on_axes(values, (behind.to_coordinates, own.to_coordinates, None))

    def indices(self, number: int, own: Array) -> list[Array]:
        """Returns the indices in each mode of the entries where the samples of both frames meet the `own` rows."""
        behind = self.behind.samples[number].indices.T[:, :, None, None]
        ahead = self.ahead.samples[number].indices.T[::-1, None, None, :]
        return [*behind, own[None, :, None], *ahead][:: self.behind.direction]

    def solve(self, guess: Array, stages: Stages, rtol: float) -> Array:
        """Returns the stages. Raises `NotConverged` if the iteration stalls."""
        load = self.load(guess.shape, stages)

        def residual(Z: Array) -> Array:
            R = self.operator(Z, stages)
            R += load
            for number, ahead in enumerate(self.ahead.samples):
                R += on_axes(self.sampled(Z, stages, number), (None, None, ahead.to_coordinates))
            if not np.isfinite(norm(R)):
                raise BlowUpError("the solution overflows")
            return R

        return anderson(residual, self.preconditioner(guess[-1:], stages), guess, (rtol, np.inf), bool)

    def mean_field(self, Z: Array, stages: Stages) -> list[Array]:
        """Returns the Kronecker sum that is closest to L near the core Z, as a matrix for each axis.

        A product L M R becomes m r L + l r M + l m R - 2 l m r, with the Rayleigh quotients l, m and r in Z.
        """
        Z = Z / norm(Z) if Z.any() else np.ones(Z.shape) / Z.size**0.5
        found = [np.zeros((n, n), self.system.dtype) for n in Z.shape[1:]]
        densities: dict[int, Array] = {}
        for course, matrices in self.terms:
            acting = {axis: A for axis, A in enumerate(matrices) if A is not None}
            for axis in acting.keys() - densities.keys() if len(acting) > 1 else ():
                fibres = Z[0].swapaxes(0, axis).reshape(Z.shape[axis + 1], -1)
                densities[axis] = fibres @ adjoint(fibres)
            quotients = {axis: np.vdot(densities[axis], A) for axis, A in acting.items() if len(acting) > 1}
            weight = self._weights(course, stages).mean()
            for axis, A in acting.items():
                found[axis] += weight * np.prod([q for other, q in quotients.items() if other != axis]) * A
            found[0] -= (len(acting) - 1) * weight * np.prod([*quotients.values()]) * np.eye(len(found[0]))
        return found

    def preconditioner(self, Z: Array, stages: Stages) -> Map:
        """Returns the inverse of D minus the `mean_field`; of a frame with poor eigenvectors, with Schur's diagonal."""
        behind, own, ahead = map(triangular, self.mean_field(Z, stages))
        rates, T = np.linalg.eig(stages.D)
        inverse = np.linalg.inv(T)
        real = self.system.dtype is float
        if real:  # one of each conjugate pair serves for both
            upper = rates.imag >= 0
            T = (T * np.where(rates.imag > 0, 2, 1))[:, upper]
            inverse = inverse[upper]
            rates = rates[upper]
        gaps = rates[:, None, None, None] - behind.values[:, None, None] - own.values[:, None] - ahead.values
        gains = 1 / np.where(gaps == 0, EPS * (abs(gaps).max() or 1.0), gaps)

        # Real eigenvectors are cheaper on all the real stages than on half as many complex ones.
        stages_first = any(is_complex(side.V) for side in (behind, own, ahead))

        def solve(R: Array) -> Array:
            into = behind.W, own.W, ahead.W
            back = behind.V, own.V, ahead.V
            Y = on_axes(on_first(inverse, R), into) if stages_first else on_first(inverse, on_axes(R, into))
            if own.above is None:
                Y *= gains
            else:
                Y = np.ascontiguousarray(np.moveaxis(Y, 2, 0))
                for i in reversed(range(len(Y))):
                    Y[i] = (Y[i] + on_first(own.above[i : i + 1, i:], Y[i:])[0]) * gains[:, :, i]
                Y = np.moveaxis(Y, 0, 2)
            Y = on_first(T, on_axes(Y, back) if stages_first else Y)
            Y = np.ascontiguousarray(Y.real) if real else Y
            return Y if stages_first else on_axes(Y, back)

        return solve


def triangular(A: Array) -> Triangular:
    """Returns the eigenvectors of A if they are sound, and else its Schur form."""
    for unit in (1.0, 1j):  # Hermitian, or skew
        H = unit * A
        if norm(H - adjoint(H)) <= 1e-10 * norm(H):
            values, V = eigh(H)
            return Triangular(values / unit, V, adjoint(V))
    if not np.isfinite(A).all():
        raise BlowUpError("the operator overflows")
    values, V = np.linalg.eig(A)
    singular_values = np.linalg.svd(V, compute_uv=False)
    if singular_values[0] < SOUND_VECTORS * singular_values[-1]:
        return Triangular(values, V, np.linalg.inv(V))
    T, V = scipy.linalg.schur(A, "complex", check_finite=False)
    return Triangular(T.diagonal(), V, adjoint(V), np.triu(T, 1))
