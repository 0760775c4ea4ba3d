"""Fields without a derivative, 0 = L S + g, as functions of the cores of the others. Local, unless a term communicates.

In a chain of such fields each takes one solve with its L. Where a g reads its own field, directly or round a circle,
those solves are the sweep of a fixed-point iteration.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from perk_dist.arrays import EPS, Array, norm, pad
from perk_dist.cores.products import outer
from perk_dist.errors import BlowUpError
from perk_dist.reduced.anderson import anderson
from perk_dist.reduced.equation import ReducedEquation
from perk_dist.reduced.galerkin import LinearPart
from perk_dist.reduced.packing import Packing
from perk_dist.reduced.sylvester import ShiftedSolve
from perk_dist.reduced.terms import Cores

# The iteration ends at this part of the error that a step may have, as its noise must not upset the step's estimate.
ITERATION_PART = 1e-2
# But at no less than this, which the rounding errors of a stiff g leave room for.
LEAST_ITERATION_ERROR = 1e-11
# Anderson's iteration forgets its past and goes on, as long as it has gained this factor since the last time.
RESTART_GAIN = 3.0
# The relative size of the change by which the sensitivity of a field is found: linear, and far above rounding.
NUDGING = 1e-4
# A part of g that a change of the field moves by less than this, relative to all of g, does not depend on that field.
UNMOVED = 1e-8


class Inverse:
    """Takes a core R to the S with 0 = L S + R. What R has in the null space of L is left out, and S has none."""

    def __init__(self, modes: LinearPart, resolution: float, shift: float = 0.0) -> None:
        """Rates within `resolution` count as zero. With a `shift`, L - shift stands for L."""
        multiples = [_as_multiple(mode.operator) for mode in modes]
        self._solve: ShiftedSolve | None = None
        if None in multiples:
            self._solve = ShiftedSolve(modes, shift, -1.0 if shift else resolution, null_only=True)
            rates = abs(self._solve.rates[~self._solve.neutral])
            self.is_singular = bool(self._solve.neutral.any())
        else:  # a field that is a formula of the others needs no eigenvectors
            self._rate = outer(np.add, [np.array([c]) for c in multiples]).item() - shift
            self.is_singular = abs(self._rate) <= resolution
            rates = np.array([] if self.is_singular else [abs(self._rate)])
        self.slowest = float(rates.min(initial=math.inf))

    def __call__(self, R: Array) -> Array:
        if self._solve:
            return self._solve(R)
        return 0 * R if self.is_singular else R / -self._rate

    def left_out(self, R: Array) -> Array:
        """Returns the part of R in the null space."""
        return self._solve.neutral_part(R) if self._solve else R * self.is_singular


def _as_multiple(H: Array) -> complex | None:
    """Returns c if the dense or sparse H is c times the identity."""
    x = 2 + np.cos(np.arange(H.shape[0]))
    image = H @ x
    c = x @ image / (x @ x or 1.0)
    return c if norm(image - c * x) <= 100 * EPS * norm(image) else None


class AlgebraicEquations:
    """The reduced equations of all algebraic fields, each after those that it reads as far as that can be."""

    def __init__(self, parts: Sequence[ReducedEquation], resolutions: Sequence[float], circular: bool) -> None:
        """`resolutions` are the rates that rounding cannot tell from zero."""
        self.parts = parts
        self.circular = circular
        self.names = [part.names[0] for part in parts]
        self._resolutions = dict(zip(self.names, resolutions))
        self.inverses: dict[str, Inverse] = {}
        self._latest: dict[str, Array] = {}  # from which the next iteration starts

    def __call__(self, t: float, cores: Cores) -> dict[str, Array]:
        """Returns these cores with those of the algebraic fields at the time t."""
        found = {**cores, **{part.names[0]: np.zeros(part.shape, part.dtype) for part in self.parts}}
        if self.circular:
            return self._circle(t, found)
        for name, part in zip(self.names, self.parts):
            if name not in self.inverses:
                self.inverses[name] = Inverse(part.modes, self._resolutions[name])
            found[name] = self.inverses[name](part.g(t, found[name], found))
        return found

    def begin_at(self, cores: Cores) -> None:
        """Lets the next iteration start from these cores, which may be from smaller bases."""
        self._latest = {name: pad(cores[name], *part.shape) for name, part in zip(self.names, self.parts)}

    def _swept(self, t: float, cores: Cores, fixed: str | None = None) -> dict[str, Array]:
        """Returns the cores after a step of Gauss and Seidel, in which one field may stay `fixed`."""
        found = dict(cores)
        for name, part in zip(self.names, self.parts):
            if name != fixed:
                found[name] = found[name] + self.inverses[name](part.slope(t, found[name], found))
        return found

    def _linearise(self, t: float, cores: Cores) -> None:
        """Inverts the part of each Jacobian that has the form of L. One that only seems singular is shifted."""
        linear = {name: part.linearised(t, cores[name], cores) for name, part in zip(self.names, self.parts)}
        self.inverses = {name: Inverse(modes, self._resolutions[name]) for name, modes in linear.items()}
        for name, part in zip(self.names, self.parts):
            inverse = self.inverses[name]
            if not part.share(inverse.is_singular):
                continue
            nudge = NUDGING * (norm(cores[name]) or 1.0) * _random_direction(part.shape)
            pair = (self._swept(t, {**cores, name: S}, name) for S in (cores[name], cores[name] + nudge))
            before, after = (part.slope(t, own[name], own) for own in pair)
            if part.share(norm(inverse.left_out(after - before)) > UNMOVED * (norm(after - before) + norm(before))):
                shift = min(inverse.slowest, norm(after - before) / norm(nudge))
                self.inverses[name] = Inverse(linear[name], 0.0, shift)

    def _circle(self, t: float, cores: Cores) -> dict[str, Array]:
        """Iterates from the latest solution, and else from these cores, as only zero leads to exactly zero."""
        for start in ({**cores, **self._latest}, cores):
            with suppress(BlowUpError):
                self._latest = self._iterated(t, start)
                return {**cores, **self._latest}
            self.inverses = {}
        for name, part in zip(self.names, self.parts):
            part.g(t, cores[name], cores)  # which raises if a term is to blame
        self._latest = {}
        names = ", ".join(dict.fromkeys(name.partition(".")[0] for name in self.names))
        raise BlowUpError(
            f"the iteration for the algebraic field(s) {names} does not converge. They may have no solution; or their"
            " terms outweigh A and B by far, which should then hold more of their linear part"
        )

    def _iterated(self, t: float, cores: Cores) -> dict[str, Array]:
        """Returns the cores of the algebraic fields, or raises `BlowUpError`."""
        first = self.parts[0]
        if not self.inverses:
            self._linearise(t, cores)
        found = self._swept(t, cores)
        rtol = max(ITERATION_PART * first.rounding, LEAST_ITERATION_ERROR)
        scales = first.share({name: norm(found[name]) or 1.0 for name in self.names})
        packing = Packing({name: found[name].shape for name in self.names}, scales, first.dtype)
        changes = [math.inf]

        def change(Z: Array) -> Array:
            nonlocal found
            found = self._swept(t, {**cores, **packing.unpacked(Z)})
            R = packing.packed(found) - Z
            changes.append(norm(R) / (norm(Z) or 1.0))
            return R

        while True:
            least = min(changes)
            try:
                return packing.unpacked(
                    anderson(change, lambda R: R, packing.packed(found), (rtol, math.inf), self._share)
                )
            except BlowUpError:
                if self._share(not RESTART_GAIN * changes[-1] < min(least, 1.0)):
                    raise
            self._linearise(t, found)

    def _share(self, condition: bool) -> bool:
        for part in self.parts:
            condition = part.share(condition)
        return condition

    def sensitivities(self, t: float, cores: Cores) -> dict[str, float]:
        """Returns about how far each field moves if the others change by their own size, in a random direction."""
        nudged = {name: S + NUDGING * norm(S) * _random_direction(S.shape) for name, S in cores.items()}
        with suppress(BlowUpError):  # that has left the domain of a function
            after = self(t, nudged)
            before = self(t, cores)
            return {name: norm(after[name] - before[name]) / NUDGING for name in self.names}
        return dict.fromkeys(self.names, 0.0)


def _random_direction(shape: tuple[int, ...]) -> Array:
    V = np.random.default_rng(0).uniform(-1, 1, shape)
    return V / (norm(V) or 1.0)
