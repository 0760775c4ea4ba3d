"""A sparse LU with pivoting, which PETSc's own lacks: SciPy's SuperLU on the first rank. All collective."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from perk_dist.arrays import Array
from perk_dist.linalg.operators.matrices import Matrix


class Gathered:
    """A PETSc preconditioner that solves on the first rank. The solutions of a singular matrix are NaN."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.team = matrix.team
        self.ends = matrix.rows.stops[:-1]
        self.factorise()

    def factorise(self) -> None:
        parts = self.team.gather(self.matrix.csr())
        self.factors = None
        with self.matrix.team.together("a factorisation failed", local=True):
            if parts:
                M = sparse.vstack(parts, "csr")
                # Pivots are chosen by size, so each equation gets the same.
                sizes = abs(M).max(axis=1).toarray()
                self.scales = 1 / np.where(sizes > 0, sizes, 1.0)
                with suppress(RuntimeError):
                    self.factors = splu(M.multiply(self.scales).tocsc())

    def solve(self, B: Array) -> Array:
        if parts := self.team.gather(B):
            B = np.vstack(parts)
            parts = np.split(self.factors.solve(self.scales * B) if self.factors else np.nan * B, self.ends)
        return np.asfortranarray(self.team.scatter(parts))

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.solve(x.array_r[:, None])[:, 0]
