"""Keeps a run in a result folder, and resumes it from there. Methods are collective unless they say so."""

import os
import shutil
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

from perk_dist.arrays import Array
from perk_dist.equations.initial import initial_fingerprint
from perk_dist.equations.system import Systems
from perk_dist.errors import InputError, PerkError, Stopped
from perk_dist.integrate.run import Record, Run, Start, State
from perk_dist.integrate.settings import PROJECTED_METHODS, Settings
from perk_dist.linalg.lowrank import LowRank
from perk_dist.parallel.deadline import postponed
from perk_dist.spaces.outputs import Snapshot
from perk_dist.storage.claim import check_output, locked
from perk_dist.storage.coordinates import Grid, read_grid, write_grid
from perk_dist.storage.expectations import Observables
from perk_dist.storage.folder import (
    FORMAT_VERSION,
    DamagedError,
    Folder,
    expectation_table,
    read_meta,
    write_json,
)
from perk_dist.storage.identity import check_unchanged, probe_times
from perk_dist.storage.schedule import Schedule
from perk_dist.storage.schema import read_state, stored_settings, stored_state
from perk_dist.storage.series import Series
from perk_dist.storage.solutions import discard, read_arrays, read_series, read_solution, write_solution
from perk_dist.storage.versions import versions


class FolderRecorder:
    def __init__(
        self, cleanup: ExitStack, folder: Folder, resume: bool, schedule: Schedule, systems: Systems,
        settings: Settings, observables: Observables,
    ) -> None:  # fmt: skip
        self.observables = observables
        self.cleanup = cleanup
        self.folder = folder
        self.resume = resume
        self.schedule = schedule
        self.systems = systems
        self.settings = settings
        self.team = systems.team
        self.layouts = {name: system.layouts for name, system in systems.by_name.items()}
        self.resumed_from: float | None = None
        self._previous: Path | None = None
        self._probes = probe_times(*settings.span)
        self._history: IO[bytes] | None = None
        self._begun_by_1_0 = self._advanced = False

    def _on_first_rank(self, action: Callable[..., object], *arguments: Any) -> None:
        with self.team.phase("output"), self.team.together(f"cannot write to {self.folder.path}", local=True):
            if self.team.rank == 0:
                action(*arguments)

    def begin(self, state: State, start: Start) -> tuple[State, Start]:
        """Returns where to start: the newest whole checkpoint, or what is given. A checkpoint may change `settings`."""
        with self.team.phase("output"):
            each = [initial_fingerprint(system, start.initial[name]) for name, system in self.systems.by_name.items()]
            self._initial = each[0] if "" in self.layouts else each
            self._on_first_rank(self._claim)
            with self.team.together(f"rank {self.team.rank} cannot see the output folder", InputError, local=True):
                self.folder.path.stat()
            self.state, start = self._newest(start) or (state, start)
        self.done = self.state.t == self.settings.span[1] and self._previous == self.folder.final
        if not self.done:
            self._on_first_rank(self._rewind)
            self.cleanup.push(self._close)
        return self.state, start

    def keep(self, grid: Grid) -> Grid:
        """Returns these coordinates, or without any, those that the folder has."""
        if grid:
            self._on_first_rank(write_grid, self.folder, grid)
        return grid or self.team.decide(read_grid, self.folder)

    def start_again(self) -> None:
        def clear() -> None:
            assert self._history
            self._history.close()
            for path in self.folder.checkpoints():
                discard(path)
            self._rewind()

        self._previous = None
        self._advanced = False
        self._on_first_rank(clear)

    def _claim(self) -> None:
        self.cleanup.enter_context(locked(self.folder))
        check_output(self.folder, self.resume)

    @cached_property
    def _problem(self) -> dict[str, Any]:
        return (
            self.systems.fingerprint(self._probes)
            | {"the initial value": self._initial}
            | self.observables.fingerprint()
        )

    def _behaviour(self, span: tuple[float, float], reached: float) -> dict[str, Any]:
        with postponed():  # a stop waits for this
            return self.systems.behaviour(span, reached, self.settings.time_tolerance, self.settings.max_step)

    def _newest(self, start: Start) -> tuple[State, Start] | None:
        damage = []
        for path in self.team.decide(self.folder.restarts):
            try:
                meta = self.team.decide(read_meta, path)
                self._probes = meta["probe_times"]
                if meta["format_version"] == 1 or meta["begun_by_1_0"]:
                    # It has no second run for a check, and goes on with the method that was its default.
                    method = meta["settings"]["method"] if self.settings.method == "auto" else self.settings.method
                    self.settings = replace(self.settings, method=method, check=False)
                    self._begun_by_1_0 = True
                if (meta["settings"]["krylov"], self.settings.krylov) == ("adaptive", "auto"):  # once the default
                    self.settings = replace(self.settings, krylov="adaptive")
                span = tuple(meta["settings"]["span"])
                behaviour = self._behaviour(span, meta["time"]) if "behaviour" in meta else {}
                self.team.decide(check_unchanged, str(path), meta, self._problem, behaviour, self.settings)
                X = read_solution(path, meta, self.layouts)
                arrays = read_arrays(path, meta, self.layouts)
            except DamagedError as error:
                damage.append(str(error))
                continue
            state = read_state(meta["state"])
            if damage:
                state.warnings["damage"] = f"{damage[0]}; fell back to the checkpoint at t = {state.t:g}"
            self._previous = path
            self.resumed_from = state.t
            return state, start._replace(
                values={**start.initial, **(X if isinstance(X, Mapping) else {"": X})}, arrays=arrays
            )
        if damage:
            raise DamagedError(f"no checkpoint is intact, so nothing was changed: {damage[0]}")
        return None

    def _rewind(self) -> None:
        """Clears away what was written after the point from which the run goes on."""
        folder = self.folder
        state = self.state
        for unfinished in (*folder.path.glob(".final*.partial"), *folder.path.glob("*/.*.partial")):
            if unfinished.parent == folder.path or unfinished.parent.name in ("checkpoints", "snapshots"):
                shutil.rmtree(unfinished, ignore_errors=True)
        if self._previous == folder.final:  # it is not final any more
            self._previous = folder.checkpoint(state.steps)
            self._previous.parent.mkdir(exist_ok=True)
            discard(self._previous)
            folder.final.rename(self._previous)
        discard(folder.final)
        for t, path in folder.snapshots().items():
            if t > state.t or not state.steps:
                discard(path)
        self._report("running")
        folder.history.touch()
        self._history = file = folder.history.open("r+b")
        whole = [0, 0]
        for line in islice(file, state.steps + 1 if state.steps else 0):
            if line.endswith(b"\n"):
                whole = [whole[0] + 1, whole[1] + len(line)]
        file.seek(whole[1])
        file.truncate()
        if not whole[0]:
            file.write(",".join(Record._fields).encode() + b"\n")
        if state.steps and whole[0] <= state.steps:
            state.warnings["history"] = f"{folder.history} has lost some of its rows"

    def _report(self, status: str, **more: Any) -> None:
        """Writes run.json. Not collective."""
        state = self.state
        shapes = {name: [layout.size for layout in own.layouts] for name, own in self.systems.shown.items()}
        content = {
            "format_version": FORMAT_VERSION,
            "status": status,
            "shape": [*map(max, zip(*shapes.values()))],
            "time": state.t,
            "steps": state.steps,
            "rejected_steps": state.rejected,
            "flow": state.flow,
            "error_estimate": state.error_estimate if self.settings.check else None,
            "resumed_from": self.resumed_from,
            "ranks": self.team.size,
            "solve_seconds": time.monotonic() - self.schedule.started,
            "phase_seconds": dict(self.team.phase.seconds),
            "warnings": list(state.warnings.values()),
            "settings": stored_settings(self.settings),
            "versions": versions(),
        }
        content |= {} if "" in self.layouts else {"fields": [*shapes], "shapes": shapes}
        if self.observables and status != "running":
            self.folder.write_expectations()
        write_json(self.folder.run, content | more)

    def _close(self, _: object, error: BaseException | None, __: object) -> None:
        """Closes the history, and reports any error. Not collective."""
        if self._history:
            with suppress(OSError):  # the error that brought us here matters more
                self._history.close()
            if isinstance(error, PerkError):
                with suppress(OSError, DamagedError):
                    self._report("stopped" if isinstance(error, Stopped) else "failed", message=str(error))

    def snapshot(self, output: Snapshot) -> None:
        with self.team.phase("output"):
            save = self.settings.save
            path = self.folder.snapshot(output.t)
            X = output.solution() if save == "solution" else None
            K = None if save == "expectations" else output.readouts(save == "solution").get("feedback")
            measured = {"expectations": self.observables.at(output)} if self.observables else {}
            write_solution(self.team, path, {"time": output.t} | measured, X, K)

    def _measured(self, X: LowRank) -> dict[str, Any]:
        return {"expectations": self.observables(self.state.t, X)} if self.observables else {}

    def step(self, record: Record, run: Run) -> None:
        if record.step:
            self._on_first_rank(self._append, record)
        if not self._advanced and (record.step or run.saves_enrichment):
            self._advanced = True
            self.cleanup.enter_context(postponed())  # there is now work to lose, so a stop waits for its checkpoint
        if self.state.t == self.settings.span[1]:
            return
        columns = record.rank if run.state.flow in PROJECTED_METHODS else 2 * record.basis_size
        rows = sum(layout.size for layouts in self.layouts.values() for layout in layouts)
        size = (8 if self.systems[0].real else 16) * columns * rows
        # Stopping at the time limit with nothing gained would be repeated for ever.
        due, reason = self.schedule.after_step(self.team, size, patient=not self._advanced)
        if due and (reason or self._advanced):
            began = time.monotonic()
            path = self.folder.checkpoint(self.state.steps)
            self._save(path, run.snapshot().solution(), None, run.arrays())
            self._on_first_rank(self._prune, path)
            self.schedule.wrote(began)
        if reason:
            raise Stopped(f"stopped by {reason} at t = {self.state.t:g}, with a checkpoint in {self.folder.path}")

    def _append(self, record: Record) -> None:
        assert self._history
        self._history.write(",".join(map(str, record)).encode() + b"\n")

    def _sync_history(self) -> None:
        assert self._history
        self._history.flush()
        os.fsync(self._history.fileno())

    def _save(self, path: Path, X: LowRank, K: LowRank | None, arrays: dict[str, Array]) -> None:
        self._on_first_rank(self._sync_history)
        with self.team.phase("output"):
            meta = {"time": self.state.t, "state": stored_state(self.state), "settings": stored_settings(self.settings)}
            meta |= {"probe_times": self._probes, "problem": self._problem, "begun_by_1_0": self._begun_by_1_0}
            meta["behaviour"] = self._behaviour(self.settings.span, self.state.t)
            write_solution(
                self.team, path, meta | (self._measured(X) if path == self.folder.final else {}), X, K, arrays
            )

    def _prune(self, newest: Path) -> None:
        for path in self.folder.checkpoints() if newest != self._previous else ():
            if path not in (newest, self._previous):
                discard(path)
        self._previous = newest
        self._report("running")

    def finish(
        self, X: LowRank, readouts: dict[str, LowRank], arrays: Callable[[], Any], timing: dict[str, Any]
    ) -> None:
        self._end = X
        if not self.done:
            self._save(self.folder.final, X, readouts.get("feedback"), arrays())
        self._on_first_rank(self._conclude, timing)

    def _conclude(self, timing: dict[str, Any]) -> None:
        with suppress(InputError):
            if self.done and self.folder.read_run()["status"] == "complete":
                return
        self._report("complete", **timing)

    def snapshots(self) -> Series:
        return read_series(self.folder, self.layouts, self._end, feedback=False)

    def feedback(self) -> Series:
        return read_series(self.folder, self.layouts, self._end, feedback=True)

    def expectations(self) -> Array:
        return self.team.decide(self.folder.read_expectations) if self.observables else expectation_table({})

    def history(self) -> Callable[[], Array]:
        return partial(self.folder.read_history, self.team.decide(self.folder.history_mark))
