"""Terms f(t, X) that act entry by entry, from sampled rows of bases that hold f(t, X) as well as X.

With rows I of Q and J of P, the coordinates of f are pinv(Q_I) f(Q_I S P_J^H) pinv(P_J)^H: two-sided discrete empirical
interpolation (Kirsten and Simoncini, arXiv:2006.13289). Further rows check the fit, and a miss extends the bases.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, narrowed, norm, rank_for
from perk_dist.cores import multi_mode_dot, others, outer, unfold
from perk_dist.equations.term import BoundTerm
from perk_dist.flows import work
from perk_dist.flows.terms import Image, JacobianPart, ReducedTerm
from perk_dist.linalg.tall import chunks, combine
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.sampling import Rows, interpolation, sampled_rows
from perk_dist.parallel.team import Team

# Whole columns of f when the samples are verified, and at most in a round of enrichment.
VERIFIED_LINES, MOST_LINES = 8, 24
# A tensor is checked on about so many fibres in each mode, as a grid of all the rows would be far larger than its core.
CHECKED_FIBRES = 600
# The rounding errors of sampled entries, relative to their norm, as the fit magnifies them.
SAMPLING_NOISE = 200 * EPS
# What a function is taken to cost, in passes over the entries.
FUNCTION_PASSES = 8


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
        """Embeds whole fibres of f: those that miss most, or if `blind` those that differ most in X."""
        team, checks = bases.team, [sampled_rows(basis).check for basis in bases]
        for mode, own in enumerate(bases.distinct):
            rows, mirror, grid = checks[mode], mode > 0, _fibre_grid(checks, mode)
            core = unfold(multi_mode_dot(S, [None if k == mode else at.states for k, at in enumerate(grid)]), mode)
            weights = outer(np.multiply, [at.weights[:, 0] for at in others(grid, mode)]).reshape(-1, 1)
            with team.together(f"{self.what} failed at t = {t:g}", local=True):
                X = rows.states @ core
                F = rows.weights * (self.mirrored if mirror else self.entries)(t, X.copy()) * weights.T
            least = team.share(max(atol * _mass_scale(bases), SAMPLING_NOISE * norm(F)))
            chosen, mixture = team.decide(_spread_lines, X) if blind else team.decide(_missed_lines, rows.Q, F, least)
            if len(chosen):
                with team.phase("terms"):
                    lines = own.pencil.units.users_state(own.lift(core[:, chosen]))
                    lines = own.pencil.units.equation(self.tall_entries(team, t, lines, mirror))
                    lines = combine(lines, weights[chosen] * mixture)
                own.embed(lines, least * (own.pencil.mass_scale if own.pencil.E else 1.0))


def _fibre_grid(checks: Sequence[Rows], mode: int) -> Sequence[Rows]:
    """The rows on which this mode is checked: all of its own, and so few of the others that their grid stays small."""
    if len(checks) == 2:
        return checks
    count = max(round(CHECKED_FIBRES ** (1 / (len(checks) - 1))), 3)

    def thinned(rows: Rows, seed: list[int]) -> Rows:
        # One from each of `count` equal parts, as the rows themselves were drawn.
        kept = ((np.arange(count) + np.random.default_rng(seed).random(count)) * len(rows.Q) / count).astype(int)
        factor = (len(rows.Q) / count) ** 0.5
        return Rows(rows.states[kept], factor * rows.weights[kept], factor * rows.Q[kept])

    pairs = enumerate(checks)
    return [rows if k == mode or len(rows.Q) <= count else thinned(rows, [mode, k, *rows.Q.shape]) for k, rows in pairs]


def _mass_scale(bases: Bases[Basis]) -> float:
    """The typical ratio of the plain norm of f to that of the coordinates of E^-1 f F^-1."""
    return math.prod(basis.pencil.mass_scale ** (1 if basis.pencil.E else 2) for basis in bases)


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
        self.entries, self.mass_scale = term.entries, _mass_scale(bases)
        self.to_entries, self.to_coordinates = zip(*bases.each(interpolation))
        self.checks = (
            [] if all(basis.unit_vectors for basis in bases) else [sampled_rows(basis).check for basis in bases]
        )
        # The bases hold f, and the equation needs E^-1 f F^-1.
        self.keys = tuple(basis.pencil.unweighting for basis in bases)
        self.unweightings = [basis.projected(key) if key else None for key, basis in zip(self.keys, bases)]
        self.has_images = any(self.keys)
        # Balancing multiplies the identity by the product of the units, and the mass matrices then divide it.
        self.weight = math.prod(basis.pencil.mass_scale for basis in bases) ** -2
        for rows, basis in zip(self.checks, bases):
            if basis.pencil.units.states is not None and rows.Q.size:
                self.weight *= float(np.vdot(rows.Q, rows.weights * rows.states).real / norm(rows.Q) ** 2)

    def _entries(self, S: Array) -> Array:
        """Of the user's X, where the rows of the fit meet. The function may overwrite them."""
        X = multi_mode_dot(S, self.to_entries)
        return X.copy() if X is S else X

    def work(self, S: Array) -> float:
        matrices = (*self.to_entries, *self.to_coordinates, *self.unweightings)
        return work.passes(S, FUNCTION_PASSES) + sum(work.mode_product(S, M) for M in matrices)

    def _coordinates(self, t: float, S: Array) -> Array:
        return multi_mode_dot(self.entries(t, self._entries(S)), self.to_coordinates)

    def __call__(self, t: float, S: Array) -> Array:
        return multi_mode_dot(self._coordinates(t, S), self.unweightings)

    def image(self, t: float, S: Array) -> Image:
        return Image(self.keys, self._coordinates(t, S))

    def projection_error(self, t: float, S: Array) -> float:
        modes, fitted = range(S.ndim if S.ndim > 2 else 1), self._coordinates(t, S)
        return max(self._missed(t, S, fitted, _fibre_grid(self.checks, mode)) for mode in modes) / self.mass_scale

    def _missed(self, t: float, S: Array, fitted: Array, grid: Sequence[Rows]) -> float:
        weights = outer(np.multiply, [rows.weights[:, 0] for rows in grid])
        F: Array = self.entries(t, multi_mode_dot(S, [rows.states for rows in grid])) * weights
        size = norm(F)
        F -= multi_mode_dot(fitted, [rows.Q for rows in grid])
        return max(norm(F) - 10 * SAMPLING_NOISE * size, 0.0)

    def _slopes(self, t: float, S: Array) -> Array:
        """f' on the sample, by a difference towards zero, which stays where f is defined."""
        X = self._entries(S)
        step = EPS * (abs(X).max(initial=0) or 1.0) * (X == 0) - np.sqrt(EPS) * X
        return (self.entries(t, X + step) - self.entries(t, X)) / step * self.weight

    def jacobian_part(self, t: float, S: Array) -> JacobianPart:
        """The middle of the range of f', which leaves the least of it out."""
        slopes = self._slopes(t, S)
        real, imag = (float(part.max() + part.min()) / 2 if part.size else 0.0 for part in (slopes.real, slopes.imag))
        return JacobianPart(narrowed(complex(real, imag)))

    def stiffness(self, t: float, S: Array) -> float:
        """Growth has to be followed by any method, so only decay counts."""
        return float((-self._slopes(t, S).real).max(initial=0))
