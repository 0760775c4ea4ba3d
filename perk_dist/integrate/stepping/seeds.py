"""Seeds: parts of a start that are far below the tolerance, and that an instability may raise above it. All collective.

A run and its companion would both drop such a part, and so agree on a wrong answer. It shows as something that moves
at the start, but barely: the whole solution, or its range on one side. Errors then count
against the seed, until it has grown to where the tolerance sees it.
"""

from perk_dist.arrays import EPS, Array, norm, pad, rank_for
from perk_dist.cores.truncation import singular_values
from perk_dist.errors import BlowUpError
from perk_dist.integrate.run import State
from perk_dist.integrate.stepping.basis_control import BasisControl
from perk_dist.parallel.team import Team

# The tolerance is this part of the seed, so that the companion at ten times that still follows it.
SEED_PART = 0.01
# Below this a motion is rounding error, and so would the error estimate of a step be.
LEAST_SEED = 1e4 * EPS


def find_seed(basis_control: BasisControl, state: State, S: Array, tolerance: float) -> None:
    """Notes in the state any relative motion over the run that is between rounding and the tolerance.

    That is the user's, and not the run's own. So a run and its companion find the same seed, and stay apart.
    """
    team = basis_control.team
    if team.share(not S.any()):
        return
    try:
        overall, *sides = basis_control.motions(state.t, S)
    except BlowUpError:  # the step will report it
        return
    if any(LEAST_SEED < motion < tolerance for motion in sides):  # as for an eigenvector of A, which a term may move
        moved = basis_control.moved_by_terms(state.t, S, tolerance)
        sides = [motion for motion, by_terms in zip(sides, moved) if not by_terms]
    state.seed = min([1.0, *(motion for motion in (overall, *sides) if LEAST_SEED < motion < tolerance)])
    if state.seed < tolerance <= overall:
        s = team.decide(singular_values, S, basis_control.bases.symmetric)
        state.background_rank = rank_for(s, state.seed / SEED_PART * norm(s))


def follow_seed(team: Team, state: State, before: Array, S: Array) -> None:
    """After a step. The seed is what has changed; or if the background moves too, what is beyond its rank."""
    if state.background_rank is None:
        size = norm(S - pad(before, *S.shape))
    else:
        size = norm(team.decide(singular_values, S, False)[state.background_rank :])
    state.seed = team.share(max(state.seed, size / (norm(S) or 1.0)))


def tightening(state: State, tolerance: float) -> float:
    """The factor on the inner tolerances, for the tolerance that the user asked for."""
    return min(1.0, SEED_PART * state.seed / tolerance)
