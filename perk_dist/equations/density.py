"""Whether X is a density whose mass the equation keeps, as a master or a Fokker-Planck equation does. Collective.

A train of many modes that is accurate in the Frobenius norm may still lose much of the sum of its entries, since the
tails that it drops have so many. So its outputs get that mass back, and the check watches its marginals.
"""

import math

import numpy as np

from perk_dist.arrays import EPS, Array
from perk_dist.equations.system import Density, System
from perk_dist.equations.terms.product import BoundProduct
from perk_dist.equations.time.time_function import probe_times
from perk_dist.linalg.blocks.pivots import pivot_rows
from perk_dist.linalg.blocks.tall import inner, tall_norm
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.tucker import Tucker, tucker_from_rows
from perk_dist.parallel.hashing import noise

# Sums of columns that cancel to this part of their terms are zero but for rounding.
VANISHING_SUM = 1e3 * EPS
# So many entries of the start are tested for their sign.
SIGN_SAMPLES = 256
# One that was sampled from a formula may fall below zero by this part of the largest.
NEGATIVE_PART = 1e-4
# The factors of the products are tried at so many times.
TRIED_TIMES = 5


def density_of(system: System, span: tuple[float, float], X: Tucker) -> Density | None:
    """Returns the mass of the start X with its weights, if X is a density and that mass stays the same."""
    if not (system.real and len(system.products) == len(system.terms) and all(X.ranks)):
        return None
    weights = [side.mass(np.ones((side.layout.count, 1))) for side in system.pencils]
    if not _keeps_mass(system, span, weights):
        return None
    random = np.random.default_rng(0)
    points = [random.choice(pivot_rows(layout, F), SIGN_SAMPLES) for layout, F in zip(system.layouts, X.factors)]
    values = X[tuple(points)]
    mass = tucker_from_rows(system.layouts, np.ones(1), weights).inner(X)
    # The sum of entries that are not negative is at least their norm.
    least = X.norm() * math.prod(system.team.sum(w.sum()) / rows.size for w, rows in zip(weights, system.layouts)) / 2
    is_density = system.team.share(mass > least and values.min() >= -NEGATIVE_PART * values.max())
    return Density(system.team.share(mass), weights) if is_density else None


def _keeps_mass(system: System, span: tuple[float, float], weights: list[Array]) -> bool:
    """Returns whether the right-hand side has no mass, at a random state of rank one and mass one."""
    team = system.team
    states = [1 + np.tanh(noise(layout, 1)) / 2 for layout in system.layouts]
    states = [x / inner(team, w, x) for x, w in zip(states, weights)]
    terms: list[tuple[dict[int, Matrix], BoundProduct | None]]
    terms = [({mode: side.A}, None) for mode, side in enumerate(system.pencils)]
    terms += [({mode: M for mode, M in enumerate(term.matrices) if M}, term) for term in system.products]

    def mass_and_bound(M: Matrix, mode: int) -> tuple[float, float]:
        image = M @ states[mode]
        return float(team.sum(image.sum())), tall_norm(team, image) * M.rows.size**0.5

    each = np.array(
        [np.prod([(1.0, 1.0), *(mass_and_bound(M, k) for k, M in own.items())], axis=0) for own, _ in terms]
    )
    times = probe_times(span, TRIED_TIMES) if system.time_functions else [span[0]]
    with team.together("a product failed"):
        factors = np.array([[term.factor(t) if term else 1.0 for _, term in terms] for t in times])
    return team.share(bool((abs(factors @ each[:, 0]) <= VANISHING_SUM * abs(factors) @ each[:, 1]).all()))
