"""Refuses a header that promises more than can be held."""

from perk_dist.parallel.memory import memory_limit


def check_memory(needed: float, declared: str) -> None:
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"it declares {declared}, which is too large: that needs {needed / 2**30:.3g} GiB of memory,"
            f" and there are {limit / 2**30:.3g} GiB"
        )
