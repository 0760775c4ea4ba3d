"""Taking a result folder for one run. Local."""

import fcntl
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

from perk_dist.errors import InputError
from perk_dist.storage.folder import Folder

# The ranks of a killed run may outlive their launcher by a moment.
LOCK_WAIT_SECONDS = 10
# A lease that has not been renewed for this long belongs to a run that was killed.
LEASE_SECONDS = 20.0


def check_writable(folder: Path) -> None:
    """Raises unless it can be made and written to. Changes nothing."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write to the output folder {folder}: {error.strerror}") from None


def check_output(folder: Folder, resume: bool) -> None:
    """Raises unless a run may write there. Changes nothing."""
    check_writable(folder.path)
    if folder.restarts() or folder.snapshots():
        if not resume:
            raise InputError(f"{folder.path} already holds a result; resume it, or choose another output folder")
    elif folder.run.exists() or folder.history.exists():
        try:
            folder.read_run()  # a run that failed before it saved anything may be repeated
        except InputError:
            raise InputError(f"{folder.path} already holds a run.json or history.csv of something else") from None


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """A POSIX lock, and for file systems that keep those on one node, a lease: the host's name, often renewed."""
    folder.path.mkdir(parents=True, exist_ok=True)
    with (folder.path / ".lock").open("a+b", buffering=0) as file:
        if not (_lock(file) and _lease_is_free(folder.path / ".lease")):
            raise InputError(f"another run is writing to {folder.path}")
        with _leased(folder.path / ".lease"):
            yield


class _NoLocks(Exception):
    """Some parallel file systems have none."""


def _try(lock: Callable[[IO[bytes], int], object], file: IO[bytes]) -> None:
    try:
        lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise
    except OSError:
        raise _NoLocks from None


def _lock(file: IO[bytes]) -> bool:
    deadline = time.monotonic() + LOCK_WAIT_SECONDS
    while True:
        try:
            with suppress(_NoLocks):
                _try(fcntl.flock, file)  # the kind that version 1.0 holds
                fcntl.flock(file, fcntl.LOCK_UN)
            with suppress(_NoLocks):
                _try(fcntl.lockf, file)
            return True
        except (BlockingIOError, PermissionError):
            pass
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)


def _lease_is_free(path: Path) -> bool:
    """Waits to see whether another host still renews it. That needs no clock in common."""
    deadline, first = time.monotonic() + LEASE_SECONDS, _lease(path)
    while first and first.rpartition(" ")[0] != socket.gethostname() and time.monotonic() < deadline:
        time.sleep(0.05)
        if (now := _lease(path)) is None:
            break
        if now and now != first:
            return False
    return True


def _lease(path: Path) -> str | None:
    try:
        return path.read_text(errors="replace")
    except FileNotFoundError:
        return None


@contextmanager
def _leased(path: Path) -> Iterator[None]:
    done = threading.Event()

    def renew() -> None:
        for renewal in count():
            with suppress(OSError):
                path.write_text(f"{socket.gethostname()} {renewal}")
            if done.wait(LEASE_SECONDS / 10):
                return

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        with suppress(OSError):
            path.unlink()
