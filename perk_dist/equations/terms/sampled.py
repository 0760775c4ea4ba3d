"""Terms that act entry by entry, from sampled rows of bases that hold their values as well as X.

With rows I of Q and J of P, the coordinates of f(X) are pinv(Q_I) f(Q_I S P_J^H) pinv(P_J)^H: two-sided discrete
empirical interpolation (Kirsten and Simoncini, arXiv:2006.13289). An input L X takes the rows I of L Q in place of Q_I.
Further rows check the fit, and a miss extends the bases. An outer operator is then projected as a product is.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property, lru_cache, partial, reduce
from operator import matmul
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from perk_dist.arrays import EPS, TINY, Array, adjoint, narrowed, norm, rank_for, spectral_norm
from perk_dist.cores.products import Operator, compact, dense, in_mode, multi_mode_dot, others, outer, unfold
from perk_dist.equations.terms.term import BoundTerm
from perk_dist.equations.time.time_function import TimeFunction
from perk_dist.factorisations import pivoted_triangle, triangle
from perk_dist.linalg.blocks.tall import chunks, combine, empty, row_squares
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.solvers.groups import whole_rows
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.sampling import sampled_rows
from perk_dist.parallel.team import Team
from perk_dist.reduced import work
from perk_dist.reduced.terms import NO_FIELDS, Cores, Image, JacobianPart, Point, ReducedTerm

# So many whole fibres of f verify the samples.
VERIFIED_LINES = 8
# Fibres are picked from so many random mixtures of the rows, which keep half as many leading pivots.
MIXED_ROWS = 48
# A tensor is checked on about so many fibres in each mode, as a grid of all the rows would be far larger than its core.
CHECKED_FIBRES = 600
# The rounding errors of sampled entries, relative to their norm, as the fit magnifies them.
SAMPLING_NOISE = 200 * EPS
# What a function is taken to cost, in passes over the entries.
FUNCTION_PASSES = 8


class Operand(NamedTuple):
    """time(t) Y x_0 M_0 x_1 M_1 ..., where Y is X or the field of this name. A mode without a matrix is left alone.

    The matrices of an input may be rectangular. A mode that they leave with one row is `spread` over all.
    """

    matrices: Mapping[int, Matrix] = MappingProxyType({})
    time: TimeFunction | None = None
    field: str = ""
    spread: frozenset[int] = frozenset()
    sign: float = 1.0

    def scaled(self, t: float, core: Array) -> Array:
        factor = self.sign * self.time(t) if self.time else self.sign
        return core if factor == 1 else factor * core

    def bases(self, own: Bases[Basis]) -> Bases[Basis]:
        return own.neighbours.get(self.field, own)

    def core(self, own: Bases[Basis], t: float, S: Array, cores: Cores) -> Array:
        return self.scaled(t, self.bases(own).fit(cores[self.field]) if self.field in own.neighbours else S)

    def unspread(self, own: Bases[Basis], mode: int, states: Array) -> Array:
        """Returns its matrix of this mode times a tall block of its field, in the user's units. Collective."""
        states = self.bases(own)[mode].pencil.units.users_state(states)
        return self.matrices[mode] @ states if mode in self.matrices else states

    def applied(self, own: Bases[Basis], mode: int, states: Array) -> Array:
        """Returns what `unspread` does, with the rows of the term's own field."""
        found = self.unspread(own, mode, states)
        if mode in self.spread:
            return np.asfortranarray(np.repeat(own.team.whole(found), own[mode].pencil.layout.count, axis=0))
        return found

    def leverage(self, own: Bases[Basis], mode: int) -> Array:
        """Returns where its entries lie among the own rows of the term's field, with the sum 1. Collective."""
        source = self.bases(own)[mode]
        is_alike = source.pencil.layout.size == own[mode].pencil.layout.size
        squares = source.row_squares() if is_alike else row_squares(self.applied(own, mode, source.Q))
        return squares / (own.team.sum(squares.sum()) or 1.0)


