"""Starts MPI, PETSc and SLEPc, or says how to mend them."""

import glob
import sys
from collections.abc import Sequence
from importlib import import_module

INSTALL = (
    "Load your site's PETSc and SLEPc modules, or run scripts/setup from the source tree."
    " On Debian: apt install python3-petsc4py python3-slepc4py python3-mpi4py openmpi-bin"
)


class StackError(ImportError):
    """A library that we need is missing or broken."""


def load(petsc_options: Sequence[str] = ()) -> None:
    for name in ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc"):
        try:
            if petsc_options and name == "petsc4py.PETSc":
                import_module("petsc4py").init([sys.argv[0], *petsc_options])
            import_module(name)
        except Exception as error:  # a mismatched binary raises ValueError or RuntimeError too
            cause = " ".join(str(error).split())[:200]
            raise StackError(f"cannot import {name}: {cause}. {advice(cause)}") from None


def advice(cause: str) -> str:
    if "numpy" in cause.lower():
        return "It was compiled against another major version of NumPy; for Debian's packages: pip install 'numpy<2'"
    if "libmpi" in cause or "MPI library" in cause:
        return "Install an MPI library, or load its module. On Debian: apt install openmpi-bin"
    if "error code" in cause:  # PETSc has loaded, and its start has failed
        return "PETSc could not start, and has printed why. If that is an MPI error, try this MPI's own mpirun"
    folders = [
        sorted(glob.glob(f"/usr/lib/{name}dir/*/*real/lib/python3/dist-packages")) for name in ("petsc", "slepc")
    ]
    if all(folders):
        return (
            "Debian's packages are installed but not on this Python's path. Use an environment made by"
            f" /usr/bin/python3 -m venv --system-site-packages, and list {folders[0][0]} and {folders[1][0]}"
            " in a .pth file of its site-packages; scripts/setup does that"
        )
    return INSTALL
