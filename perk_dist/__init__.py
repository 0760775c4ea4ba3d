"""Low-rank solutions of stiff matrix differential equations X' = A X + X B + G(t, X), over MPI and PETSc."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.3.0"

if TYPE_CHECKING:
    from perk_dist.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "ComputationError",
    "Coupled",
    "Entrywise",
    "Equation",
    "InputError",
    "LowRank",
    "OptimalGain",
    "PerkError",
    "PerkWarning",
    "Pointwise",
    "Polynomial",
    "Product",
    "ReducedModel",
    "Result",
    "Source",
    "Stopped",
    "Tableau",
    "TensorEquation",
    "Train",
    "Tucker",
    "Varying",
    "algebraic",
    "balanced_truncation",
    "feedback",
    "kalman",
    "krylov_bounds",
    "lindblad",
    "load",
    "lqr",
    "lyapunov",
    "phi",
    "riccati",
    "second_order",
    "solve",
    "wave",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the commands that only read results start neither MPI nor PETSc.
    if name not in __all__:
        raise AttributeError(f"module 'perk_dist' has no attribute {name!r}")
    import_module("perk_dist.stack").load()
    return getattr(import_module("perk_dist.api"), name)


def __dir__() -> list[str]:
    return __all__
