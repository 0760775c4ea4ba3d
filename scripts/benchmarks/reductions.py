"""The table of balanced truncation beside pyMOR, on public models and on cantilevers."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.io
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from benchmarks import problems
from benchmarks.bench import raced, table
from benchmarks.structures import cantilever

# pyMOR gets the first of these at which its error is within a twentieth of ours. The last is its default.
PEER_TOLERANCES = (1e-6, 1e-10)
FREQUENCIES = 8


def first_order(M, D, K, B, C):
    identity = sparse.eye(M.shape[0])
    A, E = sparse.bmat([[None, identity], [-K, -D]]), sparse.block_diag([identity, M])
    return A, np.vstack([0 * B, B]), np.hstack([C, 0 * C]), E


def plants(data):
    """Yields the name of each plant, the order of its model, and a function that returns A, B, C and E."""

    def slicot(name):
        given = scipy.io.loadmat(data / "slicot" / f"{name}.mat")
        return *(given[key].astype(float) for key in "ABC"), None

    def read(folder, *names):
        return [scipy.io.mmread(data / folder / f"{name}.mtx") for name in names]

    def chain():
        return first_order(*read("triple-chain", *"MDK"), np.ones((301, 1)), np.ones((1, 301)))

    if data:
        for name, order in {"building": 20, "pde": 4, "cdplayer": 20, "heat": 6}.items():
            yield f"SLICOT {name}", order, partial(slicot, name)
        yield "triple chain", 20, chain
        yield "convection-diffusion", 8, lambda: (*read("convdiff", "A25", "B25", "C25"), None)
        yield "optical filter", 20, partial(problems.system, str(data / "filter2d" / "filter2D"))
        for states in (371, 1357, 5177, 20209):
            yield "rail", 30, partial(problems.system, str(data / "rail" / f"rail_{states}_c60"))
    for cells in (200, 12), (700, 35), (60, 4, 4), (200, 8, 8):
        yield f"cantilever in {len(cells)}D", 12, lambda cells=cells: first_order(*cantilever(*cells))


def race(bench, folder, order, A, B, C, E):
    """Returns our run and pyMOR's, each with the largest error of its response over the largest response."""
    plant, file = str(Path(folder, "plant.mat")), str(Path(folder, "model.npy"))
    A, B, C = (sparse.csc_matrix(M, dtype=float) for M in (A, B, C))
    scipy.io.savemat(plant, {"A": A, "B": B, "C": C} | ({} if E is None else {"E": sparse.csc_matrix(E)}))

    def model():
        (a, b), (c, _) = (np.hsplit(rows, [order]) for rows in np.vsplit(np.load(file), [order]))
        return a, b, c

    ours = bench.launch("steady.reduced", file=file, model=plant, order=order)
    rates = abs(np.linalg.eigvals(model()[0]))
    points = 1j * np.geomspace(rates.min() / 3, rates.max() * 3, FREQUENCIES)
    G = np.array([_response(A, B.toarray(), C, sparse.eye(A.shape[0]) if E is None else E, s) for s in points])

    def with_error(run):
        a, b, c = model()
        errors = G - [c @ np.linalg.solve(s * np.eye(order) - a, b) for s in points]
        return run | {"error": np.linalg.norm(errors, 2, (1, 2)).max() / np.linalg.norm(G, 2, (1, 2)).max()}

    ours = with_error(ours)
    for tolerance in PEER_TOLERANCES:
        theirs = with_error(bench.peer("bt_reductor", file, model=plant, order=order, tolerance=tolerance))
        if theirs.get("failure", "").startswith("over") or (
            "seconds" in theirs and theirs["error"] <= 1.05 * ours["error"]
        ):
            break
    return ours, theirs


def _response(A, B, C, E, s):
    """A plant of the second order is solved for its positions alone, which keeps the factors sparse and accurate."""
    P, n = sparse.csc_matrix(s * E - A), A.shape[0] // 2
    if not A[:n, :n].count_nonzero():
        return (C[:, :n] + s * C[:, n:]) @ splu(s * P[n:, n:] + P[n:, :n], "MMD_AT_PLUS_A", 0.0).solve(B[n:] + 0j)
    return C @ splu(P).solve(B + 0j)


def reduction(bench):
    def rows():
        for name, order, make in plants(bench.data) if bench.peers else ():
            with TemporaryDirectory() as folder:
                plant = make()
                yield name, plant[0].shape[0], order, *raced(*race(bench, folder, order, *plant))

    return table("Balanced truncation", ("Plant", "States", "Order", "Ours", "pyMOR", "Ratio"), rows())
