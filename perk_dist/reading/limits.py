"""Refuses a header that promises more than can be held."""

import os
from contextlib import suppress
from pathlib import Path


def memory_limit() -> int:
    """In bytes: the machine's memory, or the job's share of it."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        group = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int((folder / "memory.max").read_text()))
    return min(limits)


def check_memory(needed: float, declared: str) -> None:
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"it declares {declared}, which is too large: that needs {needed / 2**30:.3g} GiB of memory,"
            f" and there are {limit / 2**30:.3g} GiB"
        )
