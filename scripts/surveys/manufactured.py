"""Equations whose solution X = c0(t) p0 q0^T + c1(t) p1 q1^T has rank 2, as sources make up for any further term."""

import warnings
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from perk_dist import Entrywise, Equation, LowRank, Polynomial, Product, Source, Varying, riccati, solve
from surveys.families import points, transport

WEIGHTS = (lambda t: 1 + np.sin(3 * t) / 2, lambda t: np.exp(-t) / 2)
SLOPES = (lambda t: 1.5 * np.cos(3 * t), lambda t: -np.exp(-t) / 2)
KINDS = ("source", "polynomial", "entrywise", "product", "varying", "own", "riccati")
ORDERS = {"euler": 1, "runge": 2, "runge-phi1": 2, "rk3": 3, "rk4": 4, "implicit": 4}
RANKS = ({"rank": 2}, {"rank": 4}, {"max_rank": 2, "rank_tolerance": 1e-10})
# Each is large enough for the error of the steps to show.
SPACES = {"adaptive": None, "polynomial": 6, "extended": 3, "rational": 6}


class Manufactured(NamedTuple):
    equation: Equation
    p: np.ndarray
    q: np.ndarray

    def at(self, t):
        return LowRank(self.p, [c(t) for c in WEIGHTS], self.q)


def manufactured(kind, m=40, n=30):
    n = m if kind == "riccati" else n
    A, B = (sparse.csr_matrix(transport(size, 0.005, speed)) for size, speed in ((m, 0.1), (n, -0.05)))
    B, x, y = A.T if kind == "riccati" else B, points(m), points(n)
    p, q = (np.column_stack([4 * z * (1 - z), np.sin(2 * np.pi * z) * np.exp(z)]) for z in (x, y))
    L, R = sparse.diags(np.cos(3 * x)), sparse.diags(1 + y * y)
    terms = []

    def add(left, right, *factors):
        terms.append(Source(left, right, lambda t: np.prod([c(t) for c in factors])))

    for u, v, c, slope in zip(p.T, q.T, WEIGHTS, SLOPES):
        add(u, v, slope)
        add(-np.column_stack([A @ u, u]), np.column_stack([v, B.T @ v]), c)
        if kind in ("product", "own"):
            add(-L @ u, R @ v, c, np.cos)
        elif kind == "varying":
            add(-L @ u, v, c, np.cos)
    for i, j in product(range(2), repeat=2):
        if kind in ("polynomial", "entrywise"):
            add(p[:, i] * p[:, j], q[:, i] * q[:, j], WEIGHTS[i], WEIGHTS[j])
        elif kind == "riccati":
            add((x @ p[:, i]) * (x @ p[:, j]) / m**2 * p[:, i], p[:, j], WEIGHTS[i], WEIGHTS[j])
    if kind == "riccati":
        return Manufactured(riccati(B, x / m, 0 * x[None], terms=terms), p, q)
    further = {
        "polynomial": [Polynomial([0, 0, -1])],
        "entrywise": [Entrywise(lambda t, X: -X * X)],
        "product": [Product(L, R, np.cos)],
        "own": [
            lambda t, X: (np.cos(t) * own_rows(L.diagonal(), X.U, X) * X.U * X.s, own_rows(R.diagonal(), X.V, X) * X.V)
        ],
    }
    A = Varying([(A, 1.0), (L, np.cos)]) if kind == "varying" else A
    return Manufactured(Equation(A, B, [*terms, *further.get(kind, [])]), p, q)


def own_rows(diagonal, factor, X):
    first = X.comm.exscan(len(factor)) or 0
    return diagonal[first : first + len(factor), None]


def measured_order(kind, method, space, rank, comm=None):
    """From 10 and 20 steps. The implicit method has the adaptive space only."""
    problem, errors = manufactured(kind), []
    options = {} if method == "implicit" else {"krylov": space, "krylov_size": SPACES[space]}
    for step in (0.05, 0.025):
        with warnings.catch_warnings(action="ignore"):
            X = solve(
                replace(problem.equation, comm=comm), (0, 0.5), problem.at(0), step=step, method=method,
                krylov_tolerance=1e-10, **options, **rank,
            ).final  # fmt: skip
        errors.append(X.distance(replace(problem.at(0.5), comm=comm)))
    return np.log2(errors[0] / errors[1])
