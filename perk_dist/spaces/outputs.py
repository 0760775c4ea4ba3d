"""Solutions that stay in coordinates until they are asked for."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dgejsv

from perk_dist.arrays import EPS, Array, adjoint, gram_root, is_complex, norm, rank_for
from perk_dist.equations.quadratic import BoundQuadratic
from perk_dist.equations.system import System
from perk_dist.flows.truncation import ROUNDING, Factors, Truncation, decompose
from perk_dist.krylov.bases import Bases
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.lowrank import LowRank, from_rows, with_positive_weights
from perk_dist.linalg.tall import beside, combine, inner
from perk_dist.linalg.tsqr import tsqr
from perk_dist.parallel.threads import one_blas_thread

# The dropped terms are not orthogonal in the user's units, so together they may exceed their bound by this factor.
LOSS_ALLOWED = 4.0
# Each sweep of Ruiz's scaling (2001) halves the logarithms of the rows' largest entries: 1e100 ends at about 2.
RUIZ_SWEEPS = 8


class UsersBasis(NamedTuple):
    """In the user's units, the basis is U R with an orthonormal U. R is None for the identity."""

    U: Array
    R: Array | None

    def core(self, C: Array) -> Array:
        return C if self.R is None else self.R @ C


def _users_basis(basis: Basis) -> UsersBasis:
    if basis.plain or not basis.size:
        return UsersBasis(basis.block.lend(), None)
    # Householder reflections err by eps times the largest unit in every row. A product keeps each row's own digits.
    team, U = basis.team, basis.pencil.units.users_state(basis.Q)
    R = basis.metric()
    if (inverse := team.decide(_sound_inverse, R)) is None:
        R = tsqr(team, U, rtol=10 * EPS)[1]
        inverse = adjoint(R) / np.linalg.norm(R, axis=1) ** 2
    U = combine(U, inverse)
    repair = adjoint(team.decide(np.linalg.cholesky, inner(team, U, U)))
    return UsersBasis(combine(U, team.decide(np.linalg.inv, repair)), repair @ R)


def _sound_inverse(R: Array) -> Array | None:
    """A root of a Gram matrix has only half the digits."""
    return np.linalg.inv(R) if np.linalg.cond(R / np.linalg.norm(R, axis=0)) < 1e6 else None


class View:
    """The bases as they are now, for as long as an output needs them. Making one is collective; the rest is local."""

    def __init__(self, bases: Bases[Basis], system: System) -> None:
        quadratic, self.trace = system.quadratic, system.trace if bases.symmetric else None
        self.team, self.symmetric, self.version = bases.team, bases.symmetric, bases.version
        self.layouts = bases.left.pencil.layout, bases.right.pencil.layout
        self.lazy = self.team.uniform
        with self.team.phase("output"):
            self.left = _users_basis(bases.left)
            self.right = self.left if bases.symmetric else _users_basis(bases.right)
            self.scaled = bases.scaled
            self.gain = quadratic and Gain.of(bases, quadratic)

    def core(self, S: Array) -> Array:
        """The coordinates in the user's orthonormal bases."""
        return adjoint(self.right.core(adjoint(self.left.core(S))))


class Gain:
    """The feedback is K = rows(t, S) columns^H. Making one is collective; the rest is local."""

    @classmethod
    def of(cls, bases: Bases[Basis], quadratic: BoundQuadratic) -> "Gain":
        return bases.left.derived(("gain", bases.right.version), lambda: cls(bases, quadratic))

    def __init__(self, bases: Bases[Basis], quadratic: BoundQuadratic) -> None:
        team, left, right = bases.team, bases.left, bases.right
        (term,) = quadratic.project(bases)
        self.term, self.inputs = term, quadratic.inputs
        self._matrices: dict[float, Array] = {}
        self.wide = quadratic.gain(0.0, left.pencil.units.users_state(left.Q)) if quadratic.wide else None
        self._wide_core = None if self.wide is None else gram_root(inner(team, self.wide, self.wide))
        self.columns = right.pencil.users_mass(right.block.lend())
        self.metric = gram_root(inner(team, self.columns, self.columns))

    def matrix(self, t: float) -> Array:
        """R^-1 B^H Q, or a small matrix that gives the same norms."""
        if self._wide_core is not None:
            return self._wide_core
        t = t if any(self.term.times) else 0.0
        if t not in self._matrices:
            self._matrices[t] = self.term.R_inverse @ adjoint(self.term.inputs(t)[0])
        return self._matrices[t]

    def small(self, t: float, S: Array) -> Array:
        N = self.term.right.N
        return self.matrix(t) @ S if N is None else self.matrix(t) @ S + self.term.R_inverse @ adjoint(N)

    def rows(self, t: float, S: Array) -> Array:
        return self.small(t, S)[self.inputs.rows] if self.wide is None else self.wide @ S

    def norm(self, t: float, S: Array) -> float:
        """Of K. One that vanishes is rounding error, which must not count as a miss of the tolerance."""
        whole = norm(self.matrix(t)) * norm(S @ adjoint(self.metric))
        return max(norm(self.small(t, S) @ adjoint(self.metric)), 1e-9 * whole)

    def change(self, t: float, D: Array) -> float:
        """The norm of the change in K for the change D in the coordinates."""
        return norm(self.matrix(t) @ D @ adjoint(self.metric))


