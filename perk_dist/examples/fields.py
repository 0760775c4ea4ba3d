"""Problems with fluxes, several fields and waves. Collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.equations.equation import Coupled, Equation, TensorEquation, wave
from perk_dist.equations.terms.pointwise import Pointwise
from perk_dist.equations.terms.product import Product
from perk_dist.examples.grids import diffusion, interior_points, tridiagonal
from perk_dist.linalg.blocks.tall import inner
from perk_dist.linalg.lowrank import LowRank, from_rows
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.linalg.tucker import tucker_from_rows
from perk_dist.parallel.layout import Layout

# The bump of the membrane has no weight beyond these sine modes.
BUMP_MODES = 128


def periodic_points(layout: Layout) -> Array:
    return 2 * np.pi * layout.indices / layout.size


def _periodic_diffusion(layout: Layout, coefficient: float) -> Rows:
    c = coefficient * (layout.size / (2 * np.pi)) ** 2
    return tridiagonal(layout, (c, -2 * c, c), periodic=True)


def burgers(layouts: Sequence[Layout]) -> tuple[Any, Any]:
    """Returns u_t + (u^2 / 2)_x + (u^2 / 2)_y + ... = 0.05 (the Laplacian of u), periodic on 2 pi, and a start."""
    operators = [_periodic_diffusion(layout, 0.05) for layout in layouts]
    comm = layouts[0].team.comm
    terms = [
        Pointwise(lambda t, u: -u * u / 2, outer=Product({mode: tridiagonal(layout, (-c, 0, c), periodic=True)}))
        for mode, layout in enumerate(layouts)
        for c in [layout.size / (4 * np.pi)]
    ]
    factors = [np.column_stack([np.sin(x), np.cos(x + k)]) for k, x in enumerate(map(periodic_points, layouts))]
    if len(layouts) == 2:
        start = from_rows(layouts[0], layouts[1], factors[0], np.array([0.7, 0.3]), factors[1])
        return Equation(operators[0], operators[1], terms, comm=comm), start
    core = np.zeros((2,) * len(layouts))
    np.fill_diagonal(core, [0.4, 0.2])
    return TensorEquation(operators, terms, comm=comm), tucker_from_rows(layouts, core, factors)


def brusselator(layout: Layout) -> tuple[Coupled, dict[str, LowRank]]:
    """Returns two species that react and diffuse, periodic on 2 pi, near their unstable rest at u = 1 and v = 3."""
    reactions = {"u": (0.05, lambda t, u, v: 1 - 4 * u + u * u * v), "v": (0.2, lambda t, u, v: 3 * u - u * u * v)}
    fields = {
        name: Equation(_periodic_diffusion(layout, c), terms=[Pointwise(f, ["u", "v"])], comm=layout.team.comm)
        for name, (c, f) in reactions.items()
    }
    x = periodic_points(layout)
    U, V = (np.column_stack([np.ones_like(x), ripple]) for ripple in (np.sin(x), np.cos(2 * x)))
    start = {"u": from_rows(layout, layout, U, np.array([1, 0.5]), V)}
    return Coupled(fields), start | {"v": from_rows(layout, layout, U, np.array([3, 0.0]), V)}


class Membrane:
    """u_tt = the Laplacian of u on the unit square, fixed at its edge, from a bump at rest."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        x = interior_points(layout)
        self.bumps = [np.exp(-((x - centre) ** 2) / 0.005)[:, None] for centre in (0.5, 0.4)]
        self.equation = wave(Equation(diffusion(layout), comm=layout.team.comm))
        self.start = {"value": from_rows(layout, layout, self.bumps[0], np.ones(1), self.bumps[1])}

    def error(self, t: float, X: LowRank) -> float:
        """Returns the relative error of the value, against the sine series."""
        layout = self.layout
        cells = self.layout.size + 1
        k = np.arange(1, min(BUMP_MODES, self.layout.size) + 1)
        sines = np.sqrt(2 / cells) * np.sin(np.pi * np.outer(interior_points(layout), k))
        frequencies = 2 * cells * np.sin(np.pi * k / (2 * cells))
        f, g = (inner(layout.team, sines, bump) for bump in self.bumps)
        series = f @ g.T * np.cos(t * np.hypot.outer(frequencies, frequencies))
        return X.distance(from_rows(layout, layout, sines @ series, np.ones(len(k)), sines)) / norm(series)
