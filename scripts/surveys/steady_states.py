"""Families of steady states with modes that neither grow nor decay. Each problem comes with its solution."""

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse as sparse

from perk_dist import Equation, Product, lindblad, lyapunov, second_order
from surveys import plants
from surveys.families import Problem, between, bump, mass, points, transport


def steady(equation, limit, start=None, gain=None):
    return Problem(equation, None, start, np.inf, limit=limit, gain=gain)


def gramian(A, W):
    """By Bartels and Stewart, refined with residuals in extended precision."""
    balanced, (d, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    X, units = np.zeros(A.shape, np.longdouble), np.outer(d, d)
    for _ in range(4):
        X += units * scipy.linalg.solve_continuous_lyapunov(balanced, -(A @ X + X @ A.T + W).astype(float) / units)
    return X.astype(float)


def regulators(random):
    """A block diagram, an undamped chain, or blocks round a heated rod."""
    draw = [plants.diagram, plants.chain, lambda r: plants.joined(r, plants.rod(int(r.integers(30, 70))))[0]]
    draw = draw[random.integers(3)]
    while not (found := plants.regulator(plant := draw(random), 1e-9)):
        pass
    return steady(plant.equation, found[0], gain=found[1])


def decay_chain(random, n):
    """Branching, with rates that span 12 decades."""
    rates, share = 10 ** random.uniform(-8, 4, n), random.uniform(0.5, 1, n)
    return np.diag(-rates) + np.diag((rates * share)[:-1], -1) + np.diag((rates * (1 - share))[:-2], -2)


def followers(n, damping):
    """Resonant, each behind the one before."""
    return np.kron(np.eye(n), [[0, 1], [-1, -2 * damping]]) + np.kron(np.eye(n, k=-1), [[0, 0], [1, 0]])


def gramians(random):
    """Of a decay chain, a string of followers, or a filter in companion form; some behind an integrator at rest."""
    kind = random.integers(3)
    if kind == 0:
        A = decay_chain(random, random.integers(5, 70))
    elif kind == 1:
        A = followers(random.integers(3, 25), random.uniform(0.2, 0.8))
    else:
        A = scipy.signal.tf2ss(*scipy.signal.butter(random.integers(4, 25), between(random, 0.3, 30), analog=True))[0]
    b, resting = np.eye(len(A))[int(kind == 1)], random.integers(2)
    X, A = np.pad(gramian(A, np.outer(b, b)), (0, resting)), np.pad(A, (0, resting))
    A[0, len(b) :] = 1
    return steady(lyapunov(A, np.pad(b, (0, resting))), X)


def meshes(random):
    """The observability Gramian of a structure, or a rod whose Dirichlet nodes have 1 on both diagonals."""
    n = random.integers(20, 50)
    M, K, c = mass(random, n), -transport(n, between(random, 0.01, 1)), bump(random, n)
    if random.random() < 0.5:
        A, E = (scipy.linalg.block_diag(1.0, inner, 1.0) for inner in (-K, M))
        b = np.linalg.solve(M, c)
        return steady(lyapunov(A, np.pad(c, 1), E=E), np.pad(gramian(-np.linalg.solve(M, K), np.outer(b, b)), 1))
    D, inverse = between(random, 0.05, 1) * M + between(random, 1e-3, 0.1) * K, np.linalg.inv(M)

    def equation(comm):
        plant = second_order(M, D, K, None, c[None], comm=comm)
        return lyapunov(plant.A, C=plant.C, E=plant.E, transpose=True, comm=comm)

    a = np.block([[0 * K, inverse], [-K, -D @ inverse]])
    return steady(equation, gramian(a.T, np.pad(np.outer(c, c), (0, n))))


def drift_diffusion(V):
    """The generator of a walk in the potential V. Its columns sum to zero, and it leaves exp(-V) at rest."""
    up, down = np.exp(-np.diff(V) / 2), np.exp(np.diff(V) / 2)
    return len(V) ** 2 * sparse.diags([up, -np.append(up, 0) - np.append(0, down), down], [-1, 0, 1], format="csr")


def stationary(random):
    """A Fokker-Planck equation with wells, on a coarse or a fine grid, whose mobility may depend on y."""
    x, y = (points(int(between(random, 20, 1500))) for _ in range(2))
    V, W = (between(random, 0.3, 3) * np.cos(random.uniform(3, 12) * z) + random.uniform(-2, 2) * z for z in (x, y))
    A, B = drift_diffusion(V), drift_diffusion(W).T
    terms = [Product(A, sparse.diags(between(random, 0.1, 10) * y * y))] * random.integers(2)
    start, limit = np.outer(bump(random, len(x)), bump(random, len(y))), np.exp(-V[:, None] - W)
    return steady(Equation(A, B, terms), limit * start.sum() / limit.sum(), start)


def state_reduction(rates):
    """The stationary law of the rates from columns to rows, without a subtraction (Grassmann, Taksar and Heyman)."""
    rates, law = rates.copy(), np.ones(len(rates))
    for k in range(len(rates) - 1, 0, -1):
        rates[k, :k] /= rates[:k, k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(rates)):
        law[k] = rates[k, :k] @ law[:k]
    return law / law.sum()


def switches(random):
    """The master equation of two species that repress each other, which first rests in one of its two states."""
    m, n = random.integers(8, 20, 2)
    deaths = [np.diag(np.arange(1.0, size), 1) - np.diag(np.arange(size)) for size in (m, n)]
    births = [np.eye(size, k=-1) - np.diag(np.arange(size) < size - 1) for size in (m, n)]
    rates = [np.diag(between(random, 2, 14) / (1 + (np.arange(size) / 2) ** 4)) for size in (m, n)]
    equation = Equation(deaths[0], deaths[1].T, [Product(births[0], rates[1]), Product(rates[0], births[1].T)])
    generator = np.kron(deaths[0], np.eye(n)) + np.kron(np.eye(m), deaths[1])
    generator += np.kron(births[0], rates[1]) + np.kron(rates[0], births[1])
    return steady(equation, state_reduction(generator).reshape(m, n), np.outer(np.eye(m)[-1], np.eye(n)[0]))


def shelved_atom(rabi, shelving, back):
    """H, the jumps and the steady state of a driven atom that now and then falls into a third level."""
    e, width = np.eye(3), 1 + shelving
    jumps = [rate**0.5 * np.outer(e[to], e[of]) for rate, to, of in ((1, 0, 1), (shelving, 2, 1), (back, 0, 2))]
    X = np.diag([1 + (width / rabi) ** 2, 1, shelving / back]) + 1j * width / rabi * (
        np.outer(e[0], e[1]) - np.outer(e[1], e[0])
    )
    return rabi / 2 * (np.outer(e[0], e[1]) + np.outer(e[1], e[0])), jumps, X / np.trace(X)


def open_systems(random):
    """A shelved atom; or a driven cavity, whose steady state is coherent."""
    if random.random() < 0.5:
        shelving = between(random, 1e-8, 1e-2)
        H, jumps, limit = shelved_atom(between(random, 0.3, 3), shelving, shelving * between(random, 0.1, 10))
    else:
        n, drive, detuning = np.arange(random.choice([40, 300])), random.uniform(0.2, 0.9), random.uniform(-1, 1)
        a = sparse.diags(np.sqrt(n[1:]), 1)
        H, jumps, alpha = detuning * a.T @ a + drive * (a + a.T), [a], -drive / (detuning - 0.5j)
        ket = np.cumprod(np.append(np.exp(-(abs(alpha) ** 2) / 2), alpha / np.sqrt(n[1:])))
        limit = np.outer(ket, ket.conj())
    return steady(lambda comm: lindblad(H, jumps, comm=comm), limit, np.diag(np.eye(len(limit))[0]))


STEADY_FAMILIES = [regulators, gramians, meshes, stationary, switches, open_systems]
