"""Factored sources."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array, adjoint, hermitian_part, is_complex
from perk_dist.cores.products import FEWEST_SPARSE_ROWS, Operator, PerMode, dense, in_mode, multi_mode_dot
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
            return [(_TuckerSource if len(pencils) > 2 else _WholeSource)(pencils, X, time)]
        if len(pencils) > 2:
            raise InputError(f"with {len(pencils)} modes, a source must be given as a Tucker")
        time = None if self.time is None else TimeFunction.of(self.time, "a source")
        left, right = factor_pair(pencils.left.layout, pencils.right.layout, self.left, self.right, "a source")
        return [BoundSource(pencils, left, np.eye(left.shape[1]), right, time)]


class BoundSource(BoundTerm):
    """G = time(t) * left core right^H, with a Hermitian core."""

    structure = Structure.SOURCE

    def __init__(
        self, pencils: Pencils, left: Array, core: Array, right: Array, time: TimeFunction | None = None
    ) -> None:
        self.factors, self.core, self.time = PerMode([left, right]), core, time
        self.layouts, self.times = [pencil.layout for pencil in pencils], [time] if time else []
        team, mirrored = pencils[0].team, pencils.symmetric
        same = team.all(mirrored and (left is right or np.array_equal(left, right)))
        self.symmetric = same or (mirrored and is_hermitian(LowRank(left @ core, np.ones(len(core)), right, team.comm)))
        self.real = not any(map(is_complex, (left, core, right)))
        self._keys: tuple[int, ...] = team.identity(left), team.identity(left if same else right)

    def fingerprint(self, times: Sequence[float]) -> Any:
        factors = [fingerprint(layout, factor) for layout, factor in zip(self.layouts, self.factors)]
        with self.layouts[0].team.together("a source failed"):
            amplitudes = samples(self.time, times)
        return ["source", *factors, self.core.ravel().view(float).tolist(), *amplitudes]

    def touches(self, mode: int) -> Array:
        return self.factors[mode].any(axis=1)

    def factors_at(self, u: Array) -> tuple[Array, Array]:
        """Of G at X = u u^H, without the function of time."""
        return self.factors.left @ self.core, self.factors.right

    def seed(self, bases: Bases[Basis]) -> None:
        self.project(bases)

    def project(self, bases: Bases[Basis]) -> list[ReducedTerm]:
        coordinates, scales = zip(*(basis.pin(key, F) for basis, key, F in zip(bases, self._keys, self.factors)))
        return [ReducedSource(multi_mode_dot(multi_mode_dot(self.core, map(np.diag, scales)), coordinates), self.time)]


class _WholeSource(BoundSource):
    """A matrix that was given as one, and so may have other factors when a run is resumed."""

    def __init__(self, pencils: Pencils, X: Tucker, time: TimeFunction | None) -> None:
        left, right = (F.astype(np.result_type(X.core, *X.factors)) for F in X.factors)
        super().__init__(pencils, combine(left, X.core), np.eye(X.ranks[1]), right.conj(), time)
        self.X = X

    def fingerprint(self, times: Sequence[float]) -> Any:
        return ["source", tucker_fingerprint(self.layouts, self.X), *super().fingerprint(times)[4:]]


class _TuckerSource(BoundSource):
    """G = time(t) * X."""

    def __init__(self, pencils: Pencils, X: Tucker, time: TimeFunction | None) -> None:
        self.X, self.core, self.time, self.times = X, X.core, time, [time] if time else []
        self.factors = PerMode(in_mode(F, mode) for mode, F in enumerate(X.factors))
        self.layouts, self.real = [pencil.layout for pencil in pencils], not any(map(is_complex, (X.core, *X.factors)))
        self._keys = tuple(pencils[0].team.identity(F) for F in self.factors)

    def fingerprint(self, times: Sequence[float]) -> Any:
        with self.layouts[0].team.together("a source failed"):
            amplitudes = samples(self.time, times)
        return ["source", tucker_fingerprint(self.layouts, self.X), *amplitudes]


def weight_matrix(team: Team, value: Any, size: int, name: str) -> Operator:
    """A symmetric weight given as a number, a diagonal or a matrix, whole on every process. Collective."""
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
