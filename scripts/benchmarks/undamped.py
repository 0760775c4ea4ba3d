"""Undamped and small problems, on 1 process, beside the plain way."""

import time

import numpy as np
import scipy.linalg

from benchmarks import undamped_problems as problems
from perk_dist import lyapunov, solve


def _timed(function):
    """The median of three runs, and the result."""
    seconds = []
    for _ in range(3):
        began, found = time.perf_counter(), function()
        seconds.append(time.perf_counter() - began)
    return sorted(seconds)[1], found


def _ours(equation, span, start, reference, **options):
    seconds, result = _timed(lambda: solve(equation, span, start, **options))
    return {"seconds": seconds, "error": result.final.distance(reference) / np.linalg.norm(reference)}


def beside_rk45(name):
    """RK45 runs at the loosest tolerance, in steps of a factor 3, at which its error is within our tolerance."""
    problem = getattr(problems, name)()
    reference, rtol = problem.by_scipy("DOP853", 1e-10), problem.tolerance
    while np.linalg.norm(problem.by_scipy("RK45", rtol) - reference) > problem.tolerance * np.linalg.norm(reference):
        rtol /= 3
    ours = _ours(problem.equation, (0, problem.end), problem.start, reference, tolerance=problem.tolerance)
    return ours | {"plain": _timed(lambda: problem.by_scipy("RK45", rtol))[0]}


def light_damping():
    A, B = problems.light_damping()
    plain, reference = _timed(lambda: scipy.linalg.solve_continuous_lyapunov(A.toarray(), -B @ B.T))
    return _ours(lyapunov(A, B), (0, np.inf), None, reference) | {"plain": plain}
