"""The solutions in a result folder, for pictures and exports. Factors are read on demand, and without MPI."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, is_complex, norm
from perk_dist.cores.products import in_mode, plain_mode_dot, unfold
from perk_dist.cores.train import Core, Train, entries
from perk_dist.errors import InputError
from perk_dist.factorisations import triangle
from perk_dist.storage.folder import factor_folders, holds_tensor, map_factors, map_tucker

# Rows of a factor that are read at once.
READ_ROWS = 1 << 16


class Stored(NamedTuple):
    """A matrix or a tensor with orthonormal factors. The core of a matrix is diag(s)."""

    core: Core
    factors: Sequence[Array]
    is_tensor: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors))

    def _rows(self, mode: int, indices: Array | slice) -> Array:
        rows = np.asarray(self.factors[mode][indices])
        return rows.conj() if mode and not self.is_tensor else rows

    def at(self, indices: Sequence[Array]) -> Array:
        """Returns the entries where these rows of each mode meet, as a vector in which the last mode runs fastest."""
        return self._contracted([self._rows(mode, at) for mode, at in enumerate(indices)])

    def _contracted(self, rows: Sequence[Array]) -> Array:
        X = entries(self.core, rows) if isinstance(self.core, Train) else plain_mode_dot(self.core, rows)
        return X.ravel()

    @property
    def is_complex(self) -> bool:
        return any(map(is_complex, (self.core, *self.factors)))

    def marginals(self) -> list[Array]:
        """Returns for each mode the sum of X over all others; or of |X|^2 if X is complex, as a wave function is."""
        modes = range(len(self.factors))
        if self.is_complex:
            return [self.slice_norms(mode) ** 2 for mode in modes]
        sums = [F.sum(axis=0, keepdims=True) for F in self.factors]
        own = [[np.eye(F.shape[1]) if k == mode else sums[k] for k in modes] for mode, F in enumerate(self.factors)]
        return [F @ self._contracted(rows) for F, rows in zip(self.factors, own)]

    def slice_norms(self, mode: int) -> Array:
        """Returns the norm of X at each index of this mode."""
        core = in_mode(unfold(self.core, mode), mode)
        size = norm(core) or 1.0
        root = triangle(core.T / size).T
        parts = (slice(first, first + READ_ROWS) for first in range(0, self.shape[mode], READ_ROWS))
        return size * np.concatenate([np.linalg.norm(self._rows(mode, rows) @ root, axis=1) for rows in parts])


def stored_fields(solution: Path) -> dict[str, Stored]:
    """Returns the fields by name, where a single unknown is X. There are none where only outputs were saved."""
    return {name or "X": _stored(folder) for name, folder in factor_folders(solution).items()}


def _stored(folder: Path) -> Stored:
    if holds_tensor(folder):
        return Stored(*map_tucker(folder), True)
    U, s, V = map_factors(folder)
    return Stored(np.diag(s), [U, V], False)


def output_time(times: Sequence[float], t: float, where: Path) -> float:
    """Returns the output time that the user means by t, which may have been typed with fewer digits."""
    near = min(times, key=lambda other: 0 if other == t else abs(other - t), default=math.nan)
    if not math.isclose(near, t, rel_tol=1e-5):
        raise InputError(f"{where} has no snapshot at t = {t:g}; it has {listed(times) or 'none'}")
    return near


def listed(times: Sequence[float]) -> str:
    words = [f"{t:g}" for t in times]
    return ", ".join(words) if len(words) <= 10 else f"{', '.join(words[:3])}, ..., {words[-1]} ({len(words)} in all)"
