"""Constrained systems, and their reductions to ordinary ones by dense algebra."""

from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from oracles import data, dense, laplacian


class Reduced(NamedTuple):
    """z' = A z + B u and y = C z. The state is `states` z, and X of a Riccati equation is `duals` Z `duals`^T."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    states: np.ndarray
    duals: np.ndarray


def index_1(A, B, C, E, k):
    """The first k unknowns are the differential ones."""
    A, B, C, inverse = sparse.csr_matrix(A), dense(B), dense(C), np.linalg.inv(dense(sparse.csr_matrix(E)[:k, :k]))
    solve = sparse.linalg.splu(A[k:, k:].tocsc()).solve
    follow, embed = -solve(dense(A[k:, :k])), np.eye(A.shape[0], k)
    a, b = A[:k, :k] + A[:k, k:] @ follow, B[:k] - A[:k, k:] @ solve(B[k:])
    return Reduced(inverse @ np.asarray(a), inverse @ b, C[:, :k] + C[:, k:] @ follow, embed, embed @ inverse.T)


def index_2(A, G, M, B, C):
    """In a basis of the velocities without divergence."""
    Z = scipy.linalg.null_space(dense(G).T, 1e-10)
    Z = Z @ np.linalg.inv(np.linalg.cholesky(Z.T @ (M @ Z))).T
    padded = np.vstack([Z, np.zeros((G.shape[1], Z.shape[1]))])
    return Reduced(Z.T @ (A @ Z), Z.T @ dense(B), dense(C) @ Z, padded, padded)


def saddle_point(A, G, M, B, C):
    p = G.shape[1]
    E = sparse.block_diag([M, sparse.csr_matrix((p, p))], "csr")
    return (
        sparse.bmat([[A, G], [G.T, None]], "csr"),
        np.pad(dense(B), ((0, p), (0, 0))),
        np.pad(dense(C), ((0, 0), (0, p))),
        E,
    )


def cavity(n, growth=0.0):
    """Stokes flow in a closed square, on a staggered grid of n x n cells. Returns A, G, M, B and C."""
    across, along, difference = laplacian(n - 1), laplacian(n), n * sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    A = sparse.block_diag([sparse.kronsum(along, across), sparse.kronsum(across, along)]) / 20
    G = sparse.vstack([sparse.kron(difference, sparse.eye(n)), sparse.kron(sparse.eye(n), difference)], "csr")
    place = np.linspace(0, 1, A.shape[0])
    B = np.column_stack([np.sin(np.arange(len(place)) % n * 6 / n + 3 * place), place < 0.1]) * 1.0
    M = sparse.diags(1 + place / 2)
    return (A + growth * M).tocsr(), G, M, B, np.cos(9 * place + np.arange(len(place)) % n / n)[None] / n


def power_grid():
    A11, A12, A21, A22, E11, B, C = (
        scipy.io.mmread(data(f"power-grid/{name}.mtx")).tocsr()
        for name in ("A11", "A12", "A21", "A22", "E11", "B", "C")
    )
    return (
        sparse.bmat([[A11 + (1e4 - 0.08) * E11, A12], [A21, A22]], "csr"),
        B,
        C,
        sparse.block_diag([E11, 0 * A22], "csr"),
    )
