"""Seeds: parts of a start that are far below the tolerance, and that an instability may raise above it. All collective.

A run and its companion would both drop such a part, and so agree on a wrong answer. It shows as something that moves
at the start, but barely: the whole solution, or its range on one side. Errors then count
against the seed, until it has grown to where the tolerance sees it.
"""

import math

from perk_dist.arrays import EPS, norm, pad, rank_for
from perk_dist.errors import BlowUpError
from perk_dist.integrate.run import State
from perk_dist.integrate.settings import Settings
from perk_dist.reduced.galerkin import abscissa
from perk_dist.reduced.terms import Cores, Point
from perk_dist.spaces.fields import Fields
from perk_dist.spaces.kept import HORIZONS, KeptSpace
from perk_dist.spaces.probing import Probing
from perk_dist.spaces.space import Space

# The tolerance is this part of the seed, so that the companion at ten times that still follows it.
SEED_PART = 0.01
# Below this a motion is rounding error, and so would the error estimate of a step be.
LEAST_SEED = 1e4 * EPS


def find_seed(fields: Fields, state: State, cores: Cores, settings: Settings) -> None:
    """Notes in the state the least relative motion over the run that is between rounding and the tolerance.

    That is the user's, and not the run's own. So a run and its companion find the same seed, and stay apart.
    """
    tolerance = settings.resolved_for or 0.0
    for space in fields.kept if tolerance else ():
        S = space.bases.fit(cores[space.system.names[0]])
        if space.system.order != 1 or space.team.share(not norm(S)):
            continue
        try:
            overall, *sides = _motions(space, state.t, fields.fit(cores), settings.duration)
        except BlowUpError:  # the step will report it
            continue
        seed = min([1.0, *(motion for motion in (overall, *sides) if LEAST_SEED < motion < tolerance)])
        if seed < state.seed:
            s = space.team.decide(space.format.singular_values, S, space.bases.symmetric)
            state.seed = seed
            state.background_rank = rank_for(s, seed / SEED_PART * norm(s)) if tolerance <= overall else None


def _motions(space: KeptSpace, t: float, cores: Cores, duration: float) -> list[float]:
    """Returns how far the state would move over the run, relative to its norm: in any way, and out of each basis.

    What is within rounding is given as zero. An infinite run counts for the time constant of its growth.
    """
    team = space.team
    equation = space.equation()
    S = cores[space.system.names[0]]
    size = team.share(norm(S))
    with team.together("a term failed"):
        parts = equation.linear(S), equation.g(t, S, cores)
        growth = abscissa(equation.linearised(t, S, cores)) if duration == math.inf else 0.0
    growth = team.share(growth)
    horizon = 1 / growth if growth > space.resolution else duration if duration < math.inf else 1 / space.bases[0].unit
    speed = norm(parts[0] + parts[1])
    rounding = 100 * EPS * sum(map(norm, parts)) + space.resolution * size
    probing = Probing(space, [Point(1 / size, t, cores)])
    responses = [probing.response(mode, 1, HORIZONS / horizon) for mode in range(len(space.bases.distinct))]
    outside = [float(response.weights.sum()) for response in responses]
    outside = [motion * (motion > space.resolution * horizon / HORIZONS) for motion in outside]  # as its solves round
    return team.share([max(horizon * speed * (speed > rounding) / size, *outside), *outside])


def follow_seed(fields: Fields, state: State, before: Cores, cores: Cores) -> None:
    """Follows a small seed over a step.

    The seed is what has changed; or if the background moves too, what is beyond the rank of the background.

    It has grown once it shows in every field that moves.
    """

    def size(name: str, space: Space) -> float:
        S = cores[name]
        if state.background_rank is None:
            return norm(S - pad(before[name], *S.shape)) / (norm(S) or 1.0)
        return norm(space.format.singular_values(S, False)[state.background_rank :]) / (norm(S) or 1.0)

    sizes = fields.team.decide(lambda: [size(name, space) for space in fields.evolving for name in space.system.names])
    state.seed = min((size for size in sizes if size > state.seed), default=state.seed)


def seed_factor(state: State, settings: Settings) -> float:
    """Returns the factor on the inner tolerances. It is a power of two, so that it changes seldom."""
    if not (settings.tolerance and settings.resolved_for):
        return 1.0
    factor = max(SEED_PART * state.seed / settings.resolved_for, LEAST_SEED / 10 / settings.tolerance)
    return 1.0 if state.seed == 1 else min(2.0 ** math.floor(math.log2(factor)), 1.0)
