"""The paper's a priori bounds on the error of a rational Krylov space with optimal poles."""

import math
from dataclasses import dataclass

from scipy.special import exprel, hyp1f1

from perk_dist.errors import InputError
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.paper.spectrum import largest_eigenvalue

# The factor of the paper's bound for rational spaces.
CONSTANT = 4 * math.sqrt(2)
# Each further pole divides that bound by this.
RATE = 3.0


@dataclass(frozen=True)
class KrylovBounds:
    """For one step h, from the norms of the start Y, of the projected term G, and of the stages' difference D.

    D = 0 gives the bound for Euler, and D = G_2 - G_1 that for Runge with c2 = 1. Not collective.
    """

    logarithmic_norm: float

    def error(self, size: int, h: float, Y: float, G: float, D: float = 0.0) -> float:
        """Returns the most that a space of `size` blocks can be off, in the Frobenius norm."""
        z = h * self.logarithmic_norm
        phi1 = exprel(z)
        phi2 = hyp1f1(1, 3, z) / 2 if z > -1 else (exprel(z) - 1) / z
        return float(CONSTANT / RATE ** (size - 1) * (math.exp(z) * Y + h * phi1 * G + h * phi2 * D))

    def size(self, tolerance: float, h: float, Y: float, G: float, D: float = 0.0) -> int:
        """Returns the fewest blocks whose `error` is at most the tolerance."""
        if not tolerance > 0:
            raise InputError(f"the tolerance must be positive, not {tolerance!r}")
        return 1 + math.ceil(math.log(max(self.error(1, h, Y, G, D) / tolerance, 1.0), RATE))


def bounds_for(left: Pencil, right: Pencil) -> KrylovBounds:
    """Raises InputError where the assumptions fail. Collective."""
    norms = []
    for name, side in {"A": left, **({} if right is left else {"B": right})}.items():
        refusal = "the a priori Krylov bounds need symmetric negative semidefinite A and B without mass matrices, but"
        if side.E or side.A.shell:
            raise InputError(f"{refusal} {name} {'has a mass matrix' if side.E else 'is a shell with unknown entries'}")
        if not side.symmetric or side.A.imag:
            raise InputError(f"{refusal} {name} is {'complex' if side.A.imag else 'not symmetric'}")
        value, rounding = largest_eigenvalue(side)
        if value > rounding:
            raise InputError(f"{refusal} {name} has the eigenvalue {value:.6g}")
        norms.append(min(value, 0.0))
    return KrylovBounds(max(norms))
