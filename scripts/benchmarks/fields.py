"""Fluxes, fields and waves, each with its error. On 1 rank."""

from scipy.integrate import solve_ivp

from perk_dist import solve
from perk_dist.examples.problems import example


def _solved(problem, **options):
    return solve(problem.equation, problem.span, problem.initial, **problem.options | options)


def burgers(n, coarse=256):
    """The error is that of the projected run on the coarse grid, against a dense one."""
    problem = example("burgers", coarse)
    L, D = problem.equation.A.data, problem.equation.terms[0].outer.left[0].data

    def slope(t, y):
        u = y.reshape(coarse, coarse)
        return (L @ u + u @ L - (D @ u**2 + u**2 @ D.T) / 2).ravel()

    dense = solve_ivp(slope, problem.span, problem.initial.dense().ravel(), t_eval=problem.span, rtol=1e-7, atol=1e-9)
    X = _solved(problem, krylov="adaptive").final
    error = X.distance(dense.y[:, -1].reshape(coarse, coarse)) / X.norm()
    return {"seconds": _solved(example("burgers", n)).solve_seconds, "error": error}


def built_in(name, n):
    """With its exact error, or else the estimate."""
    result = _solved(problem := example(name, n))
    error = problem.error(result.final) if problem.error else result.error_estimate
    return {"seconds": result.solve_seconds, "error": error}
