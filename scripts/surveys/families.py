"""Each family draws a problem, and states it twice: for the solver, and as a dense right-hand side."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from mpi4py import MPI

from perk_dist import (
    Entrywise,
    Equation,
    Polynomial,
    Product,
    Source,
    Varying,
    lindblad,
    lyapunov,
    riccati,
    second_order,
)


@dataclass
class Problem:
    equation: object  # or a function that makes it on a communicator
    slope: object  # the dense X' of (t, X), in the reference's units
    start: np.ndarray
    end: float
    breaks: list = field(default_factory=list)  # where the reference must stop and look
    units: object = 1.0  # the user's X over the reference's
    offset: float = 0.0  # the user's X minus the reference's, which keeps the digits of a small deviation
    begin: float = 0.0  # the user's time at the reference's time 0
    limit: object = None  # the steady state, if `end` is infinite; with `gain`, its feedback
    gain: object = None
    fields: tuple = ()  # the names of the matrices that are stacked in its state
    # These are for a problem that is solved under default settings. The start as the user types it may be a function
    # of the communicator. The reference is X[at], and is known at each time if there is `exact`.
    typed: object = False
    exact: object = None
    at: tuple = ()
    as_train: bool = False  # whether the core is made a train, which the solver would not choose at this size


def points(n):
    return np.arange(1, n + 1) / (n + 1)


def transport(n, diffusion, speed=0.0):
    d, c = diffusion * (n + 1) ** 2, speed * (n + 1) / 2
    return sparse.diags([d + c, -2 * d, d - c], [-1, 0, 1], (n, n)).toarray()


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def bump(random, n):
    return np.exp(-(((points(n) - random.uniform(0.25, 0.75)) / random.uniform(0.06, 0.25)) ** 2))


def sides(random, speed=1.0):
    m, n = random.integers(28, 56, 2)
    return [transport(size, between(random, 0.003, 0.05), speed * random.uniform(-1, 1)) for size in (m, n)]


def mass(random, n):
    widths = random.uniform(0.5, 2.0, n + 1)
    return sparse.diags([widths[1:-1] / 6, (widths[:-1] + widths[1:]) / 3, widths[1:-1] / 6], [-1, 0, 1]).toarray()


def signal(random, end):
    """A function of time, and the times around which it is rough."""
    centre, width, kind = end * random.uniform(0.1, 0.95), end * between(random, 5e-4, 0.03), random.integers(5)
    if kind == 0:
        return (lambda t: np.exp(-(((t - centre) / width) ** 2)) / width), list(centre + width * np.arange(-6, 7))
    if kind == 1:
        return (lambda t: float(centre <= t < centre + width) / width), [centre, centre + width]
    if kind == 2:
        return (lambda t: 1.0 if t < centre else -0.5), [centre]
    rate = between(random, 1, 200 if kind == 3 else 8) / end
    return (lambda t: np.cos(rate * t) if kind == 3 else np.exp(rate * t)), []


def stated(random, A, B, terms, G, start, end, breaks=(), masses=0.25):
    E, F = (mass(random, len(M)) for M in (A, B)) if random.random() < masses else (None, None)
    left, right = (np.eye(len(M)) if N is None else np.linalg.inv(N) for M, N in ((A, E), (B, F)))
    a, b = left @ A, B @ right
    equation = Equation(A, B, terms, E=E, F=F)
    return Problem(equation, lambda t, X: a @ X + X @ b + left @ G(t, X) @ right, start, end, list(breaks))


def sources(random):
    """Pulses, jumps and swings, with or without a reaction."""
    (A, B), end = sides(random), between(random, 0.2, 2)
    f, g, u, v = (bump(random, len(M)) for M in (A, B, A, B))
    (time, breaks), cubic = signal(random, end), random.random() < 0.5
    terms = [Source(0.1 * f, g), Source(u, v, time), *[Polynomial([0, 0, 0, -0.1])] * cubic]

    def G(t, X):
        return 0.1 * np.outer(f, g) + time(t) * np.outer(u, v) - 0.1 * cubic * X**3

    return stated(random, A, B, terms, G, np.zeros((len(A), len(B))), end, breaks)


def leaving(random):
    """A bump is carried out of the domain, and little is left of it."""
    m, n = random.integers(40, 70, 2)
    A, B = transport(m, between(random, 0.01, 0.03), 1.0), transport(n, between(random, 0.01, 0.03), random.random())
    c = random.choice([0.0, 1.0])
    start = np.outer(bump(random, m), bump(random, n))
    return stated(
        random, A, B, [Polynomial([0, 0, -c])] * int(c), lambda t, X: -c * X * X, start, random.uniform(0.5, 1.8)
    )


def decay(random):
    """By many orders, until a faint slow mode is all that is left."""
    m, n = random.integers(28, 50, 2)
    A, B, k, c = transport(m, 0.05), transport(n, 0.05), random.integers(3, 6), random.choice([0.0, 1.0])
    fast, slow = (np.outer(np.sin(j * np.pi * points(m)), np.sin(j * np.pi * points(n))) for j in (k, 1))
    start, end = fast + between(random, 1e-8, 1e-2) * slow, random.uniform(8, 25) / k**2
    terms = [Product(time=lambda t: -np.cos(t))] * int(c)
    return stated(random, A, B, terms, lambda t, X: -c * np.cos(t) * X, start, end, masses=0)


def growth(random):
    """A small seed grows, and may saturate."""
    (A, B), rate, seed = sides(random, 0.1), random.uniform(3, 12), between(random, 1e-9, 1e-2)
    start = seed * np.outer(bump(random, len(A)), bump(random, len(B)))
    end = random.uniform(0.5, 1.4) * -np.log(seed) / rate
    if random.random() < 0.5:
        return stated(random, A, B, [Polynomial([0, rate, 0, -1])], lambda t, X: rate * X - X**3, start, end)
    return stated(random, A, B, [Entrywise(lambda t, X: rate * np.sin(X))], lambda t, X: rate * np.sin(X), start, end)


def front(random):
    """Fisher's front runs into an unstable state."""
    n = random.integers(40, 64)
    A, x = transport(n, between(random, 3e-4, 1e-3)), points(n)
    u = np.cos(np.pi / 2 * np.clip((abs(x - random.uniform(0.3, 0.7)) - 0.05) / 0.08, 0, 1)) ** 2
    u[u < 1e-20] = 0
    return stated(
        random, A, A, [Polynomial([0, 1, -1])], lambda t, X: X - X * X, np.outer(u, u), random.uniform(3, 10), masses=0
    )


