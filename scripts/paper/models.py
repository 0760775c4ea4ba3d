"""The paper's problems, each with a reference solution that owes nothing to the package."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sparse
from numpy.linalg import norm
from scipy.integrate import solve_ivp

from paper.dense import Operator, exponential_runge, phi
from perk_dist import Equation, LowRank, Polynomial, Source, riccati

# Higher modes hold less than 1e-8 of the solution with a smooth source.
SINE_MODES = 2048


def diffusion(n, conductivity=np.ones_like):
    flux = conductivity((np.arange(n + 1) + 0.5) / (n + 1)) * (n + 1.0) ** 2
    return sparse.diags([flux[1:-1], -flux[:-1] - flux[1:], flux[1:-1]], [-1, 0, 1], format="csr")


def waves(n, count):
    angle = 2 * np.pi * np.arange(1, n + 1) / (n + 1)
    pairs = (np.sqrt(2) * wave(k * angle) for k in range(1, (count + 1) // 2) for wave in (np.cos, np.sin))
    return np.column_stack([np.ones(n), *pairs])


def random_basis(n, count):
    return np.linalg.qr(np.random.default_rng(0).standard_normal((n, count)))[0]


def factors(X):
    """(U, S, V) of a LowRank or of a dense matrix."""
    if isinstance(X, np.ndarray):
        return X, np.eye(X.shape[1]), np.eye(X.shape[1])
    return (X.U, np.diag(X.s), X.V) if isinstance(X, LowRank) else X


def distance(X, reference):
    U, S, V = factors(X)
    return norm(U @ S @ V.T - reference) / norm(reference)


def truncated(X, rank):
    U, s, Vt = np.linalg.svd(X)
    return LowRank(U[:, :rank], s[:rank], Vt[:rank].T)


def best_error(X, rank):
    s = scipy.linalg.svdvals(X)
    return norm(s[rank:]) / norm(s)


class Heat:
    """X' = A X + X A + C(t) from zero, with the time-dependent source or the constant random one."""

    span = (0.0, 1.0)

    def __init__(self, n, constant=False):
        self.n, self.A, self.rate = n, diffusion(n), 0.0 if constant else 4.0
        self.f = random_basis(n, 5) * 1e-2 ** np.arange(5) if constant else waves(n, 5)
        self.equation = Equation(self.A, terms=[Source(self.f, time=lambda t: np.exp(self.rate * t))])

    def G(self, t, K, L):
        return np.exp(self.rate * t) * self.f, self.f

    def start(self, rank):
        """Zero. The rivals need bases even so, and get the solution's own at t = 0.01."""
        U = scipy.fft.dst(truncated(self.modes(0.01), rank).U, type=1, axis=0, norm="ortho")
        return U, np.zeros((rank, rank)), U

    def modes(self, t):
        """The exact solution in the eigenvectors of A."""
        f = self._transform(self.f)
        values = -((2 * (self.n + 1) * np.sin(np.pi / (2 * self.n + 2) * np.arange(1, len(f) + 1))) ** 2)
        rates = values[:, None] + values
        return f @ f.T * (np.exp(self.rate * t) - np.exp(rates * t)) / (self.rate - rates)

    @cached_property
    def final(self):
        return self.modes(self.span[1])

    def error(self, X):
        U, S, V = factors(X)
        return distance((self._transform(U), S, self._transform(V)), self.final)

    def _transform(self, X):
        return scipy.fft.dst(X, type=1, axis=0, norm="ortho")[:SINE_MODES]


class Riccati:
    """X' = A X + X A + M^T M - X^2, from the value that zero reaches at t = 0.01."""

    span = (0.0, 0.1)

    def __init__(self, n=200):
        self.n, self.f = n, waves(n, 9)
        self.A = diffusion(n, lambda x: 2 + np.cos(2 * np.pi * x)) - sparse.eye(n)
        self.equation = riccati(self.A, sparse.eye(n), self.f.T)
        self.X0, self.final = self._from_zero(0.01), self._from_zero(0.11)

    def G(self, t, K, L):
        return np.hstack([self.f, -K @ (L.T @ K)]), np.hstack([self.f, L])

    def start(self, rank):
        return factors(truncated(self.X0, rank))

    def error(self, X):
        return distance(X, self.final)

    def _from_zero(self, t):
        """The difference from the steady state has an inverse that obeys a linear equation."""
        A, W = self.A.toarray(), self.f @ self.f.T
        steady = scipy.linalg.solve_continuous_are(A, np.eye(self.n), W, np.eye(self.n))
        for _ in range(2):  # Newton's method restores the last digits
            values, P = np.linalg.eigh(A - steady)
            residual = A @ steady + steady @ A + W - steady @ steady
            steady = steady - P @ (P.T @ residual @ P / (values[:, None] + values)) @ P.T
        Z, decay = -P.T @ steady @ P, P * np.exp(t * values)
        return steady + decay @ np.linalg.solve(np.eye(self.n) + Z * t * phi(1, 2 * t * values), Z) @ decay.T


class AllenCahn:
    span = (0.0, 10.0)

    def __init__(self, n=256):
        self.A = (
            0.01
            * (n / (2 * np.pi)) ** 2
            * sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - n, -1, 0, 1, n - 1], (n, n), format="csr")
        )
        self.equation = Equation(self.A, terms=[Polynomial([0, 1, 0, -1])])
        x = 2 * np.pi * np.arange(n) / n
        with np.errstate(all="ignore"):
            bump, pole = np.exp(-(np.tan(x) ** 2)), np.exp(abs(1 / np.sin(x / 2)))
        self.X0 = (bump[:, None] + bump) * np.outer(np.sin(x), np.sin(x)) / (1 + pole[:, None] + pole)

    def rk45(self, times):
        def slope(_, x):
            X = x.reshape(self.X0.shape)
            return (self.A @ X + X @ self.A + X - X * X * X).ravel()

        states = solve_ivp(slope, self.span, self.X0.ravel(), "RK45", times, rtol=1e-8, atol=1e-8).y
        return {t: x.reshape(self.X0.shape) for t, x in zip(times, states.T)}


class FivePhases:
    """The source is A X_i + X_i A for X_1, X_2 and X_1 again, with linear ramps. It starts at rest, at -X_1."""

    span = (0.0, 1.0)

    def __init__(self, n=128):
        self.A, Q = diffusion(n), random_basis(n, 9)
        first, second = 1e-2 ** np.arange(9), 1e-1 ** np.arange(9)
        self.initial = LowRank(Q, -first, Q)
        self.sources = [
            Source(np.hstack([self.A @ Q, Q]), np.hstack([Q * s, self.A @ Q * s]), time)
            for s, time in ((first, lambda t: 1 - self._blend(t)), (second, self._blend))
        ]
        self.equation = Equation(self.A, terms=self.sources)

    @staticmethod
    def _blend(t):
        return np.interp(t, [0.2, 0.4, 0.6, 0.8], [0.0, 1.0, 1.0, 0.0])

    def exact(self, times):
        """The times must include the corners of the ramps."""
        A, (U, S, V) = Operator(self.A), factors(self.initial)

        def C(t, _):
            return sum(source.time(t) * source.left @ source.right.T for source in self.sources)

        solutions = {times[0]: U @ S @ V.T}
        for t, following in pairwise(times):
            solutions[following] = exponential_runge(A, A, C, t, following - t, solutions[t])
        return solutions
