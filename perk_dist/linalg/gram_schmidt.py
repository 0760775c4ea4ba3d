"""A growing block of orthonormal columns: block Gram-Schmidt with reorthogonalisation and deflation."""

import numpy as np

from perk_dist.arrays import EPS, Array, norm
from perk_dist.errors import BlowUpError
from perk_dist.linalg.tall import combine, empty, inner, subtract, tall_norm
from perk_dist.linalg.tsqr import tsqr
from perk_dist.parallel.layout import Layout


class Orthonormal:
    def __init__(self, layout: Layout) -> None:
        self.team = layout.team
        self.size = 0
        self._store = empty(layout.count, 64)  # pages cost memory only once they are written

    @property
    def columns(self) -> Array:
        return self._store[:, : self.size]

    def absorb(self, X: Array, atol: float) -> Array:
        """Appends what X has outside the columns, up to atol, and returns the coordinates of X. Collective."""
        with self.team.phase("orthogonalise"):
            N = self._spare(X.shape[1])
            P = self.columns
            N[:] = X
            C = inner(self.team, P, N)
            subtract(N, P, C)
            outside = tall_norm(self.team, N)
            if not np.isfinite(outside):
                raise BlowUpError("a block of vectors overflowed")
            atol = self.team.share(max(atol, 8 * EPS * max(norm(C), outside)))
            if outside <= atol:
                return C
            N, R = tsqr(self.team, N, atol, out=N)
            # Normalising has magnified what rounding left of P in N, so project once more.
            D = inner(self.team, P, N)
            subtract(N, P, D)
            C += D @ R
            if (repair := self.team.decide(_renormalise, D)) is not None:
                N = combine(N, repair[0], out=N[:, : repair[0].shape[1]])
                R = repair[1] @ R
            self.size += N.shape[1]
            return np.vstack([C, R])

    def rotate(self, C: Array, first: int = 0) -> None:
        """Replaces the columns from `first` on by their combinations C, which has orthonormal columns."""
        with self.team.phase("orthogonalise"):
            size = first + C.shape[1]
            combine(self._store[:, first : first + len(C)], C, out=self._store[:, first:size])
            self.size = size

    def _spare(self, count: int) -> Array:
        if self.size + count > self._store.shape[1]:
            columns, self._store = self.columns, empty(len(self._store), 2 * (self.size + count))
            self._store[:, : self.size] = columns
        return self._store[:, self.size : self.size + count]


def _renormalise(D: Array) -> tuple[Array, Array] | None:
    """Z and its left inverse such that N Z is orthonormal, given N^T N = I - D^T D; None if N is already."""
    if norm(D) ** 2 < EPS:
        return None
    squares, Z = np.linalg.eigh(np.eye(D.shape[1]) - D.T @ D)
    genuine = squares > 0.25  # a direction that shrinks twice is rounding error
    Z, lengths = Z[:, genuine], np.sqrt(squares[genuine])
    return Z / lengths, (Z * lengths).T
