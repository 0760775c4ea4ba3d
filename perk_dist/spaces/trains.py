"""Kept bases round a core that is a train. All collective, unless it says otherwise.

Between its orthonormal frames, each core of a train is a dense core of three modes whose outer two are whole. So the
estimate and the growth of each basis are those of a tensor.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm, pad, rank_for
from perk_dist.cores.products import PerMode, dense, in_mode
from perk_dist.cores.train import Train, entries
from perk_dist.equations.system import System
from perk_dist.equations.terms.sampled import SAMPLING_NOISE, SampledTerm
from perk_dist.factorisations import pivoted_triangle
from perk_dist.flows.trains.equation import Collocation, Coupling, ModeSamples, SampledFunction, TrainEquation
from perk_dist.flows.trains.site import Site, on_axes
from perk_dist.flows.trains.sweeps import STEADY, Sweeps
from perk_dist.linalg.blocks.tall import combine, inner
from perk_dist.modes.estimate import NO_ERROR, Estimate, estimate
from perk_dist.modes.facing import ModeSketch, Sample
from perk_dist.modes.mode import Mode
from perk_dist.reduced.galerkin import Galerkin, LinearPart
from perk_dist.reduced.terms import Image
from perk_dist.spaces.kept import ErrorEstimate, KeptSpace

# A pointwise term adds at most so many of its fibres to a basis at a time.
MOST_TAKEN_FIBRES = 8


class MissedFibres(NamedTuple):
    """Fibres of a pointwise term along one mode, which span what its basis misses of the term."""

    term: int
    mode: int
    inputs: Sequence[Array]  # for each, the coordinates of the c fibres: (k, c)
    indices: Sequence[Array]  # for each other mode, those of the fibres: (1, c)
    mixture: Array  # takes their values to columns that are as large as what is missed


class TrainSpace(KeptSpace):
    """The space of a field whose core is a train.

    Its `equation` has the sources and the products. The `train_equation` has the pointwise terms too.
    """

    def __init__(
        self, system: System, duration: float, poles: Callable[[int], Sequence[complex]] = lambda _: (),
        whole: Sequence[bool] = (), states: Sequence[Array] = (),
    ) -> None:  # fmt: skip
        super().__init__(system, duration, poles, whole, states)
        self.pointwise = [term for term in self.terms if isinstance(term, SampledTerm)]
        self.terms = [term for term in self.terms if not isinstance(term, SampledTerm)]
        self._train_equation: tuple[tuple[int, ...], TrainEquation] | None = None
        for basis in self.bases if self.pointwise else ():
            basis.embed(np.ones((basis.pencil.layout.count, 1)), 0.0)  # rows are sampled from a basis with columns

    def _check_core(self, shape: tuple[int, ...]) -> None:
        """The sweeps see to the memory, as it depends on the ranks of the bonds."""

    def ready(self) -> None:
        super().ready()
        self.train_equation()
        self._mass_rows()

    def train_equation(self) -> TrainEquation:
        """Returns the reduced equation with nothing conjugated. It is local once the space is `ready`."""
        if not self._train_equation or self._train_equation[0] != self.bases.version:
            equation = self.equation()
            operators = [in_mode(own.matrix, mode) for mode, own in enumerate(equation.modes)]
            couplings = [
                Coupling(term.factor, {k: in_mode(dense(M), k) for k, M in term.acting.items()} or self._identity())
                for term in equation.products
            ]
            sources = [(term.time, cast(Train, term.W)) for term in equation.sources]
            functions = [self._sampled(term) for term in self.pointwise]
            dtype = float if self.system.real else complex
            self._train_equation = self.bases.version, TrainEquation(operators, couplings, sources, functions, dtype)
        return self._train_equation[1]

    def _identity(self) -> dict[int, Array]:
        return {0: np.eye(self.bases[0].size)}

    def _sampled(self, term: SampledTerm) -> SampledFunction:
        def values(t: float, inputs: Sequence[Array], indices: Sequence[Array]) -> Array:
            scaled = [operand.scaled(t, X) for operand, X in zip(term.inputs, inputs)]
            return term.outer.scaled(t, term.entries(t, *scaled, *(x[at] for x, at in zip(term.grid, indices))))

        def on_rows(mode: int) -> ModeSamples:
            _, rows, to_coordinates = term.samples(self.bases, mode)
            plain = partial(in_mode, mode=mode)
            inputs = [plain(M) for M in rows.inputs]
            return ModeSamples(inputs, rows.indices, rows.weights[:, 0], plain(rows.Q), plain(to_coordinates))

        return SampledFunction(values, [*map(on_rows, range(len(self.bases)))])

    def _mass_rows(self) -> list[Array]:
        """Returns for each mode the row that takes coordinates to a mass. It is local once the space is `ready`."""

        def row(basis: Mode, weights: Array) -> Array:
            return basis.derived("mass", lambda: inner(self.team, weights, basis.pencil.units.users_state(basis.Q)))

        return [*map(row, self.bases, self.system.density.weights)] if self.system.density else []

    def mass(self, S: Train) -> float:
        """Returns the total mass of the density with the core S. Local."""
        return entries(S, self._mass_rows()).item()

    def _walk(self, equation: TrainEquation, t: float, S: Train, widened: bool) -> Iterator[tuple[Site, Array]]:
        """Yields the site of each basis that is not whole, with the core of S there. Local."""
        sweeps = Sweeps(Collocation(equation, np.array([t])), S, STEADY)
        return ((site, sweeps.centre) for site in sweeps.walk(widened) if not self.bases[site.mode].whole)

    def estimate_at(self, t: float, samples: Sequence[Sample]) -> ErrorEstimate:
        """Returns the error that the bases leave in the one train of these samples. Local.

        A coupling may lead out of a basis and out of the frames at once, or out of several bases. So each mode gets
        further coordinates for what the couplings give outside its basis, and the frames are widened to hold those.
        """
        by_mode = {}
        if samples and not self.bases.whole:
            equation = self._with_outsides()
            S = cast(Train, samples[0].S).padded(*map(len, equation.operators))
            for site, Z in self._walk(equation, t, S, any(len(own.matrices) > 1 for own in equation.couplings)):
                by_mode[site.mode] = self._site_estimate(site, Z[:, :, : self.bases[site.mode].size], samples)
        found = PerMode(by_mode.get(mode, NO_ERROR) for mode in range(len(self.bases)))
        error = math.hypot(*(own.error for own in found))
        return ErrorEstimate(error, max(own.rounding for own in found), found, (), self.largest())

    def _with_outsides(self) -> TrainEquation:
        """Returns the linear part with those coordinates. They count as far as they would build up over the run."""
        equation = self.train_equation()
        products = self.equation().products
        outsides: list[dict[Hashable, Array]] = [{} for _ in self.bases]
        for term in products:
            modes = [mode for mode in term.acting if not self.bases[mode].whole]
            for mode in modes if len(modes) > 1 else ():
                sketch = self.bases[mode].sketch()
                outsides[mode][term.keys[mode]] = sketch.pole * sketch.smoothed_by_operator[term.keys[mode]]
        sizes = [basis.size + max(map(len, own.values()), default=0) for basis, own in zip(self.bases, outsides)]

        def extended(M: Array, mode: int, key: Hashable = None) -> Array:
            rows = [M, in_mode(outsides[mode][key], mode)] if key in outsides[mode] else [M]
            return pad(np.vstack(rows), sizes[mode], sizes[mode])

        couplings = [
            Coupling(own.factor, {mode: extended(M, mode, term.keys[mode]) for mode, M in own.matrices.items()})
            for own, term in zip(equation.couplings, products)
        ]
        operators = [extended(H, mode) for mode, H in enumerate(equation.operators)]
        return TrainEquation(operators, couplings, (), (), equation.dtype)

    def _site_estimate(self, site: Site, Z: Array, samples: Sequence[Sample]) -> Estimate:
        """Returns the error that one basis leaves in the core Z, for samples that say how long it acts. Local."""
        mode = site.mode
        products = self.equation().products
        t = site.system.times[0]

        def faced(Y: Array) -> Array:
            """The mode comes first, and is conjugated as its basis is."""
            return in_mode(Y[0].swapaxes(0, 1), mode)

        images = []
        for number, term in enumerate(products):
            if (key := term.keys[mode]) and (factor := term.factor(t)):
                # The frames have the factor already, unless this is the first mode of the coupling.
                scale = factor if mode == min(term.acting) else 1.0
                others = site.behind.open.get(number), None, site.ahead.open.get(number)
                images.append(Image((key, None, None), faced(scale * on_axes(Z, others))))
        frames = [
            _galerkin(in_mode(sum(frame.closed.values(), np.zeros((size, size))), not mode))
            for frame, size in ((site.behind, Z.shape[1]), (site.ahead, Z.shape[3]))
        ]
        none = np.zeros((0, 0))
        sketches = [self.bases[mode].sketch(), *(ModeSketch(frame, 0.0, {}, [], none, none) for frame in frames)]
        modes = LinearPart([sketches[0].galerkin, *frames])
        return estimate(sketches, modes, 0, [sample._replace(S=faced(Z), images=images) for sample in samples])

    def estimate(self, samples: Sequence[Sample], linearised: LinearPart, enough: float = math.inf) -> ErrorEstimate:
        """Returns the error of a steady state, of which all samples have the same train."""
        self.ready()
        with self.team.phase("reduced"):
            return self.team.decide(self.estimate_at, 0.0, samples, brief=ErrorEstimate.brief)

    def enrich(self, estimated: ErrorEstimate, targets: Sequence[float], step: float = math.inf) -> None:
        """The errors of the bases add up in squares, so with more than three each gets a lower target."""
        super().enrich(estimated, [target * min(3 / len(targets), 1.0) ** 0.5 for target in targets], step)

    def missed_fibres(self, t: float, S: Train, atol: float) -> list[MissedFibres]:
        """Returns the fibres of each pointwise term of which a basis misses more than atol. Local."""
        sites = self._walk(self.train_equation(), t, S, False) if self.pointwise else ()
        return [missed for site, Z in sites for missed in self._missed_at(site, Z, atol)]

    def _missed_at(self, site: Site, Z: Array, atol: float) -> Iterator[MissedFibres]:
        mode = site.mode
        for number, (term, function) in enumerate(zip(self.pointwise, site.system.functions)):
            rows = term.samples(self.bases, mode)[0]
            behind = site.behind.samples[number]
            ahead = site.ahead.samples[number]
            fibres = [on_axes(Z, (L, None, R))[0] for L, R in zip(behind.inputs, ahead.inputs)]
            indices = site.indices(number, rows.indices)
            inputs = [in_mode(M, mode) @ C for M, C in zip(rows.inputs, fibres)]
            weights = np.outer(behind.weights, ahead.weights).ravel() * term.leverage(self.bases)
            F = rows.weights * _columns(function.values(site.system.times[0], inputs, indices), mode) * weights
            missed = F - rows.Q @ np.linalg.lstsq(rows.Q, F, rcond=None)[0]
            if norm(missed) > (least := max(atol, SAMPLING_NOISE * norm(F))):
                R, order = pivoted_triangle(missed)
                count = min(max(rank_for(np.linalg.norm(R, axis=1), least), 1), MOST_TAKEN_FIBRES)
                chosen = order[:count]
                across = [np.broadcast_to(at[:, :1], (len(behind.Q), 1, len(ahead.Q))) for at in indices]
                across = [at.reshape(1, -1)[:, chosen] for k, at in enumerate(across) if k != mode]
                mixture = np.diag(weights[chosen] * np.linalg.norm(R[:count], axis=1) / abs(R.diagonal()[:count]))
                yield MissedFibres(number, mode, [_columns(C, mode)[:, chosen] for C in fibres], across, mixture)

    def take_up(self, t: float, missed: MissedFibres, atol: float) -> None:
        """Extends a basis by these fibres, at their full length."""
        term = self.pointwise[missed.term]
        mode = missed.mode
        basis = self.bases[mode]
        with self.team.phase("terms"):
            with self.team.together(f"{term.what} failed", local=True):
                scaled = [operand.scaled(t, C) for operand, C in zip(term.inputs, missed.inputs)]
            inputs = [X.applied(self.bases, mode, basis.lift(C)) for X, C in zip(term.inputs, scaled)]
            points = term.points(mode, basis.pencil.layout.indices, missed.indices)
            lines = basis.pencil.units.equation(
                combine(term.tall_entries(self.team, t, mode, inputs, points), missed.mixture)
            )
        basis.embed(lines, max(atol, SAMPLING_NOISE * basis.block.length(lines)))

    def least_rate(self) -> float:
        """Returns about the least modulus of an eigenvalue of the Kronecker sum that is not zero. Local."""
        spectra = [in_mode(own.values, mode) for mode, own in enumerate(self.bases.linear_part())]
        slowest = [values[values.real.argmax()] for values in spectra]
        rates = abs(np.concatenate([values - own for values, own in zip(spectra, slowest)]) + sum(slowest))
        return float(rates[rates > self.resolution].min(initial=math.inf))


def _columns(Y: Array, mode: int) -> Array:
    """Returns the fibres of a core with three axes along its middle one, conjugated as this mode is."""
    return in_mode(Y.swapaxes(0, 1).reshape(Y.shape[1], -1), mode)


def _galerkin(H: Array) -> Galerkin:
    return Galerkin(H, None, norm(H - adjoint(H)) <= 1e3 * EPS * norm(H))
