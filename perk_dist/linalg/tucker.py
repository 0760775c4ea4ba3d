"""Tensors in Tucker's format."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array, is_complex, norm, pad, rank_for
from perk_dist.cores.hosvd import cuts, hosvd
from perk_dist.cores.products import in_mode, plain_mode_dot
from perk_dist.cores.train import (
    FEW_MODES,
    Core,
    Train,
    as_array,
    as_train,
    constant,
    entries,
    fits_an_array,
    train_inner,
)
from perk_dist.errors import InputError
from perk_dist.factorisations import triangle
from perk_dist.linalg.applying import applied
from perk_dist.linalg.arithmetic import Linear, ProbePair, is_number, relative
from perk_dist.linalg.blocks.tall import beside, combine, inner
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.cross import checked_points, cross_approximation
from perk_dist.linalg.lowrank import (
    LowRank,
    as_factor,
    check_fits,
    checked_factor,
    equal_on_all_ranks,
    positions,
    split_rows,
    weights_of,
)
from perk_dist.linalg.operators.inputs import check_alike, factor_pair, factor_rows, matrix_of
from perk_dist.linalg.train_cross import train_cross_approximation
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import Team, team_of

# Up to so many modes, a fingerprint has all 2^d products with the random vectors.
MOST_PROBED_MODES = 8


class _SplitTensor(NamedTuple):
    """A checked core, and each process's own rows of the factors."""

    core: Core
    layouts: Sequence[Layout]
    factors: Sequence[Array]


