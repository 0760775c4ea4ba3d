"""Terms f(t, X) that act entry by entry, from sampled rows of bases that hold f(t, X) as well as X.

With rows I of Q and J of P, the coordinates of f are pinv(Q_I) f(Q_I S P_J^H) pinv(P_J)^H: two-sided discrete empirical
interpolation (Kirsten and Simoncini, arXiv:2006.13289). Further rows check the fit, and a miss extends the bases.
"""

import math
from abc import abstractmethod

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, narrowed, norm, rank_for
from perk_dist.equations.term import BoundTerm
from perk_dist.flows.terms import Image, ReducedTerm, Shift
from perk_dist.krylov.bases import Bases
from perk_dist.krylov.basis import Basis
from perk_dist.krylov.sampling import sampled_rows
from perk_dist.linalg.tall import chunks, combine
from perk_dist.parallel.team import Team

# Whole columns of f when the samples are verified, and at most in a round of enrichment.
VERIFIED_LINES, MOST_LINES = 8, 24
# The rounding errors of sampled entries, relative to their norm, as the fit magnifies them.
SAMPLING_NOISE = 200 * EPS


class Pointwise(BoundTerm):
    symmetric = True
    what: str

    @abstractmethod
    def entries(self, t: float, X: Array) -> Array:
        """f, which may overwrite X. Local."""

    def mirrored(self, t: float, X: Array) -> Array:
        """The adjoint of f, from entries of the adjoint of X."""
        return self.entries(t, X.conj()).conj()

    def tall_entries(self, team: Team, t: float, X: Array, mirror: bool = False) -> Array:
        """In place."""
        with team.together(f"{self.what} failed at t = {t:g}", local=True):
            for rows in chunks(len(X)):
                X[rows] = (self.mirrored if mirror else self.entries)(t, X[rows])
        return X

    def project(self, bases: Bases[Basis]) -> list[ReducedTerm]:
        return [_Sampled(self, bases)]

    def enrich(self, bases: Bases[Basis], t: float, S: Array, atol: float) -> None:
        self.embed_lines(bases, t, S, atol, blind=False)

    def embed_lines(self, bases: Bases[Basis], t: float, S: Array, atol: float, blind: bool) -> None:
        """Embeds whole columns and rows of f: those that miss most, or if `blind` those that differ most in X."""
        team, views = bases.team, [(bases.left, bases.right, S), (bases.right, bases.left, adjoint(S))]
        samples = [(sampled_rows(own).check, sampled_rows(other).check) for own, other, _ in views]
        for (own, _, core), (rows, columns) in zip(views[: len(bases.distinct)], samples):
            with team.together(f"{self.what} failed at t = {t:g}", local=True):
                X, mirror = rows.states @ core @ adjoint(columns.states), own is not bases.left
                F = rows.weights * (self.mirrored if mirror else self.entries)(t, X.copy()) * columns.weights.T
            least = team.share(max(atol * _mass_scale(bases), SAMPLING_NOISE * norm(F)))
            chosen, mixture = team.decide(_spread_lines, X) if blind else team.decide(_missed_lines, rows.Q, F, least)
            if len(chosen):
                with team.phase("terms"):
                    lines = own.pencil.units.users_state(own.lift(core @ adjoint(columns.states[chosen])))
                    lines = own.pencil.units.equation(self.tall_entries(team, t, lines, mirror))
                    lines = combine(lines, columns.weights[chosen] * mixture)
                own.embed(lines, least * (own.pencil.mass_scale if own.pencil.E else 1.0))


def _mass_scale(bases: Bases[Basis]) -> float:
    """The typical ratio of the plain norm of f to that of the coordinates of E^-1 f F^-1."""
    return math.prod(side.mass_scale ** (1 if side.E else 2) for side in (bases.left.pencil, bases.right.pencil))


def _missed_lines(Q: Array, F: Array, atol: float) -> tuple[Array, Array]:
    """Columns of the weighted sample F that span what Q misses, and combinations of them that are as heavy."""
    missed: Array = F - Q @ np.linalg.solve(adjoint(Q) @ Q, adjoint(Q) @ F)
    if len(missed) > 2 * MOST_LINES:  # a sketch of its rows has the same pivots
        missed = (
            np.random.default_rng(0).standard_normal((2 * MOST_LINES, len(missed))) @ missed / (2 * MOST_LINES) ** 0.5
        )
    R, order = scipy.linalg.qr(missed, mode="r", pivoting=True, check_finite=False)
    count = min(rank_for(np.linalg.norm(R / (atol or 1.0), axis=1), float(atol > 0)), MOST_LINES)
    if not count:
        return order[:0], R
    interpolation = scipy.linalg.solve_triangular(R[:count, :count], R[:count], check_finite=False)
    return order[:count], adjoint(np.linalg.qr(adjoint(interpolation))[1])


