"""Families of inputs as a textbook types them, solved under default settings. Some have grids too large to be whole."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse as sparse
from scipy.fft import dst
from scipy.sparse.linalg import splu

from perk_dist import Entrywise, Equation, LowRank, Pointwise, Polynomial, Product, Source, TensorEquation, Tucker
from surveys.families import Problem, between, points


class Circle:
    """A fine periodic grid on 2 pi, and the same operators on its lowest Fourier modes, at every `stride`-th point."""

    def __init__(self, n, coarse):
        h = 2 * np.pi / n
        shift = sparse.eye(n, k=1) + sparse.eye(n, k=1 - n)
        self.x = h * np.arange(n)
        self.D = ((shift - shift.T) / (2 * h)).tocsr()
        self.L = ((shift + shift.T - 2 * sparse.eye(n)) / h**2).tocsr()
        self.rows = slice(None, None, n // coarse)
        k = np.fft.fftfreq(coarse, 1 / coarse)
        symbols = 1j * np.sin(k * h) / h, -((2 * np.sin(k * h / 2) / h) ** 2)
        self.first, self.second = (scipy.linalg.circulant(np.fft.ifft(symbol).real) for symbol in symbols)

    def bump(self, random, sharpest=3.0):
        return np.exp(random.uniform(1, sharpest) * (np.cos(self.x - random.uniform(0, 6)) - 1))


class Rod:
    """Diffusion between cold walls, which sines diagonalise."""

    def __init__(self, n, kappa):
        self.x = points(n)
        self.L = kappa * (n + 1) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format="csr")
        self.rates = -4 * kappa * (n + 1) ** 2 * np.sin(np.pi * self.x / 2) ** 2
        self.rows = slice(None, None, 1 + n // 300)

    def spread(self, v, ages):
        """A column for each time that v has diffused."""
        modes = dst(v, 1, norm="ortho")[:, None] * np.exp(self.rates[:, None] * ages)
        return dst(modes, 1, axis=0, norm="ortho")[self.rows]


def _heated(rods, shapes, on, off, t):
    """What a separable source between these times has left at the time t, by Gauss's rule on halving intervals."""
    if t <= on:
        return np.zeros([len(rod.x[rod.rows]) for rod in rods])
    youngest = max(t - off, 0.0)
    edges = youngest + (t - on - youngest) * np.append(0, 0.5 ** np.arange(34 if t <= off else 10, -1, -1))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    ages = (edges[:-1, None] + half * (nodes + 1)).ravel()
    factors = [rod.spread(v, ages) for rod, v in zip(rods, shapes)]
    core = reduce(lambda a, F: a[..., None, :] * F, factors[:-1], (half * weights).ravel())
    return core @ factors[-1].T


def _stiff_flow(M, x, t, steps=150):
    """exp(t M) x, by steps of the L-stable Pade approximant of order 5."""
    numerator, denominator = [1 / 20, 2 / 5, 1], [-1 / 60, 3 / 20, -3 / 5, 1]
    residues, poles, _ = scipy.signal.residue(numerator, denominator)
    solvers = [splu(sparse.csc_matrix(t / steps * M - pole * sparse.eye(len(x)))) for pole in poles]
    for _ in range(steps):
        x = sum(residue * solver.solve(x + 0j) for residue, solver in zip(residues, solvers)).real
    return x


def relaxation(random):
    """A kinetic equation near its diffusion limit: radiative transfer by Legendre moments, or Kramers' by Hermite's."""
    epsilon, kramers, moments = between(random, 1e-8, 1e-2), random.random() < 0.5, int(random.integers(6, 32))
    circle, j = Circle(int(random.choice([64, 64, 2**14])), 64), np.arange(1.0, moments)
    lower = sparse.diags(np.sqrt(j) if kramers else j / np.sqrt(4 * j * j - 1), -1, format="csr")
    speeds, rates = lower + lower.T, sparse.diags(-np.append(0, j if kramers else j**0))
    force, sigma = kramers * random.uniform(0, 1) * np.sin(circle.x), 1 + (not kramers) * 0.5 * np.cos(circle.x)
    terms = [Product(-circle.D / epsilon, speeds)]
    if kramers:
        terms += [Product(sparse.diags(force / epsilon), lower.T)]
        equation = Equation(0 * circle.D, rates / epsilon**2, terms)
    else:
        equation = Equation(0 * circle.D, 0 * rates, [*terms, Product(sparse.diags(sigma / epsilon**2), rates)])
    pulse, rest, rows = circle.bump(random), np.eye(moments)[0], circle.rows
    M = (sparse.kron(sparse.diags(force[rows]), lower) - sparse.kron(circle.first, speeds)) / epsilon
    M += sparse.kron(sparse.diags(sigma[rows]), rates) / epsilon**2

    def exact(t):
        return _stiff_flow(M, np.kron(pulse[rows], rest), t).reshape(-1, moments)

    start = LowRank(pulse, None, rest)
    return Problem(equation, None, None, between(random, 0.1, 1), typed=start, exact=exact, at=(rows, slice(None)))


