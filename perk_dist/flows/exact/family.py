"""Many small linear equations y' = H y + f at once, each solved exactly. Local."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.linalg

from perk_dist.arrays import Array
from perk_dist.reduced.phi import phi_values


def solve_linear_batch(H: Array, f: Array, start: Array, times: Sequence[float]) -> Array:
    """Solves p systems y' = H y + f. H is (p, k, k), f and the start are (p, k), and the result is (p, times, k).

    An infinite time gives the limit, or NaN unless all modes decay.
    """
    if not H.shape[-1]:
        return np.zeros((len(H), len(times), 0), H.dtype)
    adjoints = H.conj().swapaxes(1, 2)
    if times[-1] == math.inf:
        return -np.linalg.solve(H, f[..., None]).swapaxes(1, 2) if _decay(H, adjoints) else np.nan * f[:, None]
    if np.array_equal(H, adjoints):
        rates, Z = np.linalg.eigh(H)
        t = np.reshape(times, (-1, 1))
        exponential, phi_1 = phi_values(rates[:, None] * t, 1)
        return (exponential * (start[:, None] @ Z.conj()) + t * phi_1 * (f[:, None] @ Z.conj())) @ Z.swapaxes(1, 2)
    # The source becomes one more unknown, which is constant.
    scales = np.linalg.norm(f, axis=1, keepdims=True) * times[-1] + (~f.any(axis=1, keepdims=True))
    augmented = np.pad(np.concatenate([H, (f / scales)[..., None]], axis=2), ((0, 0), (0, 1), (0, 0)))
    flow = cache(lambda h: scipy.linalg.expm(h * augmented))
    found = [np.concatenate([start, scales], axis=1)[..., None]]
    for h in np.diff(times, prepend=0.0).tolist():
        found.append(flow(h) @ found[-1])
    return np.stack(found[1:], axis=1)[:, :, :-1, 0]


def _decay(H: Array, adjoints: Array) -> bool:
    """Returns whether all modes do. A negative definite Hermitian part proves it at a fraction of the cost."""
    try:
        np.linalg.cholesky(-H - adjoints)
    except np.linalg.LinAlgError:
        return bool((np.linalg.eigvals(H).real < 0).all())
    return True
