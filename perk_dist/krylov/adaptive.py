"""One kept basis, extended from an error estimate.

Behind Q lie a few more orthonormal columns, the frontier F, such that p (p E - A)^-1 E Q = [Q F] T for the pole p.
The Galerkin residual of a solution Q Z, smoothed by (p E - A)^-1, then has the part F T_F (I - H/p) Z outside Q. Its
norm estimates the error without tall work, and its dominant directions, the next rational Krylov vectors, are at hand.
"""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, dominant, norm, pad, rank_for
from perk_dist.errors import ComputationError
from perk_dist.krylov.basis import Basis, Demand
from perk_dist.krylov.poles import grid_pole
from perk_dist.krylov.reduced import Reduced
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import column_scales

LARGEST_BASIS = 3000
GROWTH, SPARE_COLUMNS = 2.0, 16
# Aiming below the target saves rounds of tall work.
OVERSHOOT = 0.1


class _Promotion(NamedTuple):
    """Rotate F, and move its first `count` columns into Q."""

    rotation: Array
    count: int


# For each pole q, the z such that (q E - A)^-1 E Q z joins Q.
_Solves = dict[complex, Array]


class AdaptiveBasis(Basis):
    def __init__(self, pencil: Pencil, duration: float, poles: Sequence[complex] = ()) -> None:
        super().__init__(pencil)
        self.poles = cycle(poles) if poles else None
        self._asked = self._p = HORIZONS / duration
        self._T = np.zeros((0, 0))
        self._estimator: tuple[tuple[int, int, float], Array, Array] | None = None
        self._errors: list[float] = []
        self._latest = np.zeros((0, 0))
        self._limit, self._age = 0.0, 0  # the size that calls for compression, and the steps since the last

    def embed(self, X: Array, atol: float) -> Array:
        C = self.pool.absorb(X, atol)
        outside = C[self.size :]
        if plan := self.team.decide(_leading, outside, max(atol, 8 * EPS * norm(C))):
            C = np.vstack([C[: self.size], plan.rotation.T @ outside])
            self._promote(plan)
        return C[: self.size]

    def prepare(self, known: list[Array], demand: Demand) -> Array | None:
        """Between steps, compresses Q once it has grown well past what a step needed after the last compression."""
        if len(known) > 2:
            return None
        self._age += 1
        if self._age == 2:
            self._limit = max(self._limit, GROWTH * self.size + SPARE_COLUMNS)
        if self._age <= 2 or self.size <= self._limit:
            return None
        C = self.team.decide(self._in_use, known, demand)
        self._limit = GROWTH * C.shape[1] + SPARE_COLUMNS
        if self.size <= self._limit:
            return None
        self._complete(demand)
        self._latest, self._age = C.T @ pad(self._latest, self.size), 1
        self.restrict(C)
        return C

    def _in_use(self, known: list[Array], demand: Demand) -> Array:
        k = self.size
        pinned = dominant(np.hstack([np.zeros((k, 0)), *(pad(S, k) for S, _ in self.pinned.values())]), EPS)
        rest = scipy.linalg.null_space(pinned.T) if pinned.size else np.eye(k)
        used = np.hstack([pad(S, k) for S in (self._latest, *known)])
        atol = max(0.1 * OVERSHOOT * demand.rtol, 4 * EPS) * max(norm(self._latest), norm(known[0]))
        return np.hstack([pinned, rest @ dominant(rest.T @ used, atol)])

    def _rotate(self, C: Array) -> None:
        """What leaves Q joins the frontier, so that no solve is repeated."""
        self._T = pad(self._T, self.pool.size)
        rotation, self._T = self.team.decide(_restart, self._T, C)
        self.pool.rotate(rotation)

    def refine(self, Z: Array, Y: Array, other: Reduced, demand: Demand, attempt: int) -> float | None:
        self._complete(demand)
        self._latest = Z
        self._errors = self._errors[:attempt]
        with self.team.phase("reduced"):
            plan = self.team.decide(self._plan, Z, Y, other, demand)
        if isinstance(plan, float):
            return plan
        if self.size >= LARGEST_BASIS:
            raise ComputationError(
                f"the Krylov tolerance {demand.tolerance:.1e} is out of reach with {self.size} basis vectors;"
                " the solution may not have low rank, or the linear solves may be too inexact"
            )
        promotion, solves = plan
        if promotion:
            self._promote(promotion)
        if solves:
            self._extend(solves)
        return None

    def _complete(self, demand: Demand) -> None:
        """Brings T up to date with Q."""
        done = self._T.shape[1]
        if done < self.size:
            resolvent = self.pencil.resolvent(self._asked, self._asked)
            self._p = resolvent.pole.real
            # Directions below this cannot move the estimate; most of them are the solver's rounding errors.
            negligible = max(NOISE, 0.1 * demand.rtol) * min(1.0, self._p / abs(self._p - self._reduced.abscissa))
            C = self._p * self.pool.absorb(resolvent(self.Q[:, done:]), negligible / self._p)
            self._T = np.hstack([pad(self._T, self.pool.size), C])
        self._T = pad(self._T, self.pool.size)

    def _plan(self, Z: Array, Y: Array, other: Reduced, demand: Demand) -> tuple[_Promotion | None, _Solves] | float:
        p, own, T = self._p, self._reduced, self._T[self.size :]
        size = norm(Z) or norm(Y)
        if not (T.size and size):
            return 0.0
        if not self._estimator or self._estimator[0] != (self.version, len(T), demand.h):
            smoothed = T - T @ own.matrix / p
            implicit = (1 + demand.h * max(own.abscissa, 0.0)) * np.eye(self.size) - demand.h * own.matrix
            self._estimator = (self.version, len(T), demand.h), smoothed, np.linalg.solve(implicit.T, smoothed.T).T
        _, smoothed, averaged = self._estimator
        # The second part is the mean residual of transients, which may be over by the end of the step.
        final, transient = smoothed @ Z / size, averaged @ (Y - Z) / size
        error = math.hypot(norm(final), norm(transient))
        # A real pole overrates the damping of modes that oscillate, or that the other side amplifies.
        damping = p + np.maximum(0.0, -own.values.real - other.abscissa)
        target = demand.tolerance / max(1.0, (abs(p - own.values) / damping).max())
        # The estimate covers a time 1 / p. Errors add up over several of those, unless they decay.
        target *= np.clip(-(own.abscissa + other.abscissa) / p, 1 / HORIZONS, 1.0)
        floor = 4 * EPS * (norm(smoothed) + 8) * max(1.0, norm(Y) / size)
        self._errors.append(error)
        stalled = len(self._errors) > 8 and min(self._errors[-8:]) > 0.5 * min(self._errors[:-8])
        if error <= max(target, floor) or (stalled and error <= 1e3 * floor):
            return error * size / max(size, norm(Y))
        atol = max(OVERSHOOT * target, floor / 2)
        parts = self._parts(final, transient, Z, other, demand)
        if len(self._errors) % 4 == 0:  # these vectors always reach the residual, if slowly
            parts[self._asked] = final
        solves = {pole: self._continuation(pole, part, atol) for pole, part in parts.items() if pole != self._asked}
        return _leading(np.hstack([final, transient]), atol) if self._asked in parts else None, solves

    def _parts(self, final: Array, transient: Array, Z: Array, other: Reduced, demand: Demand) -> dict[complex, Array]:
        """The heaviest parts of the residual, by the pole that removes each."""
        turn, residual = len(self._errors) % 4, np.hstack([final, transient])
        if self.poles:
            return {next(self.poles): residual}
        # The error that goes with a Ritz value mu of the other side vanishes at the pole r - mu, where r is the rate
        # at which the residual changes: between p and 1 / h, or that of this side's own oscillations.
        values, vectors = other.pairs
        rates = (self._asked if turn == 2 else 1 / demand.h) + abs(values.real) + 1j * values.imag
        columns = np.stack([final @ vectors, transient @ vectors], axis=1)
        if turn == 3 and self._reduced.values.imag.any() and self._estimator:
            values, vectors = self._reduced.pairs
            amplitudes = np.linalg.norm(np.linalg.lstsq(vectors, Z / (norm(Z) or 1.0), rcond=None)[0], axis=1)
            rates, columns = (
                self._asked + abs(values.real) + 1j * values.imag,
                self._estimator[1] @ vectors * amplitudes,
            )
            columns = columns[:, None]
        poles = np.array([grid_pole(self._asked, rate) for rate in rates])
        parts = {pole: columns[..., poles == pole].reshape(len(final), -1) for pole in dict.fromkeys(poles.tolist())}
        weights = {pole: np.linalg.norm(part) for pole, part in parts.items()}
        heaviest = sorted(weights, key=weights.__getitem__, reverse=True)[:POLES_PER_ROUND]
        parts = {pole: parts[pole] for pole in heaviest if weights[pole] >= LIGHTEST * weights[heaviest[0]]}
        if self._errors[-1] > FAR * demand.tolerance and not poles.imag.any():
            # Far from the target the Ritz values are few, and the poles between them are needed too.
            rungs = np.geomspace(min(abs(poles)), max(map(abs, parts)), 64)
            parts = {grid_pole(self._asked, rung): residual for rung in rungs} | parts
        return parts

    def _continuation(self, pole: complex, part: Array, atol: float) -> Array:
        """The least z for which the resolvent of Q z reaches the dominant directions of this part of the residual."""
        assert self._estimator
        part = np.hstack([part.real, part.imag]) if np.iscomplexobj(part) else part
        directions = dominant(part, min(atol, norm(part) / 2))
        shifted = (pole if pole.imag else pole.real) * np.eye(self.size) - self._reduced.matrix
        reach = self._estimator[1] @ np.linalg.pinv(shifted, rcond=EPS)
        return np.linalg.qr(np.linalg.pinv(reach, rcond=REACH) @ directions)[0]

    def _extend(self, solves: _Solves) -> None:
        coordinates = [part for z in solves.values() for part in ((z.real, z.imag) if np.iscomplexobj(z) else (z,))]
        with self.team.phase("orthogonalise"):
            X, first = self.lift(np.hstack(coordinates)), 0
        for pole, z in solves.items():
            resolvent = self.pencil.resolvent(pole, self._asked)
            real, imaginary = (X[:, first + j * z.shape[1] :][:, : z.shape[1]] for j in (0, 1))
            if np.iscomplexobj(z):
                both = resolvent(real + 1j * imaginary)
                real[:], imaginary[:] = both.real, both.imag
            else:
                real[:] = resolvent(real)
            first += z.shape[1] * (1 + np.iscomplexobj(z))
        with self.team.phase("orthogonalise"):
            X /= column_scales(self.team, X)
        self.embed(X, 0.0)

    def _promote(self, plan: _Promotion) -> None:
        k = self.size
        self._T = pad(self._T, self.pool.size)
        self._T[k:] = plan.rotation.T @ self._T[k:]
        self.pool.rotate(plan.rotation, first=k)
        self._resize(k + plan.count)


NOISE = 1e-14
POLES_PER_ROUND = 4
LIGHTEST = 0.03
REACH = 1e-6
FAR = 100
HORIZONS = 4.0


def _leading(C: Array, atol: float) -> _Promotion | None:
    """The plan that promotes the frontier's directions in which its coordinates C exceed atol."""
    if norm(C) <= atol:
        return None
    U, s, _ = np.linalg.svd(C, full_matrices=len(C) > C.shape[1])
    return _Promotion(U, max(1, rank_for(s, atol)))


def _restart(T: Array, C: Array) -> tuple[Array, Array]:
    """The combinations of [Q F] that form Q C and its frontier, and the new T."""
    kept = pad(C, len(T))
    if T.shape[1] < len(C):
        return kept, np.zeros((C.shape[1], 0))
    rest = scipy.linalg.null_space(kept.T) if kept.size else np.eye(len(T))
    rotation = np.hstack([kept, rest @ dominant(rest.T @ T @ C, NOISE)])
    return rotation, rotation.T @ T @ C
