"""Rewrites a system so that its A and B hold the stiffness, in units that suit orthonormal bases. All collective."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from perk_dist.arrays import EPS, narrowed, norm
from perk_dist.cores.products import in_mode, others
from perk_dist.equations.system import System
from perk_dist.equations.terms.product import BoundProduct
from perk_dist.equations.terms.quadratic import FEW_INPUTS
from perk_dist.equations.terms.term import BoundTerm, Pencils
from perk_dist.equations.viscosity import viscosities
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import inner
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.operators.balancing import Weights, balancing_units
from perk_dist.linalg.operators.constraints import growing_unit_nodes
from perk_dist.linalg.operators.descriptor import StandardForm
from perk_dist.linalg.operators.energy import energy_form
from perk_dist.linalg.operators.matrices import Matrix, weighted_sum
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.modes.eigenvectors import typical_norm
from perk_dist.parallel.hashing import noise

# A factor of time is averaged over so many midpoints. The mean need not be exact, as the rest stays in its term.
MEAN_POINTS = 64


Means = list[tuple[complex, Matrix]]


def prepared(
    system: System, span: tuple[float, float], products: bool, start: Any = None, viscous: bool = True
) -> System:
    """With `products`, their stiff part counts as part of A and B, and so does any `viscous` part; see `viscosity`."""
    with system.team.phase("setup"):
        if system.alone and isinstance(start, LowRank):
            system = _with_idle_nodes_damped(system, start)
        system, moved = _with_mean_operators(system, span, products, products and viscous)
        if system.algebraic:
            system, moved = _with_decaying_sign(system, moved)
        system = _balanced(system, math.inf if system.algebraic else span[1] - span[0])
        for side, means in zip(system.pencils, moved[:1] if system.symmetric else moved):
            for mean, M in means if side.definite else ():
                side.means[side.operator(M)] = side.means.get(side.operator(M), 0.0) + mean
        system = _in_standard_form(system)
        for side in system.pencils:
            side.dtype = float if system.real else complex
        if system.algebraic:  # it has no time to set a rate, and a first derivative has no diagonal
            fastest = max(typical_norm(side) / side.mass_scale**2 for side in system.pencils)
            for side in system.pencils:
                side.stiffness = side.stiffness or system.team.share(fastest)
        return system


def _with_decaying_sign(system: System, moved: list[Means]) -> tuple[System, list[Means]]:
    """An algebraic equation may be written with either sign. Poles keep clear of its spectrum if that lies left."""
    team = system.team
    sides = system.pencils
    if not any(term.reads_itself for term in system.terms) and not any([*map(typical_norm, sides)]):
        raise InputError(
            f"nothing determines the algebraic field {system.names[0]}, as its operators are zero. For X = G, let the"
            " first be minus the identity"
        )
    probes = [noise(side.layout, 1) for side in sides]
    rates = [inner(team, x, side.A @ x).real / inner(team, x, side.mass(x)).real for side, x in zip(sides, probes)]
    if team.share(np.sum(rates) <= EPS * sum(side.stiffness for side in sides)):
        return system, moved

    def negated(M: Matrix) -> Matrix:
        return weighted_sum([(-1.0, M)])

    pencils = sides.each(lambda side: Pencil(negated(side.A), side.E, side.prefix, side.symmetric).like(side))
    uncancelled = [M and negated(M) for M in system.uncancelled]
    system = replace(system, pencils=pencils, terms=[term.negated() for term in system.terms], uncancelled=uncancelled)
    return system, [[(-mean, M) for mean, M in means] for means in moved]


def _with_idle_nodes_damped(system: System, start: LowRank) -> System:
    """Finite-element codes leave a Dirichlet node uncoupled, with 1 in E and a rate that may be positive.

    If neither the start nor a term touches it, X is zero there whatever the rate. So it may as well decay.
    """

    def pencil(side: Pencil) -> Pencil:
        if (idle := growing_unit_nodes(side.A, side.E)) is None:
            return side
        for mode in (mode for mode, own in enumerate(system.pencils) if own is side):
            idle &= ~(start.U, start.V)[mode].any(axis=1)
            for term in system.terms:
                idle &= ~np.asarray(term.touches(mode))
        A = Matrix(side.A.cleanup, side.layout, sparse.csr_matrix(side.A.csr().multiply(1 - 2.0 * idle[:, None])))
        return Pencil(A.hinted(side.A.hints), side.E, side.prefix, side.symmetric).like(side)

    return replace(system, pencils=system.pencils.each(pencil))


def _in_standard_form(system: System) -> System:
    """Where a mass matrix is not positive definite, it gives no inner product, and Q^H E Q may be singular."""
    forms = system.pencils.each(lambda pencil: pencil if pencil.definite else StandardForm(pencil))
    left = forms[0]
    quadratic = system.quadratic
    for term in system.products:
        _check_differential(term, forms)
    if quadratic and left.restricts:
        if quadratic.wide:
            raise InputError(f"with a singular {left.mass_name}, B may have at most {FEW_INPUTS} columns")
        outputs = [term.factors.left for term in system.sources]
        outputs += [] if quadratic.S is None else [quadratic.S]
        parts = [part for B in quadratic.B for C in outputs for part in left.feed_through(B, C)]
        if D := max(map(norm, parts), default=0.0):
            raise InputError(
                f"the algebraic equations give a direct feed-through D of norm {D:.3g} from the inputs to the outputs;"
                " state the outputs on the differential unknowns, with the cross weight S = C^H Q D and R + D^H Q D"
            )
    return replace(system, pencils=forms)


def _check_differential(term: BoundProduct, pencils: Pencils) -> None:
    """X has no algebraic rows, so a product that acted on them would lose its effect."""
    for M, given, side in zip(term.matrices, term.given or term.matrices, pencils):
        if M and given and not side.is_differential(M):
            raise InputError(f"a product or a varying part touches the algebraic rows or columns of {side.mass_name}")


def _with_mean_operators(
    system: System, span: tuple[float, float], products: bool, viscous: bool
) -> tuple[System, list[Means]]:
    """Moves the means of varying coefficients into A and B, and with `products` the Sylvester part of those too.

    The equation stays the same. But poles and the estimate start from A and B, and explicit methods rely on them.
    """
    moved: list[Means] = [[] for _ in system.pencils]
    absorbed: list[Means] = [[] for _ in system.pencils]  # those for which no term is left to cancel them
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
        matrices = term.matrices
        values = [in_mode(_as_multiplier(M, side), k) for k, (M, side) in enumerate(zip(matrices, system.pencils))]
        # L X R^H is close to r L X if R is close to a number r, and to l X R^H if L is. If both are, each takes half.
        shares = [
            0.0
            if M is None or M.shell or (term.given and not system.pencils[k].definite)
            else math.prod(others(values, k))
            for k, M in enumerate(matrices)
        ]
        shares = [share / (np.count_nonzero(shares) or 1) for share in shares]
        terms.append(term)
        for mode, (M, share) in enumerate(zip(matrices, shares)):
            if M and share * mean and not system.pencils[mode].A.shell:
                moved[mode].append((in_mode(share * mean, mode), M))
                if not any(others(matrices, mode)):
                    terms[-1:] = [replace(term, mean=mean)] if term.time else []
                    absorbed[mode].append(moved[mode][-1])
                else:
                    alone = [M if k == mode else None for k in range(len(matrices))]
                    terms.append(BoundProduct(system.pencils, alone, scale=-share * mean, cancels=True))
    added = [[*means] for means in moved]
    for mode, M in viscosities(system, span[1] - span[0]) if viscous and system.order == 1 else ():
        added[mode].append((-1.0, M))
        terms.append(BoundProduct(system.pencils, (None, M) if mode else (M, None), cancels=True))
    if not any(added):
        return system, []

    def pencil(side: Pencil, more: Means, prefix: str) -> Pencil:
        A = weighted_sum([(1.0, side.A), *more])
        return Pencil(A, side.E, prefix, A.is_adjoint_of(A)).like(side)

    first, *later = map(pencil, system.pencils, added, system.prefixes)
    for side, means, more in zip((first, *later), moved, added):
        side.viscous = len(more) > len(means)
    if system.symmetric and not first.A.is_adjoint_of(later[0].A.adjoint()):
        return system, []  # the terms mirror each other only as a sum
    uncancelled = [
        weighted_sum([(1.0, side.A), *own]) if len(own) < len(more) else None
        for side, own, more in zip(system.pencils, absorbed, added)
    ]
    pencils = Pencils([first, *([first] if system.symmetric else later)])
    return replace(system, pencils=pencils, terms=terms, uncancelled=uncancelled), moved


def _as_multiplier(M: Matrix | None, side: Pencil) -> complex:
    """Returns the multiple of the mass matrix that is close to M, or zero for a difference operator."""
    if M is None:
        return 1.0
    if M.shell or (side.E and side.E.shell) or not side.definite:
        return 0.0
    rows = M.csr()
    diagonal = rows.diagonal(M.rows.start)
    sums = np.asarray(rows.sum(axis=1)).ravel()
    mass = side.E.diagonal().real.sum() if side.E else M.rows.count
    lumped = np.where((diagonal * sums.conj()).real > 0, np.minimum(abs(diagonal), abs(sums)), 0.0)
    trace = side.team.sum(diagonal.sum())
    modulus, surviving, mass = side.team.sum([abs(diagonal).sum(), lumped.sum(), mass])
    return narrowed(trace.item() / mass) if 2 * surviving > modulus and abs(trace) > 1e-12 * modulus else 0.0


def _balanced(system: System, duration: float) -> System:
    """Terms stay in the user's units; the bases convert."""
    weights = None
    if quadratic := system.quadratic:
        sources = system.sources
        norms = sum(
            np.linalg.norm(term.factors.left * np.sqrt(abs(term.core).max(axis=0, initial=0)), axis=1)
            for term in sources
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

    return replace(system, pencils=system.pencils.each(pencil))
