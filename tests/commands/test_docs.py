"""The manual's examples, as they are printed."""

import re
from collections import Counter

import manual
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from launch import one_message, python, run
from manual import PAGES
from oracles import ROOT, error
from problems import PROBLEM, saved, write_problem

import perk_dist

TUTORIALS = "dye-plots-field.png"  # which the README shows too
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def agrees(found, shown):
    """Another stack may change a rank a little, an estimate by some factor, and the last digits of a value."""
    mantissa, _, exponent = shown.partition("e")
    if "." in mantissa:
        return abs(float(found) - float(shown)) <= 3 * 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
    return float(found) <= 10 * float(shown) if exponent else abs(int(found) - int(shown)) <= 1 + 0.15 * abs(int(shown))


def follow(page, folder):
    """Runs the page, holds it to the output and the pictures that it shows, and returns what its commands print."""
    found = manual.follow(ROOT / page, folder)
    for printed, shown in found:
        if shown is not None:
            ours, theirs = NUMBER.split(printed), NUMBER.split(shown)
            assert shown and ours[::2] == theirs[::2] and all(map(agrees, ours[1::2], theirs[1::2])), (printed, shown)
    drawn = {place.name for place in manual.pictures(ROOT / page, folder).values()}
    assert set(re.findall(r"figures/(\S+\.png)", (ROOT / page).read_text())) <= drawn | {"factors.png", TUTORIALS}
    return [printed for printed, _ in found]


@pytest.mark.parametrize("page", ["tutorial", "methods"])
def test_a_page_shows_what_it_does(page, tmp_path):
    assert follow(f"docs/{page}.md", tmp_path)


@pytest.mark.timeout(600)
def test_the_fields_page(tmp_path):
    landau = next(printed for printed in follow("docs/fields.md", tmp_path) if "the rate is" in printed)
    assert float(landau.split()[-1]) == pytest.approx(-0.1533, rel=0.02)


def test_a_controller_steadies_the_beam(tmp_path):
    (printed,) = follow("docs/control.md", tmp_path)
    free, held = (float(line.split()[-2]) for line in printed.splitlines())
    assert free > 0.8 and held < 0.05


def test_a_controller_from_a_small_model_holds_the_whole_plant(tmp_path):
    made, tried = follow("docs/reduction.md", tmp_path)
    grown, held = (float(line.split()[-1]) for line in tried.splitlines())
    assert grown > 10 and abs(held) < 0.01
    model, matlab = np.load(tmp_path / "small" / "model.npz"), scipy.io.loadmat(tmp_path / "small" / "model.mat")
    V, B, C = np.load(tmp_path / "small" / "V.npy"), *(scipy.io.mmread(tmp_path / f"{name}.mtx") for name in "BC")
    assert np.array_equal(model["A"], matlab["A"]) and np.allclose(C @ V, model["C"])
    assert np.allclose(np.load(tmp_path / "small" / "W.npy").T @ B, model["B"])
    assert float(made.split()[-1]) < 0.07  # the largest error, a hundredth of the largest response
    for arguments, message in [
        (["--out", "small"], "already holds a model"),
        (["--out", "other", "--kind", "lyapunov"], "not stable"),
        (["--out", "other", "--order", 0], "order must be positive"),
    ]:
        assert message in one_message(run(0, "reduce", "plate.toml", *arguments, cwd=tmp_path, code=2))


def test_the_readme(tmp_path):
    (printed,) = follow("README.md", tmp_path)
    assert 1 < int(printed.split()[1].strip(",")) < 50


def test_the_problem_file(tmp_path):
    follow("docs/problem-file.md", tmp_path)
    assert np.load(tmp_path / "half.npz")["t"] == 0.5
    assert saved(tmp_path / "result" / "final").shape == (300, 200)


def test_the_python_page(tmp_path):
    (printed,) = follow("docs/python.md", tmp_path)
    assert float(printed.split()[0]) == pytest.approx(0.36, abs=0.02)  # X follows cos(t), 0.05 late


def test_the_tensor_page(tmp_path):
    cube, _, chain, cascade, rods = follow("docs/tensors.md", tmp_path)
    for printed, rtol in ((cube, 1e-5), (chain, 3e-3), (cascade, 1e-3), (f"{rods} 0.0125", 1e-3)):
        found, expected = map(float, printed.split())
        assert found == pytest.approx(expected, rel=rtol)


def test_the_users_term(tmp_path):
    follow("docs/equations.md", tmp_path)
    problem = write_problem(tmp_path, PROBLEM + '[[equation.term]]\npython = "damping.py:term"')
    run(0, "run", problem, "--out", tmp_path / "damped")
    run(0, "run", write_problem(tmp_path), "--out", tmp_path / "plain")
    assert 1e-4 < error(saved(tmp_path / "damped" / "final"), saved(tmp_path / "plain" / "final")) < 0.1**2 / 2


def test_a_term_a_flow_and_a_reduced_solver_from_outside_the_package(tmp_path):
    (printed,) = follow("docs/architecture.md", tmp_path)
    (_, stepped), (steps, exact) = (line.split()[-3::2] for line in printed.splitlines())
    assert max(float(stepped), float(exact)) < 1e-4 and steps == "1"


@pytest.mark.timeout(600)
def test_the_worked_examples(tmp_path):
    _, loop, density, logistic, plate, packet, cavity, _ = follow("docs/examples.md", tmp_path)
    grown, held = (float(line.split()[-1]) for line in plate.splitlines())
    assert grown > 5 and held < 0.05
    for printed, rtol in ((loop, 1e-5), (density, 1e-4), (packet, 1e-4), (cavity, 1e-4)):
        found, expected = map(float, printed.split()[:2])
        assert found == pytest.approx(expected, rel=rtol)
    A, B, C, E = (scipy.sparse.csr_matrix(scipy.io.mmread(tmp_path / f"{name}.mtx")).toarray() for name in "ABCE")
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    K = 1e4 * B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, 1e-4 * np.eye(2))
    assert error(scipy.io.loadmat(tmp_path / "feedback.mat")["K"], K) < 1e-5
    assert float(logistic.split()[0]) == pytest.approx(1 / (1 + 9 * np.exp(-2)), rel=1e-5)


def test_the_reference_is_that_of_the_docstrings_and_its_examples_run(tmp_path):
    script = f"""
import doctest, sys, numpy, perk_dist
sys.path.append({str(ROOT / "scripts")!r})
import manual
open("reference.md", "w").write(manual.reference())
names, runner = {{name: getattr(perk_dist, name) for name in perk_dist.__all__}}, doctest.DocTestRunner()
for name, item in names.items():
    test = doctest.DocTestParser().get_doctest(item.__doc__, names | {{"np": numpy}}, name, None, None)
    assert test.examples, name
    runner.run(test)
sys.exit(runner.failures)
"""
    python(0, "-c", script, cwd=tmp_path)
    page = (ROOT / "docs" / "reference.md").read_text()
    assert (tmp_path / "reference.md").read_text() == page, "run scripts/manual.py"
    assert sorted(re.findall(r"^### (\w+)", page, re.MULTILINE)) == sorted(perk_dist.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()


def test_imports_point_one_way():
    order = [
        "cores",
        "parallel",
        "linalg",
        "reduced",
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
