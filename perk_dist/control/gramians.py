"""The two Gramians of a plant, and the projection that balances them. All collective.

With P = R R^H and Q = L L^H, the Hankel values are the singular values of L^H E R = Y diag(sigma) Z^H. The projection
is V = R Z sigma^-1/2 and W = L Y sigma^-1/2.
"""

import warnings

import numpy as np
import scipy.linalg

from perk_dist.arrays import EPS, Array, adjoint
from perk_dist.control.hankel import KEPT_ERROR, Aim, Cut
from perk_dist.control.plant import Plant
from perk_dist.equations.equation import Equation
from perk_dist.errors import InputError, NoSteadyStateError, PerkWarning
from perk_dist.flows.truncation import ROUNDING
from perk_dist.integrate.settings import LEAST_TOLERANCE
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.tall import combine, inner, row_squares
from perk_dist.linalg.units import Units
from perk_dist.solver import solve
from perk_dist.storage.result import Result

# Truncation hurts the small Hankel values most, so it gets only this part of a Gramian's tolerance.
GRAMIAN_RANK_PART = 1e-4
# Errors of the Gramians reach the Hankel values times the square of their imbalance. Up to this one, other units would
# gain too little to pay for a further pass.
HARMLESS_IMBALANCE = 100.0
# Each rescaling removes up to six decades of it. What is left then lies in states that are never reached or seen.
MOST_RESCALINGS = 6


class Balancing:
    """From Gramians that are solved for in these units, and so meet the tolerance there."""

    def __init__(self, plant: Plant, aim: Aim, tolerance: float, units: Units) -> None:
        self.plant, self.aim, self.tolerance, self.units = plant, aim, tolerance, units
        P, Q = (_gramian(equation, aim, tolerance) for equation in plant.equations(aim.kind == "lqg", units))
        self.met_tolerance = not (P.warnings or Q.warnings)
        R, L = units.users_state(_factor(P.final)), units.equation(_factor(Q.final))
        # How strongly each state is reached and seen; and the same for each equation.
        adjoint_states = plant.E.adjoint_times(L) if plant.E else L
        self._of_states = self._strengths(units.state(R)), self._strengths(units.users_state(adjoint_states))
        self._of_equations = self._of_states
        if not plant.definite:  # else each equation is that of its state
            images = units.equation(plant.mass(R)), units.users_equation(L)
            self._of_equations = self._strengths(images[0]), self._strengths(images[1])
        product = inner(plant.team, L, plant.mass(R))
        Y, s, Zh = plant.team.decide(np.linalg.svd, product, False)
        self.values = s[s > EPS * s.max(initial=0)]
        self._factors = (R, adjoint(Zh)), (L, Y)

    def _strengths(self, F: Array) -> Array:
        """The norms of the rows over the largest, as a column. Those that truncation has spoilt get their bound."""
        squares = row_squares(F)[:, None]
        for tied in self.plant.tied:
            total, count = self.plant.team.sum([squares[tied].sum(), tied.sum()])
            squares[tied] = total / (count or 1)
        largest = float(self.plant.team.max(squares.max(initial=0))) or 1.0
        return np.sqrt(np.maximum(squares / largest, GRAMIAN_RANK_PART * self.tolerance))

    @property
    def imbalance(self) -> float:
        """The factor by which `better_units` would shrink |R| |E^H L|, while the Hankel values stay."""
        reached, seen = self._of_states
        sums = self.plant.team.sum([(reached**2).sum(), (seen**2).sum(), (reached * seen).sum()])
        return self.plant.team.share(float(np.sqrt(sums[0] * sums[1]) / sums[2]))

    def has_unfit_units(self) -> bool:
        """Whether rounding errors of the Gramians, which all passes share, may spoil a value that counts."""
        values, imbalance = self.values, self.imbalance
        kept = values[: Cut.of(values, 0 * values, self.aim).order]
        least = kept[-1] / kept[0] if len(kept) else 0.0
        return self.plant.team.share(imbalance > HARMLESS_IMBALANCE and ROUNDING * imbalance**2 > KEPT_ERROR * least)

    def better_units(self) -> Units:
        """In which each state is seen as strongly as it is reached. They are powers of 2, which round nothing."""
        states, equations = (
            np.exp2(np.round(np.log2(reached / seen) / 2)) for reached, seen in (self._of_states, self._of_equations)
        )
        return Units(self.units.users_state(states), self.units.equation(1 / equations))

    def projection(self, order: int) -> tuple[Array, Array]:
        """V and W."""
        V, W = (combine(F, X[:, :order] / np.sqrt(self.values[:order])) for F, X in self._factors)
        return self.plant.pencil.completed(V, W)

    def errors_by_residual(self) -> Array:
        """Of the plain kind's values. A balanced model has both Gramians diag(sigma), so its own tell their errors."""
        order = np.count_nonzero(self.values > self.tolerance * self.values.max(initial=0))
        A, B, C = self.plant.projected(*self.projection(order))

        def errors() -> Array:
            P, Q = (scipy.linalg.solve_continuous_lyapunov(M, -F @ adjoint(F)) for M, F in ((A, B), (A.T, C.T)))
            return abs(P.diagonal() - self.values[:order]) + abs(Q.diagonal() - self.values[:order])

        return np.append(self.plant.team.decide(errors) if order else [], self.values[order:])


def in_suitable_units(plant: Plant, aim: Aim, tolerance: float) -> Balancing:
    """The user's, unless the Gramians are large in different states. Their errors then swamp the Hankel values."""
    balancing = Balancing(plant, aim, tolerance, Units())
    for _ in range(MOST_RESCALINGS if plant.has_entries else 0):
        if not balancing.has_unfit_units():
            break
        imbalance = balancing.imbalance
        plant.team.log(f"reduction: the states are rescaled, as the Gramians are out of balance by {imbalance:.1e}")
        balancing = Balancing(plant, aim, tolerance, balancing.better_units())
    return balancing


def _gramian(equation: Equation, aim: Aim, tolerance: float) -> Result:
    try:
        with warnings.catch_warnings(action="ignore", category=PerkWarning):  # the Hankel values show what matters
            least = max(GRAMIAN_RANK_PART * tolerance, LEAST_TOLERANCE)
            return solve(equation, (0, aim.horizon), tolerance=tolerance, rank_tolerance=least)
    except NoSteadyStateError as error:
        if aim.is_plain:
            raise InputError(f'the plant is not stable, so reduce it with kind = "lqg": {error}') from None
        raise InputError(f"LQG needs a plant that is stabilisable and detectable: {error}") from None


def _factor(X: LowRank) -> Array:
    """R with X = R R^H, but for negative eigenvalues, which are errors. Their signs are in V."""
    positive = X.comm.allreduce(np.einsum("ij,ij->j", X.U.conj(), X.V).real) > 0
    return np.asfortranarray(X.U[:, positive] * np.sqrt(X.s[positive]))
