import csv
import json
from pathlib import Path

import pytest
import scipy.io
from launch import python
from problems import PROBLEM, A, write_problem

SCALING = Path(__file__).parents[2] / "scripts" / "scaling.py"


def study(folder, *arguments):
    python(0, SCALING, "strong", "--out", folder, *arguments)
    return list(csv.DictReader((folder / "strong.csv").read_text().splitlines()))


def test_a_study_never_reuses_a_run_of_another_size(tmp_path):
    study(tmp_path, "--size", 255, "--ranks", 1, "--repeats", 1)
    assert [row["size"] for row in study(tmp_path, "--size", 511, "--ranks", 1, 2, "--repeats", 1)] == ["511", "511"]
    assert json.loads((tmp_path / "strong-1" / "run.json").read_text())["shape"] == [255, 255]


def test_a_study_of_a_problem_file_repeats_its_runs_and_sees_new_data(tmp_path):
    write_problem(tmp_path, PROBLEM + '[krylov]\nkind = "adaptive"\n')
    arguments, out = ("--problem", tmp_path / "problem.toml", "--ranks", 2), tmp_path / "study"
    [row] = study(out, *arguments, "--repeats", 2)
    runs = [json.loads((out / name / "run.json").read_text()) for name in ("strong-2", "strong-2.2")]
    assert [float(row[f"seconds_{end}"]) for end in ("least", "greatest")] == sorted(r["solve_seconds"] for r in runs)
    phases = list(row)[5 : list(row).index("other") + 1]
    assert sum(float(row[phase]) for phase in phases) == pytest.approx(float(row["seconds"]))
    assert all(float(row[f"{p}_least"]) <= float(row[p]) + 1e-9 <= float(row[f"{p}_greatest"]) + 2e-9 for p in phases)
    assert 1e7 < float(row["memory_least"]) <= float(row["memory_greatest"]) < 1e10
    assert int(row["columns"]) > 0
    assert (out / "strong.png").exists()
    assert study(out, *arguments, "--repeats", 2) == [row]
    scipy.io.mmwrite(tmp_path / "A.mtx", 2 * A)
    assert float(study(out, *arguments, "--repeats", 1)[0]["seconds"]) not in [r["solve_seconds"] for r in runs]


def test_a_problem_file_has_no_weak_study(tmp_path):
    done = python(0, SCALING, "weak", "--problem", "problem.toml", "--out", tmp_path, code=2)
    assert "one size" in done.stderr
