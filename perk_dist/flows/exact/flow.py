"""The exact flow of a reduced Lyapunov, Sylvester or Riccati equation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, finite, hermitian_part, pad
from perk_dist.cores.truncation import Factors
from perk_dist.flows.exact.doubling import Riccati
from perk_dist.flows.exact.pieces import Pieces
from perk_dist.flows.exact.response import responses
from perk_dist.flows.exact.riccati import Escape, RiccatiFlow
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.phi import evenly_shifted


class _Coordinates:
    """S = T Z T'^H for each side's T: coordinates in which doubling keeps its digits.

    The inputs act on the leading ones alone, so that the rounding errors of a large G do not act as inputs elsewhere.
    """

    def __init__(self, size: int, B: Array | None) -> None:
        self.T = self.inverse = np.eye(size)
        self.B = B
        self._inputs = 0
        if B is not None and 0 < B.shape[1] < size:
            # Gaussian elimination, unlike a rotation, leaves the states that no input touches as they are.
            order, L, U = scipy.linalg.lu(B, p_indices=True, check_finite=False)
            full = np.eye(size, dtype=B.dtype)
            full[:, : L.shape[1]] = L
            back = scipy.linalg.solve_triangular(full, self.T, lower=True, check_finite=False)
            self.T = adjoint(back[:, order])
            self.inverse = adjoint(full[order])
            self.B = pad(U, size)
            self._order = order
            self._inputs = len(U)

    def leave(self, Z: Array) -> Array:
        """Returns T Z. Only the pivots' rows of T are more than a permutation."""
        if not self._inputs:
            return Z
        S = Z[self._order].astype(self.T.dtype, copy=False)
        pivots = self._order < self._inputs
        S[pivots] = self.T[pivots] @ Z
        return S


class ExactFlow:
    """For sources and a constant quadratic term. Sources may vary in time if there is no quadratic term.

    `pieces` resolves their time functions, and `rtol` is the accuracy of their quadrature. With `jitter`, the data is
    perturbed by its rounding errors and noise, which shows how much the solution depends on those.
    """

    def __init__(
        self, equation: ReducedEquation, start: Factors, duration: float,
        pieces: Mapping[Any, Pieces] | None = None, rtol: float = EPS, jitter: bool = False,
    ) -> None:  # fmt: skip
        self.duration = duration
        self.symmetric = equation.symmetric
        random = np.random.default_rng(0)

        def data(M: Array) -> Array:
            return M * (1 + 2 * EPS * random.standard_normal(M.shape)) if jitter else M

        sources = equation.sources
        quadratic = equation.quadratic
        inputs = [data(B) for B in quadratic.inputs(0.0)] if quadratic else [None, None]
        self._left = left = _Coordinates(equation.shape[0], inputs[0])
        self._right = right = left if self.symmetric else _Coordinates(equation.shape[1], inputs[1])
        H, K = evenly_shifted(equation.modes)
        H = left.inverse @ data(H) @ left.T
        K = H if self.symmetric else right.inverse @ data(K) @ right.T
        W = self._enter(
            data(sum((term.W for term in sources if not term.time), np.zeros(equation.shape, equation.dtype)))
        )
        G = None
        if quadratic and left.B is not None and right.B is not None:
            G = right.B @ quadratic.R_inverse @ adjoint(left.B)
            if quadratic.left.N is not None and quadratic.right.N is not None:
                N_left = left.inverse @ quadratic.left.N
                N_right = right.inverse @ quadratic.right.N
                H = H - N_left @ quadratic.R_inverse @ adjoint(left.B)
                K = H if self.symmetric else K - N_right @ adjoint(quadratic.R_inverse) @ adjoint(right.B)
                W = W - N_left @ quadratic.R_inverse @ adjoint(N_right)
        self.equation = Riccati(H, K, W, G)
        self.start = Factors(left.inverse @ data(start.U), start.s, right.inverse @ data(start.V))
        varying = [(self._enter(data(term.W)), pieces[term.time]) for term in sources if term.time and pieces]
        self.responses = responses(H, K, [(W, time.jittered(random) if jitter else time) for W, time in varying], rtol)
        self._flow: RiccatiFlow | None = None

    def _enter(self, S: Array) -> Array:
        return self._left.inverse @ S @ adjoint(self._right.inverse)

    def leave(self, Z: Array) -> Array:
        S = self._left.leave(adjoint(self._right.leave(adjoint(Z))))
        return hermitian_part(S) if self.symmetric else S

    def after(self, elapsed: float) -> Array:
        """Returns the solution so long after the start, or raises `Escape`. Ascending times are cheapest."""
        self._flow = self._flow or RiccatiFlow(self.equation, self.start, self.duration)
        Z = self._flow.at(elapsed)
        for response in self.responses:
            Z = Z + response.at(elapsed)
        if not finite(Z):
            raise Escape(elapsed, overflow=True)
        return self.leave(Z)
