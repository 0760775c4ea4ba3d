"""Results at the output times."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

from perk_dist.errors import MissingTimeError
from perk_dist.linalg.lowrank import LowRank

# Times that differ by less than this part of their spacing are the same but for rounding.
SAME_OUTPUT = 1e-6
# A message names up to so many times, which fit a line.
MOST_NAMED = 12


class Series(Mapping[float, LowRank]):
    """Each entry is made when it is asked for. Not collective."""

    def __init__(self, times: Iterable[float], read: Callable[[float], LowRank]) -> None:
        self._times = sorted(times)
        self._read = read

    def _find(self, t: Any) -> float | None:
        times = self._times
        if not (times and isinstance(t, Real)):
            return None
        after = bisect_left(times, t)
        near = times[max(after - 2, 0) : after + 2]
        best = min(near, key=lambda other: 0.0 if other == t else abs(other - float(t)))
        spacing = min((abs(other - best) for other in near if other != best), default=abs(best))
        return best if best == t or abs(best - float(t)) < SAME_OUTPUT * min(spacing, abs(best) or spacing) else None

    def __getitem__(self, t: float) -> LowRank:
        if (found := self._find(t)) is None:
            raise MissingTimeError(
                f"the result has nothing at t = {t!r}, only at {self._listed(MOST_NAMED)}; add it to times"
            )
        return self._read(found)

    def __contains__(self, t: object) -> bool:
        return self._find(t) is not None

    def __iter__(self) -> Iterator[float]:
        return iter(self._times)

    def __len__(self) -> int:
        return len(self._times)

    def _listed(self, most: int) -> str:
        shown = [f"{t:g}" for t in self._times]
        shown = shown if len(shown) <= most else [*shown[: most - 3], "...", shown[-1]]
        return f"t = {', '.join(shown) or 'no time'}"

    def __repr__(self) -> str:
        return f"<{len(self)} low-rank matrices at {self._listed(4)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Series, (self._times, dict(self).__getitem__)
