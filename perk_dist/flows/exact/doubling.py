"""The exact flow of S' = H S + S K^H + W - S G S over a time t, as a map of the start:

    S(0) -> Y + P S(0) (I + G_t S(0))^-1 R^H.

For a tiny t it comes from the exponential of the Hamiltonian. Longer times come by doubling (B. D. O. Anderson, 1978),
so the cost is the logarithm of the stiffness. Without G it is the flow of a Sylvester equation.
"""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np
from scipy.linalg import get_lapack_funcs

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part, one_norm, spectral_norm
from perk_dist.cores.truncation import Factors
from perk_dist.parallel.helpers import by_columns, times
from perk_dist.reduced.phi import Exponential, small_expm1


@dataclass(frozen=True, eq=False)
class FlowMap:
    """`right` is `left` if the equation is symmetric."""

    Y: Array
    G: Array | None
    left: Exponential
    right: Exponential

    def __call__(self, S: Array) -> Array:
        if self.G is not None:
            S = solve(np.eye(len(S)) + times(S, self.G), S)
        return self._tidy(self.Y + times(times(self.left.P, S), adjoint(self.right.P)))

    def of_factors(self, start: Factors) -> Array:
        """The weights stay apart, so that a huge one does not round the others away."""
        root = np.sqrt(abs(start.s))
        U = start.U * root
        V = start.V * (root * np.sign(start.s))
        carried = adjoint(self.right.P @ V)
        if self.G is not None:
            capacitance = np.eye(len(root)) + adjoint(V) @ self.G @ U
            scales = np.sqrt(np.maximum(abs(capacitance.diagonal()), 1.0))[:, None]
            carried = solve(capacitance / scales / adjoint(scales), carried / scales) / scales
        return self._tidy(self.Y + self.left.P @ U @ carried)

    def after(self, first: "FlowMap") -> "FlowMap":
        """Returns the flow over the sum of the two times."""
        symmetric = self.left is self.right
        P = self.left.P
        R = self.right.P
        if self.G is None or first.G is None:
            left = self.left.after(first.left)
            return FlowMap(self(first.Y), None, left, left if symmetric else self.right.after(first.right))
        ZY = solve(np.eye(len(P)) + times(first.Y, self.G), first.Y)
        GP = times(self.G, first.left.P)
        GR = GP if symmetric else times(adjoint(self.G), first.right.P)
        loss = times(ZY, GP)
        left = self.left.after(first.left, loss)
        right = left if symmetric else self.right.after(first.right, times(adjoint(ZY), GR))
        G = first.G + times(adjoint(GR), first.left.P - loss)
        return FlowMap(self._tidy(self.Y + times(times(P, ZY), adjoint(R))), self._tidy(G), left, right)

    @cached_property
    def growth(self) -> float:
        """The geometric mean of the norms of P and R."""
        left = one_norm(self.left.P)
        return left if self.left is self.right else sqrt(left * one_norm(self.right.P))

    def escapes(self, S: Array) -> bool:
        """Returns whether I + S G_t has passed through a singular matrix, as it does where the solution is infinite."""
        if self.G is None or not S.size:
            return False
        if not np.isfinite(product := S @ self.G).all():
            return True
        values = np.linalg.eigvals(product)
        return bool(((values.real <= -1) & (abs(values.imag) <= sqrt(EPS) * abs(values))).any())

    def _tidy(self, S: Array) -> Array:
        return hermitian_part(S) if self.left is self.right else S


@dataclass(frozen=True, eq=False)
class Riccati:
    """S' = H S + S K^H + W - S G S. If K is H, then W, G and S are Hermitian."""

    H: Array
    K: Array
    W: Array
    G: Array | None = None

    @cached_property
    def rate(self) -> float:
        """The norm of the Hamiltonian, once W is scaled against G."""
        coupling = 0.0 if self.G is None else sqrt(spectral_norm(self.W)) * sqrt(spectral_norm(self.G))
        return max(spectral_norm(self.H), spectral_norm(self.K)) + coupling

    def about(self, centre: Array) -> "Riccati":
        """Returns the equation of S - centre, whose linear part is the closed loop."""
        assert self.G is not None
        H: Array = self.H - centre @ self.G
        K: Array = H if self.K is self.H else self.K - adjoint(centre) @ adjoint(self.G)
        W = H @ centre + centre @ adjoint(self.K) + self.W
        return Riccati(H, K, hermitian_part(W) if K is H else W, self.G)

    def short_flow(self, t: float) -> FlowMap:
        """Returns the flow for t * rate within the Taylor radius. S = V U^-1, where (U, V) follows the Hamiltonian."""
        k, l = self.W.shape
        G = np.zeros((l, k)) if self.G is None else self.G
        D = small_expm1(t * np.block([[-adjoint(self.K), G], [self.W, self.H]]))
        inverse = solve(np.eye(l) + D[:l, :l], np.eye(l))
        Y = D[l:, :l] @ inverse
        left = Exponential.near_identity(D[l:, l:] - Y @ D[:l, l:])
        right = left if self.K is self.H else Exponential.near_identity(-adjoint(D[:l, :l] @ inverse))
        return FlowMap(Y, None if self.G is None else inverse @ D[:l, l:], left, right)


def solve(A: Array, B: Array) -> Array:
    """Returns A^-1 B, which is not finite if A is singular."""
    return by_columns(_solve, A, B) if B.size else B


def _solve(A: Array, B: Array) -> Array:
    *_, X, singular = get_lapack_funcs("gesv", (A, B))(A, B)
    return X * np.nan if singular else X
