"""Several reduced equations as one, for the flows. Local, unless a term communicates.

The cores of all fields lie in one vector. Each is divided by a scale of its own, so that norms see all fields alike.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Protocol, TypeVar

import numpy as np

from perk_dist.arrays import EPS, Array, finite, norm
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.phi import HIGHEST
from perk_dist.reduced.preconditioners import Preconditioner
from perk_dist.reduced.tableaus import Row

T = TypeVar("T")

# Two fields pass a change to and fro, so the power method needs an even number of iterations.
COUPLING_ITERATIONS = 4
# For |z| < 1, the series of the Stumpff functions is exact to rounding after so many terms.
STUMPFF_TERMS = 10


class Visible(Protocol):
    """Where the terms of the other fields look for a field's core."""

    S: Array


class FieldEquations:
    """S_j' = L_j S_j + g_j(t, S_0, S_1, ...)."""

    order = 1

    def __init__(self, parts: Sequence[ReducedEquation], fields: Sequence[Visible], scales: Sequence[float]) -> None:
        self.parts, self.fields, self.scales = parts, fields, scales
        self.shapes = [part.shape for part in parts for _ in range(self.order)]
        self._ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        self.shape, self.dtype = (int(self._ends[-1]),), parts[0].dtype
        self.depends_on_state = any(part.depends_on_state for part in parts)

    def joined(self, cores: Sequence[Array]) -> Array:
        return np.concatenate([S.ravel() / scale for S, scale in zip(cores, self.scales)], dtype=self.dtype)

    def cores(self, Z: Array) -> list[Array]:
        """Undoes `joined`."""
        pieces = zip(np.split(Z, self._ends[:-1]), self.scales, self.shapes)
        return [(scale * piece).reshape(shape) for piece, scale, shape in pieces]

    def shown(self, Z: Array) -> list[Array]:
        """The cores, which from now on the terms of all fields see."""
        for field, S in zip(self.fields, cores := self.cores(Z)):
            field.S = S
        return cores

    def _loads(self, Z: Array, load: Callable[[ReducedEquation, Array], Array]) -> Array:
        return self.joined([*map(load, self.parts, self.shown(Z))])

    def g(self, t: float, S: Array) -> Array:
        return self._loads(S, lambda part, S: part.g(t, S))

    def slope(self, t: float, S: Array) -> Array:
        return self._loads(S, lambda part, S: part.slope(t, S))

    def combine(self, row: Row, operands: Sequence[Array], h: float) -> Array:
        by_field = zip(*map(self.cores, operands[: len(row.weights)]))
        return self.joined([part.combine(row, own, h) for part, own in zip(self.parts, by_field)])

    def resolvent(self, t: float, S: Array, tau: float, affordable: float) -> Preconditioner:
        """Field by field. The iteration of the implicit flow has to find their coupling."""
        each = [part.resolvent(t, core, tau, affordable) for part, core in zip(self.parts, self.shown(S))]

        def solve(Z: Array) -> Array:
            return self.joined([own.solve(R) for own, R in zip(each, self.cores(Z))])

        return Preconditioner(solve, None, max(own.coupling for own in each), sum(own.setup for own in each))

    def has_exponential(self, h: float) -> bool:
        return True

    def coupling_rate(self, t: float, Z: Array) -> float:
        """About the spectral radius of the Jacobian of the terms that are not products, by the power method."""

        def values(Z: Array) -> Array:
            return self._loads(Z, lambda part, S: sum((part.value(term, t, S) for term in part.others), 0 * S))

        V, growths, step = np.random.default_rng(0).uniform(-1, 1, self.shape), [], math.sqrt(EPS)
        with suppress(BlowUpError):  # the step has left the domain of a function
            base = values(Z)
            for _ in range(COUPLING_ITERATIONS):
                V = (values(Z + step * V / (norm(V) or 1.0)) - base) / step
                growths.append(norm(V))
            return math.sqrt(growths[-1]) * math.sqrt(growths[-2])
        return 0.0

    def share(self, value: T) -> T:
        for part in self.parts:
            value = part.share(value)
        return value


class WaveEquation(FieldEquations):
    """S'' = L S + g(t, S, R) as (S, R)' = W (S, R) + (0, g), with W (S, R) = (R, L S).

    W^2 is L, so phi_k(tau W) = c_k(tau^2 L) + tau c_k+1(tau^2 L) W with the Stumpff functions c_k.
    """

    order = 2

    def __init__(self, parts: Sequence[ReducedEquation], fields: Sequence[Visible], scales: Sequence[float]) -> None:
        super().__init__(parts, fields, scales)
        (self.part,) = parts
        self._stumpff = lru_cache(maxsize=4)(lambda tau: stumpff(tau**2 * self.part.diagonalised.rates))

    def _loads(self, Z: Array, load: Callable[[ReducedEquation, Array], Array]) -> Array:
        S, R = self.shown(Z)
        return self.joined([0 * R, load(self.part, S)])

    def slope(self, t: float, S: Array) -> Array:
        value, rate = self.shown(S)
        return self.joined([rate, self.part.slope(t, value)])

    def has_exponential(self, h: float) -> bool:
        return self.part.is_diagonalised(h**2)

    def combine(self, row: Row, operands: Sequence[Array], h: float) -> Array:
        if not self.has_exponential(h):
            raise ComputationError("the operators of this wave are too far from normal for an exponential method")
        modal = self.part.diagonalised
        pairs = np.array([[*map(modal.enter, self.cores(Z))] for Z in operands[: len(row.weights)]])
        value = rate = np.zeros(self.part.shape)
        for node, factors in row.by_node.items():
            tau, c = node * h, self._stumpff(node * h)
            for k, (S, R) in enumerate(np.tensordot(factors, pairs, 1)):
                value = value + c[k] * S + tau * c[k + 1] * R
                rate = rate + c[k] * R + tau * c[k + 1] * modal.rates * S
        if not self.share(finite(Z := self.joined([modal.leave(value), modal.leave(rate)]))):
            raise BlowUpError("the solution overflows")
        return Z

    def resolvent(self, t: float, S: Array, tau: float, affordable: float) -> Preconditioner:
        """(I - tau W) (S, R) = (a, b) means (I - tau^2 L) S = a + tau b, and R = b + tau L S."""
        own = self.part.resolvent(t, self.shown(S)[0], tau**2, affordable)

        def both(Z: Array) -> Array:
            a, b = self.cores(Z)
            value = own.solve(a + tau * b)
            return self.joined([value, (value - a) / tau if tau else b])

        return own._replace(solve=both, linearised=None)


def stumpff(z: Array) -> Array:
    """c_k(z) = sum_j z^j / (2 j + k)! for k = 0, ..., 4, entry by entry. c_0(-w^2) is cos(w)."""
    small = abs(z) < 1
    safe = np.where(small, 1.0, z)
    root = np.sqrt(safe + 0j)
    c = np.empty((HIGHEST + 2, *z.shape), complex)
    c[0], c[1] = np.cosh(root), np.sinh(root) / root
    for k in range(len(c)):
        if k >= 2:
            c[k] = (c[k - 2] - 1 / math.factorial(k - 2)) / safe
        # That recurrence cancels near zero.
        c[k][small] = np.polyval([1 / math.factorial(2 * j + k) for j in reversed(range(STUMPFF_TERMS))], z[small])
    return c if np.iscomplexobj(z) else c.real
