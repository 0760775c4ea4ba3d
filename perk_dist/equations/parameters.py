"""A linear tensor equation in which all modes but one are parameters. Collective unless it says otherwise.

A mode is a parameter if all its matrices are diagonal. Each fibre along the remaining mode then has an equation of its
own, E x' = sum_j c_j M_j x + f, whose numbers c_j, source and start depend on the point: the indices of the parameters.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, narrowed
from perk_dist.cores.products import in_mode, others
from perk_dist.equations.system import System
from perk_dist.equations.terms.source import BoundSource
from perk_dist.equations.terms.term import Pencils
from perk_dist.linalg.blocks.tall import combine
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.linalg.operators.inputs import identity_rows
from perk_dist.linalg.operators.matrices import Matrix, weighted_sum
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.tucker import Tucker
from perk_dist.parallel.layout import Layout

# Whole fibres of a parameter are sampled, at about a millisecond for each value.
MOST_PARAMETER_VALUES = 4096


class Separated(NamedTuple):
    """At a point it is `factor` times the contraction of `core` with one row of each of the `parameters`."""

    factor: Array  # tall
    core: Array  # with the axis of `factor` last
    parameters: Sequence[Array]  # whole

    def weights(self, points: Array) -> Array:
        """Returns a row of weights for each point. Local."""
        return contracted(self.core, self.parameters, points)


def contracted(core: Array, factors: Sequence[Array], points: Array) -> Array:
    """Returns for each point the core with its first axes contracted with that row of each factor. Local."""
    C = np.tensordot(factors[0][points[:, 0]], core, 1)
    for F, indices in zip(factors[1:], points.T[1:]):
        C = np.einsum("pi,pi...->p...", F[indices], C)
    return C


class Family:
    """All is conjugated as the `main` mode is; see `cores`."""

    def __init__(self, system: System, main: int, start: Tucker) -> None:
        self.system = system
        self.main = main
        self.team = system.team
        self.pencil = system.pencils[main]
        self.layouts = [side.layout for side in others(system.pencils, main)]
        self.sizes = [layout.size for layout in self.layouts]
        count = len(system.pencils)
        own = [(1.0, [side.A if k == mode else None for k in range(count)]) for mode, side in enumerate(system.pencils)]
        terms = [*own, *((term.factor(0.0), term.matrices) for term in system.products)]
        self.matrices = [matrices[main] for _, matrices in terms]  # None is the mass matrix
        self._factors = [in_mode(factor, main) for factor, _ in terms]
        self._diagonals = [
            [(k - (k > main), self._whole(M.diagonal(), k)[:, 0]) for k, M in enumerate(matrices) if M and k != main]
            for _, matrices in terms
        ]
        self.start = self._separated(start.core, [in_mode(F, k) for k, F in enumerate(start.factors)])
        self.sources = [self._separated(term.core, term.factors) for term in system.sources]

    def _whole(self, X: Array, mode: int) -> Array:
        return in_mode(in_mode(self.team.whole(X), mode), self.main)

    def _separated(self, core: Array, factors: Sequence[Array]) -> Separated:
        parameters = [self._whole(F, k) for k, F in enumerate(factors) if k != self.main]
        return Separated(factors[self.main], np.moveaxis(in_mode(core, self.main), self.main, -1), parameters)

    def coefficients(self, points: Array) -> Array:
        """Returns the c_j, in a row for each point. Local."""
        ones = np.ones(len(points))
        pairs = zip(self._factors, self._diagonals)
        return np.array([math.prod((d[points[:, k]] for k, d in own), start=factor * ones) for factor, own in pairs]).T

    def orders(self) -> list[list[Array]]:
        """Returns each parameter's indices, sorted by each number that varies with it. They may come in any order.

        Those are the diagonals, and the sizes of the start and of the sources. Local.
        """
        numbers: list[list[Array]] = [[] for _ in self.sizes]
        for k, diagonal in (pair for own in self._diagonals for pair in own):
            numbers[k] += [diagonal.real, diagonal.imag]
        for k, F in (pair for part in (self.start, *self.sources) for pair in enumerate(part.parameters)):
            numbers[k].append(np.linalg.norm(F, axis=1))
        return [[np.argsort(x, kind="stable") for x in own if np.ptp(x)] or [np.arange(len(own[0]))] for own in numbers]

    def at(self, cleanup: ExitStack, point: Array) -> tuple[System, LowRank]:
        """Returns the equation of one fibre as that of a matrix with one column, and its start."""
        side = self.pencil
        one = Layout.even(self.team, 1)
        points = point[None]
        pairs = zip(self.coefficients(points)[0].tolist(), self.matrices)
        A = weighted_sum([(narrowed(c), M or side.E or side.identity) for c, M in pairs], cleanup)
        zero = Pencil(Matrix(cleanup, one, 0 * identity_rows(one)), None, "right_", True)
        pencils = Pencils([Pencil(A, side.E, side.prefix, A.is_adjoint_of(A)).like(side), zero])
        column = np.ones((one.count, 1))
        start, *sources = (combine(part.factor, part.weights(points).T) for part in (self.start, *self.sources))
        system = System(
            pencils, [BoundSource(pencils, [f, column], np.eye(1)) for f in sources], False, self.system.real
        )
        return system, from_rows(side.layout, one, start, np.ones(1), column)


def main_mode(system: System) -> int | None:
    """Returns the mode that is no parameter, or None unless there is such a family with constant data."""
    if (
        len(system.pencils) < 3
        or not system.alone
        or system.time_functions
        or not (system.is_linear and system.products)
    ):
        return None
    matrices = [[side.A, *(term.matrices[k] for term in system.products)] for k, side in enumerate(system.pencils)]
    if any(M and M.shell for own in (*matrices, [side.E for side in system.pencils]) for M in own):
        return None

    def is_parameter(side: Pencil, own: Sequence[Matrix | None]) -> bool:
        entries = [M.csr().tocoo() for M in own if M]
        diagonal = all((M.col == M.row + side.layout.start)[M.data != 0].all() for M in entries)
        return system.team.all(diagonal) and not side.E and side.layout.size <= MOST_PARAMETER_VALUES

    rest = [k for k, pair in enumerate(zip(system.pencils, matrices)) if not is_parameter(*pair)]
    return rest[0] if len(rest) == 1 else None
