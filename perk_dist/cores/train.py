"""A core as a tensor train (Oseledets, 2011). Local."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, Compressed, dominant, norm, pad
from perk_dist.errors import InputError
from perk_dist.factorisations import qr

# NumPy 1.26 has no array with more axes.
MOST_AXES = 32
# A core of more entries than this, which take 130 MB, is never made an array.
MOST_ARRAY_ENTRIES = 1 << 24
# Data with more modes is built as a train, since the entries of an array would multiply with each of them.
FEW_MODES = 6
# An array that has the ranks of a train shows them above this part of its norm.
SPLITTING_ROUNDING = 30 * EPS

# The core of a tensor: an array or a `Train`.
Core = Any


class Train(Compressed):
    """A tensor train, whole on every process: the entry (i, j, ...) is G_0[:, i, :] @ G_1[:, j, :] @ ...

    cores: the arrays G_k of the shapes (r_k, n_k, r_k+1), as TensorLy and teneva take them. The first r and the last
        are 1, and the others are the ranks of the bonds.

    It is the core of a `Tucker` with many modes. Iterating over it gives the G_k. Nothing of it is collective.

    >>> train = Train([np.ones((1, 2, 3)), np.ones((3, 4, 1))])
    >>> print(train.shape, train.bonds, Tucker(train, [np.eye(2), np.eye(4)])[0, 0])
    (2, 4) (3,) 3.0
    """

    __array_ufunc__ = None  # so that NumPy leaves 2 * train to us

    def __init__(self, cores: Iterable[Any]) -> None:
        self.cores = [np.asarray(G) for G in cores]
        # If it is known, the mode towards which all other cores are orthonormal. That core then has the norm.
        self.centre: int | None = None
        shapes = [G.shape for G in self.cores]
        is_chain = all(len(shape) == 3 for shape in shapes) and all(a[2] == b[0] > 0 for a, b in pairwise(shapes))
        if not (shapes and is_chain and shapes[0][0] == shapes[-1][2] == 1):
            raise InputError(f"the cores of a train need the shapes (1, n, r), (r, m, s), ..., (q, l, 1), not {shapes}")

    def __len__(self) -> int:
        return len(self.cores)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.cores)

    def __getitem__(self, mode: int) -> Array:
        return self.cores[mode]

    def __repr__(self) -> str:
        return f"<Train: shape {self.shape}, bonds {self.bonds}>"

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes n_k."""
        return tuple([G.shape[1] for G in self.cores])

    @property
    def bonds(self) -> tuple[int, ...]:
        """The ranks between neighbouring modes."""
        return tuple([len(G) for G in self.cores[1:]])

    @property
    def ndim(self) -> int:
        return len(self.cores)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{G.dtype for G in self.cores})

    def norm(self) -> float:
        """Returns the Frobenius norm. It comes from orthogonalisation, so that of a difference keeps its digits."""
        mode = self.centre or 0
        return norm(centred(self, mode)[mode])

    def dense(self) -> Array:
        """Returns the array of all entries."""
        return entries(self).reshape(self.shape)

    def any(self) -> bool:
        return self.norm() > 0

    def view(self) -> "Train":
        return self

    def astype(self, dtype: Any) -> "Train":
        return with_centre([G.astype(dtype, copy=False) for G in self.cores], self.centre)

    def padded(self, *sizes: int) -> "Train":
        if sizes == self.shape:
            return self
        return with_centre([pad(G, len(G), size) for G, size in zip(self.cores, sizes)], self.centre)

    def __mul__(self, factor: Any) -> "Train":
        return with_core(self, mode := self.centre or 0, factor * self[mode])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Train":
        return self * (1 / divisor)

    def __neg__(self) -> "Train":
        return self * -1

    def __add__(self, other: "Train") -> "Train":
        """The ranks of its bonds are the sums of both."""
        cores = []
        for A, B in zip(self, other, strict=True):
            G = np.zeros((len(A) + len(B), A.shape[1], A.shape[2] + B.shape[2]), np.result_type(A, B))
            G[: len(A), :, : A.shape[2]] = A
            G[len(A) :, :, A.shape[2] :] = B
            cores.append(G)
        cores[0] = cores[0].sum(axis=0, keepdims=True)
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        return with_centre(cores, None)

    def __sub__(self, other: "Train") -> "Train":
        return self + -other


def with_centre(cores: list[Array], centre: int | None) -> Train:
    """Returns the train of cores that are known to fit each other, and to be orthonormal towards any centre."""
    train = object.__new__(Train)
    train.cores = cores
    train.centre = centre
    return train


