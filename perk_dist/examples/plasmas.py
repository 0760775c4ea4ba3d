"""Problems with an algebraic field: electrons in their own potential, and a flow with a stream function. Collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.equations.equation import Coupled, Equation, TensorEquation, algebraic
from perk_dist.equations.terms.pointwise import Pointwise
from perk_dist.equations.terms.product import Product
from perk_dist.examples.grids import tridiagonal
from perk_dist.linalg.lowrank import from_rows
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.linalg.tucker import tucker_from_rows
from perk_dist.parallel.layout import Layout


class Interval:
    """A periodic grid, with central differences."""

    def __init__(self, layout: Layout, first: float, length: float) -> None:
        self.layout = layout
        self.h = length / layout.size
        self.whole = first + self.h * np.arange(layout.size)
        self.points = self.whole[layout.rows]

    def derivative(self, factor: float = 1.0) -> Rows:
        c = factor / (2 * self.h)
        return tridiagonal(self.layout, (-c, 0, c), periodic=True)

    def laplacian(self, factor: float = 1.0) -> Rows:
        c = factor / self.h**2
        return tridiagonal(self.layout, (c, -2 * c, c), periodic=True)


def maxwellian(v: Array) -> Array:
    return np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)


class Plasma:
    """f_t + v . grad_x f + grad phi . grad_v f = 0, where the Laplacian of phi is the density less 1.

    The first modes of f are those of space, and the others those of the velocity. phi lacks the latter.
    """

    def __init__(
        self, space: Layout, velocity: Layout, dimensions: int, wave_number: float, ripple: float,
        profile: Callable[[Array], Array] = maxwellian,
    ) -> None:  # fmt: skip
        """The start is the profile in each velocity, times 1 + ripple (cos k x + cos k y + ...)."""
        self.x = x = Interval(space, 0.0, 2 * np.pi / wave_number)
        self.v = v = Interval(velocity, -8 + 8 / velocity.size, 16.0)
        self.axes = axes = range(dimensions)
        comm = space.team.comm
        speeds = tridiagonal(velocity, (0, v.points, 0))
        terms: list[Any] = [Product({k: x.derivative(-1), dimensions + k: speeds}) for k in axes]
        for k in axes:
            inputs = [("phi", Product({k: x.derivative()})), ("f", Product({dimensions + k: v.derivative()}))]
            terms.append(Pointwise(lambda t, p, g: -p * g, inputs))
        integral = Product({dimensions + k: np.full((1, velocity.size), v.h) for k in axes})
        charge = Pointwise(lambda t, density: 1 - density, [("f", integral)])
        f = TensorEquation([*[x.derivative(0)] * dimensions, *[v.derivative(0)] * dimensions], terms, comm=comm)
        phi = TensorEquation(
            [*[x.laplacian()] * dimensions, *[sparse.csr_matrix((1, 1))] * dimensions], [charge], comm=comm
        )
        self.equation = Coupled({"f": f, "phi": algebraic(phi)})
        core = np.zeros((2,) * dimensions + (1,) * dimensions)
        core.flat[[0, *(2**k for k in axes)]] = [1.0, *[ripple] * dimensions]
        waves = np.column_stack([np.ones(space.count), np.cos(wave_number * x.points)])
        factors = [*[waves] * dimensions, *[profile(v.points)[:, None]] * dimensions]
        self.start = {"f": tucker_from_rows([space] * dimensions + [velocity] * dimensions, core, factors)}

    def electric_energy(self, t: float, X: Any) -> float:
        squares = sum(X["phi"].apply({k: self.x.derivative()}).norm() ** 2 for k in self.axes)
        return squares * self.x.h ** len(self.axes) / 2


def shear_layer(layout: Layout) -> tuple[Coupled, dict[str, Any]]:
    """Returns Navier-Stokes in vorticity form on 2 pi, and two layers with a ripple that rolls them up."""
    axis = Interval(layout, 0.0, 2 * np.pi)
    comm = layout.team.comm
    dx, dy = (Product({mode: axis.derivative()}) for mode in (0, 1))
    advection = Pointwise(lambda t, px, py, wx, wy: px * wy - py * wx, [("psi", dx), ("psi", dy), dx, dy])
    w = Equation(axis.laplacian(0.05), terms=[advection], comm=comm)
    psi = Equation(axis.laplacian(), terms=[Pointwise(lambda t, w: w, ["w"])], comm=comm)
    z = axis.points
    # The velocity is tanh(3 cos y) along x, and 0.2 sin x along y.
    U = np.column_stack([np.ones_like(z), np.cos(z)])
    V = np.column_stack([3 * np.sin(z) / np.cosh(3 * np.cos(z)) ** 2, np.ones_like(z)])
    return Coupled({"w": w, "psi": algebraic(psi)}), {"w": from_rows(layout, layout, U, np.array([1.0, 0.2]), V)}