class Tucker(Linear):
    """X = core x_0 U_0 x_1 U_1 ..., with nothing conjugated. Making one is not collective.

    core: an array with one axis for each mode, or a `Train`; the same on all processes. A number gives rank one.
    factors: U_k, each whole or as each process's own rows. A vector is one column.
    comm: the communicator; None for all processes.
    global_shape: the sizes of the modes, to say how the factors are meant where that is not plain. Without it, a
        factor that is equal on all processes is whole.
    sampled_to: the tolerance of the formula that it came from, to which a resumed run compares it; else 0.

    In a result, the factors are this process's rows and have orthonormal columns.

    >>> x = np.linspace(0, 1, 50)
    >>> T = Tucker.from_function(lambda x, y, z: np.sin(x + y + z), (x, x, x))
    >>> print(T.ranks, f"{T[49, 49, 49]:.4f}")  # sin(3)
    (2, 2, 2) 0.1411
    """

    def __init__(
        self, core: Any, factors: Sequence[Any], comm: Any = None, *, global_shape: tuple[int, ...] | None = None,
        sampled_to: float = 0.0,
    ) -> None:  # fmt: skip
        self.factors = [as_factor(F) for F in factors]
        self.comm = comm
        self.global_shape = global_shape
        self.sampled_to = sampled_to
        # The core as it was given or computed, which may be a train however small it is.
        self.held_core: Core = core if isinstance(core, Train) else np.asarray(core)
        if not isinstance(core, Train) and self.held_core.size == 1:
            ranks = (1,) * len(self.factors)
            number = np.ravel(core)
            self.held_core = constant(number, ranks) if len(ranks) > FEW_MODES else number.reshape(ranks)

    @cached_property
    def core(self) -> Any:
        """An array if it has at most 2^24 entries and 32 axes, and else a `Train`. Not collective."""
        return _shown(self.held_core)

    @classmethod
    def from_function(
        cls, function: Callable[..., Any], grid: Sequence[Any], tolerance: float = 1e-8, comm: Any = None
    ) -> "Tucker":
        """Returns the values function(x_i, y_j, ...), from samples. Collective.

        function: takes one array for each mode, which broadcast. It must not communicate.
        grid: the coordinates of each mode, whole on every process.
        tolerance: the relative Frobenius error.
        comm: the communicator; None for all processes.
        """
        team = team_of(comm)
        points = checked_points(team, grid, tolerance)
        approximation: Any = train_cross_approximation if len(points) > FEW_MODES else cross_approximation
        layouts, core, factors = approximation(team, function, points, tolerance)
        return tucker_from_rows(layouts, core, factors, tolerance)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core. Not collective."""
        return tuple(self.held_core.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes. Not collective for a result; else collective."""
        return self.global_shape or tuple(layout.size for layout in self._split().layouts)

    def norm(self) -> float:
        """Returns the Frobenius norm. Collective."""
        core, _, factors = self._split()
        return norm(plain_mode_dot(core, [tsqr(team_of(self.comm), F)[1] for F in factors]))

    def distance(self, other: Any) -> float:
        """Returns the Frobenius norm of the difference from a Tucker that is whole or split alike, or an array.

        Collective.
        """
        if not isinstance(other, Tucker):
            if np.shape(other) != self.shape:
                raise InputError(f"the tensors have the shapes {self.shape} and {np.shape(other)}")
            return norm(self.dense() - other)
        (X, Y) = self._with(other)
        team = team_of(self.comm)
        joint = zip(X.factors, Y.factors)
        triangles = [triangle(tsqr(team, beside(U, V))[1]) for U, V in joint]
        own, theirs = zip(*((R[:r, :r], R[:, r:]) for R, r in zip(triangles, X.core.shape)))
        if isinstance(X.core, Train):
            return norm(pad(plain_mode_dot(X.core, own), *map(len, theirs)) - plain_mode_dot(Y.core, theirs))
        # With P_k the projection on U_k, Y - P Y is a sum of orthogonal parts. None is larger than a core.
        inside = Y.core
        parts = []
        roots = [triangle(R) for R in theirs]
        for mode, (R, r) in enumerate(zip(theirs, X.core.shape)):
            parts.append(norm(plain_mode_dot(inside, [*[None] * mode, R[r:], *roots[mode + 1 :]])))
            inside = plain_mode_dot(inside, [*[None] * mode, R[:r]])
        return math.hypot(*parts, norm(plain_mode_dot(X.core, own) - inside))

    def inner(self, other: "Tucker") -> Any:
        """Returns the sum of conj(X) Y over all entries, for a `Tucker` Y. Collective."""
        X, Y = self._with(other)
        overlaps = [inner(team_of(self.comm), U, V) for U, V in zip(X.factors, Y.factors)]
        theirs = plain_mode_dot(Y.core, overlaps)
        return train_inner(X.core, theirs) if isinstance(theirs, Train) else np.vdot(X.core, theirs).item()

    def truncated(self, tolerance: float) -> "Tucker":
        """Returns the higher-order singular value decomposition, cut to this relative Frobenius error. Collective."""
        (core, layouts, factors) = self._split()
        team = team_of(self.comm)
        bases, triangles = zip(*(tsqr(team, F) for F in factors))
        core = plain_mode_dot(core, triangles)
        atol = relative(tolerance) * norm(core) / cuts(core) ** 0.5
        small = team.decide(hosvd, core, lambda s: rank_for(s, atol))[0]
        factors = [combine(Q, in_mode(C, mode)) for mode, (Q, C) in enumerate(zip(bases, small.vectors))]
        return tucker_from_rows(layouts, small.core, factors, self._cut_to(tolerance))

    def apply(self, matrices: Mapping[int, Any]) -> "Tucker":
        """Returns X x_k M_k for the matrices M_k by mode, as in {0: L, 2: R}. Whole ones may be rectangular.

        Collective.
        """
        core, layouts, factors = self._split()
        if not (isinstance(matrices, Mapping) and all(mode in range(core.ndim) for mode in matrices)):
            raise InputError(f"a tensor takes its matrices by mode, from 0 to {core.ndim - 1}, as in {{0: L, 1: R}}")
        pairs = [
            applied(matrices[mode], layout, F, f"the matrix for mode {mode}") if mode in matrices else (layout, F)
            for mode, (layout, F) in enumerate(zip(layouts, factors))
        ]
        return tucker_from_rows([layout for layout, _ in pairs], core, [F for _, F in pairs], self.sampled_to)

    def __add__(self, other: "Tucker") -> "Tucker":
        """Returns the sum. Its ranks are the sums of both, which `truncated` brings down. Collective."""
        if not isinstance(other, Tucker):
            return NotImplemented
        X, Y = self._with(other)
        shape = np.add(X.core.shape, Y.core.shape).tolist()
        if isinstance(X.core, Train):
            later = [np.pad(G, [(0, 0), (rank, 0), (0, 0)]) for G, rank in zip(Y.core, X.core.shape)]
            core: Core = X.core.padded(*shape) + Train(later)
        else:
            check_fits(team_of(self.comm), shape, "the ranks of a sum add up, so truncate its parts first")
            core = pad(X.core, *shape).astype(np.result_type(X.core, Y.core))
            core[tuple(slice(rank, None) for rank in X.core.shape)] = Y.core
        return tucker_from_rows(
            X.layouts, core, [*map(beside, X.factors, Y.factors)], self.sampled_to + other.sampled_to
        )

    def __mul__(self, factor: Any) -> "Tucker":
        """Returns the tensor times a number. That is not collective for a result."""
        if not is_number(factor):
            return NotImplemented
        core = factor * self.held_core
        return Tucker(core, self.factors, self.comm, global_shape=self.global_shape, sampled_to=self.sampled_to)

    def _with(self, other: Any) -> tuple[_SplitTensor, _SplitTensor]:
        """Returns both split alike, with cores of one format."""
        if not isinstance(other, Tucker):
            raise InputError(f"expected a Tucker, not {type(other).__name__}")
        if other.global_shape and not self.global_shape:
            return other._with(self)[::-1]
        Y = on_layouts(other, (X := self._split()).layouts, "the other tensor")
        cores = [X.core, Y.held_core]
        if len(X.layouts) > FEW_MODES or any(isinstance(core, Train) for core in cores):
            cores = [*map(as_train, cores)]
        return X._replace(core=cores[0]), _SplitTensor(cores[1], X.layouts, Y.factors)

    def whole(self) -> tuple[Any, list[Array]]:
        """Returns (core, factors) with all rows on every process, as TensorLy takes them. Collective."""
        core, _, factors = self._split()
        return _shown(core), [team_of(self.comm).whole(F) for F in factors]

    def dense(self) -> Array:
        """Returns the whole array on every process, for small problems. Collective."""
        check_fits(team_of(self.comm), self.shape, "index a slice of it")
        core, _, factors = self._split()
        X = plain_mode_dot(core, [team_of(self.comm).whole(F) for F in factors])
        return X.dense() if isinstance(X, Train) else X

    def __getitem__(self, key: Any) -> Any:
        """Entries by global indices, as in NumPy; all processes ask for the same and get them. Collective."""
        core, layouts, factors = self._split()
        key = _for_each_mode(key, core.ndim)
        at = [positions(index, layout.size) for index, layout in zip(key, layouts)]
        points = [mode for mode, index in enumerate(key) if not isinstance(index, slice)]
        shape = np.broadcast_shapes(*(at[mode].shape for mode in points))
        count = math.prod(shape)
        lengths = [max(len(at[mode]), rank) for mode, rank in enumerate(core.shape) if mode not in points]
        # These coordinates are held for each point on the way.
        held = [rank for mode, rank in enumerate(core.shape) if mode not in points[:1]]
        held = [max(G.size for G in core)] if isinstance(core, Train) else held
        for sizes in (count, *lengths), (count, *held):
            check_fits(team_of(self.comm), sizes, "take fewer entries at a time, as in T[::100, ::100, 0]")
        at = [np.broadcast_to(index, shape) if mode in points else index for mode, index in enumerate(at)]
        rows = [layout.fetch(F, index.ravel()) for layout, F, index in zip(layouts, factors, at)]
        T = (entries if isinstance(core, Train) else _dense_entries)(core, rows, points)
        T = T.reshape((*shape, *(len(F) for mode, F in enumerate(rows) if mode not in points)))
        # NumPy puts the points where their indices were if those are neighbours, and else first.
        first = points[0] if points and points[-1] - points[0] < len(points) else 0
        return np.moveaxis(T, range(len(shape)), range(first, first + len(shape)))[()]

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.global_shape)) + ", " if self.global_shape else ""
        return f"<Tucker: {shape}ranks {self.ranks}>"

    def __getstate__(self) -> dict[str, Any]:
        """Returns this process's part. A communicator cannot be saved, so the copy belongs to all processes."""
        return {name: value for name, value in vars(self).items() if name != "core"} | {"comm": None}

    def _split(self) -> _SplitTensor:
        team = team_of(self.comm)
        layouts = []
        factors = []
        if self.global_shape and len(self.global_shape) != len(self.factors):
            raise InputError(f"global_shape is {self.global_shape}, but there are {len(self.factors)} factors")
        for mode, given in enumerate(self.factors):
            F = checked_factor(team, given, f"factor {mode}")
            size = self.global_shape and self.global_shape[mode]
            layout, F = split_rows(team, F, team.all(len(F) == size) if size else equal_on_all_ranks(team, F), None)
            if size and layout.size != size:
                raise InputError("some rows of the factors are missing; a pickle holds those of one process only")
            layouts.append(layout)
            factors.append(F)
        return _SplitTensor(checked_core(team, self.held_core, "the core", factors), layouts, factors)


