"""Eigenvectors of a pencil next to a known value, by inverse iteration. All collective."""

from contextlib import ExitStack, suppress

from perk_dist.arrays import EPS, Array, adjoint, complement, narrowed
from perk_dist.linalg.matrices import Matrix
from perk_dist.linalg.pencil import Pencil
from perk_dist.linalg.solvers import SolveError
from perk_dist.linalg.tall import combine, empty, tall_norm
from perk_dist.linalg.tsqr import tsqr
from perk_dist.parallel.hashing import noise

# The pole keeps this part of the value's modulus away from it, so that its solve is sound.
DISTANCE = 1e-4
ITERATIONS = 5
# A product with A errs by up to this part of the norm of A.
PRODUCT_ROUNDING = 1e3 * EPS
MOST_NULL_VECTORS = 32


def typical_norm(pencil: Pencil) -> float:
    """Of A, on a random vector."""
    x = pencil.consistent(noise(pencil.layout, 1))
    return tall_norm(pencil.team, pencil.A @ x) / (tall_norm(pencil.team, x) or 1.0)


def polished(pencil: Pencil, value: complex, X: Array) -> Array:
    """An orthonormal basis of the eigenvectors next to the value that the columns of X lead to."""
    gap = max(DISTANCE * abs(value), 30 * pencil.resolution) or EPS**0.5 * typical_norm(pencil) or 1.0
    with suppress(SolveError):
        for _ in range(ITERATIONS):
            X = tsqr(pencil.team, pencil.solve(narrowed(value + gap), pencil.mass(X), DISTANCE * gap)[0])[0]
    return X


def transposed(pencil: Pencil, cleanup: ExitStack) -> Pencil | None:
    """The pencil whose eigenvectors are the left ones of this. None where its entries are not at hand."""
    if pencil.symmetric:
        return pencil
    if pencil.composed or pencil.A.shell or pencil.energy is not pencil.E:
        return None
    return Pencil(Matrix(cleanup, pencil.layout, pencil.A.adjoint().csr()), pencil.E, pencil.prefix, False)


def left_null_vectors(pencil: Pencil) -> Array:
    """Columns w with A^H w = 0 up to rounding. The equation conserves w^H E x, and so does a basis that holds them."""
    found, width = empty(pencil.layout.count, 0), 1
    with ExitStack() as cleanup:
        other = transposed(pencil, cleanup)
        while other and found.shape[1] == width // 2 and width <= min(MOST_NULL_VECTORS, 2 * pencil.layout.size - 1):
            X = polished(other, 0.0, noise(pencil.layout, width))
            # The combinations that A^H does not take to zero are the right singular vectors of its image.
            moved = tsqr(pencil.team, other.A @ X, PRODUCT_ROUNDING * typical_norm(pencil))[1]
            found, width = combine(X, pencil.team.decide(complement, adjoint(moved))), 2 * width
    return found
