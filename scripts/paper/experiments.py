"""One generator of table rows for each figure. The arguments set its size."""

import time
import warnings
from functools import partial

import numpy as np
import scipy.linalg
from numpy.linalg import norm

from paper import rivals
from paper.dense import Operator, classical_runge_kutta, exponential_euler, exponential_runge
from paper.models import AllenCahn, FivePhases, Heat, Riccati, best_error, distance, truncated
from perk_dist import Equation, PerkWarning, Source, krylov_bounds, solve

# The paper's space, and the package's default with a tolerance that leaves the other errors visible.
SPACES = {"extended": {"krylov": "extended", "krylov_size": 1}, "kept basis": {"krylov_tolerance": 1e-12}}
SPLITTINGS = {"Lie-Trotter": rivals.lie_trotter, "Strang": rivals.strang}


def timed(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=PerkWarning):  # low ranks are asked for on purpose
        start = time.perf_counter()
        return function(*arguments, **options), time.perf_counter() - start


def ours(model, method, space, rank, steps, initial=None, **options):
    options = {"method": method, "rank": rank, "step": model.span[1] / steps, **SPACES[space], **options}
    result, seconds = timed(solve, model.equation, model.span, initial, **options)
    return {"method": method, "variant": space, "error": model.error(result.final), "seconds": seconds}


def rival(model, name, integrator, rank, steps, variant="", flow=classical_runge_kutta):
    A, start = Operator(model.A), model.start(rank)
    with np.errstate(over="raise", invalid="raise", under="ignore"):
        try:
            Y, seconds = timed(integrator, rivals.Field(A, A, model.G, flow), start, model.span, steps)
            error = model.error(Y)
        except (np.linalg.LinAlgError, FloatingPointError):  # it diverged
            error = seconds = np.nan
    return {"method": name, "variant": variant, "error": error if np.isfinite(error) else np.inf, "seconds": seconds}


def best(model, rank):
    return {"method": "best of that rank", "variant": "", "error": best_error(model.final, rank), "seconds": np.nan}


def constant_source(sizes, substep, rank=15, steps=100):
    explicit = partial(classical_runge_kutta, steps=round(1 / steps / substep))
    for n in sizes:
        model = Heat(n, constant=True)
        rows = [ours(model, "euler", space, rank, steps) for space in SPACES]
        for name, integrator in {
            "projector splitting": rivals.projector_splitting,
            "BUG": rivals.unconventional,
        }.items():
            rows.append(rival(model, name, integrator, rank, steps, f"explicit substeps of {substep:g}", explicit))
            rows.append(rival(model, name, integrator, rank, steps, "exact substeps", exponential_euler))
        rows += [rival(model, "Lie-Trotter", rivals.lie_trotter, rank, steps), best(model, rank)]
        yield from ({"n": n} | row for row in rows)


def mesh_refinement(sizes, large_sizes, steps, rank=16):
    for n in (*sizes, *large_sizes):
        model = Heat(n)
        for method in ("euler", "runge"):
            yield {"n": n} | ours(model, method, "kept basis", rank, steps, krylov_tolerance=1e-7)
            if n in sizes:
                yield {"n": n} | ours(model, method, "extended", rank, steps)
        for name, integrator in SPLITTINGS.items() if n in sizes else ():
            yield {"n": n} | rival(model, name, integrator, rank, steps)


def ranks(counts, chosen=(4, 6, 8, 12), n=128):
    model = Heat(n)
    for rank in chosen:
        for steps in counts:
            rows = [ours(model, "runge", space, rank, steps) for space in SPACES]
            for row in (*rows, best(model, rank) | {"variant": "best of that rank"}):
                yield {"steps": steps, "rank": rank} | row


def methods(counts, n=128, rank=20):
    model = Heat(n)
    A, C = Operator(model.A), model.f @ model.f.T
    for steps in counts:
        rows = [ours(model, method, "extended", rank, steps) for method in ("euler", "runge-phi1", "runge")]
        rows += [ours(model, method, "kept basis", rank, steps) for method in ("runge", "rk3", "rk4")]
        for method, flow in (("euler", exponential_euler), ("runge", exponential_runge)):
            X, seconds = timed(flow, A, A, lambda t, _: np.exp(4 * t) * C, 0.0, 1.0, 0 * C, steps)
            rows.append({"method": method, "variant": "dense", "error": model.error(X), "seconds": seconds})
        yield from ({"steps": steps} | row for row in (*rows, best(model, rank)))


