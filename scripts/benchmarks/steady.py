"""Steady states on 1 rank. Each saves a factor Z of its solution Z Z^T to the file."""

import ctypes
import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from benchmarks import problems
from perk_dist import balanced_truncation, lyapunov, riccati, solve


def ours(file, kind, model, tolerance):
    A, B, C, E = problems.system(model)
    equation = riccati(A, B, C, E=E) if kind == "riccati" else lyapunov(A, B.toarray(), E=E)
    result = solve(equation, (0, np.inf), tolerance=tolerance)
    np.save(file, result.final.U * result.final.s**0.5)
    return {"seconds": result.solve_seconds}


def lme(file, model, tolerance, rank=200):
    """SLEPc's Krylov solver, which takes no mass matrix. Through its C interface, as slepc4py 3.18 lacks it."""
    A, B, *_ = problems.system(model)
    library, solver, comm = ctypes.CDLL(SLEPc.__file__), ctypes.c_void_p(), PETSc.COMM_SELF
    operator = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data), comm=comm)
    # Its Cholesky factorisation is regularised by an absolute 50 eps, and breaks down on a solution of large norm.
    scale = np.linalg.norm(B.data)
    # It truncates to the columns that it is given. With 30 its error stays near 1e-4.
    blocks = B.toarray() / scale, np.zeros((B.shape[0], rank))
    factors = [PETSc.Mat().createDense(X.shape, array=X, comm=comm) for X in blocks]
    source, solution = (PETSc.Mat().createLRC(None, factor, None, None) for factor in factors)
    # With its default of 30 vectors between restarts it takes three times as long, and more.
    PETSc.Options().insertString(f"-lme_tol {tolerance} -lme_ncv 100 -lme_max_it 10000 -lme_error_if_not_converged")

    def call(name, *arguments):
        if code := getattr(library, f"LME{name}")(*arguments):
            raise PETSc.Error(code)

    call("Create", ctypes.c_void_p(MPI._handleof(MPI.COMM_SELF)), ctypes.byref(solver))
    call("SetCoefficients", solver, ctypes.c_void_p(operator.handle), None, None, None)
    call("SetRHS", solver, ctypes.c_void_p(source.handle))
    call("SetSolution", solver, ctypes.c_void_p(solution.handle))
    call("SetFromOptions", solver)
    start = time.perf_counter()
    call("Solve", solver)
    seconds = time.perf_counter() - start
    np.save(file, scale * factors[1].getDenseArray())
    call("Destroy", ctypes.byref(solver))
    return {"seconds": seconds}


def reduced(file, model, order):
    """It saves the reduced A, B and C as one matrix."""
    A, B, C, E = problems.system(model)
    start = time.perf_counter()
    small = balanced_truncation(A, B, C, E=E, order=order)
    seconds = time.perf_counter() - start
    np.save(file, np.block([[small.A, small.B], [small.C, small.D]]))
    return {"seconds": seconds}
