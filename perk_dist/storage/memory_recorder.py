"""Keeps a run's snapshots and history in memory. Local."""

from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.integrate.loop import Integration, Record, State
from perk_dist.linalg.lowrank import LowRank


class MemoryRecorder:
    def __init__(self) -> None:
        self.snapshots: dict[float, LowRank] = {}
        self._rows = array("d")

    def begin(self, state: State, X: LowRank) -> tuple[State, LowRank]:
        return state, X

    def snapshot(self, t: float, X: LowRank) -> None:
        self.snapshots[t] = X

    def step(self, record: Record, integration: Integration) -> None:
        self._rows.extend(record)

    def finish(self, state: State, X: LowRank, timing: dict[str, Any]) -> None:
        pass

    def history(self) -> Callable[[], Array]:
        return lambda: np.array(self._rows).view([(name, float) for name in Record._fields])
