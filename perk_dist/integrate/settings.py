"""The choices for a run, checked and with their defaults filled in. Local."""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from perk_dist.cores.truncation import Truncation
from perk_dist.errors import ComputationError, InputError
from perk_dist.flows.steps.butcher import Tableau
from perk_dist.flows.steps.catalogue import FLOWS
from perk_dist.modes.poles import Poles, pole_list, poles_at
from perk_dist.reduced.tableaus import Scheme

PAPER_METHODS = ("euler", "runge", "runge-phi1", "rk3", "rk4")
# "tableau" stands for the user's own.
PROJECTED_METHODS = (*PAPER_METHODS, "tableau")
KEPT_SPACES = ("auto", "adaptive")
SPACES = (*KEPT_SPACES, "polynomial", "extended", "rational")
# This is finer than the error of most grids, and still cheap.
DEFAULT_TOLERANCE = 1e-6
# With fixed steps and no tolerance, truncation and Krylov spaces err by this, so that the error of the steps shows.
FIXED_STEP_TOLERANCE = 1e-8
# Truncation may spend this part of the tolerance.
RANK_PART = 0.3
# The Krylov spaces may spend this part, which is smaller as their error is only estimated.
KRYLOV_PART = 0.1
# Rounding alone errs by about this much.
LEAST_TOLERANCE = 1e-14
# Days of work even for the smallest problem, and a history of 100 GB.
MOST_STEPS = 10**9
# With a folder, each output is a folder of its own.
MOST_OUTPUTS = 10**6
# Each block has a column at least, so this is far beyond any space that fits.
MOST_BLOCKS = 10**5
# A function that gives poles is tried at this step, to count and to store them.
PROBE_STEP = 0.01
SAVED = ("solution", "feedback", "expectations")


@dataclass(frozen=True)
class Settings:
    span: tuple[float, float]
    times: tuple[float, ...]
    method: str
    c2: float
    step: float | None
    tolerance: float | None
    rank_tolerance: float
    max_rank: int | None
    krylov: str
    krylov_tolerance: float
    krylov_size: int | None
    poles: Poles | Mapping[int, Poles]
    max_step: float | None = None
    check: bool = False
    save: str = "solution"
    # An adaptive run takes at least this many steps, so that a term's own dependence on t is sampled.
    fewest_steps: int = 16
    # The part of the longest stable step that the explicit flow may take. It leaves room for a looser companion, which
    # would otherwise take the same steps and make the same errors.
    stable_part: float = 0.85
    # Whether the bases also take directions that no estimate asks for, as those of a companion do.
    probes: bool = False
    # The tolerance that the user asked for, for which time functions are resolved.
    resolved_for: float | None = None
    scheme: Scheme | None = None  # of the method "tableau"
    mode_ranks: tuple[int, ...] = ()  # a fixed multilinear rank, of which `max_rank` is the largest

    @property
    def duration(self) -> float:
        return self.span[1] - self.span[0]

    @property
    def longest_step(self) -> float:
        return min(self.duration / self.fewest_steps, self.max_step or math.inf)

    @cached_property
    def outputs(self) -> tuple[float, ...]:
        return tuple(sorted({*self.times, self.span[1]}))

    def is_output(self, t: float) -> bool:
        return self.outputs[min(bisect_left(self.outputs, t), len(self.outputs) - 1)] == t

    @property
    def time_tolerance(self) -> float:
        """Time functions are resolved for this. It is the same in a run, its companion and a checkpoint."""
        return self.resolved_for or self.krylov_tolerance

    def poles_of(self, mode: int) -> Poles:
        return self.poles.get(mode, ()) if isinstance(self.poles, Mapping) else self.poles

    def given_poles(self, mode: int) -> tuple[complex, ...]:
        """Returns the user's poles for a kept basis. Without any it finds its own."""
        return poles if isinstance(poles := self.poles_of(mode), tuple) else ()

    @property
    def leaves_bases_free(self) -> bool:
        """Whether the user has given neither a limit on the rank nor poles."""
        return not (self.max_rank or self.poles)

    @property
    def solves_products(self) -> bool:
        """Whether products may be stiff."""
        return self.method not in PROJECTED_METHODS

    def truncation(self, symmetric: bool, share: float = 0.0) -> Truncation:
        """Returns the rule that spends this share of the rank tolerance, within any limit on the rank."""
        return Truncation(symmetric, share * self.rank_tolerance, self.max_rank, self.mode_ranks)

    @property
    def chooses_flow(self) -> bool:
        """Whether the steps may change from one flow to another. Those to a steady state are all implicit."""
        return self.method == "auto" and self.duration < math.inf

    def tightened(self, factor: float) -> "Settings":
        return replace(
            self,
            tolerance=self.tolerance and factor * self.tolerance,
            rank_tolerance=factor * self.rank_tolerance,
            krylov_tolerance=factor * self.krylov_tolerance,
            fewest_steps=round(self.fewest_steps / factor**0.25),  # as a tolerance shortens the steps of order 4
            # At order 8, four times the tolerance then gives twice the error.
            stable_part=min(self.stable_part * factor ** (1 / 14), 1.0),
        )


