import dataclasses
import json
import os
import shutil
import signal

import numpy as np
import pytest
from oracles import ROOT, error, grid, integrate, laplacian, riccati_solution
from problems import A, B, exact, f, g, saved, write_problem
from scipy.linalg import solve_continuous_are

from perk_dist import (
    ComputationError,
    Entrywise,
    Equation,
    InputError,
    LowRank,
    Polynomial,
    Product,
    Source,
    Stopped,
    load,
    riccati,
    solve,
)
from perk_dist.cli.main import main
from perk_dist.integrate.run import State
from perk_dist.parallel import deadline
from perk_dist.storage import solutions
from perk_dist.storage.schema import read_state, stored_state

pytestmark = pytest.mark.mpi
EQUATION = Equation(A, B, [Source(f, g, lambda t: np.exp(4 * t))])
FIXED = {"step": 0.01, "times": [0.015, 0.08]}


def interrupted(team, folder, after, number=signal.SIGUSR1, options=FIXED):
    """The signal reaches the last rank alone."""

    def callback(row):
        if row.time >= after and team.rank == team.size - 1:
            os.kill(os.getpid(), number)

    with pytest.raises(Stopped, match="signal"):
        solve(EQUATION, (0, 0.1), out=folder, resume=True, checkpoint_seconds=0, callback=callback, **options)
    team.comm.Barrier()
    return sorted((folder / "checkpoints").iterdir())


@pytest.mark.parametrize("options", [FIXED, {"times": [0.015, 0.08]}], ids=["fixed", "tolerance"])
def test_a_resumed_run_ends_like_a_whole_one(team, folder, options):
    whole = solve(EQUATION, (0, 0.1), **options)
    assert len(interrupted(team, folder, 0.03, signal.SIGTERM, options)) == 2
    assert not (folder / "final").exists()
    interrupted(team, folder, 0.06, signal.SIGUSR1, options)
    resumed = solve(EQUATION, (0, 0.1), out=folder, resume=True, **options)
    assert error(resumed.final, whole.final.dense()) < 1e-7
    assert np.array_equal(resumed.history["time"], whole.history["time"])
    assert all(error(resumed.snapshots[t], X.dense()) < 1e-7 for t, X in whole.snapshots.items())
    assert 0.06 <= json.loads((folder / "run.json").read_text())["resumed_from"] < 0.08
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


def test_the_time_limit_still_makes_progress(folder):
    for steps in (1, 2):
        with pytest.raises(Stopped, match=f"time limit at t = 0.0{steps}"):
            solve(EQUATION, (0, 0.1), step=0.01, out=folder, resume=True, wall_seconds=1e-3)


def flip(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "bit": lambda path: flip(path / "V.npy", -20),
    "header": lambda path: flip(path / "U.npy", 12),
    "cut": lambda path: os.truncate(path / "U.npy", 200),
    "missing": lambda path: (path / "s.npy").unlink(),
    "meta": lambda path: flip(path / "meta.json", (path / "meta.json").read_text().index("0.05") + 3),
}


@pytest.mark.filterwarnings("ignore:.*damaged")
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(team, folder, once, kind):
    once(DAMAGE[kind], interrupted(team, folder, 0.05)[-1])
    resumed = solve(EQUATION, (0, 0.1), out=folder, resume=True, **FIXED)
    assert "fell back to the checkpoint at t = 0.04" in resumed.warnings[0]
    assert len(resumed.history) == 11
    assert error(resumed.final, solve(EQUATION, (0, 0.1), **FIXED).final.dense()) < 1e-7


