"""What a run says: a bar on a terminal, plain lines in a batch log, and one line for an error."""

import os
import shutil
import sys
import time
from contextlib import suppress
from typing import Any, TextIO

from tqdm import tqdm

from perk_dist.errors import InputError, Stopped

BAR_FORMAT = "[{bar:24}] {percentage:3.0f}% {desc} {remaining} left"
# A batch log gets a sign of life this often.
LINE_SECONDS = 60.0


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


class Reporter:
    """Shows each record on a bar, or without one as a line at each tenth of the span and each minute."""

    def __init__(self, span: tuple[float, float], stream: TextIO, bar: bool) -> None:
        self.span = span
        self.stream = stream
        columns, rows = shutil.get_terminal_size()  # mpirun's pseudo-terminal has no size of its own
        style = {"bar_format": BAR_FORMAT, "ncols": columns - 1, "nrows": rows, "ascii": " #"}
        self.bar = tqdm(total=1.0, file=stream, miniters=0, disable=not bar, **style)
        self._started = self._shown = time.monotonic()
        self._tenths = 0

    def __call__(self, record: Any) -> None:
        start, end = self.span
        done = 1.0 if record.time == end else (record.time - start) / (end - start)
        rank = f"rank {record.rank:<3}" if record.step else "enriching"
        state = f"t={record.time:<9.4g} {rank} basis {record.basis_size:<3}"
        self.bar.set_description_str(state, refresh=False)
        self.bar.update(done - self.bar.n)
        now = time.monotonic()
        tenths = int(10 * done + 1e-9)
        if self.bar.disable and (tenths != self._tenths or now - self._shown > LINE_SECONDS):
            self._shown = now
            self._tenths = tenths
            with suppress(OSError):  # a lost log must not cost the run
                print(f"{done:4.0%} {state} {tqdm.format_interval(now - self._started)}", file=self.stream, flush=True)

    def close(self) -> None:
        self.bar.close()
