import pytest


def pytest_addoption(parser):
    parser.addoption("--krylov", help="the default Krylov kind; adaptive keeps small problems on the projected path")


@pytest.fixture(autouse=True)
def _default_krylov_kind(request, monkeypatch):
    if kind := request.config.getoption("--krylov"):
        from perk_dist import solve  # which starts MPI, and so is not for the tests that start mpirun

        monkeypatch.setitem(solve.__kwdefaults__, "krylov", kind)
