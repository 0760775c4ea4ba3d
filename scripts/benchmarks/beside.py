"""The tables of our times beside those of other packages, on 1 rank."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.bench import cell, figure, raced, table
from perk_dist.examples import SIZES

ERROR = 1e-6
TOLERANCES = [10.0**-digits for digits in range(2, 13)]


def distance(X, reference):
    """Relative, between matrices that are given whole or as factors Z of Z Z^T."""
    if X.shape[0] == X.shape[1]:
        return np.linalg.norm(X - reference @ reference.T) / np.linalg.norm(reference.T @ reference)
    R, signs = np.linalg.qr(np.hstack([X, reference]), "r"), np.repeat([1, -1], [X.shape[1], reference.shape[1]])
    return np.linalg.norm(R * signs @ R.T) / np.linalg.norm(reference.T @ reference)


def at_equal_error(bench, peer, kind, model):
    """Our run and the peer's, each at its loosest tolerance that meets ERROR. The reference is ours at 1e-10."""
    with TemporaryDirectory() as folder:
        file = str(Path(folder, "X.npy"))
        ours = partial(bench.launch, "steady.ours", file=file, kind=kind, model=model)
        theirs = partial(bench.peer, peer, file, model=model)
        if peer == "lme":  # it comes with our own stack
            theirs = partial(bench.launch, "steady.lme", file=file, model=model)
        ours(tolerance=1e-10)
        reference = np.load(file)

        def cheapest(run):
            for tolerance in TOLERANCES:
                found = run(tolerance=tolerance)
                if (error := distance(np.load(file), reference)) <= ERROR:
                    break
            return found | {"error": error}

        return cheapest(ours), cheapest(theirs)


def steady_states(bench):
    cases = [("Lyapunov, 2D Laplacian, 10^4 states", "SLEPc LME", "lme", "lyapunov", 100)]
    if bench.peers:
        cases.append(("Riccati, 2D Laplacian, 400 states", "SciPy", "scipy_riccati", "riccati", 20))
    if bench.peers and bench.data:
        rail = str(bench.data / "rail" / "rail_20209_c60")
        cases.append(("Riccati, rail, 20209 states", "pyMOR RADI", "radi", "riccati", rail))
        cases.append(("Lyapunov, rail, 20209 states", "pyMOR ADI", "adi", "lyapunov", rail))
    rows = [(work, name, *raced(*at_equal_error(bench, *case))) for work, name, *case in cases]
    return table("Steady states", ("Problem", "Peer", "Ours", "Theirs", "Ratio"), rows)


def lindblad(bench, sizes=(100, 200, 400)):
    """Stability bounds the steps of QuTiP, so a looser tolerance would save it nothing."""

    def row(levels):
        with TemporaryDirectory() as folder:
            theirs = bench.peer("mesolve", file := str(Path(folder, "X.npy")), levels=levels, tolerance=1e-6)
            return levels, *raced(bench.launch("solves.kerr", levels=levels, tolerance=1e-4, reference=file), theirs)

    return table("A Kerr cavity", ("Levels", "Ours", "QuTiP mesolve", "Ratio"), map(row, sizes if bench.peers else ()))


def small_problems(bench):
    names = {
        "Wave, 256 x 128": "wave",
        "Radiative transfer from a line source, 256 x 100": "line_source",
        "Lindblad, an oscillator of 60 levels": "oscillator",
        "Lindblad, Jaynes-Cummings with 128 states": "jaynes_cummings",
    }
    runs = {title: bench.launch("undamped.beside_rk45", name=name) for title, name in names.items()}
    runs["Gramian of 200 lightly damped oscillators"] = bench.launch("undamped.light_damping")
    rows = [(title, *raced(run, {"seconds": run["plain"]})) for title, run in runs.items()]
    return table("Small and undamped problems", ("Problem", "Ours", "SciPy", "Ratio"), rows)


def plasma(bench):
    runs = {
        ("Ours", "64^2 x 256^2"): bench.launch("tensors.landau", n=64, m=256),
        ("Dense RK45", "32^2 x 64^2"): bench.launch("tensors.dense_landau", n=32, m=64),
    }
    rows = [(*names, cell(run), f"{run['rate']:.4f}") for names, run in runs.items()]
    return table("Landau damping in four dimensions", ("Solver", "Grid", "Seconds", "Rate"), rows)


def statements(bench):
    spans = {"101 output times": 2, "steady state": np.inf}
    runs = {title: bench.launch("solves.statements", n=4096, end=end) for title, end in spans.items()}
    rows = [(title, *map(figure, run.values())) for title, run in runs.items()]
    return table("One problem in three statements", ("Allen-Cahn", "Matrix", "Tensor of two modes", "One field"), rows)


def release(bench):
    """Each built-in example that the other release has too."""

    def rows():
        for name, n in SIZES.items() if bench.release else ():
            if f'"{name}"' in (bench.release / "perk_dist" / "examples" / "__init__.py").read_text():
                runs = [bench.launch("solves.built_in", path=path, name=name, n=n) for path in ((), [bench.release])]
                yield name, *raced(*runs)

    return table("The built-in examples", ("Example", "Ours", "The other release", "Ratio"), rows())
