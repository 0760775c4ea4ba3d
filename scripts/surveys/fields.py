"""Families with fluxes, potentials, several fields and waves. The dense state of fields is their stack."""

import numpy as np
from scipy.integrate import solve_ivp

from perk_dist import Coupled, Equation, Pointwise, Product, Source, algebraic, wave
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


def _with_field_at_rest(fields, at_rest, slope, start, end):
    """The dense state is the first field alone, and the exact solution adds the algebraic one."""

    def exact(t):
        def flat_slope(t, z):
            return slope(z.reshape(start.shape)).ravel()

        flat = solve_ivp(flat_slope, (0, t), start.ravel(), "DOP853", [t], rtol=1e-12, atol=1e-14)
        X = flat.y.reshape(start.shape)
        return X, at_rest(X)

    return Problem(
        Coupled(fields), None, None, end, typed={next(iter(fields)): start}, exact=exact, fields=tuple(fields)
    )


def _circle(n):
    h, shift = 2 * np.pi / n, np.roll(np.eye(n), 1, 1)
    return h * np.arange(n), (shift - shift.T) / (2 * h), (shift + shift.T - 2 * np.eye(n)) / h**2


def vorticity(random):
    """The stream function is in units of its own, and its equation has either sign."""
    (x, Dx, Lx), (y, Dy, Ly) = map(_circle, random.integers(30, 60, 2))
    viscosity, unit, sign = between(random, 0.01, 0.3), between(random, 1e-6, 1e6), random.choice([-1, 1])
    (a, P), (b, R) = np.linalg.eigh(Lx), np.linalg.eigh(Ly)
    rates = np.where(abs(a[:, None] + b) > 1e-8, a[:, None] + b, np.inf)

    def stream(w):
        return -P @ (P.T @ w @ R / rates) @ R.T

    def slope(w):
        psi = stream(w)
        return viscosity * (Lx @ w + w @ Ly) + (Dx @ psi) * (w @ Dy.T) - (psi @ Dy.T) * (Dx @ w)

    dx, dy = Product(Dx, None), Product(None, Dy.T)
    advection = Pointwise(lambda t, px, py, wx, wy: (px * wy - py * wx) / unit, [("psi", dx), ("psi", dy), dx, dy])
    fields = {
        "w": Equation(viscosity * Lx, viscosity * Ly, [advection]),
        "psi": algebraic(Equation(sign * Lx, sign * Ly, [Pointwise(lambda t, w: sign * unit * w, ["w"])])),
    }
    vortices = random.uniform([-3, 1, 0, 0], [3, 5, 6, 6], (2, 4))
    start = sum(c * np.exp(k * (np.cos(x - p)[:, None] + np.cos(y - q) - 2)) for c, k, p, q in vortices)
    return _with_field_at_rest(fields, lambda w: unit * stream(w), slope, start, between(random, 0.2, 2))


def plasma(random):
    """Vlasov-Poisson, from one beam or two with a ripple that may be faint."""
    (x, D, L), (v, Dv, _) = _circle(random.integers(28, 48)), _circle(random.integers(50, 90))
    k, ripple, speed = random.uniform(0.2, 0.6), between(random, 1e-4, 0.3), random.choice([0, 2.4])
    D, L, v, Dv = k * D, k * k * L, (v - v.mean()) * 8 / np.pi, Dv * np.pi / 8
    weights, inverse = np.full((len(v), 1), v[1] - v[0]), np.linalg.pinv(L, 1e-10)

    def potential(f):
        return inverse @ (f @ weights - 1)

    force = Pointwise(lambda t, p, g: -p * g, [("phi", Product(D, None)), ("f", Product(None, Dv.T))])
    charge = Pointwise(lambda t, rho: 1 - rho, [("f", Product(None, weights))])
    fields = {
        "f": Equation(0 * D, 0 * Dv, [Product(-D, np.diag(v)), force]),
        "phi": algebraic(Equation(L, np.zeros((1, 1)), [charge])),
    }
    start = np.outer(1 + ripple * np.cos(x), np.exp(-((v - speed) ** 2) / 2) + np.exp(-((v + speed) ** 2) / 2)) / 5

    def slope(f):
        return -D @ f * v - D @ potential(f) * (f @ Dv.T)

    return _with_field_at_rest(fields, potential, slope, start, between(random, 0.5, 5))


def chemotaxis(random):
    """A flux on the faces of a staggered grid, up the gradient of a signal at rest."""
    sizes, strength, spread = random.integers(28, 50, 2), between(random, 0.1, 1), between(random, 0.02, 0.2)
    G, H = (n * np.diff(np.eye(n), axis=0) for n in sizes)
    M, N = (abs(F) / (2 * F.shape[1]) for F in (G, H))
    A, B = -G.T @ G, -H.T @ H
    (a, P), (b, R) = np.linalg.eigh(A), np.linalg.eigh(B)

    def signal_of(u):
        return P @ (P.T @ u @ R / (1 - a[:, None] - b)) @ R.T

    def slope(u):
        c = signal_of(u)
        return spread * (A @ u + u @ B) + strength * (G.T @ (M @ u * (G @ c)) + (u @ N.T * (c @ H.T)) @ H)

    def flux(t, u, p):
        return strength * u * p

    terms = [
        Pointwise(flux, [Product(M, None), ("c", Product(G, None))], Product(G.T, None)),
        Pointwise(flux, [Product(None, N.T), ("c", Product(None, H.T))], Product(None, H)),
    ]
    at_rest = algebraic(Equation(A - np.eye(len(A)), B, [Pointwise(lambda t, u: u, ["u"])]))
    fields = {"u": Equation(spread * A, spread * B, terms), "c": at_rest}
    return _with_field_at_rest(fields, signal_of, slope, _bumps(random, A, B), between(random, 0.05, 0.5))


FIELD_FAMILIES = [flux, potential, nonlinear_diffusion, species, waves, vorticity, plasma, chemotaxis]
