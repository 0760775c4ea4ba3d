"""What the launcher says about this process. Needs no MPI."""

import os
from typing import NamedTuple

from perk_dist.errors import InputError

# The innermost launcher comes first: mpirun inside a SLURM job sets the variables of both.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


class Launch(NamedTuple):
    rank: int = 0
    size: int = 1
    variable: str = ""


def launch() -> Launch:
    for rank, size in _VARIABLES:
        if os.environ.get(size, "").isdigit():
            place = os.environ.get(rank, "")
            return Launch(int(place) if place.isdigit() else 0, int(os.environ[size]), size)
    return Launch()


def check_launcher(world_size: int) -> None:
    """Under a foreign launcher every process runs alone, and all would write to one folder."""
    started = launch()
    if world_size == 1 < started.size:
        raise InputError(
            f"the launcher started {started.size} processes ({started.variable}), but MPI sees this one alone:"
            " the launcher does not match the MPI library. Use that library's mpirun, or srun with --mpi=pmix for"
            f" Open MPI and --mpi=pmi2 for MPICH; for independent runs, unset {started.variable}"
        )
