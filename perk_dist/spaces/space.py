"""What all spaces have: the bases of one field, and the format of its core."""

from typing import Any

from perk_dist.equations.system import System
from perk_dist.modes.bases import Bases
from perk_dist.spaces.formats import format_of
from perk_dist.spaces.view import View


class Space:
    """The bases in which the equation of one field is reduced. All is collective."""

    # Whether its reduced equation communicates.
    collective = True

    def __init__(self, system: System, bases: Bases[Any]) -> None:
        self.system = system
        self.team = system.team
        self.bases = bases
        self.format = format_of(system)
        self._view: tuple[tuple[int, ...], View] | None = None

    def view(self) -> View:
        """Returns the bases as they are now, which the outputs in them share."""
        if not self._view or self._view[0] != self.bases.version:
            self._view = self.bases.version, View(self.bases, self.system)
        return self._view[1]

    def ready(self) -> None:
        """Does the tall work that a step would need."""
