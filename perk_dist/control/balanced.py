"""The projection that balances a plant, from factors of its two Gramians: the square-root method.

With P = R R^H and Q = L L^H, the Hankel values are the singular values of L^H E R = Y diag(sigma) Z^H. The projection
is V = R Z sigma^-1/2 and W = L Y sigma^-1/2 (Laub, Heath, Paige and Ward, 1987; Tombs and Postlethwaite, 1987).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint
from perk_dist.control.hankel import Cut


class Hankel(NamedTuple):
    """The singular value decomposition Y diag(values) Z^H of L^H E R, without its rounding errors. Local."""

    Y: Array
    values: Array
    Z: Array

    @classmethod
    def of(cls, product: Array) -> "Hankel":
        Y, s, Zh = np.linalg.svd(product, full_matrices=False)
        kept = s > EPS * s.max(initial=0)
        return cls(Y[:, kept], s[kept], adjoint(Zh[kept]))

    def balancing(self, order: int) -> tuple[Array, Array]:
        """Returns the matrices that take R to V and L to W, for a model of this order."""
        roots = np.sqrt(self.values[:order])
        return self.Z[:, :order] / roots, self.Y[:, :order] / roots


class Balanced(NamedTuple):
    """What a method has found for an aim."""

    values: Array  # the Hankel values
    cut: Cut
    V: Array  # tall, in the user's units, with `cut.order` columns
    W: Array
    # The plant's transfer function at points s of the closed right half-plane, if the method has met with some.
    responses: Mapping[complex, Array] = {}
    doubt: str | None = None
