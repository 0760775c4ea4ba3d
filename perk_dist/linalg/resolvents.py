"""Solves with p E - A for many poles: which solver each gets, where it is kept, and for how long. All collective."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, nullcontext, suppress
from functools import cached_property

import numpy as np

from perk_dist.arrays import Array
from perk_dist.linalg.bands import bands_of, gershgorin_bound, shifted_bands
from perk_dist.linalg.groups import Fill, Groups
from perk_dist.linalg.resolvent import Resolvent, Shifts
from perk_dist.linalg.solvers import SolveError, Strategy, user_chose_preconditioner

KEPT_FACTORISATIONS = 12
# A factorisation of fewer operations takes under a second, and is not worth a trial of multigrid.
MULTIGRID_OPERATIONS, MULTIGRID_ITERATIONS = 1e10, 50
# A column by multigrid takes as long, for each entry of the matrix, as this many operations of a factorisation.
MULTIGRID_COST = 2000.0
# On meshes, a factorisation takes about as long as solves for this many columns.
FACTORISATION_COLUMNS = 40


class _Kept:
    """The resolvents of one group of ranks, the most recently used last."""

    def __init__(self, shifts: Shifts, bands: tuple[Array | None, Array, float] | None, first: Strategy = None) -> None:
        self.shifts, self.bands, self.first = shifts, bands, first
        self.resolvents: dict[complex, Resolvent] = {}
        shifts.A.cleanup.callback(self.release)

    def get(self, pole: complex, scale: float, capacity: int) -> Resolvent:
        if pole not in self.resolvents:
            with self.shifts.team.phase("factorise"):
                reused = self._reuse(pole, scale) if len(self.resolvents) >= capacity else None
                self.resolvents[pole] = reused or self._make(pole, scale)
        self.resolvents[pole] = self.resolvents.pop(pole)
        return self.resolvents[pole]

    def _reuse(self, pole: complex, scale: float) -> Resolvent | None:
        """The oldest makes room, and passes on its analysis of the pattern if it can."""
        oldest = self.resolvents.pop(next(iter(self.resolvents)))
        with suppress(SolveError):
            if oldest.move(pole):
                oldest.check(scale)
                return oldest
        oldest.cleanup.close()
        return None

    def _attempts(self, pole: complex, scale: float) -> Iterator[tuple[complex, Array | None, Strategy]]:
        """The pole, the bands of its matrix, and a strategy. The next is asked for after a failure."""
        if self.first:
            yield pole, None, self.first
        # The partitioned solver does not pivot across ranks, so the last try goes without it.
        for move, bands in ((0.0, self.bands), (0.0731, self.bands), (0.1937, None)) * (self.first != "multigrid"):
            moved = pole + move * (abs(pole.real) or scale)
            yield moved, shifted_bands(moved, *bands[:2]) if bands else None, None

    def _make(self, pole: complex, scale: float) -> Resolvent:
        for moved, bands, strategy in self._attempts(pole, scale):
            dominant = self.bands and moved.real > self.bands[2] + 1e-3 * scale and not moved.imag
            with ExitStack() as cleanup:
                try:
                    resolvent = Resolvent(cleanup, self.shifts, moved, bands, strategy)
                    if bands is None or not dominant:
                        trial = strategy == "multigrid"
                        with resolvent.solver.at_most(MULTIGRID_ITERATIONS) if trial else nullcontext():
                            resolvent.check(scale)
                except SolveError as error:
                    failure = error
                else:
                    resolvent.cleanup = cleanup.pop_all()
                    return resolvent
        raise SolveError(f"no solve succeeded at the pole {pole:.6g} or near it: {failure}")

    def release(self) -> None:
        while self.resolvents:
            self.resolvents.popitem()[1].cleanup.close()


class Resolvents:
    """See `Pencil.solve`."""

    def __init__(self, shifts: Shifts, pivoting: bool = False) -> None:
        """With `pivoting`, only solvers are tried that pivot freely."""
        self.shifts, self.team, self.capacity = shifts, shifts.team, KEPT_FACTORISATIONS
        free = not (shifts.shell or user_chose_preconditioner(shifts.prefix))
        self.bands = _bands(shifts) if free and not pivoting else None
        self._whole = _Kept(shifts, self.bands) if self.bands or not free else None
        self._multigrid = None if self._whole or pivoting else _Kept(shifts, None, "multigrid")
        self._columns: Counter[complex] = Counter()  # solved for so far
        self.expected: list[complex] = []  # poles that groups may factorise while they would be idle

    @cached_property
    def _fill(self) -> Fill:
        with self.team.phase("factorise"):
            return Fill.of(self.shifts.layout, self.shifts.pattern, self.shifts.symmetric)

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.shifts.layout, self._fill)

    @cached_property
    def _direct(self) -> _Kept:
        groups, shifts = self._groups, self.shifts
        if groups.count > 1:
            with self.team.phase("factorise"):
                A, E = groups.copy(shifts.A), shifts.E and groups.copy(shifts.E)
            shifts = Shifts(A, E, shifts.prefix, shifts.symmetric, shifts.stiffness)
        return _Kept(shifts, None, "serial" if shifts.team.size == 1 else None)

    def _factorised(self, pole: complex, scale: float) -> Resolvent:
        """In this rank's group."""
        return self._direct.get(pole, scale, int(min(max(self._groups.room, 1), self.capacity)))

    @cached_property
    def _break_even(self) -> float:
        """The columns by multigrid that cost as much as a factorisation."""
        if self._fill.operations < MULTIGRID_OPERATIONS:
            return 0.0
        entries = float(self.team.sum(self.shifts.pattern.nnz))
        return self._fill.operations / (MULTIGRID_COST * entries) if self._groups.room > 2 else math.inf

    def _on_all_ranks(self, pole: complex, scale: float, columns: int) -> Resolvent | None:
        """None for a factorisation in the groups.

        A pole gets multigrid until that would have paid for its factorisation, so it never costs twice the best choice.
        """
        if self._whole:
            return self._whole.get(pole, scale, self.capacity)
        self._columns[pole] += columns
        if not self._multigrid or self.shifts.is_complex(pole):
            return None
        if self._columns[pole] < self._break_even:
            with suppress(SolveError):
                return self._multigrid.get(pole, scale, self.capacity)
            self._multigrid = None
        elif resolvent := self._multigrid.resolvents.pop(pole, None):
            resolvent.cleanup.close()
        return None

    def solve(self, pole: complex, B: Array, scale: float) -> tuple[Array, complex]:
        """(p E - A)^-1 B, and the p that was used. The groups share the columns."""
        if resolvent := self._on_all_ranks(pole, scale, B.shape[1]):
            return resolvent.solve(B), resolvent.pole
        groups, held = self._groups, self._held()
        sharing = [group for group, poles in enumerate(held) if pole in poles]
        spare: dict[int, complex] = {}
        if self._columns[pole] >= FACTORISATION_COLUMNS:  # by now a copy in each group would have paid
            sharing = list(range(groups.count))
        elif not sharing:
            sharing = self._assigned([pole], [0])
            coming = [p for p in self.expected if p != pole and not any(p in poles for poles in held)]
            spare = dict(zip((group for group in range(groups.count) if group not in sharing), coming))

        def factorise() -> Resolvent | None:
            if groups.index in spare:
                with suppress(SolveError):
                    self._factorised(spare[groups.index], scale)
            return self._factorised(pole, scale) if groups.index in sharing else None

        own = groups.each(factorise)
        moved = self.team.comm.allgather(own and own.pole)[groups.first_rank(sharing[0])]
        return groups.share_columns(lambda X: own.solve(X) if own else X, self._typed(pole, B), sharing), moved

    def _held(self) -> list[set[complex]]:
        """The poles that each group has."""
        return list(dict(self.team.comm.allgather((self._groups.index, set(self._direct.resolvents)))).values())

    def solve_each(
        self, poles: Sequence[complex], blocks: Sequence[Array], scale: float
    ) -> Iterator[tuple[int, Array]]:
        """Each j with (poles[j] E - A)^-1 blocks[j], in any order. The groups share the poles."""
        left = []
        for j, (pole, B) in enumerate(zip(poles, blocks)):
            if resolvent := self._on_all_ranks(pole, scale, B.shape[1]):
                yield j, resolvent.solve(B)
            else:
                left.append(j)
        if left:
            poles, blocks = [poles[j] for j in left], [self._typed(poles[j], blocks[j]) for j in left]
            chosen = self._assigned(poles, [B.shape[1] for B in blocks])
            yield from zip(
                left, self._groups.solve(blocks, chosen, lambda j, B: self._factorised(poles[j], scale).solve(B))
            )

    def _assigned(self, poles: Sequence[complex], columns: Sequence[int]) -> list[int]:
        """For each pole, the group that would be done first with it."""
        count, held = self._groups.count, self._held()
        loads, chosen = np.array([len(kept) / KEPT_FACTORISATIONS for kept in held]), [0] * len(poles)
        # Poles that one group has leave the least choice, then new ones, and then those that several have.
        for j in sorted(range(len(poles)), key=lambda j: sum(poles[j] in kept for kept in held) or 1.5):
            costs = [columns[j] + FACTORISATION_COLUMNS * (poles[j] not in held[group]) for group in range(count)]
            chosen[j] = int(np.argmin(loads + costs))
            loads[chosen[j]] += costs[chosen[j]]
        return chosen

    def _typed(self, pole: complex, B: Array) -> Array:
        return B.astype(complex, copy=False) if self.shifts.is_complex(pole) else B


def _bands(shifts: Shifts) -> tuple[Array | None, Array, float] | None:
    """Of E and A, and a real part beyond which p E - A is diagonally dominant. None unless both are banded."""
    A = bands_of(shifts.layout, shifts.A.csr())
    E = bands_of(shifts.layout, shifts.E.csr()) if shifts.E and A is not None else None
    if A is None or (shifts.E and E is None):
        return None
    return E, A, math.inf if shifts.E else gershgorin_bound(shifts.layout, A)
