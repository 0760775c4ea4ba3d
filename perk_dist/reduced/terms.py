"""The terms of the reduced equation: each is a function g(t, S) of small arrays."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, norm, spectral_norm
from perk_dist.cores.products import Operator, dense, in_mode, multi_mode_dot
from perk_dist.reduced import work

Scalar = Callable[[float], complex]
# The cores of all unknowns by name. Where bases have grown since they were made, they stand for their padded selves.
Cores = Mapping[str, Array]
NO_FIELDS: Cores = {}


class Point(NamedTuple):
    """A state of all fields at the time t, with the weight that it has among others."""

    weight: float
    t: float
    cores: Cores


class JacobianPart(NamedTuple):
    """The map Z -> shift Z + sum_k Z x_k matrices[k], over the modes k that have a matrix."""

    shift: complex = 0.0
    matrices: Mapping[int, Array] = {}


class Image(NamedTuple):
    """The full array core x_k (M_k Q_k), over all modes k. Each key names M_k to its mode; None is the mass matrix."""

    keys: tuple[Hashable, ...]
    core: Array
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
    """A term in coordinates: for a matrix, g(t, S) = Q^H G(t, Q S P^H) P. S and g are cores of one shape.

    Each method also gets the `cores` of the other fields at the time t.
    """

    structure = Structure.GENERAL
    # Whether its Galerkin projection leaves a residual, which `image` describes.
    has_images = False

    def __call__(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        """Returns g(t, S). Local, unless the bound term is `collective`."""
        raise NotImplementedError

    def jacobian_part(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> JacobianPart:
        """Returns as much of the Jacobian at S as has the form of the linear part."""
        return JacobianPart()

    def stiffness(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        """Returns about the fastest rate in the Jacobian."""
        return 0.0

    def work(self, S: Array) -> float:
        """Returns the work of one call, as `reduced.work` counts it."""
        return work.passes(S, 2)

    def image(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Image:
        """Returns the term before its projection."""
        raise NotImplementedError

    def held(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> list[Array]:
        """Cores besides its value that the bases must keep for it, each weighted as it counts in that value."""
        return []

    def trespass(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        """Returns how far S lies outside the domain of the term, relative to its norm. The term is continued there."""
        return 0.0

    def projection_error(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        """Returns the norm of the part of the term that the bases do not hold, and that `image` leaves out."""
        return 0.0


@dataclass(eq=False)
class ReducedSource(ReducedTerm):
    """time(t) W."""

    W: Array
    time: Scalar | None = None
    structure = Structure.SOURCE

    def __call__(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        return self.time(t) * self.W if self.time else self.W


@dataclass(eq=False)
class ReducedProduct(ReducedTerm):
    """scale time(t) S x_0 M_0 x_1 M_1 ..., where None is the identity. For a matrix that has L S R^H."""

    matrices: Sequence[Operator | None]
    time: Scalar | None = None
    keys: tuple[Hashable, ...] = ()  # see Image
    # Whether it only cancels what has been moved from another product into H or K.
    cancels: bool = False
    scale: complex = 1.0
    structure = Structure.PRODUCT
    has_images = True

    def factor(self, t: float) -> complex:
        return self.scale * self.time(t) if self.time else self.scale

    def __call__(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        G = multi_mode_dot(S, self.matrices)
        factor = self.factor(t)
        return G if factor == 1 else factor * G

    def work(self, S: Array) -> float:
        return work.passes(S, 2) + sum(work.mode_product(S, M) for M in self.matrices)

    @cached_property
    def acting(self) -> dict[int, Operator]:
        """The matrices that are not the identity, by mode."""
        return {mode: M for mode, M in enumerate(self.matrices) if M is not None}

    def jacobian_part(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> JacobianPart:
        factor = self.factor(t)
        if self.cancels or len(self.acting) > 1:
            return JacobianPart()
        return JacobianPart(
            0.0 if self.acting else factor, {k: in_mode(factor, k) * dense(M) for k, M in self.acting.items()}
        )

    @cached_property
    def _norm(self) -> float:
        return prod(map(spectral_norm, self.acting.values()))

    def stiffness(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        return abs(self.factor(t)) * self._norm

    def image(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Image:
        factor = self.factor(t)
        return Image(self.keys, factor * S, factor)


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
        """Returns B on the left and on the right."""
        if len(self.times) == 1 and not self.times[0]:
            return self.left.B[0], self.right.B[0]
        factors = [time(t) if time else 1.0 for time in self.times]
        left, right = (sum(f * B for f, B in zip(factors, side.B)) for side in (self.left, self.right))
        return np.asarray(left), np.asarray(right)

    def _brackets(self, t: float, S: Array) -> tuple[Array, Array, Array, Array]:
        B_left, B_right = self.inputs(t)
        first = S.dot(B_right)
        second = adjoint(S).dot(B_left)
        if self.left.N is not None and self.right.N is not None:
            first = first + self.left.N
            second = second + self.right.N
        return first, second, B_left, B_right

    def __call__(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        first, second, _, _ = self._brackets(t, S)
        return -first.dot(self.R_inverse).dot(adjoint(second))

    def jacobian_part(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> JacobianPart:
        """Returns the feedback, which closes the loop."""
        first, second, B_left, B_right = self._brackets(t, S)
        left = first @ self.R_inverse @ adjoint(B_left)
        right = second @ adjoint(self.R_inverse) @ adjoint(B_right)
        return JacobianPart(0.0, {0: -left, 1: -right})

    def work(self, S: Array) -> float:
        return work.passes(S, 10) + 3 * S.size * len(self.R_inverse)

    def stiffness(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        first, _, B_left, _ = self._brackets(t, S)
        return 2 * norm(adjoint(B_left) @ first @ self.R_inverse)