def tails(random):
    """A Gaussian whose tail underflows, or a square patch, under a reaction that needs its solution to be positive."""
    n, width, kind = int(random.integers(50, 110)), between(random, 8, 60), random.integers(5)
    x = np.linspace(-width / 2, width / 2, n)
    gradient = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)) / (x[1] - x[0])
    L = (-gradient.T @ gradient).tocsr()
    u = random.uniform(0.2, 1) * (np.exp(-x * x) if random.random() < 0.6 else 1.0 * (abs(x) < 2))
    power, end = random.uniform(1.1, 2.5), between(random, 0.2, 2)
    f = [
        lambda u: -(u**power),
        lambda u: u * np.log(u) / 4,
        lambda u: u * (1 - u),
        lambda u: u * (1 - u) ** 1.5,
        lambda u: u**power,
    ][kind]

    def defined(X):
        return f(X.clip(1e-300, 1)) if kind != 2 else f(X)

    if kind == 4:  # the porous medium equation
        terms = [Pointwise(lambda t, u: f(u), outer=outer) for outer in (Product(L, None), Product(None, L))]
        equation, slope = Equation(0 * L, 0 * L, terms), lambda t, X: L @ defined(X) + defined(X) @ L
    else:
        term = Polynomial([0, 1, -1]) if kind == 2 else Entrywise(lambda t, u: f(u))
        equation, slope = Equation(L, L, [term]), lambda t, X: L @ X + X @ L + defined(X)
        end *= 6 if kind == 2 else 1  # the front invades an unstable state
    return Problem(equation, slope, np.outer(u, u), end, typed=LowRank(u, None, u))


def rest(random):
    """From zero between walls, under a flux that does not vanish there and that may set in late."""
    rods = [Rod(int(n), between(random, 0.01, 0.2)) for n in random.integers(100, 400, 2) * random.choice([1, 1, 100])]
    on, height, n = random.choice([0, random.uniform(0, 0.04)]), between(random, 1e-6, 1e6), len(rods[0].x)
    D = (n + 1) / 2 * sparse.diags([-1.0, 1.0], [-1, 1], (n, n))
    term = Pointwise(lambda t, u: 0 * u - height * (t >= on), outer=Product(D, None))
    shapes = -height * D @ np.ones(n), np.ones(len(rods[1].x))
    equation, at = Equation(rods[0].L, rods[1].L, [term]), tuple(rod.rows for rod in rods)
    return Problem(equation, None, None, 1.0, typed=None, exact=lambda t: _heated(rods, shapes, on, 2, t), at=at)


def heaters(random):
    """A box of a few cells in a formula: as the start, or as a source that may be on for a moment only."""
    modes = int(random.choice([2, 3]))
    sizes = random.integers(*{2: (200, 3000), 3: (60, 200)}[modes], modes)
    rods = [Rod(int(n), between(random, 0.003, 0.03)) for n in sizes]
    grid, kind, centres = [rod.x for rod in rods], random.integers(3), random.uniform(0.2, 0.8, modes)
    # A flash must be large enough to be seen, as the manual says.
    halves = [random.uniform(0.02, 0.05) if kind == 2 else random.uniform(0.6, 4) / (n + 1) for n in sizes]
    on = random.uniform(0, 0.5) * (kind == 2)
    off = on + between(random, 1e-3, 0.03) if kind == 2 else 2.0
    shapes = [1.0 * (abs(x - centre) < half) for x, centre, half in zip(grid, centres, halves)]
    power, warm = 0.02 / np.prod([v.mean() for v in shapes]) / min(off - on, 1), [np.sin(np.pi * x) for x in grid]

    def box(*z):
        return power * reduce(np.multiply, [abs(x - centre) < half for x, centre, half in zip(z, centres, halves)])

    def cooled(vectors, t):
        return reduce(np.multiply.outer, [rod.spread(v, t)[:, 0] for rod, v in zip(rods, vectors)])

    def exact(t):
        return cooled(warm, t) + power * (_heated(rods, shapes, on, off, t) if kind else cooled(shapes, t))

    def start(comm):
        def formula(*z):
            return reduce(np.multiply, [np.sin(np.pi * x) for x in z]) + (not kind) * box(*z)

        return (LowRank if modes == 2 else Tucker).from_function(formula, grid, 1e-10, comm)

    terms = [Pointwise(lambda t, *z: (on <= t < off) * box(*z), [], grid=grid)] if kind else []
    operators = [rod.L for rod in rods]
    equation = Equation(*operators, terms) if modes == 2 else TensorEquation(operators, terms)
    return Problem(equation, None, None, 1.0, typed=start, exact=exact, at=tuple(rod.rows for rod in rods))