def _spread_lines(X: Array) -> tuple[Array, Array]:
    """Columns where X has its features and its extremes, and some evenly spread. Each stands for its share."""
    pivots = scipy.linalg.qr(X, mode="r", pivoting=True, check_finite=False)[1][: VERIFIED_LINES // 2]
    even = np.linspace(0, X.shape[1] - 1, VERIFIED_LINES // 2 + 2)[1:-1].astype(int)
    chosen = np.unique([*pivots, *even, X.real.max(axis=0).argmax(), X.real.min(axis=0).argmin()])
    return chosen, np.sqrt(X.shape[1] / len(chosen)) * np.eye(len(chosen))


class _Sampled(ReducedTerm):
    """Local, once it is made."""

    def __init__(self, term: Pointwise, bases: Bases[Basis]) -> None:
        self.entries, self.left, self.right = term.entries, sampled_rows(bases.left), sampled_rows(bases.right)
        # The bases hold f, and the equation needs E^-1 f F^-1.
        keys = [basis.pencil.unweighting for basis in (bases.left, bases.right)]
        self.keys, self.mass_scale = (keys[0], keys[1]), _mass_scale(bases)
        self.has_images = any(keys)
        units = [basis.pencil.units for basis in (bases.left, bases.right)]
        # Balancing multiplies the identity by the product of the units, and the mass matrices then divide it.
        self.weight = (bases.left.pencil.mass_scale * bases.right.pencil.mass_scale) ** -2
        for rows, (states, _) in zip((self.left.check, self.right.check), units):
            if states is not None and rows.Q.size:
                self.weight *= float(np.vdot(rows.Q, rows.weights * rows.states).real / norm(rows.Q) ** 2)
        self.L, self.R = (basis.projected(key) if key else None for key, basis in zip(keys, (bases.left, bases.right)))

    def _coordinates(self, t: float, S: Array) -> Array:
        values = self.entries(t, self.left.fit.states @ S @ adjoint(self.right.fit.states))
        return self.left.inverse @ values @ adjoint(self.right.inverse)

    def _unweighted(self, C: Array) -> Array:
        C = C if self.L is None else self.L @ C
        return C if self.R is None else C @ adjoint(self.R)

    def __call__(self, t: float, S: Array) -> Array:
        return self._unweighted(self._coordinates(t, S))

    def image(self, t: float, S: Array) -> Image:
        return Image(self.keys[0], self._coordinates(t, S), self.keys[1])

    def projection_error(self, t: float, S: Array) -> float:
        rows, columns = self.left.check, self.right.check
        F: Array = self.entries(t, rows.states @ S @ adjoint(columns.states)) * rows.weights
        F *= columns.weights.T
        size = norm(F)
        F -= rows.Q @ self._coordinates(t, S) @ adjoint(columns.Q)
        return max(norm(F) - 10 * SAMPLING_NOISE * size, 0.0) / self.mass_scale

    def _slopes(self, t: float, S: Array) -> Array:
        """f' on the sample, by a difference towards zero, which stays where f is defined."""
        X = self.left.fit.states @ S @ adjoint(self.right.fit.states)
        step = EPS * (abs(X).max(initial=0) or 1.0) * (X == 0) - np.sqrt(EPS) * X
        return (self.entries(t, X + step) - self.entries(t, X)) / step * self.weight

    def sylvester_part(self, t: float, S: Array) -> tuple[Shift, Shift]:
        """The middle of the range of f', which leaves the least of it out."""
        slopes = self._slopes(t, S)
        real, imag = (float(part.max() + part.min()) / 2 if part.size else 0.0 for part in (slopes.real, slopes.imag))
        return narrowed(complex(real, imag)), 0.0

    def stiffness(self, t: float, S: Array) -> float:
        """Growth has to be followed by any method, so only decay counts."""
        return float((-self._slopes(t, S).real).max(initial=0))
