"""Equations in many modes, whose solutions are known in closed form or from one small equation."""

from functools import reduce

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse
from oracles import grid, laplacian

from perk_dist import Product, Source, TensorEquation, Tucker
from perk_dist.cores.train import as_train


def gaussians(modes, n):
    return [np.exp(-((grid(n) - centre) ** 2) / 0.02) for centre in np.linspace(0.4, 0.6, modes)]


def heated_cube(modes, n, time=None):
    return TensorEquation([laplacian(n)] * modes, [Source(Tucker(1.0, gaussians(modes, n)), time)])


def heat_error(X, end, time=lambda t: 1.0):
    """Returns the relative error against Duhamel's integral by Gauss's rule. It is reliable down to 1e-7."""
    modes, n = len(X.shape), X.shape[0]
    ends = np.append(0, min(end, 3 / modes) * 0.7 ** np.arange(30)[::-1])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    ages = (ends[:-1, None] + np.outer(np.diff(ends), nodes + 1) / 2).ravel()
    weights = np.outer(np.diff(ends), weights).ravel() / 2 * time(end - ages)
    rates, Z = la.eigh(laplacian(n).toarray())
    exact = [Z @ ((Z.T @ f)[:, None] * np.exp(np.outer(rates, ages))) for f in gaussians(modes, n)]
    square = weights @ reduce(np.multiply, [F.T @ F for F in exact]) @ weights
    overlaps = np.ones((len(ages), 1, 1))
    for G, U, F in zip(as_train(X.held_core), X.whole()[1], exact):
        overlaps = overlaps @ np.einsum("aib,iq->qab", G, U.T @ F)
    return abs(X.norm() ** 2 / square - 2 * weights @ overlaps.ravel() / square + 1) ** 0.5


def cascade(species, n):
    """The first is made at the rate 0.7, and each other at x / (5 + x) for x of the one before. All decay."""
    x = np.arange(n, dtype=float)
    birth = sparse.diags([np.ones(n - 1), -1.0 * (x < n - 1)], [-1, 0])
    death = 0.07 * sparse.diags([x[1:], -x], [1, 0])
    products = [Product({k: sparse.diags(x / (5 + x)), k + 1: birth}) for k in range(species - 1)]
    equation = TensorEquation([0.7 * birth + death] + [death] * (species - 1), products)
    return equation, Tucker(1.0, [np.eye(n)[0]] * species)


def marginal(X, mode):
    sums = X.apply({k: np.ones((1, n)) for k, n in enumerate(X.shape) if k != mode})
    return sums[tuple(slice(None) if k == mode else 0 for k in range(len(X.shape)))]
