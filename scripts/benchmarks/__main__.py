"""Runs one case on all ranks, and prints its measurements as JSON: python -m benchmarks MODULE.NAME ARGUMENTS"""

import json
import sys
import warnings
from importlib import import_module

from mpi4py import MPI

from perk_dist import PerkWarning
from perk_dist.parallel.threads import one_blas_thread

module, name = sys.argv[1].split(".")
with one_blas_thread(), warnings.catch_warnings(action="ignore", category=PerkWarning):
    measured = getattr(import_module(f"benchmarks.{module}"), name)(**json.loads(sys.argv[2]))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(measured))
