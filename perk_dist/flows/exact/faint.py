"""Pieces of a time function that keep their relative accuracy at output times where the function is faint.

A piece errs relative to the largest values near it. A solution that has just set in, or that follows its source through
zero, is far smaller than those would make it. So a piece is cut at such an output, and each part is resolved on its own
scale. Local.
"""

from collections.abc import Callable

from numpy.polynomial import chebyshev

from perk_dist.arrays import EPS, UNDERFLOW, Array
from perk_dist.flows.exact.pieces import Fitter, Piece, Pieces, bisected

# Where a function has this part of the scale on which it was resolved, another scale would hardly lower its error.
FAINT_PART = 0.1
# A piece holds no feature that the scan of the span could see, so a part of it is scanned at only so many points.
RESCAN_POINTS = 64
# A part that needs more pieces has come down to the rounding errors of the function, as 1 - cos(t) does near 0.
MOST_PARTS = 16


def cut_where_faint(
    found: Pieces, function: Callable[[Array], Array], outputs: Array, rtol: float, allowed: float
) -> Pieces:
    """Returns pieces that err by at most `allowed` times the function's value at each of the ascending outputs.

    New ones are resolved to `rtol`. Values that are mere rounding errors of the function stay inaccurate.
    """

    def on_own_scale(start: float, end: float) -> list[tuple[Piece, float]]:
        parts = bisected(Fitter(function, start, end, rtol, RESCAN_POINTS, allowed), (start, end), MOST_PARTS)
        return [(part, max(other.size for other in parts)) for part in parts]

    pieces: list[Piece] = []
    todo = [(piece, found.peak) for piece in reversed(found.pieces)]
    while todo:
        piece, scale = todo.pop()
        # A function that sets in with a kink may have its largest error in the piece before.
        rises = bool(pieces) and pieces[-1].size < piece.size
        error = max(piece.error, pieces[-1].error if rises else 0.0) + EPS * piece.size
        middle = _faint_output(piece, outputs, min(error / allowed, FAINT_PART * scale))
        if middle is None:
            pieces.append(piece)
            continue
        if rises:
            pieces[-1:] = [part for part, _ in on_own_scale(pieces[-1].start, piece.start)]
        todo += reversed(on_own_scale(piece.start, middle) + on_own_scale(middle, piece.end))
    return found if len(pieces) == len(found.pieces) else Pieces(pieces)


def _faint_output(piece: Piece, outputs: Array, least: float) -> float | None:
    """Returns the middle one of the outputs inside the piece at which it is below `least`, if there are any."""
    inside = outputs[outputs.searchsorted(piece.start, "right") : outputs.searchsorted(piece.end)]
    if not len(inside) or piece.size < UNDERFLOW:
        return None
    values = chebyshev.chebval(2 * (inside - piece.start) / (piece.end - piece.start) - 1, piece.coefficients)
    faint = inside[abs(values) < least]
    return float(faint[len(faint) // 2]) if len(faint) else None
