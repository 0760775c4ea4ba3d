"""The number of BLAS threads."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from platform import node

from threadpoolctl import ThreadpoolController

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Ranks already fill the cores, so each gets one thread unless the environment asks for more."""
    return nullcontext() if any(map(os.environ.get, THREAD_VARIABLES)) else _controller().limit(limits=1)


def arithmetic() -> list[tuple[object, ...]]:
    """What decides how this process rounds. A BLAS that does not name its kernels is told by the host."""
    libraries = _controller().select(user_api="blas").info()
    keys = ("internal_api", "version", "num_threads")
    return sorted((*(str(info.get(key)) for key in keys), info.get("architecture") or node()) for info in libraries)
