"""The exact solution of the heat example, in the eigenvectors of the Dirichlet Laplacian. Collective."""

import numpy as np

from perk_dist.arrays import Array, norm
from perk_dist.linalg.blocks.tall import chunks
from perk_dist.linalg.lowrank import LowRank
from perk_dist.parallel.layout import Layout

# Higher modes hold less than 1e-7 of the solution.
MODES = 1024
_CHUNK = 1024


def sine_coefficients(layout: Layout, X: Array, modes: int) -> Array:
    """Returns the leading rows of the discrete sine transform of X."""
    angles = np.pi / (layout.size + 1) * np.arange(1, modes + 1)[:, None]
    offsets = angles * np.arange(min(_CHUNK, layout.count))
    waves = np.vstack([np.cos(offsets), np.sin(offsets)])
    # On a fine mesh all modes are smooth within a chunk, so a few vectors span them to rounding.
    count = min(offsets.shape[1], 40 + int(offsets.max(initial=0)))
    smooth = np.linalg.qr(waves.T @ np.random.default_rng(0).standard_normal((len(waves), count)))[0]
    cosines, sines = np.split(waves @ smooth, 2)
    total = np.zeros((modes, X.shape[1]))
    for rows in chunks(layout.count, _CHUNK):
        first = angles * (layout.start + rows.start + 1)
        Y = smooth[: rows.stop - rows.start].T @ X[rows]
        total += np.sin(first) * (cosines @ Y) + np.cos(first) * (sines @ Y)
    return np.sqrt(2 / (layout.size + 1)) * layout.team.sum(total)


def heat_error(layout: Layout, source: Array, rate: float, t: float, X: LowRank) -> float:
    """Returns the relative error of X for X' = A X + X A + exp(rate t) source source^T from zero."""
    modes = min(layout.size, MODES)
    cells = layout.size + 1
    values = -((2 * cells * np.sin(np.pi / (2 * cells) * np.arange(1, modes + 1))) ** 2)
    decay = values[:, None] + values
    f, U, V = (sine_coefficients(layout, block, modes) for block in (source, X.U, X.V))
    exact = (f @ f.T) * (np.exp(rate * t) - np.exp(decay * t)) / (rate - decay)
    seen = (U * X.s) @ V.T
    unseen = np.sqrt(max(norm(X.s) ** 2 - norm(seen) ** 2, 0.0)) if modes < layout.size else 0.0
    return float(np.hypot(norm(seen - exact), unseen)) / norm(exact)
