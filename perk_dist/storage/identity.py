"""Whether a resumed run solves the problem of its checkpoint. Local."""

from typing import Any

import numpy as np

from perk_dist.errors import InputError
from perk_dist.integrate.settings import Settings
from perk_dist.linalg.arithmetic import ProbePair
from perk_dist.storage.schema import stored_settings

# Numbers that differ by this part differ by the order of their sums.
SAME = 1e-10
# Of the tolerance. A source that cancels itself magnifies a change of its function, so it is small.
BEHAVIOUR_PART = 1e-3


def probe_times(start: float, end: float) -> list[float]:
    """Where time functions are compared."""
    return [
        start + fraction * (end - start if end < np.inf else 1.0)
        for fraction in (0.0137, 0.1618, 0.3679, 0.5772, 0.7854, 0.9624)
    ]


def check_unchanged(
    where: str, meta: dict[str, Any], problem: dict[str, Any], behaviour: dict[str, Any], settings: Settings
) -> None:
    """`behaviour` is that of the user's functions over the saved span. Checkpoints of 1.0 and 1.1 have none."""
    old = dict(meta["settings"])
    new = stored_settings(settings)
    if new["span"][0] == old["span"][0] and new["span"][1] >= old["span"][1]:
        old["span"] = new["span"]
    for side in (old, new):
        side["times"] = [t for t in side["times"] if t <= meta["time"]]
    changes = [f"{key} was {old[key]} and is {new.get(key)}" for key in old if old[key] != new.get(key)]
    saved = meta["problem"]
    changes += [f"{key} differs" for key in saved | problem if not _same(saved.get(key), problem.get(key))]
    # On other hardware a function may be cut into other pieces, which agree to far within the tolerance.
    rtol = max(SAME, BEHAVIOUR_PART * (settings.tolerance or settings.krylov_tolerance))
    changes = changes or [
        f"{key} gives other values"
        for key, values in meta.get("behaviour", {}).items()
        if not _same(values, behaviour[key], rtol, unknown_is_same=True)
    ]
    if changes:
        raise InputError(
            f"cannot resume from {where}, because the problem has changed: {'; '.join(changes)}."
            " Only a longer span and later output times are allowed"
        )


def _same(old: Any, new: Any, rtol: float = SAME, unknown_is_same: bool = False) -> bool:
    if isinstance(new, ProbePair) and isinstance(old, list) and len(old) > len(new):
        parts = len(new[0]) // 2
        return _same(old[:parts] + old[-parts:], new[0], rtol)
    if not (isinstance(old, list) and isinstance(new, list) and len(old) == len(new)):
        return old == new or (unknown_is_same and None in (old, new))
    if old and all(isinstance(value, float) for value in (*old, *new)):
        return bool(abs(np.subtract(old, new)).max() <= rtol * np.abs(old).max() + getattr(new, "slack", 0.0))
    return all(_same(a, b, rtol, unknown_is_same) for a, b in zip(old, new))