class ModeOnRows(NamedTuple):
    """One mode on some of its rows; all small."""

    inputs: Sequence[Operator | None]  # for each, from the coordinates of its field to its entries
    indices: Array
    weights: Array  # a column, which takes the values of f to what Q is fitted to
    Q: Array
    landmarks: Array = np.zeros(0, int)  # the places of the rows that thinning must keep

    def at(self, places: Array, factors: Array | float = 1.0) -> "ModeOnRows":
        inputs = [rows[places] for rows in self.inputs if rows is not None]
        return ModeOnRows(inputs, self.indices[places], factors * self.weights[places], factors * self.Q[places])


class SampledTerm(BoundTerm):
    """G = outer(f(t, inputs, coordinates)). The bases hold f."""

    symmetric = True
    what: str
    # Whether f may have a feature where its inputs have none, as a threshold does. Whole fibres show that.
    has_features = True
    inputs: Sequence[Operand] = (Operand(),)
    outer = Operand()
    grid: Sequence[Array] = ()  # the coordinates of each mode, whole

    @abstractmethod
    def entries(self, t: float, X: Array, *more: Array) -> Array:
        """Returns f of its inputs, which it does not change, and of coordinates that broadcast to them. Local."""

    def negated(self) -> "SampledTerm":
        other = copy(self)
        other.outer = self.outer._replace(sign=-self.outer.sign)
        return other

    def trespass(self, t: float, X: Array, *more: Array) -> float:
        """Returns how far these arguments of `entries` lie outside the domain of f, relative to their norm. Local."""
        return 0.0

    def unfolded_entries(self, t: float, mode: int, inputs: Sequence[Array], points: Sequence[Array]) -> Array:
        """Returns the `entries` for this mode's unfoldings, which may be conjugated."""
        return in_mode(self.entries(t, *(in_mode(X, mode) for X in inputs), *points), mode)

    def tall_entries(self, team: Team, t: float, mode: int, inputs: Sequence[Array], points: Sequence[Array]) -> Array:
        """Overwrites the first input, of whole fibres, with the values of f. This mode's points are a tall column."""
        with team.together(f"{self.what} failed at t = {t:g}", local=True):
            for rows in chunks(len(inputs[0])):
                at = [x[rows] if k == mode else x for k, x in enumerate(points)]
                inputs[0][rows] = self.unfolded_entries(t, mode, [X[rows] for X in inputs], at)
        return inputs[0]

    def project(self, bases: Bases[Basis]) -> list[ReducedTerm]:
        return [_Sampled(self, bases)]

    def samples(self, bases: Bases[Basis], mode: int) -> tuple[ModeOnRows, ModeOnRows, Operator]:
        """Returns the rows of the check and of the fit, and the matrix from values on the latter to coordinates."""
        sources = [operand.bases(bases)[mode] for operand in self.inputs]
        key = (self, *(source.version for source in sources))
        return bases[mode].derived(key, lambda: self._samples(bases, mode, sources))

    def _samples(self, bases: Bases[Basis], mode: int, sources: list[Basis]) -> tuple[ModeOnRows, ModeOnRows, Operator]:
        basis = bases[mode]
        landmarks = self.features.landmarks[mode] if self.features.landmarks else np.zeros(0, int)
        beside = {
            source: partial(operand.leverage, bases, mode)
            for operand, source in zip(self.inputs, sources)
            if source is not basis and source.size and mode not in operand.spread
        }
        rows = sampled_rows(basis, beside, landmarks)
        inputs = [
            rows.units.users_state(rows.Q / rows.weights)
            if source is basis and mode not in operand.matrices
            else basis.pencil.layout.fetch(operand.applied(bases, mode, source.Q), rows.indices)
            for operand, source in zip(self.inputs, sources)
        ]
        # An outer operator acts on states. Without one, f is a right-hand side.
        weights = (rows.units.state if mode in self.outer.matrices else rows.units.equation)(rows.weights)
        check = ModeOnRows(inputs, rows.indices, weights, rows.Q, np.searchsorted(rows.indices, landmarks))
        return check, check.at(rows.fit), rows.inverse * weights[rows.fit].T

    def fit(self, bases: Bases[Basis], mode: int) -> tuple[ModeOnRows, Operator | None]:
        """Returns the rows of the fit, and the matrix from values on them to coordinates.

        A whole mode takes all rows.
        """
        basis = bases[mode]
        size = bases[mode].size
        if not basis.unit_vectors:
            return self.samples(bases, mode)[1:]

        def on_all_rows(operand: Operand) -> Operator | None:
            source = operand.bases(bases)[mode]
            M = operand.matrices.get(mode)
            if not source.unit_vectors or (M and M.shell):
                return basis.team.whole(operand.unspread(bases, mode, source.Q))
            units = source.pencil.units.whole(basis.team)[0]
            if not M:
                return units
            rows = whole_rows(basis.team, M.csr())
            return compact(rows if units is None else rows @ sparse.csr_matrix(units))

        states, equations = basis.pencil.units.whole(basis.team)
        if mode in self.outer.matrices and states is not None:
            equations = compact(sparse.diags(1 / states.diagonal()))
        return ModeOnRows([*map(on_all_rows, self.inputs)], np.arange(size), np.ones((size, 1)), np.zeros(0)), equations

    def outer_keys(self, bases: Bases[Basis]) -> tuple[Matrix | None, ...]:
        """Returns for each mode the operator whose projection takes the coordinates of f to those of E^-1 G."""
        keys = [basis.pencil.unweighting for basis in bases]
        for mode, M in self.outer.matrices.items():
            keys[mode] = bases[mode].pencil.operator(M)
        return tuple(keys)

    def leverage(self, bases: Bases[Basis]) -> float:
        """Returns the ratio of what an error in f does to the coordinates of E^-1 G, to its plain norm."""
        ratio = math.prod(basis.pencil.mass_scale ** (-1 if basis.pencil.E else -2) for basis in bases)
        keys = self.outer_keys(bases)
        return ratio * math.prod(_magnification(bases[mode], keys[mode]) for mode in self.outer.matrices)

    def lines(
        self, bases: Bases[Basis], mode: int, states: Sequence[tuple[Point, Array]], most: int, atol: float = 0.0
    ) -> Array:
        """Returns whole fibres of f: those that are missed most, and those that differ most in the first input."""
        if not (most or self.has_features):
            return super().lines(bases, mode, states, most)
        team = bases.team
        basis = bases[mode]
        checks = [self.samples(bases, k)[0] for k in range(len(bases))]
        rows = checks[mode]
        grid = _fibre_grid(checks, mode)
        leverage = self.leverage(bases)
        shares = outer(np.multiply, [at.weights[:, 0] for at in others(grid, mode)]).ravel()
        across = [i.reshape(1, -1) for i in np.meshgrid(*(at.indices for at in others(grid, mode)), indexing="ij")]
        sketch = _row_sketch(len(rows.Q))
        unfitted = sketch - adjoint(rows.Q @ np.linalg.solve(adjoint(rows.Q) @ rows.Q, adjoint(sketch @ rows.Q)))
        fibres = []  # for each state and input, the coordinates of all fibres of the grid
        weights = []
        missed = []
        entries = []
        noise = 0.0
        with team.phase("terms"), team.together(f"{self.what} failed", local=True):
            for (weight, t, cores), S in states:
                elsewhere = [
                    [None if k == mode else at.inputs[j] for k, at in enumerate(grid)] for j in range(len(self.inputs))
                ]
                own = [
                    unfold(multi_mode_dot(X.core(bases, t, S, cores), M), mode) for X, M in zip(self.inputs, elsewhere)
                ]
                inputs = [M @ C for M, C in zip(rows.inputs, own)]
                fibres.append(own)
                weights.append(weight * leverage * abs(self.outer.scaled(t, shares)))
                if most:
                    F = rows.weights * self.unfolded_entries(t, mode, inputs, self.points(mode, rows.indices, across))
                    noise = math.hypot(noise, SAMPLING_NOISE * norm(F := F * weights[-1]))
                    missed.append(unfitted @ F)
                entries.append(inputs[0])

        def pick() -> tuple[Array, Array]:
            parts = [_missed_lines(np.hstack(missed), max(atol, noise), most)] if most else []
            parts += [_spread_lines(np.hstack(entries))] if self.has_features else []
            places = np.concatenate([places for places, _ in parts])
            return np.sort(places), scipy.linalg.block_diag(*(mixture for _, mixture in parts))[np.argsort(places)]

        chosen, mixture = team.decide(pick)
        state, columns = np.divmod(chosen, len(shares))
        found = empty(basis.pencil.layout.count, len(chosen), basis.pencil.dtype)
        with team.phase("terms"):
            inputs = [
                X.applied(bases, mode, X.bases(bases)[mode].lift(np.hstack([own[j] for own in fibres])[:, chosen]))
                for j, X in enumerate(self.inputs)
            ]
            for i in np.unique(state).tolist():
                at = slice(*np.searchsorted(state, [i, i + 1]))
                points = self.points(mode, basis.pencil.layout.indices, [index[:, columns[at]] for index in across])
                found[:, at] = self.tall_entries(team, states[i][0].t, mode, [X[:, at] for X in inputs], points)
            found = combine(found, np.hstack(weights)[chosen, None] * mixture / basis.pencil.mass_scale)
            return (basis.pencil.units.state if mode in self.outer.matrices else basis.pencil.units.equation)(found)

    def points(self, mode: int, along: Array, across: Sequence[Array]) -> list[Array]:
        """Returns the coordinates of fibres along this mode, from its indices and a row of those of each other."""
        return [x[i] for x, i in zip(self.grid, (*across[:mode], along[:, None], *across[mode:]))]