def sweep(random):
    """The steady response of a lightly damped resonator, for many frequencies and stiffnesses."""
    rod, damping = Rod(int(random.choice([100, 250, 3000])), 1.0), between(random, 0.005, 0.5)
    omega = np.linspace(0, random.uniform(100, 600), random.integers(80, 250))
    stiffness = 1 + between(random, 0.003, 0.1) * np.linspace(-1, 1, random.integers(10, 30))
    f, n = np.exp(-(((rod.x - random.uniform(0.2, 0.8)) / random.uniform(0.05, 0.3)) ** 2)), len(rod.x)
    source = Source(Tucker(1.0, [f, omega**0, stiffness**0]))
    operators = [-damping * sparse.eye(n), sparse.diags(1j * omega), 0 * sparse.eye(len(stiffness))]
    equation = TensorEquation(operators, [Product({0: 1j * rod.L, 2: sparse.diags(stiffness)}), source])
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(rod.x[rod.rows], np.arange(1, n + 1)))
    rates = 1j * rod.rates[:, None, None] * stiffness + 1j * omega[:, None] - damping

    def exact(t):
        return np.tensordot(sines, -dst(f, 1, norm="ortho")[:, None, None] / rates, 1)

    return Problem(equation, None, None, np.inf, typed=None, exact=exact, at=(rod.rows, slice(None), slice(None)))


def stirring(random):
    """Dye in a cellular flow for many turns, with or without a reaction of order 3/2."""
    circle, kappa = Circle(int(random.choice([96, 96 * 16, 96 * 128])), 96), between(random, 0.03, 0.1)
    sin, cos, rows, c = np.sin(circle.x), np.cos(circle.x), circle.rows, random.choice([0, 0, 0.1])
    carry = sparse.diags(sin) @ circle.D
    terms = [Product(-carry, sparse.diags(cos)), Product(sparse.diags(cos), carry.T)]
    terms += [Entrywise(lambda t, u: -c * u**1.5)] if c else []
    along, across = np.outer(sin[rows], cos[rows]), np.outer(cos[rows], sin[rows])

    def slope(t, X):
        stirred = across * (X @ circle.first.T) - along * (circle.first @ X)
        return kappa * (circle.second @ X + X @ circle.second) + stirred - c * abs(X) ** 1.5

    f, g = circle.bump(random, 2), circle.bump(random, 2)
    equation, start = Equation(kappa * circle.L, kappa * circle.L, terms), np.outer(f[rows], g[rows])
    return Problem(equation, slope, start, random.uniform(8, 25), typed=LowRank(f, None, g), at=(rows, rows))


class TransferFunction(NamedTuple):
    numerator: np.ndarray
    denominator: np.ndarray

    def __call__(self, frequencies):
        return np.polyval(self.numerator, 1j * frequencies) / np.polyval(self.denominator, 1j * frequencies)


def transfer_function(random):
    """Stable, with real and complex poles over up to six decades, to be reduced in its companion form."""
    centre, decades = between(random, 1e-3, 1e3), random.uniform(0.5, 3)

    def roots(count):
        moduli = centre * 10 ** random.uniform(-decades, decades, count)
        angles = np.arccos(np.exp(random.uniform(np.log(0.01), 0, count))) * (random.random(count) < 0.4)
        found = -moduli * np.exp(1j * angles)
        return np.append(found, found[angles > 0].conj())

    poles = roots(random.integers(3, 13))
    zeros = roots(random.integers(0, len(poles) // 2 + 1))
    return TransferFunction(np.atleast_1d(np.poly(zeros * random.choice([1, -1])).real), np.poly(poles).real)


EVERYDAY_FAMILIES = [relaxation, tails, rest, heaters, sweep, stirring, transfer_function]
