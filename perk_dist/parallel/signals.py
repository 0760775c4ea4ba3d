"""SIGTERM and SIGUSR1 as requests to stop at the end of the step. Local."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_received: list[str] = []


def _note(number: int, _: object) -> None:
    _received.append(signal.Signals(number).name)


@contextmanager
def stop_requests() -> Iterator[list[str]]:
    """Yields the list of signals received so far. Nested uses share it."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) is _note:
        yield _received
        return
    before = {number: signal.signal(number, _note) for number in (signal.SIGTERM, signal.SIGUSR1)}
    try:
        yield _received
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
