"""The manual's examples, as they are printed."""

import re
import sys
from collections import Counter

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from launch import run
from oracles import ROOT, error
from problems import PROBLEM, saved, write_problem

import perk_dist

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def follow(page, folder):
    """Saves each file of the page, runs its commands, and returns what they print."""
    printed = []
    (folder / ".venv").symlink_to(sys.prefix)
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE):
        if language in ("python", "toml"):
            (folder / re.match(r"# (\S+)\n", text)[1]).write_text(text)
        elif language == "sh":
            printed.append(run(0, "-ec", text, program="bash", cwd=folder).stdout)
    return printed


def test_the_readme(tmp_path):
    (printed,) = follow("README.md", tmp_path)
    assert 1 < int(printed.split()[0]) < 50


def test_the_problem_file(tmp_path):
    follow("docs/problem-file.md", tmp_path)
    assert np.load(tmp_path / "half.npz")["t"] == 0.5
    assert saved(tmp_path / "result" / "final").shape == (300, 200)


def test_the_python_page(tmp_path):
    (printed,) = follow("docs/python.md", tmp_path)
    assert float(printed.split()[0]) == pytest.approx(0.36, abs=0.02)  # X follows cos(t), 0.05 late


def test_the_tensor_page(tmp_path):
    found, expected = map(float, follow("docs/tensors.md", tmp_path)[0].split()[:2])
    assert found == pytest.approx(expected, rel=1e-5)


def test_the_users_term(tmp_path):
    follow("docs/equations.md", tmp_path)
    problem = write_problem(tmp_path, PROBLEM + '[[equation.term]]\npython = "damping.py:term"')
    run(0, "run", problem, "--out", tmp_path / "damped")
    run(0, "run", write_problem(tmp_path), "--out", tmp_path / "plain")
    assert 1e-4 < error(saved(tmp_path / "damped" / "final"), saved(tmp_path / "plain" / "final")) < 0.1**2 / 2


def test_a_term_and_a_flow_from_outside_the_package(tmp_path):
    (printed,) = follow("docs/architecture.md", tmp_path)
    assert float(printed) < 1e-4


def test_the_worked_examples(tmp_path):
    _, loop, density, logistic, plate, packet, cavity, _ = follow("docs/examples.md", tmp_path)
    grown, held = map(float, plate.split())
    assert grown > 5 and held < 0.05
    for printed, rtol in ((loop, 1e-5), (density, 1e-4), (packet, 1e-4), (cavity, 1e-4)):
        found, expected = map(float, printed.split()[:2])
        assert found == pytest.approx(expected, rel=rtol)
    A, B, C, E = (scipy.sparse.csr_matrix(scipy.io.mmread(tmp_path / f"{name}.mtx")).toarray() for name in "ABCE")
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    K = 1e4 * B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, 1e-4 * np.eye(2))
    assert error(scipy.io.loadmat(tmp_path / "feedback.mat")["K"], K) < 1e-5
    assert float(logistic.split()[0]) == pytest.approx(1 / (1 + 9 * np.exp(-2)), rel=1e-5)


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in perk_dist.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()


def test_imports_point_one_way():
    order = [
        "parallel",
        "linalg",
        "flows",
        "modes",
        "equations",
        "spaces",
        "integrate",
        "paper",
        "choice",
        "storage",
        "solver",
        "control",
        "reading",
        "problem",
        "examples",
        "cli",
    ]
    for place, part in enumerate(order):
        for path in [*ROOT.glob(f"perk_dist/{part}/**/*.py"), *ROOT.glob(f"perk_dist/{part}.py")]:
            assert not set(re.findall(r"(?:from|import) perk_dist\.(\w+)", path.read_text())) & set(order[place + 1 :])


def test_no_constant_has_two_meanings():
    """A reader who has seen one may rely on it elsewhere."""
    names = Counter(
        name
        for path in ROOT.glob("perk_dist/**/*.py")
        for targets in re.findall(r"^([A-Z][A-Z_\d, ]+) = ", path.read_text(), re.MULTILINE)
        for name in targets.split(", ")
    )
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
