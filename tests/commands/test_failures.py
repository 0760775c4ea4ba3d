import json
import os
import random
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from launch import command, one_message, run
from oracles import error
from problems import PROBLEM, saved, write_problem

CHECKPOINTED = PROBLEM + "step = 0.01\n[output]\ncheckpoint_seconds = 0\n"


def steps_saved(out):
    return max((int(path.name[5:]) for path in out.glob("checkpoints/step-*")), default=0)


def test_sigkill_at_random_moments(tmp_path):
    """With a checkpoint at each step, most of the time goes into writing them."""
    output = "[output]\ntimes = [0.003, 0.01, 0.02, 0.05]\n"
    run(0, "run", write_problem(tmp_path, f"{PROBLEM}step = 0.0002\n{output}"), "--out", tmp_path / "whole")
    problem, out = write_problem(tmp_path, f"{PROBLEM}step = 0.0002\n{output}checkpoint_seconds = 0"), tmp_path / "out"
    choose, inside_writes = random.Random(0), 0
    for kill in range(20):
        before, words = steps_saved(out), command(kill % 3 + 1, "run", problem, "--out", out, "--resume")
        with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as launcher:
            while steps_saved(out) < before + 2 and launcher.poll() is None:
                time.sleep(0.002)
            time.sleep(choose.uniform(0, 0.05))
            assert launcher.poll() is None
            for pid in Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split():
                with suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)
            launcher.kill()
        inside_writes += any(out.glob("checkpoints/.*.partial"))
    run(0, "run", write_problem(tmp_path, f"{PROBLEM}step = 0.0002\n{output}"), "--out", out, "--resume")
    assert inside_writes > 0
    for name in ("final", *(f"snapshots/t={t}" for t in (0.003, 0.01, 0.02, 0.05))):
        assert error(saved(out / name), saved(tmp_path / "whole" / name)) < 1e-7
    times = [
        np.loadtxt(folder / "history.csv", delimiter=",", skiprows=1)[:, 0] for folder in (out, tmp_path / "whole")
    ]
    assert np.array_equal(*times)


def resumes(problem, out):
    run(2, "run", problem, "--out", out, "--resume")
    return json.loads((out / "run.json").read_text())["resumed_from"]


@pytest.mark.parametrize("afterwards", ["pass", "X.comm.Barrier()"], ids=["local", "collective"])
def test_an_exception_on_one_rank_ends_all(tmp_path, afterwards):
    (tmp_path / "own.py").write_text(
        "import os\ndef term(t, X):\n    if t > 0.045 and X.comm.rank == 1 and 'FAIL' in os.environ:\n"
        f"        raise KeyError('my mistake')\n    {afterwards}\n    return X.U * X.s, X.V\n"
    )
    problem = write_problem(tmp_path, CHECKPOINTED + '[[equation.term]]\npython = "own.py:term"')
    done = run(3, "run", problem, "--out", tmp_path / "out", code=3, timeout=60, env=os.environ | {"FAIL": "1"})
    assert "my mistake" in one_message(done)
    assert resumes(problem, tmp_path / "out") == 0.04


def test_a_failed_solve_ends_all(tmp_path):
    problem, out = write_problem(tmp_path, CHECKPOINTED), tmp_path / "out"
    assert "time limit" in one_message(run(3, "run", problem, "--out", out, "--wall-seconds", 0.01, code=75))
    done = run(
        3, "run", problem, "--out", out, "--resume", "--", "-right_pc_type", "none", "-right_ksp_max_it", 1, code=3
    )
    assert "-right_ failed with DIVERGED" in one_message(done)
    assert resumes(problem, out) == 0.01


def test_a_full_disk_ends_all(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=160k", "tmpfs", disk]).returncode:
        pytest.skip("cannot mount a small file system")
    try:
        problem = write_problem(tmp_path, CHECKPOINTED + "times = [0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08]")
        assert "No space left" in one_message(run(3, "run", problem, "--out", disk / "out", code=3))
        subprocess.run(["mount", "-o", "remount,size=10m", disk], check=True)
        assert resumes(problem, disk / "out") > 0
    finally:
        subprocess.run(["umount", disk], check=True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["run", "missing.toml", "--out", "out"], "cannot read missing.toml"),
        (["run", "missing.toml"], "--out"),
        (["example", "heat", "--size", 10**15], "too large"),
        (["example", "heat", "--step", 1e-12], "limit is 1e+09"),
        (["example", "heat", "--", "-left_pc_type", "nonsense"], "-left_"),
    ],
)
def test_bad_input_under_mpirun(tmp_path, words, cause):
    assert cause in one_message(run(3, *words, code=2, cwd=tmp_path))


def test_a_foreign_launcher_is_detected(tmp_path):
    foreign = os.environ | {"PMI_RANK": "0", "PMI_SIZE": "4"}
    assert "launcher" in one_message(run(0, "example", "heat", "--out", tmp_path / "out", code=2, env=foreign))
    assert not (tmp_path / "out").exists()
