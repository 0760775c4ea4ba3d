"""The value of a pointwise term as factors, from a few of its rows and columns (after arXiv:2510.19518).

The paper's spaces need it in that form. All collective.
"""

from dataclasses import dataclass, replace

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint
from perk_dist.equations.terms.sampled import Operand, SampledTerm
from perk_dist.equations.terms.term import Factored
from perk_dist.errors import ComputationError
from perk_dist.linalg.blocks.pivots import pivot_rows
from perk_dist.linalg.blocks.tall import beside, combine, subtract, tall_norm
from perk_dist.linalg.blocks.tsqr import tsqr
from perk_dist.linalg.lowrank import LowRank
from perk_dist.parallel.layout import Layout

# So many random rows and columns join the pivots, to find what the pivots miss.
RANDOM_SAMPLES = 12
# A term that needs more columns than this has no low rank.
MOST_SAMPLES = 1500


def factored_value(term: SampledTerm, t: float, X: LowRank, rows: Layout, columns: Layout, atol: float) -> Factored:
    """Returns G(t, X) up to atol."""
    team = rows.team

    def applied(operand: Operand, U: Array, V: Array) -> tuple[Array, Array]:
        with team.together(f"{term.what} failed at t = {t:g}", local=True):
            U = operand.scaled(t, U)
        U, V = (operand.matrices[mode] @ F if mode in operand.matrices else F for mode, F in enumerate((U, V)))
        return U, V

    inputs = [replace(X, U=U, V=V) for U, V in (applied(operand, X.U, X.V) for operand in term.inputs)]
    # The outer operator is taken to magnify the error as it does the factors of X.
    for image, F in zip(applied(term.outer, X.U, X.V), (X.U, X.V)):
        atol /= (tall_norm(team, image) / (tall_norm(team, F) or 1.0) or 1.0) if image is not F else 1.0
    _, Q, R = _TermCross(term, t, X, inputs, rows, columns).approximate(atol)
    return Factored(team, *applied(term.outer, Q, R))


@dataclass
class _TermCross:
    term: SampledTerm
    t: float
    X: LowRank
    inputs: list[LowRank]
    rows: Layout
    columns: Layout

    def approximate(self, atol: float) -> Factored:
        """Returns f = Q R^H, with Q from sampled columns and R fitted to sampled rows, until unseen columns agree."""
        X = self.X
        rows = self.rows
        columns = self.columns
        team = self.rows.team
        random = np.random.default_rng(0)
        row_pivots = pivot_rows(rows, X.U)
        J = np.union1d(pivot_rows(columns, X.V), random.integers(columns.size, size=RANDOM_SAMPLES))
        C = self._fibres(0, J)
        while True:
            # A sampled column stands for many, so its error counts that many times.
            spread = np.sqrt(columns.size / len(J))
            floor = 100 * EPS * spread * tall_norm(team, C)
            Q = tsqr(team, C, 0.03 * max(atol, floor) / spread)[0]
            I = np.union1d(pivot_rows(rows, Q), [*row_pivots, *random.integers(rows.size, size=RANDOM_SAMPLES)])
            fit = team.decide(np.linalg.pinv, rows.fetch(Q, I))
            R = combine(self._fibres(1, I), adjoint(fit))
            # New pivots look for local features; random columns stand for all the rest.
            drawn = random.integers(columns.size, size=RANDOM_SAMPLES)
            tested = np.concatenate([drawn, np.setdiff1d(pivot_rows(columns, R), J)])
            fresh = self._fibres(0, tested)
            remainder = fresh.copy(order="F")
            subtract(remainder, Q, adjoint(columns.fetch(R, tested)))
            remainder[:, :RANDOM_SAMPLES] *= np.sqrt(columns.size / RANDOM_SAMPLES)
            error = tall_norm(team, remainder)
            if team.share(error <= max(atol, 10 * floor)):
                return Factored(team, Q, R)
            if C.shape[1] > MOST_SAMPLES:
                raise ComputationError(
                    f"{self.term.what} is not of low rank at t = {self.t:g}: {len(J)}"
                    f" sampled columns leave an error of {error:.1e}, above {atol:.1e}; loosen the tolerance"
                )
            C = beside(C, fresh)
            J = np.union1d(J, tested)

    def _fibres(self, mode: int, indices: Array) -> Array:
        """Returns these columns of f, or for mode 1 those of its adjoint."""
        own, other = (self.columns, self.rows) if mode else (self.rows, self.columns)
        inputs = [X.H if mode else X for X in self.inputs]
        entries = [combine(X.U, adjoint(other.fetch(X.V, indices) * X.s)) for X in inputs]
        points = self.term.points(mode, own.indices, [indices[None, :]])
        return self.term.tall_entries(own.team, self.t, mode, entries, points)
