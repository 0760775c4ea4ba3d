"""Seeds: parts of a start that are far below the tolerance, and that an instability may raise above it. All collective.

A run and its companion would both drop such a part, and so agree on a wrong answer. It shows as something that moves
at the start, but barely: the whole solution, or its range on one side. Errors then count
against the seed, until it has grown to where the tolerance sees it.
"""

import math
from collections.abc import Sequence

from perk_dist.arrays import EPS, norm, pad, rank_for
from perk_dist.errors import BlowUpError
from perk_dist.integrate.run import State
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.basis_control import BasisControl
from perk_dist.reduced.terms import Cores
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.space import Space

# The tolerance is this part of the seed, so that the companion at ten times that still follows it.
SEED_PART = 0.01
# Below this a motion is rounding error, and so would the error estimate of a step be.
LEAST_SEED = 1e4 * EPS


def find_seed(controls: Sequence[BasisControl], state: State, cores: Cores, tolerance: float) -> None:
    """Notes in the state the least relative motion over the run that is between rounding and the tolerance.

    That is the user's, and not the run's own. So a run and its companion find the same seed, and stay apart.
    """
    for control in controls:
        space = control.space
        S = space.bases.fit(cores[control.name])
        if space.system.order != 1 or space.team.share(not norm(S)):
            continue
        try:
            overall, *sides = control.motions(state.t, cores)
        except BlowUpError:  # the step will report it
            continue
        if any(LEAST_SEED < motion < tolerance for motion in sides):  # as of an eigenvector of A, which a term may move
            moved = control.moved_by_terms(state.t, cores, tolerance)
            sides = [motion for motion, by_terms in zip(sides, moved) if not by_terms]
        seed = min([1.0, *(motion for motion in (overall, *sides) if LEAST_SEED < motion < tolerance)])
        if seed < state.seed:
            s = space.team.decide(space.format.singular_values, S, space.bases.symmetric)
            state.seed = seed
            state.background_rank = rank_for(s, seed / SEED_PART * norm(s)) if tolerance <= overall else None


def follow_seed(fields: Fields, state: State, before: Cores, cores: Cores) -> None:
    """Follows it over a step. It is what has changed; or if the background moves too, what is beyond its rank.

    It has grown once it shows in every field that moves.
    """

    def size(name: str, space: Space) -> float:
        S = cores[name]
        if state.background_rank is None:
            return norm(S - pad(before[name], *S.shape)) / (norm(S) or 1.0)
        return norm(space.format.singular_values(S, False)[state.background_rank :]) / (norm(S) or 1.0)

    sizes = fields.team.decide(lambda: [size(*pair) for pair in fields.by_name.items()])
    state.seed = min((size for size in sizes if size > state.seed), default=state.seed)


def seed_factor(state: State, settings: Settings) -> float:
    """Returns the factor on the inner tolerances. It is a power of two, so that it changes seldom."""
    if not (settings.tolerance and settings.resolved_for):
        return 1.0
    factor = max(SEED_PART * state.seed / settings.resolved_for, LEAST_SEED / 10 / settings.tolerance)
    return 1.0 if state.seed == 1 else min(2.0 ** math.floor(math.log2(factor)), 1.0)
