"""Many small linear equations y' = H y + f at once, each solved exactly. Local."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from perk_dist.arrays import Array


def solved_each(H: Array, f: Array, start: Array, times: Sequence[float], hermitian: bool) -> Array:
    """y by equation, time and coordinate. The equations run along the first axis of H, f and `start`.

    An infinite time gives the limit, or NaN unless all modes decay.
    """
    if not H.shape[-1]:
        return np.zeros((len(H), len(times), 0), H.dtype)
    if times[-1] == math.inf:
        rates = (np.linalg.eigvalsh if hermitian else np.linalg.eigvals)(H).real
        return -np.linalg.solve(H, f[..., None]).swapaxes(1, 2) if (rates < 0).all() else np.nan * f[:, None]
    if hermitian:
        rates, Z = np.linalg.eigh(H)
        z, t = rates[:, None] * np.reshape(times, (-1, 1)), np.reshape(times, (-1, 1))
        phi = np.where(z == 0, 1.0, np.expm1(z) / np.where(z == 0, 1.0, z))
        return (np.exp(z) * (start[:, None] @ Z.conj()) + t * phi * (f[:, None] @ Z.conj())) @ Z.swapaxes(1, 2)
    # The source becomes one more unknown, which is constant.
    scales = np.linalg.norm(f, axis=1, keepdims=True) * times[-1] + (~f.any(axis=1, keepdims=True))
    augmented = np.pad(np.concatenate([H, (f / scales)[..., None]], axis=2), ((0, 0), (0, 1), (0, 0)))
    y, found = np.concatenate([start, scales], axis=1)[..., None], []
    for h in np.diff(times, prepend=0.0):
        found.append(y := scipy.linalg.expm(h * augmented) @ y)
    return np.stack(found, axis=1)[:, :, :-1, 0]
