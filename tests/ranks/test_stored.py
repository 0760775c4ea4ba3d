"""Stored results: stopped runs of a release go on, data from formulas is known again, and damage is found."""

import shutil

import numpy as np
import pytest
import scipy.linalg as la
from oracles import ROOT, error, grid, laplacian
from stopped_runs import LATER_RUNS, RUNS, TIMES

from perk_dist import Equation, InputError, LowRank, Source, load, riccati, solve
from perk_dist.cli.main import main

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("version", "name"), [*((3, name) for name in RUNS), *((4, name) for name in LATER_RUNS)])
def test_a_run_that_a_release_left_half_done_is_finished(folder, once, version, name):
    once(shutil.copytree, ROOT / "tests" / "fixtures" / f"format-{version}" / "stopped" / name, folder / "run")
    equation, span, start, tolerance, solution = (RUNS | LATER_RUNS)[name]()
    options = {"tolerance": tolerance, "times": TIMES.get(name, ()), "krylov": "auto"}
    final = solve(equation, span, start, out=folder / "run", resume=True, **options).final
    if name == "train":  # the law of its first two sites is known
        final = final.apply(dict.fromkeys(range(2, 11), np.ones((1, 4)))).dense().reshape(4, 4)
    found = final.values() if hasattr(final, "values") else [final]
    assert max(map(error, found, once(solution))) < 2 * tolerance


x, y = grid(90), grid(70)
A, B = 0.005 * laplacian(90), 0.005 * laplacian(70)


def ridge(width, rank_tolerance):
    return LowRank.from_function(lambda x, y: np.exp(-width * (x - y) ** 2), (x, y), rank_tolerance)


@pytest.mark.parametrize("role", ["start", "source", "observable"])
def test_another_sampling_of_a_formula_resumes_and_another_formula_does_not(folder, role):
    def run(end, X):
        equation = Equation(A, B, [Source(-2 * X)] if role == "source" else [])
        start = X if role == "start" else LowRank(x, None, y)
        observables = {"overlap": X} if role == "observable" else None
        return solve(equation, (0, end), start, tolerance=1e-4, observables=observables, out=folder, resume=True)

    run(0.1, ridge(20, 1e-9))
    with pytest.raises(InputError, match="problem has changed"):
        run(0.2, ridge(20.01, 1e-6))
    final = run(0.2, ridge(20, 1e-6)).final
    if role == "start":
        exact = la.expm(0.2 * A.toarray()) @ np.exp(-20 * (x[:, None] - y) ** 2) @ la.expm(0.2 * B.toarray())
        assert error(final, exact) < 1e-4


def damage(path):
    X = np.load(path, mmap_mode="r+")
    X[-1, -1] *= 1 + 1e-9
    X.flush()


@pytest.mark.parametrize(("file", "series"), [("V.npy", "snapshots"), ("K.npy", "feedback")])
def test_every_reader_finds_a_damaged_snapshot(folder, once, file, series):
    out = folder / "run"
    solve(riccati(A, x, x**2), (0, 1), times=[0.5], out=out)
    once(damage, out / "snapshots" / "t=0.5" / file)
    with pytest.raises(InputError, match=f"{file} is damaged"):
        getattr(load(out), series)[0.5]
    assert once(main, ["export", str(out), str(folder / "x.npz"), "--time", "0.5"]) == 2
    assert once(main, ["plot", str(out)]) == 2
    assert once(main, ["export", str(out), str(folder / "x.npz")]) == 0
