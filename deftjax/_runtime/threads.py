"""Hold BLAS to one thread for the length of a call.

Its threads wait by spinning. Our matrices are too small to gain from them, and two processes at
once slow each other many times over.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
# One entry for each call under way. The first holds the settings to go back to.
_callers: list[list[int]] = []


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    # XLA's linear algebra on a CPU is SciPy's, which must be loaded to be found.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS and LAPACK on one thread, then restore their settings. It may be nested."""
    with _lock:
        _callers.append([library.get_num_threads() for library in _libraries()])
        for library in _libraries():
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            for library, threads in zip(_libraries(), _callers.pop()):
                library.set_num_threads(threads)