def _magnification(basis: Basis, M: Matrix | None) -> float:
    """Returns how much more a load counts once M has been applied to it: the norm of r (r - A)^-1 M, for a slow rate r.

    What the basis misses is taken to be as rough as what it holds. A derivative magnifies that, and diffusion damps it.
    """
    assert M
    if not basis.size:
        return 1.0
    own = basis.galerkin()
    projected = dense(basis.projected(M))

    def gain() -> float:
        rate = basis.unit + abs(own.abscissa)
        return rate * float(np.linalg.norm(np.linalg.solve(rate * np.eye(own.size) - own.matrix, projected), 2))

    return basis.derived(("gain", M), lambda: basis.team.decide(gain) * basis.pencil.mass_scale**2)


def _fibre_grid(checks: Sequence[ModeOnRows], mode: int) -> Sequence[ModeOnRows]:
    """Returns the rows that check this mode: all of its own, and so few of the others that their grid stays small."""
    if len(checks) == 2:
        return checks
    count = max(round(CHECKED_FIBRES ** (1 / (len(checks) - 1))), 3)

    def thinned(rows: ModeOnRows, seed: list[int]) -> ModeOnRows:
        # One from each of `count` equal parts, as the rows themselves were drawn.
        kept = ((np.arange(count) + np.random.default_rng(seed).random(count)) * len(rows.Q) / count).astype(int)
        places = np.union1d(kept, rows.landmarks)
        return rows.at(places, np.where(np.isin(places, kept), (len(rows.Q) / count) ** 0.5, 1.0)[:, None])

    pairs = enumerate(checks)
    return [rows if k == mode or len(rows.Q) <= count else thinned(rows, [mode, k, *rows.Q.shape]) for k, rows in pairs]


