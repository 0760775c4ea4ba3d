"""The runs in fixtures/format-*/stopped, which a release began under default settings, and their dense solutions.

Format 3 has the RUNS, and format 4 the LATER_RUNS. Each holds the equation, the span, the start, the tolerance, and a
function that returns the solution.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse
from fields import dense_fields, periodic
from oracles import grid, laplacian

from perk_dist import Coupled, Equation, LowRank, Pointwise, Product, Source, TensorEquation, Tucker, algebraic, wave

(x, _, Lx), (y, _, Ly), (z, _, Lz) = periodic(40), periodic(30), periodic(10)


def bump(x, y):
    return np.exp(np.cos(x - y) + np.sin(x) - 2)


def laplace(X):
    return Lx @ X + X @ Ly


def tensor():
    def formula(x, y, z):
        return 1 / (3 + np.sin(x) * np.cos(y) + np.cos(z))

    def slope(t, X):
        return [sum(np.moveaxis(np.tensordot(L.toarray(), X, (1, k)), 0, k) for k, L in enumerate((Lx, Ly, Lz))) - X**3]

    equation = TensorEquation([Lx, Ly, Lz], [Pointwise(lambda t, u: -(u**3))])
    start = Tucker.from_function(formula, (x, y, z), 1e-6)
    return equation, (0, 0.3), start, 1e-4, lambda: dense_fields(slope, 0.3, [formula(*np.ix_(x, y, z))])


def fields():
    def slopes(t, u, v):
        return [laplace(u) - u * v, laplace(v) + u - v**2]

    u = Equation(Lx, Ly, [Pointwise(lambda t, u, v: -u * v, ["u", "v"])])
    v = Equation(Lx, Ly, [Pointwise(lambda t, u, v: u - v**2, ["u", "v"])])
    start = bump(x[:, None], y)
    given = {"u": LowRank.from_function(bump, (x, y), 1e-6)}
    return Coupled({"u": u, "v": v}), (0, 1), given, 1e-4, lambda: dense_fields(slopes, 1, [start, 0 * start])


def sine_gordon():
    def slopes(t, u, v):
        return [v, laplace(u) - np.sin(u)]

    equation = wave(Equation(Lx, Ly, [Pointwise(lambda t, u: -np.sin(u))]))
    start = bump(x[:, None], y)
    given = {"value": LowRank.from_function(bump, (x, y), 1e-6)}
    return equation, (0, 1), given, 1e-4, lambda: dense_fields(slopes, 1, [start, 0 * start])


def steady_tensor():
    operators = [laplacian(n) for n in (14, 12, 10)]
    loads = [np.exp(-30 * (grid(L.shape[0]) - 0.3) ** 2) for L in operators]
    sinks = {mode: sparse.diags(-10 * grid(len(loads[mode]))) for mode in (0, 2)}

    def solution():
        L = sparse.kronsum(sparse.kronsum(operators[2], operators[1]), operators[0])
        L -= sparse.kron(sparse.kron(sinks[0], sparse.eye(12)), sinks[2])
        return [la.solve(L.toarray(), -np.einsum("i,j,k", *loads).ravel()).reshape(14, 12, 10)]

    terms = [Source(Tucker(1.0, loads)), Product({0: -sinks[0], 2: sinks[2]})]
    return TensorEquation(operators, terms), (0, np.inf), None, 1e-5, solution


# What np.geomspace(1, 1000, 25) gave for the fixture. Its last bits depend on the processor, and 1.2.2 stored a hash.
COOLING_RATES = [
    1.0, 1.333521432163324, 1.7782794100389228, 2.371373705661655, 3.162277660168379, 4.216965034285822,
    5.62341325190349, 7.498942093324558, 10.0, 13.33521432163324, 17.78279410038923, 23.71373705661655,
    31.622776601683796, 42.169650342858226, 56.23413251903491, 74.98942093324558, 100.0, 133.3521432163324,
    177.82794100389228, 237.13737056616552, 316.2277660168379, 421.6965034285822, 562.341325190349,
    749.8942093324558, 1000.0,
]  # fmt: skip


def parameters():
    L = laplacian(100)
    cooling = sparse.diags(1.0 * (grid(100) > 0.6))
    p, q = np.linspace(0, 1, 30), np.array(COOLING_RATES)
    terms = [Product({0: L, 1: sparse.diags(p)}), Product({0: -cooling, 2: sparse.diags(q)})]
    terms.append(Source(Tucker(1.0, [np.ones(100), np.ones(30), np.ones(25)])))

    def state(a, b):
        rates, Z = la.eigh(((1 + a) * L - b * cooling).toarray())
        return Z @ (np.expm1(0.1 * rates) / rates * Z.sum(axis=0))

    equation = TensorEquation([L, np.zeros((30, 30)), np.zeros((25, 25))], terms)
    return equation, (0, 0.1), None, 1e-5, lambda: [np.moveaxis([[state(a, b) for b in q] for a in p], 2, 0)]


def matrix():
    start = bump(x[:, None], y)
    equation = Equation(Lx, Ly, [Pointwise(lambda t, u: u - u**3)])
    return equation, (0, 1), start, 1e-4, lambda: dense_fields(lambda t, u: [laplace(u) + u - u**3], 1, [start])


def mean_field():
    """An algebraic field that lacks a coordinate."""
    start = bump(x[:, None], y)
    u = Equation(Lx, Ly, [Pointwise(lambda t, u, m: -u * m, ["u", "m"])])
    mean = Pointwise(lambda t, m: m, [("u", Product(None, np.full((30, 1), 1 / 30)))])
    equation = Coupled({"u": u, "m": algebraic(Equation(-sparse.eye(40), np.zeros((1, 1)), [mean]))})

    def solution():
        (u,) = dense_fields(lambda t, u: [laplace(u) - u * u.mean(axis=1, keepdims=True)], 1, [start])
        return u, u.mean(axis=1, keepdims=True)

    return equation, (0, 1), {"u": start}, 1e-4, solution


def train():
    """Each of 11 sites hops round a ring of 4 places, at a rate that the place of the site before it sets."""
    hop, rates = np.roll(np.eye(4), 1, axis=0) - np.eye(4), np.diag([0.0, 0.25, 0.5, 1.0])
    equation = TensorEquation([hop] * 11, [Product({k: rates, k + 1: hop}) for k in range(10)])

    def first_two():
        L = np.kron(hop, np.eye(4)) + np.kron(np.eye(4) + rates, hop)
        return [la.expm(L)[:, 0].reshape(4, 4)]

    return equation, (0, 1), Tucker(1.0, [np.eye(4)[0]] * 11), 1e-3, first_two


# Output times, between which the sweep could be stopped.
TIMES = {"parameters": [0.02, 0.05], "matrix": [0.2], "train": [0.5]}
RUNS = {run.__name__: run for run in (tensor, fields, sine_gordon, steady_tensor, parameters)}
LATER_RUNS = {run.__name__: run for run in (matrix, tensor, sine_gordon, mean_field, train)}
