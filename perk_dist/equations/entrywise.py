"""Any entrywise function of a low-rank matrix, from a few of its rows and columns (after arXiv:2510.19518)."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, OVERFLOW, Array, adjoint, is_complex
from perk_dist.equations.pointwise import Pointwise
from perk_dist.equations.term import BoundTerm, Factored, Pencils, Term
from perk_dist.equations.time_function import TYPE_PROBES, name_of, probe_times
from perk_dist.errors import BlowUpError, CallError, ComputationError, InputError, describe
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.pivots import pivot_rows
from perk_dist.linalg.tall import beside, combine, subtract, tall_norm
from perk_dist.linalg.tsqr import tsqr
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.parallel.layout import Layout

RANDOM_SAMPLES = 12
MOST_SAMPLES = 1500
# A run looks at the term at least 16 times; a fingerprint looks far more often, for some hundredths of a second.
BEHAVIOUR_TIMES = 513


@dataclass(frozen=True, eq=False)
class Entrywise(Term):
    """G = function(t, X), entry by entry. Not collective.

    function: gets t and an array of entries, and returns the values. It must not communicate.
    """

    function: Callable[[float, Array], Array]

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        if not (callable(self.function) and _takes_two(self.function)):
            name = name_of(self.function)
            hint = f", as in lambda t, X: {name}(X)" if callable(self.function) and name.isidentifier() else ""
            raise InputError(f"an entrywise term must be a function of t and X{hint}")
        return [_BoundEntrywise(self.function, pencils)]


def _takes_two(function: Callable[..., Any]) -> bool:
    inner, given = (function.func, len(function.args)) if isinstance(function, partial) else (function, 0)
    if isinstance(inner, np.ufunc):  # which would take X as the place for its result
        return inner.nin == given + 2
    try:
        inspect.signature(function).bind(0.0, 0.0)
    except TypeError:
        return False
    except ValueError:  # it does not tell
        pass
    return True


class _BoundEntrywise(Pointwise):
    def __init__(self, function: Callable[[float, Array], Array], pencils: Pencils) -> None:
        self.function, self.what = function, f"the entrywise term {name_of(function)}"
        self._behaviours: dict[tuple[float, float], Any] = {}
        self.layouts = [pencil.layout for pencil in pencils]

    def entries(self, t: float, X: Array) -> Array:
        try:
            values = np.asarray(self.function(t, X) if X.size else X)
            if is_complex(values) <= is_complex(X):
                values = np.broadcast_to(values.astype(X.dtype, copy=False), X.shape)
        except (Exception, SystemExit) as error:
            raise CallError(f"{self.what} failed at t = {t:g}: {describe(error)}") from error
        if values.dtype != X.dtype or not np.isfinite(values).all():
            raise BlowUpError(f"{self.what} is not finite{'' if is_complex(X) else ' and real'}")
        return values

    def probe(self, span: tuple[float, float], X: LowRank | None) -> None:
        """It keeps X Hermitian if it commutes with conjugation."""
        holds, z = True, np.outer(np.logspace(-6, 6, 25), [1.0] if X else np.exp([0.4j, 1.3j, 2.6j]))
        for t in probe_times(span, 5 if X else TYPE_PROBES):
            with suppress(Exception, SystemExit):  # the run reports a failure, if it ever meets one
                values = np.asarray(self.function(t, z.copy()))
                if X:
                    holds = holds and not is_complex(values)
                else:
                    mirrored = np.conj(self.function(t, z.conj()))
                    holds = holds and np.allclose(values, mirrored, 1e-14, 0.0, equal_nan=True)
        holds = self.layouts[0].team.all(holds)
        self.real, self.symmetric = (holds, True) if X else (self.real, holds)

    def fingerprint(self, times: Sequence[float]) -> Any:
        return ["entrywise", name_of(self.function)]

    def behaviour(self, span: tuple[float, float], reached: float, X: LowRank) -> Any:
        """For each decade of the entries, of either sign and complex if X is, sums over entries and the whole span."""
        if span in self._behaviours:
            return self._behaviours[span]
        times, found = probe_times(span, BEHAVIOUR_TIMES), list[list[float] | None]()
        for phase in (1.0, -1.0, *[np.exp(0.7j)] * is_complex(X.U)):
            x = phase * np.geomspace(1e-9, 1e9, 18 * 16).reshape(18, 16).astype(X.U.dtype)
            try:
                values = np.array([np.broadcast_to(self.function(t, x.copy()), x.shape) for t in times], complex)
            except (Exception, SystemExit):  # it may be defined for some entries only
                found += [None] * len(x)
                continue
            values[~(abs(values) < OVERFLOW)] = 0
            sums = np.einsum("t,tij,j->i", 2 + np.cos(np.arange(len(times))), values, 2 + np.sin(np.arange(16)))
            found += np.column_stack([abs(values).sum(axis=(0, 2)), sums.real, sums.imag]).tolist()
        self._behaviours[span] = found
        return found

    def value(self, t: float, X: LowRank, atol: float) -> Factored:
        return _Cross(self, t, X, *self.layouts).approximate(atol)

    def verify_samples(self, bases: Bases[Basis], t: float, S: Array, atol: float) -> None:
        """Unlike a polynomial, it may have a feature where X has none. Whole columns and rows show that."""
        self.embed_lines(bases, t, S, atol, blind=True)


@dataclass
class _Cross:
    """For the paper's spaces."""

    term: _BoundEntrywise
    t: float
    X: LowRank
    rows: Layout
    columns: Layout

    def approximate(self, atol: float) -> Factored:
        """G = Q R^H, with Q from sampled columns and R fitted to sampled rows, until unseen columns agree."""
        X, rows, columns, team = self.X, self.rows, self.columns, self.rows.team
        random = np.random.default_rng(0)
        row_pivots = pivot_rows(rows, X.U)
        J = np.union1d(pivot_rows(columns, X.V), random.integers(columns.size, size=RANDOM_SAMPLES))
        C = self._columns(J)
        while True:
            # A sampled column stands for many, so its error counts that many times.
            spread = np.sqrt(columns.size / len(J))
            floor = 100 * EPS * spread * tall_norm(team, C)
            Q = tsqr(team, C, 0.03 * max(atol, floor) / spread)[0]
            I = np.union1d(pivot_rows(rows, Q), [*row_pivots, *random.integers(rows.size, size=RANDOM_SAMPLES)])
            fit = team.decide(np.linalg.pinv, rows.fetch(Q, I))
            R = combine(self._sample(X.V, rows.fetch(X.U, I), mirror=True), adjoint(fit))
            # New pivots look for local features; random columns stand for all the rest.
            drawn = random.integers(columns.size, size=RANDOM_SAMPLES)
            tested = np.concatenate([drawn, np.setdiff1d(pivot_rows(columns, R), J)])
            fresh = self._columns(tested)
            remainder = fresh.copy(order="F")
            subtract(remainder, Q, adjoint(columns.fetch(R, tested)))
            remainder[:, :RANDOM_SAMPLES] *= np.sqrt(columns.size / RANDOM_SAMPLES)
            error = tall_norm(team, remainder)
            if team.share(error <= max(atol, 10 * floor)):
                return Factored(team, Q, R)
            if C.shape[1] > MOST_SAMPLES:
                raise ComputationError(
                    f"{self.term.what} is not of low rank at t = {self.t:g}: {len(J)}"
                    f" sampled columns leave an error of {error:.1e}, above {atol:.1e}; loosen the tolerance"
                )
            C, J = beside(C, fresh), np.union1d(J, tested)

    def _columns(self, J: Array) -> Array:
        return self._sample(self.X.U, self.columns.fetch(self.X.V, J))

    def _sample(self, tall: Array, picked: Array, mirror: bool = False) -> Array:
        return self.term.tall_entries(self.rows.team, self.t, combine(tall, adjoint(picked * self.X.s)), mirror)
