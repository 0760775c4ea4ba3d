"""The last doublings of a Hermitian Riccati equation, after most modes have decayed and P has low rank."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part, norm, rank_for, spectral_norm
from perk_dist.flows.doubling import Exponential, FlowMap, solve
from perk_dist.parallel.helpers import times

# The doublings leave errors of about this size in P, relative to its norm.
NOISE = 32 * EPS
# For a smaller P, or with a larger share of full rank, the plain doubling is as fast.
SMALLEST_THIN, MOST_THIN = 96, 0.7


@dataclass(frozen=True, eq=False)
class DecayedFlow(FlowMap):
    """P = U V^H, where U has orthonormal columns."""

    U: Array
    V: Array

    @classmethod
    def of(cls, Y: Array, G: Array | None, U: Array, V: Array) -> "DecayedFlow":
        P = Exponential(U @ adjoint(V), None)
        return cls(Y, G, P, P, U, V)

    def __call__(self, S: Array) -> Array:
        return self._lifted(adjoint(self.V) @ self._damped(S, S @ self.V))

    def doubled(self) -> "DecayedFlow":
        """With Z = (I + Y G_t)^-1, the new P is U (V^H Z U) V^H, whose rank falls further."""
        U, V, G = self.U, self.V, self.G
        ZU, ZYV = np.hsplit(self._damped(self.Y, np.hstack([U, self.Y @ V])), 2)
        if G is not None:
            G = hermitian_part(G + V @ (adjoint(G @ U) @ ZU) @ adjoint(V))
        rotation, rest = _thin(adjoint(V) @ ZU @ adjoint(V))
        return self.of(self._lifted(adjoint(V) @ ZYV), G, U @ rotation, rest)

    def _damped(self, S: Array, X: Array) -> Array:
        """(I + S G_t)^-1 X."""
        return X if self.G is None else solve(np.eye(len(S)) + times(S, self.G), X)

    def _lifted(self, core: Array) -> Array:
        return hermitian_part(self.Y + self.U @ core @ adjoint(self.U))


def decayed(flow: FlowMap) -> DecayedFlow | None:
    """The same flow up to NOISE in P, if it pays to hold that in factors."""
    P, size = flow.left.P, len(flow.Y)
    if flow.left is not flow.right or size < SMALLEST_THIN:
        return None
    # Each mode that has not decayed beside the slowest adds about 1 to the square of the norm.
    if not norm(P) < (size / 2) ** 0.5 * min(1.0, spectral_norm(P)):
        return None
    U, V = _thin(P)
    return DecayedFlow.of(flow.Y, flow.G, U, V) if U.shape[1] <= MOST_THIN * size else None


def _thin(P: Array) -> tuple[Array, Array]:
    """U and V, by a QR factorisation with pivoting."""
    Q, R, order = scipy.linalg.qr(P, mode="economic", pivoting=True, check_finite=False)
    scale = norm(R) or 1.0
    rank = rank_for(np.linalg.norm(R / scale, axis=1), NOISE)
    return Q[:, :rank], adjoint(R[:rank, np.argsort(order)])
