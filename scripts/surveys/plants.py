"""Textbook plants with exact zeros and modes that neither grow nor decay, and SciPy's regulators for them."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from perk_dist import riccati
from surveys.families import between, points


class Plant(NamedTuple):
    A: object
    B: np.ndarray
    C: np.ndarray
    R: float = 1.0

    def equation(self, comm=None):
        return riccati(self.A, self.B, self.C, R=self.R, comm=comm)


def block(random):
    """An integrator, a double one, a lag, an unstable pole or an oscillator, with one input and one output."""
    rate, gain, kind = between(random, 0.1, 10), between(random, 0.3, 3), random.integers(6)
    damping = random.choice([0.0, 0.0, 0.05, -0.05])
    A = np.array(
        [[[0.0]], [[0.0, 1], [0, 0]], [[-rate]], [[rate]], *[[[0, 1], [-rate * rate, -2 * damping * rate]]] * 2][kind]
    )
    return Plant(A, gain * np.eye(len(A))[:, -1:], np.eye(len(A))[:1])


def in_series(first, second):
    A = sparse.bmat(
        [
            [sparse.csr_matrix(first.A), None],
            [sparse.csr_matrix(second.B) @ sparse.csr_matrix(first.C), sparse.csr_matrix(second.A)],
        ],
        "csr",
    )
    return Plant(A, np.vstack([first.B, 0 * second.B]), np.hstack([0 * first.C, second.C]))


def in_parallel(first, second):
    return Plant(
        sparse.block_diag([first.A, second.A], "csr"), np.vstack([first.B, second.B]), np.hstack([first.C, second.C])
    )


def diagram(random, most=7):
    """Blocks in series and in parallel. Half of the plants weigh all states, and some have a second input."""
    plant = block(random)
    for _ in range(random.integers(most)):
        plant = random.choice([in_series, in_parallel])(*[plant, block(random)][:: random.choice([1, -1])])
    A, B, C = sparse.csr_matrix(plant.A).toarray(), plant.B, plant.C
    if random.random() < 0.3:
        B = np.hstack([B, np.eye(len(A))[:, [random.integers(len(A))]]])
    return Plant(A, B, np.eye(len(A)) if random.random() < 0.5 else C, between(random, 1e-4, 100))


def chain(random, most=40):
    """Masses on undamped springs, with fixed or free ends. One is pushed, and one position or velocity is weighted."""
    k = random.integers(2, most + 1)
    springs = between(random, 0.1, 100) * random.uniform(1, random.choice([1, 3]), k + 1)
    springs[[0, -1]] *= random.random(2) < 0.7
    K = np.diag(springs[1:] + springs[:-1]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    A, unit = np.block([[0 * K, np.eye(k)], [-K, 0 * K]]), np.eye(2 * k)
    pushed, weighted = random.choice([0, k - 1]), random.choice([0, k - 1, k, random.integers(k)])
    return Plant(A, unit[:, [k + pushed]], unit[[weighted]], between(random, 1e-4, 10))


def rod(n):
    x = points(n)
    A = (n + 1) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format="csr")
    return Plant(A, 20 * np.exp(-100 * (x[:, None] - 0.25) ** 2), 5 / n * np.exp(-100 * (x[None] - 0.6) ** 2))


def joined(random, heated):
    """A few blocks before, behind or beside the heated rod. The weights see the rod, and each block's states."""
    blocks = [block(random) for _ in range(random.integers(1, 4))]
    plant, own = heated, np.zeros(heated.B.shape[0], bool)
    for new in blocks:
        order = random.choice([1, -1])
        plant = random.choice([in_series, in_series, in_parallel])(*[plant, new][::order])
        own = np.concatenate([own, np.ones(len(new.A), bool)][::order])
    C = np.zeros((1 + own.sum(), len(own)))
    C[0, ~own], C[1:, own] = heated.C[0], np.eye(own.sum())
    return Plant(plant.A, plant.B, C, between(random, 1e-3, 10)), own


def regulator(plant, accuracy=1e-7):
    """SciPy's X and K, if they are stabilising and a Newton step moves them by less than `accuracy`. Else None."""
    A, B, W = sparse.csr_matrix(plant.A).toarray(), plant.B, plant.C.T @ plant.C
    try:
        with warnings.catch_warnings(action="error"):
            X = scipy.linalg.solve_continuous_are(A, B, W, plant.R * np.eye(B.shape[1]))
            loop = A - B @ (K := B.T @ X / plant.R)
            step = scipy.linalg.solve_continuous_lyapunov(loop.T, -(A.T @ X + X @ A + W - plant.R * K.T @ K))
    except (ValueError, Warning):
        return None
    norm, after = np.linalg.norm, B.T @ step / plant.R
    # A mode that the weights do not see is moved off the axis by rounding alone, and the step takes it half way back.
    slowest = [np.linalg.eigvals(M).real.max() for M in (loop, loop - B @ after)]
    stabilising = slowest[1] < 0.9 * slowest[0] < -1e-7 * np.sqrt(norm(loop))
    return (X, K) if stabilising and norm(step) < accuracy * norm(X) and norm(after) < accuracy * norm(K) else None
