"""Whole solves, each with its error. All collective."""

import gc
import resource
import time
from functools import partial

import numpy as np
import scipy.fft
import scipy.io
import scipy.sparse as sparse
from paper import models
from petsc4py import PETSc

from perk_dist import Equation, LowRank, Source, riccati, solve
from perk_dist.examples.problems import example
from perk_dist.examples.sines import heat_error
from perk_dist.linalg.gram_schmidt import Orthonormal
from perk_dist.linalg.partitioned import Partitioned
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of


def _peak():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _timing(result, **more):
    return {"seconds": result.solve_seconds, "phases": result.phase_seconds, **more}


def _relative(X, reference):
    return X.distance(reference) / reference.norm()


def heat(n, steps=100):
    imports, held, team = _peak(), [], team_of()
    problem = example("heat", n)

    def weigh(row):
        """The bases and the tridiagonal factors in use. Each has 8 bytes an entry."""
        if row.time == 1 / steps:
            found = [item for item in gc.get_objects() if type(item) in (Orthonormal, Partitioned)]
            held.extend(x.columns.size if type(x) is Orthonormal else x.spikes.size + 2 * len(x.spikes) for x in found)

    before = team.traffic.copy()
    result = solve(problem.equation, problem.span, callback=weigh, **problem.options | {"step": 1 / steps})
    traffic, peak = team.traffic - before, _peak()
    share = 8 * sum(held) + 40 * len(result.final.U)  # a row of A has three entries and a pointer
    memory = {"memory": float(team.max(peak - imports)), "all_memory": float(team.sum(peak)), "share": share}
    return _timing(result, error=problem.error(result.final), traffic=traffic, **memory)


def extended_step(n, steps=5):
    """The mean of the last steps of the heat problem, where the rank is full."""
    problem, begin = example("heat", n), 1 - steps / 100
    start = solve(problem.equation, (0.0, begin), **problem.options | {"krylov_tolerance": 1e-9}).final
    result = solve(problem.equation, (begin, 1.0), start, **problem.options, krylov="extended")
    f = problem.equation.terms[0].left
    error = heat_error(Layout.even(team_of(), n), f, 4.0, 1.0, result.final)
    return _mean_step(result, error=error)


def _mean_step(result, **more):
    phases = {name: seconds / result.steps for name, seconds in result.phase_seconds.items()}
    return {"seconds": result.solve_seconds / result.steps, "phases": phases, **more}


def rail(stem):
    """The error is the distance from a run with a hundredth of the tolerance."""
    A, B, C, E = (scipy.io.mmread(open(f"{stem}.{name}", "rb")).tocsr() for name in "ABCE")  # noqa: SIM115
    result, reference = (solve(riccati(A, B, C, E=E), (0, 4500), tolerance=tolerance) for tolerance in (1e-6, 1e-8))
    return _timing(result, error=_relative(result.final, reference.final))


def allen_cahn(n, steps=100, coarse=1024):
    """The error is taken at the points of a coarse grid, against an accurate solution there."""
    team, problem, small = team_of(), example("allen-cahn", n), example("allen-cahn", min(n, coarse))
    span, before = (0.0, steps / 10), team.traffic.copy()
    result = solve(problem.equation, span, problem.initial, step=0.1, rank=8, krylov_tolerance=1e-4)
    traffic, X = team.traffic - before, result.final
    reference = solve(small.equation, span, small.initial, tolerance=1e-5).final.dense()
    U = Layout.even(team, n).fetch(X.U, np.arange(0, n, n // len(reference)))
    V = Layout.even(team, n).fetch(X.V, np.arange(0, n, n // len(reference)))
    return _mean_step(result, error=models.distance((U, np.diag(X.s), V), reference), traffic=traffic)


def small_allen_cahn():
    model, start = models.AllenCahn(), time.perf_counter()
    reference = model.rk45([10.0])[10.0]
    rk45_seconds, problem = time.perf_counter() - start, example("allen-cahn", 256)
    options = {"method": "euler", "step": 0.1, "rank": 2, "krylov_tolerance": 1e-3}
    results = [solve(problem.equation, problem.span, problem.initial, **options) for _ in range(5)]
    result = sorted(results, key=lambda result: result.solve_seconds)[2]
    return _timing(result, error=models.distance(result.final, reference), rk45_seconds=rk45_seconds)


def methods(name, n, tolerance, names):
    """The error is the distance from a run with a hundredth of the tolerance."""
    problem = example(name, n)
    run = partial(solve, problem.equation, problem.span, problem.initial)
    reference = run(tolerance=tolerance / 100).final
    results = {method: run(tolerance=tolerance, method=method) for method in names}
    return {method: _timing(result, error=_relative(result.final, reference)) for method, result in results.items()}


def plane(side, preconditioner=None):
    """A is the Laplacian on a square with side^2 points, and B a small one on a line. One step is exact in time."""
    if preconditioner:
        PETSc.Options("left_").setValue("pc_type", preconditioner)
    line, B, t = models.diffusion(side), models.diffusion(16), 0.1
    x, g = np.arange(1, side + 1) / (side + 1), np.ones(16)
    f, layout = np.outer(np.exp(x), 1 + x), Layout.even(team_of(), side**2)
    A = sparse.kronsum(line, line, "csr")[layout.rows]
    equation = Equation(A, B, [Source(f.ravel(), g)])
    result = solve(equation, (0.0, t), step=t, method="euler", krylov_tolerance=1e-6)
    a, (b, W) = -((2 * (side + 1) * np.sin(np.pi / 2 * x)) ** 2), np.linalg.eigh(B.toarray())
    modes, rates = scipy.fft.dstn(f, 1, norm="ortho"), a[:, None] + a
    U = [scipy.fft.dstn(modes * np.expm1(t * (rates + mu)) / (rates + mu), 1, norm="ortho").ravel() for mu in b]
    exact = LowRank(np.transpose(U)[layout.rows], W.T @ g, W[Layout.even(layout.team, 16).rows])
    return _timing(result, error=_relative(result.final, exact), memory=float(layout.team.max(_peak())))
