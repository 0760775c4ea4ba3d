"""Rewrites a system so that its A and B hold the stiffness, in units that suit orthonormal bases. All collective."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import narrowed
from perk_dist.equations.product import BoundProduct
from perk_dist.equations.quadratic import FEW_INPUTS
from perk_dist.equations.system import System
from perk_dist.equations.term import BoundTerm, Sides
from perk_dist.errors import InputError
from perk_dist.linalg.balancing import Weights, balancing_units
from perk_dist.linalg.constraints import growing_unit_nodes
from perk_dist.linalg.descriptor import StandardForm
from perk_dist.linalg.energy import energy_form
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.matrices import Matrix, weighted_sum
from perk_dist.linalg.pencil import Pencil
from perk_dist.parallel.hashing import noise

MEAN_POINTS = 64
# The added viscosity damps a wave as fast as it swings once it swings through this many radians in the span.
CUTOFF = 1500.0


Means = list[tuple[complex, Matrix]]


def prepared(system: System, span: tuple[float, float], products: bool, start: LowRank | None = None) -> System:
    """With `products`, their stiff part counts as part of A and B."""
    with system.team.phase("setup"):
        system = _with_idle_nodes_damped(system, start) if start else system
        system, moved = _with_mean_operators(system, span, products)
        system = _balanced(system, span[1] - span[0])
        for side, means in zip(system.sides, moved[: 2 - system.symmetric]):
            for mean, M in means if side.definite else ():
                side.means[side.operator(M)] = side.means.get(side.operator(M), 0.0) + mean
        system = _in_standard_form(system)
        for side in system.sides:
            side.dtype = float if system.real else complex
        return system


def _with_idle_nodes_damped(system: System, start: LowRank) -> System:
    """Finite-element codes leave a Dirichlet node as a mode of its own, with 1 in E and a rate that may be positive.

    If neither the start nor a term touches it, X is zero there whatever the rate. So it may as well decay.
    """

    def pencil(side: Pencil, modes: tuple[int, ...]) -> Pencil:
        if (idle := growing_unit_nodes(side.A, side.E)) is None:
            return side
        for mode in modes:
            idle &= ~(start.U, start.V)[mode].any(axis=1)
            for term in system.terms:
                idle &= ~np.asarray(term.touches(mode))
        A = Matrix(side.A.cleanup, side.layout, sparse.csr_matrix(side.A.csr().multiply(1 - 2.0 * idle[:, None])))
        return Pencil(A.hinted(side.A.hints), side.E, side.prefix, side.symmetric).like(side)

    left, right = system.sides
    if left is right:
        return replace(system, sides=Sides(both := pencil(left, (0, 1)), both))
    return replace(system, sides=Sides(pencil(left, (0,)), pencil(right, (1,))))


def _in_standard_form(system: System) -> System:
    """Where a mass matrix is not positive definite, it gives no inner product, and Q^H E Q may be singular."""
    forms = {side: side if side.definite else StandardForm(side) for side in dict.fromkeys(system.sides)}
    left, quadratic = forms[system.sides.left], system.quadratic
    if any(side.restricts for side in forms.values()):
        for term in system.products:
            _check_differential(term, [forms[side] for side in system.sides])
    if quadratic and isinstance(left, StandardForm) and left.structure:
        if quadratic.wide:
            raise InputError(f"with a singular {left.name}, B may have at most {FEW_INPUTS} columns")
        outputs = [term.left for term in system.sources]
        outputs += [] if quadratic.S is None else [quadratic.S]
        if D := max((left.feed_through(B, C) for B in quadratic.B for C in outputs), default=0.0):
            raise InputError(
                f"the algebraic equations give a direct feed-through D of norm {D:.3g} from the inputs to the outputs;"
                " state the outputs on the differential unknowns, with the cross weight S = C^H Q D and R + D^H Q D"
            )
    return replace(system, sides=Sides(left, forms[system.sides.right]))


def _check_differential(term: BoundProduct, sides: list[Pencil]) -> None:
    """X has no algebraic rows, so a product that acted on them would lose its effect."""
    for M, given, side in zip((term.L, term.R), term.given or (term.L, term.R), sides):
        if M and given and isinstance(side, StandardForm) and side.structure:
            x = noise(side.layout, 1)
            touched = (M @ (x * (1 - side.differential))).any() | (M @ x)[side.structure.equations].any()
            if not side.team.all(not touched):
                raise InputError(f"a product or a varying part touches the algebraic rows or columns of {side.name}")


def _with_mean_operators(system: System, span: tuple[float, float], products: bool) -> tuple[System, list[Means]]:
    """Moves the means of varying coefficients into A and B, and with `products` the Sylvester part of those too.

    The equation stays the same. But poles and the estimate start from A and B, and explicit methods rely on them.
    """
    moved: list[Means] = [[], []]
    viscous: list[Means] = [[], []]
    terms: list[BoundTerm] = []
    movable = {id(term): term for term in system.products if not term.jump and (products or term.given is None)}
    for given in system.terms:
        if not (term := movable.get(id(given))):
            terms.append(given)
            continue
        with system.team.together("a product failed"):
            times = span[0] + (span[1] - span[0]) * (np.arange(MEAN_POINTS) + 0.5) / MEAN_POINTS
            mean = narrowed(sum(map(term.factor, times.tolist())) / MEAN_POINTS) if term.time else term.scale
        mean = system.team.share(mean)
        matrices = term.L, term.R
        values = [_as_multiplier(M, side) for M, side in zip(matrices, system.sides)]
        # L X R^H is close to r L X if R is close to a number r, and to l X R^H if L is. If both are, each takes half.
        shares = [
            0.0 if M is None or M.shell or (term.given and not system.sides[i].definite) else values[1 - i]
            for i, M in enumerate(matrices)
        ]
        shares = [shares[0].conjugate(), shares[1]]
        shares = [share / 2 for share in shares] if all(shares) else shares
        terms.append(term)
        for index, (M, share) in enumerate(zip(matrices, shares)):
            if M and share * mean and not system.sides[index].A.shell:
                moved[index].append(((share * mean).conjugate() if index else share * mean, M))
                if matrices[1 - index] is None:
                    terms[-1:] = [replace(term, mean=mean)] if term.time else []
                else:
                    L, R = (None, M) if index else (M, None)
                    terms.append(BoundProduct(system.sides, L, R, scale=-share * mean))
        for index, M in enumerate(matrices):
            if M and not shares[index] and (viscosity := _viscosity(term, index, mean, span[1] - span[0])):
                viscous[index].append((-1.0, viscosity))
                terms.append(BoundProduct(system.sides, None if index else viscosity, viscosity if index else None))
    if not any(moved + viscous):
        return system, []

    def pencil(side: Pencil, more: Means, prefix: str) -> Pencil:
        A = weighted_sum([(1.0, side.A), *more])
        return Pencil(A, side.E, prefix, A.is_adjoint_of(A)).like(side)

    left = pencil(system.sides.left, moved[0] + viscous[0], "left_")
    right = pencil(system.sides.right, moved[1] + viscous[1], "right_")
    if system.symmetric and not left.A.is_adjoint_of(right.A.adjoint()):
        return system, []  # the terms mirror each other only as a sum
    return replace(system, sides=Sides(left, left if system.symmetric else right), terms=terms), moved


def _viscosity(term: BoundProduct, index: int, factor: complex, duration: float) -> Matrix | None:
    """For a transport L X R whose side has too little diffusion: a multiple of L^H L, to take from A and give back.

    Without it nothing would smooth a residual, and each new column would be rougher than the last by the norm of L.
    """
    (L, R), (side, other) = ((term.L, term.R), term.sides) if index == 0 else ((term.R, term.L), term.sides[::-1])
    if (
        not (L and R and side.definite and other.definite)
        or any(M and M.shell for M in (L, R, side.A, side.E, other.E))
        or L.imag
        or _as_multiplier(L, side)
    ):
        return None
    team, rows, inverse_mass = (
        side.team,
        L.csr(),
        1 / side.E.diagonal().real if side.E else np.ones((L.rows.count, 1)),
    )
    speeds = R.diagonal() / (other.E.diagonal() if other.E else 1)
    speed = abs(factor or term.scale) * float(team.sum((abs(speeds) ** 2).sum()) / R.rows.size) ** 0.5
    fastest = speed * float(team.max(abs(rows.multiply(inverse_mass)).max() if rows.nnz else 0.0))
    cutoff = CUTOFF * (1 / duration or fastest / L.rows.size)
    if not fastest**2 > cutoff * max(side.stiffness, 1 / duration):
        return None
    weighted = Matrix(L.cleanup, L.rows, rows.multiply(speed**2 / cutoff * inverse_mass).tocsr())
    product = L.mat.transposeMatMult(weighted.mat)
    L.cleanup.callback(product.destroy)
    M = Matrix(L.cleanup, L.rows, product)
    return weighted_sum([(0.5, M), (0.5, M.adjoint())])


def _as_multiplier(M: Matrix | None, side: Pencil) -> complex:
    """The multiple of the mass matrix that is close to M; zero for a difference operator, whose row sums vanish."""
    if M is None:
        return 1.0
    if M.shell or (side.E and side.E.shell) or not side.definite:
        return 0.0
    rows = M.csr()
    diagonal, sums = rows.diagonal(M.rows.start), np.asarray(rows.sum(axis=1)).ravel()
    mass = side.E.diagonal().real.sum() if side.E else M.rows.count
    lumped = np.where((diagonal * sums.conj()).real > 0, np.minimum(abs(diagonal), abs(sums)), 0.0)
    trace = side.team.sum(diagonal.sum())
    modulus, surviving, mass = side.team.sum([abs(diagonal).sum(), lumped.sum(), mass])
    return narrowed(trace.item() / mass) if 2 * surviving > modulus and abs(trace) > 1e-12 * modulus else 0.0


def _balanced(system: System, duration: float) -> System:
    """Terms stay in the user's units; the bases convert."""
    weights, left = None, system.sides.left
    if quadratic := system.quadratic:
        sources = system.sources
        norms = sum(
            np.linalg.norm(term.left * np.sqrt(abs(term.core).max(axis=0, initial=0)), axis=1) for term in sources
        )
        weights = Weights(np.asarray(norms), quadratic.row_norms())

    def pencil(side: Pencil) -> Pencil:
        if system.has_exact_flow and (energy := energy_form(side, duration)):
            return energy
        units = balancing_units(side, duration, weights)
        if units.states is None:
            return side
        A = units.matrix(side.A)
        return Pencil(A, side.E and units.matrix(side.E), side.prefix, A.is_adjoint_of(A), units).like(side)

    left = pencil(left)
    right = left if system.sides.right is system.sides.left else pencil(system.sides.right)
    return replace(system, sides=Sides(left, right))
