"""Low-rank integrators for X' = A X + X B + G(t, X), with X = U S V^T.

G(t, K, L) gives the factors of G at X = K L^T. Each integrator maps (field, (U, S, V), span, steps) to (U, S, V).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import qr

from paper.dense import Operator, classical_runge_kutta


@dataclass
class Field:
    """The right-hand side, restricted to fixed bases. `flow` is one of the dense integrators."""

    A: Operator | None
    B_transposed: Operator | None
    G: Callable
    flow: Callable = classical_runge_kutta

    def K(self, t, h, K, V):
        def N(t, K):
            left, right = self.G(t, K, V)
            return left @ (right.T @ V)

        return self.flow(self.A, _projected(self.B_transposed, V, True), N, t, h, K)

    def L(self, t, h, U, L):
        def N(t, L):
            left, right = self.G(t, U, L)
            return right @ (left.T @ U)

        return self.flow(self.B_transposed, _projected(self.A, U, True), N, t, h, L)

    def S(self, t, h, U, S, V, sign=1):
        def N(t, S):
            left, right = self.G(t, U @ S, V)
            return sign * (U.T @ left) @ (right.T @ V)

        return self.flow(_projected(self.A, U, False, sign), _projected(self.B_transposed, V, True, sign), N, t, h, S)


def _projected(operator, Q, transpose, sign=1):
    if operator is None:
        return None
    small = sign * Q.T @ (operator.matrix @ Q)
    return Operator(small.T if transpose else small)


def _repeat(step, Y, span, steps):
    h = (span[1] - span[0]) / steps
    for t in span[0] + h * np.arange(steps):
        Y = step(t, h, *Y)
    return Y


def _projector_step(field, t, h, U, S, V):
    U, S = qr(field.K(t, h, U @ S, V))
    S = field.S(t, h, U, S, V, sign=-1)
    V, S = qr(field.L(t, h, U, V @ S.T))
    return U, S.T, V


def _symmetric_projector_step(field, t, h, U, S, V):
    U, S = qr(field.K(t, h / 2, U @ S, V))
    S = field.S(t, h / 2, U, S, V, sign=-1)
    V, S = qr(field.L(t, h, U, V @ S.T))
    S = field.S(t + h / 2, h / 2, U, S.T, V, sign=-1)
    return *qr(field.K(t + h / 2, h / 2, U @ S, V)), V


def projector_splitting(field, Y, span, steps):
    """Lubich and Oseledets (2014), order 1. The substep for S runs backwards."""
    return _repeat(lambda *state: _projector_step(field, *state), Y, span, steps)


def unconventional(field, Y, span, steps):
    """Ceruti and Lubich (2022), order 1: new bases, then a Galerkin step in them (BUG)."""

    def step(t, h, U, S, V):
        U1, V1 = qr(field.K(t, h, U @ S, V))[0], qr(field.L(t, h, U, V @ S.T))[0]
        return U1, field.S(t, h, U1, (U1.T @ U) @ S @ (V.T @ V1), V1), V1

    return _repeat(step, Y, span, steps)


def _linear_flow(field, h):
    """With dense exponentials, made once: the fastest way at these sizes."""
    left = field.A.exponential(h)
    right = left if field.B_transposed is field.A else field.B_transposed.exponential(h)

    def flow(U, S, V):
        (U, R), (V, P) = qr(left @ U), qr(right @ V)
        return U, R @ S @ P.T, V

    return flow


def lie_trotter(field, Y, span, steps):
    """Ostermann, Piazzola and Walach (2019), order 1: projector splitting for G, then the exact linear flow."""
    linear, rest = _linear_flow(field, (span[1] - span[0]) / steps), Field(None, None, field.G)
    return _repeat(lambda *state: linear(*_projector_step(rest, *state)), Y, span, steps)


def strang(field, Y, span, steps):
    """The symmetric form of `lie_trotter`, order 2."""
    half, rest = _linear_flow(field, (span[1] - span[0]) / steps / 2), Field(None, None, field.G)
    return _repeat(lambda t, h, *Y: half(*_symmetric_projector_step(rest, t, h, *half(*Y))), Y, span, steps)
