import json
import os
import pty
import resource
import subprocess

import numpy as np
import pytest
import scipy.io
from launch import command, one_message, python, run
from oracles import data, dense, error, heat_error, heat_source, laplacian, riccati_solution
from problems import PROBLEM, A, exact, f, factors, saved, write_problem
from tensors import bumps, by_scipy, kron, kronecker_sum, outer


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


@pytest.mark.parametrize("suffix", ["npz", "mtx", "mat", "csv", "txt"])
def test_convert_writes_the_format_of_the_name(tmp_path, suffix):
    write_problem(tmp_path)
    run(0, "convert", "A.mtx", f"A2.{suffix}", cwd=tmp_path)
    readers = {"npz": scipy.sparse.load_npz, "mtx": scipy.io.mmread, "mat": lambda path: scipy.io.loadmat(path)["X"]}
    read = readers.get(suffix, lambda path: np.loadtxt(path, delimiter="," if suffix == "csv" else None))
    assert np.array_equal(dense(read(tmp_path / f"A2.{suffix}")), A.toarray())


def test_what_convert_refuses(tmp_path):
    (tmp_path / "bad.txt").write_text("1 nan\n")
    (tmp_path / "huge.mtx").write_text("%%MatrixMarket matrix coordinate real general\n30000 30000 1\n1 1 1\n")

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    assert "NaN" in one_message(run(0, "convert", "bad.txt", "bad.npy", code=2, cwd=tmp_path))
    assert "convert writes" in one_message(run(0, "convert", "huge.mtx", "out.h5", code=2, cwd=tmp_path))
    assert "there are 4 GiB" in one_message(
        run(0, "convert", "huge.mtx", "out.npy", code=2, cwd=tmp_path, preexec_fn=limit)
    )
    assert "Windows path" in one_message(run(0, "convert", "C:\\models\\A.mtx", "out.npy", code=2, cwd=tmp_path))


def test_inputs_are_listed_and_a_saved_triangle_needs_a_word(tmp_path):
    problem = write_problem(tmp_path, PROBLEM.replace("A.mtx", "A.petsc"))
    scipy.io.mmwrite(tmp_path / "upper.mtx", scipy.sparse.triu(A))
    run(0, "convert", "upper.mtx", "A.petsc", cwd=tmp_path)
    assert ":symmetric" in one_message(run(2, "run", problem, "--out", tmp_path / "refused", code=2))
    problem.write_text(problem.read_text().replace("A.petsc", "A.petsc:triangular"))
    done = run(2, "run", problem, "--out", tmp_path / ("with:colon" + 230 * "x"))
    assert "read A: A.petsc:triangular, 40 x 40\nread B: B.mtx, 29 x 29\nread left: f.npy, 40 x 2\n" in done.stdout
    assert "estimated error" in done.stdout.splitlines()[-1]


def test_all_times_and_a_steady_state_go_to_one_file(tmp_path):
    control = '[equation]\nkind = "riccati"\nA = "A.mtx"\nB = "f.npy"\nC = "C.npy"\n[time]\nspan = [0, {}]\n'
    np.save(tmp_path / "C.npy", f.T)
    for name, text in {
        "gains": control.format(1) + '[output]\ntimes = [0.01]\nsave = "feedback"',
        "steady": control.format("inf"),
    }.items():
        run(0, "run", write_problem(tmp_path, text), "--out", tmp_path / name)
        run(0, "export", name, f"{name}.npz", "--all", cwd=tmp_path)
        run(0, "plot", name, cwd=tmp_path)
        assert "error estimate" in run(0, "info", name, cwd=tmp_path).stdout
    gains, steady = np.load(tmp_path / "gains.npz"), np.load(tmp_path / "steady.npz")
    assert (sorted(gains), gains["t"].tolist(), steady["t"].tolist()) == (["K", "t"], [0.01, 1], [np.inf])
    assert error(gains["K"][0], f.T @ riccati_solution(A, f, f.T, 0.01)) < 1e-6
    assert error(steady["K"][0], f.T @ scipy.linalg.solve_continuous_are(A.toarray(), f, f @ f.T, np.eye(2))) < 1e-6


