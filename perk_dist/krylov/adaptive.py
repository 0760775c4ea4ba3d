"""One kept basis, extended from an error estimate. All collective.

Behind Q lie a few more orthonormal columns, the frontier F, such that p (p E - A)^-1 E Q = [Q F] T for a fixed pole p.
T gives the estimate without tall work, and F holds the next rational Krylov vectors for that pole.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, dominant, norm, pad, rank_for
from perk_dist.errors import ComputationError
from perk_dist.flows.galerkin import Galerkin
from perk_dist.krylov.basis import Basis, Demand
from perk_dist.krylov.enrichment import continuation, residual_by_pole
from perk_dist.krylov.estimate import HORIZONS, Estimator
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.tall import column_scales

LARGEST_BASIS = 3000
GROWTH, SPARE_COLUMNS = 2.0, 16
# Aiming below the target saves rounds of tall work.
OVERSHOOT = 0.1
NOISE = 1e-14
STALLED_ROUNDS = 8


class _Promotion(NamedTuple):
    """Rotate F, and move its first `width` columns into Q."""

    rotation: Array
    width: int


# For each pole q, the z such that (q E - A)^-1 E Q z joins Q.
_Solves = dict[complex, Array]


class AdaptiveBasis(Basis):
    def __init__(self, pencil: Pencil, duration: float, poles: Sequence[complex] = ()) -> None:
        super().__init__(pencil)
        self.poles = cycle(poles) if poles else None
        self._asked = self._p = HORIZONS / duration
        self._T = np.zeros((0, 0))
        self._estimator: Estimator | None = None
        self._errors: list[float] = []
        self._latest: Array = np.zeros((0, 0))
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
        self._latest = C.T @ pad(self._latest, self.size)
        self._age = 1
        self.restrict(C)
        return C

    def _in_use(self, known: list[Array], demand: Demand) -> Array:
        k = self.size
        pinned = dominant(np.hstack([np.zeros((k, 0)), *(pad(S, k) for S, _ in self.pinned.values())]), EPS)
        rest = _complement(pinned)
        used = np.hstack([pad(S, k) for S in (self._latest, *known)])
        atol = max(0.1 * OVERSHOOT * demand.rtol, 4 * EPS) * max(norm(self._latest), norm(known[0]))
        return np.hstack([pinned, rest @ dominant(rest.T @ used, atol)])

    def _rotate(self, C: Array) -> None:
        """What leaves Q joins the frontier, so that no solve is repeated."""
        self._T = pad(self._T, self.pool.size)
        rotation, self._T = self.team.decide(_restart, self._T, C)
        self.pool.rotate(rotation)

    def refine(self, Z: Array, Y: Array, other: Galerkin, demand: Demand, attempt: int) -> float | None:
        self._complete(demand)
        self._latest = Z
        self._errors = self._errors[:attempt]
        if self.pool.size == self.size:  # Q is invariant
            return 0.0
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

    def _plan(self, Z: Array, Y: Array, other: Galerkin, demand: Demand) -> tuple[_Promotion | None, _Solves] | float:
        """How to extend Q, or the error if it suffices. Local."""
        if not (Z.any() or Y.any()):
            return 0.0
        estimator, T_F, errors = self._estimator, self._T[self.size :], self._errors
        if not (
            estimator
            and estimator.own is self._reduced
            and (estimator.h, len(estimator.smoothed)) == (demand.h, len(T_F))
        ):
            estimator = self._estimator = Estimator(T_F, self._reduced, self._p, demand.h)
        estimate = estimator(Z, Y, other, demand)
        attempt = len(errors)
        errors.append(estimate.error)
        stalled = attempt >= STALLED_ROUNDS and min(errors[-STALLED_ROUNDS:]) > min(errors[:-STALLED_ROUNDS]) / 2
        if estimate.error <= max(estimate.target, estimate.floor * (1e3 if stalled else 1)):
            return estimate.error / estimate.lenience
        atol = max(OVERSHOOT * estimate.target, estimate.floor / 2)
        whole = np.hstack([estimate.final, estimate.transient])
        parts = (
            {next(self.poles): whole}
            if self.poles
            else residual_by_pole(estimator, estimate, Z, other, self._asked, attempt)
        )
        # The frontier costs no solve, and always reaches the residual, if slowly.
        promotion = _leading(whole, atol) if self._asked in parts or attempt % 4 == 3 else None
        parts.pop(self._asked, None)
        return promotion, {pole: continuation(estimator, pole, part, atol) for pole, part in parts.items()}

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
        self._resize(k + plan.width)


def _leading(C: Array, atol: float) -> _Promotion | None:
    """The plan that promotes the frontier's directions in which its coordinates C exceed atol."""
    if norm(C) <= atol:
        return None
    U, s, _ = np.linalg.svd(C, full_matrices=len(C) > C.shape[1])
    return _Promotion(U, max(1, rank_for(s, atol)))


def _complement(C: Array) -> Array:
    return scipy.linalg.null_space(C.T) if C.size else np.eye(len(C))


def _restart(T: Array, C: Array) -> tuple[Array, Array]:
    """The combinations of [Q F] that form Q C and its frontier, and the new T."""
    kept = pad(C, len(T))
    if T.shape[1] < len(C):
        return kept, np.zeros((C.shape[1], 0))
    rest = _complement(kept)
    rotation = np.hstack([kept, rest @ dominant(rest.T @ T @ C, NOISE)])
    return rotation, rotation.T @ T @ C
