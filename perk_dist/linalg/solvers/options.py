"""Which PETSc options the user has set, and which of them nothing has asked for."""

import ctypes

from petsc4py import PETSc

from perk_dist.parallel.team import Team

# PETSc reads these as the program ends.
_READ_LAST = ("log_", "options_", "memory_", "malloc_", "objects_", "citations", "get_total_flops", "mpidump")


def unused_options(team: Team) -> list[str]:
    """Returns the names of the options that no process has used. Collective."""
    names = team.share([name for name in PETSc.Options().getAll() if not name.startswith(_READ_LAST)])
    return [name for name in names if team.all(not _was_used(name))]


def _was_used(name: str) -> bool:
    """Older releases of petsc4py do not wrap this function."""
    used = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def has_options(prefix: str) -> bool:
    """Returns whether the user has set an option with this prefix. Not collective."""
    return any(name.startswith(prefix) for name in PETSc.Options().getAll())