def test_a_share_of_an_input_above_2_gib(tmp_path):
    script = """
import numpy as np
from perk_dist.parallel.team import team_of
from perk_dist.reading import matrices
matrices.find = matrices.map_file = lambda *_: None
matrices.read_whole = lambda *_: np.broadcast_to(1.0, (2**20, 520))
assert matrices.read_split(team_of(), None, "wide", None).data.nbytes > 2**31
"""
    python(2, "-c", script)


def test_another_library_s_variable_does_not_lift_the_thread_limit():
    script = """
import numpy, threadpoolctl
from perk_dist.parallel.threads import one_blas_thread
with threadpoolctl.threadpool_limits(2), one_blas_thread():
    pools = threadpoolctl.ThreadpoolController().select(internal_api="openblas").info()
    assert {pool["num_threads"] for pool in pools} == {1}
"""
    # Unset, not empty: LLVM's OpenMP aborts on an empty value.
    others = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    python(0, "-c", script, env=others | {"MKL_NUM_THREADS": "1"})


def test_doctor():
    report = run(0, "doctor").stdout
    assert all(subject in report for subject in ("MPI:", "PETSc:", "solvers:", "BLAS:", "threads:", "ready to run"))


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_terminal_gets_a_bar(ranks):
    reader, terminal = pty.openpty()
    subprocess.run(command(ranks, "example", "heat", "--size", 50), stdout=terminal, timeout=100, check=True)
    shown = os.read(reader, 1 << 16).decode()
    assert "\r[" + "#" * 24 + "] 100%" in shown
    assert " left" in shown
    assert max(len(line.partition("\x1b")[0]) for line in shown.split("\r") if line.startswith("[")) < 80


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


TENSOR = """
[equation]
kind = "tensor"
operators = ["A0.mtx", [{ matrix = "A1.mtx", time = "1 + t" }], "A2.mtx"]
source = [{ factors = ["f0.mtx", "f1.mtx", "f2.mtx"], time = "cos(t)" }]
product = [{ matrices = { 0 = "A0.mtx", 2 = "D.mtx" } }]
[initial]
factors = ["f0.mtx", "f1.mtx", "f2.mtx"]
core = "core.mtx"
[time]
span = [0, END]
tolerance = 1e-4
[krylov]
kind = "adaptive"
"""


def test_a_tensor_from_a_problem_file_is_resumed_on_other_ranks_and_shown(tmp_path):
    shape, problem, out = (14, 11, 9), tmp_path / "problem.toml", tmp_path / "out"
    operators, vectors, D = [0.02 * laplacian(n, 5.0) for n in shape], bumps(shape), np.diag(np.linspace(0, 1, 9))
    files = {f"A{k}": M for k, M in enumerate(operators)} | {f"f{k}": v[:, None] for k, v in enumerate(vectors)}
    for name, M in (files | {"D": D, "core": np.array([[2.0]])}).items():
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", M)
    for ranks, end in ((2, "0.2"), (3, "0.4")):
        problem.write_text(TENSOR.replace("END", end))
        assert "solved 14 x 11 x 9" in run(ranks, "run", problem, "--out", out, "--resume").stdout
    assert "resumed from:    t = 0.2" in run(0, "info", out).stdout
    run(0, "plot", out)
    assert (out / "plots" / "field.png").exists()
    run(0, "export", out, tmp_path / "X.npz")
    exported = np.load(tmp_path / "X.npz")
    X = np.einsum("abc,ia,jb,kc->ijk", *(exported[name] for name in ("core", "U0", "U1", "U2")))
    L, M, F = (
        kronecker_sum(operators) + kron(shape, {0: operators[0], 2: D}),
        kron(shape, {1: operators[1]}),
        outer(vectors),
    )
    reference = by_scipy(lambda t, y: L @ y + t * (M @ y) + np.cos(t) * F.ravel(), 0.4, 2 * F)
    assert np.linalg.norm(X - reference) < 3e-4 * np.linalg.norm(reference)
