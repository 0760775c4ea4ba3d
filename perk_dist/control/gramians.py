"""Factors of the two Gramians of any kind, from the solutions of their Lyapunov or Riccati equations. All collective.

Small Hankel values need far more accurate Gramians than large ones, so those are solved for in passes, until the values
that matter have settled.
"""

import warnings

import numpy as np

from perk_dist.arrays import Array, pad
from perk_dist.control.balanced import Balanced, Hankel
from perk_dist.control.hankel import KEPT_ERROR, Aim, Cut
from perk_dist.control.plant import Plant
from perk_dist.cores.truncation import ROUNDING
from perk_dist.equations.equation import Equation
from perk_dist.errors import ComputationError, InputError, NoSteadyStateError, PerkWarning
from perk_dist.integrate.settings import LEAST_TOLERANCE
from perk_dist.linalg.blocks.tall import combine, inner, row_squares
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.units import Units
from perk_dist.solver import solve

# Of the Gramians in each pass. A looser first one would cost nearly as much, and the last is what rounding allows.
GRAMIAN_TOLERANCES = (1e-8, 1e-10, 1e-12)
# Truncation hurts the small Hankel values most, so it gets only this part of a Gramian's tolerance.
GRAMIAN_RANK_PART = 1e-4
# Errors of the Gramians reach the Hankel values times the square of their imbalance. Up to this one, other units would
# gain too little to pay for a further pass.
HARMLESS_IMBALANCE = 100.0
# Each rescaling removes up to six decades of it. What is left then lies in states that are never reached or seen.
MOST_RESCALINGS = 6


def by_gramians(plant: Plant, aim: Aim) -> Balanced:
    """Raises with the cause if the plant has no such Gramians."""
    team = plant.team
    last = _in_suitable_units(plant, aim, GRAMIAN_TOLERANCES[0])
    cut = team.decide(Cut.of, last.hankel.values, last.hankel.values, aim)
    for tolerance in GRAMIAN_TOLERANCES[1:]:
        before = last.hankel.values
        try:
            last = _Pass(plant, aim, tolerance, last.units)
        except ComputationError:
            break
        values = last.hankel.values
        cut = team.decide(Cut.of, values, abs(values - pad(before[: len(values)], len(values))), aim)
        team.log(f"reduction: Gramians at {tolerance:.0e} resolve {cut.resolved} of {len(values)} Hankel values")
        if cut.sharp and not cut.doubt:
            break
    doubt = None
    if not plant.has_entries and last.has_unfit_units():
        doubt = (
            f"the Gramians are out of balance by {last.imbalance:.0e}, which may hide errors in the Hankel values;"
            " scale the states, or give A and E with their entries"
        )
    V, W = map(combine, (last.R, last.L), last.hankel.balancing(cut.order))
    return Balanced(last.hankel.values, cut, V, W, doubt=doubt)


class _Pass:
    """The factors R and L of Gramians that are solved for in these units, and so meet the tolerance there."""

    def __init__(self, plant: Plant, aim: Aim, tolerance: float, units: Units) -> None:
        self.plant = plant
        self.aim = aim
        self.tolerance = tolerance
        self.units = units
        P, Q = (_gramian(equation, aim, tolerance) for equation in plant.equations(aim.kind == "lqg", units))
        self.R = R = units.users_state(_factor(P))
        self.L = L = units.equation(_factor(Q))
        # How strongly each state is reached and seen; and the same for each equation.
        adjoint_states = plant.E.adjoint_times(L) if plant.E else L
        self._of_states = self._strengths(units.state(R)), self._strengths(units.users_state(adjoint_states))
        self._of_equations = self._of_states
        if not plant.definite:  # else each equation is that of its state
            images = units.equation(plant.mass(R)), units.users_equation(L)
            self._of_equations = self._strengths(images[0]), self._strengths(images[1])
        self.hankel = plant.team.decide(Hankel.of, inner(plant.team, L, plant.mass(R)))

    def _strengths(self, F: Array) -> Array:
        """Returns the norms of the rows over the largest, as a column. Those that truncation spoils get their bound."""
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
        """Returns whether rounding errors of the Gramians, which all passes share, may spoil a value that counts."""
        values = self.hankel.values
        imbalance = self.imbalance
        kept = values[: Cut.of(values, 0 * values, self.aim).order]
        least = kept[-1] / kept[0] if len(kept) else 0.0
        return self.plant.team.share(imbalance > HARMLESS_IMBALANCE and ROUNDING * imbalance**2 > KEPT_ERROR * least)

    def better_units(self) -> Units:
        """Returns units in which each state is seen as strongly as it is reached: powers of 2, which round nothing."""
        states, equations = (
            np.exp2(np.round(np.log2(reached / seen) / 2)) for reached, seen in (self._of_states, self._of_equations)
        )
        return Units(self.units.users_state(states), self.units.equation(1 / equations))


def _in_suitable_units(plant: Plant, aim: Aim, tolerance: float) -> _Pass:
    """Returns a pass in the user's units, or in others if the Gramians are large in different states.

    Their errors would then swamp the values.
    """
    found = _Pass(plant, aim, tolerance, Units())
    for _ in range(MOST_RESCALINGS if plant.has_entries else 0):
        if not found.has_unfit_units():
            break
        plant.team.log(
            f"reduction: the states are rescaled, as the Gramians are out of balance by {found.imbalance:.1e}"
        )
        found = _Pass(plant, aim, tolerance, found.better_units())
    return found


def _gramian(equation: Equation, aim: Aim, tolerance: float) -> LowRank:
    try:
        with warnings.catch_warnings(action="ignore", category=PerkWarning):  # the Hankel values show what matters
            least = max(GRAMIAN_RANK_PART * tolerance, LEAST_TOLERANCE)
            return solve(equation, (0, aim.horizon), tolerance=tolerance, rank_tolerance=least).final
    except NoSteadyStateError as error:
        if aim.is_plain:
            raise InputError(f'the plant is not stable, so reduce it with kind = "lqg": {error}') from None
        raise InputError(f"LQG needs a plant that is stabilisable and detectable: {error}") from None


def _factor(X: LowRank) -> Array:
    """Returns R with X = R R^H, but for negative eigenvalues, which are errors. Their signs are in V."""
    positive = X.comm.allreduce(np.einsum("ij,ij->j", X.U.conj(), X.V).real) > 0
    return np.asfortranarray(X.U[:, positive] * np.sqrt(X.s[positive]))
