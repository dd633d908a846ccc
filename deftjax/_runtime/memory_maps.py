"""Keep a long process within Linux's limit on memory maps, past which XLA crashes.

Every compiled CPU kernel takes a few maps, and a fit has hundreds of kernels.
"""

import gc
from collections.abc import Callable
from pathlib import Path

import jax

# The share of the limit at which compiled code is dropped. The rest must hold the next compilation.
_FULL = 0.6


def make_room(forget: Callable[[], None]) -> None:
    """If few maps are left, clear JAX's caches, and `forget` the code that is held elsewhere."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _FULL * limit:
        forget()
        jax.clear_caches()
        gc.collect()
