"""The steady state of a small linear equation with products, from its matrix on vec(S).

Master, Fokker-Planck and Lindblad equations are singular: each left null vector is a quantity that they conserve, such
as the mass or the trace. The limit has those of the start. It is solved for, so a plateau does not hide it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from perk_dist.arrays import EPS, Array, adjoint, hermitian_part, narrowed, norm
from perk_dist.cores.products import Operator, dense
from perk_dist.flows.steady.newton import Accuracy, Steady, at_rest, refined, slowest_rate
from perk_dist.flows.steady.obstacles import Obstacle, source_of
from perk_dist.parallel.deadline import overdue, stop_for
from perk_dist.reduced.equation import ReducedEquation

Factorisation = Callable[[Array, bool], Array]  # takes a block, and whether to solve with the adjoint

# A dense factorisation of this size takes about two seconds.
MOST_DENSE = 5000
# With a smaller part of its entries, the matrix is factorised as a sparse one.
SPARSE_PART = 0.02
# The search for invariants ends at so many, as each one is a dense column of the size of the core.
MOST_INVARIANTS = 512
# Each inverse iteration divides what is not neutral by its rate over the resolution: by 1e16 in all, at a ratio of 500.
INVERSE_ITERATIONS = 6
# The search for eigenvectors that do not decay takes so many solves at each pole.
ARNOLDI_STEPS = 10
# Its poles lie this far apart.
POLE_RATIO = 100.0
# It follows up Ritz values that are damped by less than this part of their modulus.
LIGHTLY_DAMPED = 0.05
# Its poles are this part of a rate, which keeps them off a real eigenvalue of that size.
OFF_EIGENVALUE = 0.7
# Inverse iteration gets an eigenpair to this relative accuracy, so a smaller part of a transient may not be there.
PAIR_ACCURACY = 1e-9
# A real part this many times the residual has a sure sign, unless the eigenvalue is very ill conditioned.
SURE_SIGN = 100.0


class Kronecker:
    """L vec(S) = vec(H S + S K^H + the products), with the rows of S one after the other."""

    def __init__(self, equation: ReducedEquation, trace: Array | None = None) -> None:
        """With `trace`, the sum of trace * S is kept, as the equation kept it before it was projected."""
        self.equation = equation
        (k, l) = equation.shape
        products = [
            (term.factor(0.0), _or_identity(term.matrices[0], k), _or_identity(term.matrices[1], l))
            for term in equation.products
        ]
        H, K = (mode.matrix for mode in equation.modes)
        if trace is not None:
            # What leaks out of the basis is given back, which makes the projection a Lindblad equation again.
            leak = 2 * hermitian_part(trace @ H) + sum(factor * adjoint(R) @ trace @ L for factor, L, R in products)
            H = K = H - np.linalg.solve(trace, leak) / 2
        self._pairs = [(H, np.eye(l)), (np.eye(k), K.conj()), *((factor * L, R.conj()) for factor, L, R in products)]
        entries = sum(np.count_nonzero(L) * np.count_nonzero(R) for L, R in self._pairs)
        self.size = k * l
        self.is_sparse = entries < SPARSE_PART * (k * l) ** 2
        self.resolution = 0.0  # rates below it are zero; `limit` finds it, and the left null vectors
        self.invariants = np.zeros((self.size, 0))

    @cached_property
    def matrix(self) -> Any:
        if self.is_sparse:
            return sum(sparse.kron(sparse.coo_matrix(left), right) for left, right in self._pairs)
        return sum(np.kron(left, right) for left, right in self._pairs)

    @cached_property
    def scale(self) -> float:
        return float(abs(self.matrix).sum(axis=1).max()) if self.size else 0.0

    def limit(self, start: Array, accuracy: Accuracy) -> Steady:
        """Returns the steady state to which the start tends, or none if there are too many invariants.

        It does not look for eigenvectors that grow or oscillate.
        """
        source = source_of(self.equation).ravel()
        L = self.matrix
        self.resolution = resolution = max(accuracy.resolution, 16 * EPS * self.scale) or 1.0
        solver = self._factorised(resolution)
        if (found := self._null_spaces(solver)) is None:
            return Steady(None)
        Z, Y, slowest = found
        self.invariants = Y

        def neutral_part(x: Array) -> Array:
            return Z @ np.linalg.solve(adjoint(Y) @ Z, adjoint(Y) @ x)

        def correction(S: Array) -> Array:
            r = L @ S.ravel() + source
            D = solver(r - neutral_part(r), False)
            return self._shaped(D - neutral_part(D))

        S, step = refined(self._shaped(neutral_part(start.ravel())), correction, accuracy)
        if S is None:
            return Steady(None)
        drift = neutral_part(L @ S.ravel() + source)
        if not at_rest(drift, S, source, resolution, slowest):
            return Steady(None, suspects=[Obstacle("persists", 0.0)], conserves=True)
        # Rounding in the entries makes even a conserved quantity drift.
        # That shifts the balance of the slowest eigenvectors.
        step = max(step, norm(drift) / (slowest * norm(S) or math.inf))
        return Steady(S, step, slowest, self.equation.linearised(0.0, S), conserves=bool(Z.shape[1]))

    def restless_vector(self, transient: Array, slowest: float) -> Obstacle | None:
        """Searches this transient for an eigenvector that grows or swings for ever. Call it after `limit`."""
        if self._is_markov() or not transient.any() or slowest == math.inf:
            return None
        L = self.matrix
        Q = (transient.ravel() / norm(transient))[:, None]
        count = 1 + math.ceil(math.log(max(self.scale / slowest, 1.0), POLE_RATIO))
        for pole in np.geomspace(OFF_EIGENVALUE * slowest, OFF_EIGENVALUE * self.scale, count).tolist():
            solver = self._factorised(pole)
            for _ in range(ARNOLDI_STEPS):
                Q = _extended(Q, solver(Q[:, -1], False))
        values, vectors = np.linalg.eig(adjoint(Q) @ (L @ Q))
        angles = np.where(abs(values) > slowest / 2, values.real / (abs(values) + slowest), -np.inf)
        for j in [j for j in np.argsort(-angles) if values[j].imag >= 0 or np.iscomplexobj(L)][:3]:
            if angles[j] > -LIGHTLY_DAMPED and (found := self._followed_up(values[j], Q @ vectors[:, j], transient)):
                return found
        return None

    def _followed_up(self, value: complex, x: Array, transient: Array) -> Obstacle | None:
        """Improves a suspect by Rayleigh quotient iteration, until the pair is exact up to rounding."""
        for _ in range(INVERSE_ITERATIONS):
            solver = self._factorised(narrowed(value + self.resolution + PAIR_ACCURACY / 10 * abs(value)))
            x = solver(x if value.imag or np.iscomplexobj(self.matrix) else x.real, False)
            x = x / norm(x)
            value = complex(np.vdot(x, image := self.matrix @ x))
            if (error := norm(image - value * x)) <= self.resolution + PAIR_ACCURACY * abs(value.real):
                y = solver(x, True)
                condition = norm(y) / abs(np.vdot(y, x))
                if value.real > condition * (error + EPS * self.scale) + self.resolution:
                    return Obstacle("grows", value)
                if value.real > 2 * self.resolution:
                    break
                excited = abs(np.vdot(y, transient.ravel())) > PAIR_ACCURACY * norm(y) * norm(transient)
                swings = abs(value.real) <= self.resolution < abs(value.imag)
                return Obstacle("persists", value) if excited and swings else None
            if value.real < -SURE_SIGN * error:
                break
        return Obstacle("may grow", value) if value.real > max(SURE_SIGN * error, 2 * self.resolution) else None

    def _is_markov(self) -> bool:
        """Rates of flow that create no mass allow neither growth nor undamped oscillation, by Gershgorin's discs."""
        L = self.matrix
        excess = np.asarray(abs(L).sum(axis=0)).ravel() + 2 * np.minimum(L.diagonal().real, 0)
        return not np.iscomplexobj(L) and bool((excess <= self.resolution).all())

    def _null_spaces(self, solver: Factorisation) -> tuple[Array, Array, float] | None:
        """Returns the right and the left null space, and the slowest rate beside those, by inverse iteration."""
        width = 4
        while True:
            width = min(width, self.size)
            Z, count, slowest = self._slow_space(solver, width, False)
            if count < width or width == self.size:
                return Z[:, :count], self._slow_space(solver, width, True)[0][:, :count] if count else Z[:, :0], slowest
            if (width := 4 * width) > 2 * MOST_INVARIANTS:
                return None

    def _slow_space(self, solver: Factorisation, width: int, transposed: bool) -> tuple[Array, int, float]:
        """Returns the slowest Schur vectors with the neutral ones first, how many those are, and the next rate."""
        X = np.random.default_rng(0).standard_normal((self.size, width)).astype(self.equation.dtype)
        for _ in range(INVERSE_ITERATIONS):
            X = np.linalg.qr(solver(X, transposed))[0]
        # The eigenvalue 1 / (resolution - rate) of the inverse is above this for a neutral eigenvector.
        least = 1 / (2 * self.resolution)

        def neutral(real: complex, imag: float = 0.0) -> bool:
            return abs(real + 1j * imag) > least

        T, U, count = scipy.linalg.schur(adjoint(X) @ solver(X, transposed), sort=neutral)
        return X @ U, count, slowest_rate(self.resolution - 1 / np.linalg.eigvals(T[count:, count:]), 0.0)

    def _factorised(self, pole: complex) -> Factorisation:
        """Returns the factorisation of pole - L. A pole on an eigenvalue is moved a little."""
        stop_for(overdue())
        if not self.is_sparse:
            M = -self.matrix.astype(np.result_type(self.matrix, pole), copy=False)
            M[np.diag_indices(self.size)] += pole
            lu = scipy.linalg.lu_factor(M.T, overwrite_a=True, check_finite=False)  # which is in LAPACK's order
            return lambda B, adj: (
                scipy.linalg.lu_solve(lu, B.conj(), 0, check_finite=False).conj()
                if adj
                else scipy.linalg.lu_solve(lu, B, 1, check_finite=False)
            )
        with suppress(RuntimeError):
            factors = splu(sparse.csc_matrix(pole * sparse.eye(self.size) - self.matrix))
            return lambda B, adj: factors.solve(B, "H" if adj else "N")
        return self._factorised(1.001 * pole)

    def _shaped(self, x: Array) -> Array:
        S = x.reshape(self.equation.shape)
        return hermitian_part(S) if self.equation.symmetric else S


def _or_identity(M: Operator | None, size: int) -> Array:
    return np.eye(size) if M is None else dense(M)


def _extended(Q: Array, x: Array) -> Array:
    """Returns Q with what x has outside its orthonormal columns, if that is more than rounding."""
    size = norm(x)
    for _ in range(2):
        x = x - Q @ (adjoint(Q) @ x)
    return np.column_stack([Q, x / norm(x)]) if norm(x) > 1e3 * EPS * size else Q
