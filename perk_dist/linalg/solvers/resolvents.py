"""Solves with p E - A for many poles: which solver each gets, where it is kept, and for how long. All collective."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, narrowed
from perk_dist.linalg.blocks.tall import beside
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.solvers.bands import bands_of, gershgorin_bound, shifted_bands
from perk_dist.linalg.solvers.condensed import Condensed, CondensedResolvent, condensed
from perk_dist.linalg.solvers.fill import Fill
from perk_dist.linalg.solvers.groups import MEMORY_PART, Groups
from perk_dist.linalg.solvers.shifts import Resolvent, Shifts
from perk_dist.linalg.solvers.strategies import SolveError, Strategy, solves_transposed, user_chose_preconditioner

# Poles recur, so their factorisations are kept: so many, which bounds their memory.
KEPT_FACTORISATIONS = 12
# A factorisation of fewer operations takes under a second, and is not worth a trial of multigrid.
MULTIGRID_OPERATIONS = 1e10
# Multigrid that needs more iterations than this does not suit the matrix.
MULTIGRID_ITERATIONS = 50
# A column by multigrid takes as long, for each entry of the matrix, as this many operations of a factorisation.
MULTIGRID_COST = 1500.0
# A column with the factors takes this many for each of their bytes.
SUBSTITUTION_COST = 2.0
# A complex pole may lie among the eigenvalues where others do not, so multigrid is given up only after so many.
COMPLEX_FAILURES = 3
# On meshes, a factorisation takes about as long as solves for this many columns.
FACTORISATION_COLUMNS = 40


class _Kept:
    """The resolvents of one group of ranks, the most recently used last."""

    def __init__(self, shifts: Shifts, bands: tuple[Array | None, Array, float] | None, first: Strategy = None) -> None:
        self.shifts = shifts
        self.bands = bands
        self.first = first
        self.resolvents: dict[complex, Resolvent] = {}
        shifts.A.cleanup.callback(self.release)

    @cached_property
    def condensed(self) -> Condensed | None:
        """A band is cheap as it is, and the user's preconditioner is meant for the user's matrix."""
        return None if self.bands or user_chose_preconditioner(self.shifts.prefix) else condensed(self.shifts)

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
        """Yields a pole, the bands of its matrix, and a strategy. The next is asked for after a failure."""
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
                    if self.condensed:
                        resolvent: Resolvent = CondensedResolvent(cleanup, self.condensed, moved, strategy)
                    else:
                        resolvent = Resolvent(cleanup, self.shifts, moved, bands, strategy)
                    if bands is None or not dominant:
                        with resolvent.solver.limited(MULTIGRID_ITERATIONS if strategy == "multigrid" else None):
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


class _Factorisations:
    """The factorisations of the real or of the complex matrices. Groups of ranks hold them, and solve side by side."""

    def __init__(self, shifts: Shifts, fill: Fill, memory_part: float) -> None:
        self.shifts = shifts
        self.team = shifts.team
        self.fill = fill
        self.groups = Groups(shifts.layout, fill, memory_part)
        self._held: dict[int, list[complex]] = defaultdict(list)  # by group, the most recently used last

    @cached_property
    def _own(self) -> _Kept:
        groups = self.groups
        shifts = self.shifts
        if groups.count > 1:
            with self.team.phase("factorise"):
                A = groups.copy(shifts.A)
                E = shifts.E and groups.copy(shifts.E)
            shifts = Shifts(A, E, shifts.prefix, shifts.symmetric, shifts.stiffness)
        return _Kept(shifts, None, "serial" if shifts.team.size == 1 else None)

    def solve(
        self, poles: Sequence[complex], blocks: Sequence[Array], groups: Sequence[int], scale: float, capacity: int,
        transposed: bool,
    ) -> tuple[list[Array], complex]:  # fmt: skip
        """Returns the solution for each block, found in its group, and the pole that was used for the first."""
        own = self._own
        capacity = int(min(max(self.groups.room, 1), capacity))
        used = [0j] * len(poles)
        for pole, group in zip(poles, groups):
            self._held[group] = [*(other for other in self._held[group] if other != pole), pole][-capacity:]

        def solved(j: int, B: Array) -> Array:
            resolvent = own.get(poles[j], scale, capacity)
            used[j] = resolvent.pole
            return resolvent.solve_transposed(B) if transposed else resolvent.solve(B)

        found = self.groups.solve(blocks, groups, solved)
        return found, narrowed(
            self.team.sum(complex(used[0]) * (self.team.rank == self.groups.first_rank(groups[0]))).item()
        )

    def holders(self, pole: complex) -> list[int]:
        return [group for group, poles in self._held.items() if pole in poles]

    def assigned(self, poles: Sequence[complex], columns: Sequence[int]) -> list[int]:
        """Returns for each pole the group that would be done first with it. Local."""
        loads = np.zeros(self.groups.count)
        chosen = [0] * len(poles)
        loads[[*self._held]] = [len(held) / KEPT_FACTORISATIONS for held in self._held.values()]
        # Poles that one group has leave the least choice, then new ones, and then those that several have.
        for j in sorted(range(len(poles)), key=lambda j: len(self.holders(poles[j])) or 1.5):
            costs = np.full(len(loads), columns[j] + FACTORISATION_COLUMNS)
            costs[self.holders(poles[j])] = columns[j]
            chosen[j] = int(np.argmin(loads + costs))
            loads[chosen[j]] += costs[chosen[j]]
        return chosen


class _Shared(NamedTuple):
    shifts: Shifts
    factorisations: dict[bool, _Factorisations]


class _Pool:
    """Factorisations that outlast a run, each with a copy of its matrices."""

    def __init__(self, cleanup: ExitStack) -> None:
        self.cleanup = cleanup
        self._shared = list[_Shared]()

    def find(self, shifts: Shifts) -> tuple[_Shared, bool]:
        """Returns the factorisations for these matrices, and whether they are those of their transposes."""
        for known in (known for known in self._shared if bool(known.shifts.E) == bool(shifts.E)):
            pairs = [(M, N) for M, N in ((known.shifts.A, shifts.A), (known.shifts.E, shifts.E)) if M and N]
            if all(M.fingerprint() == N.fingerprint() for M, N in pairs):
                return known, False
            if solves_transposed() and all(not M.imag and M.is_adjoint_of(N) for M, N in pairs):
                return known, True
        A = Matrix(self.cleanup, shifts.layout, shifts.A.csr())
        E = shifts.E and Matrix(self.cleanup, shifts.layout, shifts.E.csr())
        self._shared.append(_Shared(Shifts(A, E, shifts.prefix, shifts.symmetric, shifts.stiffness), {}))
        return self._shared[-1], False


_POOL: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def shared_factorisations() -> Iterator[None]:
    """Meanwhile, runs with the same matrices or their transposes use each other's factorisations."""
    with ExitStack() as cleanup:
        cleanup.callback(_POOL.reset, _POOL.set(_Pool(cleanup)))
        yield


