"""Fields from a problem file, to pictures and to other programs."""

import json

import numpy as np
import pytest
import scipy.io
import xarray
from fields import dense_fields, periodic
from launch import one_message, python, run
from matplotlib.image import imread
from oracles import error
from PIL import Image
from problems import saved
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

(x, Dx, Lx), (y, Dy, Ly) = periodic(30), periodic(21)
GRID = '[grid]\nx = {periodic = [0, "2*pi"]}\ny = "y.npy"\n'
COUPLED = """
[equation]
kind = "coupled"
[equation.fields.u]
A = "Lx.mtx"
B = "Ly.mtx"
[[equation.fields.u.pointwise]]
function = "-u * p"
inputs = {p = {field = "v", left = "Dx.mtx"}}
outer = {left = "Dx.mtx"}
[equation.fields.v]
A = "Lx.mtx"
B = "Ly.mtx"
pointwise = {function = "u - v * sin(x + y)^2"}
source = {expression = "cos(x - y)", time = "t"}
[initial.u]
expression = "1 + sin(x) * cos(y) / 2"
[time]
span = [0, 0.4]
tolerance = 1e-4
[output]
times = [0, 0.2]
observables = {mass = {field = "u", expression = "1"}}
"""


def write(folder, text):
    for name, M in {"Lx": Lx, "Ly": Ly, "Dx": Dx}.items():
        scipy.io.mmwrite(folder / f"{name}.mtx", M)
    np.save(folder / "y.npy", y)
    (folder / "problem.toml").write_text(text)
    return folder / "problem.toml"


@pytest.fixture(scope="module")
def coupled(tmp_path_factory):
    """The folder that holds the result `out`, and the dense solution."""

    def slope(t, u, v):
        reaction = u - v * np.sin(x[:, None] + y) ** 2 + t * np.cos(x[:, None] - y)
        return [Lx @ u + u @ Ly - Dx @ (u * (Dx @ v)), Lx @ v + v @ Ly + reaction]

    folder, start = tmp_path_factory.mktemp("coupled"), 1 + np.outer(np.sin(x), np.cos(y)) / 2
    run(2, "run", write(folder, COUPLED + GRID), "--out", folder / "out")
    return folder, dense_fields(slope, 0.4, [start, 0 * start])


def test_exports_know_the_fields_and_their_coordinates(coupled):
    folder, (u, v) = coupled
    for arguments in (["all.nc", "--all"], ["some.vtr", "--resolution", 30, 11], ["all.pvd"], ["factors.npz"]):
        run(0, "export", "out", *arguments, cwd=folder)
    with xarray.open_dataset(folder / "all.nc") as data:
        assert data["v"].dims == ("time", "x", "y") and np.allclose(data["x"], x)
        assert max(error(data["u"].sel(time=0.4).values, u), error(data["v"][-1].values, v)) < 1e-4
    reader = vtkXMLRectilinearGridReader()
    reader.SetFileName(str(folder / "some.vtr"))
    reader.Update()
    assert np.allclose(vtk_to_numpy(reader.GetOutput().GetYCoordinates()), y[::2])
    assert error(vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("v")).reshape(11, 30).T, v[:, ::2]) < 2e-4
    assert 'timestep="0.4" file="all_0002.vtr"' in (folder / "all.pvd").read_text()
    factors = np.load(folder / "factors.npz")
    assert error(factors["v_U"] * factors["v_s"] @ factors["v_V"].T, v) < 1e-4
    assert factors["expectation_mass"] == pytest.approx(30 * 21, rel=1e-4)
    assert "holds one time" in one_message(run(0, "export", "out", "no.vtr", "--all", cwd=folder, code=2))
    assert "final v: " in run(0, "info", "out", cwd=folder).stdout


def test_pictures_of_fields_at_several_times(coupled):
    plots = coupled[0] / "out" / "plots"
    assert "v is zero" in run(0, "plot", "out", "--time", 0, cwd=coupled[0]).stdout
    assert not (plots / "field_v.png").exists()
    run(0, "plot", "out", "--time", 0.2, 0.4, "--animate", cwd=coupled[0])
    height, width, _ = imread(plots / "field_v.png").shape
    assert width > 2 * height
    with Image.open(plots / "field_u.gif") as film:
        assert film.n_frames == 3
    assert "it has 0, 0.2, 0.4" in one_message(run(0, "plot", "out", "--time", 0.3, cwd=coupled[0], code=2))


def test_a_single_entry_of_a_huge_matrix_is_drawn(tmp_path):
    script = (
        "import numpy as np, scipy.sparse as s; from perk_dist import *; e = 1.0 * (np.arange(10**5) == 77777);"
        "solve(Equation(-s.eye(10**5)), (0, 1), LowRank(e, None, e), out='out')"
    )
    python(0, "-c", script, cwd=tmp_path)
    run(0, "plot", "out", cwd=tmp_path)
    red, green, blue = imread(tmp_path / "out" / "plots" / "field.png")[:, :600, :3].T
    assert ((red > 0.9) & (green > 0.85) & (blue < 0.2)).mean() > 0.02  # the yellow of the largest value