def with_core(train: Train, mode: int, G: Array) -> Train:
    """Returns the train with another core in this mode."""
    return with_centre([*train.cores[:mode], G, *train.cores[mode + 1 :]], mode if train.centre == mode else None)


def centred(train: Train, mode: int) -> Train:
    """Returns the same tensor with cores that are orthonormal towards this mode."""
    if train.centre == mode or not train.size:
        return train if train.size else with_centre([np.zeros((1, n, 1), train.dtype) for n in train.shape], mode)
    cores = [*train]
    first, last = (0, len(train) - 1) if train.centre is None else (train.centre, train.centre)
    exponent = 0  # The scale is kept apart, as a product over many modes could overflow on its way.
    for k, following in (*((k, k + 1) for k in range(first, mode)), *((k, k - 1) for k in range(last, mode, -1))):
        G, H = (cores[j] if following > k else cores[j].T for j in (k, following))
        Q, R = qr(G.reshape(-1, G.shape[2]))
        power = max(math.frexp(norm(R))[1], -1000)
        exponent += power
        G = Q.reshape(*G.shape[:2], -1)
        H = (R * 2.0**-power @ H.reshape(len(H), -1)).reshape(-1, *H.shape[1:])
        cores[k], cores[following] = (G, H) if following > k else (G.T, H.T)
    cores[mode] = cores[mode] * np.exp2(exponent // 2) * np.exp2(exponent - exponent // 2)
    return with_centre(cores, mode)


def entries(train: Train, rows: Sequence[Array] = (), points: Sequence[int] = ()) -> Array:
    """Returns the entries of train x_0 rows[0] x_1 rows[1] ... as a matrix.

    The modes in `points` have equally many rows, and the matrix has a row for each of those. Its columns run over the
    other modes, the last one fastest.
    """
    T = np.ones((len(rows[points[0]]) if points else 1, 1, 1))
    for mode, G in enumerate(train):
        G = rows[mode] @ G if rows else G
        if mode in points:
            T = T @ G.transpose(1, 0, 2)
        else:
            T = (T @ G.reshape(len(G), -1)).reshape(len(T), T.shape[1] * G.shape[1], G.shape[2])
    return T[:, :, 0]


def train_inner(first: Train, second: Train) -> Any:
    """Returns the sum of conj(first) * second over all entries."""

    def extended(overlap: Array, cores: tuple[Array, Array]) -> Array:
        return np.tensordot(cores[0].conj(), np.tensordot(overlap, cores[1], 1), ([0, 1], [0, 1]))

    return reduce(extended, zip(first, second), np.ones((1, 1))).item()


def constant(value: Any, shape: Sequence[int]) -> Train:
    """Returns the train whose entries all have this value."""
    return Train([np.ones((1, n, 1)) for n in shape]) * value


def diagonal(size: int, modes: int) -> Train:
    """Returns the core with ones where all indices agree, which makes a sum of outer products of columns."""
    G = np.einsum("ij,jk->ijk", np.eye(size), np.eye(size))
    return Train([np.eye(size)[None], *[G] * (modes - 2), np.eye(size)[:, :, None]])


def as_train(S: Array | Train) -> Train:
    """Returns the same core as a train, by one singular value decomposition for each bond."""
    if isinstance(S, Train) or not S.any():
        return S if isinstance(S, Train) else constant(S.dtype.type(0), S.shape)
    cores = []
    rest = S.reshape(1, -1)
    for n in S.shape[:-1]:
        unfolded = rest.reshape(len(rest) * n, -1)
        U = dominant(unfolded, SPLITTING_ROUNDING * norm(S))
        cores.append(U.reshape(len(rest), n, -1))
        rest = U.conj().T @ unfolded
    return with_centre([*cores, rest[:, :, None]], S.ndim - 1)


def fits_an_array(shape: Sequence[int], entries: int = MOST_ARRAY_ENTRIES) -> bool:
    return len(shape) <= MOST_AXES and math.prod(shape) <= entries


def as_array(S: Array | Train) -> Array:
    """Returns the same core as an array."""
    if isinstance(S, Train) and not fits_an_array(S.shape):
        raise InputError(
            f"a core of the shape {S.shape} is too large for an array, which this equation or method needs"
        )
    return S.dense() if isinstance(S, Train) else S


def core_arrays(S: Core) -> dict[str, Array]:
    """Returns the arrays of a core in either format, by the names that they have in files."""
    return {f"core{mode}": G for mode, G in enumerate(S)} if isinstance(S, Train) else {"core": S}
