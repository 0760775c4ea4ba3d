"""The reduced equation of a train, and the system that collocation makes of it. Local."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array, narrowed
from perk_dist.cores.train import Train
from perk_dist.reduced.terms import Scalar


class Coupling(NamedTuple):
    """The term factor(t) S x_k matrices[k], over one mode or more."""

    factor: Scalar
    matrices: Mapping[int, Array]


class ModeSamples(NamedTuple):
    """The s rows of one mode on which a pointwise term is fitted."""

    inputs: Sequence[Array]  # for each input, from coordinates to its entries: (s, k)
    indices: Array  # (s,)
    weights: Array  # (s,), which take entries to what is fitted
    Q: Array  # the basis on those rows, weighted: (s, k)
    to_coordinates: Array  # from entries: (k, s)


class SampledFunction(NamedTuple):
    """A pointwise term."""

    # From t, the entries of the inputs and the indices of each mode, all of which broadcast.
    values: Callable[[float, Sequence[Array], Sequence[Array]], Array]
    modes: Sequence[ModeSamples]


class TrainEquation(NamedTuple):
    """S' = sum_k S x_k operators[k] + couplings + sum of time(t) W over the sources + functions."""

    operators: Sequence[Array]
    couplings: Sequence[Coupling]
    sources: Sequence[tuple[Scalar | None, Train]]
    functions: Sequence[SampledFunction]
    dtype: type[Any]


@cache
def radau(stages: int) -> tuple[Array, Array]:
    """Returns the nodes c of Radau IIA on (0, 1], and the inverse of its Butcher matrix.

    That takes the values at c of a polynomial that vanishes at 0 to its derivatives there.
    """
    legendre = np.polynomial.Legendre.basis
    c = np.append(np.sort((legendre(stages) - legendre(stages - 1)).roots().real)[:-1] + 1, 2.0) / 2
    powers = np.arange(1, stages + 1)
    return c, np.linalg.solve((c[:, None] ** powers).T, (powers * c[:, None] ** (powers - 1)).T).T


class Stages(NamedTuple):
    """Some of the times of a `Collocation`, and the matrix that differentiates values at those."""

    places: slice
    D: Array


class Collocation:
    """(D - L(t_i)) Z = sum_j weights_j(t_i) W_j + f(t_i, Z), for the stages Z_i of any `Stages` of these times.

    The operator is never rounded or assembled. Couplings whose factors are multiples of each other follow one of the
    `courses`, so that a frame can hold their projections as one sum. The first course is constant.
    """

    def __init__(self, equation: TrainEquation, times: Array, loads: Sequence[tuple[Array, Train]] = ()) -> None:
        """Each of the further `loads` has a weight for each time."""
        self.times = times.tolist()
        self.functions = equation.functions
        self.dtype = equation.dtype
        self.loads = [*loads, *((self._at_times(time), W) for time, W in equation.sources)]
        self.courses = [np.ones(len(times))]
        # For each mode, what acts on it alone by course, and the matrices of the couplings by their numbers.
        self.alone: list[dict[int, Array]] = [{0: H} for H in equation.operators]
        self.coupled: list[dict[int, Array]] = [{} for _ in equation.operators]
        # For each coupling of several modes, its course and its first and last mode.
        self.course_of: dict[int, int] = {}
        self.ends: dict[int, tuple[int, int]] = {}
        for number, (factor, matrices) in enumerate(equation.couplings):
            values = self._at_times(factor)
            if not (scale := narrowed(values[abs(values).argmax()])):
                continue
            course = self._course(values / scale)
            first = min(matrices)
            if len(matrices) == 1:
                self.alone[first][course] = self.alone[first].get(course, 0) + scale * matrices[first]
                continue
            self.course_of[number] = course
            self.ends[number] = first, max(matrices)
            for mode, M in matrices.items():
                self.coupled[mode][number] = scale * M if mode == first else M

    def _at_times(self, function: Scalar | None) -> Array:
        return np.array([function(t) if function else 1.0 for t in self.times])

    def _course(self, values: Array) -> int:
        """Returns the number of the course with these values, which it adds if there is none."""
        for number, course in enumerate(self.courses):
            if abs(course - values).max() < 1e-14:
                return number
        self.courses.append(values)
        return len(self.courses) - 1
