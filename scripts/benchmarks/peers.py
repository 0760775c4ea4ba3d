"""Other packages on our benchmarks, in a Python that has them: python -m benchmarks.peers NAME FILE ARGUMENTS

Each saves its solution to the file, whole or as a factor Z of Z Z^T, and prints its time as JSON.
"""

import json
import sys
import time

import numpy as np
import scipy.linalg

from benchmarks import problems


def _system(model):
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    A, B, C, E = problems.system(model)
    A, E = NumpyMatrixOperator(A.tocsc()), NumpyMatrixOperator(E.tocsc())
    return A, E, A.source.from_numpy(B.toarray()), A.source.from_numpy(C.T.toarray())


def radi(model, tolerance):
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    equation = RiccatiEquation(*_system(model), trans=True)
    return lambda: RADIRiccatiSolver(radi_tol=tolerance).solve(equation).to_numpy()


def adi(model, tolerance):
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    equation = LyapunovEquation(*_system(model)[:3])
    return lambda: ADILyapunovSolver(adi_tol=tolerance).solve(equation).to_numpy()


def bt_reductor(model, order, tolerance):
    """It saves the reduced A, B and C as one matrix."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.default import MatrixEquationSolvers

    set_log_levels({"pymor": "ERROR"})
    A, B, C, E = problems.system(model)
    solvers = MatrixEquationSolvers(lyapunov_lr=ADILyapunovSolver(adi_tol=tolerance))
    plant = LTIModel.from_matrices(A, B.toarray(), C.toarray(), E=E, matrix_equation_solvers=solvers)

    def run():
        A, B, C, _, E = BTReductor(plant).reduce(order).to_abcde_matrices()
        top = np.hstack([A, B])
        return np.vstack([top if E is None else np.linalg.solve(E, top), np.pad(C, ((0, 0), (0, B.shape[1])))])

    return run


def scipy_riccati(model, tolerance):
    """It has no tolerance. The model has no mass matrix."""
    A, B, C = (M.toarray() for M in problems.system(model)[:3])
    return lambda: scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]))


def mesolve(levels, tolerance):
    import qutip

    H, jump, ket = map(qutip.Qobj, problems.kerr(levels))
    options = {"rtol": tolerance, "atol": tolerance / levels, "nsteps": 10**7}
    return lambda: qutip.mesolve(H, ket.proj(), [0, problems.KERR_END], [jump], options=options).states[-1].full()


def fokker_planck(modes, steps=50):
    """By fpcross, on 30 Chebyshev points. It saves its values at the sampled points."""
    from fpcross import EquationOUP, FPCross

    equation = EquationOUP(d=modes, e=1e-4)
    equation.set_grid(30, -5.0, 5.0)
    equation.set_grid_time(steps, problems.DRIFT_END)
    equation.set_coef_rhs(problems.drift(modes))
    equation.init()
    equation.with_rs = False  # it would compare each step with the steady state
    solver = FPCross(equation, with_log=False)

    def run():
        solver.solve()
        return solver.get(problems.drift_samples(modes))

    return run


if __name__ == "__main__":
    run = globals()[sys.argv[1]](**json.loads(sys.argv[3]))
    start = time.perf_counter()
    X = run()
    print(json.dumps({"seconds": time.perf_counter() - start}))
    np.save(sys.argv[2], X)
