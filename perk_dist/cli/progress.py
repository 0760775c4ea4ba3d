"""What a run says: a bar on a terminal, plain lines in a batch log, and one line for an error."""

import os
import shutil
import sys
import time
from contextlib import suppress
from typing import Any, TextIO

from perk_dist.errors import InputError, Stopped

BAR_WIDTH, BAR_SECONDS, LINE_SECONDS = 24, 0.1, 60.0
COLUMNS = 80


def report(error: Exception, speak: bool) -> int:
    """Returns the exit code."""
    if speak:
        print(f"perk-dist: {'' if isinstance(error, Stopped) else 'error: '}{error}", file=sys.stderr, flush=True)
    return getattr(error, "exit_code", InputError.exit_code)


def on_terminal() -> bool:
    """mpirun gives its ranks a pseudo-terminal wherever its own output goes, so ask where that is."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return sys.stdout.isatty()
    with suppress(OSError):
        return os.readlink(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    return False


class Progress:
    def __init__(self, span: tuple[float, float], stream: TextIO, bar: bool) -> None:
        self.span, self.stream, self.bar = span, stream, bar
        self.started = time.monotonic()
        self._shown, self._tenths, self._drawn = self.started, 0, False
        self._first: tuple[float, float] | None = None  # when the time was first seen to advance, and how far it was

    def __call__(self, record: Any) -> None:
        now, length = time.monotonic(), self.span[1] - self.span[0]
        done = 1.0 if record.time == self.span[1] else (record.time - self.span[0]) / length
        if not self._first or not record.step or done < self._first[1]:  # a resumed run, or one that starts again
            self._first = now, done
        if now - self._shown < (BAR_SECONDS if self.bar else LINE_SECONDS) and int(10 * done + 1e-9) == self._tenths:
            return
        self._shown, self._tenths = now, int(10 * done + 1e-9)
        pace = (now - self._first[0]) / (done - self._first[1]) if 1 > done > self._first[1] else None
        state = f"rank {record.rank:<3}" if record.step else "enriching"
        clock = _duration(now - self.started) if pace is None else f"{_duration(pace * (1 - done))} left"
        line = f"{done:4.0%} t={record.time:<9.4g} {state} basis {record.basis_size:<3} {clock}"
        if self.bar:
            width = min(shutil.get_terminal_size().columns, COLUMNS) - 1
            line = f"[{'#' * int(BAR_WIDTH * done):{BAR_WIDTH}}] {line}"[:width]
            self._drawn = True
        with suppress(OSError):  # a lost log must not cost the run
            print(f"\r{line}\x1b[K" if self.bar else line, end="" if self.bar else "\n", file=self.stream, flush=True)

    def close(self) -> None:
        if self._drawn:
            print(file=self.stream, flush=True)


def _duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{min(seconds / length, 999):.0f} {unit}"
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
