"""Kernels beside their yardsticks. All collective."""

import time
from contextlib import ExitStack

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack
from slepc4py import SLEPc

from perk_dist import Equation
from perk_dist.equations.system import assemble
from perk_dist.examples.grids import diffusion
from perk_dist.linalg.blocks.tall import combine, inner, subtract
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.solvers.bands import shifted_bands
from perk_dist.linalg.solvers.partitioned import Partitioned
from perk_dist.parallel.hashing import noise
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of

COLUMNS = 32


def seconds(function, prepare=lambda: None, repeats=3):
    """The median over the repeats of the slowest rank's time."""
    team, times = team_of(), []
    for _ in range(repeats):
        prepare()
        team.comm.Barrier()
        start = time.perf_counter()
        function()
        times.append(float(team.max(time.perf_counter() - start)))
    return float(np.median(times))


def unit(n):
    X = np.asfortranarray(np.random.default_rng(0).standard_normal((n, COLUMNS)))
    return {"seconds": seconds(lambda: scipy.linalg.qr(X, mode="economic"))}


def link(exchanges=100):
    """What a sum over 2 ranks takes, for one number and for each byte of a megabyte."""
    team, megabyte = team_of(), np.zeros(2**17)
    latency = seconds(lambda: [team.sum(0.0) for _ in range(exchanges)]) / exchanges
    return {"latency": latency, "bandwidth": megabyte.nbytes / seconds(lambda: team.sum(megabyte))}


def _block(n):
    layout = Layout.even(team_of(), n)
    return layout, noise(layout, COLUMNS)


def _solver(side, pole):
    return Partitioned(side.layout, shifted_bands(pole, *side.resolvents.bands[:2])).solve


def orthogonalisation(n):
    """Both sides work in place, on a block that is filled beforehand."""
    layout, X = _block(n)
    team, work = layout.team, X.copy("F")
    bv = SLEPc.BV().create(team.comm)
    bv.setSizes((layout.count, n), COLUMNS)
    bv.setFromOptions()
    bv.setOrthogonalization(block=SLEPc.BV.OrthogBlockType.TSQR)

    def fill():
        for j in range(COLUMNS):
            column = bv.getColumn(j)
            column.array[:] = X[:, j]
            bv.restoreColumn(j, column)

    measured = {"slepc_seconds": seconds(bv.orthogonalize, fill)}
    measured["seconds"] = seconds(lambda: tsqr(team, work, out=work), lambda: np.copyto(work, X))
    bv.destroy()
    rotation, losses = np.linalg.qr(np.random.default_rng(0).standard_normal((COLUMNS, COLUMNS)))[0], []
    for digits in (0, 4, 8, 16, 32):
        Q = tsqr(team, combine(X, np.logspace(0, -digits, COLUMNS)[:, None] * rotation))[0]
        losses.append(np.linalg.norm(inner(team, Q, Q) - np.eye(Q.shape[1]), 2))
    return measured | {"error": max(losses)}


def tridiagonal(n, pole=1e6):
    """The error is the backward error. The local solve starts from its factors too, and keeps its right-hand side."""
    layout, B = _block(n)
    team, d = layout.team, (n + 1.0) ** 2
    factors = lapack.dpttrf(np.full(layout.count, pole + 2 * d), np.full(layout.count - 1, -d))[:2]
    with ExitStack() as cleanup:
        side = assemble(cleanup, team, Equation(diffusion(layout))).pencils.left
        solver = _solver(side, pole)
        X = solver(B)
        error = team.max(abs(pole * X - side.A @ X - B).max()) / (4 * d * team.max(abs(X).max()))
        ours, local = seconds(lambda: solver(B)), seconds(lambda: lapack.dpttrs(*factors, B))
    return {"seconds": ours, "lapack_seconds": local, "error": float(error)}


def rates(n):
    """Each kernel's rate on one rank, as shares of the GEMM rate and of the bandwidth with all ranks at work."""
    layout, X = _block(n)
    team, Y, C, square = layout.team, X.copy("F"), np.eye(COLUMNS) / 1000, np.ones((1500, 1500))
    gemm = 2 * len(square) ** 3 / seconds(lambda: square @ square)
    bandwidth = 3 * X.nbytes / seconds(lambda: blas.daxpy(X.ravel("F"), Y.ravel("F")))
    with ExitStack() as cleanup:
        side = assemble(cleanup, team, Equation(diffusion(layout))).pencils.left
        solver = _solver(side, 1e6)
        # Operations, and bytes that must pass, for each entry of the block.
        kernels = {
            "X^T Y": (lambda: inner(team, X, Y), 2 * COLUMNS, 16),
            "Y = X C": (lambda: combine(X, C, out=Y), 2 * COLUMNS, 16),
            "Y -= X C": (lambda: subtract(Y, X, C), 2 * COLUMNS, 24),
            "TSQR": (lambda: tsqr(team, X, out=Y), 4 * COLUMNS, 32),
            "tridiagonal product": (lambda: side.A @ X, 5, 16),
            "tridiagonal solve": (lambda: solver(X), 7, 32),
        }
        measured = {"gemm": gemm, "bandwidth": bandwidth}
        for name, (function, operations, traffic) in kernels.items():
            taken = seconds(function)
            shares = {"gemm": operations * X.size / taken / gemm, "bandwidth": traffic * X.size / taken / bandwidth}
            measured[name] = {"seconds": taken, **shares}
    return measured
