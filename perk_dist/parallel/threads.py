"""The number of BLAS threads."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from platform import node

from threadpoolctl import ThreadpoolController

# Each library heeds its own variable, and OpenMP's.
_OWN_VARIABLES = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS", "blis": "BLIS_NUM_THREADS"}
THREAD_VARIABLES = ("OMP_NUM_THREADS", *_OWN_VARIABLES.values())


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Ranks already fill the cores, so each gets one thread unless the environment asks for more."""
    if os.environ.get("OMP_NUM_THREADS"):
        return nullcontext()
    present = {library.internal_api for library in _controller().lib_controllers}
    unset = [name for name in present if not os.environ.get(_OWN_VARIABLES.get(name, ""))]
    return _controller().select(internal_api=unset).limit(limits=1)


def arithmetic() -> list[tuple[object, ...]]:
    """Returns what decides how this process rounds. A BLAS that does not name its kernels is told by the host."""
    libraries = _controller().select(user_api="blas").info()
    keys = ("internal_api", "version", "num_threads")
    return sorted((*(str(info.get(key)) for key in keys), info.get("architecture") or node()) for info in libraries)
