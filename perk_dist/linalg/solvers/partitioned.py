"""A partitioned direct solver for banded and periodic matrices, as a PETSc preconditioner.

Each rank factorises its diagonal block D. With C its remaining entries, x + (D^-1 C) x_outside = D^-1 b. The rows of
these equations at the ends of each block form the interface system, which is eliminated along the tree of ranks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.linalg import get_lapack_funcs, lapack

from perk_dist.arrays import Array, is_complex
from perk_dist.linalg.blocks.tall import join, split, subtract
from perk_dist.parallel.layout import Layout


class _Interface(NamedTuple):
    """x[own] + S x[needs] = g, at the ends of the rows start to stop."""

    start: int
    stop: int
    own: Array
    needs: Array
    S: Array


class _Merge:
    """Eliminates the couplings among the interfaces of adjacent runs of rows."""

    def __init__(self, parts: list[_Interface], width: int) -> None:
        start = parts[0].start
        stop = parts[-1].stop
        own = np.concatenate([part.own for part in parts])
        needs = np.setdiff1d(np.concatenate([part.needs for part in parts]), own)
        place = {index: position for position, index in enumerate([*own, *needs])}
        self.wanted = [np.array([place[index] for index in part.needs], dtype=int) for part in parts]
        system = np.eye(len(own), len(place), dtype=parts[0].S.dtype)
        row = 0
        for part, wanted in zip(parts, self.wanted):
            system[row : row + len(part.own), wanted] += part.S
            row += len(part.own)
        self.solve = _dense_solver(system[:, : len(own)])
        self.S = self.solve(system[:, len(own) :])
        self.ends = (own < start + width) | (own >= stop - width)
        self.interface = _Interface(start, stop, own[self.ends], needs, self.S[self.ends])


class Partitioned:
    """Collective. A singular block shows as a solution that is not finite."""

    def __init__(self, layout: Layout, bands: Array) -> None:
        self.team = layout.team
        count = layout.count
        width = len(bands) // 2
        self.ends = np.union1d(np.arange(min(width, count)), np.arange(max(count - width, 0), count))
        k, end = np.nonzero(bands[:, self.ends])
        i = self.ends[end]
        j = i + k - width
        k, i, j = (index[(j < 0) | (j >= count)] for index in (k, i, j))
        needs, column = np.unique((j + layout.start) % layout.size, return_inverse=True)
        coupling = np.zeros((count, len(needs)), bands.dtype, order="F")
        np.add.at(coupling, (i, column), bands[k, i])
        self.local = _band_solver(bands)
        self.spikes = self.local(coupling)
        # They decay into subnormal numbers, which are slow. This rounds those to zero, faster than a mask does.
        self.spikes += (tiny := 1e-150 + 1e-150j if is_complex(bands) else 1e-150)
        self.spikes -= tiny
        leaf = _Interface(layout.start, layout.stop, self.ends + layout.start, needs, self.spikes[self.ends])
        self.merges = [_Merge([leaf], width)]
        for child in self.team.children:
            self.merges.append(_Merge([self.merges[-1].interface, self.team.receive(child)], width))
        if self.team.parent is not None:
            self.team.send(self.merges[-1].interface, self.team.parent)

    def solve(self, B: Array) -> Array:
        """Solves for real columns. Those of a complex matrix are `split`."""
        return split(self._solve(join(B))) if is_complex(self.spikes) else self._solve(B)

    def _solve(self, B: Array) -> Array:
        team = self.team
        X = self.local(np.array(B, order="F"))
        g = [self.merges[0].solve(X[self.ends])]
        for child, below, merge in zip(team.children, self.merges, self.merges[1:]):
            g.append(merge.solve(np.vstack([g[-1][below.ends], team.receive(child)])))
        outside = np.zeros((0, B.shape[1]))
        if team.parent is not None:
            team.send(g[-1][self.merges[-1].ends], team.parent)
            outside = team.receive(team.parent)
        for level, merge in reversed(list(enumerate(self.merges))):
            known = np.vstack([g[level] - merge.S @ outside, outside])
            if level:
                team.send(known[merge.wanted[1]], team.children[level - 1])
            outside = known[merge.wanted[0]]
        subtract(X, self.spikes, outside)
        return X

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.solve(x.array_r[:, None])[:, 0]


def _dense_solver(D: Array) -> Callable[[Array], Array]:
    if D.size == 0:
        return lambda B: B
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (D,))
    lu, pivots, _ = getrf(D)
    return lambda B: getrs(lu, pivots, B)[0] if B.size else B


def _band_solver(bands: Array) -> Callable[[Array], Array]:
    """Solves in place with the diagonal block."""
    width = len(bands) // 2
    count = bands.shape[1]
    if count == 0:
        return lambda B: B
    gttrf, gttrs, gbtrf, gbtrs = get_lapack_funcs(("gttrf", "gttrs", "gbtrf", "gbtrs"), (bands,))
    if width == 1 and count > 2:
        lower = bands[0, 1:]
        diagonal = bands[1]
        upper = bands[2, :-1]
        if not is_complex(bands) and np.array_equal(lower, upper):
            d, e, indefinite = lapack.dpttrf(diagonal, upper)
            if not indefinite:
                return lambda B: lapack.dpttrs(d, e, B, overwrite_b=True)[0] if B.size else B
        factors = gttrf(lower, diagonal, upper)[:-1]
        return lambda B: gttrs(*factors, B, overwrite_b=True)[0] if B.size else B
    width = min(width, count - 1)
    band = np.zeros((3 * width + 1, count), bands.dtype, order="F")
    for k in range(-width, width + 1):
        band[2 * width - k, max(k, 0) : count + min(k, 0)] = bands[len(bands) // 2 + k, max(-k, 0) : count - max(k, 0)]
    lu, pivots, _ = gbtrf(band, width, width, overwrite_ab=True)
    return lambda B: gbtrs(lu, width, width, B, pivots, overwrite_b=True)[0] if B.size else B
