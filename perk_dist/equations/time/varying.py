"""Coefficients that depend on time."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Complex
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import narrowed
from perk_dist.equations.time.time_function import TimeFunction
from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import check_alike
from perk_dist.parallel.team import Team


@dataclass(frozen=True, eq=False)
class Varying:
    """The matrix f_0(t) M_0 + f_1(t) M_1 + ..., in place of A, B or C. Not collective.

    parts: pairs (M, f). M is given as the constant matrix would be, and f is a number or a function of t.

    >>> A = Varying([(-np.eye(2), 1.0), (np.eye(2), lambda t: t)])  # (t - 1) I
    >>> print(f"{solve(Equation(A), (0, 1), np.eye(2)).final[0, 0]:.4f}")  # exp(-1)
    0.3679
    """

    parts: Sequence[tuple[Any, Any]]


class Part(NamedTuple):
    """scale * time(t) * matrix."""

    matrix: Any
    scale: complex = 1.0
    time: TimeFunction | None = None

    def conjugate(self) -> "Part":
        """Returns the part with the scalars of the adjoint."""
        return Part(self.matrix, self.scale.conjugate(), self.time and self.time.conjugate())


def parts_of(value: Any, name: str) -> list[Part]:
    """A constant matrix is one part."""
    if not isinstance(value, Varying):
        return [Part(value)]
    pairs = value.parts
    if not (isinstance(pairs, Sequence) and pairs and all(isinstance(p, tuple | list) and len(p) == 2 for p in pairs)):
        raise InputError(f"a varying {name} takes a list of pairs (matrix, number or function of t)")
    if any(isinstance(f, Complex) and not abs(complex(f)) < float("inf") for _, f in pairs):
        raise InputError(f"a factor of the varying {name} is not finite")
    return [
        Part(M, narrowed(complex(f))) if isinstance(f, Complex) else Part(M, 1.0, TimeFunction.of(f, name))
        for M, f in pairs
    ]


def checked_parts(team: Team, value: Any, name: str) -> list[Part]:
    """Returns the `parts_of` a coefficient, once its numbers are found to be the same on all processes. Collective."""
    parts = parts_of(value, name)
    if isinstance(value, Varying):
        check_alike(team, np.array([[part.scale for part in parts]]), f"a factor of the varying {name}")
    return parts
