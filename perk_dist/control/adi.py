"""Factors of both Gramians of a stable plant, by the low-rank ADI iteration on the two at once. All collective.

A step at the pole p adds (p E - A)^-1 B' to the factor R, and multiplies the part of the remaining input B' that has
the eigenvalue lambda by (lambda + conj(p)) / (lambda - p) (Penzl, 2000; Benner, Kuerschner and Saak, 2013). The same
factorisation serves the factor L and the remaining output C'. No Gramian is formed, so Hankel values keep their digits
far below the root of the rounding error, and nothing is made orthogonal, so the units of the states do not matter.

The factors so far give a balanced model. Its eigenvectors, with what B' and C' leave in them, say how much the Hankel
values still lack and which poles would remove that. The iteration ends once the values that are asked for have settled.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, finite, narrowed, pad
from perk_dist.control.balanced import Balanced, Hankel
from perk_dist.control.hankel import HANKEL_ROUNDING, Aim, Cut
from perk_dist.control.plant import Plant, refined_solve
from perk_dist.linalg.blocks.tall import beside, combine, inner
from perk_dist.linalg.solvers.resolvents import FACTORISATION_COLUMNS, KEPT_FACTORISATIONS, Resolvents

# The first pole is this part of the fastest rate: as near to rest as rounding allows, where slow eigenvectors show.
FIRST_POLE = 1e-13
# The next ones lie this far apart, up to the fastest rate, so that each eigenvalue is near enough to one to be seen.
SWEEP_RATIO = 1e3
# A round takes steps until it expects to have divided what is lacking by this, but no more than so many new poles.
GAIN_BETWEEN_TESTS = 30.0
NEW_POLES = 4
ROUND_STEPS = 24
# New poles are chosen among the mirror images of so many of the heaviest eigenvalues.
CANDIDATE_EIGENVALUES = 10
# Beside so many columns, the products with a new one cost as much as its solve.
COSTLY_COLUMNS = 25
# States below this part of the accuracy that is needed are left out of the model, as their eigenvectors would be noise.
GUIDING_PART = 1e-5
# What the model says is lacking counts for no more than so many rounds have gained, if its poles gain nothing.
TRUSTED_ROUNDS = 3
# An eigenvalue has been found once it stays within this part of its modulus from one round to the next.
SETTLED_EIGENVALUE = 1e-7


class _Spectrum(NamedTuple):
    """The eigenvalues of the balanced model, and for each the Hankel value that the remaining B' and C' give it."""

    rates: Array
    weights: Array


class _Factor:
    """One Gramian's factor as a list of tall blocks, and its remaining input."""

    def __init__(self, resolvents: Resolvents, load: Array, real: bool) -> None:
        self.resolvents = resolvents
        self.remaining = load
        self.real = real
        self.blocks: list[Array] = []

    def step(self, pole: complex, also: Array) -> tuple[Array, Array, complex]:
        """Takes a step; in a real plant, one with the conjugate of a complex pole too.

        Returns the new columns, the solution for the further right-hand sides `also`, and the pole that was used.
        """
        width = self.remaining.shape[1]
        solved, pole = refined_solve(self.resolvents, narrowed(pole), beside(self.remaining, also))
        X = solved[:, :width]
        rate = 2 * pole.real
        if self.real and pole.imag:
            ratio = pole.real / pole.imag
            new = beside(X.real + ratio * X.imag, math.hypot(1, ratio) * X.imag)
            rate *= 2
        else:
            new = X
        self.remaining = self.remaining - rate * self.resolvents.shifts.mass(new[:, :width])
        return math.sqrt(rate) * new, solved[:, width:], pole

    def times(self, C: Array) -> Array:
        """Returns the factor times the small matrix C."""
        ends = np.cumsum([block.shape[1] for block in self.blocks])
        return np.asfortranarray(sum(map(combine, self.blocks, np.split(C, ends[:-1]))))


