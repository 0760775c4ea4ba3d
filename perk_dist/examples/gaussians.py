"""Linear drift and constant diffusion in the plane, under which a Gaussian stays one."""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from perk_dist.arrays import Array, norm
from perk_dist.equations.equation import Equation
from perk_dist.equations.terms.product import Product
from perk_dist.examples.grids import interior_points, tridiagonal
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.parallel.layout import Layout

HALF_WIDTH = 2 * np.pi
START = np.diag([1 / 2, 1 / 6])  # the covariance of exp(-x^2 - 3 y^2)
# The exact solution is compared on about so many points of each mode, as the whole grid may not fit.
ERROR_POINTS = 512


class Gaussian:
    """u_t = turn (y u_x - x u_y) + diffusion (u_xx + u_yy) + mixed u_xy on a square, by central differences."""

    def __init__(self, layout: Layout, turn: float, diffusion: float, mixed: float) -> None:
        self.layout = layout
        self.turn = turn
        self.spreading = np.array([[2 * diffusion, mixed], [mixed, 2 * diffusion]])
        x = HALF_WIDTH * (2 * interior_points(layout) - 1)
        h = 2 * HALF_WIDTH / (layout.size + 1)
        A = tridiagonal(layout, tuple(diffusion / h**2 * np.array([1.0, -2.0, 1.0])))
        position = Rows(sparse.diags(turn * x, layout.start, (layout.count, layout.size), "csr"), "built in")

        def derivative(factor: float) -> Rows:
            return tridiagonal(layout, (-factor / (2 * h), 0.0, factor / (2 * h)))

        # The derivative in y acts from the right, as the transpose of that in x, which is its negative.
        terms = [Product(derivative(1), position), Product(position, derivative(1))] if turn else []
        terms += [Product(derivative(mixed), derivative(-1))] if mixed else []
        self.equation = Equation(A, terms=terms, comm=layout.team.comm)
        self.initial = LowRank(np.exp(-x * x)[:, None], np.ones(1), np.exp(-3 * x * x)[:, None], layout.team.comm)

    def covariance(self, t: float) -> Array:
        """Solves C' = M C + C M^T + spreading, by Van Loan's exponential."""
        M = self.turn * np.array([[0.0, -1.0], [1.0, 0.0]])
        flow = scipy.linalg.expm(t * np.block([[M, self.spreading], [0 * M, -M.T]]))
        return (flow[:2, :2] @ START + flow[:2, 2:]) @ flow[:2, :2].T

    def error(self, t: float, X: LowRank) -> float:
        """Returns the relative error on a coarser grid, which includes that of the differences. Collective."""
        layout = self.layout
        C = self.covariance(t)
        indices = np.arange(0, layout.size, max(layout.size // ERROR_POINTS, 1))
        y = HALF_WIDTH * (2 * (indices + 1) / (layout.size + 1) - 1)
        P = np.linalg.inv(C)
        x = y[:, None]
        height = (np.linalg.det(START) / np.linalg.det(C)) ** 0.5
        exact = height * np.exp(-(P[0, 0] * x * x + 2 * P[0, 1] * x * y + P[1, 1] * y * y) / 2)
        return norm((layout.fetch(X.U, indices) * X.s) @ layout.fetch(X.V, indices).T - exact) / norm(exact)
