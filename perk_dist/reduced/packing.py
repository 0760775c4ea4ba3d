"""The cores of several unknowns in one vector. Local."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from perk_dist.arrays import Array, pad
from perk_dist.reduced.terms import Cores


class Packing:
    """Each core is divided by a scale of its own, so that norms of the vector see all unknowns alike."""

    def __init__(
        self, shapes: Mapping[str, tuple[int, ...]], scales: Mapping[str, float], dtype: np.dtype[Any]
    ) -> None:
        self.scales = scales
        self.dtype = dtype
        self._shapes = shapes
        ends = [0, *accumulate(map(math.prod, shapes.values()))]
        self._places = dict(zip(shapes, map(slice, ends, ends[1:])))
        self.shape: tuple[int, ...] = (ends[-1],)

    def packed(self, cores: Cores) -> Array:
        """Returns the vector, with zeros for any core that is missing. Those of other unknowns are left out."""
        Z = np.zeros(self.shape, self.dtype)
        for name in cores.keys() & self._places.keys():
            np.divide(pad(cores[name], *self._shapes[name]).ravel(), self.scales[name], out=Z[self._places[name]])
        return Z

    def unpacked(self, Z: Array) -> dict[str, Array]:
        return {name: (self.scales[name] * Z[at]).reshape(self._shapes[name]) for name, at in self._places.items()}
