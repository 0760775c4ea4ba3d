"""When to write a checkpoint, and when to stop."""

import time
from collections import deque

from perk_dist.parallel.team import Team

# Assumed until a write has been timed.
SLOW_DISK_BYTES_PER_SECOND = 1e8


class Schedule:
    def __init__(self, checkpoint_seconds: float, wall_seconds: float | None, signals: list[str]) -> None:
        self.checkpoint_seconds = checkpoint_seconds
        self.wall_seconds = wall_seconds
        self.signals = signals
        self.started = self.saved = self._stepped = time.monotonic()
        self.write_seconds: float | None = None
        self._step_seconds: deque[float] = deque(maxlen=50)

    def after_step(self, team: Team, solution_bytes: int, patient: bool) -> tuple[bool, str | None]:
        """Returns whether a checkpoint is due, and any reason to stop; if `patient`, the time limit is none.

        Collective.
        """
        now = time.monotonic()
        self._step_seconds.append(now - self._stepped)
        self._stepped = now
        late = False
        if self.wall_seconds is not None and not patient:
            write = self.write_seconds or solution_bytes / SLOW_DISK_BYTES_PER_SECOND
            margin = 2 * (max(self._step_seconds) + write) + min(0.05 * self.wall_seconds + 0.2, 30)
            late = now - self.started + margin >= self.wall_seconds
        due, late, signalled = team.max(
            list(map(int, (now - self.saved >= self.checkpoint_seconds, late, bool(self.signals))))
        )
        return bool(due or late or signalled), "a signal" if signalled else "the time limit" if late else None

    def wrote(self, began: float) -> None:
        self.saved = self._stepped = time.monotonic()
        self.write_seconds = self.saved - began