class _Iteration:
    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.team = plant.team
        self.scaled = scaled = plant.scaled
        self.right = _Factor(scaled.resolvents, scaled.B, plant.real)
        self.left = _Factor(scaled.adjoint_resolvents, scaled.C, plant.real)
        self.products = np.zeros((2, 0, 0), scaled.B.dtype)  # L^H E R and L^H A R
        self.poles: list[complex] = []  # the most recently used last
        self.responses: dict[complex, Array] = {}

    def advance(self, poles: Sequence[complex]) -> None:
        """Takes a step with each pole on both sides, and extends the products."""
        scaled = self.scaled
        new_right = []
        new_left = []
        for pole in poles:
            is_new = pole not in self.poles
            columns, response, used = self.right.step(pole, scaled.B if is_new else scaled.B[:, :0])
            if is_new:
                self.responses[used] = inner(self.team, scaled.C, response) + self.plant.D
            new_right.append(columns)
            new_left.append(self.left.step(pole if self.plant.real else pole.conjugate(), scaled.C[:, :0])[0])
            self.poles = [*(other for other in self.poles if other != pole), pole]
        self._extend(beside(*new_left), beside(*new_right))

    def _extend(self, L: Array, R: Array) -> None:
        with self.team.phase("galerkin"):
            shifts = self.scaled.resolvents.shifts
            adjoints = self.scaled.adjoint_resolvents.shifts
            images = beside(adjoints.mass(L), adjoints.A @ L)
            rows = np.hstack([inner(self.team, images, block) for block in (L[:, :0], *self.right.blocks)])
            self.left.blocks.append(L)
            self.right.blocks.append(R)
            images = beside(shifts.mass(R), shifts.A @ R)
            columns = np.vstack([inner(self.team, block, images) for block in self.left.blocks])
            above = np.concatenate([self.products, np.array(np.vsplit(rows, 2))], axis=1)
            self.products = np.concatenate([above, np.array(np.hsplit(columns, 2))], axis=2)

    def spectrum(self, hankel: Hankel, least: float) -> _Spectrum:
        """Returns the spectrum of the model whose Hankel values are above `least`."""
        team = self.team
        inputs = np.vstack([inner(team, block, self.right.remaining) for block in self.left.blocks])
        outputs = np.hstack([inner(team, self.left.remaining, block) for block in self.right.blocks])

        def decomposed() -> _Spectrum:
            V, W = hankel.balancing(np.count_nonzero(hankel.values > least))
            rates, Z = np.linalg.eig(adjoint(W) @ self.products[1] @ V)
            reached = np.linalg.norm(np.linalg.lstsq(Z, adjoint(W) @ inputs, rcond=None)[0], axis=1)
            seen = np.linalg.norm(outputs @ V @ Z, axis=0)
            return _Spectrum(
                rates + 0j, reached * seen / (2 * abs(rates.real) + EPS * abs(rates) + np.finfo(float).tiny)
            )

        return team.decide(decomposed)