def products(random):
    """A variable coefficient, a mixed derivative or a rotation, whose strength may vary."""
    (A, B), kind, swing = sides(random, 0.3), random.integers(3), random.choice([0.0, 0.5])
    m, n = len(A), len(B)
    x, y, Dx, Dy = np.diag(points(m)), np.diag(points(n)), transport(m, 0, 1), transport(n, 0, 1)
    mixed = (A[0, 0] * B[0, 0]) ** 0.5 / (2 * (m + 1) * (n + 1))
    pairs = [[(transport(m, 0.05), y)], [(mixed * Dx, Dy)], [(2 * Dx, y - np.eye(n) / 2), (2 * x - np.eye(m), Dy)]][
        kind
    ]
    time = (lambda t: 1 + swing * np.sin(4 * t)) if swing else None
    f, g = bump(random, m), bump(random, n)

    def G(t, X):
        return (time(t) if time else 1) * sum(L @ X @ R for L, R in pairs) + np.outer(f, g)

    start = np.outer(bump(random, m), bump(random, n)) * random.integers(2)
    return stated(
        random, A, B, [*(Product(L, R, time) for L, R in pairs), Source(f, g)], G, start, between(random, 0.2, 1)
    )


def reaction(random):
    """A stiff one, or the user's own."""
    (A, B), k = sides(random), between(random, 1, 500)
    f, g = bump(random, len(A)), bump(random, len(B))
    own = random.random() < 0.4
    k = min(k, 5.0) if own else k
    term = (lambda t, X: (-k * X.U * X.s * (1 + np.sin(t)), X.V)) if own else Polynomial([0, -k, 0, -k])

    def G(t, X):
        return k * np.cos(3 * t) * np.outer(f, g) - k * (X * (1 + np.sin(t)) if own else X + X**3)

    return stated(random, A, B, [term, Source(k * f, g, lambda t: np.cos(3 * t))], G, np.outer(g[:1] * f, g), 1.0)


def control(random):
    """A Riccati equation in mixed units, stable or not, with constant or varying data."""
    n = random.integers(28, 44)
    A = transport(n, between(random, 0.005, 0.05), random.uniform(-0.5, 0.5)) + random.choice([0, 3]) * np.eye(n)
    B, C, R = bump(random, n)[:, None], np.array([bump(random, n), bump(random, n)]) / n, between(random, 1e-4, 10)
    d, swing = 10 ** (random.choice([0, 3]) * random.uniform(-1, 1, n)), random.choice([0.0, 0.4])

    def given(M):
        return Varying([(M, 1.0), (swing * M, np.sin)]) if swing else M

    def slope(t, X):
        c = 1 + swing * np.sin(t)
        return c * (A.T @ X + X @ A) + c * c * (C.T @ C - (X @ B) @ (B.T @ X) / R)

    equation = riccati(given(A * d / d[:, None]), given(B / d[:, None]), given(C * d), R=R)
    start = np.outer(*[bump(random, n)] * 2) * random.choice([0, 1e-3, 1])
    return Problem(equation, slope, start, between(random, 0.3, 3), units=np.outer(d, d))


