"""Dense references that share no code with the package."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sparse
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parent.parent


def data(name):
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir() and not os.environ.get("CI"):
        pytest.skip("the public test data is not beside the checkout")
    return folder / name


def error(X, reference):
    X = X.dense() if hasattr(X, "dense") else X
    scale = abs(reference).max() or 1.0
    return np.linalg.norm((X - reference) / scale) / (np.linalg.norm(reference / scale) or 1.0)


def dense(A):
    return A.toarray() if sparse.issparse(A) else 1.0 * np.asarray(A)


def grid(n):
    return np.arange(1, n + 1) / (n + 1)


def laplacian(n, convection=0.0, ends="dirichlet"):
    d, c = (n + 1.0) ** 2, convection * (n + 1) / 2
    A = sparse.diags([d + c, -2 * d, d - c], [-1, 0, 1], (n, n), format="csr" if ends == "dirichlet" else "lil")
    if ends == "neumann":
        A[0, 0], A[-1, -1] = -d + c, -d - c
    if ends == "periodic":
        A[0, -1] += d + c
        A[-1, 0] += d - c
    return A.tocsr()


def mass_matrix(n, seed=0):
    """Of linear elements on an uneven mesh."""
    widths = np.random.default_rng(seed).uniform(0.5, 2.0, n + 1)
    return sparse.diags([widths[1:-1] / 6, (widths[:-1] + widths[1:]) / 3, widths[1:-1] / 6], [-1, 0, 1], format="csr")


def integrate(A, B, G, span, X0=None, E=None, F=None):
    """E X' F = A X F + E X B + G(t, X) by an explicit Runge-Kutta method with tiny steps."""
    A, B = dense(A), dense(B)
    shape = (len(A), len(B))
    left, right = (np.eye(size) if M is None else np.linalg.inv(dense(M)) for M, size in zip((E, F), shape))
    A, B = left @ A, B @ right

    def slope(t, x):
        X = x.reshape(shape)
        return (A @ X + X @ B + left @ G(t, X) @ right).ravel()

    start = np.zeros(shape) if X0 is None else X0
    return solve_ivp(slope, span, start.ravel(), "DOP853", [span[1]], rtol=1e-12, atol=1e-15).y.reshape(shape)


def linear_solution(A, B, C, t, rate=0.0, X0=None):
    """X' = A X + X B + exp(rate t) C, through an algebraic Sylvester equation."""
    A, B = (dense(M).astype(np.result_type(dense(A), dense(B), C)) for M in (A, B))
    P = scipy.linalg.solve_sylvester(A - rate * np.eye(len(A)), B, -C)
    return np.exp(rate * t) * P + scipy.linalg.expm(t * A) @ ((0 if X0 is None else X0) - P) @ scipy.linalg.expm(t * B)


def symmetric_solution(A, B, C, t):
    """X' = A X + X B + C from zero, for symmetric A and B that may be singular."""
    (a, P), (b, R) = np.linalg.eigh(dense(A)), np.linalg.eigh(dense(B))
    return P @ (t * scipy.special.exprel(t * (a[:, None] + b)) * (P.T @ C @ R)) @ R.T


def heat_error(X, f, t, rate=4.0, modes=1500):
    """Of the whole factors (U, s, V), for the Dirichlet Laplacian and the source exp(rate t) f f^T."""
    U, s, V = X
    n = len(f)
    values = -((2 * (n + 1) * np.sin(np.pi / 2 * grid(n)[:modes])) ** 2)
    U, V, f = (scipy.fft.dst(block, type=1, axis=0, norm="ortho")[:modes] for block in (U, V, f))
    rates = values[:, None] + values
    return error((U * s) @ V.T, (f @ f.T) * (np.exp(rate * t) - np.exp(rates * t)) / (rate - rates))


def heat_source(n):
    angle = 2 * np.pi * grid(n)
    return np.column_stack([np.ones(n), *(np.sqrt(2) * wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin))])


def riccati_solution(A, B, C, t, E=None, Q=1.0, R=1.0, X0=None):
    """By doubling the time of the exact flow X -> W + Phi^T X (I + S X)^-1 Phi, from the Hamiltonian's exponential."""
    A, B, C = dense(A), dense(B), dense(C)
    n = len(A)
    Q, R = (np.eye(size) * M if np.isscalar(M) else M for M, size in ((Q, len(C)), (R, B.shape[1])))
    inverse = np.eye(n) if E is None else np.linalg.inv(dense(E))
    A, C = A @ inverse, C @ inverse
    S, W = B @ np.linalg.solve(R, B.T), C.T @ Q @ C
    scale = np.sqrt(np.linalg.norm(W) / np.linalg.norm(S))
    hamiltonian = np.block([[-A, S * scale], [W / scale, A.T]])
    doublings = max(0, int(np.log2(t * np.linalg.norm(hamiltonian, 1))) + 2)
    flow = scipy.linalg.expm(t / 2**doublings * hamiltonian)
    Phi = np.linalg.inv(flow[:n, :n])
    S, W = Phi @ flow[:n, n:], flow[n:, :n] @ Phi
    for _ in range(doublings):
        M = np.linalg.inv(np.eye(n) + S @ W)
        Phi, S, W = Phi @ M @ Phi, S + Phi @ M @ S @ Phi.T, W + Phi.T @ W @ M @ Phi
    start = np.zeros((n, n)) if X0 is None else X0 / scale
    return scale * (W + Phi.T @ start @ np.linalg.solve(np.eye(n) + S @ start, Phi))


def exponential_step(name, c2, L, G, t, x, h):
    """One dense step for x' = L x + G(t, x)."""

    def phis(tau):
        n = len(L)
        top = scipy.linalg.expm(np.block([[tau * L, np.eye(n, 2 * n)], [np.zeros((2 * n, n)), np.eye(2 * n, k=n)]]))
        return top[:n, :n], top[:n, n : 2 * n], top[:n, 2 * n :]

    (whole, phi1, phi2), (part, phi1_part, _) = phis(h), phis(c2 * h)
    g = G(t, x)
    change = G(t + c2 * h, part @ x + c2 * h * phi1_part @ g) - g
    correction = {"euler": 0 * change, "runge": phi2 @ change / c2, "runge-phi1": phi1 @ change / (2 * c2)}[name]
    return whole @ x + h * (phi1 @ g + correction)


def allen_cahn(n, t):
    x = 2 * np.pi * np.arange(n) / n
    X, Y = np.meshgrid(x, x, indexing="ij")
    with np.errstate(all="ignore"):
        start = (np.exp(-(np.tan(X) ** 2)) + np.exp(-(np.tan(Y) ** 2))) * np.sin(X) * np.sin(Y)
        start /= 1 + np.exp(abs(1 / np.sin(-X / 2))) + np.exp(abs(1 / np.sin(-Y / 2)))
    A = 0.01 * (n / (2 * np.pi * (n + 1))) ** 2 * laplacian(n, ends="periodic")

    def slope(_, u):
        U = u.reshape(n, n)
        return (A @ U + (A @ U.T).T + U - U * U * U).ravel()

    return solve_ivp(slope, (0, t), start.ravel(), "DOP853", [t], rtol=1e-10, atol=1e-13).y.reshape(n, n)


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]
