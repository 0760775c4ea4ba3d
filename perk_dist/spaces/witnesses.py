"""Proofs that there is no steady state, checked against the equation's own matrices. All collective.

A suspect of the reduced equation is a witness once its vector, at full length, is an eigenvector up to rounding. Until
then inverse iteration improves it, and the bases take it up.
"""

from contextlib import ExitStack

import numpy as np

from perk_dist.arrays import EPS, narrowed, pad
from perk_dist.equations.system import System
from perk_dist.flows.steady.obstacles import Eigenpair, Obstacle, popov_is_indefinite, survives_rounding
from perk_dist.linalg.blocks.tall import beside, column_scales, inner, tall_norm
from perk_dist.linalg.solvers.strategies import SolveError
from perk_dist.modes.basis import Basis
from perk_dist.modes.eigenvectors import PRODUCT_ROUNDING, polished, transposed, typical_norm
from perk_dist.parallel.hashing import noise
from perk_dist.spaces.kept import KeptSpace

# An eigenvalue is known well enough if its residual is this part of its real part. Iterative solves get that far.
CLEAR_SIGN = 1e-8
# A sum has cancelled if this part of its terms is left.
CANCELLED = 1e-12
# A stiff operator blurs its eigenvectors, by up to this.
MOST_BLUR = 1e-7
_NO_SOLUTION = "no solution is stabilising, because the Hamiltonian has eigenvalues on the imaginary axis"


def cause(obstacle: Obstacle, resolution: float) -> str:
    rate = obstacle.rate
    shown = narrowed(complex(*(part * (abs(part) > resolution) for part in (rate.real, rate.imag))))
    value = shown.conjugate() + 0  # of the plant; adding zero takes the sign from a zero
    motion = (
        f"oscillates without damping at the rate {abs(rate.imag):.6g}" if shown else "does not decay, and keeps growing"
    )
    return {
        "grows": f"the equation is unstable, with an eigenvector that grows at the rate {rate.real:.6g}",
        "persists": f"the equation is not asymptotically stable: an eigenvector {motion}",
        "unreached": f"the plant is not stabilisable: no input reaches its eigenvalue {value:.6g}",
        "unseen": f"{_NO_SOLUTION}: no weight sees the undamped eigenvalue {value:.6g}",
        "indefinite": f"{_NO_SOLUTION}: the weights are too indefinite at the frequency {abs(rate.imag):.6g}",
    }[obstacle.kind]


def is_proved(space: KeptSpace, system: System, obstacle: Obstacle) -> bool:
    bases = space.bases
    team = space.team
    if obstacle.kind == "indefinite":
        omega = obstacle.rate.imag
        return _made_exact(bases.left, 1j * omega) and team.decide(popov_is_indefinite, space.equation(), omega)
    pairs = list(zip(bases, obstacle.pairs))
    margin = max(obstacle.rate.real, 0.0)
    if not all(is_eigenpair(basis, pair, CLEAR_SIGN * margin, obstacle.kind == "unseen") for basis, pair in pairs):
        return False
    if obstacle.kind == "grows":
        sides = [(basis.galerkin(), pair.value) for basis, pair in pairs]
        return team.decide(lambda: all(survives_rounding(side, value, margin / 4) for side, value in sides))
    # A slow eigenvector of a stiff equation may look neutral, and yet decay by more than the errors of its own entries.
    noise_in_rate = sum(_noise_in_value(basis, pair) for basis, pair in pairs)
    if obstacle.rate.real < -noise_in_rate:
        return False
    return obstacle.kind == "persists" or _is_hidden(space, system, obstacle)


def _noise_in_value(basis: Basis, pair: Eigenpair) -> float:
    """Returns what rounding in A v may add to the eigenvalue.

    Random signs keep the terms of that product from cancelling.
    """
    pencil = basis.pencil
    v = basis.lift(pair.vector)
    terms = tall_norm(basis.team, pencil.A @ pencil.consistent(abs(v) * noise(pencil.layout, 1)))
    return basis.team.share(
        PRODUCT_ROUNDING * terms / tall_norm(basis.team, pencil.mass(v)) + EPS**2 * typical_norm(pencil)
    )


def is_eigenpair(basis: Basis, pair: Eigenpair, allowed: float, left: bool = False) -> bool:
    """Returns whether A v - value E v is rounding error, or below the rate `allowed`.

    With `left`, for the adjoint of A.
    """
    pencil = basis.pencil
    team = basis.team
    v = basis.lift(pair.vector)
    if left and pencil.A.shell and not pencil.symmetric:
        return basis.whole
    mass = pencil.energy @ v if left and pencil.energy else pencil.mass(v)
    image = pencil.tested.adjoint_times(v) if left and not pencil.symmetric else pencil.A @ v
    rounding = PRODUCT_ROUNDING * typical_norm(pencil) * tall_norm(team, v)
    return team.share(tall_norm(team, image - pair.value * mass) <= rounding + allowed * tall_norm(team, mass))


def sharpen(space: KeptSpace, obstacle: Obstacle) -> None:
    """Extends the bases by better eigenvectors for a suspect."""
    for basis, pair in zip(space.bases.distinct, obstacle.pairs):
        with ExitStack() as cleanup:
            pencil = transposed(basis.pencil, cleanup) if obstacle.kind == "unseen" else basis.pencil
            if pencil and not basis.whole:
                basis.embed(beside(*basis.parts(polished(pencil, pair.value, basis.lift(pair.vector)))), 0.0)


def _is_hidden(space: KeptSpace, system: System, obstacle: Obstacle) -> bool:
    """Returns whether each input, or each weight, cancels on the eigenvector.

    It goes entry by entry, to suit any units.
    """
    basis = space.bases.left
    quadratic = system.quadratic
    team = space.team
    pencil = basis.pencil
    (pair,) = obstacle.pairs
    assert quadratic
    v = basis.lift(pair.vector)
    v[abs(v) < CANCELLED * column_scales(team, v)] = 0
    if obstacle.kind == "unseen":
        factors = [term.factors.left @ term.core for term in system.sources]
        loads = [pencil.load(F) for F in (*factors, quadratic.S) if F is not None]
        blocks = [pencil.energy @ X if pencil.energy else X for X in loads]
    elif quadratic.wide:
        v = pencil.units.users_state(v)
        B = quadratic.wide
        return team.all((abs(B.adjoint_times(v)) <= CANCELLED * B.moduli().adjoint_times(abs(v))).all())
    else:
        blocks = [pencil.seen(B) for B in quadratic.B]
    # An eigenvector is blurred by the resolution over the gap to the next value that is not a copy of its own.
    distances = abs(basis.galerkin().values - pair.value)
    gap = distances[distances > 1e3 * space.resolution + 1e-6 * abs(pair.value)].min(initial=np.inf)
    blur = min(CANCELLED + space.resolution / gap, MOST_BLUR)
    return team.all(all([(abs(inner(team, B, v)) <= blur * inner(team, abs(B), abs(v))).all() for B in blocks]))


def _made_exact(basis: Basis, pole: complex) -> bool:
    """Extends the basis so that the reduced resolvent at this pole is exact on the weights."""
    if basis.whole or not basis.pinned:
        return True
    weights = basis.lift(np.hstack([pad(C, basis.size) for C, _ in basis.pinned.values()]))
    try:
        X, used = basis.pencil.solve(narrowed(pole), basis.pencil.mass(weights), abs(pole) or basis.pencil.resolution)
    except SolveError:
        return False
    basis.embed_columns(beside(*basis.parts(X)))
    return used == pole
