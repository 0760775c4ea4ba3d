"""An L-stable Runge-Kutta method, for equations whose g is stiff."""

from collections.abc import Callable
from typing import cast

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dposv, dtrsyl, ztrsyl

from perk_dist.arrays import EPS, Array, adjoint, is_complex, norm, one_norm, pad
from perk_dist.errors import BlowUpError
from perk_dist.flows.equation import ReducedEquation
from perk_dist.flows.flow import Step
from perk_dist.flows.galerkin import SOUND, Galerkin
from perk_dist.flows.terms import ReducedProduct

# ESDIRK4(3)6L[2]SA of Kennedy and Carpenter (2003): order 4, stage order 2, stiffly accurate, with an embedded order 3.
GAMMA = 1 / 4
ROWS = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
EMBEDDED = (
    4586570599 / 29645900160, 0.0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920,
)  # fmt: skip
NODES = (0.0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1.0)
_ERROR = np.subtract((*ROWS[-1], GAMMA), EMBEDDED)
MOST_STAGE_ITERATIONS = 60

Map = Callable[[Array], Array]


class ImplicitFlow:
    """The stages are solved to `rtol` by Anderson's iteration, preconditioned by the Sylvester part of the Jacobian.

    For a linear equation that is GMRES, and it needs no derivative of any term.
    """

    order = error_order = 4

    def __init__(self, rtol: float) -> None:
        self.rtol = max(rtol, 100 * EPS)
        self._latest: tuple[float, float, list[Array]] = (0.0, 0.0, [])

    def step(self, equation: ReducedEquation, t: float, S: Array, h: float) -> Step:
        with equation.guard():
            linearised = equation.linearised(t, S)
            products = [(term.factor(t), term.L, term.R) for term in equation.products if _couples(term)]
        resolvent = sylvester_resolvent(*linearised, GAMMA * h)
        if products and not equation.symmetric and all(side.symmetric for side in linearised):
            resolvent = _diagonal_resolvent(*linearised, GAMMA * h, products, S)
        stages, increments = [S], [h * (equation.linear(S) + equation.g(t, S))]
        # A step that is repeated in larger bases starts from its stages in the smaller ones.
        earlier = self._latest[2] if self._latest[:2] == (t, h) else []
        for i, (row, c) in enumerate(zip(ROWS, NODES[1:]), 1):
            known = S + sum(a * K for a, K in zip(row, increments))

            def correction(Z: Array, time: float = t + c * h, known: Array = known) -> Array:
                return resolvent(known - Z + GAMMA * h * (equation.linear(Z) + equation.g(time, Z)))

            guess = pad(earlier[i], *equation.shape) if earlier else _extrapolated(stages, c)
            stages.append(anderson(correction, guess, self.rtol, equation.agree))
            increments.append((stages[-1] - known) / GAMMA)
        # The embedded method is not stiffly accurate, so its stiff error is filtered out (Shampine).
        self._latest = t, h, stages
        error = resolvent(np.tensordot(_ERROR, increments, 1))
        quadrature = [(b, t + c * h, Z) for b, c, Z in zip((*ROWS[-1], GAMMA), NODES, stages) if b]
        return Step(stages[-1], error, 0.0, linearised, quadrature)


def _extrapolated(stages: list[Array], c: float) -> Array:
    """Through the start and the two nearest stages."""
    nearest = [0, *sorted(range(1, len(stages)), key=lambda i: abs(NODES[i] - c))[:2]]
    weights = [np.prod([(c - NODES[j]) / (NODES[i] - NODES[j]) for j in nearest if j != i]) for i in nearest]
    return np.tensordot(weights, [stages[i] for i in nearest], 1)