def test_nothing_is_touched_if_every_checkpoint_is_damaged(team, folder, once):
    checkpoints = interrupted(team, folder, 0.05)
    for path in checkpoints:
        once(DAMAGE["bit"], path)
    with pytest.raises(InputError, match="no checkpoint is intact"):
        solve(EQUATION, (0, 0.1), out=folder, resume=True, **FIXED)
    assert all(path.exists() for path in (*checkpoints, folder / "snapshots" / "t=0.015"))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"equation": Equation(A * (1 + 1e-15), B, EQUATION.terms)}, "A differs"),
        ({"equation": Equation(A, B, [Source(f, 1.001 * g, EQUATION.terms[0].time)])}, "terms differs"),
        ({"equation": Equation(A, B, [Source(f, g, np.exp)])}, "terms differs"),
        ({"initial": LowRank(f, [1, 1], g)}, "initial value differs"),
        ({"step": 0.005}, "step was 0.01"),
        ({"span": (0, 0.09)}, "span was"),
        ({"times": [0.01]}, "times was"),
    ],
)
def test_a_changed_problem_is_refused(team, folder, change, named):
    interrupted(team, folder, 0.02)
    with pytest.raises(InputError, match=named):
        solve(**{"equation": EQUATION, "span": (0, 0.1), "out": folder, "resume": True, **FIXED, **change})


CHANGING = {
    "reaction": lambda c: Entrywise(lambda t, X: c * X**3),
    "late reaction": lambda c: Entrywise(lambda t, X: c * (0.012 < t < 0.014) * X),
    "pulse": lambda c: Source(f, g, lambda t: 1 + c * (0.012 < t < 0.014)),
    "own term": lambda c: lambda t, X: (c * X.U * X.s, X.V),
}


@pytest.mark.parametrize("term", CHANGING.values(), ids=CHANGING)
def test_functions_are_known_by_what_they_compute(folder, term):
    def run(c, end):
        return solve(Equation(A, B, [term(c)]), (0, end), LowRank(f, [1, 0.5], g), step=0.01, out=folder, resume=True)

    run(-1.0, 0.02)
    with pytest.raises(InputError, match="gives other values"):
        run(-1.1, 0.03)
    assert run(-1.0, 0.03).steps == 3


def test_a_result_stays_what_it_was_when_its_folder_goes_on(folder):
    equation = riccati(A, f[:, :1], f.T)
    results = [solve(equation, (0, 0.05), times=[0.02], out=folder), load(folder)]
    solve(equation, (0, 0.1), times=[0.02], out=folder, resume=True)
    for result in results:
        assert result.history["time"][-1] == 0.05
        for t in (0.02, 0.05):
            X = riccati_solution(A, f[:, :1], f.T, t)
            assert error(result.snapshots[t], X) < 1e-6
            assert error(result.feedback[t], f[:, :1].T @ X) < 1e-6


def test_a_snapshot_that_was_replaced_is_not_read(team, folder, once):
    result = solve(EQUATION, (0, 0.1), times=[0.02], out=folder / "out")
    once(shutil.rmtree, folder / "out")
    solve(Equation(A, B, [Source(f, g)]), (0, 0.1), times=[0.02], out=folder / "out")
    with pytest.raises(InputError, match="replaced"):
        result.snapshots[0.02]


def test_the_time_limit_is_heeded_during_the_set_up(folder, monkeypatch):
    monkeypatch.setattr(deadline, "GRACE_SECONDS", 0.0)
    with pytest.raises(Stopped, match="time limit before the first step"):
        solve(EQUATION, (0, 0.1), out=folder, wall_seconds=1e-6)


def test_a_late_stop_still_saves_the_steps_that_were_done(team, folder, monkeypatch):
    """The signal comes in the midst of a step, and the grace has run out at once."""
    monkeypatch.setattr(deadline, "GRACE_SECONDS", 0.0)

    def term(t, X):
        if t > 0.035:
            os.kill(os.getpid(), signal.SIGUSR1)
            team.check_deadline()
        return 0 * X.U, X.V

    with pytest.raises(Stopped, match=r"signal at t = 0\.04, with a checkpoint"):
        solve(Equation(A, B, [*EQUATION.terms, term]), (0, 0.1), step=0.01, out=folder)


