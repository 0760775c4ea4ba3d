"""A growing block of orthonormal columns: block Gram-Schmidt with reorthogonalisation and deflation."""

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint, norm, rank_for
from perk_dist.errors import BlowUpError
from perk_dist.linalg.blocks.tall import combine, empty, inner, subtract, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.operators.matrices import Action, Matrix
from perk_dist.parallel.layout import Layout

# A unit vector that a projection leaves longer than this is orthogonal to rounding (Kahan and Parlett).
SHRUNK = 0.5


class Orthonormal:
    """In the inner product of the positive definite `mass`, if there is one."""

    def __init__(
        self, layout: Layout, mass: Matrix | None = None, consistent: Action | None = None, dtype: type = float
    ) -> None:
        """`consistent` projects on a subspace, which the columns must not drift out of."""
        self.team = layout.team
        self.mass = mass
        self.consistent = consistent
        self.size = 0
        self._store = empty(layout.count, 64, dtype)  # pages cost memory only once they are written
        self._lent = False

    @property
    def columns(self) -> Array:
        return self._store[:, : self.size]

    def weighted(self, X: Array) -> Array:
        return self.mass @ X if self.mass else X

    def length(self, X: Array) -> float:
        """Returns the Frobenius norm in this inner product. Collective."""
        size = tall_norm(self.team, X)
        if not (self.mass and 0 < size < np.inf):
            return size
        X = X / size
        return size * float(abs(self.team.sum(np.einsum("ij,ij->", X.conj(), self.mass @ X)))) ** 0.5

    def fill(self, identity: Array) -> None:
        """Starts from unit vectors, of which these are this rank's rows. Collective."""
        self._spare(identity.shape[1])[:] = identity
        self.size = identity.shape[1]
        if self.mass:
            gram = inner(self.team, self.columns, self.mass @ self.columns)
            self.rotate(self.team.decide(_inverse_cholesky, gram))

    def lend(self) -> Array:
        """Returns the columns, which will not be overwritten."""
        self._lent = True
        return self.columns

    def absorb(self, X: Array, atol: float) -> Array:
        """Appends what X has outside the columns, up to atol, and returns the coordinates of X. Collective.

        With `consistent`, this holds for the projection of X.
        """
        with self.team.phase("orthogonalise"):
            N = self._spare(X.shape[1])
            P = self.columns
            N[:] = X
            C = inner(self.team, P, self.weighted(N))
            subtract(N, P, C)
            outside = self.length(N)
            if not np.isfinite(outside):
                raise BlowUpError("a block of vectors overflowed")
            atol = self.team.share(max(atol, 8 * EPS * max(norm(C), outside)))
            if outside <= atol:
                return C
            N, R = tsqr(self.team, N, 0.0 if self.mass else atol, out=N)
            if self.mass:
                Z, R = self.team.decide(_reweighted, inner(self.team, N, self.mass @ N), R, atol)
                N = combine(N, Z, out=N[:, : Z.shape[1]])
            # Normalising has magnified what rounding left of P in N, so project again, until no direction shrinks.
            # One that does loses half of its weight or more each time, and is dropped at atol.
            shrunk = True
            while shrunk and len(R):
                D, gram = self._project_again(N)
                C += D @ R
                if (repair := self.team.decide(_renormalised, gram, R, atol)) is None:
                    break
                Z, R, shrunk = repair
                N = combine(N, Z, out=N[:, : Z.shape[1]])
            self.size += N.shape[1]
            return np.vstack([C, R])

    def _project_again(self, N: Array) -> tuple[Array, Array]:
        """Overwrites the orthonormal N. Returns the coordinates that it had in the columns, and its new Gram matrix."""
        if self.consistent:
            N[:] = self.consistent(N)
        D = inner(self.team, self.columns, self.weighted(N))
        subtract(N, self.columns, D)
        if self.mass or self.consistent:
            return D, inner(self.team, N, self.weighted(N))
        return D, np.eye(N.shape[1]) - adjoint(D) @ D

    def rotate(self, C: Array) -> None:
        """Replaces the columns by their combinations C, which must keep them orthonormal."""
        with self.team.phase("orthogonalise"):
            old = self._store
            if self._lent:
                self._store = np.empty_like(old)
                self._lent = False
            combine(old[:, : len(C)], C, out=self._store[:, : C.shape[1]])
            self.size = C.shape[1]

    def _spare(self, count: int) -> Array:
        if self.size + count > self._store.shape[1]:
            columns = self.columns
            self._store = empty(len(self._store), 2 * (self.size + count), self._store.dtype)
            self._store[:, : self.size] = columns
        return self._store[:, self.size : self.size + count]


def _inverse_cholesky(gram: Array) -> Array:
    return scipy.linalg.solve_triangular(scipy.linalg.cholesky(gram), np.eye(len(gram)))


def _reweighted(gram: Array, R: Array, atol: float) -> tuple[Array, Array]:
    """Returns Z and R' with N R = (N Z) R' up to atol, such that N Z is orthonormal if N has this Gram matrix."""
    squares, Z = np.linalg.eigh(gram)
    # Smaller squares are rounding errors, and all are zero if a projection has left nothing.
    lengths = np.sqrt(np.maximum(squares, max(EPS * squares[-1], np.finfo(float).tiny)))
    U, s, Vt = np.linalg.svd(adjoint(Z * lengths) @ R, full_matrices=False)
    rank = rank_for(s, atol)
    return Z / lengths @ U[:, :rank], s[:rank, None] * Vt[:rank]


def _renormalised(gram: Array, R: Array, atol: float) -> tuple[Array, Array, bool] | None:
    """Returns what `_reweighted` does, and whether a direction has shrunk; or None if N is orthonormal already.

    A direction is dropped by its weight in N R, and not for having shrunk: an oblique projection mixes rounding
    errors with the data.
    """
    if norm(gram - np.eye(len(gram))) < 8 * EPS * len(gram) ** 0.5:
        return None
    squares, Z = np.linalg.eigh(gram)
    if squares[0] <= SHRUNK**2:
        return *_reweighted(gram, R, atol), True
    lengths = np.sqrt(squares)  # nothing is dropped, so the usual case needs no SVD
    return Z / lengths, adjoint(Z * lengths) @ R, False
