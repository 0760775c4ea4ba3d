"""Keeps a run's snapshots and history in memory. Local, but for the observables."""

from array import array
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from perk_dist.arrays import Array
from perk_dist.integrate.run import Record, Run, Start, State
from perk_dist.integrate.settings import Settings
from perk_dist.linalg.lowrank import LowRank
from perk_dist.spaces.outputs import Snapshot
from perk_dist.storage.coordinates import Grid
from perk_dist.storage.expectations import Observables
from perk_dist.storage.folder import ExpectationValues, expectation_table
from perk_dist.storage.series import Series


class MemoryRecorder:
    def __init__(self, settings: Settings, observables: Observables) -> None:
        self.settings = settings
        self.observables = observables
        self._values: dict[float, ExpectationValues] = {}
        self._outputs: dict[float, Snapshot] = {}
        self._end: tuple[LowRank, dict[str, LowRank]]
        self._rows = array("d")

    def begin(self, state: State, start: Start) -> tuple[State, Start]:
        return state, start

    def keep(self, grid: Grid) -> Grid:
        return grid

    def start_again(self) -> None:
        self._outputs = {}
        self._values = {}
        self._rows = array("d")

    def snapshot(self, output: Snapshot) -> None:
        if self.settings.save != "expectations":
            self._outputs[output.t] = output
        if self.observables:
            self._values[output.t] = self.observables.at(output)

    def step(self, record: Record, run: Run) -> None:
        if record.step:
            self._rows.extend(record)

    def finish(
        self, X: LowRank, readouts: dict[str, LowRank], arrays: Callable[[], Any], timing: dict[str, Any]
    ) -> None:
        self._end = X, readouts
        self._values[self.settings.span[1]] = self.observables(self.settings.span[1], X)
        self._outputs.pop(self.settings.span[1], None)

    def snapshots(self) -> Series:
        outputs = self._outputs if self.settings.save == "solution" else {}
        X = self._end[0]
        return Series([*outputs, self.settings.span[1]], lambda t: outputs[t].solution() if t in outputs else X)

    def feedback(self) -> Series:
        outputs = self._outputs
        last = self._end[1]
        times = [*outputs, self.settings.span[1]] if "feedback" in last else []
        return Series(times, lambda t: outputs[t].readouts()["feedback"] if t in outputs else last["feedback"])

    def expectations(self) -> Array:
        return expectation_table(self._values)

    def history(self) -> Callable[[], Array]:
        return partial(np.copy, np.array(self._rows).view([(name, float) for name in Record._fields]))
