"""Random control problems in mixed units, with references that are computed in tame ones."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from oracles import grid, laplacian, riccati_solution
from scipy.integrate import solve_ivp


class Plant(NamedTuple):
    A: object
    B: np.ndarray
    C: np.ndarray
    R: float
    start: object
    end: float
    X: np.ndarray

    @property
    def K(self):
        return self.B.T @ self.X / self.R


def small_plant(seed):
    """Stable or not, with units from 1e-4 to 1e4, R from 1e-8 to 100, and a start whose weights spread over 1e8."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 9))
    A = random.standard_normal((n, n)) * (random.random((n, n)) < random.choice([0.4, 1.0]))
    A -= (np.linalg.eigvals(A).real.max() + random.uniform(-1, 1)) * np.eye(n)
    B, C = random.standard_normal((n, random.integers(1, 3))), random.standard_normal((random.integers(1, 3), n))
    R, end = 10 ** random.uniform(-8, 2), 10 ** random.uniform(-1, 1)
    directions = np.eye(n) if random.random() < 0.5 else np.linalg.qr(random.standard_normal((n, n)))[0]
    start = (directions * 10 ** random.uniform(-4, 4, n)) @ directions.T * (random.random() < 0.8)
    units = 10 ** random.uniform(-4, 4, n)
    # With the inputs on the first states alone, B^T X is read off and not left to cancellation.
    Z, triangle = np.linalg.qr(B, mode="complete")
    a, W, G = Z.T @ A @ Z, Z.T @ C.T @ C @ Z, triangle @ triangle.T / R

    def slope(_, y):
        X = y.reshape(n, n)
        return (a.T @ X + X @ a + W - X @ G @ X).ravel()

    def jacobian(_, y):
        X = y.reshape(n, n)
        return np.kron(a.T - X @ G, np.eye(n)) + np.kron(np.eye(n), (a - G @ X).T)

    found = solve_ivp(slope, (0, end), (Z.T @ start @ Z).ravel(), "LSODA", [end], jac=jacobian, rtol=1e-11, atol=1e-15)
    X, outer = Z @ found.y.reshape(n, n) @ Z.T, np.outer(units, units)
    return Plant(A * units / units[:, None], B / units[:, None], C * units, R, start * outer, end, X * outer)


def large_plant(seed, kind, n=300):
    """Sparse, with each state in a random unit. Returns the plant and its mass matrix."""
    random, x = np.random.default_rng(seed), grid(n)
    if kind == "plate":
        side = int(n**0.5)
        A, n = 0.05 * sparse.kronsum(laplacian(side, 4.0), laplacian(side)), side**2
        x = grid(n)
    elif kind == "modes":
        rates = np.geomspace(1, 300, n // 2)
        A = sparse.block_diag([[[0, 1], [-w * w, -w]] for w in rates])
    else:
        A = 0.05 * laplacian(n, 6.0 if kind == "convection" else 0.0) + random.choice([0.0, 3.0]) * sparse.eye(n)
    B, C = np.column_stack([x < 0.2, abs(x - 0.7) < 0.1]) * 1.0, (abs(x - 0.45) < 0.1)[None] / n**0.5
    C = C + (kind == "modes") * np.cos(3 * x) / n**0.5
    R, units = 10 ** random.uniform(-6, 0), 10 ** random.uniform(-4, 4, n)
    E, D = None, sparse.diags(units)
    if kind == "mass":
        E = sparse.diags([1 / 6, 2 / 3, 1 / 6], [-1, 0, 1], (n, n))
        X = riccati_solution(A, B, C, 1.0, E, R=R)
        return Plant(D @ A @ D, D @ B, C * units, R, None, 1.0, X / np.outer(units, units)), D @ E @ D
    X = riccati_solution(A, B, C, 1.0, R=R) * np.outer(units, units)
    return Plant(sparse.diags(1 / units) @ A @ D, B / units[:, None], C * units, R, None, 1.0, X), E
