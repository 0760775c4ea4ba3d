"""Smooth PDEs on periodic grids of n x n points, whose ranks do not depend on n. All collective."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist import Equation, LowRank, Pointwise, Product, Source, solve


class Axis(NamedTuple):
    """The points, and the forward, central and second differences on them."""

    x: np.ndarray
    forward: sparse.csr_matrix
    D: sparse.csr_matrix
    L: sparse.csr_matrix

    @classmethod
    def of(cls, n, first=0.0, last=2 * np.pi):
        x, h = np.linspace(first, last, n, endpoint=False, retstep=True)
        forward = sparse.diags([1.0, -1.0, 1.0], [1 - n, 0, 1], (n, n), "csr") / h
        return cls(x, forward, (forward - forward.T).tocsr() / 2, -(forward.T @ forward).tocsr())

    def hill(self, centre, steepness):
        return np.exp(steepness * (np.cos(self.x - centre) - 1))

    def waves(self):
        U = np.column_stack([np.sin(self.x), np.cos(2 * self.x)])
        V = np.column_stack([np.cos(self.x), np.sin(self.x + 1)])
        return LowRank(U, [0.5, 0.2], V)


def swirl(n, end=2.0):
    x, _, D, L = axis = Axis.of(n)
    along = sparse.diags(np.sin(x)) @ D
    across = sparse.diags(np.cos(x))
    equation = Equation(0.02 * L, 0.02 * L, [Product(-along, across), Product(across, along.T)])
    return equation, end, LowRank(axis.hill(1, 2), None, axis.hill(2, 2))


def conductivity(n):
    """The conductivity is 1 + 0.8 sin(x) cos(y), and a heater swings."""
    x, G, _, L = axis = Axis.of(n)
    sine, cosine = (-0.8 * G.T @ sparse.diags(f(x + x[1] / 2)) @ G for f in (np.sin, np.cos))
    products = [Product(sine, sparse.diags(np.cos(x))), Product(sparse.diags(np.sin(x)), cosine)]
    return Equation(L, L, [*products, Source(axis.hill(1, 3), axis.hill(0, 3), np.cos)]), 2.0, None


def mixed_derivative(n):
    _, _, D, L = axis = Axis.of(n)
    return Equation(L, L, [Product(1.4 * D, D.T)]), 0.3, LowRank(axis.hill(1, 4), None, axis.hill(0, 4))


def allen_cahn(n):
    axis = Axis.of(n)
    return Equation(0.05 * axis.L, 0.05 * axis.L, [Pointwise(lambda t, u: u * (1 - u * u))]), 3.0, axis.waves()


def _divergence(flux, M):
    """Returns the terms that apply M to the flux along each axis."""
    return [Pointwise(flux, outer=Product({mode: M})) for mode in (0, 1)]


def burgers(n):
    _, _, D, L = axis = Axis.of(n)
    return Equation(0.05 * L, 0.05 * L, _divergence(lambda t, u: -0.5 * u * u, D)), 1.5, axis.waves()


def porous_medium(n):
    axis = Axis.of(n)
    L = 0.1 * axis.L
    return Equation(L, L, _divergence(lambda t, u: u * u * u, L)), 1.0, axis.waves()


def fisher(n):
    _, _, D, L = axis = Axis.of(n)
    equation = Equation(0.05 * L - 0.5 * D, 0.05 * L, [Pointwise(lambda t, u: 2 * u * (1 - u))])
    return equation, 2.0, LowRank(axis.hill(3, 4), [0.5], axis.hill(3, 4))


def rotation(n):
    x, _, D, L = Axis.of(n, -6, 6)
    equation = Equation(0.01 * L, 0.01 * L, [Product(D, sparse.diags(x)), Product(sparse.diags(x), D)])
    return equation, np.pi / 2, LowRank(np.exp(-(x**2)), None, np.exp(-3 * x**2))


def drift(n):
    x, _, D, L = Axis.of(n, -7, 7)
    A = 0.5 * L + D @ sparse.diags(x)
    start = LowRank(np.exp(-2 * (x - 1) ** 2), None, np.exp(-((x + 1) ** 2)))
    return Equation(A, A.T, [Product(0.6 * D, sparse.diags(x))]), 1.0, start


def _trapped(n, term, end):
    """Returns Schroedinger's equation for a displaced packet in a harmonic trap. `term` takes the position."""
    x, _, _, L = Axis.of(n, -7, 7)
    A = 0.5j * (L - sparse.diags(x**2))
    start = LowRank(np.exp(-((x - 1) ** 2) / 2) + 0j, None, np.exp(-(x**2) / 2))
    return Equation(A, A, [term(sparse.diags(x))]), end, start


def oscillators(n, end=2.0):
    return _trapped(n, lambda position: Product(-0.3j * position, position), end)


def condensate(n):
    return _trapped(n, lambda _: Pointwise(lambda t, u: -2j * abs(u) ** 2 * u), 1.0)


def solved(name, n, **options):
    equation, end, start = globals()[name](n, **options)
    result = solve(equation, (0, end), start, tolerance=1e-4)
    columns = int(result.history["basis_size"].max())
    return {"seconds": result.solve_seconds, "steps": result.steps, "columns": columns, "rank": result.final.rank}
