"""The public names, gathered for the package to hand out."""

# ruff: noqa: F401
from perk_dist.control.equations import feedback, lyapunov, riccati
from perk_dist.control.reduction import ReducedModel, balanced_truncation
from perk_dist.equations.equation import Coupled, Equation, TensorEquation, wave
from perk_dist.equations.lindblad import lindblad
from perk_dist.equations.pointwise import Entrywise, Pointwise
from perk_dist.equations.polynomial import Polynomial
from perk_dist.equations.product import Product
from perk_dist.equations.second_order import second_order
from perk_dist.equations.source import Source
from perk_dist.equations.varying import Varying
from perk_dist.errors import ComputationError, InputError, PerkError, PerkWarning, Stopped
from perk_dist.flows.butcher import Tableau
from perk_dist.flows.tableaus import phi
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.tucker import Tucker
from perk_dist.solver import krylov_bounds, solve
from perk_dist.storage.result import Result, load
