"""Tensor equations, each with its error. All collective."""

from functools import reduce

import numpy as np
import scipy.io
import scipy.sparse as sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

from benchmarks import problems
from perk_dist import Equation, Product, Source, TensorEquation, Tucker, solve
from perk_dist.examples import tensors
from perk_dist.parallel.layout import Layout
from perk_dist.parallel.team import team_of


def _layouts(n, modes):
    return [Layout.even(team_of(), n)] * modes


def _relative(X, reference):
    return float(np.linalg.norm(X - reference) / np.linalg.norm(reference))


def _on_vec(shape, matrices):
    return reduce(sparse.kron, [sparse.csr_matrix(matrices.get(k, sparse.eye(n))) for k, n in enumerate(shape)]).tocsr()


def _linear_part(equation, shape):
    """With the products, on vec(X). On 1 rank."""
    given = [{k: A} for k, A in enumerate(equation.operators)]
    given += [term.left for term in equation.terms if isinstance(term, Product)]
    return sum(_on_vec(shape, {k: M if sparse.issparse(M) else M.data for k, M in each.items()}) for each in given)


def heat(n, modes):
    model = tensors.Heat(_layouts(n, modes))
    result = solve(model.equation, (0, 0.1), tolerance=1e-4)
    return {"seconds": result.solve_seconds, "error": result.final.distance(model.exact(0.1)) / result.final.norm()}


def allen_cahn(n, coarse=64):
    """The error is that of the projected run on the coarse grid, against a dense one. On 1 rank."""
    equation, start = tensors.allen_cahn(_layouts(n, 3))
    seconds = solve(equation, (0, 3), start, tolerance=1e-4).solve_seconds
    equation, start = tensors.allen_cahn(_layouts(coarse, 3))
    X, L = solve(equation, (0, 3), start, tolerance=1e-4, krylov="adaptive").final, _linear_part(equation, start.shape)
    dense = solve_ivp(
        lambda t, y: L @ y + y - y * y * y, (0, 3), start.dense().ravel(), t_eval=[3], rtol=1e-6, atol=1e-8
    )
    return {"seconds": seconds, "error": _relative(X.dense().ravel(), dense.y[:, 0])}


def _beside_exponential(equation, start, end, krylov):
    result = solve(equation, (0, end), start, tolerance=1e-4, krylov=krylov)
    exact = expm_multiply(end * _linear_part(equation, start.shape), start.dense().ravel())
    return {"seconds": result.solve_seconds, "error": _relative(result.final.dense().ravel(), exact)}


def henon_heiles(krylov):
    return _beside_exponential(*tensors.henon_heiles(_layouts(32, 3)), 2.0, krylov)


def _fokker_planck(drift, points, derivatives):
    """p_t = div(drift x p) + (the Laplacian of p) / 2, from the standard Gaussian."""
    x = [sparse.diags(each) for each in points]
    operators = [sparse.csr_matrix(D2 / 2 + drift[k, k] * D @ x[k]) for k, (D, D2) in enumerate(derivatives)]
    coupled = [(i, j) for i, j in zip(*np.nonzero(drift)) if i != j]
    terms = [Product({i: sparse.csr_matrix(drift[i, j] * derivatives[i][0]), j: x[j]}) for i, j in coupled]
    start = Tucker(1.0, [np.exp(-(each**2) / 2) / np.sqrt(2 * np.pi) for each in points])
    return TensorEquation(operators, terms), start


def coupled_drift(krylov, sizes=(20, 18, 17, 16)):
    points = [np.linspace(-5, 5, n) for n in sizes]
    stencils = (([-0.5, 0, 0.5], 1), ([1.0, -2, 1], 2))
    derivatives = [
        [sparse.diags(c, [-1, 0, 1], (len(x),) * 2) / (x[1] - x[0]) ** p for c, p in stencils] for x in points
    ]
    return _beside_exponential(*_fokker_planck(problems.drift(len(sizes)), points, derivatives), 1.0, krylov)


def ornstein_uhlenbeck(modes, tolerance, n=32):
    """By Fourier differentiation. The error is against the exact Gaussian, at random points of the grid."""
    x, k = np.linspace(-5.5, 5.5, n, endpoint=False), 2j * np.pi * np.fft.fftfreq(n, 11 / n)
    D, D2 = (np.fft.ifft(k[:, None] ** p * np.fft.fft(np.eye(n), axis=0), axis=0).real for p in (1, 2))
    equation, start = _fokker_planck(problems.drift(modes), [x] * modes, [(D, D2)] * modes)
    result = solve(equation, (0, problems.DRIFT_END), start, tolerance=tolerance)
    at = np.rint((problems.drift_samples(modes) + 5.5) * n / 11).astype(int)
    return {"seconds": result.solve_seconds, "error": _relative(result.final[*at.T], problems.drift_density(x[at]))}


def cookie(file, values=101):
    """The error is the worst against single solves, at the corners and inside the range of the parameters."""
    given, c = scipy.io.loadmat(file), np.linspace(0, 100, values)
    (A0, *inclusions), b = given["A"].ravel(), sparse.csr_matrix(given["b"]).toarray().ravel()
    terms = [Product({0: -A, k: sparse.diags(c)}) for k, A in enumerate(inclusions, 1)]
    source = Source(Tucker(1.0, [b, *[np.ones(values)] * 4]))
    equation = TensorEquation([-A0, *[sparse.csr_matrix((values, values))] * 4], [source, *terms])
    result, errors = solve(equation, (0, 10), tolerance=1e-3), []
    for at in ((0, 0, 0, 0), (-1, -1, -1, -1), (0, -1, 3, 50), (20, 70, 40, 9)):
        A = -A0 - sum(c[i] * M for i, M in zip(at, inclusions))
        single = solve(Equation(A, np.zeros((1, 1)), [Source(b, np.ones(1))]), (0, 10)).final.dense()[:, 0]
        errors.append(_relative(result.final[:, *at], single))
    return {"seconds": result.solve_seconds, "error": max(errors)}
