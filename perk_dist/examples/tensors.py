"""Problems in three and more dimensions. Collective."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.equations.equation import TensorEquation
from perk_dist.equations.terms.polynomial import Polynomial
from perk_dist.equations.terms.product import Product
from perk_dist.equations.terms.source import Source
from perk_dist.examples.grids import diffusion, interior_points, tridiagonal
from perk_dist.linalg.blocks.tall import combine
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.linalg.tucker import Tucker, tucker_from_rows
from perk_dist.parallel.layout import Layout

# The Gaussian of the heat problem has no weight beyond these sine modes.
SINE_MODES = 96
# Its time integral has so many Gauss points in each interval.
GAUSS_POINTS = 6
# There are so many intervals, which halve towards zero.
HALVINGS = 14


class Heat:
    """u_t = (the Laplacian of u) + f on the unit cube, from zero, with a Gaussian f and zero boundary values."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self.layouts = layouts
        self.f = [np.exp(-((interior_points(layout) - 0.5) ** 2) / 0.01)[:, None] for layout in layouts]
        source = Source(tucker_from_rows(layouts, np.ones(1), self.f))
        self.equation = TensorEquation([*map(diffusion, layouts)], [source], comm=layouts[0].team.comm)

    def exact(self, t: float) -> Tucker:
        """Returns the integral over s of the outer product of exp(s A_k) f_k, by sine series and quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
        ends = np.append(0.0, t * 0.5 ** np.arange(HALVINGS, -1, -1))
        times = (ends[:-1, None] + np.outer(np.diff(ends), nodes + 1) / 2).ravel()
        core = np.outer(np.diff(ends), weights).ravel() / 2
        factors = []
        for layout, f in zip(self.layouts, self.f):
            k = np.arange(1, min(SINE_MODES, layout.size) + 1)
            cells = layout.size + 1
            sines = np.sqrt(2 / cells) * np.sin(np.pi * np.outer(interior_points(layout), k))
            decays = np.exp(np.outer(-((2 * cells * np.sin(np.pi * k / (2 * cells))) ** 2), times))
            U, s, Vh = layout.team.decide(np.linalg.svd, layout.team.sum(sines.T @ f) * decays, False)
            kept = s > 1e-6 * s[0]
            factors.append(combine(sines, U[:, kept]))
            columns = s[kept, None] * Vh[kept]
            last = len(factors) == len(self.layouts)
            core = core @ columns.T if last else core[..., None, :] * columns
        return tucker_from_rows(self.layouts, core, factors)


def allen_cahn(layouts: Sequence[Layout]) -> tuple[TensorEquation, Tucker]:
    """Returns u_t = 0.1 (the Laplacian of u) + u - u^3, periodic on 2 pi, and a smooth start."""
    scales = [0.1 * (layout.size / (2 * np.pi)) ** 2 for layout in layouts]
    operators = [tridiagonal(layout, (c, -2 * c, c), periodic=True) for layout, c in zip(layouts, scales)]
    core = np.zeros((2,) * len(layouts))
    factors = []
    np.fill_diagonal(core, [0.5, 0.2])
    for mode, layout in enumerate(layouts):
        x = 2 * np.pi * layout.indices / layout.size
        factors.append(np.column_stack([np.sin(x), np.cos(x + mode)]))
    equation = TensorEquation(operators, [Polynomial([0, 1, 0, -1])], comm=layouts[0].team.comm)
    return equation, tucker_from_rows(layouts, core, factors)


def henon_heiles(layouts: Sequence[Layout], coupling: float = 0.111803) -> tuple[TensorEquation, Tucker]:
    """Returns i u_t = H u on (-7, 7) for oscillators with the coupling x_k^2 x_k+1 - x_k+1^3 / 3, and a start."""
    operators = []
    points = [14 * interior_points(layout) - 7 for layout in layouts]
    for mode, (layout, x) in enumerate(zip(layouts, points)):
        c = ((layout.size + 1) / 14) ** 2 / 2
        potential = x**2 / 2 - bool(mode) * coupling * x**3 / 3
        operators.append(tridiagonal(layout, (1j * c, -1j * (2 * c + potential), 1j * c)))

    def diagonal(mode: int, values: Array) -> Rows:
        layout = layouts[mode]
        return Rows(sparse.diags(values, layout.start, (layout.count, layout.size), format="csr"), "built in")

    terms = [
        Product({k: diagonal(k, -1j * coupling * points[k] ** 2), k + 1: diagonal(k + 1, points[k + 1])})
        for k in range(len(layouts) - 1)
    ]
    start = tucker_from_rows(layouts, np.ones(1), [np.exp(-((x - 1) ** 2) / 2)[:, None] for x in points])
    return TensorEquation(operators, terms, comm=layouts[0].team.comm), start
