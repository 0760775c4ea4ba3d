"""Random sketches of the residuals of a Krylov basis, from which the error of any trajectory is estimated.

Each operator M of the equation leaves the residual M Q - E Q (Q^H M Q). The estimate needs it raw, and smoothed by the
resolvent (p E - A)^-1 at one fixed pole p. The sketches of a column of Q last as long as it does.
"""

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm, rank_for
from perk_dist.factorisations import outside, pivoted_triangle, triangle
from perk_dist.linalg.blocks.sketch import Sketch
from perk_dist.linalg.blocks.tall import chunks, combine
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.transport import LowPass

# A sketch starts with so many rows, of which Q takes up as many as it has columns.
SKETCH_ROWS = 384
# With this many left, norms are right to 20 %.
FREE_ROWS = 96
# Columns are solved for in groups of this many bytes, which bounds the memory that it takes.
GROUP_BYTES = 1 << 25
# Directions of a residual that are this much smaller than its largest come from inexact solves.
LESSER_DIRECTIONS = 1e-6
# An estimate needs one digit. The others are spare, for directions that cancel.
ESTIMATE_RTOL = 1e-3
# Such a solve costs at most this part of an accurate one.
ROUGH_COST = 0.5


class Sketches:
    """The sketches of the residuals of a basis Q, which may grow between calls. `unit` is p. All is collective."""

    def __init__(self, pencil: Pencil, operators: list[Matrix], low_pass: LowPass, unit: float) -> None:
        self.pencil = pencil
        self.team = pencil.team
        self.operators = operators
        self.low_pass = low_pass
        self.unit = self.pole = unit  # the second is the one that was used
        self._start(SKETCH_ROWS)

    def _start(self, rows: int) -> None:
        self._map = Sketch(self.pencil.layout, rows)
        # Of Q, A Q, E Q, each M Q, and with a low pass F, of F Q.
        self._products = np.zeros((3 + len(self.operators) + bool(self.low_pass), self._map.rows, 0))
        # Of F (p E - A)^-1 times E Q and each M Q. They may lag behind.
        self._images = np.zeros((1 + len(self.operators), self._map.rows, 0))
        self._spent = 0.0  # on solves for the residual alone, since the images were complete

    def restrict(self, C: Array) -> None:
        """Follows the replacement of Q by Q C."""
        self._products, self._images = (
            known @ C if known.shape[2] == len(C) else known[:, :, :0] for known in (self._products, self._images)
        )

    def residuals(self, Q: Array, H: Array, projected: list[Array]) -> tuple[Array, Array]:
        """Returns the residuals of A and of each other operator, side by side: smoothed and outside Q, and raw."""
        team = self.team
        k = Q.shape[1]
        while not self._map.exact and k + FREE_ROWS > self._map.rows:
            self._start(3 * self._map.rows)
        lost = 1.0 if self._map.exact else (self._map.rows / (self._map.rows - k)) ** 0.5
        self._extend_products(Q)
        with team.phase("reduced"):
            raw = team.decide(_raw, self._products, H, projected)
        if (smoothed := self._smoothed_directly(Q, H, raw, lost)) is None:
            self._extend_images(Q)
            with team.phase("reduced"):
                smoothed = team.decide(_smoothed, self._products, self._images, H, projected, self.pole, lost)
        return smoothed, raw

    def _groups(self, Q: Array, known: Array) -> list[Array]:
        width = max(4, GROUP_BYTES * self.team.size // (8 * self.pencil.layout.size))
        return [Q[:, columns] for columns in chunks(Q.shape[1], width, first=known.shape[2])]

    def _extend_products(self, Q: Array) -> None:
        sketch = self._map
        (weights, dual) = self.pencil.row_weights
        for X in self._groups(Q, self._products):
            with self.team.phase("galerkin"):
                plain = sketch(X, weights)
                new = [
                    plain,
                    *(sketch(M @ X, dual) if M else plain for M in (self.pencil.A, self.pencil.E, *self.operators)),
                ]
                new += [sketch(self.low_pass(X), weights)] if self.low_pass else []
            self._products = np.concatenate([self._products, new], axis=2)

    def _extend_images(self, Q: Array) -> None:
        for X in self._groups(Q, self._images):
            with self.team.phase("galerkin"):
                new = [self._image(M @ X if M else X) for M in (self.pencil.E, *self.operators)]
            self._images = np.concatenate([self._images, new], axis=2)
            self._spent = 0.0

    def _image(self, B: Array) -> Array:
        solved, pole = self.pencil.solve(self.unit, B, self.unit)
        self.pole = pole.real
        return self._map(self.low_pass(solved), self.pencil.row_weights[0])

    def _smoothed_directly(self, Q: Array, H: Array, raw: Array, lost: float) -> Array | None:
        """Smooths the few directions of the residual by rough solves. Returns None if the images of Q are cheaper.

        In a Krylov space the residual has as many directions as the space was started from, but they change with every
        growth. What else inexact solves have left is smoothed as much as one random mixture of it.
        """
        pencil = self.pencil
        if self.operators or self.low_pass or not pencil.is_iterative:
            return None
        with self.team.phase("reduced"):
            directions, lesser = self.team.decide(_directions, raw)
        if (spent := self._spent + ROUGH_COST * directions.shape[1]) > Q.shape[1] - self._images.shape[2]:
            return None
        with self.team.phase("galerkin"), pencil.roughly(ESTIMATE_RTOL):
            X, HX = np.hsplit(combine(Q, np.hstack([directions, H @ directions])), 2)
            image = self._image(pencil.A @ X - pencil.mass(HX))
            self._spent = spent

        def assembled() -> Array:
            missed = lost * outside(self._products[0], image)
            smoothing = norm(missed[:, -1]) / (norm(raw @ directions[:, -1]) or 1.0)
            main = triangle(missed[:, :-1]) @ adjoint(directions[:, :-1])
            return _fewer_rows(np.vstack([main, smoothing * lesser]))

        with self.team.phase("reduced"):
            return self.team.decide(assembled)


def _raw(products: Array, H: Array, projected: list[Array]) -> Array:
    _, stiffness, mass, *others = products
    raw = np.hstack([product - mass @ L for product, L in zip([stiffness, *others], [H, *projected])])
    return raw if projected else triangle(raw)


def _smoothed(products: Array, images: Array, H: Array, projected: list[Array], p: float, lost: float) -> Array:
    blocks = [*images, *products[len(projected) + 3 :]]
    mass, *others = np.hsplit(lost * outside(products[0], np.hstack(blocks)), len(blocks))
    # (p E - A)^-1 A Q is p (p E - A)^-1 E Q - Q, which saves its solve.
    smoothed = [p * mass - mass @ H, *(image - mass @ L for image, L in zip(others, projected))]
    for filtered in others[len(projected) :]:  # F Q, unlike Q, has a part outside the basis
        smoothed[0] -= filtered
    return np.hstack(smoothed) if projected else _fewer_rows(triangle(smoothed[0]))


def _directions(raw: Array) -> tuple[Array, Array]:
    """Returns the main right singular vectors beside a random mixture of the others, and the part of `raw` in those."""
    _, s, Vh = np.linalg.svd(raw, full_matrices=False)
    count = np.count_nonzero(s > LESSER_DIRECTIONS * s[0])
    mixture = np.random.default_rng(0).standard_normal(len(s) - count) @ Vh[count:]
    return adjoint(np.vstack([Vh[:count], mixture])), s[count:, None] * Vh[count:]


def _fewer_rows(N: Array) -> Array:
    """Returns a matrix with fewer rows that gives the same norms."""
    R, order = pivoted_triangle(N)
    return R[: rank_for(np.linalg.norm(R, axis=1), 50 * EPS * (1 + norm(R)))][:, np.argsort(order)]
