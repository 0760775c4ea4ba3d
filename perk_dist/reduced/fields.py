"""Several reduced equations as one, for the flows. Local, unless a term communicates."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import TypeVar

import numpy as np

from perk_dist.arrays import EPS, Array, finite, norm
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.reduced.algebraic import AlgebraicEquations
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.packing import Packing
from perk_dist.reduced.phi import HIGHEST
from perk_dist.reduced.preconditioners import Preconditioner
from perk_dist.reduced.tableaus import Row
from perk_dist.reduced.terms import Cores

T = TypeVar("T")

# Two fields pass a change to and fro, so the power method needs an even number of iterations.
COUPLING_ITERATIONS = 4
# For |z| < 1, the series of the Stumpff functions is exact to rounding after so many terms.
STUMPFF_TERMS = 10


class FieldEquations(Packing):
    """S_j' = L_j S_j + g_j(t, S_0, S_1, ...) for each field j; or S_j'' for a wave, which has its rate as an unknown.

    A wave is (S, R)' = W (S, R) + (0, g), with W (S, R) = (R, L S). Algebraic fields are no part of the vector: they
    are solved for before each g.
    """

    def __init__(
        self, parts: Sequence[ReducedEquation], scales: Mapping[str, float], algebraic: AlgebraicEquations
    ) -> None:
        super().__init__({name: part.shape for part in parts for name in part.names}, scales, parts[0].dtype)
        self.parts = parts
        self.algebraic = algebraic
        self.depends_on_state = any(part.depends_on_state for part in parts)
        self._operands: dict[int, tuple[Array, Cores]] = {}  # by their ids, which holding them keeps unique
        self._stumpff = lru_cache(4 * len(parts))(lambda part, tau: stumpff(tau**2 * part.diagonalised.rates))

    def at(self, t: float, S: Array) -> dict[str, Array]:
        return self.algebraic(t, self.unpacked(S))

    def change(self, t: float, S: Array, cores: Cores, D: Array) -> dict[str, Array]:
        moved = self.at(t, S + D) if self.algebraic.parts else {}
        return self.unpacked(D) | {name: moved[name] - cores[name] for name in self.algebraic.names}

    def g(self, t: float, S: Array) -> Array:
        cores = self.at(t, S)
        return self.packed({part.names[-1]: part.g(t, cores[part.names[0]], cores) for part in self.parts})

    def slope(self, t: float, S: Array) -> Array:
        cores = self.at(t, S)
        slopes = {part.names[-1]: part.slope(t, cores[part.names[0]], cores) for part in self.parts}
        return self.packed(slopes | {value: cores[rate] for part in self.parts for value, rate in pairwise(part.names)})

    def combine(self, row: Row, operands: Sequence[Array], h: float) -> Array:
        # The stages of a step share their operands. A field transforms each only once, if it gets the same arrays.
        used = operands[: len(row.weights)]
        self._operands = {id(S): self._operands.get(id(S)) or (S, self.unpacked(S)) for S in used}
        each = [self._operands[id(S)][1] for S in used]
        found: dict[str, Array] = {}
        for part in self.parts:
            own = [[cores[name] for cores in each] for name in part.names]
            results = self._combine_wave(part, row, own, h) if len(own) > 1 else [part.combine(row, own[0], h)]
            found.update(zip(part.names, results))
        return self.packed(found)

    def _combine_wave(self, part: ReducedEquation, row: Row, operands: list[list[Array]], h: float) -> list[Array]:
        """W^2 is L, so phi_k(tau W) = c_k(tau^2 L) + tau c_k+1(tau^2 L) W with the Stumpff functions c_k."""
        if not part.is_diagonalised(h**2):
            raise ComputationError("the operators of this wave are too far from normal for an exponential method")
        modal = part.diagonalised
        pairs = np.array([[*map(modal.enter, pair)] for pair in zip(*operands)])
        value = rate = np.zeros(part.shape)
        for node, factors in row.by_node.items():
            tau = node * h
            c = self._stumpff(part, tau)
            for k, (S, R) in enumerate(np.tensordot(factors, pairs, 1)):
                value = value + c[k] * S + tau * c[k + 1] * R
                rate = rate + c[k] * R + tau * c[k + 1] * modal.rates * S
        if not self.share(finite(value) and finite(rate)):
            raise BlowUpError("the solution overflows")
        return [modal.leave(value), modal.leave(rate)]

    def resolvent(self, t: float, S: Array, tau: float, affordable: float) -> Preconditioner:
        """Works field by field, so the iteration of the implicit flow has to find their coupling.

        For a wave, (I - tau W) (S, R) = (a, b) means (I - tau^2 L) S = a + tau b, and R = (S - a) / tau.
        """
        cores = self.at(t, S)
        each = [
            part.resolvent(t, cores[part.names[0]], tau ** len(part.names), affordable, cores) for part in self.parts
        ]

        def solve(Z: Array) -> Array:
            found = self.unpacked(Z)
            for (value, *rates), own in zip((part.names for part in self.parts), each):
                a = found[value]
                found[value] = own.solve(a + tau * found[rates[0]] if rates else a)
                if rates and tau:
                    found[rates[0]] = (found[value] - a) / tau
            return self.packed(found)

        return Preconditioner(solve, None, max(own.coupling for own in each), sum(own.setup for own in each))

    def coupling_rate(self, t: float, S: Array) -> float:
        """Returns about the spectral radius of the Jacobian of the terms that are not products, by the power method."""

        def values(Z: Array) -> Array:
            cores = self.at(t, Z)
            terms = ((part, term) for part in self.parts for term in part.others)
            each = ({part.names[-1]: part.value(term, t, cores[part.names[0]], cores)} for part, term in terms)
            return sum(map(self.packed, each), 0 * Z)

        V = np.random.default_rng(0).uniform(-1, 1, self.shape)
        step = math.sqrt(EPS)
        growths = []
        with suppress(BlowUpError):  # the step has left the domain of a function
            base = values(S)
            for _ in range(COUPLING_ITERATIONS):
                V = (values(S + step * V / (norm(V) or 1.0)) - base) / step
                growths.append(norm(V))
            return math.sqrt(growths[-1]) * math.sqrt(growths[-2])
        return 0.0

    def share(self, value: T) -> T:
        for part in (*self.parts, *self.algebraic.parts):
            value = part.share(value)
        return value


def stumpff(z: Array) -> Array:
    """Returns c_k(z) = sum_j z^j / (2 j + k)! for k = 0, ..., 4, entry by entry. c_0(-w^2) is cos(w)."""
    small = abs(z) < 1
    safe = np.where(small, 1.0, z)
    root = np.sqrt(safe + 0j)
    c = np.empty((HIGHEST + 2, *z.shape), complex)
    c[0] = np.cosh(root)
    c[1] = np.sinh(root) / root
    for k in range(len(c)):
        if k >= 2:
            c[k] = (c[k - 2] - 1 / math.factorial(k - 2)) / safe
        # That recurrence cancels near zero.
        c[k][small] = np.polyval([1 / math.factorial(2 * j + k) for j in reversed(range(STUMPFF_TERMS))], z[small])
    return c if np.iscomplexobj(z) else c.real
