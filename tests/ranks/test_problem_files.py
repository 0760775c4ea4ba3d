import json
import re

import numpy as np
import problems
import pytest
import scipy.io
import scipy.sparse as sparse
from oracles import error, integrate, mass_matrix, riccati_solution
from problems import PROBLEM, A, B, exact, f, g, saved, write_problem

from perk_dist.cli.main import main

pytestmark = pytest.mark.mpi


@pytest.fixture
def run(folder, once, team, capsys):
    """Returns the exit code, and what all ranks wrote to stderr."""

    def write(text, files):
        write_problem(folder)
        (folder / "problem.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        for name, content in files.items():
            if isinstance(content, str):
                (folder / name).write_text(content)
            else:
                {"npy": np.save, "mtx": scipy.io.mmwrite, "mat": scipy.io.savemat}[name[-3:]](folder / name, content)

    def run(text=PROBLEM, files=None, out="out"):
        once(write, text, files or {})
        code = main(["run", str(folder / "problem.toml"), "--out", str(folder / out)])
        return code, "".join(team.comm.allgather(capsys.readouterr().err))

    return run


def test_the_result_folder(run, folder):
    assert run(PROBLEM + "[output]\ntimes = [0.03]\n") == (0, "")
    out = folder / "out"
    assert error(saved(out / "final"), exact()) < 1e-6
    assert error(saved(out / "snapshots" / "t=0.03"), exact(0.03)) < 1e-6
    U, s, V = problems.factors(out / "final")
    assert abs(U.T @ U - np.eye(len(s))).max() + abs(V.T @ V - np.eye(len(s))).max() < 1e-13
    summary, history = (
        json.loads((out / "run.json").read_text()),
        np.genfromtxt(out / "history.csv", delimiter=",", names=True),
    )
    assert (summary["format_version"], summary["resumed_from"], summary["steps"]) == (4, None, len(history))
    assert summary["solve_seconds"] >= sum(summary["phase_seconds"].values()) > 0
    assert history["time"][-1] == 0.1


@pytest.mark.parametrize(
    "text",
    [
        PROBLEM.encode("utf-8-sig"),
        PROBLEM.replace("\n", "\r\n").encode("utf-16"),
        PROBLEM.replace("sylvester", "Sylvester").replace("exp(4*t)", "EXP(4*T)").replace("f.npy", "F.NPY")
        + 'method="RK3"',
        PROBLEM.replace("exp(4*t)", "e^(2*t) * max(0, sqrt(exp(4*t))) * (t >= 0)"),
    ],
    ids=["bom", "utf-16", "case", "expression"],
)
def test_other_spellings(run, folder, text):
    assert run(text) == (0, "")
    assert error(saved(folder / "out" / "final"), exact()) < 1e-6


@pytest.mark.parametrize("start", ['matrix = "X0.npy"', 'left = "f.npy"\nright = "g.npy"\nweights = "s.txt"'])
def test_initial_values(run, folder, start):
    X0 = (f * [2, -1]) @ g.T
    assert run(f"{PROBLEM}[initial]\n{start}", {"X0.npy": X0, "s.txt": "2 -1"}) == (0, "")
    assert error(saved(folder / "out" / "final"), exact(X0=X0)) < 1e-6


def test_every_kind_of_term(run, folder):
    terms = 'E = "E.mtx"\npolynomial = [0, 1, -1]\nentrywise = "sin(X) + t"\n[[equation.product]]\nleft = "E.mtx"\n'
    terms += '[[equation.term]]\npython = "own.py:decay"\n[[equation.source]]'
    E, own = mass_matrix(40), "def decay(t, X):\n    return -3 * X.U * X.s, X.V\n"
    text = PROBLEM.replace("[[equation.source]]", terms).replace("0.1]", "0.01]") + "tolerance = 1e-4"
    assert run(text, {"E.mtx": E, "own.py": own}) == (0, "")
    reference = integrate(
        A, B, lambda t, X: np.exp(4 * t) * f @ g.T - 2 * X - X**2 + np.sin(X) + t + E @ X, (0, 0.01), E=E
    )
    assert error(saved(folder / "out" / "final"), reference) < 1e-4


def test_control_models_in_a_mat_file(run, folder):
    model = {"model.mat": {"A": A, "B": np.uint8(100 * abs(f[:, 1])), "C": f.T, "Q": np.diag([1.0, 3.0])}}
    start, span = '[equation]\nA = "model.mat:A"\nC = "model.mat:C"\n', "\n[time]\nspan = [0, 0.1]"
    assert run(start + 'kind = "riccati"\nB = "model.mat:B"\nQ = "model.mat:Q"\nR = 50' + span, model) == (0, "")
    reference = riccati_solution(A, model["model.mat"]["B"][:, None], f.T, 0.1, Q=np.diag([1.0, 3.0]), R=50)
    assert error(saved(folder / "out" / "final"), reference) < 1e-6
    assert run(start + 'kind = "lyapunov"\ntranspose = True' + span, model, "gramian") == (0, "")
    assert error(saved(folder / "gramian" / "final"), problems.linear_solution(A.T, A, f @ f.T, 0.1)) < 1e-6


def last_entry(value):
    return np.vstack([f[:-1], [[1, value]]])


BAD = [
    (PROBLEM, {"f.npy": f[:-2]}, "f.npy) has 38 rows, but the equation needs 40"),
    (PROBLEM, {"g.npy": g[:, 0]}, "f.npy) has 2 columns, but the right one (g.npy) has 1"),
    (PROBLEM, {"A.mtx": A[:, :-1]}, "A.mtx) is 40 x 39, but must be square"),
    (PROBLEM, {"f.npy": last_entry(np.nan)}, "f.npy) contains NaN"),
    (PROBLEM, {"f.npy": last_entry(np.inf)}, "f.npy) contains Inf"),
    (PROBLEM, {"B.mtx": B + sparse.diags([0] * 28 + [np.inf])}, "B.mtx) contains Inf"),
    (PROBLEM, {"f.npy": np.array(["a"] * 40)}, "f.npy) does not hold numbers"),
    (PROBLEM, {"f.npy": np.ones((40, 2, 2))}, "f.npy has 3 dimensions"),
    (PROBLEM, {"A.mtx": "%%MatrixMarket matrix coordinate real general\n9000000000 9000000000 1\n1 1 1"}, "too large"),
    (PROBLEM.replace("A.mtx", "missing.mtx"), {}, "missing.mtx does not exist"),
    (PROBLEM.replace('"A.mtx"', "3"), {}, "A must be the name of a file"),
    (PROBLEM.replace('right = "g.npy"', ""), {}, "needs a right factor"),
    (PROBLEM.replace('B = "B.mtx"', 'B = "B.mtx"\nE = "B.mtx"'), {}, "E (B.mtx) is 29 x 29"),
    (PROBLEM.replace('B = "B.mtx"', ""), {}, "needs the key 'B'"),
    (PROBLEM.replace('B = "B.mtx"', 'B = "B.mtx"\nR = 1'), {}, "unknown key 'R' in [equation] of kind sylvester"),
    (PROBLEM.replace("sylvester", "silvester"), {}, "did you mean 'sylvester'"),
    (PROBLEM.replace("exp(4*t)", "__import__('os')"), {}, "time = "),
    (PROBLEM.replace("exp(4*t)", "t.real"), {}, "not allowed"),
    (PROBLEM.replace("0.0, 0.1", "1.0, 0.1"), {}, "span must be"),
    (PROBLEM + "tolerence = 1e-6", {}, "did you mean 'tolerance'"),
    (PROBLEM + "fixed = 3", {}, "it belongs in [rank]"),
    (PROBLEM + "[ranks]", {}, "did you mean 'rank'"),
    (PROBLEM + "step = 0.1\ntolerance = 1e-3", {}, "step and tolerance conflict"),
    (PROBLEM + "step = -1", {}, "step must be positive"),
    (PROBLEM + "step = nan", {}, "step must be a finite number"),
    (PROBLEM + "step = 0,1", {}, "decimal comma"),
    (PROBLEM + "c2 = 0", {}, "c2 must be positive"),
    (PROBLEM + "[rank]\nfixed = 3\nmax = 5", {}, "fixed rank conflicts"),
    (PROBLEM + "[rank]\nfixed = 2.5", {}, "whole number"),
    (PROBLEM + '[krylov]\nkind = "extended"\npoles = [1]', {}, "poles conflict"),
    (PROBLEM + '[krylov]\nkind = "rational"', {}, "A is not symmetric"),
    (PROBLEM + '[krylov]\nkind = "rational"', {}, "needs krylov_size"),
    (PROBLEM + '[krylov]\nkind = "extended"\nsize = 1_000_000_000', {}, "the limit is 100000"),
    (PROBLEM + "[output]\ntimes = [0.2]", {}, "times must lie in the span"),
    (PROBLEM + '[output]\nwall_seconds = "1h"', {}, "wall_seconds must be a finite number"),
    (PROBLEM + '[initial]\nleft = "f.npy"\nright = "g.npy"\nweights = [1, 2, 3]', {}, "weights must be a list of 2"),
    (PROBLEM + '[[equation.term]]\npython = "nowhere.py:f"', {}, "cannot load nowhere.py:f"),
    ("[equation", {}, "not valid TOML"),
]


@pytest.mark.parametrize(("text", "files", "cause"), BAD, ids=[cause for *_, cause in BAD])
def test_bad_input_gets_one_message_and_leaves_nothing(run, folder, text, files, cause):
    code, message = run(text, files)
    assert (code, message.count("\n")) == (2, 1), message
    assert cause in message
    assert not (folder / "out").exists()


def test_an_unwritable_folder(run):
    code, message = run(out="A.mtx/out")
    assert (code, message.count("\n")) == (2, 1)
    assert "cannot write to the output folder" in message


def test_a_result_is_never_overwritten(run, folder):
    assert run()[0] == 0
    code, message = run(PROBLEM.replace("4*t", "t"))
    assert code == 2
    assert "already holds a result" in message
    assert error(saved(folder / "out" / "final"), exact()) < 1e-6


def test_a_word_settles_a_table_and_the_run_says_what_it_left_out(folder, once, team, capsys):
    """Its first line may be labels or data."""
    problem = once(write_problem, folder, PROBLEM.replace("f.npy", "f.csv:header"))
    once(np.savetxt, folder / "f.csv", f, delimiter=",", header="0,1", comments="")
    assert main(["run", str(problem), "--out", str(folder / "out")]) == 0
    assert "f.csv:header, 40 x 2; left out line(s) 1 as headers" in team.share(capsys.readouterr().out)
    assert error(saved(folder / "out" / "final"), exact()) < 1e-6


def test_a_misspelt_petsc_option_is_named(run, petsc_options):
    petsc_options(left_ksp_tpye="cg", left_pc_type="bjacobi")
    code, message = run()
    assert (code, message.count("\n")) == (0, 1)
    assert "-left_ksp_tpye had no effect" in message


def told(folder, once, team, capsys):
    more = 'tolerance = 1e-3\n[[equation.product]]\nleft = "A.mtx"\n[krylov]\nkind = "adaptive"\n'
    problem = once(write_problem, folder, PROBLEM + more)
    assert main(["run", str(problem), "--out", str(folder / "out"), "--verbose"]) == 0
    return team.comm.allgather(capsys.readouterr().out)


def test_verbose_tells_of_each_round(folder, once, team, capsys):
    first, *others = told(folder, once, team, capsys)
    assert re.search(r"^flow: steps over the whole span in each round", first, re.MULTILINE), first
    assert re.search(r"^round: \d+ columns; .* from the round before", first, re.MULTILINE), first
    assert not any(others)


def test_verbose_tells_each_kind_of_decision(folder, once, team, capsys, without_rounds):
    first, *others = told(folder, once, team, capsys)
    for pattern in (
        "flow: steps by the method auto in adaptive spaces; no exact flow",
        "solver: -left_, our own, .* banded",
        r"growth: the right basis from \d+ to \d+ columns, as its error is estimated at .*; poles \d",
        "check: pass 1, .* an exact companion",
        "check: pass 1 estimates the error at",
    ):
        assert re.search(f"^{pattern}", first, re.MULTILINE), first
    assert not any(others)
