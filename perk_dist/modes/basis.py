"""An orthonormal basis Q for one side, in which the solution is held as small coordinates. All collective."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, complement, dominant, gram_root, hermitian_part, norm, pad
from perk_dist.cores.products import Operator
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.gram_schmidt import Orthonormal
from perk_dist.linalg.blocks.tall import beside, chunks, column_scales, combine, inner, row_squares
from perk_dist.linalg.operators.inputs import LARGEST_BASIS, beyond_reach
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.reduced.galerkin import Galerkin

T = TypeVar("T")
# With so few new columns, a product with Q is bound by reading Q.
FEW_COLUMNS = 8
# Wider data is embedded in blocks of this many columns, between which a run can be stopped.
BLOCK_COLUMNS = 512


class Basis:
    """Q is in the balanced units of the pencil.

    With `energy` it is orthonormal in the mass matrix. Its projections then keep their digits however ill conditioned
    that is, as it is when it holds a structure's stiffness beside its mass.
    """

    # Whether Q is the identity, which then is not stored.
    unit_vectors = False
    # If not, it has been whole from its beginning.
    grows = True
    # A rate as slow as any that matters to the run, if the basis is kept through one.
    unit = 0.0

    def __init__(self, pencil: Pencil, energy: bool = True) -> None:
        self.pencil = pencil
        self.team = pencil.team
        self.block = Orthonormal(
            pencil.layout,
            pencil.energy if energy else None,
            pencil.consistent if pencil.restricts else None,
            pencil.dtype,
        )
        self.size = 0
        self.real = pencil.dtype is float
        self.version = 0
        self.pinned: dict[object, tuple[Array, Array]] = {}
        self._projections: dict[Matrix, Array] = {}  # leading blocks of Q^H M Q
        self._symmetric: dict[Matrix, bool] = {}
        self._derived: dict[Hashable, Any] = {}
        self._squares: tuple[int, Array | float] = 0, 0.0  # so many leading columns, and their `row_squares`

    @property
    def Q(self) -> Array:
        return self.block.columns

    def lend(self) -> Array:
        """Returns Q, which will not be overwritten."""
        return self.block.lend()

    @property
    def whole(self) -> bool:
        return self.size == self.pencil.layout.size

    @property
    def plain(self) -> bool:
        """Whether Q is orthonormal in the user's units."""
        return self.pencil.units.states is None and not self.block.mass

    def coordinates(self, X: Array) -> Array:
        """Returns the coordinates of the projection of the tall block X."""
        return inner(self.team, self.Q, self.block.weighted(X))

    def row_squares(self) -> Array:
        """Returns the squared norm of each own row of Q. Local."""
        known, squares = self._squares
        self._squares = self.size, (updated := squares + row_squares(self.Q[:, known:]))
        return updated

    def metric(self) -> Operator | None:
        """Returns R such that |R c| is the norm of Q c in the user's units, to half the digits.

        None is the identity.
        """
        if self.plain:
            return None
        return self.derived("metric", lambda: self.team.decide(gram_root, self._project(self.pencil.metric, True)))

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Returns what `make` returns, kept until Q changes."""
        if key not in self._derived:
            self._derived[key] = make()
        return self._derived[key]

    def lift(self, C: Array) -> Array:
        """Returns the tall block with these coordinates."""
        return combine(self.Q[:, : len(C)], C)

    def embed(self, X: Array, atol: float) -> Array:
        """Extends Q until it holds X up to atol, and returns the coordinates of X."""
        C = self.block.absorb(X, atol)
        self._resize(self.block.size)
        return C

    def arnoldi(self, x: Array, poles: Iterable[complex], scale: float) -> Array:
        """Extends Q by (p E - A)^-1 E x for each pole p in turn, with its last column as the next x. Returns that."""
        for pole in poles:
            self.embed_columns(beside(*self.parts(self.pencil.solve(pole, self.pencil.mass(x), scale)[0])))
            x = self.Q[:, -1:]
        return x

    def hold_states(self, indices: Array) -> None:
        """Starts an empty basis with the unit vectors of these global indices."""
        if len(indices):
            self.block.fill(self.pencil.layout.indices[:, None] == indices)
            self._resize(self.block.size)

    def parts(self, X: Array) -> list[Array]:
        """Blocks for this basis that span X. A real one takes a complex X with its conjugate."""
        return [X.real, X.imag] if self.real and np.iscomplexobj(X) else [X]

    def listed(self, poles: Sequence[complex]) -> list[complex]:
        """Returns the poles for which this basis must solve. A complex basis needs the conjugate of each too."""
        return [p for pole in poles for p in ([pole, pole.conjugate()] if pole.imag and not self.real else [pole])]

    def embed_columns(self, X: Array) -> tuple[Array, Array]:
        """Returns C and d with X = Q C diag(d) up to rounding in every column, however the columns are scaled."""
        scales = column_scales(self.team, X)
        if X.shape[1] <= BLOCK_COLUMNS:
            return self.embed(X / scales, 0.0), scales
        parts = []
        for columns in chunks(X.shape[1], BLOCK_COLUMNS):
            self.team.check_deadline()
            parts.append(self.embed(X[:, columns] / scales[columns], 0.0))
            if self.size > LARGEST_BASIS:
                raise InputError(beyond_reach("the data of the sources and the start", self.size))
        return np.hstack([pad(C, self.size) for C in parts]), scales

    def pin(self, key: object, factor: Array) -> tuple[Array, Array]:
        """Embeds E^-1 times a constant factor of the user's equation as `embed_columns` does, once for each `key`."""
        if key not in self.pinned:
            self.pinned[key] = self.embed_columns(self.pencil.load(factor))
        C, scales = self.pinned[key]
        return pad(C, self.size), scales

    def in_use(self, operands: Sequence[Array], atol: float) -> Array:
        """Returns orthonormal coordinates that span the sources, and the operands up to atol. Local."""
        k = self.size
        if self.whole:
            return np.eye(k)
        pinned = dominant(np.hstack([np.zeros((k, 0)), *(pad(S, k) for S, _ in self.pinned.values())]), EPS)
        rest = complement(pinned)
        return np.hstack([pinned, rest @ dominant(adjoint(rest) @ np.hstack(operands), atol)])

    def restrict(self, C: Array) -> None:
        """Replaces Q by Q C, where C has orthonormal columns."""
        self._projections = {M: adjoint(C) @ H @ C for M, H in self._projections.items() if len(H) == self.size}
        self.pinned = self.team.decide(self._pinned_within, C)
        self.block.rotate(C)
        self.size = C.shape[1]
        self._squares = (0, 0.0)
        self._changed()

    def _pinned_within(self, C: Array) -> dict[object, tuple[Array, Array]]:
        padded = {key: (pad(S, self.size), scales) for key, (S, scales) in self.pinned.items()}
        return {
            key: (adjoint(C) @ S, d)
            for key, (S, d) in padded.items()
            if norm(S - C @ (adjoint(C) @ S)) <= 100 * EPS * norm(S)
        }

    def _resize(self, size: int) -> None:
        if size != self.size:
            self.size = size
            self._changed()

    def _changed(self) -> None:
        self.version += 1
        self._derived = {}

    def galerkin(self) -> Galerkin:
        def make() -> Galerkin:
            E = self.pencil.E
            symmetric = self.pencil.symmetric
            A = self.pencil.tested if self.block.mass else self.pencil.A
            M = self._project(E, True) if E and not self.block.mass else None
            return Galerkin(self._project(A, symmetric), M, symmetric, self.real)

        return self.derived("galerkin", make)

    def projected(self, operator: Matrix) -> Operator:
        """Returns the Galerkin projection of E^-1 times another operator. The basis must have `energy`."""
        known = self._symmetric.get(operator)
        return self._project(operator, operator.is_adjoint_of(operator) if known is None else known)

    def _project(self, A: Matrix, symmetric: bool) -> Operator:
        """Returns Q^H A Q. All projections that are as far behind are brought up to date in the same pass over Q."""
        known = len(self._projections.setdefault(A, np.zeros((0, 0), self.pencil.dtype)))
        self._symmetric[A] = symmetric
        if known < self.size:
            with self.team.phase("galerkin"):
                behind = [M for M, H in self._projections.items() if len(H) == known]
                self._extend_projections(behind if self.size - known <= FEW_COLUMNS else [A], known)
        return self._projections[A]

    def _extend_projections(self, operators: list[Matrix], known: int) -> None:
        Q = self.Q
        blocks = []
        for M in operators:
            anew = M.shell and not self._symmetric[M]  # a shell need not offer its transpose
            blocks.append([M @ (Q if anew else Q[:, known:])])
            blocks[-1] += [M.adjoint_times(Q[:, known:])] if known and not (anew or self._symmetric[M]) else []
        flat = [block for pair in blocks for block in pair]
        products = inner(self.team, Q, beside(*flat) if len(flat) > 1 else flat[0])
        parts = iter(np.split(products, np.cumsum([block.shape[1] for block in flat]), axis=1))
        for M, pair in zip(operators, blocks):
            H = pad(self._projections[M], self.size, self.size)
            columns = next(parts)
            H[:, self.size - columns.shape[1] :] = columns
            if self._symmetric[M] or len(pair) > 1:
                H[known:, :known] = adjoint((columns if self._symmetric[M] else next(parts))[:known])
            self._projections[M] = hermitian_part(H) if self._symmetric[M] else H
