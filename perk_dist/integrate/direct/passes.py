"""A pass of steps over the whole span, in bases that do not change meanwhile, and what is kept of it. Local."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from perk_dist.arrays import UNDERFLOW, norm
from perk_dist.reduced.terms import Cores, Point

# The trajectory is held at no more than so many points.
MOST_POINTS = 32
# Large cores get fewer, so that they have about so many entries together.
POINT_ENTRIES = 1 << 23
# But this many at least, which still shows the beginning, the middle and the end.
FEWEST_POINTS = 6


class Pass:
    """A trajectory as far as it has got. Its memory does not grow with the number of steps."""

    def __init__(self, span: tuple[float, float], breaks: Sequence[float], cores: Cores) -> None:
        """`breaks` are the ascending times at which the data change."""
        self.span = span
        self.breaks = breaks
        self.points = [Point(0.0, span[0], cores)]  # each weighted by the time before it for which it stands
        self.watched: dict[float, Cores] = {}  # at the times at which passes are compared
        self.seed_factors: dict[float, float] = {}  # by which a seed tightens the tolerance at those
        self.complete = False
        entries = sum(S.size for S in cores.values()) or 1
        self._most = min(max(POINT_ENTRIES // entries, FEWEST_POINTS), MOST_POINTS)

    def add(self, point: Point) -> None:
        """Appends the end of a step. If there are too many, the one that has the closest neighbours is dropped."""
        points = self.points
        points.append(point)
        if len(points) > self._most:
            j = min(range(1, len(points) - 1), key=lambda j: self._gap(points[j - 1].t, points[j + 1].t))
            points[j : j + 2] = [points[j + 1]._replace(weight=points[j].weight + points[j + 1].weight)]

    def _gap(self, first: float, last: float) -> float:
        """Returns the part of the span between these times, plus that of the breaks. So a short pulse keeps points."""
        passed = bisect_right(self.breaks, last) - bisect_left(self.breaks, first)
        return (last - first) / (self.span[1] - self.span[0]) + passed / (len(self.breaks) or 1)

    def relative(self, name: str, least: float) -> list[Point]:
        """Returns the points with weights that turn errors of this unknown into a relative root mean square.

        An error counts against the solution at its own time, or at the next watched one if it is still being built up.
        It counts against `least` where that is more.
        """
        points = self.points
        total = sum(point.weight for point in points) or 1.0
        sizes = [norm(point.cores[name]) for point in points]
        found = []
        for point, size in zip(points, sizes):
            coming = next((norm(cores[name]) for t, cores in self.watched.items() if t >= point.t), 0.0)
            part = max(point.weight / total, 1 / len(points) / 4)
            found.append(
                point._replace(weight=math.sqrt(part) / max(max(size, coming, least) or max(sizes) or 1.0, UNDERFLOW))
            )
        return found
