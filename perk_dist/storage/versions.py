"""The libraries in use."""

import platform

import mpi4py
import numpy
import scipy
import slepc4py
from mpi4py import MPI
from petsc4py import PETSc

from perk_dist import __version__


def versions() -> dict[str, str]:
    return {
        "perk_dist": __version__,
        "python": platform.python_version(),
        **{module.__name__: module.__version__ for module in (numpy, scipy, mpi4py, slepc4py)},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split()),
    }
