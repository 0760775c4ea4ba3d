"""The first doublings of a Hermitian Riccati equation with few inputs and outputs, in square-root form.

With W = C C^H and G = B B^H, the flow map of `doubling.py` follows Chandrasekhar's equations

    P' = (H - Y B B^H) P,    Y' = (P C) (P C)^H,    G_t' = (P^H B) (P^H B)^H.

So for short times Y = L L^H and G_t = M M^H have low rank, and a doubling needs only one product of full size.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, norm
from perk_dist.flows.doubling import Exponential, FlowMap, Riccati
from perk_dist.parallel.helpers import times

# Below this size the further calls cost more than the shorter products save.
LEAST_SIZE = 96
# Up to this share of full rank, a doubling is cheaper in this form.
MOST_RANK = 0.75
# I + N^H N loses the digits of the square of N = M^H L, and the plain doubling keeps more of them.
LARGEST_N = 10.0
# The series starts so many halvings below the Taylor radius. Its terms fall only like those of tanh, by 150 each, so
# that this many terms are exact to rounding there, and so is Gauss's rule with this many nodes.
SERIES_HALVINGS, SERIES_TERMS, GAUSS_NODES = 3, 8, 4
# Forming a Gram matrix and factorising it leaves errors of this size, relative to its diagonal.
GRAM_ROUNDING = 32 * EPS


def early_flows(equation: Riccati, t: float) -> Iterator[FlowMap]:
    """The flows over t, 2 t, 4 t, ... for as long as this form pays, which may be never. t is as in `short_flow`."""
    size = len(equation.H)
    if equation.K is not equation.H or size < LEAST_SIZE:
        return
    weights = equation.W, np.zeros_like(equation.W) if equation.G is None else equation.G
    C, B = roots = [_root(M) for M in weights]
    if not all(2 * root.shape[1] < MOST_RANK * size and _is_root(root, M) for root, M in zip(roots, weights)):
        return
    t /= 2**SERIES_HALVINGS
    flow = _short_flow(t * equation.H, t**0.5 * C, t**0.5 * B)
    for halvings in count(SERIES_HALVINGS, -1):
        if halvings <= 0:
            yield flow if equation.G is not None else replace(flow, G=None)
        assert flow.G is not None
        L, M = _root(flow.Y), _root(flow.G)
        N = adjoint(M) @ L
        if halvings <= 0 and not (max(N.shape) < MOST_RANK * size and norm(N) < LARGEST_N):
            return
        flow = _doubled(flow, L, M, N)


def _doubled(flow: FlowMap, L: Array, M: Array, N: Array) -> FlowMap:
    """With N = M^H L and Z = (I + Y G_t)^-1:  Z Y = L (I + N^H N)^-1 L^H,  and  G_t Z = M (I + N N^H)^-1 M^H."""
    P = flow.left.P
    inner, outer = (np.linalg.cholesky(np.eye(len(gram)) + gram) for gram in (_gram(N), _gram(adjoint(N))))
    new_Y = _solve_lower(inner, adjoint(times(P, L)))
    new_G = _solve_lower(outer, adjoint(times(adjoint(P), M)))
    squared = flow.left.after(flow.left, L @ adjoint(_solve_lower(outer, N)) @ new_G)
    return FlowMap(flow.Y + _gram(new_Y), flow.G + _gram(new_G), squared, squared)


def _short_flow(H: Array, C: Array, B: Array) -> FlowMap:
    """Over the time 1, from the Taylor coefficients of P, L = P C, M = P^H B and K = Y B."""
    P = change = H
    L, M, K = [C, H @ C], [B, adjoint(H) @ B], [np.zeros_like(B)]
    for j in range(1, SERIES_TERMS):
        K.append(_coefficient(L, [adjoint(B) @ part for part in L], j - 1) / j)  # K' = L (B^H L)^H
        P = (times(H, P) - _coefficient(K, M, j)) / (j + 1)  # P' = H P - K M^H
        change = change + P
        L.append(P @ C)
        M.append(adjoint(P) @ B)
    exponential = Exponential.near_identity(change)
    return FlowMap(_integral(L), _integral(M), exponential, exponential)


def _coefficient(U: list[Array], V: list[Array], j: int) -> Array:
    """Of t^j in U V^H."""
    return np.hstack(U[: j + 1]) @ adjoint(np.hstack(V[j::-1]))


def _integral(series: list[Array]) -> Array:
    """Of F F^H over (0, 1), where F has these Taylor coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_NODES)
    values = [np.polynomial.polynomial.polyval((1 + x) / 2, series) * (w / 2) ** 0.5 for x, w in zip(nodes, weights)]
    return _gram(adjoint(np.hstack(values)))


def _root(M: Array) -> Array:
    """L with L L^H = M for a semidefinite M, by Cholesky's method with pivoting. Each row keeps its own digits."""
    lengths = np.sqrt(M.diagonal().real.clip(min=0))
    scales = np.where(lengths > 0, lengths, np.inf)
    scaled = M / scales / scales[:, None]
    L, order, rank, _ = scipy.linalg.get_lapack_funcs("pstrf", (scaled,))(scaled, tol=GRAM_ROUNDING, lower=True)
    return lengths[:, None] * np.tril(L[:, :rank])[np.argsort(order)]


def _is_root(L: Array, M: Array) -> bool:
    """It is not if M is indefinite."""
    lengths = np.sqrt(abs(M.diagonal()))
    return bool((abs(M - L @ adjoint(L)) <= 4 * GRAM_ROUNDING * lengths * lengths[:, None]).all())


def _solve_lower(L: Array, B: Array) -> Array:
    return scipy.linalg.solve_triangular(L, B, lower=True, check_finite=False)


def _gram(X: Array) -> Array:
    """X^H X."""
    return adjoint(X) @ X
