"""The batch scripts on a real one-node SLURM."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from launch import run
from oracles import ROOT, error
from problems import PROBLEM, exact, saved, write_problem

pytestmark = pytest.mark.skipif(
    not os.environ.get("CI") and (os.geteuid() != 0 or not shutil.which("slurmctld")),
    reason="needs root, and scripts/local-slurm install",
)
SUBMIT = f"{ROOT}/slurm/submit --ntasks=2 --time=1"
WAIT = 'while [ -n "$(squeue --noheader)" ]; do sleep 0.5; done'


def on_slurm(folder, script, **site):
    environment = os.environ | {"PERK_DIST_VENV": str(Path(sys.executable).parent.parent)} | site
    return run(
        0, "bash", "-ec", script, program=ROOT / "scripts" / "local-slurm", cwd=folder, env=environment, timeout=220
    )


def test_a_job_that_cannot_finish_in_its_limit_requeues_itself(tmp_path):
    # 62 steps of a second each, in a job of one minute.
    (tmp_path / "slow.py").write_text("import time\ndef term(t, X):\n    time.sleep(0.2)\n    return 0 * X.U, X.V\n")
    write_problem(tmp_path, f'{PROBLEM}step = {0.1 / 62}\nmethod = "rk4"\n[[equation.term]]\npython = "slow.py:term"')
    on_slurm(tmp_path, f"{SUBMIT} --output=log {ROOT}/slurm/requeue.sbatch problem.toml out; {WAIT}")
    log = (tmp_path / "log").read_text()
    assert "stopped by the time limit" in log
    assert "requeueing" in log
    assert json.loads((tmp_path / "out" / "run.json").read_text())["resumed_from"] > 0
    assert error(saved(tmp_path / "out" / "final"), exact()) < 1e-7


@pytest.mark.parametrize(("launcher", "mode"), [("mpirun", "strong"), ("srun --mpi=pmix", "weak")])
def test_single_runs_and_scaling_studies(tmp_path, launcher, mode):
    write_problem(tmp_path)
    what = "--problem problem.toml --repeats 2" if mode == "strong" else "--size 500 --repeats 1"
    scaling = f"{sys.executable} {ROOT}/scripts/scaling.py {mode} --ranks 1 2 {what} --out study --slurm=--time=1"
    on_slurm(
        tmp_path, f"{SUBMIT} --wait {ROOT}/slurm/run.sbatch problem.toml out; {scaling}", PERK_DIST_LAUNCHER=launcher
    )
    assert json.loads((tmp_path / "out" / "run.json").read_text())["ranks"] == 2
    assert error(saved(tmp_path / "out" / "final"), exact()) < 1e-6
    rows = (tmp_path / "study" / f"{mode}.csv").read_text().splitlines()
    sizes = [len(exact())] * 2 if mode == "strong" else [500, 1000]
    assert [row.split(",")[:2] for row in rows[1:]] == [["1", str(sizes[0])], ["2", str(sizes[1])]]
    assert (tmp_path / "study" / f"{mode}-2.2" / "final").exists() == (mode == "strong")
    assert (tmp_path / "study" / f"{mode}.png").exists()


SLOW = "import time\ndef term(t, X):\n    time.sleep(0.02)\n    return 0 * X.U, X.V\n"
SLOW_PROBLEM = f"""{PROBLEM}step = 0.002
method = "rk4"
[output]
checkpoint_seconds = 0
[[equation.term]]
python = "slow.py:term"
"""
STARTED = "until [ -d out/checkpoints ]; do sleep 0.2; done"


def test_a_single_run_that_slurm_requeues_goes_on_and_keeps_its_log(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW)
    write_problem(tmp_path, SLOW_PROBLEM)
    submit = f"job=$({SUBMIT} --parsable --requeue --output=log {ROOT}/slurm/run.sbatch problem.toml out)"
    on_slurm(tmp_path, f"{submit}; {STARTED}; scontrol requeue $job; {WAIT}")
    assert (tmp_path / "log").read_text().count("read A:") == 2
    assert json.loads((tmp_path / "out" / "run.json").read_text())["resumed_from"] > 0
    assert error(saved(tmp_path / "out" / "final"), exact()) < 1e-7


def test_a_task_of_an_array_requeues_itself_alone(tmp_path):
    """The last task, whose job ID is the array's, stops once with exit code 75."""
    launcher = tmp_path / "launcher"
    launcher.write_text(
        "#!/bin/sh\necho $SLURM_ARRAY_TASK_ID >>starts\n"
        '[ "$SLURM_ARRAY_TASK_ID${SLURM_RESTART_COUNT:-0}" != 20 ] || exit 75\nsleep 4\n'
    )
    launcher.chmod(0o755)
    submit = f"{ROOT}/slurm/submit --time=1 --array=1-2 {ROOT}/slurm/requeue.sbatch problem.toml out"
    on_slurm(tmp_path, f"{submit}; {WAIT}", PERK_DIST_LAUNCHER=str(launcher))
    assert sorted((tmp_path / "starts").read_text().split()) == ["1", "2", "2"]


@pytest.mark.parametrize("launcher", ["mpirun", "srun --mpi=pmix"])
def test_a_job_that_is_cancelled_saves_and_stays_away(tmp_path, launcher):
    (tmp_path / "slow.py").write_text(SLOW.replace("time.sleep(0.02)", "time.sleep(0.3)"))
    write_problem(tmp_path, SLOW_PROBLEM.replace("checkpoint_seconds = 0", ""))
    submit = f"job=$({SUBMIT} --parsable --output=log {ROOT}/slurm/requeue.sbatch problem.toml out)"
    started = "until [ -f out/run.json ]; do sleep 0.2; done"
    on_slurm(tmp_path, f"{submit}; {started}; scancel $job; {WAIT}", PERK_DIST_LAUNCHER=launcher)
    assert "requeueing" not in (tmp_path / "log").read_text()
    assert json.loads((tmp_path / "out" / "run.json").read_text())["status"] == "stopped"
    assert any(tmp_path.glob("out/checkpoints/step-*"))
