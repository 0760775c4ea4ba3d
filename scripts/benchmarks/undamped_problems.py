"""Waves, transport and quantum systems, each with the dense slope that a user would hand to SciPy."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.integrate import solve_ivp
from scipy.stats import poisson

from perk_dist import Equation, LowRank, Product, Varying, lindblad


class Problem(NamedTuple):
    equation: Equation
    slope: object  # takes t and the dense X to X'
    start: LowRank
    end: float
    tolerance: float

    def by_scipy(self, method, rtol, times=None):
        """At the end, or a stack of the solutions at these times."""
        X = (self.start.U * self.start.s) @ self.start.V.conj().T
        atol = rtol * np.linalg.norm(X) / X.size**0.5

        def slope(t, y):
            return self.slope(t, y.reshape(X.shape)).ravel()

        outputs = [self.end] if times is None else times
        found = solve_ivp(slope, (0, self.end), X.ravel(), method, outputs, rtol=rtol, atol=atol).y.T
        return found.reshape(X.shape if times is None else (-1, *X.shape))


def _outer(u, v):
    return LowRank(u[:, None], np.ones(1), v[:, None])


def _stencil(weights, n):
    return sparse.diags(weights, [-1, 0, 1], (n, n), "csr", float)


def wave(n=128):
    """u_tt = u_xx + u_yy on the unit square from a bump, with u_t stacked below u."""
    x, L = np.linspace(0, 1, n + 2)[1:-1], (n + 1) ** 2 * _stencil([1, -2, 1], n)
    lower = sparse.kron([[0, 0], [1, 0]], sparse.identity(n), "csr")
    A = sparse.csr_matrix(lower.T + sparse.kron([[0, 0], [1, 0]], L))
    start = _outer(np.kron([1, 0], np.exp(-((10 * x - 4) ** 2))), np.exp(-((10 * x - 5) ** 2)))
    return Problem(Equation(A, 0 * L, [Product(lower, L)]), lambda t, X: A @ X + lower @ X @ L, start, 0.5, 1e-4)


def _moments(count):
    """Multiplication by the direction mu, by |mu|, and isotropic scattering, on normalised Legendre polynomials."""
    links = 1 / np.sqrt(4 - 1 / np.arange(1.0, count) ** 2)
    mu = sparse.diags([links, links], [-1, 1], format="csr")
    directions, Z = np.linalg.eigh(mu.toarray())
    return mu, (Z * abs(directions)) @ Z.T, np.minimum(np.arange(count), 1) * -1.0


def line_source(n=256, moments=100, width=0.03):
    """Radiative transfer on (-1.5, 1.5) from a narrow isotropic pulse, by upwind fluxes."""
    (mu, modulus, scattering), dx = _moments(moments), 3 / n
    central, viscous = _stencil([1, 0, -1], n) / (2 * dx), _stencil([1, -2, 1], n) / (2 * dx)
    x = dx * (np.arange(n) - (n - 1) / 2)
    equation = Equation(0 * central, sparse.diags(scattering), [Product(central, mu), Product(viscous, modulus)])
    start = _outer(np.exp(-0.5 * (x / width) ** 2), np.eye(moments)[0])
    return Problem(equation, lambda t, X: central @ X @ mu + viscous @ X @ modulus + X * scattering, start, 1.0, 1e-4)


def line_source_by_fourier(problem):
    """The solution at the end, if the pulse has stayed clear of the boundary."""
    n, (mu, modulus, scattering) = len(problem.start.U), _moments(len(problem.start.V))
    amplitudes = np.fft.rfft(problem.start.U[:, 0])
    found = np.zeros((len(amplitudes), len(scattering)), complex)
    for j in np.flatnonzero(abs(amplitudes) > 1e-12 * abs(amplitudes[0])):
        shift = np.exp(-2j * np.pi * j / n) - 1
        rates = n / 3 * (1j * shift.imag * mu.toarray() + shift.real * modulus) + np.diag(scattering)
        found[j] = amplitudes[j] * scipy.linalg.expm(problem.end * rates)[0]
    return np.fft.irfft(found, n, axis=0)


def _open_system(parts, jumps, ket, end, tolerance):
    """`parts` are those of H, each with a function of t or None."""
    loss, jumps = sparse.csr_matrix(sum(L.T @ L for L in jumps) / 2), [L.tocsr() for L in jumps]
    steady = sparse.csr_matrix(-loss - 1j * sum(H for H, f in parts if not f))

    def slope(t, X):
        half = steady @ X + sum(L @ (L @ X).conj().T for L in jumps) / 2
        for H, f in parts:
            half += -1j * f(t) * (H @ X) if f else 0
        return half + half.conj().T

    equation = lindblad(Varying([(H, f or 1.0) for H, f in parts]), jumps)
    return Problem(equation, slope, _outer(ket + 0j, ket + 0j), end, tolerance)


def _lowering(levels):
    return sparse.diags(np.arange(1.0, levels) ** 0.5, 1, format="csr")


def oscillator(levels=60, quanta=9):
    """A coherent state in a warm bath."""
    a, ket = _lowering(levels), poisson.pmf(np.arange(levels), quanta) ** 0.5
    return _open_system([(a.T @ a, None)], [np.sqrt(0.22) * a, np.sqrt(0.02) * a.T], ket, 15.0, 1e-5)


def jaynes_cummings(levels=64, height=6.0):
    """A pulse fills a lossy cavity that holds an atom."""
    a, atom = (sparse.kron(*pair, "csr") for pair in ((_lowering(levels), np.eye(2)), (np.eye(levels), _lowering(2))))
    exchange = 2 * a.T @ atom
    parts = [
        (exchange + exchange.T + atom.T @ atom / 2, None),
        (a + a.T, lambda t: height * np.exp(-((2 * t - 3) ** 2))),
    ]
    return _open_system(parts, [a / 2, atom / 5], np.eye(2 * levels)[0], 5.0, 1e-4)


def light_damping(modes=200):
    """A and B of a structure in modal form, with a damping ratio of a thousandth."""
    omega = sparse.diags(np.linspace(1, 100, modes))
    A = sparse.bmat([[None, sparse.identity(modes)], [-omega @ omega, -omega / 500]], "csr")
    return A, np.kron([0, 1], np.random.default_rng(0).standard_normal(modes))[:, None]