def anderson(correction: Map, Z: Array, rtol: float, agree: Callable[[bool], bool] = bool) -> Array:
    """The root of `correction`, which is about the distance to it (Anderson, 1965; Walker and Ni, 2011)."""
    if is_complex(Z):  # a term such as |X|^2 X is differentiable in the real and imaginary parts alone
        parts = anderson(lambda Y: _parts(correction(Y.view(complex))), _parts(Z), rtol, agree)
        return parts.view(complex)
    changes, moves = np.empty((2, MOST_STAGE_ITERATIONS, Z.size))
    gram = np.empty((MOST_STAGE_ITERATIONS, MOST_STAGE_ITERATIONS))
    last_r = last_next = Z.ravel()
    least, since = np.inf, 0
    for m in range(MOST_STAGE_ITERATIONS):
        r = correction(Z).ravel()
        following, size = Z.ravel() + r, norm(r)
        least, since = (size, 0) if size < least / 2 else (least, since + 1)
        # Rounding errors in a stiff slope can keep the iteration from the last digits.
        if agree(size <= (rtol if since < 8 else max(30 * rtol, 1e-11)) * norm(following)):
            return following.reshape(Z.shape)
        if agree(since > 15):
            break
        Z = following.reshape(Z.shape)
        if m:
            change = r - last_r
            scale = norm(change) or 1.0
            changes[m - 1], moves[m - 1] = change / scale, (following - last_next) / scale
            gram[m - 1, :m] = gram[:m, m - 1] = changes[:m] @ changes[m - 1]
            gram[m - 1, m - 1] += 1e-13  # the normal equations of nearly dependent changes stay definite
            Z = (following - dposv(gram[:m, :m], changes[:m] @ r)[1] @ moves[:m]).reshape(Z.shape)
        last_r, last_next = r, following
    raise BlowUpError("the implicit stages do not converge")


def _parts(Z: Array) -> Array:
    return np.ascontiguousarray(Z).view(float)


def sylvester_resolvent(left: Galerkin, right: Galerkin, tau: float) -> Map:
    """R -> Z with Z - tau (H Z + Z K^H) = R: in eigenvectors where those are sound, else by Bartels and Stewart."""
    if left.condition * right.condition < SOUND**2:
        (a, P, P_inverse), (b, R, R_inverse) = left.eigenbasis, right.eigenbasis
        factors = 1 / (1 - tau * (a[:, None] + b.conj()))
        enter, leave, typed = adjoint(R_inverse), adjoint(R), np.real if left.real else np.asarray
        return lambda S: typed(P @ (factors * (P_inverse @ S @ enter)) @ leave)
    (T, U), (T_right, V) = (scipy.linalg.schur(np.eye(len(side.H)) / 2 - tau * side.matrix) for side in (left, right))

    def resolvent(S: Array) -> Array:
        Z, scale, _ = (
            (dtrsyl if left.real else ztrsyl)(T, T_right, adjoint(U) @ S @ V, tranb="C") if S.size else (S, 1.0, 0)
        )
        return U @ (Z / scale) @ adjoint(V)

    return resolvent


def _couples(term: ReducedProduct) -> bool:
    """Whether it is left out of the Sylvester part."""
    return term.cancels or not (term.L is None or term.R is None)


def _diagonal_resolvent(
    left: Galerkin, right: Galerkin, tau: float, products: list[tuple[complex, Array | None, Array | None]], S: Array
) -> Map:
    """Like `sylvester_resolvent` for symmetric sides, with the diagonals of the products in their modes.

    A side's modes are those of its operator together with its factors of the products, as the solution weighs them.
    """
    S, bases = S / (norm(S) or 1.0), []
    for side, core, order in ((left, S, 1), (right, adjoint(S), -1)):
        H = side.matrix
        for factor, *pair in products:
            own, other = cast(list[Array | None], pair[::order])
            weight = (factor if order > 0 else factor.conjugate()) * (
                1.0 if other is None else np.vdot(core @ other, core)
            )
            H = H if own is None else H + weight * own
        stiffer = one_norm(H - side.matrix) > one_norm(side.matrix)
        bases.append(np.linalg.eigh(H + adjoint(H))[1] if stiffer else side.diagonalised[1])

    def diagonal(M: Array | None, Z: Array) -> Array:
        return np.ones(len(Z)) if M is None else np.einsum("ij,ij->j", Z.conj(), M @ Z)

    P, R = bases
    sylvester = diagonal(left.matrix, P).real[:, None] + diagonal(right.matrix, R).real
    rates = sylvester + sum(factor * np.outer(diagonal(L, P), diagonal(M, R).conj()) for factor, L, M in products)
    factors = 1 / (1 - tau * (rates - np.maximum(rates.real - np.maximum(sylvester, 0.0), 0.0)))
    return lambda Z: P @ (factors * (adjoint(P) @ Z @ R)) @ adjoint(R)
