"""Entrywise polynomials. The kept bases sample them like any pointwise term."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.equations.terms.sampled import SampledTerm
from perk_dist.equations.terms.term import BoundTerm, Pencils, Term
from perk_dist.linalg.operators.inputs import check_alike, matrix_of


@dataclass(frozen=True, eq=False)
class Polynomial(Term):
    """G = sum_d coefficients[d] * X**d, entry by entry. Not collective.

    coefficients: numbers, the lowest degree first.

    >>> equation = Equation(np.zeros((2, 2)), terms=[Polynomial([0, 0, -1])])  # X' = -X**2
    >>> print(f"{solve(equation, (0, 1), np.ones((2, 2))).final[0, 0]:.4f}")
    0.5000
    """

    coefficients: Sequence[complex]

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        check_alike(pencils[0].team, coefficients := matrix_of(self.coefficients, "polynomial"), "polynomial")
        return [BoundPolynomial(np.trim_zeros(coefficients.ravel(), "b"), pencils)]


class BoundPolynomial(SampledTerm):
    what = "the polynomial"
    has_features = False

    def __init__(self, coefficients: Array, pencils: Pencils) -> None:
        self.real = self.symmetric = not coefficients.imag.any()
        coefficients = coefficients.real if self.real else coefficients
        self.coefficients = coefficients
        self.team = pencils[0].team
        self._descending = coefficients[::-1].tolist() or [0.0]

    def entries(self, t: float, X: Array, *more: Array) -> Array:
        """Evaluates the polynomial by Horner's rule."""
        highest, *lower = self._descending
        values = X * highest if lower else np.full_like(X, highest)
        for degree, c in enumerate(lower):
            if degree:
                values *= X
            if c:
                values += c
        return values

    def fingerprint(self, times: Sequence[float]) -> Any:
        return ["polynomial", *map(repr, self.coefficients.tolist())]

    def touches(self, mode: int) -> bool:
        return bool(self._descending[-1])
