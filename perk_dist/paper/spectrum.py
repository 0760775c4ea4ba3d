"""Spectral estimates by SLEPc."""

from contextlib import ExitStack
from functools import partial

from slepc4py import SLEPc

from perk_dist.arrays import EPS
from perk_dist.errors import ComputationError
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil


def largest_eigenvalue(side: Pencil) -> tuple[float, float]:
    """Returns the largest eigenvalue of a symmetric, assembled A, and the size of its rounding error. Collective."""
    sums = abs(side.A.csr()).sum(axis=1).A1
    diagonal = side.A.diagonal()[:, 0]
    rounding = 8 * EPS * float(side.team.max(sums.max(initial=0.0)))
    if not rounding:
        return 0.0, 0.0
    # Inverse iteration finds the eigenvalue next to its shift, so the shift comes down from Gershgorin's bound.
    gap = 1e8 * rounding
    value = float(side.team.max((sums - abs(diagonal) + diagonal).max(initial=-float("inf"))))
    while True:
        close = gap <= max(abs(value), 1e4 * rounding)
        solve = partial(side.solve, value + gap, scale=1e-3 * gap)
        with ExitStack() as cleanup:
            resolvent = Matrix.from_function(cleanup, side.layout, lambda X, solve=solve: solve(X)[0])  # type: ignore[misc]
            distance = 1 / _dominant(resolvent, 1e-9 if close else 1e-3)
        value = solve(diagonal[:, None])[1].real - distance
        gap = distance / 100
        if close:
            return value, rounding


def _dominant(matrix: Matrix, tolerance: float) -> float:
    eps = SLEPc.EPS().create(matrix.team.comm)
    matrix.cleanup.callback(eps.destroy)
    eps.setOperators(matrix.mat)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setTolerances(tolerance, 1000)
    eps.solve()
    if eps.getConverged() == 0:
        raise ComputationError("SLEPc did not find the largest eigenvalue")
    return matrix.team.share(float(eps.getEigenvalue(0).real))
