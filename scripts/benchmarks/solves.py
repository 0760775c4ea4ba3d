"""Whole solves, each with its error. All collective."""

import time

import numpy as np
from paper import models
from scipy.integrate import solve_ivp

from benchmarks import problems
from perk_dist import Coupled, Equation, LowRank, Polynomial, TensorEquation, Tucker, lindblad, riccati, solve
from perk_dist.examples.problems import example
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of
from perk_dist.parallel.usage import peak_memory


def _timing(result, **more):
    return {"seconds": result.solve_seconds, **more}


def _relative(X, reference):
    return X.distance(reference) / reference.norm()


def _counted(*arguments, **options):
    """The result, and the first rank's communication."""
    team = team_of()
    before = team.traffic.copy()
    return solve(*arguments, **options), team.traffic - before


def built_in(name, n):
    """With its exact error if it has one. The faster of two runs counts, as the first also pays for imports."""
    problem = example(name, n)
    results = [solve(problem.equation, problem.span, problem.initial, **problem.options)]
    if results[0].solve_seconds < 2:
        results.append(solve(problem.equation, problem.span, problem.initial, **problem.options))
    result = min(results, key=lambda result: team_of().share(result.solve_seconds))
    return _timing(result, **{"error": problem.error(result.final)} if problem.error else {})


def dense_burgers(n):
    """The built-in problem by RK45 at the same tolerance, on 1 process. Stability bounds its steps, so it errs less."""
    problem = example("burgers", n)
    L, D = problem.equation.A.data, problem.equation.terms[0].outer.left[0].data

    def slope(t, y):
        u = y.reshape(n, n)
        return (L @ u + (L @ u.T).T - (D @ u**2 + (D @ u.T**2).T) / 2).ravel()

    start, began = problem.initial.dense().ravel(), time.perf_counter()
    dense = solve_ivp(slope, problem.span, start, t_eval=problem.span, rtol=1e-6, atol=1e-7).y[:, -1].reshape(n, n)
    seconds = time.perf_counter() - began
    X = solve(problem.equation, problem.span, problem.initial, **problem.options).final
    return {"seconds": seconds, "distance": X.distance(dense) / X.norm()}


def statements(n, end):
    """The seconds of one Allen-Cahn problem as a matrix, as a tensor of two modes and as one field."""
    problem = example("allen-cahn", n)
    A, X, terms = problem.equation.A, problem.initial, [Polynomial([0, 1, 0, -1])]
    options = {"tolerance": 1e-4, "times": np.linspace(0, end, 101) if end < np.inf else ()}
    X = X if end < np.inf else X + LowRank(np.ones(n), [0.5], None)  # a positive start settles at one
    stated = {
        "matrix": (Equation(A, A, terms), X),
        "tensor": (TensorEquation([A, A], terms), Tucker(np.diag(X.s), [X.U, X.V])),
        "field": (Coupled({"u": Equation(A, A, terms)}), {"u": X}),
    }
    return {
        name: min(solve(equation, (0, end), start, **options).solve_seconds for _ in range(2))
        for name, (equation, start) in stated.items()
    }


def link(exchanges=100):
    """What a sum over 2 processes takes, for one number and for each byte of a megabyte."""
    team, megabyte = team_of(), np.zeros(2**17)

    def seconds(values, count):
        team.sum(values)
        began = time.perf_counter()
        for _ in range(count):
            team.sum(values)
        return (time.perf_counter() - began) / count

    return {"latency": seconds(0.0, exchanges), "bandwidth": megabyte.nbytes / seconds(megabyte, 3)}


def heat(n):
    problem = example("heat", n)
    result, traffic = _counted(problem.equation, problem.span, **problem.options)
    return _timing(result, error=problem.error(result.final), traffic=traffic)


def mesh(model):
    """A Riccati equation, over the rail's usual span. The error is the distance from a run at 1e-8."""
    A, B, C, E = problems.system(model)
    equation = riccati(A, B, C, E=E)
    result, traffic = _counted(equation, (0, 4500))
    reference = solve(equation, (0, 4500), tolerance=1e-8)
    return _timing(result, error=_relative(result.final, reference.final), traffic=traffic)


def _spots(side):
    return riccati(*problems.spots(Layout.even(team_of(), side**3).rows, side, 3, 2, 0.01))


def spots(side):
    return _timing(solve(_spots(side), (0, 1)))


def busiest(name, size):
    """The greatest counts over the ranks. `entries` are those of the right-hand sides that a rank has solved for."""
    traffic = heat(size)["traffic"] if name == "heat" else _counted(_spots(size), (0, 1))[1]
    team = team_of()
    traffic["entries"] = sum(counts["entries"] for counts in team.solves.values())
    traffic["memory"] = peak_memory()
    return {
        kind: float(team.max(traffic[kind])) for kind in ("entries", "collectives", "messages", "exchanges", "memory")
    }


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