def scaled(random):
    """A Sylvester equation with a product, in mixed units on both sides."""
    (A, B), c = sides(random), random.choice([0.0, 2.0])
    d, e = (10 ** random.uniform(-4, 4, len(M)) for M in (A, B))
    f, g, x, y = bump(random, len(A)), bump(random, len(B)), points(len(A)), points(len(B))
    terms = [Source(d * f, e * g, np.cos), *[Product(c * np.diag(x), np.diag(y))] * bool(c)]
    equation = Equation(A * d[:, None] / d, B * e / e[:, None], terms)

    def slope(t, X):
        return A @ X + X @ B + np.cos(t) * np.outer(f, g) + c * np.outer(x, y) * X

    return Problem(equation, slope, np.zeros((len(A), len(B))), 1.0, units=np.outer(d, e))


def irregular(random):
    """Mass matrices that are indefinite or not symmetric, with or without a reaction."""
    (A, B), c = sides(random), random.choice([0.0, 0.3])
    E, F = (mass(random, len(M)) + random.uniform(-0.2, 0.2) * np.eye(len(M), k=1) for M in (A, B))
    signs = np.where(points(len(A)) < random.random(), -1.0, 1.0)[:, None]
    f, g, a, b = bump(random, len(A)), bump(random, len(B)), np.linalg.solve(E, A), B @ np.linalg.inv(F)
    left, right = np.linalg.inv(signs * E), np.linalg.inv(F)
    equation = Equation(signs * A, B, [Source(f, g, np.cos), *[Polynomial([0, 0, -c])] * bool(c)], E=signs * E, F=F)

    def slope(t, X):
        return a @ X + X @ b + left @ (np.cos(t) * np.outer(f, g) - c * X * X) @ right

    return Problem(equation, slope, np.zeros((len(A), len(B))), between(random, 0.2, 1))


def constrained(random):
    """A Lyapunov or Riccati equation of index 1 or 2, with its unknowns in any order."""
    n, k, second = random.integers(28, 44), random.integers(2, 9), random.random() < 0.5
    a = transport(n, between(random, 0.005, 0.05), random.uniform(-0.5, 0.5)) + random.choice([0, 2]) * np.eye(n)
    M, G = mass(random, n), random.standard_normal((n, k)) * (random.random((n, k)) < 0.2) + np.eye(n, k)
    if second:
        Z = scipy.linalg.null_space(G.T)
        A, reduced, inverse = np.block([[a, G], [G.T, np.zeros((k, k))]]), a, Z @ np.linalg.inv(Z.T @ M @ Z) @ Z.T
    else:
        D = random.uniform(2, 9) * np.eye(k) + np.eye(k, k=1)
        A, reduced, inverse = np.block([[a, -G], [G.T, -D]]), a - G @ np.linalg.solve(D, G.T), np.linalg.inv(M)
    order, B, C = random.permutation(n + k), np.pad(bump(random, n), (0, k)), np.pad(bump(random, n), (0, k)) / n
    A, E, reduced, inverse = (np.pad(X, (0, n + k - len(X)))[order][:, order] for X in (A, M, reduced, inverse))
    B, C, start = B[order, None], C[None, order], np.zeros((n + k, n + k))
    if random.random() < 0.5:
        a, b = inverse @ reduced, inverse @ B
        return Problem(lyapunov(A, B, E=E), lambda t, X: a @ X + X @ a.T + b @ b.T, start, between(random, 0.3, 2))
    a, c, R = reduced @ inverse, C @ inverse, between(random, 1e-3, 10)

    def slope(t, X):
        return a.T @ X + X @ a + c.T @ c - (X @ B) @ (B.T @ X) / R

    return Problem(riccati(A, B, C, E=E, R=R), slope, start, between(random, 0.3, 2))


def structure(random):
    """The Gramian of a damped chain, from M, D and K."""
    n = random.integers(14, 30)
    M, K, f = mass(random, n), -transport(n, between(random, 0.01, 1)), bump(random, n)
    D = between(random, 0.01, 1) * M + between(random, 1e-4, 0.1) * K
    plant, forces = second_order(M, D, K, f, comm=MPI.COMM_SELF), np.linalg.solve(M, np.column_stack([-K, -D, f]))
    a, b = np.vstack([np.eye(n, 2 * n, n), forces[:, :-1]]), np.r_[0 * f, forces[:, -1]]
    equation = lyapunov(plant.A.data, np.r_[0 * f, f], E=plant.E.data)
    return Problem(equation, lambda t, X: a @ X + X @ a.T + np.outer(b, b), 0 * a, between(random, 0.5, 5))


