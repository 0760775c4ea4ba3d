"""A diagonal scaling under which an orthonormal basis does not mix states of unlike size. All collective.

The unknown is x, the logarithm of the states' units, which turns a_ij into a_ij exp(x_j - x_i). Input that is well
scaled is left alone, because the tolerance is in the user's units.
"""

import math
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from perk_dist.arrays import Array
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.linalg.operators.units import Units

# Units that differ by less than this factor cost less than four digits of X.
HARMLESS_RATIO = 64.0
# A row whose norm differs from its column's by this factor calls for balancing.
IMBALANCED = 16.0
# The sweeps end at this factor, as the scales are powers of two.
BALANCED = 2.0
# A reducible matrix may never come to balance, so the sweeps end after so many.
MOST_SWEEPS = 200


class Weights(NamedTuple):
    """The norms of this rank's rows of the sources' factors, and of the inputs of a quadratic term."""

    sources: Array
    inputs: Array


class _Graph:
    """The off-diagonal entries of A and of its transpose, in this rank's rows and on one pattern."""

    def __init__(self, A: Matrix, symmetric: bool, mass_scales: Array) -> None:
        self.layout = A.rows
        self.team = A.team
        rows = abs(A.csr())
        both = (rows + 1j * (rows if symmetric else abs(A.adjoint().csr()))).tocoo()
        values = both.data * mass_scales[both.row] * self.layout.at_columns(mass_scales, both.col)
        self.unit = float(self.team.max(abs(values).max(initial=0))) or 1.0  # squares must not overflow
        off = both.col != both.row + self.layout.start
        self.diagonal = np.bincount(both.row[~off], values.real[~off], self.layout.count) / self.unit
        off &= values != 0
        self.i = both.row[off]
        self.j = both.col[off]
        self.forward = values.real[off] / self.unit
        self.backward = values.imag[off] / self.unit
        self.mutual = (self.forward > 0) & (self.backward > 0)

    def by_row(self, values: Array) -> Array:
        return np.bincount(self.i, values, self.layout.count)

    def differences(self, x: Array) -> Array:
        return self.layout.at_columns(x, self.j) - x[self.i]

    def fastest_rate(self) -> float:
        """Returns the largest rate that no scaling changes: on the diagonal, or a mean of mutual couplings; or 1."""
        mutual = np.sqrt(self.forward * self.backward).max(initial=0)
        return float(self.team.max(max(mutual, self.diagonal.max(initial=0)))) or 1.0

    def spread(self, x: Array) -> float:
        return float(self.team.max([x.max(initial=-np.inf), -x.min(initial=np.inf)]).sum())


def balancing_units(side: Pencil, duration: float, weights: Weights | None) -> Units:
    """`weights` are given for a Riccati equation, whose Hamiltonian they complete."""
    if side.A.shell or (side.E and side.E.shell):
        return Units()
    layout = side.layout
    team = side.team
    mass = np.ones(layout.count)
    free = np.ones(layout.count, bool)
    if side.E:
        rows = abs(side.E.csr())
        diagonal = rows.diagonal(layout.start)
        mass = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        # A similarity would spoil the symmetry of E wherever that is not diagonal.
        free = (np.asarray(rows.sum(axis=1)).ravel() == diagonal) & (diagonal > 0)
    x = np.zeros(layout.count)
    if (weights or not side.symmetric) and not team.all(not free.any()):
        graph = _Graph(side.A, side.symmetric, mass)
        if weights and team.all(free.all()):
            x = _between_parts(graph, side.A.cleanup, Weights(weights.sources * mass, weights.inputs * mass))
        if not side.symmetric or not team.all(not x.any()):
            slowest = 1 / (duration * graph.unit)
            mutual = team.all(free.all())
            x = _symmetrising(graph, x, slowest) if mutual else x
            if (swept := _osborne(graph, x, free, max(slowest, graph.fastest_rate()))) is not x:
                x = _symmetrising(graph, swept, slowest) if mutual else swept
    top = team.max([np.log(mass).max(initial=-np.inf), -np.log(mass).min(initial=np.inf)])
    if team.all(not x.any()) and top.sum() < math.log(HARMLESS_RATIO):
        return Units()
    mass = np.exp2(np.round(np.log2(mass)))
    return Units((mass * np.exp(x))[:, None], (mass * np.exp(-x))[:, None])


def _osborne(graph: _Graph, x: Array, free: Array, slowest: float) -> Array:
    """Runs Osborne's iteration (1960), on all states at once and so with half its step.

    The diagonal and the rate of the span count in both norms, so that a coupling that goes one way shrinks until it is
    harmless, and no further (James, Langou and Lowery, 2014). A steady state has no span. Its couplings shrink to
    the fastest rate, which is as far as they set the norm of A.
    """
    team = graph.team
    floor = graph.diagonal**2 + min(max(slowest, 1e-30), 1.0) ** 2
    limit = IMBALANCED
    for _ in range(MOST_SWEEPS):
        ratios = np.exp(graph.differences(x))
        rows, columns = (graph.by_row(a**2) + floor for a in (graph.forward * ratios, graph.backward / ratios))
        imbalance = np.where(free, np.log(rows / columns) / 2, 0.0)
        if team.max(abs(imbalance).max(initial=0)) < math.log(limit):
            break
        x = x + imbalance / 4
        limit = BALANCED
    return x