class Measure(NamedTuple):
    """Truncation must also leave |left S right^H| small beside `size`. None is the identity."""

    left: Array | None
    right: Array | None
    size: float
    strict: bool = True  # whether it must also hold where it is below the rounding errors of S

    def rank(self, Y: Factors, rtol: float) -> int:
        U, V = (Z if M is None else M @ Z for M, Z in ((self.left, Y.U), (self.right, Y.V)))
        return rank_for(abs(Y.s) * np.linalg.norm(U, axis=0) * np.linalg.norm(V, axis=0), rtol * self.size)

    def of(self, D: Array) -> float:
        D = D if self.left is None else self.left @ D
        return norm(D if self.right is None else D @ adjoint(self.right))


class Output:
    """X and K at one time. Making one is collective; the rest is local unless it says otherwise."""

    def __init__(
        self, view: View, t: float, S: Callable[[], Array], truncation: Truncation, svd: Factors | None = None,
        more: Sequence[Measure] = (),
    ) -> None:  # fmt: skip
        """`S` gives the coordinates. If they have been truncated, they are put out as their `svd` is."""
        self.view, self.t, self.S, self.truncation, self.svd, self.more = view, t, S, truncation, svd, more
        if view.gain and any(view.gain.term.times):
            with view.team.together("B failed"):
                view.gain.matrix(t)
        if not view.lazy:
            self._truncated = view.team.decide(lambda: self._truncated)

    @cached_property
    def _truncated(self) -> tuple[Factors, Factors]:
        """In the coordinates of the bases; and the singular value decomposition of the same in the user's bases."""
        view, gain = self.view, self.view.gain
        with one_blas_thread():
            if self.svd:
                return self.svd, _regraded(view, self.svd) if view.scaled else self.svd
            S, rtol = self.S(), self.truncation.rtol
            users = [Measure(gain.matrix(self.t), gain.metric, gain.norm(self.t, S))] if gain else []
            users += [Measure(view.left.R, view.right.R, norm(view.core(S)))] if view.scaled else []
            measures = [Measure(None, None, norm(S)), *self.more, *users]
            Y = decompose(S, view.symmetric)
            Y = Y.leading(min(max(measure.rank(Y, rtol) for measure in measures), rank_for(abs(Y.s), EPS * norm(S))))
            if all(
                measure.of(S - Y.matrix) <= LOSS_ALLOWED * max(rtol, ROUNDING) * measure.size
                for measure in measures[1:]
                if measure.strict
            ):
                return Y, _regraded(view, Y) if view.scaled else Y
            # What is rounding error beside the norm of S may be all that counts in the user's X or K.
            Y = _entrywise_decomposition(S, view.symmetric)
            Y = Y.leading(max(measure.rank(Y, rtol) for measure in measures))
            return Y, _regraded(view, Y)

    @cached_property
    def factors(self) -> Factors:
        """The singular value decomposition in the user's bases."""
        Y = self._truncated[1]
        Y = Y.leading(self.truncation.most or len(Y.s))
        # Projection and truncation lose a little of a trace that the equation keeps. That of a state exceeds its norm.
        if self.view.trace and abs(Y.s.sum()) > norm(Y.s) / 2:
            Y = Y._replace(s=Y.s * abs(self.view.trace / Y.s.sum()))
        return Y

    def _coordinates(self) -> Array:
        """Of `solution`."""
        Y, whole = self.factors, self._truncated[0]
        if len(Y.s) == len(self._truncated[1].s):
            return whole.matrix
        sides = (self.view.left, Y.U), (self.view.right, Y.V)
        U, V = (F if side.R is None else np.linalg.lstsq(side.R, F, rcond=None)[0] for side, F in sides)
        return Factors(U, Y.s, V).matrix

    def solution(self) -> LowRank:
        view, Y = self.view, self.factors
        U = combine(view.left.U, Y.U)
        V = U if view.symmetric else combine(view.right.U, Y.V)
        return with_positive_weights(from_rows(*view.layouts, U, Y.s, V))

    def feedback(self, truncated: bool = False) -> LowRank | None:
        """Its right factor is shared with other times. With `truncated`, it fits `solution` to the last digit."""
        if not (gain := self.view.gain):
            return None
        rows = gain.rows(self.t, self._coordinates() if truncated else self.S())
        return from_rows(gain.inputs, self.view.layouts[1], rows, np.ones(rows.shape[1]), gain.columns)


