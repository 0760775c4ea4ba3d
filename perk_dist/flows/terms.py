"""The terms of the reduced equation: each is a function g(t, S) of small arrays."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, norm, one_norm

Scalar = Callable[[float], complex]
Shift = Array | complex


class Image(NamedTuple):
    """The m x n matrix L Q core P^H R, where the keys name L and R^H to the bases, and None is a mass matrix."""

    left: Hashable
    core: Array
    right: Hashable
    factor: complex = 0.0  # if the core is this times S


class Structure(Enum):
    """The form of a term. It decides which flows can take the equation, and how the bases learn what they lack."""

    # time(t) left right^H. The bases hold its factors from the start, and the exact flow integrates it.
    SOURCE = auto()
    # time(t) L X R^H. It may be stiff, its residual is known from L and R, and steady states are linear solves.
    PRODUCT = auto()
    # -(X B + S) R^-1 (B^H X + S^H), of a Riccati equation. Its values lie in the bases, and it has an exact flow.
    QUADRATIC = auto()
    # Any other. The bases must grow to hold its values.
    GENERAL = auto()

    @property
    def in_bases(self) -> bool:
        """Whether the term's values lie in the bases that hold X and the sources."""
        return self in (Structure.SOURCE, Structure.QUADRATIC)


class ReducedTerm:
    """A term in coordinates: g(t, S) = Q^H G(t, Q S P^H) P, with S and g of shape (k, l)."""

    structure = Structure.GENERAL
    # Whether its Galerkin projection leaves a residual, which `image` describes.
    has_images = False

    def __call__(self, t: float, S: Array) -> Array:
        """g(t, S). Local, unless the bound term is `collective`."""
        raise NotImplementedError

    def sylvester_part(self, t: float, S: Array) -> tuple[Shift, Shift]:
        """Matrices or numbers dH and dK such that Z -> dH Z + Z dK^H is close to the Jacobian. Numbers just add."""
        return 0.0, 0.0

    def stiffness(self, t: float, S: Array) -> float:
        """About the fastest rate in the Jacobian."""
        return 0.0

    def image(self, t: float, S: Array) -> Image:
        """The term before its projection."""
        raise NotImplementedError

    def projection_error(self, t: float, S: Array) -> float:
        """The norm of the part of the term that the bases do not hold, and that `image` leaves out."""
        return 0.0


@dataclass(eq=False)
class ReducedSource(ReducedTerm):
    """time(t) W."""

    W: Array
    time: Scalar | None = None
    structure = Structure.SOURCE

    def __call__(self, t: float, S: Array) -> Array:
        return self.time(t) * self.W if self.time else self.W


@dataclass(eq=False)
class ReducedProduct(ReducedTerm):
    """time(t) L S R^H, where None is the identity."""

    L: Array | None
    R: Array | None
    time: Scalar | None = None
    keys: tuple[Hashable, Hashable] = (None, None)
    # Whether it only cancels what has been moved from another product into H or K.
    cancels: bool = False
    jump: bool = False  # a jump of a Lindblad equation
    structure = Structure.PRODUCT
    has_images = True

    def factor(self, t: float) -> complex:
        return self.time(t) if self.time else 1.0

    def __call__(self, t: float, S: Array) -> Array:
        S = S if self.L is None else self.L @ S
        return self.factor(t) * (S if self.R is None else S @ adjoint(self.R))

    def sylvester_part(self, t: float, S: Array) -> tuple[Shift, Shift]:
        if self.cancels:
            return 0.0, 0.0
        if self.jump and self.L is not None and self.R is not None and (size := norm(S)):
            # What remains is (L - l) S (R - r)^H, with the means taken off. It is small for a nearly coherent state.
            unit, factor = S / size, self.factor(t)
            l, r = np.vdot(unit, self.L @ unit), np.vdot(adjoint(unit), self.R @ adjoint(unit))
            return (
                factor * r.conjugate() * (self.L - l / 2 * np.eye(len(self.L))),
                factor.conjugate() * l.conjugate() * (self.R - r / 2 * np.eye(len(self.R))),
            )
        if self.L is None:
            return 0.0, self.factor(t) if self.R is None else self.factor(t).conjugate() * self.R
        return self.factor(t) * self.L if self.R is None else 0.0, 0.0

    @cached_property
    def _norm(self) -> float:
        return float(np.prod([one_norm(M) for M in (self.L, self.R) if M is not None]))

    def stiffness(self, t: float, S: Array) -> float:
        return abs(self.factor(t)) * self._norm

    def image(self, t: float, S: Array) -> Image:
        factor = self.factor(t)
        return Image(self.keys[0], factor * S, self.keys[1], factor)


class Inputs(NamedTuple):
    """The coordinates of B, for each of its parts, and of the cross weight, on one side."""

    B: Sequence[Array]
    N: Array | None = None


@dataclass(eq=False)
class ReducedQuadratic(ReducedTerm):
    """-(S B + N) R^-1 (B^H S + N^H), where B is the sum of its parts times their functions of t.

    The first bracket has the right basis's B and the left one's N, and the second has the others.
    """

    left: Inputs
    right: Inputs
    R_inverse: Array
    times: Sequence[Scalar | None] = (None,)
    structure = Structure.QUADRATIC

    def inputs(self, t: float) -> tuple[Array, Array]:
        """B on the left and on the right."""
        factors = [time(t) if time else 1.0 for time in self.times]
        left, right = (sum(f * B for f, B in zip(factors, side.B)) for side in (self.left, self.right))
        return np.asarray(left), np.asarray(right)

    def _brackets(self, t: float, S: Array) -> tuple[Array, Array, Array, Array]:
        B_left, B_right = self.inputs(t)
        first, second = S @ B_right, adjoint(S) @ B_left
        if self.left.N is not None and self.right.N is not None:
            first, second = first + self.left.N, second + self.right.N
        return first, second, B_left, B_right

    def __call__(self, t: float, S: Array) -> Array:
        first, second, _, _ = self._brackets(t, S)
        return -(first @ self.R_inverse) @ adjoint(second)

    def sylvester_part(self, t: float, S: Array) -> tuple[Shift, Shift]:
        """The feedback, which closes the loop."""
        first, second, B_left, B_right = self._brackets(t, S)
        return -(first @ self.R_inverse) @ adjoint(B_left), -(second @ adjoint(self.R_inverse)) @ adjoint(B_right)

    def stiffness(self, t: float, S: Array) -> float:
        first, _, B_left, _ = self._brackets(t, S)
        return 2 * norm(adjoint(B_left) @ first @ self.R_inverse)
