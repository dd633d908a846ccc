"""Hold BLAS to one thread for the length of a call.

Its threads wait by spinning. Our matrices are too small to gain from them, and two processes at
once slow each other many times over.
"""

import contextlib
import functools
import importlib
import itertools
import os
import threading
from collections.abc import Iterable, Iterator
from typing import Any

_lock = threading.Lock()
# One entry for each call under way. The first holds the settings to go back to.
_callers: list[list[int]] = []


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    # XLA's linear algebra on a CPU is SciPy's. Load it, to find it.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_shared(library: Any) -> bool:
    """Whether its limit holds for the whole process. MKL's and OpenMP's are each thread's own."""
    return library.internal_api != "mkl" and getattr(library, "threading_layer", "") != "openmp"


def _limit(counts: Iterable[int]) -> None:
    for library, threads in zip(_libraries(), counts):
        if library.get_num_threads() != threads:
            library.set_num_threads(threads)
            # From threadpoolctl 3.8 on, that has shut all other threads out.
            getattr(library, "clear_controlling_thread", lambda: None)()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS and LAPACK on one thread, then restore their settings. It may be nested."""
    with _lock:
        _callers.append(own := [library.get_num_threads() for library in _libraries()])
        _limit(itertools.repeat(1))
    try:
        yield
    finally:
        with _lock:
            each = zip(_libraries(), _callers.pop(), own)
            _limit(shared if _is_shared(library) else mine for library, shared, mine in each)
