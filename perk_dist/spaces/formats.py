"""How a core is held, and what a run may do with it. A format is chosen once for each field, by `format_of`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm, pad, rank_for
from perk_dist.cores.graded import entrywise_decomposition
from perk_dist.cores.hosvd import bond_values, mode_svd
from perk_dist.cores.marginals import with_mass
from perk_dist.cores.products import dense, in_mode, multi_mode_dot
from perk_dist.cores.train import Core, Train, as_array, as_train, core_arrays
from perk_dist.cores.truncation import ROUNDING, Factors, Truncation, decompose
from perk_dist.equations.initial import held_value
from perk_dist.equations.system import System
from perk_dist.errors import InputError
from perk_dist.linalg.lowrank import LowRank, from_rows, with_positive_weights
from perk_dist.linalg.tucker import as_tucker, tucker_from_rows
from perk_dist.modes.bases import Bases
from perk_dist.modes.basis import Basis
from perk_dist.modes.readout import Measure
from perk_dist.reduced import work
from perk_dist.spaces.view import View

# The dropped terms are not orthogonal in the user's units, so together they may exceed their bound by this factor.
LOSS_ALLOWED = 4.0


class Format:
    """A dense core with one axis for each mode, which stands for a `Tucker`. Methods are local unless they say so.

    A decomposition Y of a core has its singular values `s`, and the core that it stands for as `matrix`.
    """

    norm = staticmethod(norm)
    padded = staticmethod(pad)
    apply = staticmethod(multi_mode_dot)
    converted: Callable[[Core], Core] = staticmethod(as_array)
    ranking_work: Callable[[Core], float] = staticmethod(work.singular_values)

    def embed(self, bases: Bases[Basis], X: Any, arrays: Mapping[str, Array]) -> Array:
        """Extends the bases by X, or by the state that `arrays` gave, and returns its core. Collective."""
        if "mode0" in arrays and {"core", "core0"} & arrays.keys():
            core = arrays["core"] if "core" in arrays else Train(arrays[f"core{mode}"] for mode in range(len(bases)))
            factors = [arrays[f"mode{mode}"] for mode in range(len(bases))]
        else:
            core = X.held_core
            factors = [in_mode(F, mode) for mode, F in enumerate(X.factors)]
        found = [basis.embed_columns(basis.pencil.units.state(F)) for basis, F in zip(bases, factors)]
        S = multi_mode_dot(bases.team.decide(self.converted, core), [C * scales for C, scales in found])
        S = bases.fit(S).astype(bases[0].pencil.dtype)
        if not bases.team.share(np.isfinite(norm(S))):
            raise InputError("the initial value overflows")
        return S

    def arrays(self, bases: Bases[Basis], S: Array) -> dict[str, Array]:
        """Returns all of S for a checkpoint, with tall blocks in the user's units."""
        return core_arrays(S) | {f"mode{k}": basis.pencil.units.users_state(basis.Q) for k, basis in enumerate(bases)}

    def truncated(self, S: Array, rule: Truncation) -> tuple[Any, float]:
        """Returns the decomposition of S that the rule keeps, and the norm of what it drops."""
        return rule.of_tensor(S)

    def singular_values(self, S: Array, symmetric: bool) -> Array:
        """Returns the largest of the first singular values of all modes, then of the second ones, and so on."""
        return np.max([pad(mode_svd(S, mode)[1], max(S.shape)) for mode in range(S.ndim)], axis=0)

    def rounded(self, view: View, S: Array, rule: Truncation, measures: Sequence[Measure]) -> tuple[Array, Any]:
        """Returns S without what the rule drops, and its decomposition in the user's bases.

        What is dropped must be small by the `measures` too.
        """
        return S, rule.of_tensor(view.core(S))[0]

    def lift(self, view: View, Y: Any) -> Any:
        """Returns the user's value of a decomposition that has been `rounded`."""
        factors = [in_mode(basis.lift(U), mode) for mode, (basis, U) in enumerate(zip(view.bases, Y.vectors))]
        return tucker_from_rows(view.layouts, Y.core, factors)


