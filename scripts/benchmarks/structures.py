"""A steel cantilever from scikit-fem, in SI units."""

import numpy as np
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

SIDES = 1.0, 0.05, 0.04
YOUNG = 210e9
DENSITY = 7850.0
# Rayleigh damping of 2 % at these two angular frequencies, which are about the first and the third mode.
DAMPED_AT = 270.0, 4600.0


def cantilever(*cells):
    """Returns M, D, K, two forces and two deflections, for so many cells in two or three directions."""
    sides = SIDES[: len(cells)]
    mesh_of, element = (skfem.MeshHex, skfem.ElementHex1) if len(cells) == 3 else (skfem.MeshQuad, skfem.ElementQuad1)
    mesh = mesh_of.init_tensor(*(np.linspace(0, side, count + 1) for side, count in zip(sides, cells)))
    basis = skfem.Basis(mesh, skfem.ElementVector(element()), intorder=2)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    K = linear_elasticity(*lame_parameters(YOUNG, 0.3)).assemble(basis)[free][:, free]
    M = skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)[free][:, free]

    def deflection(share):
        distances = ((mesh.p.T - [share * sides[0], *sides[1:]]) ** 2).sum(axis=1)
        return 1.0 * (free == basis.nodal_dofs[1, distances.argmin()])

    D = 0.04 * (np.prod(DAMPED_AT) * M + K) / sum(DAMPED_AT)
    return M, D, K, np.column_stack([deflection(1), deflection(0.4)]), np.array([deflection(1), deflection(0.7)])
