"""A small problem as files, and its exact solution."""

import numpy as np
import scipy.io
from oracles import grid, laplacian, linear_solution

A, B = laplacian(40, 6.0), laplacian(29, -3.0)
f = np.column_stack([np.exp(grid(40)), np.sin(5 * grid(40))])
g = np.column_stack([np.cos(3 * grid(29)), grid(29) + 0.25])

PROBLEM = """\
[equation]
kind = "sylvester"
A = "A.mtx"
B = "B.mtx"

[[equation.source]]
left = "f.npy"
right = "g.npy"
time = "exp(4*t)"

[time]
span = [0.0, 0.1]
"""


def write_problem(folder, text=PROBLEM):
    scipy.io.mmwrite(folder / "A.mtx", A)
    scipy.io.mmwrite(folder / "B.mtx", B)
    np.save(folder / "f.npy", f)
    np.save(folder / "g.npy", g)
    (folder / "problem.toml").write_text(text)
    return folder / "problem.toml"


def exact(t=0.1, X0=None):
    return linear_solution(A, B, f @ g.T, t, 4.0, X0)


def factors(path):
    return tuple(np.load(path / f"{name}.npy") for name in "UsV")


def saved(path):
    U, s, V = factors(path)
    return (U * s) @ V.conj().T
