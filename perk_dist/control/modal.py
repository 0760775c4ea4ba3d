"""Factors of both Gramians of a small stable plant, from its eigenvectors.

In those a Gramian is a Cauchy matrix, -(b_i b_j^H) / (lambda_i + conj(lambda_j)). Its pivoted Cholesky factor is the
ADI iteration with the eigenvalues as poles, and each of its entries keeps its digits. For a lightly damped plant this
is far cheaper than a factorisation for each eigenvector.
"""

from contextlib import suppress

import numpy as np

from perk_dist.arrays import EPS, Array, adjoint
from perk_dist.control.balanced import Balanced, Hankel
from perk_dist.control.hankel import Aim, Cut
from perk_dist.control.plant import Plant
from perk_dist.cores.products import dense
from perk_dist.linalg.solvers.groups import whole_rows

# The Hankel values of single eigenvectors cancel where those are nearly dependent. So much of their sum is noise.
MODAL_ROUNDING = 30 * EPS
# The model is tested at rest, and at so many frequencies among the moduli of the eigenvalues.
TESTED_FREQUENCIES = 4


def by_eigenvectors(plant: Plant, aim: Aim) -> Balanced | None:
    """Returns None unless the plant is stable. The plant must have entries and a definite mass matrix. Collective."""
    team = plant.team
    scaled = plant.scaled
    shifts = scaled.resolvents.shifts
    A, E = (M and dense(whole_rows(team, M.csr())) for M in (shifts.A, shifts.E))
    with team.phase("reduced"):
        found = team.decide(_balanced, A, E, team.whole(scaled.B), team.whole(scaled.C), aim)
    if not found:
        return None
    V, W = scaled.in_users_units(*(np.asfortranarray(F[plant.layout.rows]) for F in (found.V, found.W)))
    return found._replace(V=V, W=W, responses={s: G + plant.D for s, G in found.responses.items()})


def _balanced(A: Array, E: Array | None, B: Array, C: Array, aim: Aim) -> Balanced | None:
    """Does the work of `by_eigenvectors` on whole arrays, of which C is the adjoint of the output matrix. Local."""
    with suppress(np.linalg.LinAlgError):
        rates, Z = np.linalg.eig(A if E is None else np.linalg.solve(E, A))
        if (rates.real >= -10 * EPS * abs(rates).max()).any():
            return None
        left = adjoint(np.linalg.inv(Z if E is None else E @ Z))
        b = adjoint(left) @ B
        c = adjoint(Z) @ C
        reached, seen = (np.linalg.norm(F, axis=1, keepdims=True) for F in (b, c))
        # Each mode is scaled to be seen as strongly as it is reached, so that both factors drop the same ones.
        scales = np.sqrt(np.divide(seen, reached, out=np.zeros_like(seen), where=reached > 0))
        inverses = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
        R = _cauchy_factor(rates, scales * b)
        L = _cauchy_factor(rates.conj(), inverses * c)
        R = Z @ (inverses * R)
        L = left @ (scales * L)
        if np.isrealobj(B):
            R, L = (np.hstack([F.real, F.imag]) if np.iscomplexobj(F) else F for F in (R, L))
        hankel = Hankel.of(adjoint(L) @ (R if E is None else E @ R))
        noise = MODAL_ROUNDING * (reached * seen / (-2 * rates.real[:, None])).sum()
        cut = Cut.of(hankel.values, np.full(len(hankel.values), noise), aim)
        V, W = hankel.balancing(cut.order)
        points = [
            0j,
            *(1j * np.quantile(abs(rates), np.linspace(0, 0.75, TESTED_FREQUENCIES), method="nearest")).tolist(),
        ]
        mass = np.eye(len(A)) if E is None else E
        responses = {s: adjoint(C) @ np.linalg.solve(s * mass - A, B) for s in points}
        return Balanced(hankel.values, cut, R @ V, L @ W, responses)
    return None


def _cauchy_factor(rates: Array, b: Array) -> Array:
    """Returns R such that R R^H solves diag(rates) P + P diag(rates)^H + b b^H = 0, up to rounding."""
    b = b.astype(np.result_type(b, rates))
    decays = -2 * rates.real
    columns = [b[:, :0]]
    diagonal = (abs(b) ** 2).sum(axis=1) / decays
    least = EPS / len(b) * diagonal.max()
    while diagonal[k := diagonal.argmax()] > least:
        direction = b[k] / np.linalg.norm(b[k])
        x = (b @ direction.conj() / (rates + rates[k].conjugate()))[:, None]
        columns.append(np.sqrt(decays[k]) * x)
        b = b + decays[k] * x * direction
        b[k] = 0
        diagonal = (abs(b) ** 2).sum(axis=1) / decays
    return np.hstack(columns)
