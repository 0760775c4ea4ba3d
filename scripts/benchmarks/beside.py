"""The tables of our times beside those of other packages, on 1 rank."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.sparse.linalg import splu

from benchmarks import problems
from benchmarks.bench import median, table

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
        ours = partial(bench.launch, "steady.ours", 1, 1, file=file, kind=kind, model=model)
        theirs = partial(bench.peer, peer, file, model=model)
        if peer == "lme":  # it comes with our own stack
            theirs = partial(bench.launch, "steady.lme", 1, 1, file=file, model=model)
        ours(tolerance=1e-10)
        reference = np.load(file)

        def cheapest(run):
            for tolerance in TOLERANCES:
                first = run(tolerance=tolerance)
                if (error := distance(np.load(file), reference)) <= ERROR:
                    break
            return median([first, *(run(tolerance=tolerance) for _ in range(bench.repeats - 1))]) | {"error": error}

        return cheapest(ours), cheapest(theirs)


def steady_states(bench):
    cases = [("Lyapunov, 2D Laplacian, n = 10^4", "SLEPc LME", "lme", "lyapunov", 100)]
    if bench.peers:
        cases.append(("Riccati, 2D Laplacian, n = 400", "SciPy", "scipy_riccati", "riccati", 20))
    if bench.peers and bench.rail:
        cases.append(("Riccati, rail", "pyMOR RADI", "radi", "riccati", bench.rail))
        cases.append(("Lyapunov, rail", "pyMOR ADI", "adi", "lyapunov", bench.rail))

    def rows():
        for work, name, *case in cases:
            ours, theirs = at_equal_error(bench, *case)
            cells = (f"{run['seconds']:.2f} ({run['error']:.0e})" for run in (ours, theirs))
            yield work, name, *cells, f"{theirs['seconds'] / ours['seconds']:.1f}"

    table("Seconds (and error) of steady states", ("Work", "Peer", "Ours", "Theirs", "Ratio"), rows())


def reduction(bench, order=30):
    """pyMOR gets the loosest tolerance at which the error of its model is within 1 % of ours; and then its default."""
    if not (bench.peers and bench.rail):
        return
    (A, B, C, E), w = problems.system(bench.rail), np.geomspace(1e-7, 1e2, 19)
    G = np.array([C @ splu((1j * each * E - A).tocsc()).solve(B.toarray() + 0j) for each in w])
    with TemporaryDirectory() as folder:
        file = str(Path(folder, "model.npy"))

        def with_error(run):
            (a, b), (c, _) = (np.hsplit(rows, [order]) for rows in np.vsplit(np.load(file), [order]))
            response = [c @ np.linalg.solve(1j * each * np.eye(order) - a, b) for each in w]
            return run | {"error": np.linalg.norm(G - response, 2, (1, 2)).max()}

        def theirs(tolerance):
            return with_error(bench.peer("bt_reductor", file, model=bench.rail, order=order, tolerance=tolerance))

        ours = with_error(bench.launch("steady.reduced", 1, file=file, model=bench.rail, order=order))
        loosest = next(run for run in map(theirs, TOLERANCES) if run["error"] <= 1.01 * ours["error"])
        runs = {"perk_dist": ours, "pyMOR, tuned to that error": loosest, "pyMOR, by default": theirs(1e-10)}
    rows = (
        (name, f"{run['seconds']:.1f}", f"{run['error']:.2e}", f"{run['seconds'] / ours['seconds']:.1f}")
        for name, run in runs.items()
    )
    table(f"Balanced truncation of the rail to order {order}", ("Package", "Seconds", "Error", "Ratio"), rows)


def kerr(bench, levels):
    """The seconds of QuTiP, and our run. Stability bounds its steps, so a looser tolerance would save it nothing."""
    with TemporaryDirectory() as folder:
        file = str(Path(folder, "X.npy"))
        theirs = bench.peer("mesolve", file, levels=levels, tolerance=1e-6)["seconds"]
        return theirs, bench.launch("solves.kerr", 1, 1, levels=levels, tolerance=1e-4, reference=file)


def fokker_planck(bench, modes):
    """The run of fpcross, and ours at the loosest tolerance that is as accurate."""
    with TemporaryDirectory() as folder:
        theirs = bench.peer("fokker_planck", file := str(Path(folder, "X.npy")), modes=modes)
        exact = problems.drift_density(problems.drift_samples(modes))
        theirs["error"] = np.linalg.norm(np.load(file) - exact) / np.linalg.norm(exact)
    for tolerance in TOLERANCES:
        ours = bench.launch("tensors.ornstein_uhlenbeck", 1, 1, modes=modes, tolerance=tolerance)
        if ours["error"] <= theirs["error"] or tolerance < theirs["error"] / 100:
            break
    return theirs, ours


def lindblad(bench, sizes=(200, 300, 500)):
    def rows():
        for levels in (size // bench.shrink for size in sizes if bench.peers):
            theirs, run = kerr(bench, levels)
            ours = run["seconds"]
            yield levels, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}", f"{run['error']:.0e}"

    table("Seconds for a Kerr cavity", ("Levels", "Ours", "QuTiP mesolve", "Ratio", "Difference"), rows())