def make_settings(
    span: Any, *, times: Any = (), method: Any = None, c2: Any = None, step: Any = None, tolerance: Any = None,
    rank: Any = None, rank_tolerance: Any = None, max_rank: Any = None, krylov: Any = "auto",
    krylov_tolerance: Any = None, krylov_size: Any = None, poles: Any = None, max_step: Any = None, check: Any = None,
    save: Any = "solution",
) -> Settings:  # fmt: skip
    span = _span(span)
    if step is not None and max_step is not None:
        raise InputError("step and max_step conflict: max_step limits adaptive steps")
    if check is not None and not isinstance(check, bool | np.bool_):
        raise InputError(f"check must be true or false, not {check!r}")
    if step is not None and tolerance is not None:
        raise InputError("step and tolerance conflict: give a fixed step or a tolerance in time, not both")
    if rank is not None and (rank_tolerance is not None or max_rank is not None):
        raise InputError("a fixed rank conflicts with a rank tolerance and a max rank: give one or the others")
    step = None if step is None else positive(step, "step")
    max_step = None if max_step is None else positive(max_step, "max_step")
    krylov = choice(krylov, SPACES, "the Krylov kind")
    scheme = method.scheme if isinstance(method, Tableau) else None
    known = ("auto", *PAPER_METHODS, *FLOWS)
    method = "tableau" if scheme else choice("auto" if method is None else method, known, "method")
    if method == "auto" and (step or c2 is not None or krylov not in KEPT_SPACES):
        method = "runge" if step or c2 is not None else "rk4"
    if method in FLOWS and krylov not in KEPT_SPACES:
        raise InputError(f"the {method} method conflicts with the {krylov} Krylov kind: it needs auto or adaptive")
    if span[1] == math.inf and (step or max_step or method in (*PROJECTED_METHODS, "explicit")):
        raise InputError(
            "a steady state needs the method auto or implicit, the auto or adaptive Krylov kind, and no step"
        )
    for name, length in {"step": step, "max_step": max_step}.items():
        if length and max(map(abs, span)) + length / 64 == max(map(abs, span)):
            raise InputError(f"{name} = {length:g} is too small to advance the time over this span")
        if length and (steps := (span[1] - span[0]) / length) > MOST_STEPS * (1 + 1e-9):
            raise InputError(f"{name} = {length:g} means {steps:.3g} steps, and the limit is {MOST_STEPS:.0e}")
    tolerance = None if step else _tolerance(tolerance, "tolerance", DEFAULT_TOLERANCE)
    c2 = 1.0 if c2 is None else positive(c2, "c2")
    if c2 > 1:
        raise InputError(f"c2 must lie in (0, 1], not {c2:g}")
    if c2 != 1 and not method.startswith("runge"):
        raise InputError(f"c2 conflicts with the method {method}: only runge and runge-phi1 have that node")
    by_mode = isinstance(rank, list | tuple)
    mode_ranks = tuple(count(own, "each fixed rank") or 0 for own in rank) if by_mode else ()
    rank = max(mode_ranks, default=rank)
    most = count(rank, "the fixed rank") or count(max_rank, "the max rank")
    rank_default = 0.0 if rank else RANK_PART * tolerance if tolerance else FIXED_STEP_TOLERANCE
    rank_tolerance = _tolerance(rank_tolerance, "the rank tolerance", rank_default)
    size, poles = _space(krylov, count(krylov_size, "the Krylov size"), poles)
    krylov_default = KRYLOV_PART * tolerance if tolerance else FIXED_STEP_TOLERANCE
    krylov_tolerance = _tolerance(krylov_tolerance, "the Krylov tolerance", krylov_default)
    times = _times(times, span)
    return Settings(
        span, times, method, c2, step, tolerance, rank_tolerance, most, krylov, krylov_tolerance, size, poles, max_step,
        not step if check is None else bool(check), choice(save, SAVED, "save"), resolved_for=tolerance,
        scheme=scheme, mode_ranks=mode_ranks,
    )  # fmt: skip


def choice(value: Any, choices: Collection[str], name: str) -> str:
    """Returns the choice that the value names, in any letter case."""
    text = str(value).strip().lower()
    if text not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}{suggestion(text, choices)}")
    return text


