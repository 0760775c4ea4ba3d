"""Ctrl-C, SIGTERM and SIGUSR1 as requests to stop at the end of the step. Local."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_received: list[str] = []
_times: list[float] = []


def _note(number: int, _: object) -> None:
    _received.append(signal.Signals(number).name)
    _times.append(time.monotonic())
    if number == signal.SIGINT:  # the next one ends the process at once, even inside a library
        signal.signal(number, signal.SIG_DFL)


def first_request() -> float:
    """Returns the time of the first signal on the monotonic clock; it is infinite if there has been none."""
    return min(_times, default=math.inf)


@contextmanager
def stop_requests() -> Iterator[list[str]]:
    """Yields the list of signals received so far. Nested uses share it."""
    if threading.current_thread() is not threading.main_thread():
        yield _received
        return
    numbers = [signal.SIGTERM, signal.SIGUSR1]
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN and "SIGINT" not in _received:
        numbers.append(signal.SIGINT)
    # Set even if Python believes that they are: PetscInitialize replaces handlers behind its back.
    before = {number: signal.signal(number, _note) for number in numbers}
    # The batch scripts block SIGTERM for mpirun, and some launchers hand that mask on.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    try:
        yield _received
    finally:
        if before[signal.SIGTERM] is not _note:
            _received.clear()
            _times.clear()
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