def _shown(core: Core) -> Core:
    return core.dense() if isinstance(core, Train) and fits_an_array(core.shape) else core


def _dense_entries(core: Array, rows: Sequence[Array], points: Sequence[int]) -> Array:
    """Returns what `entries` does of a train, with an axis for each mode that is not among the `points`."""
    T = np.moveaxis(core, points, range(len(points)))[None]  # the first axis runs over the points
    for mode in points:
        T = np.einsum("pi,pi...->p...", rows[mode], T)
    return plain_mode_dot(T, [None, *(F for mode, F in enumerate(rows) if mode not in points)])


def _for_each_mode(key: Any, count: int) -> tuple[Any, ...]:
    key = key if isinstance(key, tuple) else (key,)
    gap = next((place for place, index in enumerate(key) if index is Ellipsis), len(key))
    before = key[:gap]
    after = key[gap + 1 :]
    if len(before) + len(after) > count:
        raise IndexError(f"this tensor has {count} indices, not {len(before) + len(after)}")
    return (*before, *[slice(None)] * (count - len(before) - len(after)), *after)


def checked_core(team: Team, given: Any, name: str, factors: Sequence[Array] | None = None) -> Core:
    """Returns a finite array or train that is the same on all processes, and fits any factors. Collective."""
    is_train = isinstance(given, Train)
    with team.together(name, InputError, local=True):
        numbers = matrix_of(np.concatenate([G.ravel() for G in given]) if is_train else np.ravel(given), name)
        core = given if is_train else numbers.reshape(np.shape(given))
        if factors is not None and core.shape != (columns := tuple(F.shape[1] for F in factors)):
            raise InputError(f"{name} has the shape {core.shape}, but the factors have {columns} columns")
    if not team.all(team.share(shapes := (core.shape, is_train and given.bonds)) == shapes):
        raise InputError(f"{name} must be whole on every process")
    check_alike(team, numbers.reshape(-1, 1), name)
    dtype = float if team.all(not is_complex(numbers)) else complex
    # The user may have changed the cores of a train, so it forgets where it was orthonormal.
    return Train(core).astype(dtype) if is_train else core.astype(dtype, copy=False)


