"""Families with fluxes, potentials, several fields and waves. The dense state of fields is their stack."""

import numpy as np

from perk_dist import Coupled, Equation, Pointwise, Product, Source, wave
from surveys.families import Problem, between, bump, points, sides, signal, transport


def _bumps(random, A, B):
    return np.outer(bump(random, len(A)), bump(random, len(B)))


def flux(random):
    (A, B), speeds = sides(random, 0.3), random.uniform(-1, 1, 2)
    D, E = (transport(len(M), 0.0, speed) for M, speed in zip((A, B), speeds))
    terms = [Pointwise(lambda t, u: u * u / 2, outer=outer) for outer in (Product(D, None), Product(None, E))]

    def slope(t, X):
        return A @ X + X @ B + (D @ X**2 + X**2 @ E) / 2

    return Problem(Equation(A, B, terms), slope, _bumps(random, A, B), between(random, 0.05, 0.5))


def potential(random):
    """Undamped, complex, and with a ridge that does not separate."""
    A, B = (1j * transport(n, between(random, 0.002, 0.01)) for n in random.integers(28, 48, 2))
    x, y, height, width, g = points(len(A)), points(len(B)), *random.uniform([-8, 0.1, 0], [8, 0.4, 4])

    def f(t, u, x, y):
        return -1j * (height * np.exp(-(((x - y) / width) ** 2)) + g * abs(u) ** 2) * u

    equation, start = Equation(A, B, [Pointwise(f, grid=(x, y))]), _bumps(random, A, B) + 0j
    return Problem(equation, lambda t, X: A @ X + X @ B + f(t, X, x[:, None], y), start, between(random, 0.1, 1))


def nonlinear_diffusion(random):
    """The term's own derivatives are stiff."""
    (A, B), c = sides(random, 0.3), between(random, 0.01, 0.2)
    L, R = (transport(len(M), c) for M in (A, B))
    term = Pointwise(lambda t, u, p, q: u * u * (p + q), [Product(), Product(L, None), Product(None, R)])

    def slope(t, X):
        return A @ X + X @ B + X * X * (L @ X + X @ R)

    return Problem(Equation(A, B, [term]), slope, _bumps(random, A, B), between(random, 0.05, 0.5))


def species(random):
    """The second is in units of its own, and may start from zero."""
    (A, B), (rate, ratio), unit = sides(random, 0.3), random.uniform([1, 0.3], [6, 3]), between(random, 1e-9, 1e9)

    def f(t, u, v):
        return rate * u * (1 - u - v)

    def g(t, u, v):
        return rate * (u * u + u * v - v / 2)

    fields = {
        "u": Equation(A, B, [Pointwise(lambda t, u, v: f(t, u, v / unit), ["u", "v"])]),
        "v": Equation(ratio * A, ratio * B, [Pointwise(lambda t, u, v: unit * g(t, u, v / unit), ["u", "v"])]),
    }

    def slope(t, X):
        u, v = X
        return np.array([A @ u + u @ B + f(t, u, v), ratio * (A @ v + v @ B) + g(t, u, v)])

    start = np.array([_bumps(random, A, B), random.choice([0, 0.5]) * _bumps(random, A, B)])
    units = np.array([1, unit]).reshape(2, 1, 1)
    return Problem(Coupled(fields), slope, start, between(random, 0.1, 1), units=units, fields=("u", "v"))


def waves(random):
    """With a source, and perhaps damping or the sine of the sine-Gordon equation."""
    A, B = (transport(n, between(random, 0.3, 2)) for n in random.integers(28, 56, 2))
    end, (mass, damping) = between(random, 0.1, 1), random.integers(2, size=2) * random.uniform(0.5, [30, 3])
    (time, breaks), f, g = signal(random, end), bump(random, len(A)), bump(random, len(B))
    terms = [Source(f, g, time)]
    terms += [Pointwise(lambda t, u: -mass * np.sin(u))] if mass else []
    terms += [Pointwise(lambda t, v: -damping * v, ["rate"])] if damping else []

    def slope(t, X):
        u, v = X
        return np.array([v, A @ u + u @ B + time(t) * np.outer(f, g) - mass * np.sin(u) - damping * v])

    start = np.array([_bumps(random, A, B), random.choice([0, 5]) * _bumps(random, A, B)])
    return Problem(wave(Equation(A, B, terms)), slope, start, end, breaks, fields=("value", "rate"))


FIELD_FAMILIES = [flux, potential, nonlinear_diffusion, species, waves]
