"""A plant in discrete time, E x[k+1] = A x[k] + B u[k], as one in continuous time: the Cayley transform. Collective.

With F = (A + E)^-1 B, the state z = x + F u obeys (A + E) z / 2 = (E x[k+1] + E x[k]) / 2, and the step is
E x[k+1] - E x[k] = (A - E) z + 2 E F u. So the plant (A + E) / 2 z' = (A - E) z + 2 E F u has the same quadratic
forms X: those of Stein's equation, and of the discrete Riccati equation once the cost is stated in z and u.
"""

import cmath
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array
from perk_dist.equations.time.varying import Varying
from perk_dist.errors import InputError
from perk_dist.linalg.operators.inputs import Rows, assembled_rows, identity_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.solvers.resolvents import Resolvents
from perk_dist.linalg.solvers.shifts import Shifts
from perk_dist.linalg.solvers.strategies import SolveError
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.team import Team

# A + E is singular if the plant has the eigenvalue -1. Turning A and B by a common phase changes no quadratic form, so
# these are tried in order. The last is at the golden angle, where no plant has a root of unity.
PHASES = (1.0, -1.0, cmath.exp(2.4j))


class Cayley(NamedTuple):
    """The A and the E in continuous time, and what it takes to convert an input matrix."""

    A: Rows
    E: Rows
    resolvents: Resolvents  # of the discrete pencil
    pole: complex  # the point of the unit circle that goes to infinity

    def offset(self, B: Array) -> Array:
        """Returns F = (A + E)^-1 B for a tall block B, both turned by the phase."""
        return -self.resolvents.solve(self.pole, B, 1.0)[0]

    def inputs(self, F: Array) -> Array:
        """Returns the B in continuous time."""
        return 2 * self.resolvents.shifts.mass(F)


def cayley(cleanup: ExitStack, team: Team, A: Any, E: Any) -> Cayley:
    """A and E are given as for an `Equation`. The PETSc objects live until `cleanup` closes."""
    if isinstance(A, Varying) or isinstance(E, Varying):
        raise InputError("a plant in discrete time must be constant")
    layout, own_A = assembled_rows(team, A, "A")
    own_E = identity_rows(layout) if E is None else assembled_rows(team, E, "E", layout)[1]
    shifts = Shifts(Matrix(cleanup, layout, own_A), Matrix(cleanup, layout, own_E), "left_", False, 1.0)
    resolvents = Resolvents(shifts, pivoting=True)
    for phase in PHASES:
        pole = -1 / phase
        with suppress(SolveError), np.errstate(all="ignore"):
            if resolvents.solve(pole, noise(layout, 1), 1.0)[1] == pole:  # else it has been moved off an eigenvalue
                pair = phase * own_A - own_E, (phase * own_A + own_E) / 2
                return Cayley(Rows(pair[0], "less E"), Rows(pair[1], "plus A"), resolvents, pole)
    raise InputError("the pencil of A and E is singular, so the plant does not determine its next state")
