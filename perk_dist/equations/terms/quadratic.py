"""The quadratic term of a Riccati equation."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS, Array, adjoint, is_complex
from perk_dist.cores.products import dense
from perk_dist.cores.truncation import decompose
from perk_dist.equations.terms.gain import Gain
from perk_dist.equations.terms.source import weight_matrix
from perk_dist.equations.terms.term import BoundTerm, Pencils, Term
from perk_dist.equations.time.time_function import samples
from perk_dist.equations.time.varying import Varying, checked_parts
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import combine, inner
from perk_dist.linalg.operators.inputs import factor_rows, label, local_rows
from perk_dist.linalg.operators.matrices import Matrix, fingerprint
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.readout import Readout
from perk_dist.parallel.layout import Layout
from perk_dist.reduced.terms import Inputs, ReducedQuadratic, Structure

# With more inputs and a diagonal R, B stays sparse.
FEW_INPUTS = 64
# A dense R of this size takes 130 MB on every process.
MOST_DENSE_INPUTS = 4096
# With this share of its entries set, dense products with B are faster, and take about as much memory.
NEARLY_FULL = 0.25


@dataclass(frozen=True, eq=False)
class Quadratic(Term):
    """-(E^H X B + S) R^-1 (B^H X E + S^H)."""

    B: Any
    R: Any
    S: Any = None
    # This process's rows of F, if the equation is for the state z = x + F u. The feedback is still that of x.
    offset: Array | None = None

    def bind(self, pencils: Pencils) -> list[BoundTerm]:
        return [BoundQuadratic(pencils.left.A.cleanup, pencils.left.layout, self)]


class BoundQuadratic(BoundTerm):
    """The rows of a gain, which are the inputs, are split over the ranks like `inputs`."""

    structure = Structure.QUADRATIC

    symmetric = True

    def __init__(self, cleanup: ExitStack, layout: Layout, term: Quadratic) -> None:
        self.layout = layout
        self.team = layout.team
        self.offset = term.offset
        parts = checked_parts(self.team, term.B, "B")
        rows = [scale * local_rows(layout, matrix, "B") for matrix, scale, _ in parts]
        if len({B.shape[1] for B in rows}) > 1:
            raise InputError("the parts of the varying B must all have the same shape")
        self._times = [part.time for part in parts]
        self.times = [time for time in self._times if time]
        self.inputs = Layout.even(self.team, count := rows[0].shape[1])
        self.S = None if term.S is None else factor_rows(layout, term.S, "S")
        if self.S is not None and self.S.shape[1] != count:
            raise InputError(f"{label(term.S, 'S')} has {self.S.shape[1]} columns, but B has {count}")
        weight = weight_matrix(self.team, term.R, count, "R")
        diagonal = (weight != 0).sum() == np.count_nonzero(weight.diagonal())
        wide = diagonal and count > FEW_INPUTS and self.S is None and not isinstance(term.B, Varying)
        if not wide and count > MOST_DENSE_INPUTS:
            raise InputError(f"with {count} inputs, {label(term.R, 'R')} must be diagonal, B constant and S absent")
        values = abs(weight.diagonal() if diagonal else np.linalg.eigvalsh(dense(weight)))
        if values.size and values.min() <= (0.0 if diagonal else len(values) * EPS * values.max()):
            raise InputError(f"{label(term.R, 'R')} is singular")
        self.wide = Matrix(cleanup, layout, sparse.csr_matrix(rows[0]), self.inputs) if wide else None
        entries = self.team.sum(rows[0].nnz if sparse.issparse(rows[0]) else np.count_nonzero(rows[0]))
        full = wide and count <= MOST_DENSE_INPUTS and entries >= NEARLY_FULL * count * layout.size
        self._full = _dense(rows[0]) if full else None
        self.B = [] if wide else [_dense(B) for B in rows]
        self.R_inverse = 1 / weight.diagonal().real[:, None] if wide else np.linalg.inv(dense(weight))
        self.real = not any(M is not None and is_complex(M) for M in (*rows, self.S, weight))
        self._seen: dict[Pencil, list[Array]] = {}
        self._key = self.team.share(id(self))

    def gain(self, t: float, X: Array) -> Array:
        """Returns R^-1 B^H X."""
        if self.wide:
            return self.R_inverse[self.inputs.rows] * self._wide_adjoint_times(X)
        with self.team.together("B failed"):
            factors = [time(t) if time else 1.0 for time in self._times]
        seen = sum(factor.conjugate() * inner(self.team, B, X) for factor, B in zip(factors, self.B))
        return combine(self.R_inverse[self.inputs.rows], np.asarray(seen))

    def _wide_adjoint_times(self, X: Array) -> Array:
        """Returns this process's rows of B^H X."""
        assert self.wide
        return self.wide.adjoint_times(X) if self._full is None else inner(self.team, self._full, X)[self.inputs.rows]

    def row_norms(self) -> Array:
        """Returns roughly the norms of the rows of B R^-1/2."""
        if self.wide:
            return abs(self.wide @ abs(self.R_inverse[self.inputs.rows]) ** 0.5)[:, 0]
        return np.linalg.norm(np.hstack([B * np.sqrt(abs(self.R_inverse.diagonal())) for B in self.B]), axis=1)

    def fingerprint(self, times: Sequence[float]) -> Any:
        B = self.wide.fingerprint() if self.wide else fingerprint(self.layout, self.B[0])
        more: list[Any] = [fingerprint(self.layout, M) for M in (*self.B[1:], self.S) if M is not None]
        with self.team.together("B failed"):
            more += [samples(time, times) for time in self.times]
        return ["quadratic", B, fingerprint(self.inputs, self.R_inverse[self.inputs.rows]), *more]

    def touches(self, mode: int) -> Array:
        return (self.row_norms() > 0) | (self.S is not None and self.S.any(axis=1))

    def seed(self, bases: Bases[Basis]) -> None:
        for basis in bases.distinct if self.S is not None else ():
            self._inputs(basis)

    def project(self, bases: Bases[Basis]) -> list[ReducedQuadratic]:
        if not self.wide:
            left = self._inputs(bases.left)
            right = left if bases.symmetric else self._inputs(bases.right)
            return [ReducedQuadratic(left, right, self.R_inverse, self._times)]
        seen = [self._wide_adjoint_times(basis.pencil.units.users_state(basis.Q)) for basis in bases.distinct]
        if self.inputs.size <= min(bases.shape):
            inputs = bases.spread(Inputs([adjoint(self.team.whole(rows))]) for rows in seen)
            return [ReducedQuadratic(inputs.left, inputs.right, np.diag(self.R_inverse[:, 0]))]
        # There are more inputs than coordinates, so B R^-1 B^H is projected as a whole, and factorised anew.
        G = inner(self.team, seen[-1], self.R_inverse[self.inputs.rows] * seen[0])
        U, s, V = self.team.decide(decompose, G, bases.symmetric)
        # A negative value from rounding would make the flow look out for a blow-up, at great cost.
        s = s.clip(min=0) if (self.R_inverse > 0).all() else s
        return [ReducedQuadratic(Inputs([V]), Inputs([U]), np.diag(s))]

    def readouts(self, bases: Bases[Basis]) -> dict[str, Readout]:
        def gain() -> Gain:
            wide = partial(self.gain, 0.0) if self.wide else None
            return Gain(bases, self.project(bases)[0], self.inputs, wide, self.offset)

        return {"feedback": bases.left.derived(("gain", bases.right.version), gain)}

    def _inputs(self, basis: Basis) -> Inputs:
        N = None if self.S is None else np.multiply(*basis.pin(self._key, self.S))
        if basis.pencil not in self._seen:
            self._seen[basis.pencil] = [basis.pencil.seen(B) for B in self.B]
        return Inputs([inner(self.team, basis.Q, B) for B in self._seen[basis.pencil]], N)


def _dense(B: Any) -> Array:
    return B.toarray(order="F") if sparse.issparse(B) else np.asfortranarray(B)
