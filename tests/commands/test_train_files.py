"""A tensor of many modes from a problem file, to pictures and to other programs."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import xarray
from launch import one_message, run
from oracles import error, grid, laplacian

MODES = 34
PROBLEM = f"""
[equation]
kind = "tensor"
operators = {["A.mtx"] * MODES}
[grid]
{chr(10).join(f"x{k} = {{interior = [0, 1]}}" for k in range(MODES))}
[time]
span = [0, 0.02]
tolerance = 1e-5
[output]
times = [0.01]
[initial]
"""
x, decay = grid(6), la.expm(0.02 * laplacian(6).toarray())
STARTS = {
    "formula": 'expression = "' + " + ".join(f"x{k}" for k in range(MODES)) + '"',
    "cores": f"factors = {['U.csv'] * MODES}\ncore = {['first.csv', *['G.npy'] * (MODES - 2), 'last.npy']}",
}


def write(folder, start):
    """The start is the sum of the coordinates."""
    scipy.io.mmwrite(folder / "A.mtx", laplacian(6))
    np.savetxt(folder / "U.csv", np.column_stack([np.ones(6) / 2, x]), delimiter=",")
    G = np.array([[[2, 0], [0, 1]], [[0, 2], [0, 0]]], float)
    np.savetxt(folder / "first.csv", G[0])
    np.save(folder / "G.npy", G)
    np.save(folder / "last.npy", G[:, :, 1:])
    (folder / "problem.toml").write_text(PROBLEM + start)


@pytest.mark.parametrize("start", STARTS)
def test_its_marginals_are_drawn_and_exported(tmp_path, start):
    write(tmp_path, STARTS[start])
    run(2, "run", "problem.toml", "--out", "out", cwd=tmp_path)
    assert "bonds (2, 2, " in run(0, "info", "out", cwd=tmp_path).stdout
    assert "marginals.png" in run(0, "plot", "out", cwd=tmp_path).stdout
    for name in "all.nc", "all.npz":
        run(0, "export", "out", name, "--all", cwd=tmp_path)
    one, slope = decay.sum(axis=1), decay @ x
    exact = one.sum() ** (MODES - 2) * (one.sum() * slope + (MODES - 1) * slope.sum() * one)
    with xarray.open_dataset(tmp_path / "all.nc") as values:
        assert error(values["X_x7"].sel(time=0.02).values, exact) < 1e-5
    arrays, entry = np.load(tmp_path / "all.npz"), np.ones(1)
    for k in range(MODES):
        entry = entry @ (arrays[f"U{k}"][-1, 2] @ arrays[f"core{k}"][-1])
    assert entry.item() == pytest.approx(MODES * slope[2] * one[2] ** (MODES - 1), rel=1e-5)
    np.save(tmp_path / "out" / "final" / "core3.npy", 2 * np.load(tmp_path / "out" / "final" / "core3.npy"))
    assert "core3.npy is damaged" in one_message(run(0, "export", "out", "last.nc", cwd=tmp_path, code=2))