class MatrixFormat(Format):
    """A core of two modes, which stands for a `LowRank`. It keeps signs, symmetry and the digits of small rows."""

    def embed(self, bases: Bases[Basis], X: Any, arrays: Mapping[str, Array]) -> Array:
        if "core" in arrays:  # release 1.2 saved a tensor of two modes as it did any other
            return super().embed(bases, X, arrays)
        if "left" in arrays:
            X = LowRank(arrays["left"], np.ones(arrays["left"].shape[1]), arrays["right"])
        return bases.embed(cast(LowRank, held_value(X))).matrix

    def arrays(self, bases: Bases[Basis], S: Array) -> dict[str, Array]:
        # The left factor is the left basis itself, unless that is the identity of a long mode.
        identity = np.eye(min(S.shape) if bases.left.unit_vectors else len(S))
        U, V = (identity, adjoint(S)) if len(identity) == len(S) else (S, identity)
        X = bases.lift(Factors(U, identity.diagonal(), V))
        return {"left": X.U, "right": X.V}

    def truncated(self, S: Array, rule: Truncation) -> tuple[Any, float]:
        return rule.of_matrix(S)

    def singular_values(self, S: Array, symmetric: bool) -> Array:
        return np.sort(abs(np.linalg.eigvalsh(S)))[::-1] if symmetric else np.linalg.svd(S, compute_uv=False)

    def rounded(self, view: View, S: Array, rule: Truncation, measures: Sequence[Measure]) -> tuple[Array, Any]:
        def kept(Y: Factors) -> Factors:
            return Y.leading(max(measure.rank(Y, rule.rtol) for measure in (Measure([None] * 2, norm(S)), *measures)))

        Y = kept(decompose(S, view.symmetric))
        Y = Y.leading(rank_for(abs(Y.s), EPS * norm(S)))
        allowed = LOSS_ALLOWED * max(rule.rtol, ROUNDING)
        if not measures:
            users = Y
        elif all(measure.of(S - Y.matrix) <= allowed * measure.size for measure in measures if measure.strict):
            users = _regraded(view, Y) if view.scaled else Y
        else:  # what is rounding error beside the norm of S may be all that counts in the user's X or in a readout
            Y = kept(entrywise_decomposition(S, view.symmetric))
            users = _regraded(view, Y)
        if rule.most and rule.most < len(users.s):
            users = users.leading(rule.most)
            pairs = zip(view.bases, (users.U, users.V))
            U, V = (F if basis.R is None else np.linalg.lstsq(dense(basis.R), F, rcond=None)[0] for basis, F in pairs)
            Y = Factors(U, users.s, V)
        # Projection and truncation lose a little of a trace that the equation keeps. That of a state exceeds its norm.
        if view.trace and abs(users.s.sum()) > norm(users.s) / 2:
            users = users._replace(s=users.s * abs(view.trace / users.s.sum()))
        return Y.matrix, users

    def lift(self, view: View, Y: Any) -> Any:
        U = view.bases.left.lift(Y.U)
        V = U if view.symmetric else view.bases.right.lift(Y.V)
        X = with_positive_weights(from_rows(view.layouts[0], view.layouts[1], U, Y.s, V))
        return as_tucker(X) if view.as_tensor else X


class TrainFormat(Format):
    """A core that is a `Train`. Its rank is the largest of those of its bonds."""

    converted = staticmethod(as_train)
    ranking_work = staticmethod(lambda S: 0.0)  # beside that of a sweep

    def singular_values(self, S: Core, symmetric: bool) -> Array:
        values = bond_values(S) if S.size else [np.zeros(0)]
        return np.max([pad(s, max(map(len, values))) for s in values], axis=0)

    def rounded(self, view: View, S: Core, rule: Truncation, measures: Sequence[Measure]) -> tuple[Core, Any]:
        Y = super().rounded(view, S, rule, measures)[1]
        if view.density:
            rows = [row @ U for row, U in zip(view.mass_rows, Y.vectors)]
            Y = Y._replace(core=with_mass(Y.core, rows, view.density.mass))
        return S, Y


def format_of(system: System) -> Format:
    return TrainFormat() if system.as_train else MatrixFormat() if len(system.pencils) == 2 else Format()


def _regraded(view: View, Y: Factors) -> Factors:
    """Returns Y in the user's bases. Square roots halve the range of sizes that a decomposition meets."""
    root = np.sqrt(abs(Y.s))
    (U, a, Ct), (V, b, Dt) = view.bases.spread(basis.svd(F * root) for basis, F in zip(view.bases.distinct, (Y.U, Y.V)))
    if view.symmetric and len(set(np.sign(Y.s))) == 1:
        return Factors(U, np.sign(Y.s[0]) * a**2, U)
    middle = decompose(a[:, None] * ((Ct * np.sign(Y.s)) @ adjoint(Dt)) * b, view.symmetric)
    U = U @ middle.U
    return Factors(U, middle.s, U if view.symmetric else V @ middle.V)
