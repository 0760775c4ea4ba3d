"""A diffusion for a mode that has too little, where the solution turns. All collective.

Under transport along one mode, each column keeps its speed and can be followed on its own path (`modes.transport`).
Under transport along both, as in a rotation or a kinetic equation, it cannot. Then nothing smooths a residual, and each
new column is rougher than the last. So a multiple of L^H L is taken from A, and given back as a product. The equation
stays the same, but its solves, its estimate and the implicit flow's preconditioner now damp what is rough.
"""

from collections.abc import Iterator

from perk_dist.equations.system import System
from perk_dist.equations.terms.product import BoundProduct
from perk_dist.linalg.operators.matrices import Matrix, gram_of
from perk_dist.modes.transport import norm_of_transport

# It damps a wave as fast as it swings once that swings through this many radians in the span.
VISCOUS_RADIANS = 1500.0


def viscosities(system: System, duration: float) -> Iterator[tuple[int, Matrix]]:
    """Yields each mode that needs a diffusion, with its matrix."""
    sides = system.pencils
    if len(sides) > 2 or not all(side.definite and not (side.A.shell or (side.E and side.E.shell)) for side in sides):
        return
    coupling = [term for term in system.products if all(M and not M.shell for M in term.matrices) and not term.jump]
    transports = [
        (term, k, norm)
        for term in coupling
        for k, M in enumerate(term.matrices)
        if M and (norm := norm_of_transport(M))
    ]
    for term, mode, norm in transports if len({mode for _, mode, _ in transports}) == 2 else ():
        L = term.matrices[mode]
        side = sides[mode]
        speed = _speed(system, term, 1 - mode)
        assert L
        fastest = speed * norm / side.mass_scale**2
        cutoff = VISCOUS_RADIANS * (1 / duration or fastest / L.rows.size)
        if fastest**2 > cutoff * max(side.stiffness, 1 / duration):
            yield mode, gram_of(L, speed**2 / cutoff / side.mass_scale**2)


def _speed(system: System, term: BoundProduct, mode: int) -> float:
    """Returns the root mean square of the diagonal of the term's matrix in this mode, over that of the mass matrix."""
    R = term.matrices[mode]
    E = system.pencils[mode].E
    assert R
    squares = abs(R.diagonal() / (E.diagonal() if E else 1)) ** 2
    return abs(term.scale) * float(system.team.sum(squares.sum()) / R.rows.size) ** 0.5
