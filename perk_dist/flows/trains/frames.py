"""The orthonormal cores on one side of a mode, with the equation projected on them. Local.

Each coupling opens a channel at its first mode and closes it at its last, as in the matrix product operators of quantum
physics (Schollwoeck, 2011). Every core here is turned to have the axes (towards its end of the train, mode, away).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array, adjoint
from perk_dist.factorisations import pivoted_triangle, qr
from perk_dist.flows.trains.equation import Collocation, ModeSamples

# A fit takes the pivots of a frame, as many rows again at random, and so many more.
SPARE_FRAME_ROWS = 6
# This part of the random rows is drawn evenly, to notice values where the solution has none.
EVEN_PART = 0.25


class FrameSamples(NamedTuple):
    """A frame of rank r at p of its entries, on which a pointwise term is fitted. They extend those of the last."""

    inputs: Sequence[Array]  # for each input, from coordinates to its entries: (p, r)
    indices: Array  # (p, the modes of the frame), from its end of the train
    weights: Array  # (p,)
    Q: Array  # weighted: (p, r)
    to_coordinates: Array  # (r, p)

    def extended(self, mode: ModeSamples, U: Array, random: np.random.Generator) -> "FrameSamples":
        """Returns the samples of the frame with one more core U. Half are pivots, and half are drawn by leverage."""
        rank = U.shape[2]
        Q = (mode.Q @ on_first(self.Q, U)).reshape(-1, rank)
        leverage = np.linalg.norm(Q, axis=1) ** 2
        density = (1 - EVEN_PART) * leverage / leverage.sum() + EVEN_PART / len(Q)
        count = rank + SPARE_FRAME_ROWS
        drawn = np.searchsorted(np.cumsum(density), (np.arange(count) + random.random()) / count).clip(max=len(Q) - 1)
        chosen = np.union1d(pivoted_triangle(Q.T)[1][:rank], drawn)
        share = 1 / np.sqrt(np.minimum(len(chosen) * density[chosen], 1.0))
        behind, own = np.divmod(chosen, len(mode.indices))
        inputs = [(M @ on_first(F, U))[behind, own] for F, M in zip(self.inputs, mode.inputs)]
        weights = share * self.weights[behind] * mode.weights[own]
        Q = share[:, None] * Q[chosen]
        V, R = qr(Q)
        indices = np.column_stack([self.indices[behind], mode.indices[own]])
        return FrameSamples(inputs, indices, weights, Q, np.linalg.solve(R, adjoint(V)) * weights)


class Frame(NamedTuple):
    """The modes between one end of the train and the `mode`, which they face with r orthonormal columns."""

    mode: int
    direction: int  # 1 if it begins at the first mode, and -1 if at the last
    closed: Mapping[int, Array]  # by course, all that acts within it: (r, r)
    open: Mapping[int, Array]  # by coupling, the part of one that goes on beyond it: (r, r)
    loads: Sequence[Array]  # the coordinates of the cores of each load that lie within it: (r, the load's rank)
    samples: Sequence[FrameSamples]  # for each pointwise term
    core: Array | None = None  # its latest
    before: "Frame | None" = None  # the frame without that

    def extended(self, system: Collocation, U: Array, random: np.random.Generator) -> "Frame":
        """Returns the frame with the orthonormal core U in the mode that this one faces."""
        tested = adjoint(U.reshape(-1, U.shape[2]))
        closed: dict[int, Any] = {course: M @ U for course, M in system.alone[self.mode].items()}
        still_open = {}
        for course, A in self.closed.items():
            closed[course] = closed.get(course, 0) + on_first(A, U)
        for number, image in self.channels(system, U).items():
            if self.ends_here(system, number):
                closed[system.course_of[number]] = closed.get(system.course_of[number], 0) + image
            else:
                still_open[number] = image
        closed, still_open = (
            {key: tested @ X.reshape(-1, U.shape[2]) for key, X in images.items()} for images in (closed, still_open)
        )
        loads = [tested @ X.reshape(-1, X.shape[2]) for X in self.load_images(system)]
        samples = [own.extended(f.modes[self.mode], U, random) for own, f in zip(self.samples, system.functions)]
        return Frame(self.mode + self.direction, self.direction, closed, still_open, loads, samples, U, self)

    def ends_here(self, system: Collocation, number: int) -> bool:
        """Returns whether the mode that it faces closes the channel of this coupling."""
        return system.ends[number][self.direction > 0] == self.mode

    def channels(self, system: Collocation, U: Array) -> dict[int, Array]:
        """Returns the image of a core U under each coupling that is open, or that opens in the mode."""
        own = system.coupled[self.mode]
        images = {number: on_first(A, U) for number, A in self.open.items()}
        return images | {number: M @ images.get(number, U) for number, M in own.items()}

    def load_images(self, system: Collocation) -> list[Array]:
        """Returns the core of each load in the mode, in the coordinates of this frame."""
        cores = (W[self.mode] if self.direction > 0 else W[self.mode].T for _, W in system.loads)
        return [*map(on_first, self.loads, cores)]

    def cores(self) -> list[Array]:
        """Returns its cores, from its end of the train."""
        return [*self.before.cores(), self.core] if self.before and self.core is not None else []


def empty_frame(system: Collocation, direction: int) -> Frame:
    """Returns the frame without modes at the first (1) or the last (-1) end of the train."""
    one = np.ones((1, 1))
    inputs = [len(f.modes[0].inputs) for f in system.functions]
    samples = [FrameSamples([one] * count, np.zeros((1, 0), int), one[0], one, one) for count in inputs]
    return Frame(0 if direction > 0 else len(system.alone) - 1, direction, {}, {}, [one] * len(system.loads), samples)


def on_first(A: Array, U: Array) -> Array:
    """Applies the matrix A to the first axis of U."""
    return (A @ U.reshape(len(U), -1)).reshape(len(A), *U.shape[1:])
