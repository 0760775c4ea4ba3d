"""The command doctor."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_info

from perk_dist import stack
from perk_dist.errors import InputError
from perk_dist.parallel.launcher import check_launcher, launch
from perk_dist.parallel.threads import THREAD_VARIABLES

# A subject and what was found. The subject "note" is advice, and "problem" is what stops a run.
Finding = tuple[str, str]


def doctor() -> int:
    launcher = _launcher_version()  # asked first: a process that has started MPI cannot reliably start mpirun
    try:
        stack.load()
        findings = [*_mpi(launcher), *_petsc(), *_blas(), *_extras()]
    except stack.StackError as error:
        findings = [("problem", str(error))]
    problems = sum(subject == "problem" for subject, _ in findings)
    if launch().rank == 0:
        for subject, text in findings:
            print(f"{subject + ':':10}{text}")
        print(f"{problems} problem(s) to mend" if problems else "ready to run", flush=True)
    return InputError.exit_code if problems and launch().rank == 0 else 0


def _launcher_version() -> str:
    with suppress(OSError, IndexError, subprocess.TimeoutExpired):
        if not launch().variable:
            return subprocess.run(
                ["mpirun", "--version"], capture_output=True, text=True, timeout=10
            ).stdout.splitlines()[0]
    return ""


def _mpi(launcher: str) -> Iterator[Finding]:
    from mpi4py import MPI

    from perk_dist.storage.versions import versions

    found = versions()
    library = found.pop("mpi")
    open_mpi = MPI.get_vendor()[0] == "Open MPI"
    yield "versions", ", ".join(f"{name} {version}" for name, version in found.items())
    yield "MPI", f"{library}; {MPI.COMM_WORLD.size} rank(s) now; mpirun is {shutil.which('mpirun') or 'missing'}"
    try:
        check_launcher(MPI.COMM_WORLD.size)
    except InputError as error:
        yield "problem", str(error)
    if launcher and open_mpi != ("Open" in launcher):
        yield "problem", f"the mpirun on the PATH is {launcher!r}; put that of {library} first"
    if open_mpi:
        yield "note", f"for more processes than cores ({len(os.sched_getaffinity(0))} here), use mpirun --oversubscribe"
        if os.geteuid() == 0 and "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM" not in os.environ:
            yield "note", "as root, mpirun needs OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
        if shutil.which("srun"):
            yield "note", "under SLURM use mpirun or srun --mpi=pmix; a bare srun may not suit Open MPI"
    elif shutil.which("srun"):
        yield "note", "under SLURM use mpirun, or srun with --mpi=pmi2 for MPICH as conda-forge builds it"


def _petsc() -> Iterator[Finding]:
    from petsc4py import PETSc

    from perk_dist.linalg.solvers.strategies import parallel_direct_solver

    scalar = np.dtype(PETSc.ScalarType)
    packages = [name for name in ("mumps", "superlu_dist", "hypre") if PETSc.Sys.hasExternalPackage(name)]
    yield "PETSc", f"{scalar} scalars, {np.iinfo(PETSc.IntType).bits}-bit indices, in {os.path.dirname(PETSc.__file__)}"
    yield "solvers", ", ".join(["banded", "PETSc's own", *packages])
    if scalar != np.float64:
        yield "problem", "a PETSc with real double scalars is needed; on Debian: apt install python3-petsc4py-real"
    if not parallel_direct_solver():
        yield (
            "note",
            (
                "without MUMPS or SuperLU_DIST, operators that are not banded get an LU on one process, or GAMG;"
                " configure PETSc with --download-mumps --download-scalapack for a parallel direct solver"
            ),
        )


def _blas() -> Iterator[Finding]:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    for pool in pools:
        yield (
            "BLAS",
            f"{pool['internal_api']} {pool['version']}, up to {pool['num_threads']} thread(s), {pool['filepath']}",
        )
    chosen = [f"{name}={os.environ[name]}" for name in THREAD_VARIABLES if os.environ.get(name)]
    yield (
        "threads",
        f"one for each process, unless the BLAS heeds {', '.join(chosen)}"
        if chosen
        else "one for each process; OMP_NUM_THREADS overrides that",
    )
    loaded = ""
    with suppress(OSError), open("/proc/self/maps") as maps:
        loaded = maps.read()
    if not pools or "/blas/libblas.so" in loaded:
        yield "note", "the slow reference BLAS seems to be in use; on Debian: apt install libopenblas0-pthread"


def _extras() -> Iterator[Finding]:
    for module, purpose in (("matplotlib", "the plot command"), ("h5py", "MATLAB v7.3 files")):
        if not find_spec(module):
            yield "note", f"for {purpose}: pip install {module} 'numpy=={np.__version__}'"