def test_expectation_values_are_exported_and_their_names_are_no_formulas(team, folder, once):
    solve(riccati(A, f[:, :1], f.T), (0, 0.1), out=folder, observables={"-total": np.eye(40)}, save="expectations")
    assert once(main, ["export", str(folder), str(folder / "all.npz")]) == 0
    trace = np.trace(riccati_solution(A, f[:, :1], f.T, 0.1))
    assert np.load(folder / "all.npz")["expectation__total"] == pytest.approx(trace, 1e-6)
    assert (folder / "expectations.csv").read_text().startswith("time,'-total")


def test_a_finished_run_is_returned_or_extended(folder):
    first = solve(EQUATION, (0, 0.05), out=folder)
    assert np.array_equal(solve(EQUATION, (0, 0.05), out=folder, resume=True).final.U, first.final.U)
    longer = solve(EQUATION, (0, 0.1), out=folder, resume=True)
    assert len(longer.history) == longer.steps > first.steps
    assert error(saved(folder / "final"), exact()) < 1e-6


def test_a_failed_write_on_one_rank_keeps_the_last_checkpoint(team, folder, monkeypatch):
    def full(path):
        raise OSError(28, "No space left on device")

    checkpoints = interrupted(team, folder, 0.03)
    with monkeypatch.context() as patch, pytest.raises(ComputationError, match="No space left"):
        if team.rank == team.size - 1:
            patch.setattr(solutions.os, "fsync", full)
        solve(EQUATION, (0, 0.1), out=folder, resume=True, checkpoint_seconds=0, **FIXED)
    team.comm.Barrier()
    assert sorted((folder / "checkpoints").iterdir()) == checkpoints
    assert solve(EQUATION, (0, 0.1), out=folder, resume=True, **FIXED).steps == 11


@pytest.mark.parametrize(("name", "start"), [("result", 0.1), ("checkpoint", 0.05)])
def test_format_version_1_opens_and_resumes(folder, once, name, start):
    """The fixtures were written by version 1.0.0, and must never be regenerated."""
    fixtures = ROOT / "tests" / "fixtures" / "format-1"
    once(shutil.copytree, fixtures, folder, dirs_exist_ok=True)
    problem = once(write_problem, folder / name, (fixtures / "problem.toml").read_text().replace("0.1]", "0.2]"))
    for data in ("A.mtx", "B.mtx", "f.npy", "g.npy"):
        once(shutil.copy, fixtures / data, folder / name)
    assert main(["run", str(problem), "--out", str(folder / name), "--resume"]) == 0
    assert json.loads((folder / name / "run.json").read_text())["resumed_from"] == start
    assert error(saved(folder / name / "final"), exact(0.2)) < 1e-6
    assert error(saved(folder / name / "snapshots" / "t=0.02"), exact(0.02)) < 1e-6
    assert len((folder / name / "history.csv").read_text().splitlines()) == 41


@pytest.mark.parametrize("method", [None, "auto"])
def test_a_checkpoint_of_1_0_with_default_settings_keeps_its_method(team, folder, once, method):
    """Written by version 1.0.0 for EQUATION, and stopped after t = 0.03."""
    once(shutil.copytree, ROOT / "tests" / "fixtures" / "format-1-defaults", folder, dirs_exist_ok=True)
    interrupted(team, folder, 0.06, options={"method": method})
    result = solve(EQUATION, (0, 0.1), out=folder, resume=True, method=method)
    assert json.loads((folder / "run.json").read_text())["settings"]["method"] == "rk4"
    assert len(result.history) == result.steps
    assert error(result.final, exact()) < 1e-6


FORMAT_2 = {
    "complex": (Equation(A, B, [Source(1j * f, g, EQUATION.terms[0].time)]), {}, lambda t: 1j * exact(t)),
    "checked": (EQUATION, {"method": "rk4"}, exact),
    "riccati": (
        riccati(A, f[:, :1], f.T),
        {"observables": {"total": np.eye(40)}},
        lambda t: riccati_solution(A, f[:, :1], f.T, t),
    ),
}


