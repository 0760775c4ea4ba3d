"""One seeded problem, solved with random settings and held against a dense solution."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.signal
from scipy.integrate import solve_ivp

from perk_dist import Coupled, PerkError, Tucker, balanced_truncation, solve
from perk_dist.equations.equation import Algebraic
from perk_dist.integrate.trains import choice as formats
from perk_dist.parallel.team import team_of
from surveys.everyday import TransferFunction
from surveys.families import FAMILIES, between
from surveys.steady_states import STEADY_FAMILIES

ALL_FAMILIES = FAMILIES + STEADY_FAMILIES


class Trial(NamedTuple):
    seed: int
    family: str
    options: dict
    error: float  # the worst over the outputs
    estimate: float
    warning: str
    seconds: float = 0.0
    steps: int = 0
    columns: int = 0  # of the largest basis
    solves: int = 0  # columns that were solved for at a pole

    @property
    def limited(self):
        """Whether it was given a rank or a Krylov space that may be too small."""
        return "max_rank" in self.options or "krylov" in self.options

    def faults(self):
        tolerance = self.options["tolerance"]
        if self.warning.startswith("failed"):
            return ["refused"]  # every problem that is drawn has a solution
        found = {
            "silently wrong": not (self.warning or self.error <= 2 * tolerance),
            "estimate too low": not self.estimate >= self.error / 3,
            "estimate too high": self.error > tolerance / 100 and self.estimate > 100 * self.error,
        }
        return [name for name, holds in found.items() if holds]


def reference(problem, times):
    """By an explicit method with tiny steps, whose error is relative for every entry that could ever matter."""
    if problem.exact:
        return {t: problem.exact(t) for t in times}
    if problem.end == np.inf:
        return {np.inf: problem.limit}
    X, found = problem.start, {}
    for a, b in pairwise(sorted({0.0, *times, *(t for t in problem.breaks if 0 < t < problem.end)})):

        def slope(t, y, a=a, b=b):
            return problem.slope(min(max(t, a), np.nextafter(b, a)), y.reshape(problem.start.shape)).ravel()

        forced = (b - a) * abs(problem.slope((a + b) / 2, 0 * X)).max()  # a source may dwarf the start
        atol = max(1e-20 * abs(X).max(), 1e-18 * forced) or 1e-15
        advance = partial(solve_ivp, slope, (a, b), X.ravel(), "DOP853", [b], rtol=1e-11)
        X = advance(atol=atol).y.reshape(X.shape)
        if 0 < (needed := 1e-13 * abs(X).max()) < atol:  # it has decayed so far that atol counts
            X = advance(atol=needed).y.reshape(X.shape)
        found[b] = X * problem.units + problem.offset
    return {t: found[t] for t in times}


def _on(comm, equation):
    if isinstance(equation, Coupled):
        return replace(equation, fields={name: _on(comm, part) for name, part in equation.fields.items()})
    if isinstance(equation, Algebraic):
        return Algebraic(_on(comm, equation.equation))
    return equation(comm) if callable(equation) else replace(equation, comm=comm)


def _format(problem):
    return patch.object(formats, "prefers_train", lambda system: True) if problem.as_train else nullcontext()


def _by_field(problem, X):
    return dict(zip(problem.fields, X)) if problem.fields else X


def _start(problem, comm):
    if problem.typed is not False:
        typed = problem.typed(comm) if callable(problem.typed) else problem.typed
        if isinstance(typed, Tucker):
            return Tucker(typed.core, typed.factors, comm)
        return typed if isinstance(typed, dict) else typed and replace(typed, comm=comm)
    return None if problem.start is None else _by_field(problem, problem.start * problem.units + problem.offset)


def _reduced(seed, plant, tolerance, comm):
    """The error is relative to the largest Hankel value, which must not exceed the peak of the response."""
    A, B, C, D = scipy.signal.tf2ss(*plant)
    poles = np.roots(plant.denominator)
    frequencies = np.r_[0, np.geomspace(abs(poles).min() / 100, abs(poles).max() * 100, 400), abs(poles.imag)]
    found = Trial(seed, "transfer_function", {"tolerance": tolerance}, np.nan, np.nan, "")
    try:
        with warnings.catch_warnings(action="ignore"):
            model = balanced_truncation(A, B, C, D=D, tolerance=tolerance, comm=comm)
    except PerkError as failure:
        return found._replace(warning=f"failed: {failure}")
    right = plant(frequencies)
    scale = min(model.hankel_values[0], 1.05 * abs(right - D.item()).max())
    error = abs(model.response(frequencies)[:, 0, 0] - right).max() + model.hankel_values[0] - scale
    return found._replace(error=error / scale, estimate=model.error_bound / scale, warning="; ".join(model.warnings))


def _error(X, reference, at=()):
    """Of the worst field."""
    if isinstance(X, dict):
        return max(_error(X[name], reference[name]) for name in X)
    return np.linalg.norm((X[at] if at else X.dense()) - reference) / np.linalg.norm(reference)


def trial(seed, comm=None, families=ALL_FAMILIES, krylov="auto"):
    random = np.random.default_rng(seed)
    family = families[seed % len(families)]
    problem, options, choice = family(random), {"tolerance": between(random, 1e-7, 1e-3)}, random.random()
    if isinstance(problem, TransferFunction):
        return _reduced(seed, problem, options["tolerance"], comm)
    if problem.end == np.inf or problem.typed is not False:
        choice = 1.0
    if choice < 0.08:
        options["max_rank"] = int(random.integers(2, 8))
    elif choice < 0.16:
        options["method"] = "implicit"
    # An explicit method would crawl under cheap control, and takes no train.
    elif choice < 0.3 and family.__name__ not in ("control", "constrained") and not problem.as_train:
        options |= {"method": str(random.choice(["rk3", "rk4"])), "tolerance": between(random, 1e-5, 1e-3)}
        if choice < 0.19 and np.ndim(problem.start) < 3:
            options |= {"krylov": "extended", "krylov_size": 2, "tolerance": 1e-3}
    times = [*sorted(problem.end * random.uniform(0.05, 1, random.choice([0, 0, 2, 6]))), problem.end]
    times = [(problem.begin + t) - problem.begin for t in (times if problem.end < np.inf else times[-1:])]
    traffic = team_of(comm).traffic
    solves_before = traffic["solves"]
    try:
        with warnings.catch_warnings(action="ignore"), _format(problem):
            result = solve(
                _on(comm, problem.equation),
                (problem.begin, problem.begin + problem.end),
                _start(problem, comm),
                times=[problem.begin + t for t in times if t < np.inf],
                **{"krylov": krylov} | options,
            )
    except PerkError as failure:
        return Trial(seed, family.__name__, options, np.nan, np.nan, f"failed: {failure}")
    errors = [
        _error(result.snapshots[problem.begin + t], _by_field(problem, X), problem.at)
        for t, X in reference(problem, times).items()
    ]
    if problem.gain is not None:
        errors.append(np.linalg.norm(result.feedback[np.inf].dense() - problem.gain) / np.linalg.norm(problem.gain))
    warning = "; ".join(result.warnings)
    work = (
        result.solve_seconds,
        result.steps,
        int(result.history["basis_size"].max()),
        traffic["solves"] - solves_before,
    )
    return Trial(seed, family.__name__, options, max(errors), result.error_estimate, warning, *work)
