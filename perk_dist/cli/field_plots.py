"""Pictures of a matrix, of slices of a tensor, or of a field with one coordinate, at one time or at several."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from perk_dist.arrays import Array
from perk_dist.storage.coordinates import Grid
from perk_dist.storage.stored import Stored

# A panel has about so many pixels on a side.
FIELD_SAMPLES = 600
# Rows with less than this part of the largest norm would not show in any colour.
VISIBLE_PART = 1e-3
# If the others span less than this part of their mode, the picture is a detail round them.
DETAIL_PART = 0.1
PANEL_INCHES = (4.4, 3.6)
# More would not fit across a screen.
PANELS_IN_A_ROW = 4


class _Axis(NamedTuple):
    label: str
    indices: Array  # that are drawn
    points: Array  # their coordinates
    peak: int  # through which slices go
    at_peak: str


class FieldPicture:
    """One field over time. All its panels show the same points, each with its own scale of colours."""

    def __init__(self, name: str, values: Mapping[float, Stored], grid: Grid) -> None:
        """The field must not be zero at all times."""
        shown = [X for X in values.values() if X.core.any()]
        self.name = name
        self.values = values
        self.has_grid = bool(grid)
        modes = len(shown[0].shape)
        self.axes = [_axis(mode, shown, grid) for mode in range(modes)]
        self.present = [mode for mode, size in enumerate(shown[0].shape) if size > 1] or [0]
        self.pairs = [*combinations(self.present[:3], 2)]

    @cached_property
    def _changes_sign(self) -> bool:
        """Whether it is real and clearly has both signs in some panel. All panels then have the colours for that."""
        panels = (self._slice(t, pair) for t in self.values for pair in self.pairs)
        return any(not np.iscomplexobj(X) and min(X.max(), -X.min()) > 0.01 * abs(X).max() for X in panels)

    def side_by_side(self, figure: Any, times: Sequence[float]) -> None:
        if not self.pairs:
            return self._curves(figure.subplots(), times)
        panels = [(t, pair) for t in times for pair in self.pairs]
        columns = min(len(panels), PANELS_IN_A_ROW if len(self.pairs) == 1 else len(self.pairs))
        rows = -(-len(panels) // columns)
        zoom = 1.4 if len(panels) == 1 else 1.0
        figure.set_size_inches(zoom * PANEL_INCHES[0] * columns, zoom * PANEL_INCHES[1] * rows)
        for place, (t, pair) in enumerate(panels, 1):
            self._panel(figure, figure.add_subplot(rows, columns, place), t, pair)

    def _curves(self, axes: Any, times: Sequence[float]) -> None:
        axis = self.axes[self.present[0]]
        name = self.name
        for t in times:
            X = self._slice(t, self.present)
            name, X = (f"|{self.name}|", abs(X)) if np.iscomplexobj(X) else (name, X)
            axes.plot(axis.points, X, "-" if len(X) > 1 else "o", label=f"t = {t:g}")
        axes.set(xlabel=axis.label, ylabel=name)
        axes.legend()

    def _slice(self, t: float, pair: Sequence[int]) -> Array:
        indices = [axis.indices if mode in pair else np.array([axis.peak]) for mode, axis in enumerate(self.axes)]
        return self.values[t].at(indices).reshape([len(indices[mode]) for mode in pair])

    def _panel(self, figure: Any, axes: Any, t: float, pair: tuple[int, int]) -> None:
        X = self._slice(t, pair)
        (rows, columns) = (self.axes[mode] for mode in pair)
        name, X = (f"|{self.name}|", abs(X)) if np.iscomplexobj(X) else (self.name, X)
        reach = abs(X).max() or 1.0
        colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if self._changes_sign else {}
        # On a grid the first coordinate runs to the right. A bare matrix is drawn as it is written.
        across, up, X = (rows, columns, X.T) if self.has_grid else (columns, rows, X)
        figure.colorbar(axes.pcolormesh(_edges(across.points), _edges(up.points), X, rasterized=True, **colours))
        fixed = [axis.at_peak for mode, axis in enumerate(self.axes) if mode in self.present and mode not in pair]
        axes.set(title=f"{name} at {', '.join([f't = {t:g}', *fixed])}", xlabel=across.label, ylabel=up.label)
        if not self.has_grid:
            axes.invert_yaxis()


def _axis(mode: int, values: Sequence[Stored], grid: Grid) -> _Axis:
    """Each drawn row is the largest of its stretch, so that no narrow feature falls between them."""
    norms = sum((own := X.slice_norms(mode)) / own.max() for X in values) + np.zeros(size := values[0].shape[mode])
    label = ("row", "column")[mode] if not values[0].is_tensor else f"mode {mode}"
    label, x = [*grid.items()][mode] if grid else (label, np.arange(size))
    label, x = (label, x) if len(x) == size else (f"index along {label}", np.arange(size))
    order = np.argsort(x, kind="stable")
    first, last = np.flatnonzero(norms[order] > VISIBLE_PART * norms.max())[[0, -1]]
    if (width := last - first + 1) < DETAIL_PART * size:
        order = order[max(first - width, 0) : last + width + 1]
    stretches = np.array_split(order, min(len(order), FIELD_SAMPLES))
    indices = np.array([part[norms[part].argmax()] for part in stretches])
    peak = int(norms.argmax())
    return _Axis(label, indices, np.array([x[part].mean() for part in stretches]), peak, f"{label} = {x[peak]:.3g}")


def _edges(points: Array) -> Array:
    """Returns the edges of the cells round these ascending points."""
    if len(points) == 1:
        return points + np.array([-0.5, 0.5])
    middles = (points[:-1] + points[1:]) / 2
    return np.concatenate([[2 * points[0] - middles[0]], middles, [2 * points[-1] - middles[-1]]])
