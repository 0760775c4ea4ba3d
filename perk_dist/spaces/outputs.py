"""Solutions that stay in coordinates until they are asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint, norm, rank_for
from perk_dist.cores.graded import entrywise_decomposition
from perk_dist.cores.products import dense, in_mode
from perk_dist.cores.truncation import ROUNDING, Factors, Truncation, decompose
from perk_dist.linalg.lowrank import LowRank, from_rows, with_positive_weights
from perk_dist.linalg.tucker import Tucker, tucker_from_rows
from perk_dist.modes.readout import Measure
from perk_dist.parallel.threads import one_blas_thread
from perk_dist.spaces.view import View

# The dropped terms are not orthogonal in the user's units, so together they may exceed their bound by this factor.
LOSS_ALLOWED = 4.0


class Output:
    """X and its readouts at one time. Making one is collective; the rest is local unless it says otherwise."""

    # Errors count against this where X is smaller.
    least_norm = 0.0

    def __init__(
        self, view: View, t: float, S: Callable[[], Array], truncation: Truncation, svd: Factors | None = None,
        more: Sequence[Measure] = (),
    ) -> None:  # fmt: skip
        """`S` gives the coordinates. If they have been truncated, they are put out as their `svd` is."""
        self.view, self.t, self.S, self.truncation, self.svd, self.more = view, t, S, truncation, svd, more
        for readout in view.readouts.values():
            readout.prepare(t)
        if not view.lazy:
            self._truncated = view.team.decide(lambda: self._truncated)

    @property
    def fields(self) -> Sequence["Output"]:
        """What the tolerance holds for, one by one."""
        return [self]

    @cached_property
    def _truncated(self) -> tuple[Any, Any]:
        """In the coordinates of the bases; and the singular value decomposition of the same in the user's bases."""
        view = self.view
        with one_blas_thread():
            if self.svd:
                return self.svd, _regraded(view, self.svd) if view.scaled else self.svd
            S, rtol = self.S(), self.truncation.rtol
            users = [readout.measure(self.t, S) for readout in view.readouts.values()]
            users += [view.measure(S)] if view.scaled else []
            measures = [Measure((None, None), norm(S)), *self.more, *users]
            Y = decompose(S, view.symmetric)
            Y = Y.leading(min(max(measure.rank(Y, rtol) for measure in measures), rank_for(abs(Y.s), EPS * norm(S))))
            if all(
                measure.of(S - Y.matrix) <= LOSS_ALLOWED * max(rtol, ROUNDING) * measure.size
                for measure in measures[1:]
                if measure.strict
            ):
                return Y, _regraded(view, Y) if view.scaled else Y
            # What is rounding error beside the norm of S may be all that counts in the user's X or in a readout.
            Y = entrywise_decomposition(S, view.symmetric)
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
        pairs = zip(self.view.bases, (Y.U, Y.V))
        U, V = (F if basis.R is None else np.linalg.lstsq(dense(basis.R), F, rcond=None)[0] for basis, F in pairs)
        return Factors(U, Y.s, V).matrix

    def entries(self) -> Array | None:
        """X itself, if the core has all its entries and no limit on the rank changes them."""
        return self.view.core(self.S()) if self.view.unit_vectors and not self.truncation.most else None

    def distance_from(self, other: "Output") -> tuple[float, float]:
        """And its own norm. Collective."""
        return self.solution().distance(other.solution()), norm(self.factors.s)

    def solution(self) -> Any:
        """A `LowRank`."""
        view, Y = self.view, self.factors
        U = view.bases.left.lift(Y.U)
        V = U if view.symmetric else view.bases.right.lift(Y.V)
        return with_positive_weights(from_rows(view.layouts[0], view.layouts[1], U, Y.s, V))

    def readout(self, name: str, truncated: bool = False) -> LowRank:
        """With `truncated`, it fits `solution` to the last digit."""
        return self.view.readouts[name].value(self.t, self._coordinates() if truncated else self.S())

    def readouts(self, truncated: bool = False) -> dict[str, LowRank]:
        return {name: self.readout(name, truncated) for name in self.view.readouts}


class TuckerOutput(Output):
    @cached_property
    def _truncated(self) -> tuple[Any, Any]:
        """The decomposition in the user's bases comes second, as for a matrix."""
        with one_blas_thread():
            truncation = replace(self.truncation, rtol=0.0) if self.svd else self.truncation
            return None, truncation.by_modes(self.view.core(self.S()))[0]

    def distance_from(self, other: Output) -> tuple[float, float]:
        X = self.solution()
        return X.distance(other.solution()), norm(X.core)

    def solution(self) -> Tucker:
        view, Y = self.view, self._truncated[1]
        factors = [in_mode(basis.lift(U), mode) for mode, (basis, U) in enumerate(zip(view.bases, Y.vectors))]
        return tucker_from_rows(view.layouts, Y.core, factors)


class GivenOutput(Output):
    """A solution that has been formed already. It has no readouts."""

    def __init__(self, t: float, X: Any) -> None:
        self.t, self.X = t, X

    def entries(self) -> None:
        return None

    def solution(self) -> Any:
        return self.X

    def readouts(self, truncated: bool = False) -> dict[str, LowRank]:
        return {}


class FieldsOutput(Output):
    """Of several fields by name. They have no readouts."""

    def __init__(self, outputs: Mapping[str, Output]) -> None:
        self.outputs, self.t = outputs, next(iter(outputs.values())).t

    @property
    def fields(self) -> Sequence[Output]:
        return [*self.outputs.values()]

    def entries(self) -> None:
        return None

    def solution(self) -> dict[str, Any]:
        return {name: output.solution() for name, output in self.outputs.items()}

    def readouts(self, truncated: bool = False) -> dict[str, LowRank]:
        return {}


def _regraded(view: View, Y: Factors) -> Factors:
    """From balanced coordinates to the user's. Square roots halve the range of sizes that a decomposition meets."""
    root = np.sqrt(abs(Y.s))
    (U, a, Ct), (V, b, Dt) = view.bases.spread(basis.svd(F * root) for basis, F in zip(view.bases.distinct, (Y.U, Y.V)))
    if view.symmetric and len(set(np.sign(Y.s))) == 1:
        return Factors(U, np.sign(Y.s[0]) * a**2, U)
    middle = decompose(a[:, None] * ((Ct * np.sign(Y.s)) @ adjoint(Dt)) * b, view.symmetric)
    U = U @ middle.U
    return Factors(U, middle.s, U if view.symmetric else V @ middle.V)
