"""The higher-order singular value decomposition of a core (De Lathauwer, De Moor and Vandewalle, 2000). Local."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, norm
from perk_dist.cores.products import mode_dot, multi_mode_dot, unfold
from perk_dist.cores.train import Core, Train, centred, with_centre
from perk_dist.factorisations import triangle


class Hosvd(NamedTuple):
    """core x_0 vectors[0] x_1 vectors[1] ..., with orthonormal vectors and their singular `values` in each mode."""

    core: Core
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


def mode_svd(S: Core, mode: int) -> tuple[Array, Array]:
    """Returns the left singular vectors and values of an unfolding, by QR. A Gram matrix would lose digits."""
    wide = unfold(S, mode)
    if not wide.size:
        return wide[:, :0], np.zeros(0)
    U, s, _ = np.linalg.svd(adjoint(triangle(adjoint(wide))), full_matrices=False)
    return U, s


def hosvd(S: Core, rank: Callable[[Array], int], most: Sequence[int] = ()) -> tuple[Hosvd, float]:
    """Each mode in turn keeps the `rank` of its singular values, up to its `most`. Also returns the norm dropped.

    That is the sequential truncation of Vannieuwenhoven, Vandebril and Meerbergen (2012). A train also has each of
    its bonds cut by that rule.
    """
    vectors = []
    values = []
    dropped = []
    for mode in range(S.ndim):
        S = centred(S, mode) if isinstance(S, Train) else S
        U, s = mode_svd(S, mode)
        kept = min(rank(s), most[mode]) if most else rank(s)
        vectors.append(U[:, :kept])
        values.append(s[:kept])
        dropped.append(norm(s[kept:]))
        S = mode_dot(S, adjoint(U[:, :kept]), mode)
        if isinstance(S, Train) and S.size and mode + 1 < S.ndim:
            S, s = across_bond(S, rank)
            dropped.append(norm(s[len(S[mode + 1]) :]))
    at_limit = [len(s) == limit for s, limit in zip(values, most)]
    return Hosvd(S, vectors, values, at_limit), norm(np.array(dropped))


def cuts(S: Core) -> int:
    """Returns how many truncations `hosvd` makes of this core. The squares of their errors add up."""
    return 2 * S.ndim - 1 if isinstance(S, Train) else S.ndim


def across_bond(S: Train, rank: Callable[[Array], int]) -> tuple[Train, Array]:
    """Moves the centre to the next mode, and cuts the bond between them. Also returns all its singular values."""
    mode = S.centre or 0
    G = S[mode]
    U, s, Vt = np.linalg.svd(G.reshape(-1, G.shape[2]), full_matrices=False)
    kept = max(rank(s), 1)
    pair = U[:, :kept].reshape(*G.shape[:2], kept), np.tensordot(s[:kept, None] * Vt[:kept], S[mode + 1], 1)
    return with_centre([*S.cores[:mode], *pair, *S.cores[mode + 2 :]], mode + 1), s


def bond_values(S: Train) -> list[Array]:
    """Returns the singular values at each bond of a train that has entries."""
    values = []
    S = centred(S, 0)
    for _ in S.bonds:
        S, s = across_bond(S, len)
        values.append(s)
    return values
