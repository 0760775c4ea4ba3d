"""Taking a result folder for one run. Local."""

import fcntl
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

from perk_dist.errors import InputError
from perk_dist.storage.folder import Folder

# The ranks of a killed run may outlive their launcher by a moment.
LOCK_WAIT_SECONDS = 10


def check_output(folder: Folder, resume: bool) -> None:
    """Raises unless a run may write there. Changes nothing."""
    try:
        nearest = next(path for path in (folder.path, *folder.path.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write to the output folder {folder.path}: {error.strerror}") from None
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
    folder.path.mkdir(parents=True, exist_ok=True)
    with (folder.path / ".lock").open("a") as file:
        deadline = time.monotonic() + LOCK_WAIT_SECONDS
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(f"another run is writing to {folder.path}") from None
                time.sleep(0.05)
                continue
            except OSError:
                pass  # some parallel file systems have no locks
            break
        yield
