"""Dense integrators for Z' = P Z + Z R + N(t, Z). Each maps (P, R, N, t, h, Z) to Z(t + h), in `steps` steps."""

from functools import cached_property
from math import factorial

import numpy as np
import scipy.sparse as sparse


class Operator:
    """A diagonalisable matrix, with its eigenvectors at hand."""

    def __init__(self, matrix):
        self.matrix = matrix

    @cached_property
    def modes(self):
        M = self.matrix.toarray() if sparse.issparse(self.matrix) else self.matrix
        if abs(M - M.T).max() <= 1e-12 * abs(M).max():
            values, vectors = np.linalg.eigh(M)
            return values, vectors, vectors.T
        values, vectors = np.linalg.eig(M)
        return values, vectors, np.linalg.inv(vectors)

    def exponential(self, h):
        values, vectors, inverse = self.modes
        return ((vectors * np.exp(h * values)) @ inverse).real


def phi(k, z):
    small = abs(z) < 0.1
    large, near = np.where(small, 1.0, z), np.where(small, z, 0.0)
    direct = (np.exp(large) - sum(large**j / factorial(j) for j in range(k))) / large**k
    return np.where(small, sum(near**j / factorial(j + k) for j in range(10)), direct)


def exponential_runge(P, R, N, t, h, Z, steps=1, order=2):
    """Exact if N is linear in t and does not depend on Z."""
    (a, left, left_inverse), (b, right, right_inverse), h = P.modes, R.modes, h / steps
    z = h * (a[:, None] + b)
    whole, first, second = np.exp(z), h * phi(1, z), h * phi(2, z)

    def slope(t, modes):
        return left_inverse @ N(t, (left @ modes @ right_inverse).real) @ right

    modes = left_inverse @ Z @ right
    for now in t + h * np.arange(steps):
        G = slope(now, modes)
        modes = whole * modes + first * G
        if order == 2:
            modes = modes + second * (slope(now + h, modes) - G)
    return (left @ modes @ right_inverse).real


def exponential_euler(P, R, N, t, h, Z, steps=1):
    return exponential_runge(P, R, N, t, h, Z, steps, order=1)


def classical_runge_kutta(P, R, N, t, h, Z, steps=1):
    """Explicit, of order 4. P and R may be None for zero."""

    def slope(t, Z):
        return N(t, Z) if P is None else P.matrix @ Z + Z @ R.matrix + N(t, Z)

    h = h / steps
    for now in t + h * np.arange(steps):
        k1 = slope(now, Z)
        k2 = slope(now + h / 2, Z + h / 2 * k1)
        k3 = slope(now + h / 2, Z + h / 2 * k2)
        Z = Z + h / 6 * (k1 + 2 * (k2 + k3) + slope(now + h, Z + h * k3))
    return Z
