"""One projected exponential Runge-Kutta step. Collective."""

from typing import NamedTuple

from perk_dist.arrays import Array, norm
from perk_dist.flows.tableaus import METHODS, phi, row
from perk_dist.flows.truncation import Point, untruncated
from perk_dist.integrate.field import Field
from perk_dist.integrate.frame import Frame
from perk_dist.integrate.settings import Settings
from perk_dist.krylov.basis import Demand

_RESPONSE = row(None, phi(1))


class Step(NamedTuple):
    """The new point, and three errors relative to its norm."""

    Y: Point
    step_error: float
    truncation_error: float
    krylov_error: float


class Stepper:
    def __init__(self, frame: Frame, field: Field, settings: Settings) -> None:
        self.frame, self.field, self.settings = frame, field, settings
        self.tableau = METHODS[settings.method](settings.c2)
        self.stages = self.tableau.stages + (() if settings.step else self.tableau.probes)
        self._known: list[Array] = []
        self._sketched = 0.0

    def __call__(self, t: float, Y: Point, demand: Demand, measure: bool) -> Step:
        frame, tableau, h = self.frame, self.tableau, demand.h
        rtol, most = self.settings.rank_tolerance * demand.share, self.settings.most_rank
        # Columns below the accuracy of the basis are noise, and do not count towards the rank.
        free = most is None or len(Y.s) < most or abs(Y.s[-1]) < demand.rtol * abs(Y.s[0])
        known = self._known = [Y.matrix]
        first = self.field(t, Y, free, demand, measure)
        known.append(h * first.G)
        self._sketched = first.sketched if measure or free else self._sketched
        unseen = h * self._sketched + (0.0 if first.normal is None else self._response(h * first.normal, h))
        for stage in self.stages:
            assert stage.c
            if self.field.needs_factors(free):
                Y = frame.truncate(frame.advance(stage, known, demand)[0], rtol, most)[0]
            elif self.field.needs_state:
                Y = untruncated(frame.advance(stage, known, demand)[0])
            known.append(h * self.field(t + stage.c * h, Y, free, demand).G)
        Z, krylov_error = frame.advance(tableau.result, known, demand)
        Y, dropped = frame.truncate(Z, rtol, most)
        estimated = len(known) > len(tableau.error.weights)
        error = norm(frame.combine(tableau.error, known, h)) if estimated else float("nan")
        size = norm(Y.s) or norm(known[0]) or error or 1.0
        return frame.team.share(Step(Y, error / size, (dropped + unseen) / size, krylov_error))

    def undo(self) -> Point:
        """The point from which the last step started, in the present bases."""
        return self.frame.truncate(self.frame.fit(self._known[0]), 0.0, self.settings.most_rank)[0]

    def _response(self, G: Array, h: float) -> float:
        """What this part of the term would have added to the step."""
        return norm(self.frame.combine(_RESPONSE, [G, G], h))