def tucker_from_rows(
    layouts: Sequence[Layout], core: Core, factors: Sequence[Array], sampled_to: float = 0.0
) -> Tucker:
    """Returns the tensor of which these are this process's rows of the factors. Not collective."""
    return Tucker(
        core,
        factors,
        layouts[0].team.comm,
        global_shape=tuple(layout.size for layout in layouts),
        sampled_to=sampled_to,
    )


def as_tucker(X: LowRank | Tucker) -> Tucker:
    """Returns the same value as a tensor, from checked factors. Not collective."""
    if isinstance(X, Tucker):
        return X
    return Tucker(np.diag(X.s), [X.U, X.V.conj()], X.comm, global_shape=X.global_shape, sampled_to=X.sampled_to)


def on_layouts(X: LowRank | Tucker, layouts: Sequence[Layout], name: str) -> Tucker:
    """Returns the value, checked and with factors that are these rows. Collective."""
    if isinstance(X, LowRank):
        U, V = factor_pair(layouts[0], layouts[1], X.U, X.V, name) if len(layouts) == 2 else (X.U, X.V)
        X = Tucker(np.diag(weights_of(layouts[0].team, X, np.shape(U)[-1])), [U, np.conj(V)], sampled_to=X.sampled_to)
    if len(X.factors) != len(layouts):
        raise InputError(f"{name} has {len(X.factors)} modes, but needs {len(layouts)}")
    factors = [factor_rows(layout, F, f"factor {k} of {name}") for k, (layout, F) in enumerate(zip(layouts, X.factors))]
    return tucker_from_rows(
        layouts, checked_core(layouts[0].team, X.held_core, f"the core of {name}", factors), factors, X.sampled_to
    )


def tucker_fingerprint(layouts: Sequence[Layout], X: Tucker) -> list[Any]:
    """Returns numbers that are the same for any factors of one tensor. Collective.

    They are its products with two random vectors in each mode. With many modes only the first and the last of those
    are taken, and beside them the norm of the product in each mode alone.
    """
    seen = [inner(layout.team, noise(layout, 2), F) for layout, F in zip(layouts, X.factors)]
    if len(layouts) <= MOST_PROBED_MODES:
        products = as_array(plain_mode_dot(X.held_core, seen))
        return X.with_slack(np.ascontiguousarray(products).ravel().view(float).tolist())
    train = as_train(X.held_core)
    ends = entries(train, seen, range(len(seen))).ravel()
    roots = [tsqr(layout.team, F)[1] for layout, F in zip(layouts, X.factors)]
    norms = [norm(plain_mode_dot(train, [*roots[:k], own, *roots[k + 1 :]])) for k, own in enumerate(seen)]
    return ProbePair([X.with_slack(ends.view(float).tolist()), X.with_slack(norms)])
