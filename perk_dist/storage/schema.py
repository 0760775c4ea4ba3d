"""The entries "state" and "settings" of meta.json and run.json. Local.

The keys of these tables are the stored format, and never change. The attributes that they name may be renamed.
"""

from collections.abc import Mapping
from typing import Any

from perk_dist.integrate.run import OutputErrors, State
from perk_dist.integrate.settings import PROBE_STEP, Settings
from perk_dist.modes.poles import poles_at

Json = dict[str, Any]

# A key that an older release did not write takes the default of its attribute.
_STATE = {
    # Since format version 1.
    "t": "t",
    "h": "h",
    "steps": "steps",
    "rejected": "rejected",
    "dropped": "dropped",
    "most_dropped": "most_dropped",
    "warnings": "warnings",
    # Since format version 2, which also has "certificate" and "companion".
    "flow": "flow",
    "error_estimate": "error_estimate",
    "tightening": "tightening",
    "failed": "failed_passes",
    # Optional in format version 2.
    "seed": "seed",
    "background_rank": "background_rank",
    "whole": "whole",
    # Optional in format version 3.
    "entrywise": "entrywise",
}
_CERTIFICATE = {
    "outputs": "outputs_checksum",
    "times": "times",
    "errors": "errors",
    "sizes": "norms",
    "failure": "failure",
    "reached": "reached",
}
_SETTINGS = {
    "span": "span",
    "times": "times",
    "method": "method",
    "c2": "c2",
    "step": "step",
    "tolerance": "tolerance",
    "rank_tolerance": "rank_tolerance",
    "most_rank": "max_rank",
    "krylov": "krylov",
    "krylov_tolerance": "krylov_tolerance",
    "krylov_size": "krylov_size",
    "poles": "poles",
    # Since format version 2.
    "max_step": "max_step",
    "check": "check",
    "save": "save",
}


def stored_state(state: State) -> Json:
    return _stored(state, _STATE) | {
        "certificate": state.output_errors and _stored(state.output_errors, _CERTIFICATE),
        "companion": state.companion and stored_state(state.companion),
    }


def read_state(stored: Json) -> State:
    """Returns the state that a checkpoint of any format version holds."""
    state = State(**_attributes(stored, _STATE))
    if stored.get("certificate"):
        state.output_errors = OutputErrors(**_attributes(stored["certificate"], _CERTIFICATE))
    if stored.get("companion"):
        state.companion = read_state(stored["companion"])
    return state


def stored_settings(settings: Settings) -> Json:
    """Returns the settings as they come back from JSON, so that they can be compared with saved ones."""
    found = _stored(settings, _SETTINGS) | {"span": list(settings.span), "times": list(settings.times)}
    found["poles"] = _stored_poles(settings.poles)
    if settings.mode_ranks:  # since format version 3
        found["most_rank"] = [*settings.mode_ranks]
    if scheme := settings.scheme:  # since format version 3
        rows = (*scheme.stages, scheme.result, scheme.error)
        found["tableau"] = [[[[*map(float, term)] for term in weight.terms] for weight in row.weights] for row in rows]
    return found


def _stored_poles(poles: Any) -> Any:
    if isinstance(poles, Mapping):
        return {str(mode): _stored_poles(own) for mode, own in poles.items()}
    return poles if isinstance(poles, str) else [[p.real, p.imag] for p in poles_at(poles, PROBE_STEP)]


def _stored(item: object, table: dict[str, str]) -> Json:
    return {key: getattr(item, attribute) for key, attribute in table.items()}


def _attributes(stored: Json, table: dict[str, str]) -> Json:
    return {attribute: stored[key] for key, attribute in table.items() if key in stored}
