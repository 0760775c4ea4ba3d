"""Eigenvectors of a pencil: those next to a known value, and those that grow. All collective.

A Krylov space of the data finds an eigenvector late if the data hardly excites it, and never if not at all. Yet it may
take over the solution, and a stabilising feedback must hold it in any case. A random vector excites every one.
"""

from contextlib import ExitStack, suppress

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, complement, narrowed
from perk_dist.linalg.blocks.tall import combine, empty, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.solvers.strategies import SolveError
from perk_dist.modes.basis import Basis
from perk_dist.modes.poles import GRID_RATIO, grid_poles
from perk_dist.parallel.hashing import noise
from perk_dist.reduced.galerkin import Galerkin

# The pole keeps this part of the value's modulus away from it, so that its solve is sound.
DISTANCE = 1e-4
# With a pole so near, each inverse iteration gains about four digits.
ITERATIONS = 5
# A product with A errs by up to this part of the norm of A.
PRODUCT_ROUNDING = 1e3 * EPS
# The search for null vectors ends at so many, as each one is a column of the basis for the whole run.
MOST_NULL_VECTORS = 32
# Each pole of the grid damps the stable eigenvectors near it by about 4, against the unstable ones.
SOLVES_PER_POLE = 4
# The search for unstable eigenvectors ends after so many probes, as each costs solves at every pole.
MOST_PROBES = 32


def typical_norm(pencil: Pencil) -> float:
    """Returns the factor by which A stretches a random vector."""
    x = pencil.consistent(noise(pencil.layout, 1))
    return tall_norm(pencil.team, pencil.A @ x) / (tall_norm(pencil.team, x) or 1.0)


def polished(pencil: Pencil, value: complex, X: Array) -> Array:
    """Returns an orthonormal basis of the eigenvectors next to the value that the columns of X lead to."""
    gap = max(DISTANCE * abs(value), 30 * pencil.resolution) or EPS**0.5 * typical_norm(pencil) or 1.0
    with suppress(SolveError):
        for _ in range(ITERATIONS):
            X = tsqr(pencil.team, pencil.solve(narrowed(value + gap), pencil.mass(X), DISTANCE * gap)[0])[0]
    return X


def transposed(pencil: Pencil, cleanup: ExitStack) -> Pencil | None:
    """Returns the pencil whose eigenvectors are the left ones of this. None where its entries are not at hand."""
    if pencil.symmetric:
        return pencil
    if pencil.composed or pencil.A.shell or pencil.energy is not pencil.E:
        return None
    return Pencil(Matrix(cleanup, pencil.layout, pencil.A.adjoint().csr()), pencil.E, pencil.prefix, False)


def left_null_vectors(pencil: Pencil) -> Array:
    """Returns columns w with A^H w = 0 up to rounding.

    The equation conserves w^H E x, and so does a basis that holds them.
    """
    found = empty(pencil.layout.count, 0)
    width = 1
    with ExitStack() as cleanup:
        other = transposed(pencil, cleanup)
        while other and found.shape[1] == width // 2 and width <= min(MOST_NULL_VECTORS, 2 * pencil.layout.size - 1):
            X = polished(other, 0.0, noise(pencil.layout, width))
            # The combinations that A^H does not take to zero are the right singular vectors of its image.
            moved = tsqr(pencil.team, other.A @ X, PRODUCT_ROUNDING * typical_norm(pencil))[1]
            found = combine(X, pencil.team.decide(complement, adjoint(moved)))
            width = 2 * width
    return found


def growing_vectors(pencil: Pencil, rate: float, unit: float) -> Array:
    """Returns Ritz vectors whose values have a real part above `rate`. The poles are those of the grid over `unit`."""
    basis = Basis(pencil)
    reach = _abscissa_bound(pencil)
    found = empty(pencil.layout.count, 0)
    if reach <= rate:
        return found
    real_poles = np.unique(grid_poles(unit, np.geomspace(unit, max(reach, unit), 64)))
    # One vector finds one copy of a multiple eigenvalue, so go on until another finds nothing new.
    for probe in range(MOST_PROBES):
        x = pencil.consistent(noise(pencil.layout, probe + 1)[:, probe:])
        basis.arnoldi(x, real_poles.repeat(SOLVES_PER_POLE).tolist(), unit)
        for _ in range(0 if pencil.symmetric or reach <= 0 else SOLVES_PER_POLE):
            # Lightly damped and unstable oscillations are told apart only by poles next to them.
            pole, z = pencil.team.decide(_most_suspect, basis.galerkin(), unit)
            basis.arnoldi(basis.lift(z), [pole] * SOLVES_PER_POLE, unit)
        C = pencil.team.decide(_invariant, basis.galerkin(), rate)
        if C.shape[1] <= found.shape[1]:
            break
        found = basis.lift(C)
    return basis.lift(C)


def _most_suspect(galerkin: Galerkin, unit: float) -> tuple[complex, Array]:
    """Returns the complex pole and its Ritz vector that lie at the smallest angle from the positive axis."""
    values, vectors = galerkin.pairs
    j = np.argmax(np.where((values.imag > 0) | (not galerkin.real), values.real / (abs(values) + unit), -np.inf))
    rate = np.array([abs(values[j].real) + 1j * values[j].imag])
    z = vectors[:, j, None]
    return complex(grid_poles(unit, rate)[0]), z.real + z.imag if galerkin.real else z


def _invariant(galerkin: Galerkin, rate: float) -> Array:
    values, vectors = galerkin.pairs
    Z = vectors[:, growing := values.real > rate]
    return np.linalg.qr(np.where(values[growing].imag < 0, Z.imag, Z.real) if galerkin.real else Z)[0]


def _abscissa_bound(pencil: Pencil) -> float:
    """Bounds the real parts by Gershgorin's discs of the symmetric part. With a mass matrix only the sign is sure."""
    if pencil.composed:
        return pencil.stiffness
    if pencil.A.shell or (pencil.E and pencil.E.shell):
        return GRID_RATIO**2 * max(pencil.stiffness, 1.0)
    rows = pencil.A.csr()
    rows = rows if pencil.symmetric else (rows + pencil.A.adjoint().csr()) / 2
    diagonal = rows.diagonal(pencil.layout.start).real
    sums = np.asarray(abs(rows).sum(axis=1)).ravel()
    excess = sums - abs(diagonal) + diagonal - 16 * EPS * sums
    mass = abs(pencil.E.diagonal()[:, 0]) if pencil.E else np.ones(len(excess))
    return float(pencil.team.max((excess[mass > 0] / mass[mass > 0]).max(initial=-np.inf)))
