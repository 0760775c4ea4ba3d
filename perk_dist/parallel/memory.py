"""How much memory there is. Local."""

import os
import resource
from contextlib import suppress
from pathlib import Path


def memory_limit() -> int:
    """Returns the bytes of the machine's memory, of the job's share of it, or of the limit on this process."""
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


def processes_on_node() -> int:
    """Returns their number as far as the launcher tells. It counts those that solve other problems too."""
    counts = [os.environ.get(name, "") for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")]
    return max([1, *(int(count) for count in counts if count.isdigit())])
