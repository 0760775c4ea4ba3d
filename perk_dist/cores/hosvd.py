"""The higher-order singular value decomposition of a core (De Lathauwer, De Moor and Vandewalle, 2000). Local."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, norm
from perk_dist.cores.products import mode_dot, multi_mode_dot, unfold
from perk_dist.factorisations import triangle


class Hosvd(NamedTuple):
    """core x_0 vectors[0] x_1 vectors[1] ..., with orthonormal vectors and their singular `values` in each mode."""

    core: Array
    vectors: Sequence[Array]
    values: Sequence[Array] = ()
    at_limit: Sequence[bool] = ()  # for each mode, whether it has the highest rank that it may have

    @property
    def s(self) -> Array:
        """The singular values of the mode with the highest rank."""
        return max(self.values, key=len)

    @property
    def matrix(self) -> Array:
        """The array that it stands for."""
        return multi_mode_dot(self.core, self.vectors)


def mode_svd(S: Array, mode: int) -> tuple[Array, Array]:
    """Left singular vectors and values of an unfolding. By QR, as a Gram matrix would lose half the digits."""
    wide = unfold(S, mode)
    if not wide.size:
        return wide[:, :0], np.zeros(0)
    U, s, _ = np.linalg.svd(adjoint(triangle(adjoint(wide))), full_matrices=False)
    return U, s


def hosvd(S: Array, rank: Callable[[Array], int], most: Sequence[int] = ()) -> tuple[Hosvd, float]:
    """Each mode in turn keeps the `rank` of its singular values, up to its `most`. Also returns the norm dropped.

    That is the sequential truncation of Vannieuwenhoven, Vandebril and Meerbergen (2012).
    """
    vectors = []
    values = []
    dropped = []
    for mode in range(S.ndim):
        U, s = mode_svd(S, mode)
        kept = min(rank(s), most[mode]) if most else rank(s)
        vectors.append(U[:, :kept])
        values.append(s[:kept])
        dropped.append(norm(s[kept:]))
        S = mode_dot(S, adjoint(U[:, :kept]), mode)
    at_limit = [len(s) == limit for s, limit in zip(values, most)]
    return Hosvd(S, vectors, values, at_limit), norm(np.array(dropped))