def by_adi(plant: Plant, aim: Aim, most_columns: int) -> Balanced | None:
    """Returns None if the plant has an eigenvector that does not decay, or if a factor would need more columns."""
    team = plant.team
    iteration = _Iteration(plant)
    fastest = plant.scaled.fastest_rate
    poles = [complex(FIRST_POLE * fastest)]
    history = list[Array]()
    spectrum = _Spectrum(np.zeros(0), np.zeros(0))
    needed = 0.0
    while max(iteration.products.shape) <= most_columns:
        team.check_deadline()
        iteration.advance(poles)
        if not team.share(finite(iteration.products)):
            return None
        with team.phase("reduced"):
            hankel = team.decide(Hankel.of, iteration.products[0])
            values = hankel.values
            before = spectrum
            spectrum = iteration.spectrum(
                hankel, max(GUIDING_PART * needed, HANKEL_ROUNDING / 10 * values.max(initial=0))
            )
            if _is_restless(spectrum, before, FIRST_POLE * fastest):
                return None
            history.append(values)
            if len(history) == 1:
                slowest = max(abs(spectrum.rates).min(initial=fastest / SWEEP_RATIO), FIRST_POLE * fastest)
                count = 1 + math.ceil(math.log(max(fastest / slowest, 1.0), SWEEP_RATIO))
                poles = (np.geomspace(slowest, fastest, count) + 0j).tolist()
                continue
            cut, settled, needed = team.decide(_judged, history, spectrum, aim)
            team.log(f"reduction: {len(iteration.poles)} poles resolve {cut.resolved} of {len(values)} Hankel values")
            if settled:
                V, W = hankel.balancing(cut.order)
                V, W = plant.scaled.in_users_units(iteration.right.times(V), iteration.left.times(W))
                return Balanced(values, cut, V, W, iteration.responses)
            step_cost = (plant.B.shape[1] + plant.C.shape[1]) * (1 + max(iteration.products.shape) / COSTLY_COLUMNS)
            poles = team.decide(
                _next_poles, spectrum, iteration.poles[-KEPT_FACTORISATIONS // 2 :], plant.real, step_cost
            )
    return None


def _is_restless(spectrum: _Spectrum, before: _Spectrum, resolution: float) -> bool:
    """Returns whether an eigenvalue without decay has been found. Small models have spurious ones, but those move."""
    restless = spectrum.rates[spectrum.rates.real > -HANKEL_ROUNDING * abs(spectrum.rates) - resolution / 10]
    distances = abs(restless[:, None] - before.rates)
    return bool((distances <= SETTLED_EIGENVALUE * abs(restless[:, None]) + resolution / 10).any())


def _judged(history: Sequence[Array], spectrum: _Spectrum, aim: Aim) -> tuple[Cut, bool, float]:
    """Returns the cut for the latest Hankel values, whether that can get no better, and the least value that matters.

    The error of a value is its change in the latest round, and what all eigenvectors still lack. Local.
    """
    values = history[-1]

    def change(earlier: Array) -> Array:
        return abs(values - pad(earlier[: len(values)], len(values)))

    lacking = spectrum.weights.sum()
    if len(history) > TRUSTED_ROUNDS + 1:
        lacking = min(lacking, change(history[-1 - TRUSTED_ROUNDS]).sum())
    errors = change(history[-2]) + lacking
    cut = Cut.of(values, errors, aim)
    exhausted = errors.max(initial=0) <= HANKEL_ROUNDING * values.max(initial=0)
    needed = values[Cut.of(values, 0 * errors, aim).order :][:1].sum()
    return cut, len(history) > 2 and (exhausted or (cut.sharp and not cut.doubt)), needed


def _next_poles(spectrum: _Spectrum, kept: Sequence[complex], real: bool, step_cost: float) -> list[complex]:
    """Returns the poles of a round. Each removes the most of what is lacking for its cost. Local.

    The poles that are `kept` cost no factorisation. `step_cost` counts in solves for one column.
    """
    rates = -abs(spectrum.rates.real) + 1j * spectrum.rates.imag
    weights = spectrum.weights / (spectrum.weights.sum() or 1.0)
    chosen = list[complex]()
    new = list[complex]()
    while weights.sum() > 1 / GAIN_BETWEEN_TESTS and len(chosen) < ROUND_STEPS and len(new) < NEW_POLES:
        heaviest = rates[np.argsort(-weights)[:CANDIDATE_EIGENVALUES]]
        mirrored = -heaviest.real + 1j * (abs(heaviest.imag) if real else heaviest.imag)
        poles = np.array([*kept, *new, *mirrored, *abs(heaviest)])[:, None]
        factors = abs((rates + poles.conj()) / (rates - poles)) ** 2
        factors *= np.where(real & (poles.imag != 0), abs((rates + poles) / (rates - poles.conj())) ** 2, 1.0)
        is_new = np.arange(len(poles)) >= len(kept) + len(new)
        is_complex = poles[:, 0].imag != 0
        costs = step_cost * (1 + is_complex) + FACTORISATION_COLUMNS * is_new * (1 + 2 * is_complex)
        left = np.maximum(factors @ weights / weights.sum(), 1 / GAIN_BETWEEN_TESTS)
        best = int(np.argmax(-np.log(left) / costs))
        weights = weights * factors[best]
        chosen.append(complex(poles[best, 0]))
        new += chosen[-1:] * bool(is_new[best])
    return chosen or [*kept[-1:]]
