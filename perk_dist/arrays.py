"""Small matrices, which are the same on every rank."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import ddot, dnrm2, dznrm2, zdotc

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
# A larger number is about to overflow: this leaves room for the sums and products of one more step.
OVERFLOW = 1e280
# Below this norm a core is subnormal and loses its digits, so a step that ends there ends at zero.
LEAST_NORMAL = float(np.finfo(float).tiny)
# Two runs vanish at slightly different times. So their distance counts against this norm, once they are smaller.
UNDERFLOW = 1e-302
# A positive number whose square does not underflow.
TINY = 1e-150
# The power method takes so many steps for a norm.
POWER_STEPS = 5
# They come within this factor of it, but for unlucky starts.
POWER_MARGIN = 1.2


class Compressed:
    """Stands for an array that is never formed, where `norm` and `pad` take one."""

    def norm(self) -> float:
        raise NotImplementedError

    def padded(self, *sizes: int) -> Any:
        raise NotImplementedError


def norm(S: Array | Compressed) -> float:
    """Returns the Frobenius norm, free of overflow in the squares.

    Their plain sum is three times as fast, where it is safe.
    """
    if isinstance(S, Compressed):
        return S.norm()
    if not S.size:
        return 0.0
    x = S.ravel("K")
    dot, scaled_norm = (zdotc, dznrm2) if S.dtype.kind == "c" else (ddot, dnrm2)
    squares = dot(x, x).real
    return math.sqrt(squares) if 1 / OVERFLOW < squares < OVERFLOW else scaled_norm(x)


def relative_error(error: float, size: float) -> float:
    """Returns an error over the norm of what has it, or over `UNDERFLOW` if that is more. Of zero it is at most 1."""
    return error / max(size or error, UNDERFLOW)


def flushed(S: Array) -> Array:
    """Returns S, or zero if it has decayed out of the range of doubles."""
    return 0 * S if norm(S) < LEAST_NORMAL else S


def adjoint(S: Array) -> Array:
    """Returns the conjugate transpose; of a real matrix, a view."""
    return S.conj().T


def hermitian_part(S: Array) -> Array:
    return (S + adjoint(S)) * 0.5


def is_complex(S: Any) -> bool:
    return S.dtype.kind == "c"


def narrowed(value: complex) -> Any:
    """Returns a float where that holds it, so that real arithmetic stays real."""
    return complex(value) if value.imag else float(value.real)


def product(A: Array, B: Array) -> Array:
    """Returns A @ B, at half the cost if only one of them is complex."""
    if is_complex(A) == is_complex(B):
        return A @ B
    if is_complex(A):
        return product(B.T, A.T).T if isinstance(A, np.ndarray) else A @ B
    return (A @ np.ascontiguousarray(B).view(float)).view(complex)


def pad(S: Array | Compressed, *sizes: int) -> Array:
    """Returns S extended by zeros to these sizes of its leading axes: the same coordinates in bases that have grown."""
    if isinstance(S, Compressed):
        return S.padded(*sizes)
    shape = (*sizes, *S.shape[len(sizes) :])
    if S.shape == shape:
        return S
    padded = np.zeros(shape, S.dtype)
    padded[tuple(map(slice, S.shape))] = S
    return padded


def rank_for(s: Array, atol: float) -> int:
    """Returns the fewest leading values of the descending s that leave a tail of norm at most atol."""
    return int(np.count_nonzero(np.hypot.accumulate(s[::-1]) > atol))


def dominant(S: Array, atol: float) -> Array:
    """Returns orthonormal columns that span those of S up to atol."""
    U, s, _ = np.linalg.svd(S, full_matrices=False)
    return U[:, : rank_for(s, atol)]


def complement(C: Array) -> Array:
    """Returns orthonormal columns that complete the orthonormal C."""
    return np.linalg.qr(C, mode="complete")[0][:, C.shape[1] :] if C.size else np.eye(len(C))


def gram_root(gram: Array) -> Array:
    """Returns R with R^H R = gram, for columns of any lengths."""
    lengths = np.sqrt(gram.diagonal().real)
    lengths = np.where(lengths > 0, lengths, 1.0)
    gram = gram / lengths / lengths[:, None]
    try:
        return adjoint(np.linalg.cholesky(gram)) * lengths
    except np.linalg.LinAlgError:
        values, Z = np.linalg.eigh(gram)
        return adjoint(Z * np.sqrt(values.clip(min=0))) * lengths


def one_norm(A: Array) -> float:
    """Returns the mean of the 1-norm and the infinity norm, which bounds the 2-norm."""
    sizes = abs(A)
    (rows, columns) = A.shape
    return float((np.ones(rows) @ sizes).max(initial=0) + (sizes @ np.ones(columns)).max(initial=0)) / 2


def spectral_norm(A: Any) -> float:
    """Returns roughly the 2-norm, and rather too much. `one_norm` is far too large in a rotated basis."""
    if not isinstance(A, np.ndarray):
        return one_norm(A)
    x = np.cos(np.arange(A.shape[1]) ** 2.0)  # no simple pattern, so it has a part of every singular vector
    for _ in range(POWER_STEPS):
        x = adjoint(A) @ (A @ (x / (norm(x) or 1.0)))
    return min(one_norm(A), POWER_MARGIN * norm(x) ** 0.5)


def finite(S: Array) -> bool:
    """Returns whether S leaves room for products with the operators."""
    return norm(S) < OVERFLOW
