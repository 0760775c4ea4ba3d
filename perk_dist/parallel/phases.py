"""Time per phase, also as PETSc log events."""

import time
from collections import defaultdict
from functools import cache

from petsc4py import PETSc

NAMES = ("setup", "factorise", "solve", "orthogonalise", "galerkin", "terms", "reduced", "output")


@cache
def _events() -> dict[str, PETSc.LogEvent]:
    # Registered all at once: -log_view needs the same events on every rank.
    return {name: PETSc.Log.Event(f"Perk{name.title()}") for name in NAMES}


class Phases:
    """`with phase(name)` charges the time to the innermost phase alone. Not collective."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._open: list[str] = []
        self._since = 0.0

    def __call__(self, name: str) -> "Phases":
        self._charge()
        self._open.append(name)
        return self

    def __enter__(self) -> None:
        _events()[self._open[-1]].begin()

    def __exit__(self, *_: object) -> None:
        self._charge()
        _events()[self._open.pop()].end()

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            self.seconds[self._open[-1]] += now - self._since
        self._since = now
