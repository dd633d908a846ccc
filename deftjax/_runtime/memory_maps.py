"""Keep a long process within Linux's limit on memory maps, past which XLA crashes.

Every compiled CPU kernel takes a few maps, and a fit has hundreds of kernels.
"""

import contextlib
import gc
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

# The share of the limit at which compiled code is dropped. The rest must hold the next compilation.
_FULL = 0.6
_state = threading.local()


def _is_full() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _FULL * limit
    except OSError:
        return False


@contextlib.contextmanager
def making_room(forget: Callable[[], None]) -> Iterator[None]:
    """If few maps are left, clear JAX's caches, and `forget` the code that is held elsewhere.

    Only the outermost of nested uses looks.
    """
    nested = getattr(_state, "inside", False)
    if not nested and _is_full():
        forget()
        jax.clear_caches()
        gc.collect()
    _state.inside = True
    try:
        yield
    finally:
        _state.inside = nested
