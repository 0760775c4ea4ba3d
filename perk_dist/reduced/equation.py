"""The reduced equation, which for a matrix is S' = H S + S K^H + g(t, S), where g is a sum of terms."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, TypeVar, cast

import numpy as np

from perk_dist.arrays import Array, finite, is_complex, narrowed, pad
from perk_dist.cores.products import Operator, in_mode, kronecker_sum
from perk_dist.errors import BlowUpError
from perk_dist.reduced import work
from perk_dist.reduced.factorised import Summand, factorisation_work, factorised
from perk_dist.reduced.galerkin import Galerkin, LinearPart
from perk_dist.reduced.phi import Diagonalised, Squared, diagonalising_error
from perk_dist.reduced.preconditioners import Preconditioner, resolvent
from perk_dist.reduced.tableaus import Row
from perk_dist.reduced.terms import (
    NO_FIELDS,
    Cores,
    ReducedProduct,
    ReducedQuadratic,
    ReducedSource,
    ReducedTerm,
    Structure,
)
from perk_dist.reduced.vectorised import LinearMap

T = TypeVar("T")


class ReducedEquation:
    """S' = L S + g(t, S) for a core S, with L S = sum_k S x_k H_k. S is Hermitian if its two modes share their H."""

    def __init__(
        self, modes: Sequence[Galerkin], terms: Sequence[ReducedTerm] = (), uncancelled: Sequence[Operator | None] = (),
        names: Sequence[str] = ("",),
    ) -> None:  # fmt: skip
        """`uncancelled` has for each mode its H without the parts that products cancel, or None if it has none.

        `names` are those of its field and, if the left-hand side is S'', of the rate.
        """
        self._uncancelled = uncancelled or [None] * len(modes)
        self.names = names
        self.modes = LinearPart(modes)
        self.terms = terms
        self.symmetric = self.modes.symmetric
        self.shape = tuple(mode.size for mode in modes)
        self.dtype = np.dtype(float if modes[0].real else complex)
        self.sources = cast(list[ReducedSource], [term for term in terms if term.structure is Structure.SOURCE])
        self.products = cast(list[ReducedProduct], [term for term in terms if term.structure is Structure.PRODUCT])
        quadratics = cast(list[ReducedQuadratic], [term for term in terms if term.structure is Structure.QUADRATIC])
        self.quadratic = quadratics[0] if quadratics else None
        self.others = [term for term in terms if term.structure is not Structure.PRODUCT]
        self.depends_on_state = len(self.sources) < len(terms)
        self._self_adjoint = all(mode.symmetric for mode in modes)
        self.rounding = 0.0  # the relative error that the phi-functions may add to a step, to save time
        self._transformed: dict[int, tuple[Array, Array]] = {}  # by the operand's id, which holding it keeps unique
        self._factorised: tuple[float, Preconditioner] | None = None
        self._entered: Diagonalised | Squared | None = None

    @property
    def parts(self) -> Sequence["ReducedEquation"]:
        return [self]

    def packed(self, cores: Cores) -> Array:
        return pad(cores[self.names[0]], *self.shape)

    def unpacked(self, S: Array) -> dict[str, Array]:
        return {self.names[0]: S}

    def at(self, t: float, S: Array) -> dict[str, Array]:
        return self.unpacked(S)

    def change(self, t: float, S: Array, cores: Cores, D: Array) -> dict[str, Array]:
        return self.unpacked(D)

    def coupling_rate(self, t: float, S: Array) -> float:
        return 0.0

    def g(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        return self._sum(np.zeros(self.shape, self.dtype), self.terms, t, S, cores)

    def slope(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        """Returns L S + g(t, S)."""
        return self._sum(self.value(self.linear_map, t, S).astype(self.dtype, copy=False), self.others, t, S, cores)

    @cached_property
    def linear_map(self) -> LinearMap:
        """The map leaves out the parts that cancel, which would cost time and add rounding errors of their size."""
        operators = [mode.operator if H is None else H for mode, H in zip(self.modes, self._uncancelled)]
        return LinearMap(operators, [term for term in self.products if not term.cancels], self.symmetric)

    def _sum(self, G: Array, terms: Sequence[ReducedTerm], t: float, S: Array, cores: Cores) -> Array:
        for term in terms:
            G += self.value(term, t, S, cores)
        if not self.share(finite(G)):
            raise BlowUpError("the right-hand side overflows")
        return G

    def value(self, term: Callable[..., Array], *arguments: Any) -> Array:
        return term(*arguments)

    def nonlinear_rate(self, t: float, cores: Cores) -> float:
        """Returns about the fastest rate in the Jacobian of the terms that are not products."""
        return sum(term.stiffness(t, cores[self.names[0]], cores) for term in self.others)

    def linear(self, S: Array) -> Array:
        """Returns L S."""
        return kronecker_sum(S, [mode.operator for mode in self.modes])

    def linearised(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> LinearPart:
        """Returns the operator of the form of L that is next to the Jacobian, such as a closed loop."""
        parts = [term.jacobian_part(t, S, cores) for term in self.terms]
        # A multiple of the identity is shared evenly by the modes.
        shift = sum(part.shift for part in parts) / len(self.modes)
        shift = shift.real if self.symmetric else shift
        found = []
        for k, mode in enumerate(self.modes.distinct):
            matrices = [part.matrices[k] for part in parts if k in part.matrices]
            found.append((mode.plus(sum(matrices)) if matrices else mode).plus(narrowed(in_mode(shift, k))))
        return self.modes.spread(found)

    def resolvent(self, t: float, S: Array, tau: float, affordable: float, cores: Cores = NO_FIELDS) -> Preconditioner:
        """Where the Jacobian is constant, a factorisation serves all steps of one length."""
        if self._factorised and self._factorised[0] == tau:
            return self._factorised[1]
        found = resolvent(self.linearised(t, S, cores), self.products, t, S, tau)
        if found.coupling and affordable and S.size:
            found = self._with_products(found, t, S, cores, tau, affordable)
        if found.setup and len(self.others) == len(self.sources) and not any(term.time for term in self.products):
            self._factorised = tau, found._replace(setup=1.0)
        return found

    def _with_products(
        self, partial: Preconditioner, t: float, S: Array, cores: Cores, tau: float, affordable: float
    ) -> Preconditioner:
        """Returns a resolvent that inverts all products too, if that costs less than so many iterations."""
        summands: list[Summand] = [(term.factor(t), term.matrices) for term in self.linear_map.terms]
        for part in (term.jacobian_part(t, S, cores) for term in self.others):
            summands += [(part.shift, [None] * S.ndim)] if part.shift else []
            summands += [(1.0, [M if j == k else None for j in range(S.ndim)]) for k, M in part.matrices.items()]
        iteration = 2 * work.change_of_basis(S) + work.passes(S, 20) + self.linear_map.work(S)
        setup = factorisation_work(summands, S.shape) * 3 ** is_complex(S) / iteration
        return partial._replace(solve=factorised(summands, S, tau), setup=setup) if setup < affordable else partial

    @cached_property
    def diagonalised(self) -> Diagonalised:
        return Diagonalised(self.modes)

    @cached_property
    def _squared(self) -> Squared:
        return Squared(self.modes)

    def is_diagonalised(self, h: float) -> bool:
        """Returns whether the phi-functions of a step h come from eigenvectors, which is far cheaper than squaring."""
        if self._self_adjoint:
            return True
        return self.share(bool(self.rounding and diagonalising_error(self.modes, h) < self.rounding))

    def _phi(self, h: float) -> Diagonalised | Squared:
        return self.diagonalised if self.is_diagonalised(h) else self._squared

    def combine(self, row: Row, operands: Sequence[Array], h: float) -> Array:
        """Returns the row of a tableau applied to (Y, h G_1, h G_2, ...)."""
        phi = self._phi(h)
        # The stages of a step share their operands, so each is transformed once.
        seen = self._transformed if phi is self._entered else {}
        used = operands[: len(row.weights)]
        self._entered = phi
        self._transformed = {id(S): seen.get(id(S)) or (S, phi.enter(S).ravel()) for S in used}
        stacked = np.array([self._transformed[id(S)][1] for S in used])
        parts = [phi(c * h, table.dot(stacked).reshape(len(table), *self.shape)) for c, table in row.by_node.items()]
        Z = phi.leave(reduce(np.add, parts) if parts else np.zeros(self.shape))
        if not self.share(finite(Z)):
            raise BlowUpError("the solution overflows")
        return Z

    def share(self, value: T) -> T:
        """A flow passes each value on which it branches through here. It is `Team.share` if a term communicates."""
        return value