def suggestion(word: str, words: Iterable[str]) -> str:
    by_lower = {other.lower(): other for other in words}
    near = get_close_matches(word.lower(), by_lower, 1)
    return f"; did you mean {by_lower[near[0]]!r}?" if near else ""


def number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(value: Any, name: str) -> float:
    if number(value, name) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return float(value)


def numbers(values: Any, name: str) -> list[float]:
    if not isinstance(values, Iterable) or isinstance(values, str | dict):
        raise InputError(f"{name} must be a list of numbers, not {values!r}")
    return [number(value, f"each entry of {name}") for value in values]


def count(value: Any, name: str) -> int | None:
    if value is not None and positive(value, name) != int(value):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return None if value is None else int(value)


def _tolerance(value: Any, name: str, default: float) -> float:
    if value is None:
        return default
    if positive(value, name) >= 1:
        raise InputError(f"{name} is relative and must be below 1, not {value!r}")
    if value < LEAST_TOLERANCE:
        raise ComputationError(f"{name} {value:g} is out of reach: rounding errors alone exceed {LEAST_TOLERANCE:g}")
    return float(value)


def _span(span: Any) -> tuple[float, float]:
    given = list(span) if isinstance(span, Iterable) and not isinstance(span, str | dict) else span
    steady = isinstance(given, list) and len(given) == 2 and isinstance(given[1], Real) and given[1] == math.inf
    ends = [number(given[0], "the start of span"), math.inf] if steady else numbers(given, "span")
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"span must be [start, end] with start < end, not {ends}")
    return ends[0], ends[1]


def _times(times: Any, span: tuple[float, float]) -> tuple[float, ...]:
    if isinstance(times, Iterable) and not isinstance(times, str | dict):
        times = list(islice(times, MOST_OUTPUTS + 1))
        if len(times) > MOST_OUTPUTS:
            raise InputError(f"there are more than {MOST_OUTPUTS} output times, which is the limit; ask for fewer")
    values = sorted(set(numbers(times, "the output times")))
    if values and span[1] == math.inf:
        raise InputError("output times need a span with a finite end")
    if outside := [t for t in values if not span[0] <= t <= span[1]]:
        raise InputError(
            f"the output times must lie in the span [{span[0]:g}, {span[1]:g}], but {outside[0]!r} does not"
        )
    return tuple(values)


def _space(kind: str, size: int | None, poles: Any) -> tuple[int | None, Any]:
    """A rational space without a size gets it from the tolerance, later."""
    if size and size > MOST_BLOCKS:
        raise InputError(f"the Krylov size is {size}, and the limit is {MOST_BLOCKS}; the adaptive kind finds its own")
    if kind in KEPT_SPACES and size:
        raise InputError(f"a Krylov size conflicts with the {kind} kind, which finds its own size")
    if kind in ("polynomial", "extended"):
        if poles is not None:
            raise InputError(f"poles conflict with the {kind} Krylov kind")
        if not size and kind == "polynomial":
            raise InputError("the polynomial Krylov kind needs a size")
        return size or 1, ()
    if poles is None:
        return size, () if kind in KEPT_SPACES else "repeated" if size else "optimal"
    if isinstance(poles, str) and kind == "rational":
        poles = choice(poles, ("repeated", "optimal"), "poles")
        if poles == "repeated" and not size:
            raise InputError("a rational Krylov space with the repeated pole needs a size")
        return size, poles
    by_mode = _by_mode(poles) if isinstance(poles, Mapping) else {0: poles}
    if kind != "rational" and any(map(callable, by_mode.values())):
        raise InputError("poles that depend on the step need the rational Krylov kind, as kept bases outlast a step")
    if kind == "rational" and isinstance(poles, Mapping) and set(by_mode) != {0, 1}:
        raise InputError("a rational Krylov space needs poles for both sides, left and right")
    by_mode = {mode: given if callable(given) else pole_list(given) for mode, given in by_mode.items()}
    blocks = max(1 + sum(2 if p.imag else 1 for p in poles_at(given, PROBE_STEP)) for given in by_mode.values())
    return (size or blocks) if kind == "rational" else None, by_mode if isinstance(poles, Mapping) else by_mode[0]


def _by_mode(poles: Mapping[Any, Any]) -> dict[int, Any]:
    modes = [{"left": "0", "right": "1"}.get(key, str(key)) for key in poles]
    if not (modes and all(map(str.isdecimal, modes))):
        raise InputError(f"poles for each side have the keys left and right, or the modes' numbers, not {[*poles]}")
    return dict(sorted(zip(map(int, modes), poles.values()), key=lambda pair: pair[0]))
