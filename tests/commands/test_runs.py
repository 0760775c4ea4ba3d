import json
import os
import pty
import subprocess

import numpy as np
import pytest
import scipy.io
from launch import command, one_message, python, run
from oracles import data, error, heat_error, heat_source
from problems import PROBLEM, A, exact, factors, saved, write_problem


def test_the_heat_example_at_full_size(tmp_path):
    n = 2**20 - 1
    done = run(2, "example", "heat", "--size", n, "--out", tmp_path, "--", "-log_view")
    true_error = heat_error(factors(tmp_path / "final"), heat_source(n), 1.0)
    assert true_error == pytest.approx(1.33e-4, rel=0.01)  # as on any mesh
    assert float(done.stdout.split("exact solution: ")[1].split()[0]) == pytest.approx(true_error, rel=1e-3)
    assert "PerkOrthogonalise" in done.stdout
    assert "\r" not in done.stdout
    run(0, "plot", tmp_path)
    assert {path.name for path in (tmp_path / "plots").iterdir()} == {"history.png", "singular_values.png", "field.png"}


@pytest.mark.parametrize("settings", ["step = 0.005\n[rank]\nfixed = 14", "tolerance = 1e-6"])
def test_any_number_of_ranks_agrees(tmp_path, settings):
    problem = write_problem(tmp_path, PROBLEM + settings)
    for ranks in (0, 2, 3, 7):
        run(ranks, "run", problem, "--out", tmp_path / str(ranks))
        assert error(saved(tmp_path / str(ranks) / "final"), saved(tmp_path / "0" / "final")) < 1e-7


def test_rail_on_two_ranks_satisfies_its_equation(tmp_path):
    paths = {name: data(f"rail/rail_1357_c60.{name}") for name in "ABCE"}
    keys = "".join(f'{name} = "{path}"\n' for name, path in paths.items())
    text = f'[equation]\nkind = "riccati"\n{keys}[time]\nspan = [0, 4500]\n[output]\ntimes = [4480, 4490]'
    (tmp_path / "rail.toml").write_text(text)
    run(2, "run", tmp_path / "rail.toml", "--out", tmp_path / "out")
    A, B, C, E = (scipy.io.mmread(path.open("rb")).tocsr() for path in paths.values())
    before, X, after = (
        saved(tmp_path / "out" / name) for name in ("snapshots/t=4480.0", "snapshots/t=4490.0", "final")
    )
    K, linear = np.load(tmp_path / "out" / "snapshots/t=4490.0" / "K.npy"), A.T @ X @ E
    assert error(K, B.T @ X @ E) < 1e-12
    assert error(E.T @ (after - before) @ E / 20 - linear - linear.T + K.T @ K, (C.T @ C).toarray()) < 1e-5


def test_info_export_and_convert_need_no_mpi(tmp_path):
    problem = write_problem(tmp_path, PROBLEM.replace("A.mtx", "A.petsc") + "[output]\ntimes = [0.05]")
    (tmp_path / "mpi4py.py").write_text("raise ImportError('no MPI here')")
    laptop = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    run(0, "convert", "A.mtx", "A.petsc", **laptop)
    run(0, "convert", "A.petsc", "A.npy", **laptop)
    assert error(np.load(tmp_path / "A.npy"), A.toarray()) < 1e-15
    run(2, "run", problem, "--out", tmp_path / "out")
    assert "40 x 29" in run(0, "info", "out", **laptop).stdout
    run(0, "export", "out", "X.npz", **laptop)
    run(0, "export", "out", "X.mat", "--time", 0.05, **laptop)
    for X, t in ((np.load(tmp_path / "X.npz"), 0.1), (scipy.io.loadmat(tmp_path / "X.mat"), 0.05)):
        assert error((X["U"] * X["s"].ravel()) @ X["V"].T, exact(t)) < 1e-6
    assert "already exists" in one_message(run(0, "export", "out", "X.npz", code=2, **laptop))
    assert "not a result folder" in one_message(run(0, "info", ".", code=2, **laptop))
    assert "cannot import mpi4py" in one_message(run(0, "example", "heat", code=2, **laptop))
    assert "problem:" in run(0, "doctor", code=2, **laptop).stdout


def test_doctor():
    report = run(0, "doctor").stdout
    assert all(subject in report for subject in ("MPI:", "PETSc:", "solvers:", "BLAS:", "threads:", "ready to run"))


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_terminal_gets_a_bar(ranks):
    reader, terminal = pty.openpty()
    subprocess.run(command(ranks, "example", "heat", "--size", 50), stdout=terminal, timeout=100, check=True)
    assert "\r[" + "#" * 24 + "] 100%" in os.read(reader, 1 << 16).decode()


def test_memory_stays_flat(tmp_path):
    script = """
import resource, sys, numpy as np, scipy.sparse as sparse
from perk_dist import Equation, Source, solve
def resident(): return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize() / 2**20
n = 400
A = sparse.diags([1.0, 1.0, -4.0, 1.0, 1.0], [-20, -1, 0, 1, 20], (n, n))
equation, marks = Equation(A, terms=[Source(np.ones(n), time=np.cos)]), []
solve(equation, (0, 2), step=1e-4, method="euler", out=sys.argv[1], times=np.linspace(0.01, 2, 200),
      callback=lambda row: marks.append(resident()) if row.time in (0.5, 2.0) else None)
for call in range(201):
    solve(equation, (0, 0.1), step=0.1, method="euler", krylov_tolerance=1e-3)
    if call in (20, 200): marks.append(resident())
print([marks[1] - marks[0], marks[3] - marks[2]])
"""
    assert max(json.loads(python(0, "-c", script, tmp_path).stdout)) < 3
