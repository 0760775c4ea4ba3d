"""Equations of many modes, and a plasma in four. All collective."""

import re
import time
from pathlib import Path

import numpy as np
from scipy.integrate import RK45

from benchmarks import problems
from perk_dist import Product, Source, TensorEquation, Tucker, solve
from perk_dist.cores.train import as_train
from perk_dist.examples.grids import diffusion, interior_points
from perk_dist.examples.plasmas import Plasma
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of

LANDAU_TIMES = np.linspace(0, 10, 201)


def _peak_memory():
    """In bytes. The figure of getrusage would be at least that of the process that has started this one."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def heat(n, modes, swings=1):
    """A Gaussian source heats a cube from zero, and swings so often. The span is the same in time constants."""
    layout, end, before = Layout.even(team_of(), n), 1 / modes, _peak_memory()
    f = np.exp(-((interior_points(layout) - 0.5) ** 2) / 0.01)
    course = (lambda t: 1 + np.sin(2 * np.pi * swings * t / end) / 2) if swings else None
    source = Source(Tucker(1.0, [f] * modes, global_shape=(n,) * modes), course)
    result = solve(
        TensorEquation([diffusion(layout)] * modes, [source]), (0, end if swings else np.inf), tolerance=1e-4
    )
    bond = max(as_train(result.final.held_core).bonds)
    return {"seconds": result.solve_seconds, "memory": _peak_memory() - before, "bond": bond}


def ornstein_uhlenbeck(modes, tolerance, n=32):
    """p_t = div(drift x p) + (the Laplacian of p) / 2 by Fourier differentiation, against the exact Gaussian."""
    x, k = np.linspace(-5.5, 5.5, n, endpoint=False), 2j * np.pi * np.fft.fftfreq(n, 11 / n)
    D, D2 = (np.fft.ifft(k[:, None] ** p * np.fft.fft(np.eye(n), axis=0), axis=0).real for p in (1, 2))
    drift, Z = problems.drift(modes), np.diag(x)
    terms = [Product({i: drift[i, j] * D, j: Z}) for i, j in np.argwhere(drift).tolist() if i != j]
    equation = TensorEquation([D2 / 2 + rate * D @ Z for rate in drift.diagonal()], terms)
    start = Tucker(1.0, [np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)] * modes)
    result = solve(equation, (0, problems.DRIFT_END), start, tolerance=tolerance)
    at = np.rint((problems.drift_samples(modes) + 5.5) * n / 11).astype(int)
    exact = problems.drift_density(x[at])
    return {
        "seconds": result.solve_seconds,
        "error": np.linalg.norm(result.final[*at.T] - exact) / np.linalg.norm(exact),
    }


def _damping_rate(energy):
    """From the peaks of the electric energy after the first, each refined by a parabola."""
    y = np.log(energy) / 2
    k = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] > y[2:]))[1:]
    shift = (y[k - 1] - y[k + 1]) / (2 * (y[k - 1] - 2 * y[k] + y[k + 1]))
    return np.polyfit(LANDAU_TIMES[k] + shift * LANDAU_TIMES[1], y[k] - (y[k - 1] - y[k + 1]) * shift / 4, 1)[0]


def _plasma(n, m):
    return Plasma(Layout.even(team_of(), n), Layout.even(team_of(), m), 2, 0.5, 0.01)


def landau(n, m):
    """Vlasov-Poisson on n^2 x m^2 points."""
    model = _plasma(n, m)
    outputs = {"times": LANDAU_TIMES, "observables": {"energy": model.electric_energy}, "save": "expectations"}
    result = solve(model.equation, (0, LANDAU_TIMES[-1]), model.start, tolerance=1e-2, **outputs)
    return {"seconds": result.solve_seconds, "rate": _damping_rate(result.expectations["energy"])}


def dense_landau(n, m):
    """The same by RK45 on all entries, with the potential by Fourier transforms. On 1 process."""
    model = _plasma(n, m)
    v, hx, hv = model.v.whole, model.x.h, model.v.h
    symbol = (2 * np.cos(2 * np.pi * np.arange(n) / n) - 2) / hx**2
    inverse = np.append(0, 1 / np.add.outer(symbol, symbol).ravel()[1:]).reshape(n, n)

    def difference(f, axis, h):
        return (np.roll(f, -1, axis) - np.roll(f, 1, axis)) / (2 * h)

    def field(f):
        phi = np.fft.ifft2(inverse * np.fft.fft2(f.sum(axis=(2, 3)) * hv**2)).real
        return [difference(phi, axis, hx)[:, :, None, None] for axis in (0, 1)]

    def slope(t, y):
        f = y.reshape(n, n, m, m)
        pairs = enumerate(zip((v[:, None], v), field(f)))
        return -sum(speed * difference(f, k, hx) + E * difference(f, 2 + k, hv) for k, (speed, E) in pairs).ravel()

    began, energy = time.perf_counter(), []
    steps = RK45(slope, 0, model.start["f"].dense().ravel(), LANDAU_TIMES[-1], rtol=1e-4, atol=1e-8)
    while steps.status == "running":
        steps.step()
        between = steps.dense_output()
        for t in LANDAU_TIMES[len(energy) : np.searchsorted(LANDAU_TIMES, steps.t, "right")]:
            energy.append(sum((E**2).sum() for E in field(between(t).reshape(n, n, m, m))))
    return {"seconds": time.perf_counter() - began, "rate": _damping_rate(energy)}
