"""The spaces of all fields, and the cores of all unknowns in them. All is collective unless it says otherwise."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from perk_dist.arrays import Array, norm
from perk_dist.cores.truncation import Truncation
from perk_dist.equations.posing import Values
from perk_dist.flows.steps.flow import Dynamics
from perk_dist.reduced.algebraic import AlgebraicEquations
from perk_dist.reduced.fields import FieldEquations
from perk_dist.reduced.terms import Cores
from perk_dist.spaces.kept import KeptSpace
from perk_dist.spaces.outputs import Output, Snapshot
from perk_dist.spaces.space import Space

T = TypeVar("T")

# A wave that is at rest or passes through zero counts as this part of its amplitude, well above rounding errors. An
# algebraic field that vanishes counts as this part of what the fields that it reads would give without cancelling.
RESTING_PART = 1e-5


class Fields:
    """One equation is a list of one field. The value and the rate of a wave share their space."""

    def __init__(self, spaces: Sequence[Space]) -> None:
        self.spaces = spaces
        self.kept = [space for space in spaces if isinstance(space, KeptSpace)]
        self.team = spaces[0].team
        self.by_name = {name: space for space in spaces for name in space.system.names}
        self.collective = any(space.collective for space in spaces)
        self.shown = {name: space for name, space in self.by_name.items() if not space.system.auxiliary}
        self.evolving = [space for space in self.kept if not space.system.algebraic]
        self.algebraic, self._circular = _in_order([space for space in self.kept if space.system.algebraic])
        self._algebraic = AlgebraicEquations([], [], False)
        self._link()

    def _link(self) -> None:
        """Lets the terms of each field see the bases of the fields that they name."""
        for space in self.spaces:
            read = [name for term in space.system.terms for name in term.fields if name != space.system.names[0]]
            space.bases.neighbours = {name: self.by_name[name].bases for name in read}

    @property
    def columns(self) -> int:
        """The columns of the largest basis."""
        return max(max(space.bases.shape) for space in self.spaces)

    def fit(self, cores: Cores) -> dict[str, Array]:
        """Returns the cores in the bases as they are now. Local."""
        return {name: space.format.padded(cores[name], *space.bases.shape) for name, space in self.by_name.items()}

    def norms(self, cores: Cores) -> dict[str, float]:
        """Returns the norm of each field's core, in balanced units. Local."""
        return {name: space.format.norm(cores[name]) for name, space in self.by_name.items()}

    def _prefix(self, name: str) -> str:
        """Returns what stands before the names of this unknown's arrays in a checkpoint."""
        return f"field{[*self.by_name].index(name)}_" if name else ""

    def _own(self, name: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
        prefix = self._prefix(name)
        return {key.removeprefix(prefix): block for key, block in arrays.items() if key.startswith(prefix)}

    def embed(self, values: Values, arrays: Mapping[str, Array]) -> dict[str, Array]:
        """Extends the bases by the values, or by the state that `arrays` gave, and returns the cores."""
        named = self.by_name.items()
        return self.fit({name: s.format.embed(s.bases, values[name], self._own(name, arrays)) for name, s in named})

    def arrays(self, cores: Cores) -> dict[str, Array]:
        """Returns all of the cores for a checkpoint."""
        each = {
            name: self.by_name[name].format.arrays(self.by_name[name].bases, S) for name, S in self.fit(cores).items()
        }
        return {self._prefix(name) + key: block for name, own in each.items() for key, block in own.items()}

    def saved(self, spaces: Iterable[Space]) -> dict[str, Array]:
        """Returns the bases of these spaces alone, for a checkpoint or another pass."""
        return {self._prefix(s.system.names[0]) + key: Q for s in spaces for key, Q in s.bases.saved().items()}

    def restore(self, arrays: Mapping[str, Array]) -> bool:
        """Extends the bases by what was `saved`. Returns whether each is now whole or holds its saved columns."""
        return all([space.bases.restore(self._own(space.system.names[0], arrays)) for space in self.spaces])

    def make_whole(self, which: Sequence[bool], cores: Cores) -> dict[str, Array]:
        """Makes these modes whole, and returns the cores in the new bases."""
        found = dict(cores)
        for space in (space for space in self.kept if space.lacks_whole(which)):
            own = {name: space.bases.fit(cores[name]) for name in space.system.names if name in cores}
            changes = space.make_whole(which)
            found |= self.team.share({name: space.format.apply(S, changes) for name, S in own.items()})
            self._link()
        return found

    def algebraic_equations(self) -> AlgebraicEquations:
        """Returns the algebraic equations in the bases as they are now. It is local once the spaces are ready."""
        parts = [space.equation() for space in self.algebraic]
        if parts != self._algebraic.parts:
            self._algebraic = AlgebraicEquations(parts, [space.resolution for space in self.algebraic], self._circular)
        return self._algebraic

    def on_cores(self, function: Callable[[], T]) -> T:
        """Returns the first process's result of a function that evaluates terms. Its errors become those of all."""
        for space in self.kept:
            space.equation()
        if not self.collective:
            return self.team.settle("a term failed", function)
        with self.team.together("a term failed"):
            return self.team.share(function())

    def completed(self, t: float, cores: Cores) -> dict[str, Array]:
        """Returns the cores with those of the algebraic fields solved for anew."""
        cores = self.fit(cores)
        return self.on_cores(lambda: self.algebraic_equations()(t, cores)) if self.algebraic else cores

    def least_norms(self, t: float, cores: Cores) -> dict[str, float]:
        """Returns for each unknown the norm against which its errors count where it is smaller.

        It is local once the spaces are ready, unless a term communicates.
        """
        least = dict.fromkeys(self.by_name, 0.0)
        for space in (space for space in self.kept if space.system.order == 2):
            least |= dict(zip(space.system.names, space.amplitudes(cores)))
        if self.algebraic:
            least |= self.algebraic_equations().sensitivities(t, self.fit(cores))
        return {name: RESTING_PART * size for name, size in least.items()}

    def shared_least_norms(self, t: float, cores: Cores) -> dict[str, float]:
        """Returns the `least_norms` at any time between steps."""
        return self.on_cores(lambda: self.least_norms(t, cores)) if self.algebraic else self.least_norms(t, cores)

    def dynamics(self, t: float, cores: Cores, h: float, rounding: float) -> Dynamics:
        """Returns the reduced equations as one, for a step h whose phi-functions may err by `rounding`.

        Several unknowns are scaled by their sizes in the step. It is local once the spaces are ready.
        """
        for space in self.kept:
            space.equation().rounding = rounding
        parts = [space.equation() for space in self.evolving]
        if len(self.by_name) == 1:
            return parts[0]
        algebraic = self.algebraic_equations()
        algebraic.begin_at(cores)
        sizes = {name: norm(cores[name]) for part in parts for name in part.names}
        for space in (space for space in self.evolving if space.system.order == 2):
            amplitudes = zip(space.system.names, space.amplitudes(cores))
            sizes |= {name: max(sizes[name], RESTING_PART * amplitude) for name, amplitude in amplitudes}
        sizes = self.team.share(sizes)
        if not all(sizes.values()):
            plain = FieldEquations(parts, dict.fromkeys(sizes, 1.0), algebraic)
            rates = plain.unpacked(plain.slope(t, plain.packed(cores)))
            sizes = self.team.share({name: size or h * norm(rates[name]) for name, size in sizes.items()})
        smallest = min(filter(None, sizes.values()), default=1.0)
        return FieldEquations(parts, {name: size or smallest for name, size in sizes.items()}, algebraic)

    def snapshot(self, t: float, cores: Cores, rule: Callable[[Space], Truncation]) -> Snapshot:
        cores = self.fit(cores)
        least_norms = self.shared_least_norms(t, cores)
        outputs = {}
        for name, space in self.shown.items():
            S = cores[name]
            least = least_norms[name] and least_norms[name] * (space.bases.users_norm(S) / norm(S) if S.any() else 1.0)
            outputs[name] = Output(space, t, S.view, rule(space), least_norm=least)
        return Snapshot(t, outputs)


def _in_order(spaces: Sequence[KeptSpace]) -> tuple[list[KeptSpace], bool]:
    """Returns the algebraic fields, each after those that it reads, and whether any reads itself or round a circle."""
    named = {space.system.names[0]: space for space in spaces}
    read = {
        name: [other for term in space.terms for other in term.fields if other in named and other != name]
        for name, space in named.items()
    }
    try:
        order = [*TopologicalSorter(read).static_order()]
    except CycleError:
        return sorted(spaces, key=lambda space: not space.system.auxiliary), True
    return [named[name] for name in order], any(term.reads_itself for space in spaces for term in space.terms)