def _symmetrising(graph: _Graph, x: Array, slowest: float) -> Array:
    """Makes |a_ij| = |a_ji| in the sense of least squares, which Osborne's iteration needs n^2 sweeps for.

    A stiff operator must be balanced that well, or its Galerkin projections are unstable. But convection would be
    removed by exponentially graded units. So a large correction is kept as local as stability allows.
    """
    layout = graph.layout
    team = graph.team
    mutual = graph.mutual
    weights = np.sqrt(graph.forward) * np.sqrt(graph.backward)
    skew = np.zeros(len(weights))
    skew[mutual] = np.log(graph.forward[mutual] / graph.backward[mutual]) / 2
    degree = graph.by_row(weights)
    pull = graph.by_row(weights * (skew + graph.differences(x)))
    # Convection pulls on both neighbours alike, except at a boundary. Units that change from state to state do not.
    rough = team.sum(np.count_nonzero(abs(pull) > 0.02 * degree)) > layout.size / 2 >= 16
    if not (rough or (graph.spread(x) and team.max(degree.max(initial=0)))):
        return x
    degree = np.where(degree > 0, degree, 1.0)
    with ExitStack() as cleanup:
        shape = (layout.count, layout.size)
        own = np.arange(layout.count)
        mass = sparse.csr_matrix((degree, (own, layout.indices)), shape)
        edges = sparse.csr_matrix((weights, (graph.i, graph.j)), shape)
        laplacian = edges - sparse.csr_matrix((graph.by_row(weights), (own, layout.indices)), shape)
        pencil = Pencil(Matrix(cleanup, layout, laplacian), Matrix(cleanup, layout, mass), "balance_", True)
        pencil.resolvents.capacity = 1

        def corrected(damping: float) -> Array:
            return x + pencil.solve(damping, pull[:, None], damping)[0][:, 0]

        def growth(x: Array | None) -> float:
            """Returns the mean rate at which the symmetric part lets a smooth vector grow; None stands for symmetry."""
            excess = weights * np.cosh(0.0 if x is None else np.where(mutual, skew + graph.differences(x), 0.0))
            return float(team.sum((graph.by_row(excess) - graph.diagonal).sum())) / layout.size

        harmless = max(growth(None), 0.0) + 4 * slowest
        best = corrected(0.3)
        allowed = graph.spread(best) + math.log(HARMLESS_RATIO)
        if graph.spread(trial := corrected(1e-11)) <= allowed:
            return trial
        for damping in 0.1 ** np.arange(1, 11):
            if growth(best) <= harmless or graph.spread(trial := corrected(damping)) > allowed:
                break
            best = trial
    return best


def _between_parts(graph: _Graph, cleanup: ExitStack, weights: Weights) -> Array:
    """Where A couples parts of the plant one way or not at all, only the inputs and outputs tell their units.

    Each part is scaled to be observed as strongly as it is controlled, which minimises the Hamiltonian's norm.
    """
    layout = graph.layout
    team = graph.team
    labels = _parts(graph)
    none = np.zeros(layout.count)
    scales = team.max([w.max(initial=0) for w in weights])
    if team.all(not labels.any()) or not scales.all():
        return none
    membership = _membership(graph, cleanup, labels)
    squares = np.column_stack([(w / scale) ** 2 for w, scale in zip(weights, scales)])
    observed, controlled = np.sqrt(membership @ membership.adjoint_times(squares)).T
    first = labels == layout.indices
    now = math.sqrt(np.prod(team.sum(squares.sum(axis=0))))
    least = float(team.sum((observed * controlled)[first].sum()))
    if not least or now < HARMLESS_RATIO * least:
        return none
    # A part that has only one of the two is brought down to the level of the others.
    level = math.sqrt(least)
    tiny = np.finfo(float).tiny
    x = np.log(np.maximum(observed, tiny) / np.maximum(controlled, tiny)) / 2
    low = np.log(np.maximum(observed, tiny) / level)
    high = np.log(level / np.maximum(controlled, tiny))
    usual = float(team.sum((x * observed * controlled)[first].sum())) / least
    # Parts that hardly take part in the feedback move no further than they must.
    return np.clip(usual, np.minimum(low, x), np.maximum(high, x)) - usual


def coupled_parts(A: Matrix, symmetric: bool) -> tuple[Array, Array]:
    """Returns for each own state how many states mutual couplings connect it with, and whether it has no coupling."""
    graph = _Graph(A, symmetric, np.ones(A.rows.count))
    with ExitStack() as cleanup:
        membership = _membership(graph, cleanup, _parts(graph))
        sizes = membership @ membership.adjoint_times(np.ones((A.rows.count, 1)))
    return sizes[:, 0], graph.by_row(np.ones(len(graph.i))) == 0


def _membership(graph: _Graph, cleanup: ExitStack, labels: Array) -> Matrix:
    count = graph.layout.count
    size = graph.layout.size
    return Matrix(cleanup, graph.layout, sparse.csr_matrix((np.ones(count), (np.arange(count), labels)), (count, size)))


def _parts(graph: _Graph) -> Array:
    """Returns for each state the lowest index among those that mutual couplings connect it with."""
    layout = graph.layout
    i = graph.i[graph.mutual]
    j = graph.j[graph.mutual]
    local = (layout.start <= j) & (j < layout.stop)
    edges = sparse.csr_matrix((np.ones(local.sum()), (i[local], j[local] - layout.start)), (layout.count,) * 2)
    count, part = connected_components(edges, directed=False) if layout.count else (0, np.zeros(0, int))
    lowest = np.full(count, layout.size)
    np.minimum.at(lowest, part, layout.indices)
    while True:
        # Each part also takes the label of its label, which doubles the distance that labels travel in a round.
        before = lowest.copy()
        askers = np.append(part[i[~local]], np.arange(count))
        np.minimum.at(lowest, askers, layout.at_columns(lowest[part], np.append(j[~local], lowest)))
        if graph.team.all(np.array_equal(before, lowest)):
            return lowest[part]
