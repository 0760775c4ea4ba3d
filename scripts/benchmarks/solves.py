"""Whole solves, each with its error. All collective."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.io
import scipy.sparse as sparse
from paper import models
from petsc4py import PETSc

from benchmarks import problems
from perk_dist import Equation, LowRank, Source, lindblad, riccati, solve
from perk_dist.examples.grids import fourier_columns
from perk_dist.examples.problems import example
from perk_dist.examples.sines import heat_error
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of
from perk_dist.parallel.usage import peak_memory

HEAT = """
equation = { kind = "lyapunov", A = "A.mtx", source = [{ left = "f.mtx", time = "exp(4 * t)" }] }
time = { span = [0, 1], step = 0.01 }
rank.fixed = 16
krylov.tolerance = 1e-7
"""


def _timing(result, **more):
    return {"seconds": result.solve_seconds, "phases": result.phase_seconds, **more}


def _relative(X, reference):
    return X.distance(reference) / reference.norm()


def _counted(*arguments, **options):
    """The result, and the first rank's communication."""
    team = team_of()
    before = team.traffic.copy()
    return solve(*arguments, **options), team.traffic - before


def heat(n, steps=100):
    imports, team = peak_memory(), team_of()
    problem = example("heat", n)
    result, traffic = _counted(problem.equation, problem.span, **problem.options | {"step": 1 / steps})
    memory = {"memory": float(team.max(peak_memory() - imports)), "all_memory": float(team.sum(peak_memory()))}
    return _timing(result, error=problem.error(result.final), traffic=traffic, **memory)


def quiet_steps(n=4096, steps=1000):
    """What twice the steps add, which leaves out the start and nearly all tall work."""
    few, many = (heat(n, count)["traffic"]["collectives"] for count in (steps, 2 * steps))
    return {"collectives": (many - few) / steps}


def write_heat(folder, n):
    """The built-in heat problem as files. On 1 rank."""
    scipy.io.mmwrite(Path(folder, "A.mtx"), models.diffusion(n))
    scipy.io.mmwrite(Path(folder, "f.mtx"), fourier_columns(Layout.even(team_of(), n), 5))
    Path(folder, "heat.toml").write_text(HEAT)
    return {}


def extended_step(n, steps=5):
    """The mean of the last steps of the heat problem, where the rank is full."""
    problem, begin = example("heat", n), 1 - steps / 100
    start = solve(problem.equation, (0.0, begin), **problem.options | {"krylov_tolerance": 1e-9}).final
    result = solve(problem.equation, (begin, 1.0), start, **problem.options, krylov="extended")
    f = problem.equation.terms[0].left
    error = heat_error(Layout.even(team_of(), n), f, 4.0, 1.0, result.final)
    phases = {name: seconds / result.steps for name, seconds in result.phase_seconds.items()}
    return {"seconds": result.solve_seconds / result.steps, "phases": phases, "error": error}


def mesh(model):
    """A Riccati equation, over the rail's usual span. The error is the distance from a run at 1e-8."""
    A, B, C, E = problems.system(model)
    equation = riccati(A, B, C, E=E)
    result, traffic = _counted(equation, (0, 4500))
    reference = solve(equation, (0, 4500), tolerance=1e-8)
    return _timing(result, error=_relative(result.final, reference.final), traffic=traffic)


def _memory():
    team = team_of()
    return {"least": -float(team.max(-peak_memory())), "greatest": float(team.max(peak_memory()))}


def _spots(*arguments):
    return riccati(*problems.spots(Layout.even(team_of(), arguments[0] ** arguments[1]).rows, *arguments))


def spots(side, dimensions, count, width, convection=0.0):
    result = solve(_spots(side, dimensions, count, width, convection), (0, 1))
    return _timing(result, error=result.error_estimate, **_memory())


def busiest(name, size):
    """The greatest counts over the ranks. `entries` are those of the right-hand sides that a rank has solved for."""
    if name == "heat":
        problem = example("heat", size)
        traffic = _counted(problem.equation, problem.span, **problem.options)[1]
    elif name == "cube":
        traffic = _counted(_spots(size, 3, 2, 0.01), (0, 1))[1]
    else:
        A, B, C, E = problems.system(size)
        traffic = _counted(riccati(A, B, C, E=E), (0, 4500))[1]
    team = team_of()
    traffic["entries"] = sum(counts["entries"] for counts in team.solves.values())
    kinds = ("entries", "collectives", "messages", "exchanges", "bytes")
    return {kind: float(team.max(traffic[kind])) for kind in kinds} | _memory()


def cube(side):
    A, B, C, _ = problems.heated(side, 3)
    result = solve(riccati(A, B, C), (0, 1))
    return _timing(result, error=result.error_estimate, memory=float(team_of().sum(peak_memory())))


def kerr(levels, tolerance, reference):
    H, jump, ket = problems.kerr(levels)
    result, X = solve(lindblad(H, [jump]), (0, problems.KERR_END), ket, tolerance=tolerance), np.load(reference)
    return _timing(result, error=np.linalg.norm(result.final.dense() - X) / np.linalg.norm(X))


def allen_cahn(n, steps=100, coarse=1024):
    """The error is taken at the points of a coarse grid, against an accurate solution there."""
    team, problem, small = team_of(), example("allen-cahn", n), example("allen-cahn", min(n, coarse))
    span = (0.0, steps / 10)
    result, traffic = _counted(problem.equation, span, problem.initial, step=0.1, rank=8, krylov_tolerance=1e-4)
    X = result.final
    reference = solve(small.equation, span, small.initial, tolerance=1e-5).final.dense()
    U = Layout.even(team, n).fetch(X.U, np.arange(0, n, n // len(reference)))
    V = Layout.even(team, n).fetch(X.V, np.arange(0, n, n // len(reference)))
    return _timing(result, error=models.distance((U, np.diag(X.s), V), reference), traffic=traffic)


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
    results = {method: run(tolerance=tolerance, method=method, check=False) for method in names}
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
    return _timing(result, error=_relative(result.final, exact), memory=float(layout.team.max(peak_memory())))
