"""The public names, gathered for the package to hand out."""

# ruff: noqa: F401
from perk_dist.control.equations import feedback, lyapunov, riccati
from perk_dist.control.model import ReducedModel
from perk_dist.control.optimal import OptimalGain, kalman, lqr
from perk_dist.control.reduction import balanced_truncation
from perk_dist.cores.train import Train
from perk_dist.equations.equation import Coupled, Equation, TensorEquation, algebraic, wave
from perk_dist.equations.lindblad import lindblad
from perk_dist.equations.second_order import second_order
from perk_dist.equations.terms.pointwise import Entrywise, Pointwise
from perk_dist.equations.terms.polynomial import Polynomial
from perk_dist.equations.terms.product import Product
from perk_dist.equations.terms.source import Source
from perk_dist.equations.time.varying import Varying
from perk_dist.errors import ComputationError, InputError, PerkError, PerkWarning, Stopped
from perk_dist.flows.steps.butcher import Tableau
from perk_dist.linalg.lowrank import LowRank
from perk_dist.linalg.tucker import Tucker
from perk_dist.reduced.tableaus import phi
from perk_dist.solver import krylov_bounds, solve
from perk_dist.storage.result import Result, load
