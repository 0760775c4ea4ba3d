"""The four problems of the paper's section 5, two with products, two complex ones, tensors, and fields."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import Array
from perk_dist.control.equations import riccati
from perk_dist.equations.equation import Equation
from perk_dist.equations.terms.polynomial import Polynomial
from perk_dist.equations.terms.source import Source
from perk_dist.examples import fields, plasmas, tensors
from perk_dist.examples.gaussians import Gaussian
from perk_dist.examples.grids import diffusion, fourier_columns, tridiagonal
from perk_dist.examples.quantum import Cavity, Packet
from perk_dist.examples.sines import heat_error
from perk_dist.linalg.blocks.tall import beside, chunks, combine, empty, inner
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.inputs import Rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of


@dataclass(frozen=True)
class Example:
    equation: Any  # of matrices or of tensors
    span: tuple[float, float]
    initial: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    # The relative error of a final value, where the exact one is known. Collective.
    error: Callable[[Any], float] | None = None


def example(name: str, size: int, comm: Any = None) -> Example:
    """Returns the built-in problem of this name and size. Collective."""
    build = {"heat": _heat, "riccati": _riccati, "allen-cahn": _allen_cahn, "rank-adaptive": _five_phases}
    build |= {"rotation": _rotation, "anisotropic": _anisotropic, "schroedinger": _packet, "cavity": _cavity}
    build |= {"heat-3d": _heat_3d, "allen-cahn-3d": _allen_cahn_3d, "henon-heiles": _henon_heiles}
    build |= {"burgers": _burgers, "burgers-3d": _burgers_3d, "brusselator": _brusselator, "wave": _wave}
    build |= {"landau": _landau, "two-stream": _two_stream, "shear-layer": _shear_layer}
    return build[name](Layout.even(team_of(comm), size))


def _heat(layout: Layout) -> Example:
    f = fourier_columns(layout, 5)
    equation = Equation(diffusion(layout), terms=[Source(f, time=lambda t: np.exp(4 * t))], comm=layout.team.comm)
    options = {"method": "runge", "step": 0.01, "rank": 16, "krylov_tolerance": 1e-7}
    return Example(equation, (0.0, 1.0), None, options, lambda X: heat_error(layout, f, 4.0, 1.0, X))


def _riccati(layout: Layout) -> Example:
    A = diffusion(layout, lambda x: 2 + np.cos(2 * np.pi * x), decay=1.0)
    B = Rows(sparse.eye(layout.count, layout.size, layout.start, format="csr"), "built in")
    return Example(riccati(A, B, fourier_columns(layout, 9).T, comm=layout.team.comm), (0.0, 0.1))


def _allen_cahn(layout: Layout) -> Example:
    stiffness = 0.01 * (layout.size / (2 * np.pi)) ** 2
    A = tridiagonal(layout, (stiffness, -2 * stiffness, stiffness), periodic=True)
    equation = Equation(A, terms=[Polynomial([0, 1, 0, -1])], comm=layout.team.comm)
    # The eigenvectors on a coarse grid extend to any grid (Nystrom), as the start is smooth.
    coarse = np.linspace(0, 2 * np.pi, min(layout.size, 768), endpoint=False)
    values, vectors = layout.team.decide(lambda: np.linalg.eigh(_allen_cahn_start(coarse, coarse)))
    keep = abs(values) > 1e-13 * abs(values).max()
    x = 2 * np.pi / layout.size * layout.indices
    U = empty(layout.count, keep.sum())
    for rows in chunks(layout.count, 128):
        U[rows] = _allen_cahn_start(x[rows], coarse) @ (vectors[:, keep] / values[keep])
    return Example(equation, (0.0, 10.0), LowRank(U, values[keep], U), {"tolerance": 1e-4})


def _allen_cahn_start(x: Array, y: Array) -> Array:
    def parts(x: Array) -> tuple[Array, Array, Array]:
        return np.exp(-(np.tan(x) ** 2)), np.sin(x), np.exp(1 / np.maximum(abs(np.sin(x / 2)), 0.01))

    (bump_x, sine_x, pole_x) = parts(x[:, None])
    (bump_y, sine_y, pole_y) = parts(y)
    return (bump_x + bump_y) * sine_x * sine_y / (1 + pole_x + pole_y)


def _five_phases(layout: Layout) -> Example:
    """The source is A X_i + X_i A for X_1, then X_2, then X_1 again, with linear ramps. It starts at rest, at -X_1."""
    team = layout.team
    A = diffusion(layout)
    random = noise(layout, min(9, layout.size))
    Q = combine(random, team.decide(lambda G: np.linalg.inv(np.linalg.cholesky(G)).T, inner(team, random, random)))
    with ExitStack() as cleanup:
        AQ = Matrix(cleanup, layout, A.data) @ Q
    first, second = (base ** np.arange(Q.shape[1]) for base in (1e-2, 1e-1))

    def blend(t: float) -> float:
        return float(np.interp(t, [0.2, 0.4, 0.6, 0.8], [0.0, 1.0, 1.0, 0.0]))

    def source(s: Array, time: Callable[[float], float]) -> Source:
        return Source(beside(AQ, Q), beside(Q * s, AQ * s), time)

    terms = [source(first, lambda t: 1 - blend(t)), source(second, blend)]
    return Example(Equation(A, terms=terms, comm=team.comm), (0.0, 1.0), LowRank(Q, -first, Q))


def _rotation(layout: Layout) -> Example:
    return _gaussian(Gaussian(layout, turn=1.0, diffusion=0.01, mixed=0.0), np.pi / 2)


def _anisotropic(layout: Layout) -> Example:
    """Returns a Gaussian that spreads under a mixed derivative. The span ends before it feels the boundary."""
    return _gaussian(Gaussian(layout, turn=0.0, diffusion=1.0, mixed=1.8), 0.25)


def _gaussian(model: Gaussian, end: float) -> Example:
    return Example(model.equation, (0.0, end), model.initial, {"tolerance": 1e-4}, lambda X: model.error(end, X))


def _packet(layout: Layout) -> Example:
    return _quantum(Packet(layout), 1.0, {"tolerance": 1e-5})


def _cavity(layout: Layout) -> Example:
    model = Cavity(layout)
    outputs = {"times": np.linspace(0, 1, 11), "observables": {"n": model.number}, "save": "expectations"}
    return _quantum(model, 1.0, {"tolerance": 1e-4} | outputs)


def _quantum(model: Packet | Cavity, end: float, options: dict[str, Any]) -> Example:
    exact = model.state(end)
    return Example(model.equation, (0.0, end), model.state(0.0), options, lambda X: X.distance(exact) / exact.norm())


def _heat_3d(layout: Layout) -> Example:
    model = tensors.Heat([layout] * 3)
    return Example(
        model.equation, (0.0, 0.1), None, {"tolerance": 1e-4}, lambda X: X.distance(model.exact(0.1)) / X.norm()
    )


def _allen_cahn_3d(layout: Layout) -> Example:
    equation, start = tensors.allen_cahn([layout] * 3)
    return Example(equation, (0.0, 3.0), start, {"tolerance": 1e-4})


def _henon_heiles(layout: Layout) -> Example:
    equation, start = tensors.henon_heiles([layout] * 3)
    return Example(equation, (0.0, 2.0), start, {"tolerance": 1e-4})


def _burgers(layout: Layout, modes: int = 2) -> Example:
    equation, start = fields.burgers([layout] * modes)
    return Example(equation, (0.0, 1.0), start, {"tolerance": 1e-4, "grid": [_periodic_grid(layout)] * modes})


def _burgers_3d(layout: Layout) -> Example:
    return _burgers(layout, 3)


def _brusselator(layout: Layout) -> Example:
    equation, start = fields.brusselator(layout)
    return Example(equation, (0.0, 2.0), start, {"tolerance": 1e-4, "grid": [_periodic_grid(layout)] * 2})


def _wave(layout: Layout) -> Example:
    model = fields.Membrane(layout)
    x = np.arange(1, layout.size + 1) / (layout.size + 1)
    options = {"tolerance": 1e-5, "grid": (x, x)}
    return Example(model.equation, (0.0, 0.5), model.start, options, lambda X: model.error(0.5, X["value"]))


def _landau(layout: Layout) -> Example:
    return _plasma(layout, 20.0, 0.5, 0.01, plasmas.maxwellian)


def _two_stream(layout: Layout) -> Example:
    return _plasma(layout, 25.0, 0.2, 0.01, lambda v: (plasmas.maxwellian(v - 2.4) + plasmas.maxwellian(v + 2.4)) / 2)


def _plasma(
    layout: Layout, end: float, wave_number: float, ripple: float, profile: Callable[[Array], Array]
) -> Example:
    """The layout is that of the velocity. Space has a quarter as many points."""
    model = plasmas.Plasma(Layout.even(layout.team, max(layout.size // 4, 4)), layout, 1, wave_number, ripple, profile)
    options = {"tolerance": 1e-3, "times": np.linspace(0, end, 101), "grid": {"x": model.x.whole, "v": model.v.whole}}
    return Example(
        model.equation, (0.0, end), model.start, options | {"observables": {"energy": model.electric_energy}}
    )


def _shear_layer(layout: Layout) -> Example:
    equation, start = plasmas.shear_layer(layout)
    return Example(equation, (0.0, 4.0), start, {"tolerance": 1e-4, "grid": [_periodic_grid(layout)] * 2})


def _periodic_grid(layout: Layout) -> Array:
    return np.linspace(0, 2 * np.pi, layout.size, endpoint=False)
