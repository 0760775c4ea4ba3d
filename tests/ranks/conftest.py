"""Every test here runs unchanged on any number of ranks."""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import pytest
from mpi4py import MPI
from petsc4py import PETSc

from perk_dist import choice
from perk_dist.parallel.team import team_of
from perk_dist.parallel.threads import one_blas_thread


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_sessionfinish(session):
    """After a failure on one rank alone, the others would wait for it until the time is up."""
    yield
    if session.testsfailed and MPI.COMM_WORLD.size > 1:
        sys.stdout.flush()
        time.sleep(2)  # for the reports of others
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(autouse=True)
def _single_threaded():
    with one_blas_thread():
        yield


@pytest.fixture
def team():
    return team_of()


@pytest.fixture
def once():
    """Computes a reference on the first rank alone."""
    return lambda function, *arguments, **options: MPI.COMM_WORLD.bcast(
        function(*arguments, **options) if MPI.COMM_WORLD.rank == 0 else None
    )


@pytest.fixture
def folder(once):
    path = Path(once(tempfile.mkdtemp))
    yield path
    MPI.COMM_WORLD.Barrier()
    once(shutil.rmtree, path)


@pytest.fixture
def petsc_options():
    chosen = {}

    def choose(**options):
        chosen.update(options)
        for name, value in options.items():
            PETSc.Options().setValue(name, value)

    yield choose
    for name in chosen:
        PETSc.Options().delValue(name)


@pytest.fixture
def without_rounds(monkeypatch):
    """Sends a problem straight to the loop of steps, which otherwise gets it only if the rounds give up."""
    monkeypatch.setattr(choice, "_suits_rounds", lambda *_: False)
