"""Factorisations of small matrices that a run makes in every step or round. Local.

They call LAPACK directly. At 24 columns, the checks and workspace queries of NumPy and SciPy add a fifth to a half.
"""

import numpy as np
from scipy.linalg import lapack

from perk_dist.arrays import Array, is_complex

# LAPACK applies reflections in blocks of so many, if it has the room.
BLOCK = 32


def eigh(H: Array) -> tuple[Array, Array]:
    """Returns the ascending eigenvalues and the eigenvectors of the Hermitian matrix with H's lower triangle."""
    if not H.size:
        return np.zeros(0), H
    values, Z, failed = (lapack.zheevd if is_complex(H) else lapack.dsyevd)(H, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, Z


def _room(S: Array) -> int:
    """Returns the workspace in which LAPACK can treat the columns of S in blocks."""
    return (BLOCK + 2) * (S.shape[1] + 1) + (2 * BLOCK + 1) ** 2


def _householder(S: Array) -> tuple[Array, Array]:
    """Returns R with the vectors v of the reflections I - tau v v^H below it, and each tau."""
    return (lapack.zgeqrf if is_complex(S) else lapack.dgeqrf)(S, _room(S))[:2]


def _upper(both: Array) -> Array:
    R = both[: min(both.shape)].copy("F")
    i = np.arange(min(both.shape))
    np.copyto(R.T[: len(R)], 0.0, where=i[:, None] < i)
    return R


def triangle(S: Array) -> Array:
    """Returns R of S = Q R."""
    return _upper(_householder(S)[0] if S.size else S)


def qr(S: Array) -> tuple[Array, Array]:
    """Returns Q and R of S = Q R, with no more orthonormal columns in Q than S has."""
    if not S.size:
        return S[:, :0], _upper(S)
    both, tau = _householder(S)
    return (lapack.zungqr if is_complex(S) else lapack.dorgqr)(both[:, : len(tau)], tau, _room(S))[0], _upper(both)


def pivoted_triangle(S: Array) -> tuple[Array, Array]:
    """Returns R and the order of the columns in S[:, order] = Q R.

    Each is the furthest from the span of those before it.
    """
    if not S.size:
        return _upper(S), np.arange(S.shape[1])
    both, order = (lapack.zgeqp3 if is_complex(S) else lapack.dgeqp3)(S, _room(S))[:2]
    return _upper(both), order - 1


def outside(P: Array, X: Array) -> Array:
    """Returns the part of X outside the independent columns of P, in orthonormal coordinates of its own."""
    if not (P.size and X.size):
        return X[P.shape[1] :]
    both, tau = _householder(P.astype(np.result_type(P, X), copy=False))
    reflect, adjoint = (lapack.zunmqr, "C") if is_complex(both) else (lapack.dormqr, "T")
    return reflect("L", adjoint, both[:, : len(tau)], tau, X, _room(X))[0][len(tau) :]
