"""Solutions that stay in coordinates until they are asked for."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from perk_dist.arrays import Array
from perk_dist.cores.marginals import marginals
from perk_dist.cores.truncation import Truncation
from perk_dist.linalg.lowrank import LowRank
from perk_dist.modes.readout import Measure
from perk_dist.parallel.threads import one_blas_thread
from perk_dist.spaces.space import Space


class Output:
    """One unknown and its readouts at one time. Making one is collective, and the rest is local."""

    def __init__(
        self, space: Space, t: float, S: Callable[[], Array], rule: Truncation, measures: Sequence[Measure] = (),
        least_norm: float = 0.0,
    ) -> None:  # fmt: skip
        """`S` gives the core, which the `rule` truncates as far as the readouts and the further `measures` allow.

        Errors count against `least_norm` where X is smaller.
        """
        self.view = space.view()
        self.format = space.format
        self.t = t
        self.S = S
        self.rule = rule
        self.measures = measures
        self.least_norm = least_norm
        for readout in self.view.readouts.values():
            readout.prepare(t)
        if not self.view.team.uniform:
            self.rounded = self.view.team.decide(lambda: self.rounded)

    @cached_property
    def rounded(self) -> tuple[Array, Any]:
        """The truncated core, and its decomposition in the user's bases."""
        view = self.view
        with one_blas_thread():
            S = self.S()
            measures = [*self.measures, *(readout.measure(self.t, S) for readout in view.readouts.values())]
            return self.format.rounded(view, S, self.rule, [*measures, view.measure(S)] if view.scaled else measures)

    def entries(self) -> Array | None:
        """Returns X itself, if the core has all its entries and no limit on the rank changes them."""
        view = self.view
        return view.core(self.S()) if view.unit_vectors and not (self.rule.most or view.density) else None

    def solution(self) -> Any:
        """Returns a `LowRank` or a `Tucker`."""
        return self.format.lift(self.view, self.rounded[1])

    def marginals(self) -> list[Array]:
        """Returns the marginals of a density, as tall columns that each sum to one. Any other X has none."""
        view = self.view
        if not view.density:
            return []
        parts = zip(marginals(self.rounded[1].matrix, view.mass_rows), view.bases, view.density.weights)
        return [weights * basis.lift(own[:, None] / view.density.mass) for own, basis, weights in parts]

    def readouts(self, truncated: bool = False) -> dict[str, LowRank]:
        """Returns the readouts by name. With `truncated`, they fit the `solution` to the last digit."""
        readouts = self.view.readouts.items()
        return {name: own.value(self.t, self.rounded[0] if truncated else self.S()) for name, own in readouts}


class Snapshot(NamedTuple):
    """All unknowns at one time. A run that holds no cores has `formed` the solution, and has no `fields`."""

    t: float
    fields: Mapping[str, Output]
    formed: Any = None

    def solution(self) -> Any:
        """Returns the solution as the user gets it: the only unknown, or a mapping by name."""
        values = {name: output.solution() for name, output in self.fields.items()}
        return values.get("", values) if values else self.formed

    def readouts(self, truncated: bool = False) -> dict[str, LowRank]:
        return self.fields[""].readouts(truncated) if "" in self.fields else {}
