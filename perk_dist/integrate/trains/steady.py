"""The steady state of a linear equation whose core is a train."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.cores.train import Core, Train
from perk_dist.equations.system import System
from perk_dist.errors import BlowUpError
from perk_dist.flows.steady.newton import SETTLED
from perk_dist.flows.trains.sweeps import STEADY, Limits, Sweeps, steady_sweeps
from perk_dist.integrate.direct.solver import Candidate, ExactSolver
from perk_dist.integrate.run import OutOfReach
from perk_dist.integrate.settings import Settings
from perk_dist.modes.facing import Sample
from perk_dist.spaces.trains import TrainSpace

# Sweeps that confirm a solution are this much tighter than those that have found it.
TIGHTER_SWEEPS = 8.0
# They are tightened at most so often. What differs then is rounding.
MOST_TIGHTENINGS = 6
# So many steps of Arnoldi's method look for an eigenvector that grows.
STABILITY_STEPS = 20


class TrainSteadyState(ExactSolver):
    """Solves L S + G = 0 in sweeps, from rest. It raises `OutOfReach` unless all that it finds decays."""

    space: TrainSpace
    space_class = TrainSpace
    reason = "none; the tensor equation is linear, so its steady state is solved for in sweeps"

    @staticmethod
    def suits(system: System, settings: Settings, initial: Any) -> bool:
        is_linear = system.as_train and system.alone and system.is_linear and bool(system.sources)
        return (
            is_linear and settings.leaves_bases_free and settings.duration == math.inf and not initial.held_core.any()
        )

    def begin(self) -> None:
        super().begin()
        self._limits = Limits(self.tolerance, self.team.memory)
        self._S: Core = None
        # The errors of the bases add up in squares.
        self.rounds.aims = [aim * (2 / len(self.bases)) ** 0.5 for aim in self.rounds.aims]

    def solve(self) -> Candidate:
        space = self.space
        if self._S is None:
            self._S = sum((term.W for term in space.equation().sources), self.bases.fit(self.start))
        self._S, slowest = self._swept()
        samples = [Sample(self._S, 0.0, slowest / SETTLED, [(0.0, norm(self._S))])] if self._S.any() else []
        return Candidate({math.inf: self._S}, slowest, samples, space.equation().modes)

    def _swept(self) -> tuple[Train, float]:
        """Returns the solution in the present bases, and its slowest rate of decay."""
        equation = self.space.train_equation()

        def swept() -> tuple[Train, float]:
            try:
                sweeps = steady_sweeps(equation, self._S.padded(*self.bases.shape), self._limits)
            except BlowUpError as error:
                raise OutOfReach(str(error)) from None
            return sweeps.end(), _decay(sweeps, self.space.resolution)

        with self.team.phase("reduced"):
            return self.team.decide(swept)

    def verify(self, candidate: Candidate, amplified: bool) -> float:
        """Nothing local shows what the cuts of the bonds add up to. So tighter sweeps must agree."""
        for _ in range(MOST_TIGHTENINGS):
            before = self._S
            self._limits = self._limits._replace(rtol=self._limits.rtol / TIGHTER_SWEEPS)
            self._S = self._swept()[0]
            size = self.bases.users_norm(self._S)
            change = self.team.share(self.bases.users_norm(self._S - before) / (size or 1.0))
            if change <= self.tolerance / 2:
                break
        return change

    def whole_modes(self, first: bool = False) -> list[bool]:
        return self.whole_choice.after_step([] if first else [self.space], self.state)

    def make_whole(self, which: Sequence[bool]) -> None:
        S = self.fields.make_whole(which, {self.name: self._S})[self.name]
        super().make_whole(which)
        self._S = S

    def core_at(self, elapsed: float) -> Array:
        if self._S is None:  # the run has been resumed
            self.solve()
        return self._S


def _decay(sweeps: Sweeps, resolution: float) -> float:
    """Returns the slowest rate of the mean field at the centre. Raises unless it and the operator itself decay.

    The operator does if its product with the inverse of the mean field has no eigenvalue to the left. Local.
    """
    site = sweeps.site()
    rate = -sum(np.linalg.eigvals(A).real.max() for A in site.mean_field(sweeps.centre, STEADY))
    solve = site.preconditioner(sweeps.centre, STEADY)
    shape = sweeps.centre.shape
    V = np.zeros((sweeps.centre.size, 0), sweeps.centre.dtype)
    images = V
    x = sweeps.centre.ravel()
    for _ in range(STABILITY_STEPS if rate > resolution else 0):
        size = norm(x)
        for _ in range(2):
            x = x - V @ (V.conj().T @ x)
        if not norm(x) > 1e-8 * size:
            break
        V = np.column_stack([V, x / norm(x)])
        x = -solve(site.operator(V[:, -1].reshape(shape), STEADY)).ravel()
        images = np.column_stack([images, x])
    if not rate > resolution or np.linalg.eigvals(V.conj().T @ images).real.min(initial=1.0) <= 0:
        raise OutOfReach("the reduced equation does not decay")
    return float(rate)
