"""What a run has used on its busiest and its idlest rank, for scaling studies."""

import resource
import sys
from collections import Counter
from typing import Any, NamedTuple

from perk_dist.parallel.phases import NAMES
from perk_dist.parallel.team import Team


class _Range(NamedTuple):
    least: float
    greatest: float


def peak_memory() -> int:
    """Returns the most bytes that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def usage(team: Team, seconds: float) -> dict[str, Any]:
    """Returns the entries of run.json, for a run that has taken so long on this rank. Collective."""
    phases = {name: team.phase.seconds.get(name, 0.0) for name in NAMES}
    phases["other"] = max(seconds - sum(phases.values()), 0.0)
    table = team.table([float(peak_memory()), *phases.values()])
    memory, *ranges = (_Range(*pair)._asdict() for pair in zip(table.min(0).tolist(), table.max(0).tolist()))
    solves = team.fold(dict(team.solves), lambda a, b: {k: a.get(k, Counter()) + b.get(k, Counter()) for k in a | b})
    solvers = [
        {"prefix": prefix, "method": method, "processes": processes}
        | {what: counts[what] for what in ("set_ups", "columns", "iterations")}
        for (prefix, method, processes), counts in sorted(solves.items())
    ]
    return {"linear_solvers": solvers, "peak_memory_bytes": memory, "phase_seconds_range": dict(zip(phases, ranges))}
