"""Families of tensor equations: with three or four modes of unequal sizes, and as trains with five or six."""

from dataclasses import replace
from functools import reduce, wraps

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from perk_dist import Entrywise, Polynomial, Product, Source, TensorEquation, Tucker
from surveys.families import Problem, between, bump, mass, points, signal, transport


def _sizes(random):
    return random.integers(11, 24, 3) if random.random() < 0.75 else random.integers(6, 11, 4)


def _many_sizes(random):
    sizes = random.integers(3, 6, random.integers(5, 7))
    sizes[random.choice(len(sizes), 2, replace=False)] = random.integers(6, 15, 2)
    return sizes


def _along(X, matrices):
    for mode, M in matrices.items():
        X = np.moveaxis(np.tensordot(M, X, (1, mode)), 0, mode)
    return X


def _linear(operators, X):
    return sum(_along(X, {mode: A}) for mode, A in enumerate(operators))


def _bumps(random, sizes):
    vectors = [bump(random, n) for n in sizes]
    return Tucker(1.0, vectors), reduce(np.multiply.outer, vectors)


def _transports(random, sizes, speed=1.0):
    return [transport(n, between(random, 0.003, 0.1), speed * random.uniform(-1, 1)) for n in sizes]


def forced_tensor(random, draw=_sizes):
    """With mass matrices, and a source that may be a pulse."""
    sizes, end = draw(random), between(random, 0.1, 2)
    A, (f, F), (time, breaks) = _transports(random, sizes), _bumps(random, sizes), signal(random, end)
    E = [mass(random, n) if random.random() < 0.5 else None for n in sizes]
    inverses = {mode: np.linalg.inv(M) for mode, M in enumerate(E) if M is not None}
    plain, load = [inverses[k] @ M if k in inverses else M for k, M in enumerate(A)], _along(F, inverses)
    start = random.choice([1.0, 1e-3]) * _bumps(random, sizes)[1]
    equation = TensorEquation(A, [Source(f, time)], masses=E)
    return Problem(equation, lambda t, X: _linear(plain, X) + time(t) * load, start, end, breaks)


def coupled_drift(random, draw=_sizes):
    sizes = draw(random)
    A, products = _transports(random, sizes, 0.3), []
    for _ in range(random.integers(1, 4)):
        moved, *by = random.choice(len(sizes), random.integers(2, 4), replace=False).tolist()
        speeds = {mode: np.diag(2 * points(sizes[mode]) - random.uniform(0.5, 1.5)) for mode in by}
        products.append({moved: transport(sizes[moved], 0.0, random.uniform(-1, 1))} | speeds)

    def slope(t, X):
        return _linear(A, X) + sum(_along(X, matrices) for matrices in products)

    return Problem(
        TensorEquation(A, [*map(Product, products)]), slope, _bumps(random, sizes)[1], between(random, 0.1, 1)
    )


def oscillators(random, draw=_sizes):
    """Undamped and complex."""
    sizes = draw(random)
    H = [np.diag(-1j * random.uniform(0.5, 2) * np.arange(n)) for n in sizes]
    x = [np.diag(np.sqrt(np.arange(1, n)), 1) + np.diag(np.sqrt(np.arange(1, n)), -1) for n in sizes]
    first, *later = random.choice(len(sizes), random.integers(2, 4), replace=False).tolist()
    coupling = {first: -1j * between(random, 0.01, 0.2) * x[first]} | {mode: x[mode] for mode in later}
    start = reduce(np.multiply.outer, [np.eye(n, dtype=complex)[random.integers(2)] for n in sizes])
    equation = TensorEquation(H, [Product(coupling)])
    return Problem(equation, lambda t, X: _linear(H, X) + _along(X, coupling), start, between(random, 0.3, 3))


def reacting_tensor(random, draw=_sizes):
    sizes, rate = draw(random), between(random, 0.5, 6)
    A, start = _transports(random, sizes, 0.3), _bumps(random, sizes)[1] - 0.5 * _bumps(random, sizes)[1]
    cubic = Polynomial([0, rate, 0, -rate]), lambda X: rate * (X - X**3)
    term, f = cubic if random.random() < 0.5 else (Entrywise(lambda t, X: np.sin(rate * X)), lambda X: np.sin(rate * X))
    return Problem(TensorEquation(A, [term]), lambda t, X: _linear(A, X) + f(X), start, between(random, 0.2, 1.5))


def diffusing_tensor(random, draw=_sizes):
    """Symmetric, from a point or a bump. It may grow, or decay by many orders."""
    sizes, strength = draw(random), random.choice([0, 0, 1e-4, 1])
    A, (f, F) = _transports(random, sizes, 0.0), _bumps(random, sizes)
    A[0] += random.choice([0, 0, 5]) * np.eye(sizes[0])
    point = reduce(np.multiply.outer, [np.eye(n)[random.integers(n)] for n in sizes])
    start = point if random.random() < 0.5 else _bumps(random, sizes)[1] - _bumps(random, sizes)[1]
    equation = TensorEquation(A, [Source(strength * f)])
    return Problem(equation, lambda t, X: _linear(A, X) + strength * F, start, between(random, 0.02, 8))


TENSOR_FAMILIES = [forced_tensor, coupled_drift, oscillators, reacting_tensor, diffusing_tensor]


def reactions(random, draw):
    """A master equation, in which each species is made at a rate that another one sets."""
    sizes = draw(random)
    counts = [np.arange(n, dtype=float) for n in sizes]
    births = [np.eye(n, k=-1) - np.diag(x < n - 1) for n, x in zip(sizes, counts)]
    A = [between(random, 0.3, 3) * (np.diag(x[1:], 1) - np.diag(x)) + B / 2 for x, B in zip(counts, births)]
    pairs = [random.choice(len(sizes), 2, replace=False).tolist() for _ in range(4)]
    products = [{made: between(random, 0.1, 2) * births[made], by: np.diag(counts[by])} for made, by in pairs]
    start = reduce(np.multiply.outer, [np.eye(n)[random.integers(n)] for n in sizes])

    def slope(t, X):
        return _linear(A, X) + sum(_along(X, matrices) for matrices in products)

    return Problem(TensorEquation(A, [*map(Product, products)]), slope, start, between(random, 0.2, 5))


def steady_products(random, draw):
    """Conductivities that depend on two other modes."""
    sizes = draw(random)
    A, (f, F), products = _transports(random, sizes, 0.05), _bumps(random, sizes), []
    for _ in range(3):
        own, *by = random.choice(len(sizes), 3, replace=False).tolist()
        shares = {mode: np.diag(points(sizes[mode])) for mode in by}
        products.append({own: transport(sizes[own], between(random, 0.01, 3), 0.0)} | shares)

    def image(y):
        X = y.reshape(F.shape)
        return -(_linear(A, X) + sum(_along(X, matrices) for matrices in products)).ravel()

    limit, failed = gmres(LinearOperator((F.size,) * 2, image), F.ravel(), rtol=1e-11, restart=100)
    assert not failed
    equation = TensorEquation(A, [Source(f), *map(Product, products)])
    return Problem(equation, None, None, np.inf, limit=limit.reshape(F.shape))


def _as_train(family):
    return wraps(family)(lambda random: replace(family(random, _many_sizes), as_train=True))


TRAIN_FAMILIES = [*map(_as_train, (*TENSOR_FAMILIES, reactions, steady_products))]
