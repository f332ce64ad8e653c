"""NumPy's and SciPy's BLAS on one thread, while torch's threads have the cores.

OpenBLAS keeps a pool of its own. Our matrices are too small to gain from it, and its threads spin
beside torch's after each call, which makes a solve several times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMIT = ExitStack()
_INSIDE: list[None] = []  # an entry for each solve under way


@cache
def _pools() -> Any:
    import_module("scipy.linalg")  # which has a copy of the library to itself
    return ThreadpoolController().select(threading_layer="pthreads")


@contextmanager
def serial_blas() -> Iterator[None]:
    """The pools are the whole process's, so the caller's sizes return when the last solve ends."""
    with _LOCK:
        if not _INSIDE:
            _LIMIT.enter_context(_pools().limit(limits=1))
        _INSIDE.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _INSIDE.pop()
            if not _INSIDE:
                _LIMIT.close()
