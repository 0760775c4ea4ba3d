"""Where to cut the Hankel values of a plant, and what that costs. Local."""

import math
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array
from perk_dist.errors import InputError
from perk_dist.integrate.settings import choice, count, positive

REDUCTION_KINDS = ("lyapunov", "lqg")
# A model whose response differs by less than a plot can show.
DEFAULT_MODEL_TOLERANCE = 1e-4
# A kept Hankel value may have this relative error.
KEPT_ERROR = 3e-4
# One that is dropped counts as resolved within this.
RESOLVED_ERROR = 1e-2
# The allowance for errors and for unresolved values may add this part to the bound.
ALLOWANCE_PART = 0.05
# Rounding leaves about so much of the largest Hankel value in the transfer function, and a tenth in each value.
HANKEL_ROUNDING = 1e3 * EPS


class Aim(NamedTuple):
    """What the user has asked for, checked."""

    order: int | None
    tolerance: float | None
    horizon: float
    kind: str
    match_dc: bool = False

    @property
    def is_plain(self) -> bool:
        return self.kind == "lyapunov" and self.horizon == math.inf


def make_aim(
    order: Any = None, tolerance: Any = None, horizon: Any = math.inf, kind: Any = "lyapunov", match_dc: Any = False
) -> Aim:
    """Returns the checked aim. Local."""
    if match_dc not in (True, False):
        raise InputError(f"match_dc must be true or false, not {match_dc!r}")
    tolerance = DEFAULT_MODEL_TOLERANCE if order is None and tolerance is None else tolerance
    return Aim(
        count(order, "the order"),
        None if tolerance is None else positive(tolerance, "the tolerance"),
        math.inf if horizon == math.inf else positive(horizon, "the horizon"),
        choice(kind, REDUCTION_KINDS, "kind"),
        bool(match_dc),
    )


class Cut(NamedTuple):
    order: int
    resolved: int  # so many values are known
    bound: float
    sharp: bool  # whether its allowance is small
    doubt: str | None  # what more accurate Gramians might mend

    @classmethod
    def of(cls, values: Array, errors: Array, aim: Aim) -> "Cut":
        """Returns the cut of descending Hankel values that have these absolute errors."""
        largest = values.max(initial=0)
        rounding = HANKEL_ROUNDING * largest
        errors = np.minimum(np.nan_to_num(errors, nan=np.inf) + rounding / 10, values)
        accurate, resolved = (int(np.cumprod(errors <= part * values).sum()) for part in (KEPT_ERROR, RESOLVED_ERROR))
        # These three go by the order. A kept state whose value errs is mixed with the first that is dropped.
        dropped = 2 * _tails(values)
        allowances = 2 * _tails(errors) + 2 * np.append(0.0, np.cumsum(errors / values)) * np.append(values, 0.0)
        bounds = dropped + allowances + rounding
        enough = np.flatnonzero(bounds <= aim.tolerance * largest).tolist() if aim.tolerance else []
        order = min(*enough[:1], aim.order or len(values), max(resolved, 1), len(values))
        doubt = None
        if order not in enough and order != aim.order:
            asked = f"the tolerance {aim.tolerance:.1e}" if aim.tolerance else f"the order {aim.order}"
            doubt = (
                f"{asked} is out of reach: only {resolved} Hankel values stand out from zero and from their errors,"
                f" so the model has the order {order}, with a bound of {bounds[order]:.1e}"
            )
        elif order > accurate:
            doubt = f"only the first {accurate} of the {order} kept Hankel values are accurate to {KEPT_ERROR:g}"
        sharp = allowances[order] <= ALLOWANCE_PART * dropped[order] + rounding
        return cls(order, resolved, float(bounds[order]), bool(sharp), doubt)


def _tails(x: Array) -> Array:
    """Returns the sums from each entry on, and zero."""
    return np.append(np.cumsum(x[::-1])[::-1], 0.0)
