"""Refuses a header that promises more than can be held."""

import os
import resource
from contextlib import suppress
from pathlib import Path


def memory_limit() -> int:
    """In bytes: the machine's memory, the job's share of it, or the limit on this process."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [
        limit for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA) if (limit := resource.getrlimit(kind)[0]) > 0
    ]
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if "memory" in controllers or not controllers:  # version 1 names them
                group = Path("/sys/fs/cgroup", controllers, path.lstrip("/"))
                for folder in (group, *group.parents):
                    with suppress(OSError, ValueError):
                        limits.append(
                            int((folder / ("memory.limit_in_bytes" if controllers else "memory.max")).read_text())
                        )
    return min(limits)


def check_memory(needed: float, declared: str) -> None:
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"it declares {declared}, which is too large: that needs {needed / 2**30:.3g} GiB of memory,"
            f" and there are {limit / 2**30:.3g} GiB"
        )