def riccati(counts, more_counts=(), n=200, rank=20):
    """Runge in the kept basis alone goes on to `more_counts` steps."""
    model = Riccati(n)
    start = truncated(model.X0, rank)
    for steps in (*counts, *more_counts):
        rows = [ours(model, "runge", "kept basis", rank, steps, start), best(model, rank)]
        if steps in counts:
            rows += [ours(model, method, "extended", rank, steps, start) for method in ("euler", "runge")]
            rows += [ours(model, "rk4", "kept basis", rank, steps, start)]
            rows += [rival(model, name, integrator, rank, steps) for name, integrator in SPLITTINGS.items()]
        yield from ({"steps": steps} | row for row in rows)


def krylov_errors(sizes, n=200, h=0.01):
    """One Riccati step from rank 1, posed as the linear problem that the step solves, so that nothing is truncated."""
    model = Riccati(n)
    A, bounds, Y = Operator(model.A), krylov_bounds(model.equation), truncated(model.X0, 1)

    def tangent(Y):
        left, right = model.G(0.0, Y.U * Y.s, Y.V)
        GV, GU = left @ (right.T @ Y.V), right @ (left.T @ Y.U)
        return np.hstack([Y.U, GV - Y.U @ (Y.U.T @ GV)]), np.hstack([GU, Y.V])

    def exact(G, D):
        return exponential_runge(A, A, lambda t, _: G + t / h * D, 0.0, h, Y.dense())

    first = tangent(Y)
    G = first[0] @ first[1].T
    second = tangent(truncated(exact(G, 0.0), 1))
    ramp = [Source(*first, lambda t: 1 - t / h), Source(*second, lambda t: t / h)]
    spaces = {kind: {"krylov": kind} for kind in ("polynomial", "extended")}
    spaces |= {f"rational, {poles} poles": {"krylov": "rational", "poles": poles} for poles in ("repeated", "optimal")}
    for method, terms, D in (("euler", [Source(*first)], 0.0), ("runge", ramp, second[0] @ second[1].T - G)):
        Z, equation = exact(G, D), Equation(model.A, terms=terms)
        for k in sizes:
            for name, space in spaces.items():
                result = solve(equation, (0, h), Y, method=method, step=h, rank_tolerance=1e-14, krylov_size=k, **space)
                columns, error = result.history["basis_size"][0], distance(result.final, Z)
                yield {"method": method, "space": name, "k": k, "columns": columns, "error": error}
            bound = bounds.error(k, h, Y.norm(), norm(G), norm(D)) / norm(Z)
            yield {"method": method, "space": "a priori bound", "k": k, "columns": np.nan, "error": bound}


def allen_cahn(n=256, times=(0.0, 3.0, 5.0, 7.0, 10.0)):
    """The rows carry the two fields as well."""
    model = AllenCahn(n)
    reference, rk45_seconds = timed(model.rk45, times)
    options = {"method": "euler", "step": 0.1, "rank": 2, "times": times, "krylov_tolerance": 1e-3}
    result, seconds = timed(solve, model.equation, model.span, truncated(model.X0, 2), **options)
    for t, X in reference.items():
        errors = {"error": distance(result.snapshots[t], X), "best_error": best_error(X, 2)}
        fields = (X, result.snapshots[t].dense())
        yield {"time": t, **errors, "seconds": seconds, "rk45_seconds": rk45_seconds, "fields": fields}


def singular_values(n=128):
    for t, X in FivePhases(n).exact(np.arange(21) / 20).items():
        if t in (0.1, 0.3, 0.5, 0.75, 0.9):
            yield from ({"time": t, "index": i, "value": s} for i, s in enumerate(scipy.linalg.svdvals(X)[:40], 1))


def rank_adaptive(steps=1000, tolerances=(1e-4, 1e-6, 1e-8), n=128):
    """The paper spends its tolerance in each step, whereas the package shares it among the steps."""
    model, times = FivePhases(n), np.arange(101) / 100
    exact = model.exact(times)
    for tolerance in tolerances:
        for space, options in SPACES.items():
            options = {"step": 1 / steps, "rank_tolerance": tolerance * steps, "times": times[1:], **options}
            for t, X in solve(model.equation, model.span, model.initial, **options).snapshots.items():
                yield {
                    "tolerance": tolerance,
                    "variant": space,
                    "time": t,
                    "rank": X.rank,
                    "error": distance(X, exact[t]),
                }
