"""Solves for all stages of a step as one train, a core at a time (Dolgov, 2019). Local.

One core, the centre, carries the index of the stage. The others are orthonormal, and form a frame on each side. A sweep
solves for the centre and moves it on, from one end to the other. As it goes, each bond drops what the stages do not
need and takes up directions of their residual (Dolgov and Savostyanov, 2014), so the ranks adapt.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint, norm, rank_for
from perk_dist.cores.train import Train, centred, constant, with_centre
from perk_dist.cores.truncation import ROUNDING
from perk_dist.errors import BlowUpError, ComputationError
from perk_dist.factorisations import eigh, qr
from perk_dist.flows.trains.equation import Collocation, Stages, TrainEquation, radau
from perk_dist.flows.trains.frames import empty_frame
from perk_dist.flows.trains.site import Site, on_axes
from perk_dist.reduced.anderson import MOST_STAGE_ITERATIONS, NotConverged

# Radau IIA with so many stages has the order 9. A sweep costs little more for each, and long steps save sweeps.
RADAU_STAGES = 5
# A step mostly settles in two sweeps. Beyond so many, a shorter one is cheaper.
MOST_STEP_SWEEPS = 8
# A steady state begins at rank one, and may gain only one useful direction in a sweep.
MOST_STEADY_SWEEPS = 60
# The sweeps have settled once none changes a centre by more than this part of the tolerance.
SETTLED_PART = 0.3
# The cuts of all bonds together take this part of it.
CUT_PART = 0.1
# A bond takes up so many directions of the residual, and an eighth of its rank.
RESIDUAL_DIRECTIONS = 4
# It takes so many from the open channels, whose other ends the frame ahead may not show yet.
CHANNEL_DIRECTIONS = 2
# A direction that is smaller than this beside its source is a rounding error.
LEAST_DIRECTION = 1e-11
# Down to this cut the Gram matrix gives the singular vectors, several times as fast as the matrix itself.
LEAST_GRAM_CUT = 3e-7
# A solve holds about so many copies of the centre.
HELD_CENTRES = 2 * MOST_STAGE_ITERATIONS + 20

STEADY = Stages(slice(0, 1), np.zeros((1, 1)))


class Limits(NamedTuple):
    rtol: float  # the error that the sweeps may leave
    memory: float  # in bytes


class Sweeps:
    """The `centre`, with the axes (stage, behind, mode, ahead), between the frames `behind` and `ahead`."""

    def __init__(self, system: Collocation, guess: Train, stages: Stages) -> None:
        """All stages begin as the guess. The first sweep starts at the end at which that has its centre."""
        self.system = system
        self.stages = stages
        self.random = np.random.default_rng(np.array(system.times[:1]).view(np.uint64))
        direction = -1 if guess.centre == len(guess) - 1 else 1
        self.behind = empty_frame(system, direction)
        self.ahead = empty_frame(system, -direction)
        guess = centred(guess, self.behind.mode)
        if not guess.any():  # it has no frames, and flat ones see all parts of the grid alike
            guess = 0 * centred(constant(1.0, guess.shape), self.behind.mode)
        guess = guess.astype(system.dtype)
        first, *later = guess if direction > 0 else [G.T for G in reversed(guess.cores)]
        for G in reversed(later):
            self.ahead = self.ahead.extended(system, np.ascontiguousarray(G.T), self.random)
        self.centre = np.repeat(first[None], len(stages.D), axis=0)

    def site(self) -> Site:
        return Site(self.system, self.behind, self.ahead)

    def train(self, core: Array) -> Train:
        """Returns the train of the frames round this core, which has the shape of one stage of the centre."""
        cores = [*self.behind.cores(), core, *(G.T for G in reversed(self.ahead.cores()))]
        cores = cores if self.behind.direction > 0 else [G.T for G in reversed(cores)]
        return with_centre([*map(np.ascontiguousarray, cores)], self.behind.mode)

    def walk(self, widened: bool = False) -> Iterator[Site]:
        """Moves the centre over all modes without changing the train, and yields the site at each.

        If `widened`, it first goes the other way, so that the frames on both sides hold directions of the residual.
        """
        while widened and self.ahead.before:
            self._move(self._adapted(ROUNDING, hurried=False))
        if widened:
            self._turn()
        yield self.site()
        while self.ahead.before:
            self._move(self._adapted(ROUNDING, hurried=False) if widened else qr(self._unfolded())[0])
            yield self.site()

    def _turn(self) -> None:
        self.behind, self.ahead = self.ahead, self.behind
        self.centre = np.ascontiguousarray(self.centre.transpose(0, 3, 2, 1))

    def settle(self, limits: Limits, most: int, patient: bool = False) -> None:
        """Sweeps until the centre changes no more. If `patient`, a solve that stalls is taken up by the next sweep."""
        cut = CUT_PART * limits.rtol / len(self.system.alone) ** 0.5
        self._solve(cut, patient)
        for sweep in range(most):
            if sweep:
                self._turn()
            change = 0.0
            while self.ahead.before:
                U = self._adapted(cut, hurried=sweep > 1)
                self._check_room(U.shape[1], limits.memory)
                self._move(U)
                change = max(change, self._solve(cut, patient))
            if sweep and change <= SETTLED_PART * limits.rtol:
                return
        raise BlowUpError(f"the sweeps over the modes do not settle, with bonds of the ranks {self.end().bonds}")

    def end(self) -> Train:
        """Returns the last stage."""
        return self.train(self.centre[-1])

    def _solve(self, rtol: float, patient: bool) -> float:
        """Solves for the centre, and returns its relative change."""
        before = self.centre
        try:
            self.centre = self.site().solve(before, self.stages, rtol)
        except NotConverged as stall:
            if not patient:
                raise
            self.centre = stall.latest
            return math.inf
        return norm(self.centre - before) / (norm(self.centre) or 1.0)

    def _unfolded(self) -> Array:
        """Returns the centre as a matrix, with rows for the frame behind and the mode."""
        return _side_by_side(self.centre)

    def _move(self, U: Array) -> None:
        """Gives the frame behind the core with these orthonormal columns, and the next mode what is left."""
        assert self.ahead.before and self.ahead.core is not None
        stages, behind, size, ahead = self.centre.shape
        carried = adjoint(U) @ self.centre.reshape(stages, behind * size, ahead)
        following = self.ahead.core.T
        self.centre = (carried @ following.reshape(ahead, -1)).reshape(stages, U.shape[1], *following.shape[1:])
        self.behind = self.behind.extended(self.system, U.reshape(behind, size, -1), self.random)
        self.ahead = self.ahead.before

    def _adapted(self, cut: float, hurried: bool) -> Array:
        """Returns orthonormal columns for the next bond. If `hurried`, one that has nothing to drop grows by half."""
        U = _leading(self._unfolded(), cut, norm(self.centre[-1]))
        rank = U.shape[1]
        count = RESIDUAL_DIRECTIONS + rank // (2 if hurried and rank >= self.centre.shape[3] else 8)
        for directions, most in self._directions(count) if rank < len(U) else ():
            size = norm(directions)
            directions = directions - U @ (adjoint(U) @ directions)
            V, s, _ = np.linalg.svd(directions, full_matrices=False)
            V = V[:, : min(most, len(U) - U.shape[1], np.count_nonzero(s > LEAST_DIRECTION * size))]
            U = np.hstack([U, qr(V - U @ (adjoint(U) @ V))[0]])
        return U

    def _directions(self, count: int) -> Iterator[tuple[Array, int]]:
        """Yields blocks that the next bond should span, each with the number of its directions that are taken.

        The residual on this mode and the next is sketched by random cores in the next, outside the frame there.
        """
        system = self.system
        behind = self.behind
        beyond = self.ahead.before
        G = self.ahead.core
        assert beyond and G is not None
        frame = G.reshape(-1, G.shape[2])
        probes = self.random.standard_normal((len(frame), 2 * count))
        probes = adjoint(probes - frame @ (adjoint(frame) @ probes))
        # Each column of the sketch has its own mixture of the stages.
        mixture = self.random.standard_normal((len(self.centre), 2 * count))
        places = self.stages.places
        residual = np.zeros((*self.centre.shape[1:3], 2 * count), system.dtype)
        channels = np.zeros((*self.centre.shape[1:3], CHANNEL_DIRECTIONS), system.dtype)
        for number, image in beyond.channels(system, G).items():
            if beyond.ends_here(system, number):
                continue
            weights = mixture * system.courses[system.course_of[number]][places, None]
            columns = (probes @ image.reshape(frame.shape)).T * weights[:, None]
            mixed = self.centre[-1] @ self.random.standard_normal((frame.shape[1], CHANNEL_DIRECTIONS))
            both = np.dstack([np.tensordot(self.centre, columns, ([0, 3], [0, 1])), mixed])
            matrices = behind.open.get(number), system.coupled[behind.mode].get(number), None
            found = on_axes(both[None], matrices)[0]
            residual += found[:, :, : 2 * count]
            channels += found[:, :, 2 * count :] / (norm(found[:, :, 2 * count :]) or 1.0)
        for (weights, _), own, theirs in zip(system.loads, behind.load_images(system), beyond.load_images(system)):
            residual += own @ ((probes @ theirs.reshape(len(frame), -1)).T * (weights[places] @ mixture))
        yield residual.reshape(-1, 2 * count), count
        if self.ahead.open:
            yield channels.reshape(-1, CHANNEL_DIRECTIONS), CHANNEL_DIRECTIONS
        for number, samples in enumerate(self.ahead.samples):
            values = _side_by_side(self.site().sampled(self.centre, self.stages, number) * samples.weights)
            yield values @ self.random.standard_normal((values.shape[1], 2 * count)), count

    def _check_room(self, rank: int, memory: float) -> None:
        assert self.ahead.core is not None
        needed = HELD_CENTRES * len(self.centre) * rank * self.ahead.core[:, :, 0].size * self.centre.itemsize
        if needed > memory:
            first = min(self.behind.mode, self.behind.mode + self.behind.direction)
            raise ComputationError(
                f"the bond between the modes {first} and {first + 1} has reached the rank {rank}, for which each"
                f" process would need {needed / 1e9:.2g} GB and has {memory / 1e9:.2g} GB. Choose another order of the"
                " modes, in which those that are coupled are neighbours; or loosen the tolerance or shorten the span"
            )


def radau_step(
    equation: TrainEquation, t: float, S: Train, h: float, guess: Train, limits: Limits
) -> tuple[Train, Train]:
    """Returns the end of a step from S, and its difference from that of a method with one stage less."""
    fine, D = radau(RADAU_STAGES)
    coarse, E = radau(RADAU_STAGES - 1)
    # D (Z - S) is the slope, so S is a load.
    start = np.append(D.sum(axis=1), E.sum(axis=1)) / h
    system = Collocation(equation, t + h * np.append(fine, coarse), [(start, S)])
    sweeps = Sweeps(system, guess, Stages(slice(0, len(D)), D / h))
    sweeps.settle(limits, MOST_STEP_SWEEPS)
    rtol = CUT_PART * limits.rtol / len(S) ** 0.5
    other = sweeps.site().solve(sweeps.centre[1:], Stages(slice(len(D), None), E / h), rtol)
    return sweeps.end(), sweeps.train(sweeps.centre[-1] - other[-1])


def steady_sweeps(equation: TrainEquation, guess: Train, limits: Limits) -> Sweeps:
    """Returns sweeps that have settled at a root of the right-hand side."""
    sweeps = Sweeps(Collocation(equation, np.zeros(1)), guess, STEADY)
    sweeps.settle(limits, MOST_STEADY_SWEEPS, patient=True)
    return sweeps


def _side_by_side(Z: Array) -> Array:
    return Z.transpose(1, 2, 0, 3).reshape(Z.shape[1] * Z.shape[2], -1)


def _leading(Y: Array, cut: float, size: float) -> Array:
    """Returns one orthonormal column or more, which span those of Y up to cut * size."""
    atol = cut * size
    if len(Y) > Y.shape[1] and atol > LEAST_GRAM_CUT * norm(Y):
        Y = Y / size
        squares, V = eigh(adjoint(Y) @ Y)
        rank = rank_for(np.sqrt(squares[::-1].clip(min=0)), cut)
        return qr(Y @ V[:, ::-1][:, : max(rank, 1)])[0]
    U, s, _ = np.linalg.svd(Y, full_matrices=False)
    return U[:, : max(rank_for(s, atol), 1)]