@pytest.mark.parametrize(("kind", "end"), [("checkpoint", 0.1), ("result", 0.2)])
@pytest.mark.parametrize("name", FORMAT_2)
def test_format_version_2_opens_and_resumes(folder, once, name, kind, end):
    """The fixtures were written by version 1.1.0 for the span (0, 0.1), and must never be regenerated."""
    equation, options, solution = FORMAT_2[name]
    once(shutil.copytree, ROOT / "tests" / "fixtures" / "format-2" / f"{name}-{kind}", folder, dirs_exist_ok=True)
    if kind == "result":
        assert error(load(folder).final, solution(0.1)) <= 3 * load(folder).error_estimate < 3e-6
    result = solve(equation, (0, end), times=[0.02], out=folder, resume=True, **options)
    assert json.loads((folder / "run.json").read_text())["resumed_from"] > 0
    assert all(error(result.snapshots[t], solution(t)) < 1e-6 for t in (0.02, end))
    if "observables" in options:
        assert result.expectations["total"][0] == pytest.approx(np.trace(solution(0.02)), 1e-6)


FORCED, STIFF = Source(f, g), Product(laplacian(40) / 100, np.diag(grid(29)))
# The terms of each equation besides the source, their value, and the options.
STEPPING = {
    "product": ([Product(np.diag(grid(40)), np.diag(grid(29)))], lambda X: np.outer(grid(40), grid(29)) * X, {}),
    "pointwise": ([Polynomial([0, 1, 0, -1])], lambda X: X - X**3, {"check": False}),
    "implicit": ([STIFF], lambda X: STIFF.left @ X @ STIFF.right, {"method": "implicit", "check": False}),
    "rebuilt": (
        [Entrywise(lambda t, X: np.sin(X))],
        np.sin,
        {"krylov": "rational", "krylov_size": 8, "poles": [300.0], "step": 0.005, "method": "rk4"},
    ),
}


@pytest.mark.parametrize("name", STEPPING)
def test_checkpoints_of_steps_by_1_1_resume(folder, once, name):
    """Written by version 1.1.0 after t = 0.05, never to be regenerated. The product has a stepping companion."""
    terms, G, options = STEPPING[name]
    once(shutil.copytree, ROOT / "tests" / "fixtures" / "format-2" / f"{name}-checkpoint", folder, dirs_exist_ok=True)
    result = solve(Equation(A, B, [FORCED, *terms]), (0, 0.1), out=folder, resume=True, **options)
    assert 0.05 <= json.loads((folder / "run.json").read_text())["resumed_from"] < 0.1
    assert error(result.final, once(integrate, A, B, lambda t, X: f @ g.T + G(X), (0, 0.1))) < 3e-6


def test_a_checkpoint_of_a_steady_state_by_1_1_resumes(folder, once):
    """Written by version 1.1.0 after its first round."""
    once(shutil.copytree, ROOT / "tests" / "fixtures" / "format-2" / "steady-checkpoint", folder, dirs_exist_ok=True)
    result = solve(riccati(laplacian(150, 6.0), grid(150), np.ones((1, 150))), (0, np.inf), out=folder, resume=True)
    assert json.loads((folder / "run.json").read_text())["resumed_from"] == 0
    X = solve_continuous_are(laplacian(150, 6.0).toarray(), grid(150)[:, None], np.ones((150, 150)), np.eye(1))
    assert error(result.final, X) < 1e-6


def test_the_schema_stores_all_of_a_state_and_keeps_the_released_keys():
    (path,) = (ROOT / "tests" / "fixtures" / "format-2" / "checked-checkpoint").glob("checkpoints/*14/meta.json")
    released = json.loads(path.read_text())["state"]
    stored = stored_state(read_state(released))
    assert len(stored) == len(dataclasses.fields(State))
    assert all(stored[key] == value for key, value in released.items() if key != "companion")
    assert all(stored["companion"][key] == value for key, value in released["companion"].items())
