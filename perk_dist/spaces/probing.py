"""The leading directions of the error of a trajectory, found from random probes of its residual. All is collective.

An estimate can tell what a residual leaves in the solution, but not what that then does: a flux of the size epsilon may
act through a product of the size 1 / epsilon. These directions owe nothing to the estimate, and are found however small
they are. They include what lies outside several bases at once.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm
from perk_dist.cores.products import in_mode, multi_mode_dot, others
from perk_dist.errors import BlowUpError
from perk_dist.factorisations import eigh
from perk_dist.linalg.blocks.tall import beside, combine, empty, inner, subtract
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.modes.mode import Mode
from perk_dist.parallel.hashing import noise
from perk_dist.reduced.terms import Point
from perk_dist.spaces.kept import KeptSpace

# So many random combinations beyond the directions that are wanted let the leading ones stand out.
SPARE_PROBES = 3
# What an operator has outside a basis is seen through so many random vectors.
OUTSIDE_PROBES = 3
# A direction must exceed the rounding errors of the residual by this factor. Noise is rough, and would bound the steps.
CLEAR_OF_NOISE = 30.0
# Poles are the slowest one times a power of this, so that rounds share their factorisations.
POLE_SPACING = 4.0
# The error has a residual of its own, and so has that. It is followed with these multiples of the pole in turn.
FURTHER_POLES = (POLE_SPACING, 1.0)
# Each such level counts this much of the one before.
LEVEL_PART = 0.5
# It starts from the directions that have this part of the weight of the heaviest.
FOLLOWED_PART = 0.1
# The error is rougher than the solution, so the products move it about so many times as fast.
ERROR_SPEED = 4.0


class Directions(NamedTuple):
    """What a residual would add to one basis."""

    directions: Array  # a tall block of orthogonal columns outside the basis, each as long as its weight
    weights: Array  # descending; about the error that each leaves in the weighted trajectory
    noise: float = 0.0  # the weight below which a direction would be rounding error


class Probing:
    """The residual of one field along a trajectory. `turn` makes the probes differ from one use to the next."""

    def __init__(self, space: KeptSpace, points: Sequence[Point], turn: int = 0) -> None:
        self.space = space
        self.bases = bases = space.bases
        self.team = space.team
        self.turn = turn
        self.random = np.random.default_rng(turn)
        self.states = [(point, bases.fit(point.cores[space.system.names[0]])) for point in points]
        self.cores = np.array([point.weight * S for point, S in self.states])
        # Each term before its projection: its operator in each mode, and at each point a factor and a weighted core.
        self.terms: list[tuple[Sequence[Any], Array, Array]] = []
        equation = space.equation()
        with self.team.phase("reduced"), self.team.together("a term failed", local=True):
            for product in equation.products:
                self.terms.append((product.keys, np.array([product.factor(point.t) for point in points]), self.cores))
            for term in (term for term in equation.others if term.has_images):
                images = [term.image(point.t, S, point.cores) for point, S in self.states]
                weights = np.array([point.weight for point in points])
                self.terms.append((images[0].keys, weights, np.array([image.core for image in images])))
        self._outside = [self._outside_parts(mode) for mode in range(len(bases))]

    def _projection(self, mode: int, M: Any) -> Any:
        """Returns Q^H M Q, where None stands for the mass matrix and its projection."""
        basis = self.bases[mode]
        return M and (basis.galerkin().operator if M is basis.pencil.A else basis.projected(M))

    def _outside_parts(self, mode: int) -> dict[Matrix, Array]:
        """Returns W^H (M Q - E Q Q^H M Q) for a random W, and each M of a term that acts on other modes too."""
        basis = self.bases[mode]
        coupling = {keys[mode] for keys, *_ in self.terms if keys[mode] and any(others(keys, mode))}
        if basis.whole or not (operators := [M for M in basis.operators if M in coupling]):
            return {}
        W = noise(basis.pencil.layout, OUTSIDE_PROBES, OUTSIDE_PROBES * (self.turn * len(self.bases) + mode))
        W /= basis.pencil.mass_scale * OUTSIDE_PROBES**0.5
        # A shell need not offer its transpose.
        blocks = [basis.block.weighted(W), *(M.adjoint_times(W) for M in operators if not M.shell)]
        mass, *tested = np.vsplit(adjoint(inner(self.team, basis.Q, beside(*blocks))), len(blocks))
        images = [inner(self.team, W, M @ basis.Q) if M.shell else tested.pop(0) for M in operators]
        return {M: image - mass @ basis.projected(M) for M, image in zip(operators, images)}

    def _loads(self, mode: int, width: int) -> dict[Matrix, Array]:
        """Returns for A and for each M of this mode the k x width coordinates z of the probed residual, sum M Q z."""
        rest = others(range(len(self.bases)), mode)
        mixture = self.random.standard_normal((width, len(self.cores))) / width**0.5
        inside = {k: self.random.standard_normal((width, self.bases[k].size)) for k in rest}
        outside = {k: self.random.standard_normal((width, OUTSIDE_PROBES)) for k in rest}
        own = [basis.pencil.A if k == mode else None for k, basis in enumerate(self.bases)]
        loads: dict[Matrix, Array] = {}
        for keys, factors, cores in [(own, np.ones(1), self.cores), *(term for term in self.terms if term[0][mode])]:
            C = np.tensordot(mixture * factors, cores, 1)
            for k in rest[::-1]:
                rows = inside[k] @ self._projection(k, keys[k]) if keys[k] else inside[k]
                rows = rows + outside[k] @ self._outside[k][keys[k]] if keys[k] in self._outside[k] else rows
                C = np.einsum("p...i,pi->p...", np.moveaxis(C, 1 + k, -1), in_mode(rows, k))
            loads[keys[mode]] = loads.get(keys[mode], 0) + in_mode(C.T, mode)
        return loads

    def _motion(self, mode: int) -> tuple[float, list[float]]:
        """Returns the typical rate of the trajectory along this mode, and the typical factor of each operator.

        Local.
        """
        basis = self.bases[mode]
        mixture = self.random.choice([-1.0, 1.0], len(self.cores))
        S = np.tensordot(mixture, self.cores, 1)
        size = norm(S) or 1.0
        rate = norm(multi_mode_dot(S, [None] * mode + [basis.galerkin().operator])) / size
        if self.space.system.algebraic:  # no time sets a rate for it, so the other modes do too
            rate = norm(self.space.equation().linear(S)) / size
        speeds = dict.fromkeys(basis.operators, 0.0)
        for keys, factors, cores in (term for term in self.terms if term[0][mode]):
            matrices = [None if k == mode else self._projection(k, key) for k, key in enumerate(keys)]
            image = multi_mode_dot(np.tensordot(mixture * factors, cores, 1), matrices)
            speeds[keys[mode]] += norm(image) / size
            rate += norm(multi_mode_dot(image, [None] * mode + [self._projection(mode, keys[mode])])) / size
        return rate, [*speeds.values()]

    def _residual(self, mode: int, width: int, filtered: bool) -> Array:
        """Returns a column of rounding errors beside so many random combinations of the residual along this mode.

        With `filtered`, the basis gets a low-pass filter for the operators that carry the trajectory.
        """
        basis = self.bases[mode]
        pencil = basis.pencil
        with self.team.phase("reduced"):
            loads = self._loads(mode, width)
            inside = sum(self._projection(mode, M) @ z for M, z in loads.items())
        residual = empty(pencil.layout.count, 1 + width, pencil.dtype)
        residual[:] = 0
        if self.space.general:
            lines = beside(*(term.lines(self.bases, mode, self.states, width) for term in self.space.general))
            residual[:, 1:] = combine(lines, self.random.standard_normal((lines.shape[1], width)) / width**0.5)
            inside = inside + basis.coordinates(residual[:, 1:])
        with self.team.phase("galerkin"):
            held, *blocks = np.hsplit(basis.lift(self.team.share(np.hstack([inside, *loads.values()]))), 1 + len(loads))
            residual[:, 1:] -= held
            residual = pencil.mass(residual)
            rounding = EPS * width**0.5 * noise(pencil.layout, 1)
            for M, X in zip(loads, blocks):
                residual[:, 1:] += M @ X
                residual[:, :1] += M @ (rounding * abs(X[:, :1]))
            if filtered:
                basis.filter_for(blocks[0][:, :2])
        return residual

    def _smoothed(self, basis: Mode, pole: float, B: Array) -> tuple[Array, float]:
        """Returns what (pole E - A)^-1 B has outside the basis, and the norm of what it has inside."""
        Z = basis.smooth(basis.pencil.solve(pole, B, basis.unit)[0])
        with self.team.phase("orthogonalise"):
            C = basis.coordinates(Z)
            subtract(Z, basis.Q, C)
        return Z, norm(C)

    def response(self, mode: int, count: int, pole: float = 0.0, filtered: bool = False) -> Directions:
        """Returns up to `count` directions of (pole E - A)^-1 times the residual along this mode."""
        basis = self.bases[mode]
        if basis.whole:
            return Directions(empty(basis.pencil.layout.count, 0), np.zeros(0))
        residual = self._residual(mode, count + SPARE_PROBES, filtered)
        Z, inside = self._smoothed(basis, _grid_pole(basis, pole), residual)
        return _leading(basis, Z[:, 1:], count, CLEAR_OF_NOISE * max(basis.block.length(Z[:, :1]), EPS * inside))

    def error(self, mode: int, count: int) -> tuple[Directions, float]:
        """Returns up to `count` directions of the error along this mode, and about its size.

        A residual mostly has few directions, and the next ones depend on those, as the blocks of a Krylov space do. So
        the heaviest are followed through the equation, and all compete for the places.
        """
        basis = self.bases[mode]
        pencil = basis.pencil
        with self.team.phase("reduced"):
            rate, speeds = self.team.share(self._motion(mode))
        first = self.response(mode, count, 2 * rate, filtered=True)
        if not len(first.weights):
            return first, 0.0
        followed = min(np.count_nonzero(first.weights > FOLLOWED_PART * first.weights[0]), max(count // 2, 2))
        weights = first.weights[:followed]
        levels = [first.directions]
        for ratio in FURTHER_POLES:
            pole = ratio * _grid_pole(basis, 2 * rate)
            X = levels[-1][:, :followed]
            with self.team.phase("galerkin"):
                B = pencil.mass(pole * X)
                for speed, M in zip(speeds, basis.operators):
                    B += M @ (ERROR_SPEED * speed * self.random.choice([-1.0, 1.0], followed) * X)
            Z = self._smoothed(basis, pole, B)[0]
            weights = LEVEL_PART * weights
            Z *= weights / [basis.block.length(Z[:, j, None]) or 1.0 for j in range(followed)]
            levels.append(Z)
        return _leading(basis, beside(*levels), count, first.noise), first.weights[0]


def _grid_pole(basis: Mode, rate: float) -> float:
    return basis.unit * POLE_SPACING ** round(math.log(max(rate / basis.unit, 1.0), POLE_SPACING))


def _leading(basis: Mode, Z: Array, count: int, noise: float) -> Directions:
    """Returns the leading directions of the tall block Z."""

    def mixture(gram: Array) -> tuple[Array, Array]:
        if not np.isfinite(gram).all():
            raise BlowUpError("a block of vectors overflowed")
        squares, V = eigh(gram)
        weights = np.sqrt(abs(squares[::-1]))[:count]
        # A Gram matrix has half the digits.
        kept = np.count_nonzero(weights > max(noise, CLEAR_OF_NOISE * EPS**0.5 * weights[0]))
        return V[:, ::-1][:, :kept], weights[:kept]

    with basis.team.phase("orthogonalise"):
        V, weights = basis.team.decide(mixture, inner(basis.team, Z, basis.block.weighted(Z)))
        return Directions(combine(Z, V), weights, noise)