def _row_sketch(rows: int) -> Array:
    """Returns random mixtures of so many rows, which are fewer and have about the same leading pivots."""
    return _mixtures(1 << rows.bit_length())[:, :rows] if rows > MIXED_ROWS else np.eye(rows)


@lru_cache(maxsize=2)
def _mixtures(rows: int) -> Array:
    """Returns random mixtures. They are kept, since drawing them takes as long as using them."""
    return np.random.default_rng(0).standard_normal((rows, MIXED_ROWS)).T / MIXED_ROWS**0.5


def _missed_lines(missed: Array, atol: float, most: int) -> tuple[Array, Array]:
    """Returns the places of columns that span this block up to atol, and combinations that are as heavy."""
    heaviest = np.argsort(-np.linalg.norm(missed, axis=0), kind="stable")[:CHECKED_FIBRES]
    R, order = pivoted_triangle(missed[:, heaviest])
    count = min(rank_for(np.linalg.norm(R / (atol or 1.0), axis=1), float(atol > 0)), most)
    if not count:
        return order[:0], np.zeros((0, 0))
    interpolation = scipy.linalg.solve_triangular(R[:count, :count], R[:count], check_finite=False)
    return heaviest[order[:count]], adjoint(triangle(adjoint(interpolation)))


def _spread_lines(X: Array) -> tuple[Array, Array]:
    """Returns columns where X has its features and its extremes, and some evenly spread. Each stands for its share."""
    pivots = pivoted_triangle(_row_sketch(len(X)) @ X)[1][: VERIFIED_LINES // 2]
    even = np.linspace(0, X.shape[1] - 1, VERIFIED_LINES // 2 + 2)[1:-1].astype(int)
    chosen = np.unique([*pivots, *even, X.real.max(axis=0).argmax(), X.real.min(axis=0).argmin()])
    return chosen, np.sqrt(X.shape[1] / len(chosen)) * np.eye(len(chosen))


class _Sampled(ReducedTerm):
    """Local, once it is made."""

    def __init__(self, term: SampledTerm, bases: Bases[Basis]) -> None:
        self.term = term
        self.bases = bases
        modes = range(len(bases))
        self.fits, self.to_coordinates = zip(*bases.spread(term.fit(bases, k) for k in range(len(bases.distinct))))
        self.points = self._points(self.fits)
        self.keys = term.outer_keys(bases)
        self.outer = [basis.projected(key) if key else None for key, basis in zip(self.keys, bases)]
        self.has_images = any(self.keys)
        plain = all(basis.unit_vectors for basis in bases)
        self.checks = [] if plain else [term.samples(bases, mode)[0] for mode in modes]
        self.leverage = 0.0 if bases.whole else term.leverage(bases)
        # In each mode, the number that the way from coordinates to entries and back is close to without an operator.
        self.weights = [basis.pencil.mass_scale**-2 for basis in bases]
        for mode, basis in enumerate(bases if self.checks else ()):
            if basis.pencil.units.states is not None and basis.size:
                rows = sampled_rows(basis)
                scaled = rows.units.equation(rows.units.users_state(rows.Q))
                self.weights[mode] *= float(np.vdot(rows.Q, scaled).real / norm(rows.Q) ** 2)

    def _points(self, grid: Sequence[ModeOnRows]) -> tuple[Array, ...]:
        return np.ix_(*(x[rows.indices] for x, rows in zip(self.term.grid, grid)))

    def _inputs(self, t: float, S: Array, cores: Cores, grid: Sequence[ModeOnRows]) -> list[Array]:
        """Returns their entries where these rows meet. A mode that is spread keeps its one row."""
        found = []
        for j, X in enumerate(self.term.inputs):
            matrices = [M if M is None or k not in X.spread else M[:1] for k, M in enumerate(r.inputs[j] for r in grid)]
            found.append(multi_mode_dot(X.core(self.bases, t, S, cores), matrices))
        return found

    def _values(self, t: float, S: Array, cores: Cores, grid: Sequence[ModeOnRows], points: Sequence[Array]) -> Array:
        """Returns the values of f at the entries where these rows meet."""
        F = self.term.entries(t, *self._inputs(t, S, cores, grid), *points)
        shape = tuple([len(rows.indices) for rows in grid])
        return F if F.shape == shape else np.broadcast_to(F, shape)

    def work(self, S: Array) -> float:
        matrices = (*(M for rows in self.fits for M in rows.inputs), *self.to_coordinates, *self.outer)
        return work.passes(S, FUNCTION_PASSES) + sum(work.mode_product(S, M) for M in matrices)

    def _coordinates(self, t: float, S: Array, cores: Cores) -> Array:
        return multi_mode_dot(self._values(t, S, cores, self.fits, self.points), self.to_coordinates)

    def __call__(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Array:
        return multi_mode_dot(self.term.outer.scaled(t, self._coordinates(t, S, cores)), self.outer)

    def image(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> Image:
        return Image(self.keys, self.term.outer.scaled(t, self._coordinates(t, S, cores)))

    def held(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> list[Array]:
        return [self.leverage * self.image(t, S, cores).core] if self.term.outer.matrices else []

    def trespass(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        return self.term.trespass(t, *self._inputs(t, S, cores, self.fits), *self.points)

    def projection_error(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        fitted = self._coordinates(t, S, cores)
        missed = max(self._missed(t, S, cores, fitted, *check) for check in self._check_grids)
        return float(abs(self.term.outer.scaled(t, np.array(missed * self.leverage))))

    @cached_property
    def _check_grids(self) -> list[tuple[Sequence[ModeOnRows], Array]]:
        """Each mode has a grid of checked entries, with their weights. The two modes of a matrix share one."""
        grids = [_fibre_grid(self.checks, mode) for mode in range(len(self.checks) if len(self.checks) > 2 else 1)]
        return [(grid, outer(np.multiply, [rows.weights[:, 0] for rows in grid])) for grid in grids]

    def _missed(
        self, t: float, S: Array, cores: Cores, fitted: Array, grid: Sequence[ModeOnRows], weights: Array
    ) -> float:
        F: Array = self._values(t, S, cores, grid, self._points(grid)) * weights
        size = norm(F)
        F -= multi_mode_dot(fitted, [rows.Q for rows in grid])
        return max(norm(F) - 10 * SAMPLING_NOISE * size, 0.0)

    @cached_property
    def _paths(self) -> dict[int, tuple[float, dict[int, Array]]]:
        """For each input of X itself, it holds the term with f = that input: a number, and matrices in some modes."""
        paths = {}
        for j, operand in enumerate(self.term.inputs if self.term.reads_itself else ()):
            if operand.field not in self.bases.neighbours and not operand.spread:
                acting = {*operand.matrices, *self.term.outer.matrices}
                chains = {k: (self.outer[k], self.to_coordinates[k], self.fits[k].inputs[j]) for k in acting}
                matrices = {k: reduce(matmul, (M for M in chain if M is not None)) for k, chain in chains.items()}
                paths[j] = math.prod(w for k, w in enumerate(self.weights) if k not in acting), matrices
        return paths

    def _slopes(self, t: float, S: Array, cores: Cores) -> Iterator[tuple[Array, dict[int, Array]]]:
        """Yields the derivative of f along each path, with its matrices. Differences go towards zero, or up from it."""
        inputs = self._inputs(t, S, cores, self.fits)
        values = self.term.entries(t, *inputs, *self.points)
        for j, (weight, matrices) in self._paths.items():
            X = inputs[j]
            least = EPS * (abs(X).max(initial=0) or 1.0) + TINY
            step = np.where(abs(X) > least, -np.sqrt(EPS) * X, least)
            change = self.term.entries(t, *inputs[:j], X + step, *inputs[j + 1 :], *self.points) - values
            # Beside other arguments a tiny input changes f by its rounding errors only.
            slopes = np.where(abs(change) > 100 * EPS * abs(values), change, 0) / step * weight
            yield self.term.outer.scaled(t, self.term.inputs[j].scaled(t, slopes)), matrices

    def jacobian_part(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> JacobianPart:
        """With the middle of the range of each slope, which leaves the least of it out."""
        shift = 0j
        parts = dict[int, Array]()
        for slopes, matrices in self._slopes(t, S, cores):
            real, imag = (float(z.max() + z.min()) / 2 if z.size else 0.0 for z in (slopes.real, slopes.imag))
            shift += complex(real, imag) * (not matrices)
            for mode, M in matrices.items() if len(matrices) == 1 else ():
                parts[mode] = parts.get(mode, 0) + in_mode(narrowed(complex(real, imag)), mode) * dense(M)
        return JacobianPart(narrowed(shift), parts)

    def stiffness(self, t: float, S: Array, cores: Cores = NO_FIELDS) -> float:
        """Growth has to be followed by any method, so without a derivative only decay counts."""
        return sum(
            float((abs(slopes) if matrices else -slopes.real).max(initial=0))
            * math.prod(map(spectral_norm, matrices.values()))
            for slopes, matrices in self._slopes(t, S, cores)
        )
