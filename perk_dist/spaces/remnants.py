"""The rounding errors in what is left of a solution that has decayed by many digits.

A basis mixes the entries of its mode, so it spreads rounding errors evenly over them. Without symmetry those may decay
far more slowly than the solution: noise that lands upstream outlasts a pulse that leaves the domain. No residual shows
this error, and all rounds and companions share it.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg

from perk_dist.arrays import Array
from perk_dist.cores.products import unfold
from perk_dist.modes.basis import Basis
from perk_dist.modes.mode import Mode
from perk_dist.parallel.hashing import noise
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.spaces.kept import KeptSpace

# The noise over the rounding of one product with A. The error of pulses that leave a square is then mostly below the
# bound, on 50 to 260,000 points, and at most ten times above it.
OVER_ONE_PRODUCT = 2.0
# So many solves at one pole give the norm of exp(t A) within a small factor, down to 1e-12.
GAIN_SOLVES = 24
# That pole, in units of 1 / t.
GAIN_POLE = 32.0


def remnant_error(space: KeptSpace, S: Array, norms: Mapping[float, float], rounding: float, tolerance: float) -> float:
    """Returns a bound on the relative error of the core S. It is at the last of the times in `norms`. Collective.

    `rounding` is the relative noise that the bases cause. Noise from a lag earlier has since changed by at most
    g_k = |exp(lag A_k)| along the mode k. That gives two bounds, of which the lesser holds. The first is the product of
    all g_k over the fall of the norm. The second is g_k / exp(lag r_k), with the Rayleigh quotient r_k of A_k in S,
    since other modes and terms damp noise and solution alike. It is 0 if lasting noise would be within the `tolerance`.
    """
    exposed = [k for k, mode in enumerate(space.bases) if mode.grows and not mode.pencil.symmetric]
    if not exposed or space.system.algebraic or space.duration == math.inf:
        return 0.0
    level = OVER_ONE_PRODUCT * rounding
    modes = space.equation().modes
    lags, falls, mode_falls = space.team.decide(_deep_falls, modes, exposed, S, norms, level / tolerance)
    if not lags.size:
        return 0.0
    gains = np.minimum(space.bases.each(lambda mode: _log_gains(mode, lags)), 0.0)
    exponents = np.minimum(falls + gains.sum(axis=0), (mode_falls + gains[exposed]).max(axis=0))
    return math.exp(min(math.log(level) + exponents.max(), 0.0))


def _deep_falls(
    modes: LinearPart, exposed: Sequence[int], S: Array, norms: Mapping[float, float], part: float
) -> tuple[Array, Array, Array]:
    """Returns the lags over which the solution falls below this `part`, and the logarithms of its falls over them.

    Those are the fall of the norm, and a row for the fall along each exposed mode. Local.
    """
    end = max(norms)
    loud = {end - t: size for t, size in norms.items() if t < end and part * size > norms[end] > 0}
    lags = np.array([*loud])
    if not loud:
        return lags, lags, lags
    falls = np.log([*loud.values()]) - math.log(norms[end])
    fibres = {k: unfold(S, k) / norms[end] for k in exposed}
    rates = [np.vdot(U, modes[k].matrix @ U).real for k, U in fibres.items()]
    mode_falls = -np.outer(rates, lags)
    deep = mode_falls.max(axis=0) > -math.log(part)
    return lags[deep], falls[deep], mode_falls[:, deep]


def _log_gains(mode: Mode, lags: Array) -> Array:
    """Returns log |exp(lag A)| for each lag, from a Krylov space of noise. That of the solution may not see as far."""
    pencil = mode.pencil
    pole = GAIN_POLE / float(lags.max())
    basis = Basis(pencil)
    basis.arnoldi(pencil.consistent(noise(pencil.layout, 1)), [pole] * GAIN_SOLVES, pole)
    galerkin = basis.galerkin()

    def find() -> Array:
        shifted = galerkin.matrix - galerkin.abscissa * np.eye(galerkin.size)  # so that nothing underflows
        return galerkin.abscissa * lags + np.log([np.linalg.norm(scipy.linalg.expm(lag * shifted), 2) for lag in lags])

    return mode.team.decide(find)
