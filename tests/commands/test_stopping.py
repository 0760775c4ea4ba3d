"""Signals from outside, and two runs in one folder."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from launch import PERK_DIST, command, one_message, python, run
from oracles import ROOT
from problems import PROBLEM, write_problem

TERM = "import time\ndef term(t, X):\n    open('busy', 'w').close()\n    time.sleep({})\n    return 0 * X.U, X.V\n"


def slow_run(folder, words, pause=0.05, **options):
    """Returns once the run is inside a step."""
    (folder / "slow.py").write_text(TERM.format(pause))
    write_problem(folder, f'{PROBLEM}step = 1e-4\n[[equation.term]]\npython = "slow.py:term"')
    process = subprocess.Popen(
        words, cwd=folder, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **options,
    )  # fmt: skip
    while not (folder / "busy").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)
    return process


def stopped(folder):
    return json.loads((folder / "out" / "run.json").read_text())["status"] == "stopped" and any(
        folder.glob("out/checkpoints/step-*")
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint(tmp_path, number):
    process = slow_run(tmp_path, command(0, "run", "problem.toml", "--out", "out"))
    process.send_signal(number)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 75
    assert stopped(tmp_path)


def test_a_second_ctrl_c_ends_the_run_at_once(tmp_path):
    process = slow_run(tmp_path, command(0, "run", "problem.toml", "--out", "out"), pause=200)
    for _ in range(2):
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == -signal.SIGINT


def test_a_handler_that_a_library_has_replaced_is_restored():
    script = """
import ctypes, os, signal
from perk_dist.parallel.signals import stop_requests
with stop_requests():
    ctypes.CDLL(None).signal(signal.SIGTERM, 0)
    with stop_requests() as received:
        os.kill(os.getpid(), signal.SIGTERM)
        assert received == ["SIGTERM"]
"""
    python(0, "-c", script)


def descendants(pid):
    children = [
        int(child) for task in Path(f"/proc/{pid}/task").iterdir() for child in (task / "children").read_text().split()
    ]
    return [pid, *(other for child in children for other in descendants(child))]


def test_the_batch_scripts_leave_the_ranks_time_to_finish_a_step(tmp_path):
    """As at scancel, the shell, mpirun and the ranks all get the signal. A step takes longer than mpirun would wait."""
    site = {
        "PERK_DIST_SLURM": ROOT / "slurm",
        "PERK_DIST_VENV": PERK_DIST.parent.parent,
        "PERK_DIST_LAUNCHER": "mpirun",
        "SLURM_NTASKS": "2",
    }
    script = ". $PERK_DIST_SLURM/common.sh; wall_option() { :; }; run_problem problem.toml out"
    process = slow_run(tmp_path, ["bash", "-c", script], 0.5, env=os.environ | site)
    for pid in descendants(process.pid):
        os.kill(pid, signal.SIGTERM)
    assert process.wait(100) == 75
    assert stopped(tmp_path)


def test_a_run_on_another_host_keeps_the_folder_without_a_lock_across_nodes(tmp_path):
    script = """
import fcntl, socket, sys
fcntl.flock = lambda *_: None
socket.gethostname = lambda: "elsewhere"
from perk_dist.cli.main import main
sys.exit(main(["run", "problem.toml", "--out", "out"]))
"""
    process = slow_run(tmp_path, [sys.executable, "-c", script])
    try:
        assert "another run" in one_message(
            run(0, "run", "problem.toml", "--out", "out", "--resume", code=2, cwd=tmp_path)
        )
    finally:
        process.terminate()
        process.communicate(timeout=60)
    assert not (tmp_path / "out" / ".lease").exists()
