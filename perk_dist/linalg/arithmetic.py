"""The operators that follow from a sum and a multiple, for low-rank matrices and tensors alike."""

from abc import ABC, abstractmethod
from numbers import Complex, Real
from typing import Any, Self

from perk_dist.errors import InputError


class Linear(ABC):
    __array_ufunc__ = None  # so that NumPy leaves 2 * X and v @ X to us

    @abstractmethod
    def __add__(self, other: Any) -> Self: ...

    @abstractmethod
    def __mul__(self, factor: Any) -> Self: ...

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