class Resolvents:
    """See `Pencil.solve`."""

    def __init__(self, shifts: Shifts, pivoting: bool = False) -> None:
        """With `pivoting`, only factorisations are tried that pivot freely."""
        self.shifts = shifts
        self.team = shifts.team
        self.capacity = KEPT_FACTORISATIONS
        free = not (shifts.shell or user_chose_preconditioner(shifts.prefix))
        self.bands = _bands(shifts) if free and not pivoting else None
        self._whole = _Kept(shifts, self.bands) if self.bands or not free else None
        self._multigrid = _Kept(shifts, None, "multigrid")
        # These three go by whether the matrix is complex. The first counts the trials of multigrid that may yet fail.
        self._trials = {False: 1, True: COMPLEX_FAILURES}
        pool = _POOL.get() if not self._whole else None
        # The matrices that are factorised, which may be the transposes of ours; and their factorisations.
        (self._factorised, self._factorisations), self._transposed = (
            pool.find(shifts) if pool else ((shifts, {}), False)
        )
        self._break_evens: dict[bool, float] = {}
        self._columns: Counter[complex] = Counter()  # solved for so far
        self.iterative = False  # whether the latest solve was
        self.rtol: float | None = None  # a looser tolerance for iterative solves

    @cached_property
    def fill(self) -> Fill:
        if real := self._factorisations.get(False):
            return real.fill
        with self.team.phase("factorise"):
            shifts = form.shifts if (form := self._multigrid.condensed) else self.shifts
            return Fill.of(shifts.layout, shifts.pattern, shifts.symmetric)

    def _direct(self, doubled: bool) -> _Factorisations:
        if doubled not in self._factorisations:
            fill = self.fill.doubled(self.shifts.symmetric) if doubled else self.fill
            part = MEMORY_PART / (1 + len(self._factorisations))  # the first kind may have filled its own
            self._factorisations[doubled] = _Factorisations(self._factorised, fill, part)
        return self._factorisations[doubled]

    def _break_even(self, doubled: bool) -> float:
        """Returns the columns after which a factorisation would have paid.

        It uses one group, and multigrid all ranks.
        """
        if doubled not in self._break_evens:
            direct = self._direct(doubled)
            entries = float(self.team.sum(self.shifts.pattern.nnz)) * (1 + 3 * doubled)
            gain = MULTIGRID_COST * entries / direct.groups.count - SUBSTITUTION_COST * direct.fill.bytes
            columns = direct.fill.operations / gain if gain > 0 and direct.groups.room > 2 else math.inf
            self._break_evens[doubled] = columns if direct.fill.operations >= MULTIGRID_OPERATIONS else 0.0
        return self._break_evens[doubled]

    def _on_all_ranks(self, pole: complex, scale: float, columns: int) -> Resolvent | None:
        """Returns the resolvent that all ranks share, or None for a factorisation in the groups.

        A pole gets multigrid until that would have paid for its factorisation, so it never costs twice the best choice.
        """
        if self._whole:
            return self._whole.get(pole, scale, self.capacity)
        doubled = self.shifts.is_complex(pole)
        kept = self._multigrid.resolvents
        self._columns[pole] += columns
        may_try = pole in kept or (self._trials[doubled] and not self._direct(doubled).holders(pole))
        if may_try and self._columns[pole] < self._break_even(doubled) and self.shifts.has_diagonal(pole):
            with suppress(SolveError):
                return self._multigrid.get(pole, scale, self.capacity)
            self._trials[doubled] -= 1
        elif resolvent := kept.pop(pole, None):
            resolvent.cleanup.close()
        return None

    def idle_groups(self, pole: complex) -> int:
        """Returns how many groups would wait for a long factorisation at this pole, which is the first to be made."""
        if self._whole or self._columns or self.team.size == 1 or self._break_even(self.shifts.is_complex(pole)):
            return 0
        direct = self._direct(self.shifts.is_complex(pole))
        return (direct.groups.count - 1) * (direct.fill.operations > MULTIGRID_OPERATIONS / 10)

    def _solved(self, resolvent: Resolvent, B: Array) -> Array:
        self.iterative = not resolvent.solver.direct
        with resolvent.solver.limited(rtol=self.rtol):
            return resolvent.solve(B)

    def solve(self, pole: complex, B: Array, scale: float) -> tuple[Array, complex]:
        """Returns (p E - A)^-1 B, and the p that was used. The groups share the columns."""
        if resolvent := self._on_all_ranks(pole, scale, B.shape[1]):
            return self._solved(resolvent, B), resolvent.pole
        direct = self._direct(self.shifts.is_complex(pole))
        self.iterative = False
        groups = direct.holders(pole) or direct.assigned([pole], [0])
        if self._columns[pole] >= FACTORISATION_COLUMNS:  # by now further copies would have paid
            groups = [*dict.fromkeys([*groups, *range(min(direct.groups.count, B.shape[1]))])]
        parts = np.array_split(self._typed(pole, B), max(min(len(groups), B.shape[1]), 1), axis=1)
        found, used = direct.solve(
            [pole] * len(parts), parts, groups[: len(parts)], scale, self.capacity, self._transposed
        )
        return beside(*found) if len(found) > 1 else found[0], used

    def solve_each(
        self, poles: Sequence[complex], blocks: Sequence[Array], scale: float
    ) -> Iterator[tuple[int, Array]]:
        """Yields each j with (poles[j] E - A)^-1 blocks[j], in any order. The groups share the poles."""
        left: dict[bool, list[int]] = defaultdict(list)
        for j, (pole, B) in enumerate(zip(poles, blocks)):
            if resolvent := self._on_all_ranks(pole, scale, B.shape[1]):
                yield j, self._solved(resolvent, B)
            else:
                left[self.shifts.is_complex(pole)].append(j)
        for doubled, places in left.items():
            direct = self._direct(doubled)
            self.iterative = False
            own = [poles[j] for j in places]
            loads = [self._typed(poles[j], blocks[j]) for j in places]
            groups = direct.assigned(own, [B.shape[1] for B in loads])
            yield from zip(places, direct.solve(own, loads, groups, scale, self.capacity, self._transposed)[0])

    def _typed(self, pole: complex, B: Array) -> Array:
        return B.astype(complex, copy=False) if self.shifts.is_complex(pole) else B


def _bands(shifts: Shifts) -> tuple[Array | None, Array, float] | None:
    """Returns the bands of E and A, if they have few, and a real part beyond which p E - A is diagonally dominant."""
    A = bands_of(shifts.layout, shifts.A.csr())
    E = bands_of(shifts.layout, shifts.E.csr()) if shifts.E and A is not None else None
    if A is None or (shifts.E and E is None):
        return None
    return E, A, math.inf if shifts.E else gershgorin_bound(shifts.layout, A)