def _entrywise_decomposition(S: Array, symmetric: bool) -> Factors:
    """With factors that are not orthonormal, but keep the digits of small rows and columns."""
    left, right = np.ones((len(S), 1)), np.ones((S.shape[1], 1))
    for _ in range(RUIZ_SWEEPS):
        sizes = abs(S / left / right.T)
        down, across = (np.where(x > 0, x, 1.0)[:, None] for x in (sizes.max(1, initial=0), sizes.max(0, initial=0)))
        left, right = left * np.sqrt(down), right * np.sqrt(down if symmetric else across)
    Y = decompose(S / left / right.T, symmetric)
    Y = Y.leading(rank_for(abs(Y.s), EPS * norm(Y.s)))
    U = left * Y.U
    return Factors(U, Y.s, U if symmetric else right * Y.V)


def _regraded(view: View, Y: Factors) -> Factors:
    """From balanced coordinates to the user's. Square roots halve the range of sizes that a decomposition meets."""
    root = np.sqrt(abs(Y.s))
    U, a, Ct = _graded_svd(view.left.core(Y.U * root))
    V, b, Dt = (U, a, Ct) if view.symmetric else _graded_svd(view.right.core(Y.V * root))
    if view.symmetric and len(set(np.sign(Y.s))) == 1:
        return Factors(U, np.sign(Y.s[0]) * a**2, U)
    middle = decompose(a[:, None] * ((Ct * np.sign(Y.s)) @ adjoint(Dt)) * b, view.symmetric)
    U = U @ middle.U
    return Factors(U, middle.s, U if view.symmetric else V @ middle.V)


def _graded_svd(Z: Array) -> tuple[Array, Array, Array]:
    """Where rows differ widely in size, Jacobi's method keeps the digits of each (Drmac and Veselic, 2008)."""
    sizes = np.linalg.norm(Z, axis=1)
    if 0 < Z.shape[1] <= len(Z) and sizes.max() > 1e4 * sizes.min():
        if is_complex(Z):  # SciPy lacks that routine; a pivoted QR of the sorted rows does most of it
            order = np.argsort(-sizes)
            Q, R, pivots = scipy.linalg.qr(Z[order], mode="economic", pivoting=True)
            V, s, Ut = np.linalg.svd(adjoint(R))
            return (Q @ adjoint(Ut))[np.argsort(order)], s, adjoint(V[np.argsort(pivots)])
        s, U, V, work, _, failed = dgejsv(Z, joba=2, jobr=0, jobp=1)
        if not failed:
            return U, s * (work[0] / work[1]), adjoint(V)
    return np.linalg.svd(Z, full_matrices=False)


class Comparison:
    """Relative distances between the outputs of two runs. Collective."""

    def __init__(self) -> None:
        self._views: tuple[View, View] | None = None
        self._joint: list[Array] = []

    def __call__(self, first: Output, second: Output, feedback: bool) -> float:
        """Of X; with `feedback`, of K if that is larger."""
        views, team = (first.view, second.view), first.view.team
        if views != self._views:
            self._views, self._joint = views, []
            distance = first.solution().distance(second.solution())
        else:  # many outputs in the same bases share one factorisation
            if not self._joint:
                pairs = [(first.view.left, second.view.left), (first.view.right, second.view.right)]
                self._joint = [tsqr(team, beside(a.U, b.U))[1] for a, b in pairs[: 2 - first.view.symmetric]]
            L, R, (k, l) = self._joint[0], self._joint[-1], (S := first.factors.matrix).shape
            distance = norm(L[:, :k] @ S @ adjoint(R[:, :l]) - L[:, k:] @ second.factors.matrix @ adjoint(R[:, l:]))
        distances = [distance / (norm(first.factors.s) or distance or 1.0)]
        K, other = first.feedback(), second.feedback()
        if feedback and K and other and first.view.gain and first.view.gain.wide is None:
            comm = team.comm
            own, theirs = (combine(F.V, adjoint(np.vstack(comm.allgather(F.U)))) for F in (K, other))
            squares = team.sum([norm(own - theirs) ** 2, norm(own) ** 2])
            distances.append((squares[0] / (squares[1] or squares[0] or 1.0)) ** 0.5)
        return team.share(float(max(distances)))
