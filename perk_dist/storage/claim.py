"""Taking a result folder for one run. Local."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

from perk_dist.errors import InputError
from perk_dist.storage.folder import Folder

# A lease that is not renewed for this long belongs to a killed run, whose ranks may outlive their launcher a little.
LEASE_SECONDS = 10.0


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
    """Holds a lock of the file system, and a lease for those file systems that keep their locks on one node."""
    folder.path.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder.path / ".lock", timeout=LEASE_SECONDS)
    lease = SoftFileLease(folder.path / ".lease", lease_duration=LEASE_SECONDS, timeout=1.5 * LEASE_SECONDS)
    try:
        with lock, lease:
            yield
    except Timeout:
        raise InputError(f"another run is writing to {folder.path}") from None
