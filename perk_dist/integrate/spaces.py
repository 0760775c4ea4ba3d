"""The bases that the settings ask for."""

from collections.abc import Sequence
from dataclasses import replace

from perk_dist.equations.term import Sides
from perk_dist.integrate.frame import Frame
from perk_dist.integrate.settings import Settings
from perk_dist.krylov.adaptive import AdaptiveBasis
from perk_dist.krylov.basis import Basis
from perk_dist.krylov.bounds import bounds_for
from perk_dist.krylov.classic import ClassicBasis
from perk_dist.krylov.poles import cycled, optimal_poles, repeated_poles
from perk_dist.linalg.pencil import Pencil


def with_krylov_size(sides: Sides, settings: Settings) -> Settings:
    """A rational space without a size gets it from the a priori bound. Collective."""
    if settings.krylov != "rational" or settings.krylov_size:
        return settings
    # Relative to the start, and for any step. An unknown number of steps is taken as 100.
    share = min(1.0, settings.step / settings.duration) if settings.step else 0.01
    return replace(settings, krylov_size=bounds_for(*sides).size(share * settings.krylov_tolerance, 0.0, 1.0, 0.0))


def make_frame(sides: Sides, symmetric: bool, settings: Settings) -> Frame:
    poles, size = settings.poles, settings.krylov_size or 0

    def poles_for(h: float) -> Sequence[complex]:
        if isinstance(poles, str):
            return {"repeated": repeated_poles, "optimal": optimal_poles}[poles](size, h)
        return cycled(list(poles), size)

    def basis(side: Pencil) -> Basis:
        if settings.krylov == "adaptive":
            return AdaptiveBasis(side, settings.duration, () if isinstance(poles, str) else poles)
        return ClassicBasis(side, settings.krylov, size, poles_for)

    left = basis(sides.left)
    return Frame(left, left if symmetric else basis(sides.right))
