"""The operators that follow from a sum and a multiple, for low-rank matrices and tensors alike."""

from abc import ABC, abstractmethod
from numbers import Complex, Real
from typing import Any, Self

from perk_dist.errors import InputError

# Two samplings of a formula differ by up to twice their tolerance, and a random probe of that by twice its mean.
SAMPLING_SLACK = 4.0


class Probes(list[float]):
    """Products of data with random vectors. Those of the same data may differ by `slack`."""

    slack = 0.0


class ProbePair(list[Probes]):
    """Two kinds of probes. The first kind are the first and the last of the products that format 3 has in full."""


class Linear(ABC):
    sampled_to: float
    __array_ufunc__ = None  # so that NumPy leaves 2 * X and v @ X to us

    @abstractmethod
    def __add__(self, other: Any) -> Self: ...

    @abstractmethod
    def __mul__(self, factor: Any) -> Self: ...

    @abstractmethod
    def norm(self) -> float: ...

    def with_slack(self, products: list[float]) -> Probes:
        """Returns these products of this value with noise, and how well its formula fixes them. Collective."""
        probes = Probes(products)
        probes.slack = self.sampled_to and SAMPLING_SLACK * self.sampled_to * self.norm()
        return probes

    def _cut_to(self, tolerance: float) -> float:
        """Returns `sampled_to` after a truncation, which may keep another rank of another sampling."""
        return self.sampled_to and self.sampled_to + tolerance

    def __radd__(self, other: Any) -> Self:
        """`sum` starts from 0."""
        return self if is_number(other) and other == 0 else NotImplemented

    def __rmul__(self, factor: Any) -> Self:
        return self.__mul__(factor)

    def __truediv__(self, divisor: Any) -> Self:
        return self * (1 / divisor) if is_number(divisor) else NotImplemented

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: Self) -> Self:
        return self + -other if isinstance(other, Linear) else NotImplemented


def is_number(value: Any) -> bool:
    return isinstance(value, Complex)


def relative(tolerance: Any) -> float:
    if not (isinstance(tolerance, Real) and 0 <= float(tolerance) < 1):
        raise InputError(f"the tolerance is relative, and must lie in [0, 1), not {tolerance!r}")
    return float(tolerance)
