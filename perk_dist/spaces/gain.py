"""The feedback K = R^-1 (B^H X E + N^H) of a Riccati equation, from the coordinates of X."""

from perk_dist.arrays import Array, adjoint, gram_root, norm
from perk_dist.equations.quadratic import BoundQuadratic
from perk_dist.krylov.bases import Bases
from perk_dist.krylov.basis import Basis
from perk_dist.linalg.tall import inner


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