WAVE = """
[equation]
kind = "wave"
A = "Lx.mtx"
B = "Ly.mtx"
pointwise = {function = "-sin(u) - rate / 2"}
[initial.rate]
expression = "sin(x + y)"
[time]
span = [0, 1]
"""


def test_a_wave_from_a_problem_file(tmp_path):
    run(0, "run", write(tmp_path, WAVE + GRID), "--out", tmp_path / "out")
    rate = np.sin(x[:, None] + y)
    exact = dense_fields(lambda t, u, v: [v, Lx @ u + u @ Ly - np.sin(u) - v / 2], 1, [0 * rate, rate])
    assert error(saved(tmp_path / "out" / "final" / "fields" / "value"), exact[0]) < 1e-6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WAVE, "needs the coordinates in a [grid]"),
        (WAVE.replace("rate / 2", "w") + GRID, "'w' is unknown"),
        (WAVE.replace("initial.rate", "initial.speed") + GRID, "unknown key 'speed' in [initial]"),
        (WAVE + GRID.replace("y.npy", "Ly.mtx"), "but its mode has 21 points"),
        (COUPLED.replace('field = "v"', 'field = "w"') + GRID, "unknown field 'w'; the fields are u, v"),
    ],
)
def test_a_bad_problem_file_gets_one_message(tmp_path, text, message):
    assert message in one_message(run(0, "run", write(tmp_path, text), "--out", tmp_path / "out", code=2))


def test_burgers_in_three_modes_stops_on_2_processes_and_resumes_on_3(tmp_path):
    script = """
import sys
from perk_dist import Stopped, solve
from perk_dist.examples.problems import example

def stop(record):
    if sys.argv[2] == "stop" and record.time > 0.1:
        __import__("signal").raise_signal(15)

problem = example("burgers-3d", 100)
try:
    options = {"tolerance": 1e-3, "krylov": "adaptive", "out": sys.argv[1], "resume": True, "callback": stop}
    solve(problem.equation, (0, 0.3), problem.initial, **options)
except Stopped:
    pass
"""
    for ranks, *arguments in ((2, "parts", "stop"), (3, "parts", "on"), (0, "whole", "on")):
        python(ranks, "-c", script, *arguments, cwd=tmp_path)
    assert 0.1 < json.loads((tmp_path / "parts" / "run.json").read_text())["resumed_from"] < 0.3
    for name in ("parts", "whole"):
        run(0, "export", name, f"{name}.nc", cwd=tmp_path)
    assert error(*(xarray.load_dataset(tmp_path / f"{name}.nc")["X"].values for name in ("parts", "whole"))) < 1e-3


def test_names_keep_their_case_and_every_export_takes_them(tmp_path):
    """The field T decays at the rate 1 + X, and `time` gathers x T. The coordinate x descends."""
    text = """
[equation]
kind = "coupled"
fields.T = {A = "zero.npy", B = "zero.npy", pointwise = {function = "-(1 + X) * T"}}
fields.time = {A = "zero.npy", B = "zero.npy", pointwise = {function = "x * T"}}
fields._u = {A = "zero.npy", B = "zero.npy", entrywise = "1"}
[grid]
X = {closed = [0, 1]}
x = {closed = [2, 1]}
[initial.T]
expression = "EXP(x)"
[time]
span = [0, 1]
[output]
observables = {"\\u03c3z" = {field = "T", expression = "1"}}
"""
    np.save(tmp_path / "zero.npy", np.zeros((5, 5)))
    (tmp_path / "p.toml").write_text(text.replace('entrywise = "1"', 'entrywise = "1 - x"'))
    assert "coordinate or field x" in one_message(run(0, "run", "p.toml", "--out", "out", code=2, cwd=tmp_path))
    (tmp_path / "p.toml").write_text(text)
    run(0, "run", "p.toml", "--out", "out", cwd=tmp_path)
    for file in ("x.nc", "x.mat", "x.vtr"):
        run(0, "export", "out", file, cwd=tmp_path)
    rate, x = np.linspace(1, 2, 5)[:, None], np.linspace(1, 2, 5)
    with xarray.open_dataset(tmp_path / "x.nc") as data:
        assert np.allclose(data["x"], x) and np.allclose(data["_u"], 1)
        assert error(data["time_"].values, x * np.exp(x) * -np.expm1(-rate) / rate) < 1e-5
    arrays = scipy.io.loadmat(tmp_path / "x.mat")
    assert arrays["expectation_sigmaz"] == pytest.approx(np.exp(x - rate).sum(), rel=1e-5)
    assert arrays["x_u_s"] == pytest.approx(5)
    reader = vtkXMLRectilinearGridReader()
    reader.SetFileName(str(tmp_path / "x.vtr"))
    reader.Update()
    assert np.allclose(vtk_to_numpy(reader.GetOutput().GetYCoordinates()), x)
