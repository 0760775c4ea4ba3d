"""The fibres of a family in one basis of its main mode, and a bound on what that basis leaves out of them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint
from perk_dist.cores.products import dense
from perk_dist.equations.parameters import Family, Separated
from perk_dist.flows.exact.family import solve_linear_batch
from perk_dist.linalg.blocks.tall import beside, chunks, column_scales
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.modes.basis import Basis
from perk_dist.parallel.layout import even_rows

# The reduced equations that are solved at once have so many entries in all, which stay in the cache.
BATCH_ENTRIES = 1 << 17
# An eigenvector can resonate if it swings so many times as fast as it decays.
RESONANT = 10.0
# The Ritz values of so many points show the rates of a family.
RATED_POINTS = 32


class ReducedFibres:
    """Solves y' = sum_j c_j H_j y + f at given points, where H_j is the projection of the family's matrix M_j."""

    def __init__(self, family: Family, times: Sequence[float]) -> None:
        """The `times` count from the start. Collective."""
        self.family = family
        self.times = times
        self.team = family.team
        family.pencil.dtype = float if family.system.real else complex
        self.basis = Basis(family.pencil)
        # These lie in the basis from now on.
        self._start = np.multiply(*self.basis.embed_columns(family.start.factor))
        self._sources = [np.multiply(*self.basis.embed_columns(family.pencil.load(f.factor))) for f in family.sources]

    def projections(self) -> Array:
        """Returns the H_j, in the shape (terms, k, k). Collective the first time after the basis has grown."""
        basis = self.basis

        def projected() -> Array:
            each = [dense(basis.projected(M)) if M else np.eye(basis.size) for M in self.family.matrices]
            return np.array(each, basis.pencil.dtype)

        return basis.derived("family", projected)

    def in_batches(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """Yields some of the points at a time, with their coordinates in the shape (points, times, k). Local."""
        family = self.family
        H = self.projections()
        k = self.basis.size

        def coordinates(C: Array, part: Separated, at: Array) -> Array:
            return np.pad(part.weights(at) @ C.T, ((0, 0), (0, k - len(C))))

        for rows in chunks(len(points), 1 + BATCH_ENTRIES // (1 + k * (k + len(self.times)))):
            at = points[rows]
            start = coordinates(self._start, family.start, at)
            f = sum((coordinates(C, part, at) for C, part in zip(self._sources, family.sources)), 0 * start)
            yield at, solve_linear_batch(np.tensordot(family.coefficients(at), H, 1), f, start, self.times)

    def shared(self, points: Array) -> Array:
        """Returns the coordinates at these points, in the shape (points, times, k). The processes share the work."""
        team = self.team
        shape = len(self.times), self.basis.size
        none = np.zeros((0, *shape), self.projections().dtype)
        with team.phase("reduced"), team.together("a reduced equation failed", local=True):
            own = self.in_batches(points[even_rows(len(points), team.rank, team.size)])
            found = np.concatenate([none, *(Y for _, Y in own)])
        return team.whole(found.reshape(len(found), math.prod(shape))).reshape(len(points), *shape)


class ResidualBound:
    """About the error |(p - A)^-1 r| p / a that the residual r = sum_j c_j (M_j Q - E Q H_j) y leaves in a fibre.

    Here a is the slowest rate of decay in the family, and A the operator of the point that has it. The pole p is the
    fastest rate at which the terms act on the fibres. A residual that is rougher than that cannot resonate.
    """

    def __init__(self, fibres: ReducedFibres, points: Array, Y: Array) -> None:
        """The rates are found at these points, whose fibres have the coordinates Y. Collective."""
        family = self.family = fibres.family
        basis = fibres.basis
        H = fibres.projections()
        slowest, decay, pole, self.resonates = fibres.team.decide(_rates, H, family.coefficients(points), Y)
        decay = max(decay, 1 / fibres.times[-1], EPS * pole)
        pole = max(pole, decay) or 1.0
        pencil = basis.pencil
        self._terms = [j for j, M in enumerate(family.matrices) if M]
        residuals = [M @ basis.Q - pencil.mass(basis.lift(own)) for M, own in zip(family.matrices, H) if M]
        with ExitStack() as cleanup:
            operator = family.at(cleanup, points[slowest])[0].pencils[0]
            smoothed = beside(*(operator.solve(pole, R, pole)[0] for R in residuals if R.shape[1]), basis.Q[:, :0])
        scales = column_scales(fibres.team, smoothed)
        self._root = tsqr(fibres.team, smoothed / scales)[1] * scales * (pencil.mass_scale * pole / (decay or pole))

    def __call__(self, points: Array, Y: Array) -> Array:
        """Returns the bound by point and time, for the coordinates Y of the shape (points, times, k). Local."""
        c = self.family.coefficients(points)[:, self._terms]
        loads = (c[:, None, :, None] * Y[:, :, None, :]).reshape(Y.shape[0] * Y.shape[1], self._root.shape[1])
        return np.linalg.norm(loads @ self._root.T, axis=1).reshape(Y.shape[:2])


def _rates(H: Array, coefficients: Array, Y: Array) -> tuple[int, float, float, bool]:
    """Returns the point that decays most slowly and its rate, the fastest rate on Y, and whether it may resonate."""
    if not Y.size:
        return 0, 0.0, 0.0, False
    chosen = np.linspace(0, len(Y) - 1, RATED_POINTS).astype(int)
    values = np.linalg.eigvals(np.tensordot(coefficients[chosen], H, 1))
    decays = -values.real.max(axis=1)
    Y = np.nan_to_num(Y[:, -1])
    images = np.linalg.norm(Y.conj() @ np.array([*map(adjoint, H)]), axis=2).T
    speeds = (abs(coefficients) * images).sum(axis=1) / np.linalg.norm(Y, axis=1).clip(np.finfo(float).tiny)
    resonates = bool((abs(values.imag) > RESONANT * abs(values.real)).any())
    return int(chosen[decays.argmin()]), float(decays.min()), float(speeds.max()), resonates
