"""Factored sources."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array, adjoint, hermitian_part, is_complex
from perk_dist.cores.products import FEWEST_SPARSE_ROWS, Operator, PerMode, dense, in_mode, multi_mode_dot
from perk_dist.cores.train import Core
from perk_dist.equations.terms.term import BoundTerm, Pencils, Term, shifted_time
from perk_dist.equations.time.time_function import TimeFunction, samples
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import combine
from perk_dist.linalg.lowrank import LowRank, is_hermitian
from perk_dist.linalg.operators.inputs import Rows, check_alike, factor_pair, label, matrix_of
from perk_dist.linalg.operators.matrices import fingerprint
from perk_dist.linalg.tucker import Tucker, on_layouts, tucker_fingerprint
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.parallel.team import Team
from perk_dist.reduced.terms import ReducedSource, ReducedTerm, Structure


@dataclass(frozen=True, eq=False)
class Source(Term):
    """G = time(t) * left right^H; or `Source(X, time)` for a `LowRank` or a `Tucker` X. Not collective.

    left, right: the factors, whole or as each process's own rows; `right` defaults to `left`.
    time: a function of t that returns a number; the default is 1.

    >>> equation = Equation(np.zeros((3, 3)), terms=[Source([1, 2, 3], time=np.cos)])  # X' = cos(t) f f^T
    >>> print(f"{solve(equation, (0, np.pi / 2)).final[1, 2]:.4f}")
    6.0000
    """

    left: Any
    right: Any = None
    time: Callable[[float], complex] | None = None

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        if isinstance(self.left, LowRank | Tucker):
            time = shifted_time(self.right, self.time, "a source")
            X = on_layouts(self.left, [side.layout for side in pencils], "a source")
            dtype = complex if any(map(is_complex, (X.held_core, *X.factors))) else float
            factors = [in_mode(F, mode).astype(dtype) for mode, F in enumerate(X.factors)]
            if len(pencils) > 2:
                return [BoundSource(pencils, factors, X.held_core, time, X)]
            return [BoundSource(pencils, [combine(factors[0], X.core), factors[1]], np.eye(X.ranks[1]), time, X)]
        if len(pencils) > 2:
            raise InputError(f"with {len(pencils)} modes, a source must be given as a Tucker")
        time = None if self.time is None else TimeFunction.of(self.time, "a source")
        left, right = factor_pair(pencils.left.layout, pencils.right.layout, self.left, self.right, "a source")
        return [BoundSource(pencils, [left, right], np.eye(left.shape[1]), time)]


class BoundSource(BoundTerm):
    """G = time(t) core x_0 F_0 x_1 F_1 ... A matrix has left core right^H, with a Hermitian core."""

    structure = Structure.SOURCE
    reads_itself = False

    def __init__(
        self, pencils: Pencils, factors: Sequence[Array], core: Core, time: TimeFunction | None = None,
        given: Tucker | None = None,
    ) -> None:  # fmt: skip
        """If it was `given` as one value, it may have other factors when a run is resumed."""
        team = pencils[0].team
        self.factors = PerMode(factors)
        self.core = core
        self.time = time
        self.given = given
        self.layouts = [pencil.layout for pencil in pencils]
        self.times = [time] if time else []
        self.real = not any(map(is_complex, (core, *factors)))
        same = pencils.symmetric and team.all(np.array_equal(factors[0], factors[1]))
        if pencils.symmetric:
            self.symmetric = same or is_hermitian(LowRank(factors[0] @ core, None, factors[1], team.comm))
        self._keys = [team.identity(factors[0] if same else F) for F in factors]

    def fingerprint(self, times: Sequence[float]) -> Any:
        with self.layouts[0].team.together("a source failed"):
            amplitudes = samples(self.time, times)
        if self.given:
            return ["source", tucker_fingerprint(self.layouts, self.given), *amplitudes]
        factors = [fingerprint(layout, factor) for layout, factor in zip(self.layouts, self.factors)]
        return ["source", *factors, self.core.ravel().view(float).tolist(), *amplitudes]

    def with_core(self, core: Core) -> "BoundSource":
        other = copy(self)
        other.core = core
        return other

    def negated(self) -> "BoundSource":
        return self.with_core(-self.core)

    def touches(self, mode: int) -> Array:
        return self.factors[mode].any(axis=1)

    def factors_at(self, u: Array) -> tuple[Array, Array]:
        """Returns the factors of G at X = u u^H, without the function of time."""
        return self.factors.left @ self.core, self.factors.right

    def seed(self, bases: Bases[Basis]) -> None:
        self.project(bases)

    def project(self, bases: Bases[Basis]) -> list[ReducedTerm]:
        coordinates, scales = zip(*(basis.pin(key, F) for basis, key, F in zip(bases, self._keys, self.factors)))
        return [ReducedSource(multi_mode_dot(multi_mode_dot(self.core, map(np.diag, scales)), coordinates), self.time)]


def weight_matrix(team: Team, value: Any, size: int, name: str) -> Operator:
    """Returns a symmetric weight given as a number, a diagonal or a matrix, whole on every process. Collective."""
    name = label(value, name)
    with team.together(name, InputError, local=True):
        W = matrix_of(value.data if isinstance(value, Rows) else value, name)
        if W.shape in ((1, 1), (size, 1), (1, size)):
            diagonal = np.broadcast_to(dense(W).ravel(), size)
            W = np.diag(diagonal) if size < FEWEST_SPARSE_ROWS else sparse.diags(diagonal, format="csr")
        if W.shape != (size, size):
            raise InputError(f"{name} is {W.shape[0]} x {W.shape[1]}, but must be a number or {size} x {size}")
        if size and abs(W - adjoint(W)).max() > 1e-12 * abs(W).max():
            i, j = np.unravel_index(abs(W - adjoint(W)).argmax(), W.shape)
            kind = "Hermitian" if is_complex(W) else "symmetric"
            raise InputError(f"{name} must be {kind}, but has {W[i, j]:g} at [{i}, {j}] and {W[j, i]:g} at [{j}, {i}]")
    check_alike(team, W, name)
    return hermitian_part(W)