def waves(random):
    """Complex, rectangular and not normal: anything between diffusion and dispersion, with one further term."""
    A, B = (np.exp(1j * random.choice([1.0, -1.0, random.uniform(-1, 1)]) * np.pi / 2) * M for M in sides(random, 0))
    A, B = (M + transport(len(M), 0, random.uniform(-0.3, 0.3)) for M in (A, B))
    f, g, u, v = (bump(random, len(M)) * np.exp(1j * random.uniform(-9, 9) * points(len(M))) for M in (A, B, A, B))
    rate, x, y = random.uniform(-20, 20), points(len(A)), points(len(B))
    term, G = [
        (Source(f, g, lambda t: np.exp(1j * rate * t)), lambda t, X: np.exp(1j * rate * t) * np.outer(f, g.conj())),
        (Product(3j * np.diag(x), np.diag(y)), lambda t, X: 3j * np.outer(x, y) * X),
        (Entrywise(lambda t, X: 1j * abs(X) ** 2 * X), lambda t, X: 1j * abs(X) ** 2 * X),
    ][random.integers(3)]
    return stated(random, A, B, [term], G, np.outer(u, v), between(random, 0.2, 1))


def cavity(random):
    """A driven Kerr cavity with loss, and some heating."""
    n = np.arange(random.integers(26, 40))
    a = np.diag(np.sqrt(n[1:]), 1)
    H = np.diag(random.uniform(-1, 1) * n + random.uniform(0, 0.1) * n * n) + random.uniform(0, 2) * 1j * (a - a.T)
    jumps = [between(random, 0.2, 1.5) * a, random.uniform(0, 0.2) * a.T]
    A, start = -1j * H - sum(L.T @ L for L in jumps) / 2, np.diag(n == random.integers(4)) + 0j

    def slope(t, X):
        return A @ X + X @ A.conj().T + sum(L @ X @ L.T for L in jumps)

    return Problem(lambda comm: lindblad(H, jumps, comm=comm), slope, start, between(random, 0.3, 1.5))


def clocks(random):
    """Sources on a late clock or in single precision; sometimes many, and sometimes beside a reaction."""
    (A, B), begin, c = sides(random), random.choice([0.0, 86400.0, 1.7e9]), random.choice([0.0, 0.0, 0.2])
    rounded, end = random.choice([float, np.float32]) if begin < 1e9 else float, float(random.integers(1, 4))
    parts = [
        (bump(random, len(A)), bump(random, len(B)), between(random, 0.3, 8)) for _ in range(random.choice([1, 9]))
    ]
    terms = [Source(f, g, lambda t, w=w: rounded(1 + np.cos(w * (t - begin)))) for f, g, w in parts]
    left, right, rates = map(np.array, zip(*parts))

    def G(t, X):
        return left.T * (1 + np.cos(rates * t)) @ right - c * X * X

    problem = stated(random, A, B, terms + [Polynomial([0, 0, -c])] * bool(c), G, np.zeros((len(A), len(B))), end)
    return replace(problem, begin=begin)


def ripple(random):
    """A uniform state is unstable, and a ripple on it far below any tolerance grows until it is plain to see."""
    (A, B), rate, seed = sides(random, 0), random.uniform(3, 8), between(random, 1e-8, 1e-5)
    for M in (A, B):
        M[[0, -1], [0, -1]] /= 2
    u, v = bump(random, len(A)), bump(random, len(B))
    start = 1 + seed * np.outer(u - u.mean(), v if random.random() < 0.5 else 0 * v + 1)
    term, end = Polynomial(rate * np.array([0, -2, 3, -1])), random.uniform(0.7, 1.1) * -np.log(seed) / rate
    equation = Equation(A, B, [term])
    return Problem(equation, lambda t, D: A @ D + D @ B + rate * (D - D**3), start - 1, end, offset=1.0)


def correlation(random):
    """A Lindblad equation from a start that is not Hermitian, with a jump that varies."""
    n = np.arange(random.integers(6, 32))
    a, rate = np.diag(np.sqrt(n[1:]), 1), random.uniform(0, 3)
    H, ket = np.diag(random.uniform(0, 0.1) * n * n) + random.uniform(0, 1) * (a + a.T), np.exp(-n / 1.5)

    def slope(t, X):
        L = np.cos(rate * t) * a + 0.2 * a.T
        loss = L.T @ L / 2
        return (-1j * H - loss) @ X + X @ (1j * H - loss) + L @ X @ L.T

    jump, start = Varying([(a, lambda t: np.cos(rate * t)), (a.T, 0.2)]), np.outer(a.T @ ket, ket) + 0j
    return Problem(lambda comm: lindblad(H, [jump], comm=comm), slope, start, between(random, 0.3, 1.5))


FAMILIES = [sources, leaving, decay, growth, front, products, reaction, control, scaled]
FAMILIES += [irregular, constrained, structure, waves, cavity, clocks, ripple, correlation]
